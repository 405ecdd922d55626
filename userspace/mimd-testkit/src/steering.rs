//! A planner that opens flows while the load runs, to try backends with.

use mimd_core::{
    ledger::FlowProgress,
    plan::{FlowPlan, plan_flows},
    result::RunResult,
    session::{Change, Planner, Step},
    settings::Settings,
    summary::Observed,
    target::Load,
};

/// One step, in which the first flow gets a sibling each second.
pub struct Widening {
    step: Option<Step>,
    observed: Option<Observed>,
    siblings: usize,
}

impl Widening {
    /// For one target with one flow, to which `siblings` are added.
    pub fn new(load: &Load, settings: Settings, siblings: usize) -> Self {
        let mut step =
            Step::measure(settings, plan_flows(std::slice::from_ref(load), &settings, 1).unwrap());
        step.steer_every = Some(1.0);
        Self { step: Some(step), observed: None, siblings }
    }

    /// The result of the step.
    pub fn result(self) -> RunResult {
        self.observed.unwrap().summarize()
    }
}

impl Planner for Widening {
    fn next_step(&mut self) -> Option<Step> {
        self.step.take()
    }

    fn learn(&mut self, observed: Observed) {
        self.observed = Some(observed);
    }

    fn steer(&mut self, _: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        let sibling = Change::Open(counts[0].0.sibling(counts.len()));
        (counts.len() <= self.siblings).then_some(sibling).into_iter().collect()
    }
}
