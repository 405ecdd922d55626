//! Tells a flood guard from what is as silent: a reflector that died or stood still, a path that went down,
//! and a target that others starve.

use std::{collections::HashSet, ops::Range};

use super::{Observed, limit};
use crate::{
    control::OPENING_ENDS,
    evidence::{Block, TargetFault},
};

/// An outage is dated by a flow's last ack, so the same one may begin so many seconds apart for two flows.
const SAME_MOMENT: f64 = 0.05;

impl Observed {
    /// By target, whether it fell silent at the same moment as another. A guard blocks one destination at a
    /// time, except in the opening, where the rates of all `blocks` rose alike.
    fn went_down_together(&self, blocks: &[Block]) -> Vec<bool> {
        let opening_ends = OPENING_ENDS * self.settings.scheduled_seconds() + SAME_MOMENT;
        let blocked: HashSet<usize> = blocks.iter().map(|block| block.target).collect();
        let mut starts = Vec::new();
        for (target, times) in self.outage_starts().into_iter().enumerate() {
            starts.extend(times.into_iter().map(|time| (time, target)));
        }
        starts.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut together = vec![false; self.targets.len()];
        for moment in starts.chunk_by(|a, b| b.0 - a.0 < SAME_MOMENT) {
            let rose_alike =
                moment[0].0 < opening_ends && moment.iter().all(|start| blocked.contains(&start.1));
            if !rose_alike && moment.iter().any(|start| start.1 != moment[0].1) {
                moment.iter().for_each(|&(_, target)| together[target] = true);
            }
        }
        together
    }

    /// Gives a fault to each target whose path dropped a whole trial, unless a guard or another fault explains that.
    pub(super) fn name_outages_in_trials(&mut self, blocks: &[Block]) {
        for flow in &self.flows {
            let target = flow.plan.target;
            let outage = self.chart.as_ref().and_then(|chart| chart.targets[target].outage.clone());
            let Some(time) = outage else { continue };
            let [first, last] = [time.start, time.end]
                .map(|time| (time.min(self.elapsed - 1e-6) / flow.ledger.width()) as usize);
            // Counts that were only late tell of no loss.
            let counted = flow.ledger.sum(first..last + 1);
            let faults = &mut self.targets[target].faults;
            if counted.lost > counted.sent / 3.0
                && faults.is_empty()
                && !blocks.iter().any(|block| block.target == target)
            {
                // Its times are shown in tenths of a second.
                faults.push(TargetFault::Outage(time.start..time.end.max(time.start + 0.1)));
            }
        }
    }

    /// Marks the `blocks` for which only a guard is left as a cause: the same reflector answered
    /// afterwards, neither host dropped the load itself, and other targets did not take its place.
    ///
    /// Priorities starve a target as rates rise too. They may explain a silence that lasted until the others' load
    /// ended, or fell in one of the `lulls`.
    pub(super) fn sift(&mut self, blocks: &mut [Block], lulls: &[Range<f64>]) {
        let is_ours = self.lost_its_link() || limit::driver_dropped(self) || self.met_other_run();
        let has_rivals =
            self.flows.iter().any(|flow| flow.plan.target != self.flows[0].plan.target);
        let lost = self.lost_by_target();
        let went_down = self.went_down_together(blocks);
        for block in blocks {
            let contact = &mut self.targets[block.target];
            let is_unexplained = !is_ours
                && !went_down[block.target]
                && contact.refusal.is_none()
                && !contact.dropped_some_of(lost[block.target])
                && contact.faults.iter().all(|fault| {
                    use TargetFault::{ReflectorSilent, Reopened, SilentFrom};
                    matches!(fault, ReflectorSilent | Reopened(_) | SilentFrom(_))
                });
            // A simulated reflector has no host to ask.
            let has_answered = contact.reflector_drops.is_some() || self.sender.is_none();
            let is_in_lull = |time: f64| {
                lulls.iter().any(|lull| (lull.start..lull.end + SAME_MOMENT).contains(&time))
            };
            let may_be_starved =
                has_rivals && block.lifted_at.is_none_or(is_in_lull) && !block.was_alone;
            block.is_guard = is_unexplained && has_answered && !may_be_starved;
            if is_unexplained && !block.is_guard {
                contact.faults.push(TargetFault::SilentFrom(block.pps));
            }
        }
    }
}
