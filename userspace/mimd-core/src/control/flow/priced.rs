//! A flow's update where queueing delay is a price.

use super::{DISTURBED, FlowControl, Moment};
use crate::control::{
    Round,
    feedback::{Completed, SentRounds},
    price::Update,
    queueing::Arrival,
};

/// A fluid is as exact as so many packets.
const FLUID_PACKETS: f64 = 1e12;
/// A round that lost this share of its time to a stall may have begun late, which is no queue's doing.
const LATE: f32 = DISTURBED / 4.0;

/// After its path has stood still, a rate grows back by this factor with each update.
const REGROWTH: f64 = 2.0;
/// An ack is overdue after so many feedback delays, seconds and packets.
const PATIENT_CYCLES: f64 = 4.0;
const PATIENT_SECONDS: f64 = 0.025;
const PATIENT_PACKETS: f64 = 50.0;
/// This share of the load goes on, to show when the path is back.
const LEAST_LOAD: f64 = 0.02;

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
    /// The share of its rate that it sends in `round`. Without acks the rule would hold the rate, though others
    /// may starve the flow or a guard block it. So the load halves each time that they are overdue once more.
    pub(super) fn load_while_unheard(&self, round: &Round) -> f64 {
        let patience = (PATIENT_CYCLES * (self.least_delay + round.seconds)).max(PATIENT_SECONDS);
        let quiet = round.start - self.consent.heard_at.max(self.consent.resumed_at);
        if self.price.is_none() || self.consent.unanswered < PATIENT_PACKETS || quiet <= patience {
            return 1.0;
        }
        (1.0 - quiet / patience).exp2().max(LEAST_LOAD)
    }
    /// Takes the `delay` of the first packet after the rounds that are `done`.
    pub(super) fn time(&mut self, delay: f64, done: &Completed, moment: &Moment) {
        let (Some(price), Some(goal)) = (&mut self.price, &moment.goal) else { return };
        let (sent_at, latest) = (self.consent.acked_at, moment.now - moment.looked_at);
        // A worker with many flows reads acks before it has ended their round.
        let (packets, seconds, stalled) = match self.in_flight.oldest() {
            Some(round) => (round.packets, round.seconds, round.stalled),
            None => (done.sent / done.seconds * latest, latest, 0.0),
        };
        if !goal.heeds_delay || stalled > LATE || moment.closing.is_some() || packets <= 0.0 {
            return;
        }
        let packets = if moment.fluid { FLUID_PACKETS } else { packets.max(1.0) };
        let is_calm = goal.is_calm(sent_at)
            || self.attempt.counts(sent_at..sent_at + seconds, &moment.sampling);
        let arrival = Arrival { sent_at, delay, packets, seconds };
        if moment.pause.contains(&sent_at) {
            price.glance(arrival)
        } else {
            price.read(arrival, is_calm, goal)
        }
    }

    /// Sets the rate that follows from the `ruled` ones among the rounds that are `done`, which lost the share `congestive` at full links.
    pub(super) fn pay(&mut self, ruled: Ruled, congestive: f64, done: &Completed, moment: &Moment) {
        let (Some(price), Some(goal)) = (&mut self.price, &moment.goal) else { return };
        let update = Update {
            rate: ruled.rate / ruled.seconds,
            seconds: ruled.seconds,
            packets: if moment.fluid { FLUID_PACKETS } else { done.sent },
            loss: ruled.loss / ruled.seconds,
            congestive, // The rounds under a cap on delay are short, and its rates grow slowly enough for a mean to follow.
            arrived: match goal.restraint {
                Some(_) if done.lost <= 1.0 => self.delivered_rate,
                _ => done.arrived_pps(),
            },
            cycle: self.least_delay + done.seconds,
            value: moment.scheduled.value_now(self.record.worth, self.rate, moment.mean_rate),
            most_aim: moment.scheduled.most_aim(self.least_delay),
            mean_rate: moment.mean_rate,
        };
        let last = self.rate * price.damping;
        let mut next = price.next_rate(update, goal, moment.scheduled.rule.beta);
        if let Some((earlier, _)) = self.setback.filter(|_| next > update.rate) {
            next = next.max(earlier.min(REGROWTH * update.rate));
        }
        self.rate = moment.scheduled.blend(next, last) / price.damping;
        self.record.strain = Some(price.strain);
    }
}
