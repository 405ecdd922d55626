//! The links and limits that are known so far, and what they allow.

use super::outcome::{Offer, Outcome};
use crate::{
    evidence::{ChartedLink, OwnLimit},
    packing::{self, Constraint},
};

/// A total that passes a link's capacity by this share, besides its own tolerance, refutes the link.
const EXCESS: f64 = 0.02;
/// Targets that stand for being alone in one trial fill no more than this share of a link that they share.
const PACKED: f64 = 0.93;

#[derive(Debug, Clone)]
pub(super) struct Link {
    pub(super) charted: ChartedLink,
    /// Rates that fill it, and no other link.
    pub(super) filler: Offer,
    /// See [`Tester::priming`](super::trial::Tester::priming).
    pub(super) priming: f64,
}

#[derive(Debug, Default)]
pub(super) struct Known {
    pub(super) links: Vec<Link>,
    /// No trial passes these.
    pub(super) own_limits: Vec<(Constraint, OwnLimit)>,
}

/// The part of `offer` that `constraint` holds.
pub(super) fn load_on(constraint: &Constraint, offer: &Offer) -> f64 {
    if constraint.targets.len() < offer.len() {
        constraint.targets.iter().filter_map(|target| offer.get(target)).sum()
    } else {
        offer.iter().filter(|&(&target, _)| constraint.has(target)).map(|(_, pps)| pps).sum()
    }
}

/// Whether more arrived in `outcome` than `constraint` allows.
pub(super) fn refutes(outcome: &Outcome, constraint: &Constraint) -> bool {
    let crossed = outcome.of(|target| constraint.has(target));
    crossed.sum(|passage| passage.arrived) > (1.0 + EXCESS) * constraint.pps + crossed.tolerance()
}

/// Scales `offer` down until it takes no more of each of `constraints` than its `room`.
pub(super) fn squeeze<'a>(
    mut offer: Offer,
    constraints: impl Iterator<Item = &'a Constraint>,
    room: impl Fn(&Constraint) -> f64,
) -> Offer {
    let mut constraints: Vec<&Constraint> = constraints.collect();
    // What a narrow one cuts leaves room in the wider ones.
    constraints.sort_by_key(|constraint| constraint.targets.len());
    for constraint in constraints {
        let (load, room) = (load_on(constraint, &offer), room(constraint).max(0.0));
        if load > room {
            for target in &constraint.targets {
                offer.entry(*target).and_modify(|pps| *pps *= room / load);
            }
        }
    }
    offer
}

impl Known {
    pub(super) fn measured(&self) -> impl Iterator<Item = &Constraint> {
        self.links.iter().map(|link| &link.charted.measured)
    }

    pub(super) fn limits(&self) -> impl Iterator<Item = &Constraint> {
        self.own_limits.iter().map(|(constraint, _)| constraint)
    }

    pub(super) fn constraints(&self) -> impl Iterator<Item = &Constraint> {
        self.measured().chain(self.limits())
    }

    /// For each of so many `targets`, how many of its links and limits `rates` fill.
    pub(super) fn full_links(&self, rates: &Offer, targets: usize) -> Vec<usize> {
        let mut counts = vec![0; targets];
        for full in
            self.constraints().filter(|known| load_on(known, rates) >= (1.0 - EXCESS) * known.pps)
        {
            full.targets.iter().for_each(|&target| counts[target] += 1);
        }
        counts
    }

    /// For each of so many `targets`, the most that it could get alone.
    pub(super) fn ceilings(&self, targets: usize) -> Vec<f64> {
        let mut ceilings = vec![f64::INFINITY; targets];
        for Constraint { targets, pps } in self.constraints() {
            targets.iter().for_each(|&target| ceilings[target] = ceilings[target].min(*pps));
        }
        ceilings
    }

    /// The kind of some own limit, other than a cap, that keeps its targets under what the links allow.
    pub(super) fn hindrance(&self, targets: usize) -> Option<OwnLimit> {
        let hinders = |(limit, _): &&(Constraint, OwnLimit)| {
            let values: Vec<f64> =
                (0..targets).map(|target| u8::from(limit.has(target)).into()).collect();
            let caps =
                self.own_limits.iter().filter(|own| own.1 == OwnLimit::Cap).map(|own| &own.0);
            packing::solve(&values, self.measured().chain(caps))
                .is_none_or(|most| most.weighted_pps > limit.pps)
        };
        self.own_limits
            .iter()
            .filter(|limit| limit.1 != OwnLimit::Cap)
            .find(hinders)
            .map(|limit| limit.1)
    }

    /// Has the highest capacities of the links of `target` allow for the `pps` that it may get alone.
    pub(super) fn allow_for(&mut self, target: usize, pps: f64) {
        for Link { charted, .. } in
            self.links.iter_mut().filter(|link| link.charted.measured.has(target))
        {
            charted.upper_pps = charted.upper_pps.max(pps);
        }
    }

    /// As much of `offer` as may be sent.
    pub(super) fn allowed(&self, offer: &Offer) -> Offer {
        let mut offer = squeeze(offer.clone(), self.limits(), |limit| limit.pps);
        offer.retain(|_, pps| *pps > 0.0);
        offer
    }

    /// As much of `offer` as the links can have carried.
    pub(super) fn within_widest(&self, offer: Offer) -> Offer {
        squeeze(offer, self.measured(), |link| (1.0 + EXCESS) * link.pps)
    }

    /// As much of `more` as our own limits allow beside `base`.
    pub(super) fn spare(&self, more: Offer, base: &Offer) -> Offer {
        squeeze(more, self.limits(), |limit| limit.pps - load_on(limit, base))
    }

    /// As much of `more` as takes no more than a `share` of the room that `base` leaves anywhere. A
    /// constraint counts as having a `least` share of its rate free.
    pub(super) fn fitted(&self, more: Offer, base: &Offer, share: f64, least: f64) -> Offer {
        let room = |known: &Constraint| {
            (share * (known.pps - load_on(known, base))).max(least * known.pps)
        };
        squeeze(more, self.constraints(), room)
    }

    /// Whether `pps` to `target`, beside `offer`, leave room on each link that it shares with others there.
    pub(super) fn has_room(&self, offer: &Offer, target: usize, pps: f64) -> bool {
        self.constraints().filter(|known| known.targets.len() > 1 && known.has(target)).all(
            |known| {
                let load = load_on(known, offer);
                load == 0.0 || load + pps <= PACKED * known.pps
            },
        )
    }

    /// Takes `link`, in place of those that were parts of it. Returns whether it said anything new.
    pub(super) fn add(&mut self, link: Link, tolerance: f64) -> bool {
        let implies = |one: &Constraint, other: &Constraint| {
            one.pps <= other.pps + tolerance && other.targets.iter().all(|&target| one.has(target))
        };
        let new = &link.charted.measured;
        if self.measured().any(|known| implies(known, new)) {
            return false;
        }
        self.links.retain(|known| !implies(new, &known.charted.measured));
        self.links.push(link);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(targets: &[usize], pps: f64) -> Link {
        let measured = Constraint { targets: targets.to_vec(), pps };
        Link {
            priming: 0.0,
            charted: ChartedLink { measured, upper_pps: pps, kind: Default::default() },
            filler: Offer::new(),
        }
    }

    #[test]
    fn a_link_replaces_its_parts_and_leaves_narrower_ones() {
        let mut known = Known::default();
        let links = [link(&[0], 5.0), link(&[1], 10.0), link(&[0, 1], 10.1), link(&[1], 10.0)];
        assert_eq!(links.map(|link| known.add(link, 0.2)), [true, true, true, false]);
        assert_eq!(known.ceilings(3), [5.0, 10.1, f64::INFINITY]);
    }

    #[test]
    fn more_load_takes_a_share_of_the_room_that_is_left() {
        let known = Known { links: vec![link(&[0, 1, 2], 10.0)], ..Known::default() };
        let more = Offer::from([(1, 3.0), (2, 1.0), (3, 9.0)]);
        let fitted = known.fitted(more, &Offer::from([(0, 6.0)]), 0.5, 0.0);
        assert_eq!(Vec::from_iter(fitted.into_values()), [1.5, 0.5, 9.0]);
    }
}
