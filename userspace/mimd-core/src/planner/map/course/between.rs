//! Trials between two stretches of the rule. The first gives the scale of the rates, and the second
//! [holds](super::hold) the best ones.

use super::{Course, MOST_CHANGES};
use crate::{
    background::Background,
    control::{Adjustment, MOST_BACKGROUND, OPENING_ENDS},
    evidence::{Chart, Hold, MapGap, Varying},
    ledger::FlowProgress,
    packing::Constraint,
    planner::map::{
        explore::Explorer,
        flows::{Flow, Flows},
        running::Halt,
    },
    session::Change,
    settings::Settings,
};

/// The rule has found its scale once flows pay this share of the price at which they hold their rates, so
/// many feedback delays after the low-load phase.
const STRAINED: f64 = 0.5;
const SETTLING_CYCLES: f64 = 10.0;
/// Trials begin by this share of a usual run if any flow does, and by twice that in any case.
const FIRST_SHARE: f64 = 0.25;
/// They leave this share of the run to the hold.
const HOLD_SHARE: f64 = 0.22;
/// No error of measuring makes one capacity so many times another.
const VARIES: f64 = 1.1;
/// No link is found in fewer.
const FEWEST_TRIALS: f64 = 3.0;
/// A flow is silent after so many seconds and so many feedback delays.
const SILENT_SECONDS: f64 = 0.3;
const SILENT_CYCLES: f64 = 4.0;

fn is_silent(flow: &Flow, now: f64) -> bool {
    flow.progress.until > 0.0
        && now - flow.heard_at > SILENT_SECONDS + SILENT_CYCLES * flow.progress.cycle
}

impl Course {
    pub(in crate::planner::map) async fn run_between_rules(mut self, settings: Settings) -> Chart {
        (self.chart.hold, self.chart.gap) = (Some(Hold::default()), Some(MapGap::OutOfTime));
        let mut from = 0.0;
        while self.changes <= MOST_CHANGES
            && self.settle(from, OPENING_ENDS * settings.scheduled_seconds()).await.is_ok()
        {
            self.tell(Adjustment::PauseRule);
            self.chart.gap = None;
            if self.close_bounds(settings.map || !self.aim.alone.is_empty()).await.is_err() {
                self.chart.gap.get_or_insert(MapGap::OutOfTime);
            }
            if self.hold(settings.auto).await != Err(Halt::Changed) {
                break;
            }
            from = self.explorer.prober.tester.running.now();
        }
        // Without time for trials, the rule still has the rest of the run.
        let tester = &mut self.explorer.prober.tester;
        tester.deadline = f64::INFINITY;
        while !settings.auto && tester.look().await.is_ok() {}
        self.chart.varying = self.varying();
        self.finish()
    }

    /// The links that were measured at different capacities, in a network that changed more than once.
    fn varying(&self) -> Vec<Varying> {
        let mut found: Vec<Varying> = Vec::new();
        let links = self.earlier_links.iter().chain(self.explorer.prober.known.measured());
        for Constraint { targets, pps } in links.filter(|_| self.changes > 1) {
            match found.iter_mut().find(|known| known.targets == *targets) {
                Some(known) => known.pps = known.pps.start.min(*pps)..known.pps.end.max(*pps),
                None => found.push(Varying { targets: targets.clone(), pps: *pps..*pps }),
            }
        }
        found.retain(|link| link.pps.end > VARIES * link.pps.start);
        found
    }

    pub(super) fn trials_end(&self) -> f64 {
        (1.0 - HOLD_SHARE) * self.duration
    }

    pub(super) fn tell(&self, adjustment: Adjustment) {
        self.explorer.prober.tester.running.tell(Change::Adjust(adjustment));
    }

    /// Waits until the rule, which has run since `from`, has filled the network, and takes over what it found.
    async fn settle(&mut self, from: f64, opening_ends: f64) -> Result<(), Halt> {
        let deadline = self.trials_end();
        let prober = &mut self.explorer.prober;
        let patience = FIRST_SHARE * self.duration.min(Settings::default().duration);
        let is_settled = |flows: &Flows, now: f64| {
            let loaded_from = flows.most(|flow| flow.low_load_until).max(opening_ends).max(from);
            let is_held = |flow: &Flow| {
                flow.progress.strain > STRAINED || flow.progress.rate >= flow.plan.max
            };
            let cycles = (now - loaded_from) / flows.most(|flow| flow.cycle);
            let is_late =
                now > from + patience * if flows.carriers().any(is_held) { 1.0 } else { 2.0 };
            cycles > 2.0
                && (is_late
                    || flows.carriers().any(|flow| is_silent(flow, now))
                    || (cycles > SETTLING_CYCLES && flows.carriers().all(is_held)))
        };
        prober.tester.deadline = deadline;
        while !is_settled(&prober.tester.flows, prober.tester.running.now()) {
            prober.tester.look().await?;
            for (target, highest) in prober.highest.iter_mut().enumerate() {
                *highest = highest.max(prober.tester.flows.sum(target, |flow| flow.acked_rate));
            }
        }
        let tester = &mut prober.tester;
        let trial = 2.0 * tester.manner.half_seconds + tester.flows.most(|flow| flow.least_delay);
        if tester.running.now() + FEWEST_TRIALS * trial > tester.deadline {
            return Err(Halt::OutOfTime);
        }
        for (target, prior) in self.explorer.priors.iter_mut().enumerate() {
            // The running mean lags behind a rate that has only just grown.
            let passed = |flow: &FlowProgress| match flow.lost > 0.0 {
                true => flow.delivered_rate,
                false => flow.delivered_rate.max(flow.rate.min(flow.acked_rate) / 2.0),
            };
            prior.pps = tester.flows.sum(target, passed);
            let own = tester.flows.carrying(target).iter().map(|&index| tester.flows.get(index));
            let background = Background::sum(own.map(|flow| flow.progress.background));
            if background.lost <= MOST_BACKGROUND * background.sent {
                tester.background[target] = background;
            }
        }
        tester.drained_at = tester.running.now() + tester.flows.most(|flow| flow.cycle) / 2.0;
        Ok(())
    }

    /// Makes trials until the optimum of the links found has been delivered or, if it `maps_all`, until none is left.
    async fn close_bounds(&mut self, maps_all: bool) -> Result<(), Halt> {
        self.chart.is_rechecked = true;
        self.hear_the_silent().await?;
        loop {
            let trials = async {
                if self.explorer.prober.light.is_empty() {
                    self.begin().await?;
                }
                while (maps_all || !self.explorer.is_explained) && self.explorer.advance().await? {}
                self.keep_contracts_alone().await
            };
            match trials.await {
                Ok(()) => break,
                Err(Halt::OutOfTime) => return Err(Halt::OutOfTime),
                Err(halt) => self.give_way(halt).await?,
            }
        }
        let Explorer { prober, is_explained, .. } = &self.explorer;
        if *is_explained
            && prober.live().any(|target| prober.targets[target].alone_pps.is_none())
            && !maps_all
        {
            self.chart.gap.get_or_insert(MapGap::BoundsMet);
        }
        Ok(())
    }

    /// A target that others starved under the rule answers once that is paused. One that does not may be blocked.
    async fn hear_the_silent(&mut self) -> Result<(), Halt> {
        let tester = &mut self.explorer.prober.tester;
        let paused_at = tester.running.now();
        let silent = |flows: &Flows| {
            let is_unheard = |flow: &&Flow| is_silent(flow, paused_at);
            Vec::from_iter(flows.carriers().filter(is_unheard).map(|flow| flow.plan.target))
        };
        let seconds = SILENT_SECONDS + tester.flows.most(|flow| flow.least_delay);
        tester.wait(seconds, |flows, _| silent(flows).is_empty()).await?;
        let mut targets = silent(&tester.flows);
        targets.dedup();
        for target in targets {
            self.give_way(Halt::Silent(target)).await?;
        }
        Ok(())
    }
}
