//! Replays the rates that a run found, to find the highest scale of them that loses nothing.

use crate::{
    control::Costs,
    evidence::NoConfirmation,
    ledger::FlowRecord,
    plan::FlowPlan,
    result::{Confirmation, Trial},
    session::{Purpose, Step},
    settings::Settings,
    summary::Observed,
};

/// The search ends when the scale is known to within this.
const RESOLUTION: f64 = 0.005;

/// A trial in which the sender fell short of this share of its packets shows nothing.
const LEAST_SENT: f64 = 0.98;

#[derive(Debug)]
pub(super) struct Confirm {
    /// Each flow with the rate that it delivered.
    found: Vec<(FlowPlan, f64)>,
    settings: Settings,
    search: Result<Search, NoConfirmation>,
    trials: Vec<Trial>,
}

impl Confirm {
    /// The search that follows `run`, if its settings ask for one.
    pub(super) fn after(run: &mut Observed) -> Option<Self> {
        let settings = Some(run.settings()).filter(|settings| settings.confirm)?;
        let duration = (if run.chart.is_some() { run.elapsed } else { settings.duration } / 5.0)
            .clamp(0.5, 60.0);
        Some(Self {
            found: run.delivered_rates(),
            settings: Settings { duration, max_rate: None, replay: true, ..settings },
            search: obstacle(run).map_or(Ok(Search::default()), Err),
            trials: Vec::new(),
        })
    }

    pub(super) fn next_step(&self) -> Option<Step> {
        let scale = self.search.ok()?.next_scale()?;
        let fixed = |&(plan, rate): &(FlowPlan, f64)| FlowPlan {
            fixed: Some(rate * scale),
            start: 0.0,
            stop: f64::INFINITY,
            ..plan
        };
        let step = Step::measure(self.settings, self.found.iter().map(fixed).collect());
        Some(Step { purpose: Purpose::Replay { scale }, ..step })
    }

    /// The same, unless that would take more than so many `bytes`.
    pub(super) fn next_step_within(&mut self, bytes: Option<f64>) -> Option<Step> {
        let (mut step, costs) = (self.next_step()?, Costs::of(&self.settings));
        let cost = |plan: &FlowPlan| {
            plan.fixed.unwrap_or(0.0) * step.settings.duration * costs.usual_packet(plan)
                + costs.closing()
        };
        if bytes.is_some_and(|bytes| bytes < step.flows.iter().map(cost).sum()) {
            self.search = Err(NoConfirmation::OutOfBytes);
            return None;
        }
        step.settings.max_bytes = bytes;
        Some(step)
    }

    /// Takes the records of the last step, or none if it was cut short. Returns it as a trial, if
    /// it counts as one.
    pub(super) fn learn(&mut self, records: Option<&[FlowRecord]>) -> Option<Trial> {
        let search = self.search.ok()?;
        let scale = search.next_scale()?;
        let trial = match records {
            None => Err(NoConfirmation::ReplayInterrupted),
            Some(records) if records.iter().any(|flow| flow.silent_from.is_some()) => {
                Err(NoConfirmation::TargetFellSilent)
            }
            Some(records) => Ok(Trial::of(scale, records)),
        };
        self.search = trial.and_then(|trial| search.after(scale, self.passes(trial)));
        self.trials.extend(trial);
        trial.ok()
    }

    fn passes(&self, trial: Trial) -> bool {
        let rate: f64 = self.found.iter().map(|(_, rate)| rate * trial.scale).sum();
        // Each flow may be a fraction of a packet short.
        let sent = (trial.sent_packets + self.found.len() as u64) as f64;
        trial.lost_packets == 0 && sent >= LEAST_SENT * rate * self.settings.duration
    }

    pub(super) fn finish(self) -> Confirmation {
        let outcome = self.search.and_then(|search| {
            let ended = search.passed.filter(|_| search.next_scale().is_none());
            ended.ok_or(NoConfirmation::ReplayInterrupted)
        });
        // What was really sent counts, in case the sender was held up.
        let passed = self.trials.iter().find(|trial| Ok(trial.scale) == outcome);
        let no_drop_pps = passed.map(|trial| trial.sent_packets as f64 / self.settings.duration);
        Confirmation {
            scale: outcome.ok(),
            no_drop_pps,
            no_drop_bps: no_drop_pps.map(|pps| pps * self.settings.frame_size.bits()),
            reason: outcome.err().map(|reason| reason.to_string()),
            trial_s: self.settings.duration,
            trials: self.trials,
        }
    }
}

fn obstacle(run: &Observed) -> Option<NoConfirmation> {
    if run.interrupted {
        Some(NoConfirmation::RunInterrupted)
    } else if run.flows.is_empty() || run.flows.iter().any(|flow| flow.silent_from.is_some()) {
        Some(NoConfirmation::TargetMissing)
    } else if run.flows.iter().any(|flow| flow.background.lost > 1.0) {
        Some(NoConfirmation::BackgroundLoss)
    } else {
        None
    }
}

/// Steps down from 1 in growing steps, since the answer is usually near it, and then bisects. It
/// never goes above 1, where a deep queue could hide an overload for the length of a trial.
#[derive(Debug, Clone, Copy, Default)]
struct Search {
    /// The highest scale that passed, and the lowest that failed.
    passed: Option<f64>,
    failed: Option<f64>,
}

impl Search {
    fn next_scale(self) -> Option<f64> {
        match (self.passed, self.failed) {
            (None, None) => Some(1.0),
            (None, Some(high)) => Some(1.0 - (2.0 * (1.0 - high)).max(2.0 * RESOLUTION)),
            (Some(low), Some(high)) if high - low > RESOLUTION * 1.01 => Some(low.midpoint(high)),
            (Some(_), _) => None,
        }
    }

    fn after(mut self, scale: f64, passes: bool) -> Result<Self, NoConfirmation> {
        *if passes { &mut self.passed } else { &mut self.failed } = Some(scale);
        match self.next_scale() {
            Some(..=0.0) => Err(NoConfirmation::AlwaysLoses),
            _ => Ok(self),
        }
    }
}

impl Observed {
    /// Does what [`Settings::confirm`] asks for, for a caller that runs no session. `replay` sends
    /// the given flows, which are those of the run in their order, or returns `None` if it was cut
    /// short. `tried` hears of each trial.
    pub fn confirm(
        &mut self,
        mut replay: impl FnMut(&[FlowPlan], &Settings) -> Option<Vec<FlowRecord>>,
        mut tried: impl FnMut(Trial),
    ) {
        let Some(mut confirm) = Confirm::after(self) else { return };
        while let Some(step) = confirm.next_step() {
            let trial = confirm.learn(replay(&step.flows, &step.settings).as_deref());
            trial.into_iter().for_each(&mut tried);
        }
        self.confirmation = Some(confirm.finish());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(limit: f64) -> Result<f64, NoConfirmation> {
        let mut search = Search::default();
        while let Some(scale) = search.next_scale() {
            search = search.after(scale, scale <= limit)?;
        }
        Ok(search.passed.unwrap())
    }

    #[test]
    fn the_search_finds_the_highest_scale_that_passes() {
        for limit in [1.2, 0.997, 0.9, 0.4] {
            let found = search(limit).unwrap();
            assert!(found <= limit && found >= limit.min(1.0) - 0.0051, "{limit}: {found}");
        }
        assert_eq!(search(0.0), Err(NoConfirmation::AlwaysLoses));
    }
}
