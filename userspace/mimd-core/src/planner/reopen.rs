//! Opens a silent target's flows anew.
//!
//! A NAT that has forgotten a flow, or a reflector that was restarted, answers a new handshake while
//! the old flows stay silent. New flows then take their places.

use super::{counts::TargetCounts, ports::Ports};
use crate::{control::Adjustment, evidence::Reopening, plan::FlowPlan, session::Change};

/// New flows are asked for after so many seconds of silence under load, and again as often.
const ASK_SECONDS: f64 = 1.0;
/// Flows with little or no load, as between trials, are first given the time of three polls.
const IDLE_SECONDS: f64 = 1.6;
/// Once the new flows are open, the old ones have two polls' time to answer too.
const LAST_CHANCE: f64 = 1.1;

/// The flows that are to take the places of silent ones.
#[derive(Debug, Clone)]
struct Standby {
    plans: Vec<FlowPlan>,
    asked_at: f64,
    opened_at: Option<f64>,
}

/// Watches one target.
#[derive(Debug, Clone, Default)]
pub(super) struct Reopener {
    /// The time up to which its packets are counted, and when that last moved.
    until: f64,
    heard_at: f64,
    standby: Option<Standby>,
    pub(super) reopened: Option<Reopening>,
}

impl Reopener {
    /// Returns whether new flows have just taken over. It `is_silent` if much of its load has gone unanswered.
    pub(super) fn steer(
        &mut self,
        time: f64,
        is_silent: bool,
        counts: &TargetCounts,
        ports: &mut Ports,
        changes: &mut Vec<Change>,
    ) -> bool {
        let (until, cycle) = (counts.most(|flow| flow.until), counts.most(|flow| flow.cycle));
        if until > std::mem::replace(&mut self.until, until) {
            (self.heard_at, self.standby) = (time, None);
            if let Some(reopening) = &mut self.reopened {
                reopening.was_answered |= counts.sum(|flow| flow.acked - flow.lost) > 0.0;
            }
        }
        let patience = if is_silent { ASK_SECONDS } else { IDLE_SECONDS + cycle };
        if self.standby.is_none() && time - self.heard_at > patience {
            let plans: Option<Vec<FlowPlan>> =
                counts.flows.iter().map(|(plan, _)| ports.replacement(plan)).collect();
            self.standby =
                plans.map(|plans| Standby { plans, asked_at: f64::NEG_INFINITY, opened_at: None });
        }
        let is_due =
            |standby: &mut Standby| standby.open(time, counts, changes) > LAST_CHANCE + cycle;
        let Some(Standby { plans, .. }) = self.standby.take_if(is_due) else { return false };
        for ((old, progress), new) in counts.flows.iter().zip(&plans) {
            // Trials leave no rate to a target that they have given up.
            let ruled = progress.rate.max(progress.delivered_rate);
            let pps = old.fixed.filter(|_| !old.is_spare()).unwrap_or(ruled);
            let swap = [
                Adjustment::Retire { index: old.index },
                Adjustment::Restart { index: new.index, pps },
            ];
            changes.extend(swap.map(Change::Adjust));
        }
        // New flows that were never heard of have not ended the silence before theirs.
        let unanswered = self.reopened.filter(|earlier| !earlier.was_answered);
        let silent_from = unanswered.map_or(until, |earlier| earlier.silent_from);
        let target = plans[0].target;
        self.reopened = Some(Reopening { target, silent_from, at: time, was_answered: false });
        (self.until, self.heard_at) = (0.0, time);
        true
    }
}

impl Standby {
    /// Asks for those that are not open yet, and returns for how long all have been.
    fn open(&mut self, time: f64, counts: &TargetCounts, changes: &mut Vec<Change>) -> f64 {
        let is_open =
            |plan: &FlowPlan| counts.scouts.iter().any(|(open, _)| open.index == plan.index);
        if self.plans.iter().all(is_open) {
            return time - *self.opened_at.get_or_insert(time);
        } else if time - self.asked_at > ASK_SECONDS {
            self.asked_at = time;
            changes
                .extend(self.plans.iter().filter(|plan| !is_open(plan)).copied().map(Change::Open));
        }
        0.0
    }
}
