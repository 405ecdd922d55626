//! Which other targets cross a link that some, its hosts, fill. The others are sent as light guests.
//!
//! A target that is left out only loosens the upper bound, and one that is wrongly taken in makes it too
//! low. So in doubt a target stays out.

mod by_hints;
mod by_loss;

use super::{
    fill::{Filled, MORE_PORTS, ask_for_flows, open_flows},
    known::refutes,
    outcome::{Offer, Outcome, Passage, scaled, total},
    prober::{OVERLOADED, Prober},
    running::Halt,
};
use crate::packing::Constraint;

/// The shares of the capacity that one guest takes at most, and that all do where each counts by its rate.
const GUEST: f64 = 0.06;
const ALL_GUESTS: f64 = 0.45;
/// Hosts that keep a link full without much loss send so many times its capacity.
const HOLD: f64 = 1.08;
/// A guest loses alike if it loses this share of what the hosts do, and no more than that.
const ALIKE: std::ops::Range<f64> = 0.5..2.5;
/// Hosts that make way give up this share of what their guests send, and so many are taken in at once.
const GIVEN_UP: f64 = 0.5;
const MOST_AT_ONCE: usize = 6;
/// A guest shows in a total from so many times its tolerance.
const SHOWS: f64 = 2.5;
/// Hints need each guest to show in the total, and so serve for no more than so many.
const MOST_HINTED: usize = 3 * MOST_AT_ONCE;
/// A guest that the hosts starve is tried alone, at so many times the capacity.
const ALONE: f64 = 1.5;

/// The targets that were shown to cross the link, hosts included, in order.
pub(super) async fn find(prober: &mut Prober, filled: &Filled) -> Result<Vec<usize>, Halt> {
    let mut search = Search {
        prober,
        filled,
        members: Vec::new(),
        starved: Vec::new(),
        costly: Vec::new(),
        mixed: Outcome::default(),
    };
    match search.run().await {
        // A part of a link's targets bounds the total too.
        Err(Halt::OutOfTime) => {
            search.members.retain(|member| !search.starved.contains(member));
        }
        end => end?,
    }
    for &host in filled.outcome.targets.keys() {
        search.prober.costly.extend(search.costly.iter().map(|&guest| (guest, host)));
    }
    let mut targets: Vec<usize> =
        filled.outcome.targets.keys().copied().chain(search.members).chain(search.costly).collect();
    targets.sort_unstable();
    Ok(targets)
}

struct Search<'a> {
    prober: &'a mut Prober,
    filled: &'a Filled,
    /// Without the hosts.
    members: Vec<usize>,
    /// Guests of a bundle that lost too much for the total to show them.
    starved: Vec<usize>,
    /// Those that take more of the link for each packet. Beside them, a guest that is off it would not show.
    costly: Vec<usize>,
    /// The last trial in which the hosts made way for guests.
    mixed: Outcome,
}

impl Search<'_> {
    async fn run(&mut self) -> Result<(), Halt> {
        let others = Vec::from_iter(self.prober.live().filter(|&target| !self.is_host(target)));
        let doubtful = match others.len() <= MOST_HINTED {
            _ if others.is_empty() => others,
            true => self.by_hints(others).await?,
            false => self.by_loss(others).await?,
        };
        let candidates = self.by_displacement(doubtful).await?;
        self.admit(candidates).await?;
        // A known link of this capacity may be this one, seen in part.
        let near = 2.0 * self.filled.outcome.tolerance();
        let alike =
            self.prober.known.measured().filter(|link| (link.pps - self.filled.pps).abs() < near);
        let alike: Vec<Vec<usize>> = alike.map(|link| link.targets.clone()).collect();
        for mut targets in alike {
            let count = targets.len();
            targets.retain(|&target| !self.has(target));
            if (1..count).contains(&targets.len()) && self.passes_together(&targets).await? {
                self.members.extend(targets);
            }
        }
        // Guests upset the balance of a bundle's members, which may idle by as much as one that is off it adds.
        let members = self.members.clone();
        if self.is_bundle() && !members.is_empty() && self.pass_more(&members).await? {
            self.members.clear();
            for guest in members.iter().filter(|_| members.len() > 1) {
                if !self.pass_more(&[*guest]).await? {
                    self.members.push(*guest);
                }
            }
            // If none is to blame by itself, any may be.
            if self.members == members {
                self.members.clear();
            }
        }
        for guest in self.members.clone() {
            if self.starved.contains(&guest) && self.passes_more_alone(guest).await? {
                self.members.retain(|&member| member != guest);
            }
        }
        Ok(())
    }

    /// Whether more than the capacity passes where `guests` are offered half of it.
    async fn pass_more(&mut self, guests: &[usize]) -> Result<bool, Halt> {
        let pps = self.filled.pps;
        let half = guests.iter().map(|&guest| (guest, pps / 2.0 / guests.len() as f64)).collect();
        let shares = self.widen(guests).await?;
        let outcome = self.mix(&self.within_known(half), 0.7, f64::INFINITY).await;
        self.restore(shares);
        Ok(outcome?.total() > (1.0 + GUEST / 2.0) * pps + self.filled.outcome.tolerance())
    }

    fn is_host(&self, target: usize) -> bool {
        self.filled.outcome.targets.contains_key(&target)
    }

    fn has(&self, target: usize) -> bool {
        self.is_host(target) || self.members.contains(&target) || self.costly.contains(&target)
    }

    fn is_bundle(&self) -> bool {
        self.prober.is_bundle(&self.filled.outcome)
    }

    /// Rates that keep the link full at up to `push` times its capacity, and leave room on known links.
    fn hosts(&self, push: f64) -> Offer {
        let outcome = &self.filled.outcome;
        let mut passed = outcome.rates(|passage| passage.passed.min(passage.offered));
        let excess = outcome.rates(|passage| (passage.offered - passage.passed).max(0.0));
        let factor = ((push - 1.0) * self.filled.pps / total(&excess)).min(1.0);
        let excess = self.prober.known.fitted(scaled(&excess, factor), &passed, 0.5, 0.0);
        passed.iter_mut().for_each(|(host, pps)| *pps += excess[host]);
        passed
    }

    /// `hosts` with as much of `guests` as known links have room for.
    fn with(&self, mut hosts: Offer, guests: Offer) -> Offer {
        hosts.extend(self.prober.known.fitted(guests, &hosts, 0.7, 0.01));
        hosts
    }

    /// Even rates for `guests`, each of which shows in the total where there are few.
    fn even(&self, guests: &[usize]) -> Offer {
        let pps = self.filled.pps * (1.5 * GUEST).min(ALL_GUESTS / guests.len() as f64);
        guests.iter().map(|&guest| (guest, pps)).collect()
    }

    /// On any link that never idles, a guest adds nothing to the total. Groups that add all of their
    /// load are off it, and the others are halved. Returns those that added nothing.
    async fn by_displacement(&mut self, targets: Vec<usize>) -> Result<Vec<usize>, Halt> {
        // A first half that is tried tells the number of members in the second, which waits with their sum.
        let (mut groups, mut found) = (vec![(targets, None::<(usize, usize)>)], Vec::new());
        while let Some((mut group, whole)) = groups.pop().filter(|group| !group.0.is_empty()) {
            if let Some((members, found_before)) = whole {
                match (members + found_before).checked_sub(found.len()) {
                    Some(0) => continue,
                    Some(left) if left == group.len() => {
                        found.append(&mut group);
                        continue;
                    }
                    _ => {}
                }
            }
            let offer = self.with(self.hosts(HOLD), self.even(&group));
            let added: f64 = group.iter().map(|guest| offer[guest]).sum();
            let resolution = (added / group.len() as f64).max(GUEST * self.filled.pps) / 1.5;
            let outcome = self.prober.resolve(&offer, 1.0, resolution).await?;
            let (gain, tolerance) = (outcome.total() - self.filled.pps, outcome.tolerance());
            if added - gain < tolerance {
                continue;
            } else if gain < tolerance.min(added / 3.0) || (group.len() == 1 && gain < added / 3.0)
            {
                found.append(&mut group);
            } else if let [guest] = group[..] {
                self.prober.costs_differ |= self.takes_less(&outcome, guest);
            } else {
                let each = added / group.len() as f64;
                let is_counted = tolerance < each / 2.0;
                let whole =
                    is_counted.then_some((((added - gain) / each).round() as usize, found.len()));
                groups.push((group.split_off(group.len() / 2), whole));
                groups.push((group, None));
            }
        }
        Ok(found)
    }

    /// Takes in those `candidates` that cross the link together. Each may hold the hosts back at another.
    async fn admit(&mut self, candidates: Vec<usize>) -> Result<(), Halt> {
        let mut groups = Vec::from_iter(candidates.chunks(MOST_AT_ONCE).rev().map(Vec::from));
        while let Some(group) = groups.pop() {
            if self.passes_together(&group).await? {
                self.members.extend(group);
                continue;
            }
            // Those that neither waited nor lost may have added all that the total gained.
            let mixed = std::mem::take(&mut self.mixed);
            let (hinted, spared): (Vec<usize>, Vec<usize>) =
                group.iter().partition(|&&guest| self.is_hinted(&mixed, guest));
            let added = mixed.of(|target| spared.contains(&target)).total();
            if !hinted.is_empty()
                && added > 0.0
                && (mixed.total() - added - self.filled.pps).abs() < mixed.tolerance()
            {
                groups.push(hinted);
            } else if let [guest] = group[..] {
                let is_costly = self.takes_more(&mixed);
                self.prober.costs_differ |= is_costly || self.takes_less(&mixed, guest);
                self.costly.extend(is_costly.then_some(guest));
            } else {
                // Hints come with the surest first.
                let size = group.len() - group.len() / 3 - usize::from(group.len() == 2);
                groups.extend(group.chunks(size).rev().map(Vec::from));
            }
        }
        Ok(())
    }

    /// Whether a guest has taken more from a single host in `mixed` than it got itself, as through a tunnel.
    fn takes_more(&self, mixed: &Outcome) -> bool {
        let hosts = mixed.of(|target| self.is_host(target));
        hosts.targets.len() == 1
            && !self.is_bundle()
            && hosts.overload() > 0.0
            && mixed.total() + mixed.tolerance() < (1.0 - 2.0 * mixed.stalled) * self.filled.pps
    }

    /// Whether `guest` has taken some room from a single host in `mixed`, and less than it got itself. Any guest
    /// may do so where some of its flows and the host's meet on a member of a bundle.
    fn takes_less(&self, mixed: &Outcome, guest: usize) -> bool {
        let (gain, tolerance) = (mixed.total() - self.filled.pps, mixed.tolerance());
        let got = mixed.of(|target| target == guest).total();
        self.filled.outcome.targets.len() == 1
            && !self.prober.has_widened()
            && (tolerance..got - tolerance).contains(&gain)
    }

    /// Whether the members and `candidates` take just the room that the hosts give up.
    async fn passes_together(&mut self, candidates: &[usize]) -> Result<bool, Halt> {
        let shares = self.widen(candidates).await?;
        let passes = self.displace_hosts(candidates).await;
        self.restore(shares);
        passes
    }

    /// Spreads a bundle's `guests` over more flows, and returns the shares that they had. On one flow a guest
    /// would overload a member of some wider bundle, and hold the hosts back there.
    async fn widen(&mut self, guests: &[usize]) -> Result<Vec<(usize, Vec<f64>)>, Halt> {
        let flows = &self.prober.tester.flows;
        let is_due = |&&guest: &&usize| {
            self.is_bundle() && !flows.is_widened(guest) && flows.has_ports_to_lend()
        };
        let wanted = |&guest: &usize| (guest, flows.carrying(guest).len() + MORE_PORTS);
        let mut due = Vec::from_iter(guests.iter().take(MOST_HINTED).filter(is_due).map(wanted));
        due.iter().for_each(|&(guest, wanted)| ask_for_flows(self.prober, guest, wanted));
        for (guest, ports) in &mut due {
            *ports = open_flows(self.prober, *guest, *ports).await?;
        }
        let flows = &mut self.prober.tester.flows;
        Ok(due.into_iter().map(|(guest, ports)| (guest, flows.widen(guest, ports))).collect())
    }

    fn restore(&mut self, shares: Vec<(usize, Vec<f64>)>) {
        shares
            .into_iter()
            .for_each(|(guest, shares)| self.prober.tester.flows.restore(guest, shares));
    }

    /// The same on the flows that they have now.
    async fn displace_hosts(&mut self, candidates: &[usize]) -> Result<bool, Halt> {
        let all = [&self.members, candidates].concat();
        // Of many members, a few stand for the rest.
        let mut guests =
            self.even(&all[all.len().saturating_sub(candidates.len() + MOST_AT_ONCE)..]);
        // More than shows in the total might overload a link of the guest's own.
        let shows = SHOWS * self.filled.outcome.tolerance() * (2.0 / guests.len() as f64).max(1.0);
        guests
            .iter_mut()
            .for_each(|(guest, pps)| *pps = pps.min(shows.max(self.prober.light[guest])));
        for _ in 0..2 {
            guests = self.within_known(guests);
            let least = candidates.iter().map(|guest| guests[guest]).fold(f64::INFINITY, f64::min);
            let resolution = least.min((1.0 - GIVEN_UP) * total(&guests)) / 2.0;
            // The capacity has an error too.
            if resolution < self.filled.outcome.tolerance() / 2.0 {
                break;
            }
            let outcome = self.mix(&guests, self.given_up(&guests), resolution).await?;
            self.mixed = outcome.clone();
            let has_lost = self.lost_elsewhere(&outcome) > resolution / 2.0;
            // What guests lose without the hosts says nothing of this link.
            let control =
                if has_lost { self.prober.trial(&guests, 1.0).await? } else { Outcome::default() };
            if control.overload() < OVERLOADED {
                // Only the hosts' flows reach every member of a bundle, so some of it idles as they make way.
                let passes = self.is_capacity(&outcome, resolution, self.is_bundle());
                // And one of several hosts may starve the guests at another link, by just as much.
                if !passes
                    || !(self.is_bundle() || (has_lost && self.filled.outcome.targets.len() > 1))
                {
                    return Ok(passes);
                }
                guests.extend(self.hosts(HOLD));
                let held = self.prober.resolve(&guests, 1.0, resolution).await?;
                // One that is starved only now may be so at a slightly wider link.
                let shortfall = |outcome: &Outcome, guest: &usize| {
                    outcome.targets.get(guest).map_or(1.0, Passage::shortfall)
                };
                let is_starved = |guest: &usize| {
                    shortfall(&held, guest) > shortfall(&outcome, guest) + ALIKE.start
                };
                if self.is_bundle() {
                    self.starved.extend(
                        candidates.iter().filter(|guest| shortfall(&held, guest) > ALIKE.start),
                    );
                }
                return Ok(self.is_capacity(&held, resolution, false)
                    && !candidates.iter().any(is_starved));
            }
            for (guest, passage) in
                control.targets.iter().filter(|(_, passage)| passage.shortfall() > OVERLOADED)
            {
                guests.insert(
                    *guest,
                    (0.7 * passage.passed).max(self.prober.light[guest].min(passage.offered)),
                );
            }
        }
        Ok(false)
    }

    /// The rate that the guests of `outcome` may have lost at other links. A single host that is held back
    /// shows what a full link of its own takes: any such link carries as much as this one.
    fn lost_elsewhere(&self, outcome: &Outcome) -> f64 {
        let hosts = outcome.of(|target| self.is_host(target));
        let is_shown = hosts.targets.len() == 1 && !self.is_bundle() && hosts.overload() > 0.0;
        let guests = outcome.of(|target| !self.is_host(target));
        match is_shown {
            true => guests.sum(|guest| (guest.deficit() - hosts.shortfall() * guest.sent).max(0.0)),
            false => guests.sum(Passage::deficit),
        }
    }

    /// Whether `guest` gets more than the link carries, on as many flows as filled that.
    async fn passes_more_alone(&mut self, guest: usize) -> Result<bool, Halt> {
        let (prober, pps) = (&mut *self.prober, self.filled.pps);
        if prober.known.ceilings(prober.values.len())[guest] <= pps {
            return Ok(false);
        }
        let ports = open_flows(prober, guest, self.filled.ports).await?;
        let shares =
            prober.tester.flows.widen(guest, ports.max(prober.tester.flows.carrying(guest).len()));
        let alone = prober.trial(&Offer::from([(guest, ALONE * pps)]), 1.0).await;
        prober.tester.flows.restore(guest, shares);
        Ok(refutes(&alone?, &Constraint { targets: vec![guest], pps }))
    }

    /// Whether the total of `outcome` is the link's, to within `resolution`.
    fn is_capacity(&self, outcome: &Outcome, resolution: f64, may_idle: bool) -> bool {
        let (gain, tolerance) = (outcome.total() - self.filled.pps, outcome.tolerance());
        // What a stall took from the link's total may be just what a guest that is off it has added.
        let hidden = 1.5 * outcome.stalled * self.filled.pps;
        tolerance <= 1.2 * resolution
            && gain + hidden < 1.5 * resolution
            && gain < tolerance.min(resolution)
            && (gain > -tolerance || may_idle)
    }

    /// As much of `guests` as known links have room for, once the hosts make way.
    fn within_known(&self, guests: Offer) -> Offer {
        self.prober.known.fitted(guests.clone(), &self.making_way(&guests, GIVEN_UP), 0.7, 0.01)
    }

    /// The share of what `guests` send that the hosts give up. The rest overloads the link.
    fn given_up(&self, guests: &Offer) -> f64 {
        let overload = (GUEST * self.filled.pps).max(3.0 * self.filled.outcome.tolerance());
        if self.is_bundle() { GIVEN_UP } else { (1.0 - overload / total(guests)).max(0.0) }
    }

    /// The hosts' rates where they give up a `share` of what `guests` send.
    fn making_way(&self, guests: &Offer, share: f64) -> Offer {
        let passed = self.filled.outcome.rates(|passage| passage.passed);
        scaled(&passed, (self.filled.pps - share * total(guests)) / total(&passed))
    }

    /// Tries that. More than the capacity arrives if any guest is off the link.
    async fn mix(&mut self, guests: &Offer, share: f64, resolution: f64) -> Result<Outcome, Halt> {
        let mut offer = self.making_way(guests, share);
        offer.extend(guests);
        self.prober.resolve(&offer, 1.0, resolution).await
    }
}
