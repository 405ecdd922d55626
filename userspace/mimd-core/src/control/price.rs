//! The rule with queueing delay as a price beside loss.
//!
//! It is Figure 1 with `loss + wait * PRICE_OF_A_LAG / lag` in the place of the loss. A path then holds its
//! rate where its queues add up to its value times [`Goal::wait`], and need not fill any. A queue sums up
//! what rates have been, so that the rule alone would swing. Each rate is therefore divided by
//! `1 + DAMPING * wait / lag` as well, which changes nothing where the wait stays the same.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{
    queueing::{Arrival, BASE_READINGS, BEYOND_NOISE, Estimate, Queueing},
    restraint::Restraint,
};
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

/// A flow under a cap on delay is at a policer once it has lost so many packets beyond a trace. That is this share at
/// first, less once it has met one, and more once it has met a queue, since delay is then a signal.
const POLICED_PACKETS: f64 = 4.0;
const FIRST_TRACE: f64 = 0.004;
const POLICED_TRACE: f64 = 0.001;
const QUEUED_TRACE: f64 = 0.015;
/// Loss that goes on under this share of the rate at which it began does not depend on load.
const LIGHT: f64 = 0.65;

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
    pub(crate) restraint: Option<Restraint>,
}

impl Goal {
    pub(crate) const HIGHEST_EPSILON: f64 = 0.08;
    /// See [`Self::draining`].
    const DRAINING_LAGS: f64 = 3.0;

    /// Before anything is known of the queues.
    pub(crate) fn first(lag: f64, settings: &Settings) -> Self {
        let mut goal = Self {
            epsilon: Self::HIGHEST_EPSILON,
            lag,
            lull: 0.0..0.0,
            heeds_delay: settings.heeds_delay(),
            restraint: Restraint::of(settings),
        };
        goal.restrain();
        goal
    }

    /// Keeps it within its cap on delay, if it has one.
    pub(crate) fn restrain(&mut self) {
        if let Some(restraint) = self.restraint {
            self.lag = Restraint::lag(self.lag);
            self.epsilon = self.epsilon.min(PRICE_OF_A_LAG * restraint.wait() / self.lag);
        }
    }

    /// The same wait, for a flow with this `lag`.
    fn for_lag(&self, lag: f64) -> Self {
        let epsilon = (self.epsilon * self.lag / lag).min(Self::HIGHEST_EPSILON);
        Self { epsilon, lag: self.lag * self.epsilon / epsilon, ..self.clone() }
    }

    /// The lag of a flow with a feedback `cycle`, whose readings have this much `noise`.
    pub(crate) fn lag_of(cycle: f64, noise: f64) -> f64 {
        cycle.max(NOISES_IN_A_LAG * noise)
    }

    /// The seconds in queues at which a path of value 1 that loses nothing holds its rate.
    pub(crate) fn wait(&self) -> f64 {
        self.epsilon * self.lag / PRICE_OF_A_LAG
    }

    /// The share of its rate that a flow gives up in a lull. Under a cap on delay epsilon may be less than rates waver by.
    fn lull_depth(&self) -> f64 {
        2.0 * self.restraint.map_or(self.epsilon, |_| Self::HIGHEST_EPSILON)
    }

    /// The seconds in which a lull takes half as much again out of a queue as the goal lets it hold.
    fn draining(&self) -> f64 {
        self.restraint.map_or(Self::DRAINING_LAGS * self.lag, |_| {
            1.5 * Restraint::MOST_VALUE * self.wait() / self.lull_depth()
        })
    }

    /// The seconds at the end of a lull whose packets may meet the load that follows.
    fn lull_tail(&self) -> f64 {
        self.restraint.map_or(0.5 * self.lag, |_| 0.0)
    }

    /// How long a lull must be for flows with rounds of up to so many seconds.
    pub(crate) fn lull_seconds(&self, round_seconds: f64) -> f64 {
        // Under a cap on delay a slow flow has no packet in most rounds.
        let rounds = BASE_READINGS as f64 * self.restraint.map_or(1.0, |_| 2.0);
        self.draining() + self.lull_tail() + rounds * round_seconds
    }

    /// The share of its rate that a flow sends in a round that begins at `time`, if that is in the lull.
    pub(super) fn lull_load(&self, time: f64) -> Option<f64> {
        self.lull.contains(&time).then_some(1.0 - self.lull_depth())
    }

    /// Whether what is sent at `time` meets queues that the lull has emptied, however far away they are.
    pub(super) fn is_calm(&self, time: f64) -> bool {
        (self.lull.start + self.draining()..self.lull.end - self.lull_tail()).contains(&time)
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
    /// The part of that at full links.
    pub(super) congestive: f64,
    /// The rate at which they arrived.
    pub(super) arrived: f64,
    /// From their start to that of the round that follows from them.
    pub(super) cycle: f64,
    pub(super) value: f64,
    /// The highest price that the flow may grow towards.
    pub(super) most_aim: f64,
    /// That of all flows.
    pub(super) mean_rate: f64,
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
    /// Under a cap on delay: the packets that it has lately lost beyond a trace, and whether those were enough to show a policer.
    excess_lost: f64,
    pub(super) is_policed: bool,
    trace: f64,
    /// Under a cap on delay: the rate that arrived as fast growth last ended, the mean of all flows, and the seconds of load that were on their
    /// way then, and have yet to be counted.
    full_pps: f64,
    full_mean_pps: f64,
    overshot_seconds: f64,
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
            excess_lost: 0.0,
            is_policed: false,
            trace: FIRST_TRACE,
            full_pps: 0.0,
            full_mean_pps: 0.0,
            overshot_seconds: 0.0,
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

    /// Whether loss at `pps` is background loss, which it has taken for a policer's. Unless the `mean_pps` of all flows has
    /// fallen too, others of them may have taken its place.
    pub(super) fn is_light(&self, pps: f64, mean_pps: f64) -> bool {
        let has_fallen = pps < LIGHT * self.full_pps && mean_pps < LIGHT * self.full_mean_pps;
        self.is_policed && self.overshot_seconds <= 0.0 && has_fallen
    }

    /// Forgets all but the path's delay, so that the flow grows as in the opening. Jitter of over half its `cap`
    /// on delay was that of a queue, which may have gone.
    pub(super) fn set_free(&mut self, cap: f64) {
        self.queueing.limit_jitter(cap / 2.0);
        *self = Self {
            queueing: std::mem::take(&mut self.queueing),
            trace: self.trace,
            ..Self::default()
        };
    }

    /// See [`Queueing::read`].
    pub(super) fn read(&mut self, arrival: Arrival, is_calm: bool, goal: &Goal) {
        self.queueing.yields = goal.restraint.is_some();
        self.wait = self.queueing.read(arrival, is_calm);
    }

    /// The same in a trial, whose load says nothing of the base or the noise under the rule.
    pub(super) fn glance(&mut self, arrival: Arrival) {
        self.wait = self.queueing.clone().read(arrival, false);
    }

    /// The rate, before damping, that follows from `update` and the last reading.
    pub(super) fn next_rate(&mut self, mut update: Update, goal: &Goal, beta: f64) -> f64 {
        self.wait = if goal.heeds_delay { self.wait } else { Estimate::default() };
        let mut lag = Goal::lag_of(update.cycle, self.wait.deviation());
        let noise = BEYOND_NOISE * self.wait.deviation();
        let (mut pace, mut meets_policer, mut slack) = (1.0, false, 0.0);
        lag = goal.restraint.map_or(lag, |_| Restraint::lag(lag));
        // One flow's long round trip would slow all others. They need only agree on the wait.
        let goal =
            &if goal.restraint.is_some() { goal.for_lag(lag.min(goal.lag)) } else { goal.clone() };
        if let Some(restraint) = goal.restraint {
            update.value = update.value.min(Restraint::MOST_VALUE);
            let holds_at = goal.epsilon * update.value;
            let growth = lag / beta / restraint.growth_seconds(update.cycle);
            update.most_aim = update.most_aim.min(growth.max(holds_at));
            meets_policer = self.meets_policer(&update);
            // Loss then counts for more, since all else counts for less.
            let most_loss = restraint.most_loss.filter(|_| self.is_policed);
            pace = most_loss.map_or(1.0, |most| (most / holds_at).min(1.0));
            // So low a goal may be within the noise of a slow flow's readings, which must not end its growth.
            slack = if self.free_lags > PATIENT_LAGS {
                goal.epsilon * noise / goal.wait()
            } else {
                0.0
            };
        }
        let Update { seconds, packets, loss, cycle, value, .. } = update;
        let holds_at = (goal.epsilon * value).min(update.most_aim);
        let value = holds_at / goal.epsilon;
        // Others' queues are no freeze, and a run with a cap on delay must leave them at once.
        let most_wait = (MOST_GOALS * goal.wait() * value.max(1.0) + noise)
            .max(goal.restraint.map_or(0.0, |_| goal.lag));
        let for_wait = goal.epsilon * self.wait.value.clamp(-most_wait, most_wait) / goal.wait();

        let is_queued = self.wait.value - noise > goal.wait() * value / 2.0;
        self.trace = if is_queued {
            QUEUED_TRACE
        } else if meets_policer {
            POLICED_TRACE
        } else {
            self.trace
        };
        let is_full = meets_policer
            || is_queued
            || Share { value: loss, samples: packets }.lowest(BEYOND_NOISE) > FULL_LOSS;
        // Rates that grew fast are far over what the link that ends this lets through.
        let has_overshot = is_full && self.free_lags > PATIENT_LAGS;
        self.overshot_seconds -= seconds;
        if has_overshot && goal.restraint.is_some() {
            self.overshot_seconds = cycle + seconds;
        }
        let is_over = has_overshot || self.overshot_seconds > 0.0;
        let rate = if is_over { update.rate.min(update.arrived) } else { update.rate };
        if is_over || meets_policer {
            (self.full_pps, self.full_mean_pps) = (rate, update.mean_rate);
        }
        let most_lags = PATIENT_LAGS + DOUBLING_LAGS * (update.most_aim / holds_at).log2();
        self.free_lags = if is_full { 0.0 } else { self.free_lags.min(most_lags) };
        let aim = holds_at * ((self.free_lags - PATIENT_LAGS).max(0.0) / DOUBLING_LAGS).exp2();
        let paid = (for_wait - slack).max(0.0) / holds_at + 2.0 * loss / (pace * aim);
        // A few packets without loss say little of a link that drops one in twenty.
        let counts_loss_apart = goal.restraint.is_some() && !self.is_policed;
        let lags = (seconds / lag).min(if counts_loss_apart {
            f64::INFINITY
        } else {
            packets * pace * aim
        });
        self.free_lags = (self.free_lags + lags * (1.0 - 2.0 * paid)).max(0.0);

        let earlier = if has_overshot { 0.0 } else { self.strained_lags.min(STRAIN_LAGS) };
        self.strained_lags = earlier + seconds / lag;
        let weight = 1.0 - earlier / self.strained_lags;
        self.strain += weight * ((for_wait + loss) / holds_at - self.strain);
        self.damping = 1.0 + DAMPING * self.wait.value.max(-lag / 2.0) / lag;
        let rule = Rule { epsilon: pace * aim, beta: beta * cycle / lag };
        // The rate that arrived has allowed for the loss of an overshoot, and at a policer would take long to come back.
        let loss = if is_over && self.is_policed { 0.0 } else { loss };
        // An allowance for background loss that is too high must not take the delay past a cap.
        let loss =
            if goal.restraint.is_some() && for_wait > holds_at { loss.max(0.0) } else { loss };
        // A base that is too high must not take the loss past a cap.
        rule.next_rate(rate, 1.0, pace * for_wait.max(aim - update.most_aim) + loss)
    }

    /// Whether `update` is the one that shows a policer. A flow that has since grown unhindered is at none.
    fn meets_policer(&mut self, update: &Update) -> bool {
        let more = update.packets * (update.congestive - self.trace);
        self.excess_lost = (self.excess_lost + more).clamp(0.0, POLICED_PACKETS);
        let was_policed = self.is_policed && self.free_lags <= PATIENT_LAGS;
        self.is_policed = was_policed || (self.excess_lost >= POLICED_PACKETS && more > 0.0);
        self.is_policed && !was_policed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its wait is 2 ms.
    const GOAL: Goal =
        Goal { epsilon: 0.05, lag: 0.01, lull: 0.0..0.0, heeds_delay: true, restraint: None };
    const UPDATE: Update = Update {
        mean_rate: 1000.0,
        rate: 1000.0,
        seconds: 0.01,
        packets: 1e4,
        loss: 0.0,
        congestive: 0.0,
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
    fn less_loss_than_was_allowed_for_pays_for_no_wait_beyond_a_cap_on_delay() {
        let gentle = Settings { gentle: true, ..Settings::default() };
        let goal = Goal { heeds_delay: true, ..Goal::first(0.0, &gentle) };
        let after =
            |wait| waiting(wait, 0.0).next_rate(Update { loss: -0.1, ..UPDATE }, &goal, 1.0);
        let rates = [0.001, 0.004].map(after);
        assert!(rates[0] > 1000.0 && rates[1] < 1000.0, "{rates:?}");
    }

    #[test]
    fn loss_is_no_bad_cables_while_other_flows_have_taken_the_room() {
        let price =
            Price { is_policed: true, full_pps: 1000.0, full_mean_pps: 1000.0, ..Price::default() };
        assert_eq!([500.0, 1000.0].map(|mean| price.is_light(500.0, mean)), [true, false]);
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
