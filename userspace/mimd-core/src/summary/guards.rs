//! Tells a flood guard from what is as silent: a reflector that died or stood still, and a target that
//! others starve.

use super::{Observed, limit};
use crate::evidence::{Block, TargetFault};

impl Observed {
    /// Marks the `blocks` for which only a guard is left as a cause: the same reflector answered
    /// afterwards, neither host dropped the load itself, and other targets did not take its place.
    ///
    /// Priorities starve a target as rates rise too. Where loss `is_unfair` they may explain any silence,
    /// and elsewhere one that lasted as long as the others' load.
    pub(super) fn sift(&mut self, blocks: &mut [Block], is_unfair: bool) {
        let is_ours = self.lost_its_link() || limit::driver_dropped(self) || self.met_other_run();
        let has_rivals =
            self.flows.iter().any(|flow| flow.plan.target != self.flows[0].plan.target);
        let lost = self.lost_by_target();
        for block in blocks {
            let contact = &mut self.targets[block.target];
            let is_unexplained = !is_ours
                && !is_unfair
                && contact.refusal.is_none()
                && !contact.dropped_some_of(lost[block.target])
                && contact.faults.iter().all(|fault| {
                    use TargetFault::{ReflectorSilent, Reopened, SilentFrom};
                    matches!(fault, ReflectorSilent | Reopened(_) | SilentFrom(_))
                });
            // A simulated reflector has no host to ask.
            let has_answered = contact.reflector_drops.is_some() || self.sender.is_none();
            let may_be_starved = has_rivals && block.lifted_at.is_none();
            block.is_guard = is_unexplained && has_answered && !may_be_starved;
            if is_unexplained && !block.is_guard {
                contact.faults.push(TargetFault::SilentFrom(block.pps));
            }
        }
    }
}
