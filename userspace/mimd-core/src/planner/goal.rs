//! Sets the goal for queues, which all flows of a run must share, and the times of its lulls.

use std::ops::Range;

use super::{counts::TargetCounts, map::Lulls};
use crate::{
    control::{Adjustment, Goal, Restraint},
    session::Change,
    settings::Settings,
};

/// Where no queue holds as much as the goal, epsilon is the loss. Under this, rates would sort too slowly.
const LOWEST_EPSILON: f64 = 0.04;
/// The same where they need not.
const SORTED_EPSILON: f64 = 0.015;
/// Full links may drop this share of all packets before the goal counts as deeper than their queues.
const TOLERATED_LOSS: f64 = 0.002;
/// The goal takes so many lags to follow a change.
const FOLLOWING_LAGS: f64 = 16.0;
/// The seconds from one lull to the next are half of those that have passed, since the clocks' drift is known
/// ever better; but within these, and enough for lulls to take up no more than the share that follows.
const LULLS_APART: Range<f64> = 2.0..30.0;
const LULL_SHARE: f64 = 0.1;
/// A flow has next to no load under this share of the mean.
const TRICKLE: f64 = 0.03;
/// A total that falls to this share asks for a lull at once. A longer route looks like a queue that never drains.
const FALLEN: f64 = 0.75;

#[derive(Debug)]
pub(super) struct Goals {
    duration: f64,
    first: Goal,
    goal: Option<Goal>,
    looked_at: f64,
    /// The highest total since the flows last saw their base delays.
    peak: f64,
    pub(super) lulls: Vec<Range<f64>>,
    /// See [`Goal::heeds_delay`].
    pub(super) heeds_delay: bool,
    pub(super) is_sorted: bool,
    pub(super) wanted_lulls: Lulls,
}

impl Goals {
    pub(super) fn new(settings: &Settings) -> Self {
        let first = Goal::first(0.0, settings);
        Self {
            duration: settings.duration,
            first,
            goal: None,
            looked_at: 0.0,
            peak: 0.0,
            lulls: Vec::new(),
            heeds_delay: settings.heeds_delay(),
            is_sorted: false,
            wanted_lulls: Lulls::AsDue,
        }
    }

    /// Takes the run to be about to end, so that no more lulls are due.
    pub(super) fn spare_the_rest(&mut self) {
        self.duration = 0.0;
    }

    pub(super) fn epsilon(&self) -> f64 {
        self.goal.as_ref().unwrap_or(&self.first).epsilon
    }

    /// The goal from `time` on, once some flow has been heard of. A target has been `silent_from` then, if any has.
    pub(super) fn steer(
        &mut self,
        time: f64,
        counts: &[TargetCounts],
        silent_from: Option<f64>,
    ) -> Option<Change> {
        let since = time - std::mem::replace(&mut self.looked_at, time);
        let flows = || {
            let adapting = counts.iter().filter(|counts| counts.adapts_at(time));
            adapting
                .flat_map(|counts| &counts.flows)
                .map(|(_, flow)| flow)
                .filter(|flow| flow.until > 0.0)
        };
        let total =
            Some(flows().map(|flow| flow.rate).sum::<f64>()).filter(|&total| total > 0.0)?;
        let jitter = flows().map(|flow| flow.jitter * flow.rate).sum::<f64>() / total;
        let loss = flows().map(|flow| flow.loss * flow.rate).sum::<f64>() / total;
        let round = flows().map(|flow| flow.round_seconds).fold(0.0, f64::max);
        // Under a cap on delay, one that has left its line to others has no use for the goal.
        let least = self.first.restraint.map_or(0.0, |_| TRICKLE * total / flows().count() as f64);
        let cycle = flows()
            .filter(|flow| flow.rate >= least)
            .map(|flow| flow.least_delay.max(round) + round)
            .fold(0.0, f64::max);
        let fastest = flows().map(|flow| flow.rate).fold(0.0, f64::max);
        let lag = Goal::lag_of(cycle, jitter)
            .max(self.first.restraint.map_or(0.0, |_| Restraint::lag_at(fastest)));

        let goal = self.goal.get_or_insert_with(|| Goal { lag, ..self.first.clone() });
        let weight = (since / (FOLLOWING_LAGS * goal.lag)).min(1.0);
        let highest = Goal::HIGHEST_EPSILON;
        let lowest = if self.is_sorted { SORTED_EPSILON } else { LOWEST_EPSILON };
        let epsilon = if loss > TOLERATED_LOSS { lowest } else { highest };
        goal.epsilon += weight * (epsilon - goal.epsilon);
        goal.lag += weight * (lag - goal.lag);
        goal.heeds_delay = self.heeds_delay;
        goal.restrain();

        let (seconds, low_load_until) =
            (goal.lull_seconds(round), flows().map(|flow| flow.low_load_until).fold(0.0, f64::max));
        let calm_at = goal.lull.end.max(low_load_until);
        let apart =
            (calm_at / 2.0).clamp(LULLS_APART.start, LULLS_APART.end).max(seconds / LULL_SHARE);
        // The end of the run is left alone, since its rates are the result.
        let is_due = match self.wanted_lulls {
            Lulls::From(from) if goal.lull.start < from => true,
            Lulls::AsDue | Lulls::From(_) => time > calm_at + apart && time + apart < self.duration,
            Lulls::None => false,
        };
        // The opening's overshoot is no fall, and the last lull's counts may still be on their way.
        let is_based = calm_at > 0.0 && time > calm_at + seconds && goal.restraint.is_none();
        // A flow at its cap asks for more than it sends.
        let sent: f64 = flows().map(|flow| flow.rate.min(flow.acked_rate)).sum();
        self.peak = if is_based { self.peak.max(sent) } else { 0.0 };
        // A target that priorities starve is heard in a lull.
        let is_starved = silent_from.is_some_and(|from| from > goal.lull.start) && time > calm_at;
        if is_starved || (goal.heeds_delay && (is_due || total < FALLEN * self.peak)) {
            let start = time + since + flows().next().map_or(0.0, |flow| flow.relay.lead);
            goal.lull = start..start + seconds;
            // A fall is news, and the lull that follows it must not hide that.
            self.lulls.extend((is_starved || is_due).then(|| goal.lull.clone()));
        }
        Some(Change::Adjust(Adjustment::Goal(goal.clone())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        ledger::FlowProgress, plan::plan_flows, planner::counts::by_target, target::parse_targets,
    };

    /// The whole seconds at which lulls begin in a run of `duration`, with one flow at `rate` by the time.
    fn lulls(duration: f64, rate: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut starts = Vec::new();
        let settings = Settings { duration, has_goal: true, ..Settings::default() };
        let load = parse_targets("198.19.0.1").unwrap().remove(0).load;
        let (plan, mut goals) =
            (plan_flows(&[load], &settings, 1).unwrap()[0], Goals::new(&settings));
        for time in (1..(50.0 * duration) as u32).map(|look| f64::from(look) / 50.0) {
            let (rate, round_seconds) = (rate(time), 0.002);
            let flow = FlowProgress {
                until: time,
                rate,
                acked_rate: rate,
                round_seconds,
                low_load_until: 2.0,
                ..Default::default()
            };
            goals.steer(time, &by_target(&[(plan, flow)], 1), None);
            starts.extend(
                goals
                    .goal
                    .as_ref()
                    .map(|goal| goal.lull.start.floor())
                    .filter(|&start| start > 0.0),
            );
        }
        starts.dedup();
        starts
    }

    #[test]
    fn lulls_grow_rarer_and_leave_the_end_alone() {
        assert_eq!(lulls(10.0, |_| 1e4), [4.0, 6.0]);
        assert_eq!(lulls(60.0, |_| 1e4), [4.0, 6.0, 9.0, 14.0, 21.0, 31.0]);
    }

    #[test]
    fn a_fall_brings_one_lull_even_at_the_end_unless_it_is_the_openings() {
        assert_eq!(lulls(10.0, |time| if time < 9.0 { 1e4 } else { 5e3 }), [4.0, 6.0, 9.0]);
        assert_eq!(lulls(10.0, |time| if time < 0.5 { 2e4 } else { 1e4 }), [4.0, 6.0]);
    }
}
