//! The most that some paths carry together.
//!
//! All must be held back, and the total must stay the same when those that fared worst make way for the others.
//! Otherwise some of them lose beyond a link that they share, and have wasted a part of it. So they have if an
//! earlier trial carried more.

use std::collections::BTreeMap;

use crate::planner::map::{
    outcome::{Offer, Outcome, Passage, scaled, total},
    prober::{OVERLOADED, TELLING},
};

/// Paths are offered so many times what they carry, and so many times when that is measured again. A queue that
/// other traffic shares passes more for the harder push.
pub(super) const PUSH: f64 = 1.25;
const HARD_PUSH: f64 = 1.4;

/// Those that are not held back get so many times more.
const GROWTH: f64 = 1.8;
/// The paths that make way have this share of the total, and keep this share of theirs.
const YIELDING: f64 = 0.2;
const YIELDED: f64 = 0.5;
/// Two totals are the same within this share, besides their tolerance.
const SAME: f64 = 0.01;
/// After so many trades that lowered the total, the paths are taken to have no one link in common.
const MOST_FALLS: usize = 2;
const MOST_TRIALS: usize = 14;

/// What came of filling.
#[derive(Debug)]
pub(super) enum Filled {
    /// Two trials had the same total, which `trades` if their shares differed.
    Full { trials: [Outcome; 2], trades: bool },
    /// They carried this much, and may carry more.
    Open(f64),
}

/// What the next trial is for.
#[derive(Debug)]
enum Aim {
    /// To have every path held back.
    Overload,
    /// To get the total of this one with other shares, or with the same.
    Trade(Outcome),
    Repeat(Outcome),
}

#[derive(Debug)]
pub(super) struct Filling {
    pub(super) offer: Offer,
    aim: Aim,
    /// By path, the share of its load that passed when it was last held back.
    passed: BTreeMap<usize, f64>,
    /// The most that each has carried, and that all have at once.
    most: Offer,
    reached: f64,
    /// The paths that lose beyond the shared link, with what they carry. A fair queue would give them more to waste.
    pub(super) narrow: Offer,
    trials: usize,
    falls: usize,
    /// Whether the harder push that it began with delivered more than before.
    pub(super) has_risen: bool,
}

fn is_held(passage: &Passage) -> bool {
    passage.deficit() > (OVERLOADED * passage.sent).max(2.0 * passage.variance.sqrt())
}

fn carried(outcome: &Outcome) -> Offer {
    // No path is left with too little to be counted.
    let least = 0.05 * outcome.total() / outcome.targets.len() as f64;
    outcome.rates(|passage| passage.passed.max(least))
}

impl Filling {
    pub(super) fn new(offer: Offer) -> Self {
        Self {
            offer,
            aim: Aim::Overload,
            passed: BTreeMap::new(),
            most: Offer::new(),
            narrow: Offer::new(),
            reached: 0.0,
            trials: 0,
            falls: 0,
            has_risen: false,
        }
    }

    /// For paths that were `full` before. The push is harder by a share of up to 1 of `more`.
    pub(super) fn again(full: &Outcome, narrow: Offer, more: f64) -> Self {
        let most = carried(full);
        let offer = scaled(&most, HARD_PUSH + more * (PUSH - 1.0));
        let aim = Aim::Repeat(full.clone());
        let mut again = Self { aim, most, reached: full.total(), narrow, ..Self::new(offer) };
        again.spare_the_narrow();
        again
    }

    pub(super) fn trials(&self) -> usize {
        self.trials
    }

    /// Goes on without the paths that nothing has held back yet.
    pub(super) fn drop_unheld(&mut self) {
        self.offer.retain(|path, _| self.passed.contains_key(path));
    }

    /// Whether its next trial may be the one that a bound rests on.
    pub(super) fn is_repeating(&self) -> bool {
        matches!(self.aim, Aim::Repeat(_))
    }

    /// Takes the `outcome` of its offer, or of as much as could be sent.
    pub(super) fn learn(&mut self, outcome: Outcome) -> Option<Filled> {
        self.trials += 1;
        let reached = outcome.sum(|own| own.passed.min(own.offered));
        // Where caps cut the offer, some paths may be under theirs yet.
        let has_grown = reached > (1.0 + SAME) * self.reached + outcome.tolerance();
        let is_wasteful = reached < (1.0 - SAME) * self.reached - outcome.tolerance();
        self.reached = self.reached.max(reached);
        self.most = carried(&outcome)
            .into_iter()
            .map(|(path, pps)| (path, pps.max(self.most.get(&path).copied().unwrap_or(0.0))))
            .collect();
        if (1..self.offer.len()).contains(&outcome.targets.len()) {
            // The paths of a host that has failed leave their load to the others.
            let all = total(&self.offer);
            self.offer.retain(|path, _| outcome.targets.contains_key(path));
            (self.offer, self.aim) = (scaled(&self.offer, all / total(&self.offer)), Aim::Overload);
            return None;
        }
        let held = outcome.targets.iter().filter(|(_, passage)| is_held(passage));
        self.passed.extend(held.map(|(&path, passage)| (path, 1.0 - passage.shortfall())));
        let is_overloaded = outcome.overload() >= TELLING;
        let rise = |before: &Outcome| {
            let rise = outcome.total() - before.total();
            let same = SAME * before.total() + outcome.tolerance().max(before.tolerance());
            rise - rise.clamp(-same, same)
        };
        let has_fallen = match &self.aim {
            Aim::Trade(before) => rise(before) < 0.0,
            _ => false,
        };
        self.falls += usize::from(has_fallen);
        self.has_risen |=
            self.trials == 1 && matches!(&self.aim, Aim::Repeat(before) if rise(before) > 0.0);
        let (is_same, trades) = match &self.aim {
            Aim::Trade(before) => (rise(before) == 0.0, true),
            Aim::Repeat(before) => (rise(before) == 0.0, false),
            Aim::Overload => (false, false),
        };
        let is_all_held = outcome.targets.keys().all(|path| self.passed.contains_key(path));
        let was_cut = outcome.sum(|own| own.offered) < total(&self.offer) / GROWTH.sqrt();
        match std::mem::replace(&mut self.aim, Aim::Overload) {
            Aim::Trade(before) | Aim::Repeat(before) if is_same && is_overloaded => {
                return Some(Filled::Full { trials: [before, outcome], trades });
            }
            _ if self.trials >= MOST_TRIALS
                || outcome.targets.is_empty()
                || (was_cut && !is_overloaded && !has_grown) =>
            {
                return Some(Filled::Open(self.reached));
            }
            Aim::Trade(before) if has_fallen && self.falls >= MOST_FALLS => self.confirm(before),
            _ if has_fallen => self.go_back(&outcome),
            _ if is_overloaded && is_all_held && is_wasteful => self.go_back(&outcome),
            _ if is_overloaded && is_all_held => self.confirm(outcome),
            _ => self.raise(&outcome, is_overloaded),
        }
        self.spare_the_narrow();
        None
    }

    /// Moves what the narrow paths are offered in vain to the others.
    fn spare_the_narrow(&mut self) {
        let all = total(&self.offer);
        let is_in_vain =
            |path: &usize, pps: &mut f64| self.narrow.get(path).is_some_and(|most| most < pps);
        let cut = self.offer.extract_if(.., is_in_vain).map(|(path, _)| (path, self.narrow[&path]));
        let mut cut = Offer::from_iter(cut);
        cut.extend(scaled(&self.offer, (all - total(&cut)) / total(&self.offer)));
        self.offer = cut;
    }

    fn raise(&mut self, outcome: &Outcome, is_overloaded: bool) {
        let next =
            |(path, pps): (usize, f64)| match is_overloaded && self.passed.contains_key(&path) {
                true => (path, PUSH * pps),
                false => (path, GROWTH * pps.max(outcome.targets[&path].offered)),
            };
        self.offer = carried(outcome).into_iter().map(next).collect();
    }

    /// Starts over from the most that each path has carried. Those that did in the `wasteful` trial took it from the others.
    /// The best total is forgotten, since a token bucket may have given it.
    fn go_back(&mut self, wasteful: &Outcome) {
        let mut narrow = self.most.clone();
        narrow.retain(|path, most| {
            wasteful.targets[path].passed
                > (1.0 - TELLING) * *most - 2.0 * wasteful.targets[path].variance.sqrt()
        });
        self.narrow = if narrow.len() < self.most.len() { narrow } else { Offer::new() };
        self.offer =
            scaled(&self.most, PUSH * std::mem::take(&mut self.reached) / total(&self.most));
    }

    /// Aims for the total of `full` again.
    fn confirm(&mut self, full: Outcome) {
        let mut rates = carried(&full);
        let all = total(&rates);
        if self.falls >= MOST_FALLS {
            (self.offer, self.aim) = (scaled(&rates, PUSH), Aim::Repeat(full));
            return;
        }
        let mut worst_first = Vec::from_iter(rates.keys().copied());
        let fared =
            |path: &usize| if self.narrow.contains_key(path) { 0.0 } else { self.passed[path] };
        worst_first.sort_by(|a, b| fared(a).total_cmp(&fared(b)));
        let (mut yielding, mut sum) = (Offer::new(), 0.0);
        for path in worst_first {
            if sum < YIELDING * all && rates.len() > 1 {
                let pps = rates.remove(&path).unwrap_or_default();
                sum += pps;
                yielding.insert(path, YIELDED * pps);
            }
        }
        self.offer = scaled(&rates, (PUSH * all - YIELDED * sum) / (all - sum));
        self.offer.extend(yielding);
        self.aim = Aim::Trade(full);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What filling finds where all paths share a link of 100, and each then has one of its `own`.
    fn filled(own: &[f64]) -> (f64, bool) {
        filled_while(own, |_, _| true)
    }

    /// The same, with only the paths that are `there` in a trial.
    fn filled_while(own: &[f64], there: impl Fn(usize, usize) -> bool) -> (f64, bool) {
        filled_behind(|offer| scaled(offer, (100.0 / total(offer)).min(1.0)), own, there)
    }

    /// The same, where the shared link passes what `queue` says.
    fn filled_behind(
        queue: impl Fn(&Offer) -> Offer,
        own: &[f64],
        there: impl Fn(usize, usize) -> bool,
    ) -> (f64, bool) {
        let mut filling = Filling::new(own.iter().map(|_| 10.0).enumerate().collect());
        loop {
            let mut offer = filling.offer.clone();
            offer.retain(|&path, _| there(path, filling.trials()));
            let shares = queue(&offer);
            let passage = |(&path, &pps): (&usize, &f64)| {
                let passed = own[path].min(shares[&path]);
                (path, Passage { offered: pps, sent: pps, passed, ..Passage::default() })
            };
            let targets = offer.iter().map(passage).collect();

            match filling.learn(Outcome { targets, ..Outcome::default() }) {
                Some(Filled::Full { trials, trades }) => {
                    return (trials[0].total().round(), trades);
                }
                Some(Filled::Open(pps)) => panic!("open at {pps}"),
                None => {}
            }
        }
    }

    #[test]
    fn slow_partners_hide_no_part_of_a_port() {
        for own in [&[200.0][..], &[100.0; 5], &[100.0, 60.0], &[5.0, 5.0, 5.0, 100.0, 100.0]] {
            assert_eq!(filled(own), (100.0, true), "{own:?}");
        }
    }

    #[test]
    fn partners_that_fail_in_any_trial_leave_the_port_to_the_others() {
        for fails in 0..5 {
            let there = |path, trial| path < 2 || trial < fails;
            assert_eq!(filled_while(&[100.0; 4], there), (100.0, true), "{fails}");
        }
    }

    #[test]
    fn a_fair_queue_gives_no_slow_partner_more_than_it_carries() {
        for own in [&[12.6, 100.0, 100.0, 100.0][..], &[30.0, 100.0, 27.0], &[100.0, 20.0]] {
            let fair = |offer: &Offer| {
                let total_at = |level: f64| offer.values().map(|pps| pps.min(level)).sum::<f64>();
                let level = (1..10_000)
                    .map(|step| f64::from(step) / 100.0)
                    .take_while(|&level| total_at(level) <= 100.0)
                    .last()
                    .unwrap();
                offer.iter().map(|(&path, pps)| (path, pps.min(level))).collect()
            };
            let (pps, _) = filled_behind(fair, own, |_, _| true);
            assert!(pps >= 99.0, "{pps} of {own:?}");
        }
    }

    #[test]
    fn partners_that_carry_less_together_are_no_one_link() {
        assert_eq!(filled(&[30.0, 20.0]), (50.0, false));
    }
}
