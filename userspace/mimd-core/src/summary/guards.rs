//! Tells a flood guard from a reflector that died or stood still, which is as silent.

use super::{Observed, limit};
use crate::evidence::{Block, RunFault, TargetFault};

impl Observed {
    /// Marks the `blocks` for which only the network is left as a cause: the same reflector answered
    /// afterwards, and neither host dropped the load itself.
    pub(super) fn sift(&mut self, blocks: &mut [Block]) {
        let is_link_down = self.faults.iter().any(|fault| matches!(fault, RunFault::LinkDown(_)));
        let is_ours = is_link_down || limit::driver_dropped(self) || self.met_other_run();
        let mut lost = vec![0.0; self.targets.len()];
        self.flows.iter().for_each(|flow| lost[flow.plan.target] += flow.totals.lost);
        for block in blocks {
            let contact = &mut self.targets[block.target];
            // A simulated reflector drops nothing, and has no host to ask.
            let drops = contact.reflector_drops.or(self.sender.is_none().then_some(0));
            let is_unexplained = !is_ours
                && contact.refusal.is_none()
                && !drops.is_some_and(|drops| limit::explains(drops, lost[block.target] as u64))
                && contact.faults.iter().all(|fault| {
                    use TargetFault::{ReflectorSilent, Reopened, SilentFrom};
                    matches!(fault, ReflectorSilent | Reopened(_) | SilentFrom(_))
                });
            block.is_guard = is_unexplained && drops.is_some();
            if is_unexplained && !block.is_guard {
                contact.faults.push(TargetFault::SilentFrom(block.pps));
            }
        }
    }
}
