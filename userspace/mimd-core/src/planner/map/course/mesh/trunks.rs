//! The links between hosts' ports. The rates that the known links allow are tried until they pass: for the
//! largest total, for the same rate on every path, and for what else the user asked.

use std::collections::BTreeSet;

use super::{
    Course, Length, Mesh,
    fill::{Filled, Filling, PUSH},
    racks,
};
use crate::{
    packing::{Constraint, smooth},
    planner::map::{
        known::squeeze,
        outcome::{Offer, Outcome, Passage, scaled, total},
        prober::TELLING,
        running::Halt,
    },
};

/// Rates are tried at these shares of what the links allow, each time that their loss fits no new link.
const LEVELS: [f64; 4] = [0.985, 0.965, 0.94, 0.9];
/// A guess is filled with no more than this share of any known link.
pub(super) const ROOM: f64 = 0.97;
/// A path with under this share of the mean rate has too few packets to tell anything.
const FAINT: f64 = 0.02;
/// Paths that are still not held back after so many trials are not on the link.
const PATIENCE: usize = 4;
/// An overload of under this share may be the error of the known links.
const SLIGHT: f64 = 0.05;
const MOST_TILTED: usize = 64;
/// A search of the usual kind takes trials by the path, so it is made among no more than these.
const MOST_SEARCHED: usize = 300;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Wanted {
    Total,
    Even,
    /// All that the first half of the list can send to the second, or the second to the first.
    Across(bool),
    /// Contracts, or fair shares.
    Aim,
}

impl Course {
    pub(super) async fn find_trunks(&mut self, mesh: &mut Mesh) -> Result<(), Halt> {
        let mut refuted = BTreeSet::new();
        let mut is_passed = self.pass(mesh, Wanted::Total, &mut refuted).await?.is_some();
        // Hosts that cannot fill their ports all at once may still fill a trunk by halves.
        if !self.lift_crowded_limits(mesh).is_empty() {
            for way in [true, false] {
                self.pass(mesh, Wanted::Across(way), &mut refuted).await?;
                self.lift_crowded_limits(mesh);
            }
            is_passed = self.pass(mesh, Wanted::Total, &mut refuted).await?.is_some();
        }
        if self.review_ports(mesh).await? {
            is_passed = self.pass(mesh, Wanted::Total, &mut refuted).await?.is_some();
        }
        let prober = &self.explorer.prober;
        let ceilings = prober.known.ceilings(prober.values.len());
        let is_bounded = prober.live().all(|path| ceilings[path].is_finite());
        self.explorer.is_explained = is_passed && is_bounded;
        mesh.even_pps = self.pass(mesh, Wanted::Even, &mut refuted).await?.map(|even| {
            let kept =
                |own: &Passage| own.offered * own.arrived / own.passed.max(f64::MIN_POSITIVE);
            let least = even.targets.values().map(kept).fold(f64::INFINITY, f64::min);
            least * (1.0 - even.overload().max(even.shortfall()))
        });
        self.review_ports(mesh).await?;
        if self.has_totals(mesh) || !self.aim.is_the_largest_total() {
            self.aim.fits = self.pass(mesh, Wanted::Aim, &mut refuted).await?.is_some();
        }
        Ok(())
    }

    /// The known links and limits. A port that could not be filled is taken to carry what it has,
    /// unless caps allow it little more.
    pub(super) fn assumed(&self, mesh: &Mesh) -> Vec<Constraint> {
        let (prober, priors) = (&self.explorer.prober, &self.explorer.priors);
        let unfilled =
            mesh.ports.iter().map(|port| &port.charted).filter(|port| port.upper_pps.is_none());
        let mut all = Vec::from_iter(prober.known.constraints().cloned());
        all.extend(unfilled.filter_map(|port| {
            let pps = port.pps?;
            let beyond = port.paths.iter().map(|&path| (path, 2.0 * PUSH * pps)).collect();
            (total(&prober.known.allowed(&beyond)) > PUSH * pps)
                .then(|| Constraint { targets: port.paths.clone(), pps })
        }));
        let held = BTreeSet::from_iter(all.iter().flat_map(|link| link.targets.iter().copied()));
        let ruled = |path: usize| Constraint { targets: vec![path], pps: PUSH * priors[path].pps };
        all.extend(prober.live().filter(|path| !held.contains(path)).map(ruled));
        all
    }

    fn wanted_rates(&mut self, mesh: &Mesh, wanted: Wanted) -> Offer {
        let links = self.assumed(mesh);
        if wanted == Wanted::Aim {
            self.split_totals(mesh, &links);
        }
        let (prober, links) = (&self.explorer.prober, Vec::from_iter(&links));
        let mut rates = match wanted {
            Wanted::Total => prober.largest_total(&links).unwrap_or_default(),
            Wanted::Aim => self.aim.rates(prober, &links).unwrap_or_default(),
            Wanted::Across(way) => {
                let crosses =
                    |ends: &[usize; 2]| ends.map(|host| host < mesh.hosts.len() / 2) == [way, !way];
                let values = mesh
                    .ends
                    .iter()
                    .zip(&prober.values)
                    .map(|(ends, &value)| f64::from(crosses(ends)) * value);
                smooth::solve(&Vec::from_iter(values), &links).unwrap_or_default()
            }
            Wanted::Even => {
                let live = |link: &Constraint| {
                    link.targets.iter().filter(|&&path| prober.values[path] > 0.0).count()
                };
                let each = links
                    .iter()
                    .map(|link| link.pps / live(link) as f64)
                    .fold(f64::INFINITY, f64::min);
                prober.live().map(|path| (path, each)).collect()
            }
        };
        let least = FAINT * total(&rates) / rates.len() as f64;
        rates.retain(|_, pps| *pps >= least);
        rates
    }

    /// Charts links until the `wanted` rates pass, and returns the trial in which they did. Guesses that were
    /// `refuted` are not tried again.
    async fn pass(
        &mut self,
        mesh: &Mesh,
        wanted: Wanted,
        refuted: &mut BTreeSet<Vec<usize>>,
    ) -> Result<Option<Outcome>, Halt> {
        for level in LEVELS {
            loop {
                let offer = scaled(&self.wanted_rates(mesh, wanted), level);
                let outcome = self.try_rates(mesh, &offer, Length::Exact).await?;
                if outcome.overload() < TELLING {
                    return Ok(Some(outcome).filter(|outcome| outcome.total() > 0.0));
                }
                let is_slight = outcome.overload() < SLIGHT && level == LEVELS[0];
                if !self.chart_guesses(mesh, &outcome, refuted).await?
                    && (is_slight || !self.search(outcome).await?)
                {
                    break;
                }
            }
        }
        Ok(None)
    }

    /// Tries the links that `overload` suggests, and returns whether it found any.
    async fn chart_guesses(
        &mut self,
        mesh: &Mesh,
        overload: &Outcome,
        refuted: &mut BTreeSet<Vec<usize>>,
    ) -> Result<bool, Halt> {
        let hits = racks::hits(overload, self.explorer.prober.tester.wait_noise());
        for mut guesses in [racks::trunks(&mesh.ends, &hits), racks::blocks(&mesh.ends, &hits)] {
            let shortfall = |paths: &[usize]| {
                overload.of(|path| paths.binary_search(&path).is_ok()).shortfall()
            };
            guesses.sort_by_cached_key(|paths| (-1e6 * shortfall(paths)) as i64);
            let mut has_found = false;
            for paths in guesses {
                let is_known = self
                    .explorer
                    .prober
                    .known
                    .measured()
                    .any(|link| paths.iter().all(|&path| link.has(path)));
                if !is_known && refuted.insert(paths.clone()) {
                    let crowded = self.lift_crowded_limits(mesh);
                    has_found |= self.chart_guess(mesh, &paths, overload).await?;
                    self.explorer.prober.known.own_limits.extend(crowded);
                }
            }
            if has_found {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// As much of `offer` as overloads no link that is known.
    fn within_known(&self, offer: Offer) -> Offer {
        squeeze(offer, self.explorer.prober.known.measured(), |link| ROOM * link.pps)
    }

    /// Fills `paths`, and charts them if one link holds them all.
    async fn chart_guess(
        &mut self,
        mesh: &Mesh,
        paths: &[usize],
        overload: &Outcome,
    ) -> Result<bool, Halt> {
        let passed = overload.of(|path| paths.binary_search(&path).is_ok()).total();
        let even = 1.2 * PUSH * passed / paths.len() as f64;
        let mut filling = Filling::new(paths.iter().map(|&path| (path, even)).collect());
        let trials = loop {
            let outcome = self
                .try_rates(mesh, &self.within_known(filling.offer.clone()), Length::Exact)
                .await?;
            self.explorer.prober.rebalance(&outcome);
            match filling.learn(outcome) {
                Some(Filled::Full { trials, trades: true }) => break trials,
                Some(_) => return Ok(false),
                None if filling.trials() >= PATIENCE => {
                    filling.drop_unheld();
                }
                None => {}
            }
        };
        for end in 0..2 {
            if !self.holds_when_tilted(mesh, &trials[0], end).await? {
                return Ok(false);
            }
        }
        self.chart_filled(trials[1].targets.keys().copied().collect(), trials.each_ref());
        Ok(true)
    }

    /// Whether the total that was `full` stays when half of the hosts at one `end` make way for the others. Two links
    /// side by side keep it too while both are overloaded. Those behind the fuller one then fare worst, and make way next.
    async fn holds_when_tilted(
        &mut self,
        mesh: &Mesh,
        full: &Outcome,
        end: usize,
    ) -> Result<bool, Halt> {
        let host_of = |path: usize| mesh.ends[path][end];
        let hosts = BTreeSet::from_iter(full.targets.keys().copied().map(host_of));
        // The far end of a large mesh's trunk is all the other racks, each of which has little of its load.
        if !(2..=MOST_TILTED).contains(&hosts.len()) {
            return Ok(true);
        }
        let mut hosts = Vec::from_iter(hosts);
        for yielding in [hosts.len() / 2, hosts.len().div_ceil(2)] {
            let mut offer = full.rates(|passage| passage.passed);
            offer
                .iter_mut()
                .filter(|own| hosts[..yielding].contains(&host_of(*own.0)))
                .for_each(|own| *own.1 /= 3.0);
            let offer = self.within_known(scaled(&offer, PUSH * full.total() / total(&offer)));
            let tilted = self.try_rates(mesh, &offer, Length::Quick).await?;
            let due = full.total().min(tilted.sum(|passage| passage.sent));
            if (tilted.total() - due).abs() > 2.0 * tilted.tolerance() + full.tolerance() {
                return Ok(false);
            }
            hosts.sort_by_cached_key(|&host| {
                (-1e6 * tilted.of(|path| host_of(path) == host).shortfall()) as i64
            });
        }
        Ok(true)
    }

    /// Looks for the link behind `overload` as among any targets, and returns whether it found one.
    async fn search(&mut self, overload: Outcome) -> Result<bool, Halt> {
        if self.loads.len() > MOST_SEARCHED {
            return Ok(false);
        } else if self.explorer.prober.light.is_empty() {
            self.find_light_rates().await?;
        }
        self.explorer.explain(overload).await
    }
}
