//! One run under the rule, and the replays that `--confirm` adds.

use super::confirm::Confirm;
use crate::{
    input::InputError,
    plan::plan_flows,
    result::RunResult,
    session::{Planner, Step},
    settings::Settings,
    summary::Observed,
    target::Load,
};

/// The plan for one result.
#[derive(Debug)]
pub struct Measure {
    first: Option<Step>,
    observed: Option<Observed>,
    confirm: Option<Confirm>,
}

impl Measure {
    /// For `loads`, sent by `workers` workers.
    pub fn new(loads: &[Load], settings: Settings, workers: usize) -> Result<Self, InputError> {
        let first = Step::measure(settings, plan_flows(loads, &settings, workers)?);
        Ok(Self { first: Some(first), observed: None, confirm: None })
    }

    /// The result, unless its first step could not begin.
    pub fn finish(self) -> Option<RunResult> {
        let mut observed = self.observed?;
        observed.confirmation = self.confirm.map(Confirm::finish);
        Some(observed.summarize())
    }
}

impl Planner for Measure {
    fn next_step(&mut self) -> Option<Step> {
        self.first.take().or_else(|| self.confirm.as_ref()?.next_step())
    }

    fn learn(&mut self, mut observed: Observed) {
        match &mut self.confirm {
            Some(confirm) => {
                confirm.learn((!observed.interrupted).then_some(&observed.flows));
            }
            None => {
                self.confirm = Confirm::after(&mut observed);
                self.observed = Some(observed);
            }
        }
    }
}
