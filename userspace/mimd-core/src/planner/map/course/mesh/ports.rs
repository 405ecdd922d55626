//! Each host's port, one way at a time, with all of its partners.
//!
//! In a large mesh several are filled at once. They may then meet in a trunk, so a figure counts only when
//! a later pass, with half as many and other ones, gives it again. One that stands out is tried alone.

use fastrand::Rng;

use super::{
    Course, Length, Mesh,
    fill::{Filled, Filling, PUSH},
    trunks::ROOM,
};
use crate::{
    evidence::{ChartedPort, Soft, Softness},
    packing::{Constraint, smooth},
    planner::map::{
        known::{Known, Link, load_on, squeeze},
        outcome::{Offer, Outcome, scaled, total},
        prober::TELLING,
        running::Halt,
    },
    statistics::median,
    summary::SLOW_HOST,
    target::Side,
};

/// At first, one in so many hosts is tried at a time.
const ONE_IN: usize = 8;
/// A port is filled alone up to so many times.
const MOST_ALONE: usize = 4;
/// A path that the rule starved is still tried with this share of the mean.
const LEAST_SHARE: f64 = 0.3;

#[derive(Debug)]
pub(super) struct Port {
    pub(super) charted: ChartedPort,
    /// The last trial that filled it.
    full: Option<Outcome>,
    /// See [`Filling::narrow`].
    narrow: Offer,
    passes: usize,
    /// How many of those it had to itself, and in how many of them a harder push delivered more.
    alone: usize,
    rises: usize,
    is_settled: bool,
    is_reviewed: bool,
}

impl Port {
    pub(super) fn new(host: usize, side: Side, paths: Vec<usize>) -> Self {
        let charted = ChartedPort {
            host,
            side,
            paths,
            pps: None,
            upper_pps: None,
            trades: false,
            is_kept: false,
        };
        Self {
            charted,
            full: None,
            narrow: Offer::new(),
            passes: 0,
            alone: 0,
            rises: 0,
            is_settled: false,
            is_reviewed: false,
        }
    }

    fn has(&self, path: &usize) -> bool {
        self.charted.paths.binary_search(path).is_ok()
    }

    /// Takes the links that hold none but its paths out of what is `known`.
    fn take_links(&self, known: &mut Known) -> Vec<Link> {
        let is_own =
            |link: &mut Link| link.charted.measured.targets.iter().all(|path| self.has(path));
        known.links.extract_if(.., is_own).collect()
    }

    pub(super) fn forget(&mut self) {
        let ChartedPort { host, side, .. } = self.charted;
        *self = Self::new(host, side, std::mem::take(&mut self.charted.paths));
    }
}

impl Mesh {
    /// That of the ports on `side` that have been tried.
    fn median_pps(&self, side: Side) -> Option<f64> {
        let own = self.ports.iter().filter(|port| port.charted.side == side);
        median(own.filter_map(|port| port.charted.pps))
    }

    /// Takes note of the trunks that are `known`, and returns the ports that overloaded one, each with its rate.
    fn due_for_review(&mut self, known: &Known) -> Vec<(usize, f64)> {
        let is_trunk = |link: &&Constraint| {
            !self.ports.iter().any(|port| link.targets.iter().all(|path| port.has(path)))
        };
        self.trunks = known.measured().filter(is_trunk).cloned().collect();
        let due = |(place, port): (usize, &Port)| {
            let passed =
                port.full.as_ref().filter(|_| !port.is_reviewed)?.rates(|passage| passage.passed);
            let is_due = self.trunks.iter().any(|trunk| PUSH * load_on(trunk, &passed) > trunk.pps);
            Some((place, port.charted.pps.filter(|_| is_due)?))
        };
        self.ports.iter().enumerate().filter_map(due).collect()
    }

    /// The ports that are due for another pass, in groups to fill at once.
    fn batches(&self, rng: &mut Rng) -> Vec<Vec<usize>> {
        let count = |side| self.ports.iter().filter(|port| port.charted.side == side).count();
        let due = || (0..self.ports.len()).filter(|&port| !self.ports[port].is_settled);
        let Some(pass) = due().map(|port| self.ports[port].passes).min() else { return Vec::new() };
        let fewest = count(Side::Out).min(count(Side::In));
        let mut sides = [Side::Out, Side::In];
        sides.sort_by_key(|&side| count(side));
        let of_side = |side: Side| {
            let usual = self.median_pps(side).unwrap_or(0.0);
            let is_now = |&port: &usize| {
                self.ports[port].passes == pass && self.ports[port].charted.side == side
            };
            let is_slow = |&port: &usize| {
                self.ports[port].charted.pps.is_some_and(|pps| pps < SLOW_HOST * usual)
            };
            let (slow, mut ports): (Vec<_>, Vec<_>) = due().filter(is_now).partition(is_slow);
            if pass > 0 {
                rng.shuffle(&mut ports);
            }
            // Neighbours in the list, who may share a rack, are never together at first.
            let groups = ports.len().div_ceil((fewest / ONE_IN).unbounded_shr(pass as u32).max(1));
            let group =
                |first: usize| Vec::from_iter(ports[first..].iter().copied().step_by(groups));
            Vec::from_iter((0..groups).map(group).chain(slow.into_iter().map(|port| vec![port])))
        };
        sides.into_iter().flat_map(of_side).collect()
    }
}

impl Course {
    pub(super) async fn measure_ports(&mut self, mesh: &mut Mesh) -> Result<(), Halt> {
        let mut rng = Rng::with_seed(0);
        while let batches @ [_, ..] = &mesh.batches(&mut rng)[..] {
            for batch in batches {
                let begin = |&port: &usize| match &mesh.ports[port].full {
                    Some(full) => {
                        (port, Filling::again(full, mesh.ports[port].narrow.clone(), rng.f64()))
                    }
                    None => (port, Filling::new(self.first_offer(mesh, port))),
                };
                let fillings = Vec::from_iter(batch.iter().map(begin));
                self.fill_ports(mesh, fillings).await?;
            }
        }
        Ok(())
    }

    /// Measures those ports again that overloaded a trunk as they were filled, and carry more beside it. What the
    /// trunk dropped had taken a part of them. Returns whether there were any.
    pub(super) async fn review_ports(&mut self, mesh: &mut Mesh) -> Result<bool, Halt> {
        let mut has_grown = false;
        for (place, pps) in mesh.due_for_review(&self.explorer.prober.known) {
            let (port, prober) = (&mesh.ports[place], &mut self.explorer.prober);
            let own = port.take_links(&mut prober.known);
            let values = prober
                .values
                .iter()
                .enumerate()
                .map(|(path, &value)| f64::from(value > 0.0 && port.has(&path)));
            let most = Constraint { targets: port.charted.paths.clone(), pps: PUSH * pps };
            let links = Vec::from_iter(prober.known.constraints().chain([&most]));
            let offer =
                scaled(&smooth::solve(&Vec::from_iter(values), &links).unwrap_or_default(), ROOM);
            let tried = self.try_rates(mesh, &offer, Length::Exact).await;
            let outcome =
                tried.inspect_err(|_| self.explorer.prober.known.links.extend(own.clone()))?;
            let port = &mut mesh.ports[place];
            if port.charted.upper_pps.is_some() && outcome.total() < pps + outcome.tolerance() {
                self.explorer.prober.known.links.extend(own);
            } else if outcome.overload() >= TELLING {
                port.forget();
                (port.full, port.charted.trades, has_grown) = (Some(outcome), true, true);
            } else {
                (port.charted.pps, port.charted.upper_pps) = (Some(pps.max(outcome.total())), None);
            }
            port.is_reviewed = true;
        }
        self.measure_ports(mesh).await?;
        Ok(has_grown)
    }

    /// Takes the bounds from the ports that there was no time to review.
    pub(super) fn doubt_ports(&mut self, mesh: &mut Mesh) {
        let known = &mut self.explorer.prober.known;
        for (place, _) in mesh.due_for_review(known) {
            mesh.ports[place].take_links(known);
            mesh.ports[place].charted.upper_pps = None;
        }
    }

    /// The shares that the rule found, at a total that fills a port like those before.
    fn first_offer(&self, mesh: &Mesh, port: usize) -> Offer {
        let (ChartedPort { paths, side, .. }, priors) =
            (&mesh.ports[port].charted, &self.explorer.priors);
        let least = LEAST_SHARE * self.explorer.mean_prior();
        let ruled = Offer::from_iter(
            paths.iter().map(|&path| (path, priors[path].pps.max(least).max(1.0))),
        );
        let usual = mesh.median_pps(*side).unwrap_or(0.0).max(total(&ruled));
        scaled(&ruled, PUSH * usual / total(&ruled))
    }

    async fn fill_ports(
        &mut self,
        mesh: &mut Mesh,
        mut fillings: Vec<(usize, Filling)>,
    ) -> Result<(), Halt> {
        let is_alone = fillings.len() == 1;
        // One port's token bucket says little of the next one's.
        self.explorer.prober.tester.credit /= 2.0;
        while !fillings.is_empty() {
            let offer = fillings.iter().flat_map(|(_, filling)| filling.offer.clone()).collect();
            let offer = squeeze(offer, mesh.trunks.iter(), |trunk| ROOM * trunk.pps);
            let is_exact = fillings.iter().any(|(_, filling)| filling.is_repeating());
            let length = if is_exact { Length::Exact } else { Length::Quick };
            let outcome = self.try_rates(mesh, &offer, length).await?;
            self.explorer.prober.rebalance(&outcome);
            fillings.retain_mut(|(port, filling)| {
                let own = outcome.of(|path| filling.offer.contains_key(&path));
                let Some(filled) = filling.learn(own) else { return true };
                self.take_port(&mut mesh.ports[*port], filling, filled, is_alone);
                false
            });
        }
        Ok(())
    }

    /// Takes how a `filling` has `filled` a port. It agrees with the last pass if its first trial sufficed.
    fn take_port(&mut self, port: &mut Port, filling: &Filling, filled: Filled, was_alone: bool) {
        (port.passes, port.alone) = (port.passes + 1, port.alone + usize::from(was_alone));
        port.narrow.clone_from(&filling.narrow);
        let ([first, second], trades) = match filled {
            Filled::Full { trials, trades } => (trials, trades),
            Filled::Open(pps) => {
                port.charted.pps =
                    Some(pps.max(port.charted.pps.unwrap_or(0.0))).filter(|&pps| pps > 0.0);
                (port.is_settled, port.full) = (was_alone || port.passes > 1, None);
                return;
            }
        };
        let (pps, paths) = (
            first.total().midpoint(second.total()),
            Vec::from_iter(second.targets.keys().copied()),
        );
        port.charted.pps = Some(pps);
        if filling.trials() == 1 {
            port.charted.upper_pps = Some(self.chart_filled(paths, [&first, &second]));
            port.is_settled = true;
            return;
        }
        port.rises += usize::from(was_alone && filling.has_risen);
        port.is_settled = port.alone >= MOST_ALONE;
        if port.is_settled && port.rises >= MOST_ALONE - 1 {
            let soft = Soft { kind: Softness::Rising, lossless_pps: first.total(), pps };
            self.explorer.prober.targets[paths[0]].soft = Some(soft);
        }
        (port.charted.trades, port.full) = (trades, Some(first));
    }
}
