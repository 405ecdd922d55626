//! One result: a run under the rule with its checks, longer ones where the duration is left open, and
//! the replays that `--confirm` adds.

use super::{auto, checks::Checks, confirm::Confirm};
use crate::{
    evidence::{RunNote, Survey},
    input::InputError,
    ledger::FlowProgress,
    plan::{FlowPlan, check_flows, plan_flows},
    result::RunResult,
    session::{Change, Planner, Step},
    settings::Settings,
    summary::Observed,
    target::Load,
};

/// The plan for one result.
#[derive(Debug)]
pub struct Measure {
    loads: Vec<Load>,
    workers: usize,
    /// Those of the next run under the rule, if there is to be one.
    next: Option<Settings>,
    checks: Option<Checks>,
    result: Option<RunResult>,
    confirm: Option<Confirm>,
    /// Seconds of load in runs whose results were not kept.
    spent: f64,
}

impl Measure {
    /// For `loads`, sent by `workers` workers.
    pub fn new(loads: &[Load], mut settings: Settings, workers: usize) -> Result<Self, InputError> {
        if settings.auto {
            // A try is long enough for every target to start, and to settle after that.
            let last_start = loads.iter().map(|load| load.start).fold(0.0, f64::max);
            let fits = auto::TRIES.into_iter().find(|&seconds| seconds >= 2.0 * last_start);
            settings.duration = fits.unwrap_or(Settings::LONGEST_TRY);
        }
        check_flows(loads, &settings, workers)?;
        let (loads, next) = (loads.to_vec(), Some(settings));
        Ok(Self { loads, workers, next, checks: None, result: None, confirm: None, spent: 0.0 })
    }

    /// The result, unless its first step could not begin.
    pub fn finish(self) -> Option<RunResult> {
        let mut result = self.result?;
        result.confirm = self.confirm.map(Confirm::finish);
        result.notes.extend(
            (self.spent > 0.0).then(|| RunNote::EarlierTries { seconds: self.spent }.to_string()),
        );
        Some(result)
    }

    fn survey(&mut self, observed: &Observed) -> Survey {
        let is_active =
            |&target: &usize| self.loads[target].is_active(observed.elapsed * (1.0 - 1e-9));
        let active: Vec<usize> = (0..self.loads.len()).filter(is_active).collect();
        match self.checks.take() {
            Some(checks) => checks.finish(observed.elapsed, active),
            None => {
                Survey { scouting: vec![Default::default(); self.loads.len()], ..Survey::default() }
            }
        }
    }
}

impl Planner for Measure {
    fn next_step(&mut self) -> Option<Step> {
        let Some(settings) = self.next.take() else { return self.confirm.as_ref()?.next_step() };
        let flows = plan_flows(&self.loads, &settings, self.workers)
            .expect("they were checked for no longer a run");
        self.checks = Checks::new(&self.loads, &flows, settings);
        let steer_every = self.checks.as_ref().map(|_| Checks::steer_every(flows.len()));
        Some(Step { steer_every, ..Step::measure(settings, flows) })
    }

    fn learn(&mut self, mut observed: Observed) {
        if let Some(confirm) = &mut self.confirm {
            confirm.learn((!observed.interrupted).then_some(&observed.flows));
            return;
        }
        observed.survey = Some(self.survey(&observed));
        let (settings, confirm) = (observed.settings(), Confirm::after(&mut observed));
        let result = observed.summarize();
        let duration =
            settings.auto.then(|| auto::next_try(&result, self.result.as_ref())).flatten();
        self.next = duration.map(|duration| Settings { duration, ..settings });
        self.confirm = confirm.filter(|_| self.next.is_none());
        self.spent += self.result.replace(result).map_or(0.0, |earlier| earlier.elapsed_s);
    }

    fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        self.checks.as_mut().map_or_else(Vec::new, |checks| checks.steer(time, counts))
    }
}
