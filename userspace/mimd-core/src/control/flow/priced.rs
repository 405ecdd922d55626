//! A flow's update where queueing delay is a price.

use super::{DISTURBED, FlowControl, Moment};
use crate::control::{
    feedback::{Completed, SentRounds},
    price::Update,
    queueing::Arrival,
};

/// A fluid is as exact as so many packets.
const FLUID_PACKETS: f64 = 1e12;
/// A round that lost this share of its time to a stall may have begun late, which is no queue's doing.
const LATE: f32 = DISTURBED / 4.0;

/// Sums over the rounds under the rule that one ack completes, each weighted by its seconds.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Ruled {
    pub(super) seconds: f64,
    rate: f64,
    loss: f64,
}

impl Ruled {
    /// Adds `sent`, which met `loss`.
    pub(super) fn add(&mut self, sent: &SentRounds, loss: f64) {
        self.seconds += sent.seconds;
        self.rate += sent.rate * sent.seconds;
        self.loss += loss * sent.seconds;
    }
}

impl FlowControl {
    /// Takes the `delay` of the first packet after the rounds that are `done`.
    pub(super) fn time(&mut self, delay: f64, done: &Completed, moment: &Moment) {
        let (Some(price), Some(goal)) = (&mut self.price, &moment.goal) else { return };
        let (sent_at, latest) = (self.consent.acked_at, moment.now - moment.looked_at);
        // A worker with many flows reads acks before it has ended their round.
        let (packets, seconds, stalled) = match self.in_flight.oldest() {
            Some(round) => (round.packets, round.seconds, round.stalled),
            None => (done.sent / done.seconds * latest, latest, 0.0),
        };
        if stalled > LATE || moment.closing.is_some() || packets <= 0.0 {
            return;
        }
        let packets = if moment.fluid { FLUID_PACKETS } else { packets.max(1.0) };
        let is_calm = goal.is_calm(sent_at)
            || self.attempt.counts(sent_at..sent_at + seconds, &moment.sampling);
        let arrival = Arrival { sent_at, delay, packets, seconds };
        if moment.pause.contains(&sent_at) {
            price.glance(arrival)
        } else {
            price.read(arrival, is_calm)
        }
    }

    /// Sets the rate that follows from the `ruled` ones among the rounds that are `done`.
    pub(super) fn pay(&mut self, ruled: Ruled, done: &Completed, moment: &Moment) {
        let (Some(price), Some(goal)) = (&mut self.price, &moment.goal) else { return };
        let update = Update {
            rate: ruled.rate / ruled.seconds,
            seconds: ruled.seconds,
            packets: if moment.fluid { FLUID_PACKETS } else { done.sent },
            loss: ruled.loss / ruled.seconds,
            arrived: done.arrived_pps(),
            cycle: self.least_delay + done.seconds,
            value: moment.scheduled.value_now(self.record.worth, self.rate, moment.mean_rate),
            most_aim: moment.scheduled.most_aim(self.least_delay),
        };
        let last = self.rate * price.damping;
        let next = price.next_rate(update, goal, moment.scheduled.rule.beta);
        self.rate = moment.scheduled.blend(next, last) / price.damping;
        self.record.strain = Some(price.strain);
    }
}
