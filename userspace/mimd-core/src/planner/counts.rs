//! A running step's counts, by target.

use crate::{ledger::FlowProgress, plan::FlowPlan};

/// One target's flows as they stand.
#[derive(Debug, Default)]
pub(super) struct TargetCounts<'a> {
    /// Those that carry its load.
    pub(super) flows: Vec<&'a (FlowPlan, FlowProgress)>,
    /// The others that are open.
    pub(super) scouts: Vec<&'a (FlowPlan, FlowProgress)>,
}

/// Sorts `counts` to `targets` targets.
pub(super) fn by_target(
    counts: &[(FlowPlan, FlowProgress)],
    targets: usize,
) -> Vec<TargetCounts<'_>> {
    let mut sorted: Vec<TargetCounts> = (0..targets).map(|_| TargetCounts::default()).collect();
    for flow @ (plan, progress) in counts.iter().filter(|(_, progress)| !progress.is_retired) {
        let target = &mut sorted[plan.target];
        let is_resting = (plan.is_scout || plan.is_spare()) && !progress.is_promoted;
        if is_resting { &mut target.scouts } else { &mut target.flows }.push(flow);
    }
    sorted
}

impl TargetCounts<'_> {
    pub(super) fn indices(&self) -> impl Iterator<Item = usize> {
        self.flows.iter().map(|(plan, _)| plan.index)
    }

    /// The sum of a figure over its flows.
    pub(super) fn sum(&self, figure: impl Fn(&FlowProgress) -> f64) -> f64 {
        self.flows.iter().map(|(_, progress)| figure(progress)).sum()
    }

    pub(super) fn most(&self, figure: impl Fn(&FlowProgress) -> f64) -> f64 {
        self.flows.iter().map(|(_, progress)| figure(progress)).fold(0.0, f64::max)
    }

    pub(super) fn is_active_at(&self, time: f64) -> bool {
        self.flows.first().is_some_and(|(plan, _)| (plan.start..plan.stop).contains(&time))
    }

    /// Whether it has load at `time`, under the rule.
    pub(super) fn adapts_at(&self, time: f64) -> bool {
        self.is_active_at(time) && self.flows[0].0.fixed.is_none()
    }

    /// The share of its packets that full links drop just now.
    pub(super) fn loss(&self) -> f64 {
        self.sum(|flow| flow.loss * flow.rate) / self.sum(|flow| flow.rate).max(f64::MIN_POSITIVE)
    }
}
