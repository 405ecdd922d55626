//! Trials within the run's own limits, each checked against what is known.

use super::{
    known::{Known, Link, refutes},
    outcome::{Offer, Outcome, scaled, total},
    running::Halt,
    trial::{PRIMER, Tester},
};
use crate::{
    background::Background,
    evidence::{ChartedLink, ChartedTarget, Softness},
    packing::{self, Constraint},
};

/// A shortfall from this share on is an overload, and one from this share on is worth explaining.
pub(super) const OVERLOADED: f64 = 0.01;
pub(super) const TELLING: f64 = 0.025;
/// A link's total has changed if it is off by this share, besides its tolerance.
const CHANGED: f64 = 0.03;
/// A target that delivers under this share of its load is silent.
const SILENT: f64 = 0.02;
/// This share of a rate that passed one short trial sets off no guard.
const NEAR_MISS: f64 = 0.8;
/// The share of what they delivered that targets send to show their background loss.
const CALM: f64 = 0.6;
/// Background loss should be known to this share of a total, but is sampled for no longer than so many seconds.
const BACKGROUND_ERROR: f64 = 0.005;
const LONGEST_CALM: f64 = 0.3;
/// Only a large token bucket passes so many times its rate for a whole trial.
const FAR_MORE: f64 = 1.3;
/// A trial that must be precise lasts up to so many times as long as usual.
pub(super) const MOST_STRETCH: f64 = 12.0;
/// A value that is raised by this factor wins ties, and nothing else.
const FAVOUR: f64 = 1.001;
/// What a trial of nothing takes.
const EMPTY_SECONDS: f64 = 0.01;

#[derive(Debug)]
pub(super) struct Prober {
    pub(super) tester: Tester,
    pub(super) known: Known,
    /// By target. One that does not answer has none.
    pub(super) values: Vec<f64>,
    pub(super) targets: Vec<ChartedTarget>,
    /// Rates that lose nothing, all at once.
    pub(super) light: Offer,
    /// By target, the highest rate that was sent, that surely sets off no guard, and that arrived.
    pub(super) highest: Vec<f64>,
    pub(super) survived: Vec<f64>,
    pub(super) reached: Vec<f64>,
    /// By target, the highest rate at which nothing was held back.
    pub(super) unhindered: Vec<f64>,
    /// The trial that delivered the most value.
    pub(super) best: Outcome,
    /// Trials that refuted a link, and would again.
    pub(super) witnesses: Vec<Outcome>,
    /// Whether some guest has taken more or less from a link's host than it got itself, as beside a tunnel.
    pub(super) costs_differ: bool,
    /// The guests that took more, each with that host.
    pub(super) costly: Vec<(usize, usize)>,
    /// Whether its targets are the paths of a mesh, whose optima are far from unique.
    pub(super) is_mesh: bool,
}

impl Prober {
    pub(super) fn new(tester: Tester, values: Vec<f64>) -> Self {
        Self {
            tester,
            known: Known::default(),
            targets: vec![ChartedTarget::default(); values.len()],
            light: Offer::new(),
            highest: vec![0.0; values.len()],
            survived: vec![0.0; values.len()],
            reached: vec![0.0; values.len()],
            unhindered: vec![0.0; values.len()],
            best: Outcome::default(),
            witnesses: Vec::new(),
            costs_differ: false,
            costly: Vec::new(),
            is_mesh: false,
            values,
        }
    }

    /// The targets that answer.
    pub(super) fn live(&self) -> impl Iterator<Item = usize> {
        (0..self.values.len()).filter(|&target| self.values[target] > 0.0)
    }

    /// Whether the link that `outcome` fills took more flows to fill.
    pub(super) fn is_bundle(&self, outcome: &Outcome) -> bool {
        outcome.targets.keys().any(|&target| self.tester.flows.is_widened(target))
    }

    /// Whether other traffic, or something like it, keeps some link from being measured.
    pub(super) fn has_met_others(&self) -> bool {
        self.targets
            .iter()
            .filter_map(|target| target.soft)
            .any(|soft| soft.kind != Softness::Uneven)
    }

    /// Whether any target has needed more flows.
    pub(super) fn has_widened(&self) -> bool {
        self.live().any(|target| self.tester.flows.is_widened(target))
    }

    /// The total value of `rates`.
    pub(super) fn worth(&self, rates: &Offer) -> f64 {
        rates.iter().map(|(&target, pps)| self.values[target] * pps).sum()
    }

    /// The best rates within `constraints`. Equal targets share evenly, unless some needed more flows: only
    /// those are known to fill their links.
    pub(super) fn largest_total(&self, constraints: &[&Constraint]) -> Option<Offer> {
        let is_widened = |target: usize| self.tester.flows.is_widened(target);
        if self.is_mesh {
            return packing::smooth::solve(&self.values, constraints);
        } else if !self.has_widened() {
            return Some(packing::solve_evenly(&self.values, constraints)?.spread());
        }
        let favoured =
            |(target, value): (usize, &f64)| value * if is_widened(target) { FAVOUR } else { 1.0 };
        let values = Vec::from_iter(self.values.iter().enumerate().map(favoured));
        Some(packing::solve(&values, constraints.iter().copied())?.spread())
    }

    /// Fits the primer to the link that is `full`.
    pub(super) fn fit_primer(&mut self, full: &Outcome) {
        let has_passed_far_more = |&host: &usize| self.unhindered[host] > FAR_MORE * full.total();
        self.tester.fit_primer(full, full.targets.keys().any(has_passed_far_more));
    }

    /// The seconds of a burst that empties the token buckets of the known links of `offer`.
    pub(super) fn priming(&self, offer: &Offer) -> Option<f64> {
        let is_crossed =
            |link: &&Link| offer.keys().any(|&target| link.charted.measured.has(target));
        self.known.links.iter().filter(is_crossed).map(|link| link.priming).reduce(f64::max)
    }

    /// Has the next trials of `offer` open with that.
    pub(super) fn prime(&mut self, offer: &Offer) {
        if let Some(priming) = self.priming(offer) {
            (self.tester.primer, self.tester.priming) =
                (self.known.spare(scaled(offer, PRIMER), offer), priming);
        }
    }

    /// The links as a bound may rest on them. Where costs differ, the total of several hosts depends on their
    /// shares, and a light guest does not show its own cost. It stays on a link only if it is known to cost no less
    /// than the host.
    pub(super) fn sure_links(&self) -> Vec<ChartedLink> {
        let sure = |link: &Link| {
            let mut charted = link.charted.clone();
            let (&host, _) = link.filler.first_key_value()?;
            let fills = Some((1.0 - TELLING) * charted.measured.pps);
            charted.measured.targets.retain(|&target| {
                !self.costs_differ
                    || target == host
                    || self.costly.contains(&(target, host))
                    || self.targets[target].alone_pps >= fills
            });
            (!self.costs_differ || link.filler.len() == 1).then_some(charted)
        };
        self.known.links.iter().filter_map(sure).collect()
    }

    /// Tries `offer`, and again for longer unless its total is known to within `pps`.
    pub(super) async fn resolve(
        &mut self,
        offer: &Offer,
        stretch: f64,
        pps: f64,
    ) -> Result<Outcome, Halt> {
        let outcome = self.trial(offer, stretch).await?;
        match outcome.tolerance() / pps {
            coarse if coarse > 1.0 => {
                self.trial(offer, (1.5 * coarse * stretch).min(MOST_STRETCH)).await
            }
            _ => Ok(outcome),
        }
    }

    /// Sends as much of `offer` as may be sent, for `stretch` times as long as usual.
    pub(super) async fn trial(&mut self, offer: &Offer, stretch: f64) -> Result<Outcome, Halt> {
        let mut offer = self.known.allowed(offer);
        offer.retain(|&target, _| self.values[target] > 0.0);
        if offer.is_empty() {
            // Time passes even so, and the deadline ends any search that finds nothing to send.
            self.tester.wait(EMPTY_SECONDS, |_, _| false).await?;
            return Ok(Outcome::default());
        }
        let mut outcome = self.tester.trial(&offer, stretch).await?;
        self.watch_for_guards(&outcome).await?;
        let refuted = |known: &Known, outcome: &Outcome| {
            known.measured().position(|link| refutes(outcome, link))
        };
        if let Some(link) = refuted(&self.known, &outcome) {
            let again = async {
                self.measure_again(link).await?;
                // A token bucket passes more than its rate for a while.
                self.tester.trial(&offer, 3.0 * stretch).await
            };
            outcome = again.await.inspect_err(|&halt| {
                // No time is left to clear the link.
                if halt == Halt::OutOfTime {
                    self.known.links.remove(link);
                }
            })?;
            if let Some(link) = refuted(&self.known, &outcome) {
                self.known.links.remove(link);
                self.witnesses.push(outcome);
                return Err(Halt::Refuted);
            }
        }
        self.note(&outcome);
        Ok(outcome)
    }

    fn note(&mut self, outcome: &Outcome) {
        for (&target, passage) in &outcome.targets {
            self.reached[target] = self.reached[target].max(passage.passed.min(passage.offered));
            if passage.shortfall() < OVERLOADED {
                self.unhindered[target] = self.unhindered[target].max(passage.offered);
            }
            let background = &mut self.tester.background[target];
            if passage.lost <= 0.0 && background.lost <= 0.0 {
                background.sent += passage.packets;
            }
        }
        let delivered =
            |outcome: &Outcome| outcome.weighted(&self.values, |passage| passage.arrived);
        if delivered(outcome) > delivered(&self.best) {
            self.best = outcome.clone();
        }
    }

    /// Tells a target that was blocked from one that others starved, which gets through alone.
    async fn watch_for_guards(&mut self, outcome: &Outcome) -> Result<(), Halt> {
        for (&target, passage) in &outcome.targets {
            let pps = passage.offered;
            self.highest[target] = self.highest[target].max(pps);
            // Others may have kept some of its load from a guard, and a guard takes a while to see a slight excess.
            let mut survived =
                NEAR_MISS * if outcome.targets.len() == 1 { pps } else { pps.min(passage.passed) };
            let is_heard = outcome.targets.len() > 1
                && passage.flows.iter().any(|flow| {
                    self.tester.flows.get(flow.index).progress.until >= outcome.time.end
                });
            // A guard's bucket may run out only after several trials.
            let is_suspect =
                pps > self.survived[target] || 2.0 * pps > outcome.sum(|own| own.offered);
            if is_suspect && passage.arrived < SILENT * passage.sent && !is_heard {
                match self.tester.trial(&Offer::from([(target, pps)]), 1.0).await {
                    Ok(alone) if alone.total() > 0.0 => survived = pps,
                    Ok(_) => return Err(Halt::Silent(target)),
                    Err(halt) => return Err(halt),
                }
            }
            self.survived[target] = self.survived[target].max(survived);
        }
        Ok(())
    }

    /// Fills a link as before, and returns the outcome unless its capacity has changed.
    pub(super) async fn measure_again(&mut self, link: usize) -> Result<Outcome, Halt> {
        let link = &self.known.links[link];
        let (filler, pps) = (self.known.allowed(&link.filler), link.charted.measured.pps);
        for stretch in [1.0, 1.0, 2.0, 2.0, 4.0] {
            let outcome = self.tester.trial(&filler, stretch).await?;
            if (outcome.total() - pps).abs() < CHANGED * pps + outcome.tolerance()
                && outcome.overload() > 0.0
            {
                return Ok(outcome);
            }
            // Other trials may have set its flows' shares for another bundle.
            self.rebalance(&outcome);
        }
        Err(Halt::Changed)
    }

    /// Sets the shares of each target's flows by what they delivered, if a full link held it back.
    pub(super) fn rebalance(&mut self, outcome: &Outcome) {
        for (&target, passage) in
            outcome.targets.iter().filter(|(_, passage)| passage.sure_shortfall() > 0.0)
        {
            self.tester.flows.rebalance(target, passage);
        }
    }

    /// Finds light rates for all targets from `guess`, and their background loss. Loss that stays as the
    /// rate falls is that.
    pub(super) async fn find_light_rates(&mut self, guess: Offer) -> Result<(), Halt> {
        const TRIES: usize = 6;
        let (mut light, mut last) = (self.known.allowed(&guess), Outcome::default());
        let mut lossy: Vec<usize> = Vec::new();
        for _ in 0..TRIES {
            let outcome = self.trial(&light, 1.0).await?;
            light = outcome.offer();
            let mut is_calm = true;
            for (&target, passage) in
                outcome.targets.iter().filter(|(_, passage)| passage.sure_shortfall() > 0.0)
            {
                let before =
                    last.targets.get(&target).filter(|before| before.offered > passage.offered);
                let stays =
                    before.is_some_and(|before| passage.shortfall() > before.shortfall() / 2.0);
                if lossy.contains(&target) || (stays && passage.shortfall() < 0.3) {
                    lossy.push(target);
                } else {
                    light.insert(target, (passage.arrived / 2.0).max(passage.offered / 8.0));
                    is_calm = false;
                }
            }
            last = outcome;
            if is_calm {
                break;
            }
        }
        for (&target, passage) in &last.targets {
            self.tester.background[target].sent += passage.packets;
            self.tester.background[target].lost += passage.lost.max(0.0);
        }
        self.take_light_rates(light);
        Ok(())
    }

    pub(super) fn take_light_rates(&mut self, light: Offer) {
        light.iter().for_each(|(&target, &pps)| self.tester.flows.note_narrow(target, pps));
        self.light = light;
    }

    /// Lowers the light rate of a target that is alone in `overload`, if a token bucket had let too much of it
    /// pass. Load up to that rate goes on its first flows alone, and would try no others.
    pub(super) fn keep_light_under(&mut self, overload: &Outcome) {
        for (&target, passage) in overload.targets.iter().filter(|_| overload.targets.len() == 1) {
            if let Some(light) =
                self.light.get_mut(&target).filter(|light| **light > CALM * passage.arrived)
            {
                *light = CALM * passage.arrived;
                self.tester.flows.note_narrow(target, *light);
            }
        }
    }

    /// Samples the background loss of the targets of `outcome`, unless that is known well enough.
    pub(super) async fn sample_background(&mut self, outcome: &Outcome) -> Result<(), Halt> {
        let calm = scaled(&outcome.rates(|passage| passage.arrived), CALM);
        let variance = |(&target, pps): (&usize, &f64)| {
            let Background { sent, lost, .. } = self.tester.background[target];
            (lost + 1.0) * (pps / sent.max(1.0) / total(&calm)).powi(2)
        };
        let is_clean = |target: &usize| {
            let Background { sent, lost, .. } = self.tester.background[*target];
            sent > 0.0 && lost <= 0.0
        };
        if calm.iter().map(variance).sum::<f64>() <= BACKGROUND_ERROR.powi(2)
            || calm.keys().all(is_clean)
        {
            return Ok(());
        }
        let loss = 1.0 - outcome.sum(|passage| passage.arrived) / outcome.total();
        let seconds = (loss / BACKGROUND_ERROR.powi(2) / total(&calm)).min(LONGEST_CALM);
        let stretch = (seconds / 2.0 / self.tester.half_seconds(&calm)).max(0.6);
        for (target, passage) in self.tester.trial(&calm, stretch).await?.targets {
            self.tester.background[target].sent += passage.packets;
            self.tester.background[target].lost += passage.lost.max(0.0);
        }
        Ok(())
    }
}
