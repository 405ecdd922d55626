//! The flows that a planner adds to a step. Each takes a port, for which NATs and reflectors hold state.

use crate::plan::FlowPlan;

/// Over all targets: the most scouts, and the most flows in place of silent ones.
const MOST_SCOUTS: usize = 1024;
const MOST_REPLACEMENTS: usize = 2048;

#[derive(Debug)]
pub(super) struct Ports {
    next_index: usize,
    workers: usize,
    scouts: usize,
    replacements: usize,
}

impl Ports {
    /// For a step that begins with `flows`.
    pub(super) fn new(flows: &[FlowPlan]) -> Self {
        let workers = flows.iter().map(|flow| flow.worker + 1).max().unwrap_or(1);
        Self { next_index: flows.len(), workers, scouts: 0, replacements: 0 }
    }

    /// A scout to the target of `flow`, while there are any left.
    pub(super) fn scout(&mut self, flow: &FlowPlan) -> Option<FlowPlan> {
        self.scouts += 1;
        (self.scouts <= MOST_SCOUTS)
            .then(|| FlowPlan { worker: self.next_index % self.workers, ..self.at_rest(flow) })
    }

    /// The same for a flow that waits to take the place of `flow`.
    pub(super) fn replacement(&mut self, flow: &FlowPlan) -> Option<FlowPlan> {
        self.replacements += 1;
        (self.replacements <= MOST_REPLACEMENTS).then(|| self.at_rest(flow))
    }

    /// Leaves the next so many `indices` to flows that trials add.
    pub(super) fn after(self, indices: usize) -> Self {
        Self { next_index: self.next_index + indices, ..self }
    }

    fn at_rest(&mut self, flow: &FlowPlan) -> FlowPlan {
        self.next_index += 1;
        FlowPlan { index: self.next_index - 1, is_scout: true, ..*flow }
    }
}
