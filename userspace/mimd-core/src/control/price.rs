//! The rule with queueing delay as a price beside loss.
//!
//! It is Figure 1 with `loss + wait * PRICE_OF_A_LAG / lag` in the place of the loss. A path then holds its
//! rate where its queues add up to its value times [`Goal::wait`], and need not fill any. A queue sums up
//! what rates have been, so that the rule alone would swing. Each rate is therefore divided by
//! `1 + DAMPING * wait / lag` as well, which changes nothing where the wait stays the same.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::queueing::{Arrival, BASE_READINGS, BEYOND_NOISE, Estimate, Queueing};
use crate::{rule::Rule, settings::Settings, statistics::Share};

/// The loss that a wait as long as the lag counts for, and how much it takes off a rate at once. Leaving the
/// feedback delay aside, these give a single queue a damping ratio of about 0.7.
const PRICE_OF_A_LAG: f64 = 0.25;
const DAMPING: f64 = 0.7;
/// A wait counts for up to so many goals. A host that froze causes longer ones, and they pass by themselves.
const MOST_GOALS: f64 = 4.0;
/// A flow reacts over so many times the noise of its readings, which then moves its rate by under 4%.
const NOISES_IN_A_LAG: f64 = 20.0;
/// A flow that has paid nothing for so many lags grows faster, and twice as fast again after so many more.
const PATIENT_LAGS: f64 = 4.0;
const DOUBLING_LAGS: f64 = 2.0;
/// More loss than this ends such growth at once. Less may be a bad cable's, and only slows it by degrees.
const FULL_LOSS: f64 = 0.15;
/// The most lags over which what a flow has paid is averaged.
const STRAIN_LAGS: f64 = 32.0;

/// A flow that pays this share of the price at which it holds its rate is at a full link.
pub(crate) const STRAINED: f64 = 0.5;

/// What all flows of a run steer for. One with a higher goal would take the others' share.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Goal {
    /// The price at which a path of value 1 holds its rate.
    pub(crate) epsilon: f64,
    /// The seconds that the slowest flow takes to act on what it sees.
    pub(crate) lag: f64,
    /// The last time, or the next, in which all rates are lowered, so that flows see their base delays.
    pub(crate) lull: Range<f64>,
    /// Without that, loss is the only price.
    pub(crate) heeds_delay: bool,
}

impl Goal {
    pub(crate) const HIGHEST_EPSILON: f64 = 0.08;
    /// The lags in which a lull takes half as much again out of a queue as the goal lets it hold.
    const DRAINING_LAGS: f64 = 3.0;

    /// Before anything is known of the queues.
    pub(crate) fn first(lag: f64, settings: &Settings) -> Self {
        Self {
            epsilon: Self::HIGHEST_EPSILON,
            lag,
            lull: 0.0..0.0,
            heeds_delay: settings.heeds_delay(),
        }
    }

    /// The lag of a flow with a feedback `cycle`, whose readings have this much `noise`.
    pub(crate) fn lag_of(cycle: f64, noise: f64) -> f64 {
        cycle.max(NOISES_IN_A_LAG * noise)
    }

    /// The seconds in queues at which a path of value 1 that loses nothing holds its rate.
    pub(crate) fn wait(&self) -> f64 {
        self.epsilon * self.lag / PRICE_OF_A_LAG
    }

    /// How long a lull must be for flows with rounds of up to so many seconds.
    pub(crate) fn lull_seconds(&self, round_seconds: f64) -> f64 {
        (Self::DRAINING_LAGS + 0.5) * self.lag + BASE_READINGS as f64 * round_seconds
    }

    /// The share of its rate that a flow sends in a round that begins at `time`, if that is in the lull.
    pub(super) fn lull_load(&self, time: f64) -> Option<f64> {
        self.lull.contains(&time).then_some(1.0 - 2.0 * self.epsilon)
    }

    /// Whether what is sent at `time` meets queues that the lull has emptied, however far away they are.
    pub(super) fn is_calm(&self, time: f64) -> bool {
        (self.lull.start + Self::DRAINING_LAGS * self.lag..self.lull.end - 0.5 * self.lag)
            .contains(&time)
    }
}

/// Rounds under the rule that one ack completes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Update {
    /// Their mean rate, before damping.
    pub(super) rate: f64,
    pub(super) seconds: f64,
    pub(super) packets: f64,
    /// At full links, and at our own limits.
    pub(super) loss: f64,
    /// The rate at which they arrived.
    pub(super) arrived: f64,
    /// From their start to that of the round that follows from them.
    pub(super) cycle: f64,
    pub(super) value: f64,
    /// The highest price that the flow may grow towards.
    pub(super) most_aim: f64,
}

/// What one flow pays, and what follows from that.
#[derive(Debug, Clone)]
pub(super) struct Price {
    queueing: Queueing,
    wait: Estimate,
    /// The lags for which it has paid next to nothing, less those for which it has paid in full.
    free_lags: f64,
    /// What its rate is divided by.
    pub(super) damping: f64,
    /// What it has paid lately, as a share of the price at which it holds its rate.
    pub(super) strain: f64,
    /// The lags that this is a mean over. They begin anew where fast growth ends.
    strained_lags: f64,
}

impl Default for Price {
    fn default() -> Self {
        let (queueing, wait) = Default::default();
        Self {
            queueing,
            wait,
            free_lags: f64::INFINITY,
            damping: 1.0,
            strain: 0.0,
            strained_lags: 0.0,
        }
    }
}

impl Price {
    pub(super) fn jitter(&self) -> f64 {
        self.queueing.jitter()
    }

    /// The seconds in queues at the last reading.
    pub(super) fn wait(&self) -> f64 {
        self.wait.value
    }

    /// Takes note that a floor has raised the rate by `factor`. That eases the damping first, so that no
    /// rate is stored up for when the queue has gone.
    pub(super) fn ease(&mut self, factor: f64) {
        self.damping = (self.damping / factor).max(self.damping.min(1.0));
    }

    /// See [`Queueing::read`].
    pub(super) fn read(&mut self, arrival: Arrival, is_calm: bool) {
        self.wait = self.queueing.read(arrival, is_calm);
    }

    /// The same in a trial, whose load says nothing of the base or the noise under the rule.
    pub(super) fn glance(&mut self, arrival: Arrival) {
        self.wait = self.queueing.clone().read(arrival, false);
    }

    /// The rate, before damping, that follows from `update` and the last reading.
    pub(super) fn next_rate(&mut self, update: Update, goal: &Goal, beta: f64) -> f64 {
        let Update { seconds, packets, loss, cycle, value, .. } = update;
        self.wait = if goal.heeds_delay { self.wait } else { Estimate::default() };
        let lag = Goal::lag_of(cycle, self.wait.deviation());
        let holds_at = (goal.epsilon * value).min(update.most_aim);
        let value = holds_at / goal.epsilon;
        let noise = BEYOND_NOISE * self.wait.deviation();
        let most_wait = MOST_GOALS * goal.wait() * value.max(1.0) + noise;
        let for_wait = goal.epsilon * self.wait.value.clamp(-most_wait, most_wait) / goal.wait();

        let is_full = self.wait.value - noise > goal.wait() * value / 2.0
            || Share { value: loss, samples: packets }.lowest(BEYOND_NOISE) > FULL_LOSS;
        // Rates that grew fast are far over what the link that ends this lets through.
        let has_overshot = is_full && self.free_lags > PATIENT_LAGS;
        let rate = if has_overshot { update.rate.min(update.arrived) } else { update.rate };
        let most_lags = PATIENT_LAGS + DOUBLING_LAGS * (update.most_aim / holds_at).log2();
        self.free_lags = if is_full { 0.0 } else { self.free_lags.min(most_lags) };
        let aim = holds_at * ((self.free_lags - PATIENT_LAGS).max(0.0) / DOUBLING_LAGS).exp2();
        let paid = for_wait.max(0.0) / holds_at + 2.0 * loss / aim;
        // A few packets without loss say little of a link that drops one in twenty.
        let lags = (seconds / lag).min(packets * aim);
        self.free_lags = (self.free_lags + lags * (1.0 - 2.0 * paid)).max(0.0);

        let earlier = if has_overshot { 0.0 } else { self.strained_lags.min(STRAIN_LAGS) };
        self.strained_lags = earlier + seconds / lag;
        let weight = 1.0 - earlier / self.strained_lags;
        self.strain += weight * ((for_wait + loss) / holds_at - self.strain);
        self.damping = 1.0 + DAMPING * self.wait.value.max(-lag / 2.0) / lag;
        let rule = Rule { epsilon: aim, beta: beta * cycle / lag };
        // A base that is too high must not take the loss past a cap.
        rule.next_rate(rate, 1.0, for_wait.max(aim - update.most_aim) + loss)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its wait is 2 ms.
    const GOAL: Goal = Goal { epsilon: 0.05, lag: 0.01, lull: 0.0..0.0, heeds_delay: true };
    const UPDATE: Update = Update {
        rate: 1000.0,
        seconds: 0.01,
        packets: 1e4,
        loss: 0.0,
        arrived: 700.0,
        cycle: 0.01,
        value: 1.0,
        most_aim: 0.4,
    };

    fn waiting(seconds: f64, free_lags: f64) -> Price {
        Price { wait: Estimate { value: seconds, variance: 0.0 }, free_lags, ..Price::default() }
    }

    fn next(price: &mut Price, update: Update) -> f64 {
        price.next_rate(update, &GOAL, 1.0).round()
    }

    #[test]
    fn a_rate_holds_where_its_wait_and_its_loss_add_up_to_its_value() {
        let after =
            |wait, loss, value| next(&mut waiting(wait, 0.0), Update { loss, value, ..UPDATE });
        assert_eq!([after(0.002, 0.0, 1.0), after(0.0, 0.05, 1.0)], [1000.0; 2]);
        assert_eq!([after(0.001, 0.025, 1.0), after(0.001, 0.0, 0.5)], [1000.0; 2]);
        // No queue, two full links, and a host that froze.
        assert_eq!([0.0, 0.004, 1.0].map(|wait| after(wait, 0.0, 1.0)), [1050.0, 950.0, 850.0]);
    }

    #[test]
    fn a_cap_on_loss_holds_whatever_the_value_and_the_base() {
        let capped = Update { loss: 0.02, most_aim: 0.02, value: 30.0, ..UPDATE };
        let mut price = waiting(0.0, 0.0);
        assert_eq!(
            [next(&mut price, capped), next(&mut waiting(-0.001, 0.0), capped)],
            [1000.0; 2]
        );
        assert_eq!(price.strain, 1.0);
    }

    #[test]
    fn a_flow_that_pays_nothing_grows_ever_faster_up_to_its_most() {
        let mut price = waiting(0.0, 0.0);
        let rates: Vec<f64> = (0..13).map(|_| next(&mut price, UPDATE)).collect();
        assert_eq!(
            [0, 4, 6, 8, 10, 12].map(|lag| rates[lag]),
            [1050.0, 1050.0, 1100.0, 1200.0, 1400.0, 1400.0]
        );
    }

    #[test]
    fn a_queue_or_heavy_loss_takes_fast_growth_back_to_what_arrived() {
        assert_eq!(next(&mut waiting(0.002, 99.0), UPDATE), 700.0);
        assert_eq!(next(&mut waiting(0.0, 99.0), Update { loss: 0.3, ..UPDATE }), 525.0);
        // One packet of three may be a bad cable's.
        let unlucky = Update { loss: 0.3, packets: 3.0, ..UPDATE };
        assert_eq!(next(&mut waiting(0.0, 99.0), unlucky), 1100.0);
    }
}
