//! Sets the goal for queues, which all flows of a run must share, and the times of its lulls.

use std::ops::Range;

use super::counts::TargetCounts;
use crate::{
    control::{Adjustment, Goal},
    session::Change,
    settings::Settings,
};

/// Where no queue holds as much as the goal, epsilon is the loss. Under this, rates would sort too slowly.
const LOWEST_EPSILON: f64 = 0.04;
/// Full links may drop this share of all packets before the goal counts as deeper than their queues.
const TOLERATED_LOSS: f64 = 0.002;
/// The goal takes so many lags to follow a change.
const FOLLOWING_LAGS: f64 = 16.0;
/// The seconds from one lull to the next: in so long, two clocks drift apart by up to 0.4 ms. They are
/// further apart where they would take up more than the share that follows.
const LULL_EVERY: f64 = 2.0;
const LULL_SHARE: f64 = 0.1;

#[derive(Debug)]
pub(super) struct Goals {
    duration: f64,
    first: Goal,
    goal: Option<Goal>,
    looked_at: f64,
    pub(super) lulls: Vec<Range<f64>>,
}

impl Goals {
    pub(super) fn new(settings: &Settings) -> Self {
        let first = Goal::first(0.0, settings.max_loss);
        Self { duration: settings.duration, first, goal: None, looked_at: 0.0, lulls: Vec::new() }
    }

    pub(super) fn epsilon(&self) -> f64 {
        self.goal.as_ref().unwrap_or(&self.first).epsilon
    }

    /// The goal from `time` on, once some flow has been heard of.
    pub(super) fn steer(&mut self, time: f64, counts: &[TargetCounts]) -> Option<Change> {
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
        let cycle = flows().map(|flow| flow.least_delay.max(round) + round).fold(0.0, f64::max);
        let lag = Goal::lag_of(cycle, jitter);

        let goal = self.goal.get_or_insert_with(|| Goal { lag, ..self.first.clone() });
        let weight = (since / (FOLLOWING_LAGS * goal.lag)).min(1.0);
        let highest = self.first.epsilon;
        let epsilon = if loss > TOLERATED_LOSS { LOWEST_EPSILON.min(highest) } else { highest };
        goal.epsilon += weight * (epsilon - goal.epsilon);
        goal.lag += weight * (lag - goal.lag);

        let (seconds, low_load_until) =
            (goal.lull_seconds(round), flows().map(|flow| flow.low_load_until).fold(0.0, f64::max));
        let every = LULL_EVERY.max(seconds / LULL_SHARE);
        // The end of the run is left alone, since its rates are the result.
        if time > goal.lull.end.max(low_load_until) + every && time + every < self.duration {
            goal.lull = time + since..time + since + seconds;
            self.lulls.push(goal.lull.clone());
        }
        Some(Change::Adjust(Adjustment::Goal(goal.clone())))
    }
}
