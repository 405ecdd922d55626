//! Matches a flow's acked counts to the rounds that they complete.

use std::collections::VecDeque;

use prefetch_index::prefetch_index;

use super::{Round, adjustment::Delivery};
use crate::ledger::Bin;

/// More loss than the rule ever aims at.
const OUTAGE_LOSS: f64 = 0.8;
/// One or two rounds in a row may lose everything to a burst.
const OUTAGE_ROUNDS: usize = 3;
/// The lost packets and the seconds that show an outage. Even at the opening's loss of 70%, so many
/// packets in a row are lost once in 10^8 times.
const BRIEF_OUTAGE: (f64, f64) = (50.0, 0.1);
/// The same for a slow flow, once epsilon is so low that no path loses over 40%.
const SLOW_OUTAGE: (f64, f64) = (20.0, 0.5);
const LOW_EPSILON: f64 = 0.15;
/// A rise in loss from one ack to the next that the rule's own growth cannot cause, and the lost packets
/// that rule out chance.
const SURGE: (f64, f64) = (0.4, 12.0);

/// A reflector's count for one flow.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ack {
    /// The reflector has seen this round begin, so all earlier rounds are complete.
    pub round: u64,
    /// Packets of all earlier rounds that it received. The total repeats every earlier figure,
    /// so a lost ack is not a lost packet.
    pub delivered: f64,
    /// When the round began there, in seconds on the reflector's clock.
    pub clock: f64,
}

/// What one flow sent in one round, or in several in a row.
#[derive(Debug, Clone, Copy)]
pub(super) struct SentRounds {
    /// The first round after this record.
    pub(super) next_round: u64,
    pub(super) end: f64,
    pub(super) seconds: f64,
    pub(super) packets: f64,
    /// The rate that the rule asked for, before any damping; zero in a round that the rule did not set.
    pub(super) rate: f64,
    /// The share of that rate which the cap and the sender's own queue let through.
    pub(super) kept: f32,
    /// The share of the time for which the sender was held up.
    pub(super) stalled: f32,
}

impl SentRounds {
    /// Whether it comes after the load, which ended as the round `closing` began.
    pub(super) fn follows_load(&self, closing: Option<Round>) -> bool {
        closing.is_some_and(|closing| self.next_round > closing.number)
    }

    /// The time in which its packets sampled the path's loss.
    fn observed(&self) -> f64 {
        if self.packets > 0.0 { self.seconds * f64::from(1.0 - self.stalled) } else { 0.0 }
    }

    fn absorb(&mut self, later: Self) {
        let weight = later.seconds / (self.seconds + later.seconds);
        self.rate += (later.rate - self.rate) * weight;
        self.kept += (later.kept - self.kept) * weight as f32;
        self.stalled += (later.stalled - self.stalled) * weight as f32;
        self.seconds += later.seconds;
        self.packets += later.packets;
        self.next_round = later.next_round;
        self.end = later.end;
    }
}

/// The verdict of one ack on the rounds that it completes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Completed {
    /// How many records it completes, oldest first.
    records: usize,
    /// How many of them had packets.
    pub(super) loaded_rounds: usize,
    observed: f64,
    pub(super) seconds: f64,
    pub(super) sent: f64,
    /// Negative where packets turn up that an earlier ack had missed.
    pub(super) lost: f64,
    /// Packets that were counted and cannot have been sent: duplicates.
    pub(super) surplus: f64,
    /// How long the rounds took to send. On a far end's clock that is not quite their `seconds`.
    pub(super) sending_seconds: f64,
    /// How long they took to arrive.
    pub(super) receiver_seconds: f64,
    /// A closing poll leaves at any point of its round, so its arrival times no load.
    pub(super) timed: bool,
}

impl Completed {
    pub(super) fn lsr(&self) -> f64 {
        if self.sent > 0.0 { self.lost / self.sent } else { 0.0 }
    }

    /// The rate at which they arrived. Neither a queue that fills nor one that drains adds to it.
    pub(super) fn arrived_pps(&self) -> f64 {
        (self.sent - self.lost) / self.receiver_seconds.max(self.sending_seconds)
    }

    pub(super) fn lost_nearly_all(&self) -> bool {
        self.lsr() >= OUTAGE_LOSS
    }

    /// Whether next to nothing arrived for several rounds, which no full link explains.
    pub(super) fn is_outage(&self, epsilon: f64) -> bool {
        let shows =
            |(packets, seconds): (f64, f64)| self.lost >= packets && self.seconds >= seconds;
        self.records >= OUTAGE_ROUNDS
            && self.lost_nearly_all()
            && (shows(BRIEF_OUTAGE) || (epsilon <= LOW_EPSILON && shows(SLOW_OUTAGE)))
    }

    /// Whether far more was lost than the `usual` share.
    pub(super) fn is_surge(&self, usual: f64) -> bool {
        self.lsr() > usual + SURGE.0 && self.lost >= SURGE.1
    }

    /// What one of the completed records delivered, if all fared alike and met this `wait`.
    pub(super) fn delivery_of(&self, sent: &SentRounds, wait: f64) -> Delivery {
        let share = sent.seconds / self.seconds;
        Delivery {
            sent: sent.packets,
            lost: sent.packets * self.lsr(),
            seconds: self.sending_seconds * share,
            waited: wait * self.sending_seconds * share,
        }
    }

    /// What falls to one of the completed records.
    pub(super) fn part(&self, sent: &SentRounds, closing: Option<Round>) -> Bin {
        // The rounds after the load can only find packets that were overtaken. Those count in the
        // totals alone: in the last bin they would add to the late ones that it got from the bin before.
        if sent.follows_load(closing) {
            return Bin::default();
        }
        let seconds = sent.seconds;
        let share =
            if self.sent > 0.0 { sent.packets / self.sent } else { 1.0 / self.records as f64 };
        let (received, receiver_seconds) = match self.timed {
            true => {
                ((self.sent - self.lost) * share, self.receiver_seconds * seconds / self.seconds)
            }
            false => (0.0, if sent.packets > 0.0 { 0.0 } else { seconds }),
        };
        Bin {
            acked_seconds: seconds as f32,
            extra_seconds: (seconds * (self.sending_seconds / self.seconds - 1.0)) as f32,
            received: received as f32,
            receiver_seconds: receiver_seconds as f32,
            sent: sent.packets as f32,
            lost: (self.lost * share) as f32,
            observed_seconds: sent.observed() as f32,
            loss_seconds: (sent.observed() * self.lsr()) as f32,
            exposure: (sent.observed() * self.observed / self.sent.max(1.0)) as f32,
            ..Bin::default()
        }
    }
}

/// The rounds of one flow that no ack has completed yet.
#[derive(Debug)]
pub(super) struct InFlight {
    records: VecDeque<SentRounds>,
    /// The ack of this round completes nothing, and tells where the count and the clock stand.
    first_round: u64,
    last: Option<Ack>,
    missing: f64,
}

impl InFlight {
    /// Covers every round within the time that consent lasts.
    const MOST_RECORDS: usize = 300;

    pub(super) fn new(first_round: u64) -> Self {
        Self { records: VecDeque::with_capacity(4), first_round, last: None, missing: 0.0 }
    }

    /// An ack can only name a round in which some packet left, so other rounds need no record of
    /// their own. A silent flow's oldest records merge, which bounds its memory.
    pub(super) fn push(&mut self, sent: SentRounds, polled: bool) {
        match self.records.back_mut() {
            Some(newest) if !polled && newest.packets + sent.packets == 0.0 => newest.absorb(sent),
            _ => self.records.push_back(sent),
        }
        if self.records.len() > Self::MOST_RECORDS
            && let Some(mut oldest) = self.records.pop_front()
        {
            oldest.absorb(self.records[0]);
            self.records[0] = oldest;
        }
    }

    /// Asks for the oldest records to be brought into the cache.
    pub(super) fn prefetch(&self) {
        (0..3).for_each(|record| prefetch_index(self.records.as_slices().0, record));
    }

    pub(super) fn oldest(&self) -> Option<&SentRounds> {
        self.records.front()
    }

    pub(super) fn packets(&self) -> f64 {
        self.records.iter().map(|sent| sent.packets).sum()
    }

    pub(super) fn last_ack(&self) -> Option<Ack> {
        self.last
    }

    /// The first round that no ack has completed.
    pub(super) fn acked_round(&self) -> u64 {
        self.last.map_or(0, |ack| ack.round)
    }

    /// Whether the ack of `round` would only tell where the counts stand.
    pub(super) fn is_first(&self, round: u64) -> bool {
        round == self.first_round && self.last.is_none()
    }

    /// The records that the ack of `round` would complete.
    pub(super) fn before(&mut self, round: u64) -> &mut [SentRounds] {
        let last = self.records.iter().position(|sent| sent.next_round == round);
        &mut self.records.make_contiguous()[..last.map_or(0, |last| last + 1)]
    }

    /// Judges `ack`. The caller takes the completed records with [`Self::take`].
    pub(super) fn complete(&mut self, ack: Ack, closing: Option<Round>) -> Option<Completed> {
        let Some(last) = self.records.iter().position(|sent| sent.next_round == ack.round) else {
            if self.is_first(ack.round) {
                self.last = Some(ack);
            }
            return None;
        };
        let completed = self.records.range(..=last);
        let sent: f64 = completed.clone().map(|sent| sent.packets).sum();
        let earlier = self.last.replace(ack);
        let received = ack.delivered - earlier.map_or(0.0, |ack| ack.delivered);
        // Late packets make up for missing ones, but duplicates never count as more than was sent.
        let lost = (sent - received).clamp(-self.missing, sent);
        let surplus = if earlier.is_some() { (lost - (sent - received)).max(0.0) } else { 0.0 };
        // A fluid's running total has rounding errors, which are not loss.
        let lost = if lost.abs() < 1e-13 * ack.delivered { 0.0 } else { lost };
        self.missing += lost;
        let seconds: f64 = completed.clone().map(|sent| sent.seconds).sum();
        let receiver_seconds = earlier.map_or(seconds, |earlier| ack.clock - earlier.clock);
        let timed = earlier.is_some() && closing.is_none_or(|closing| ack.round < closing.number);
        let loaded_rounds = completed.clone().filter(|sent| sent.packets > 0.0).count();
        let observed = completed.map(SentRounds::observed).sum();
        Some(Completed {
            records: last + 1,
            loaded_rounds,
            observed,
            seconds,
            sent,
            lost,
            surplus,
            sending_seconds: seconds,
            receiver_seconds,
            timed,
        })
    }

    pub(super) fn take(&mut self, completed: &Completed) -> impl Iterator<Item = SentRounds> {
        self.records.drain(..completed.records)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rounds 1 to `rounds`, of 0.125 s and 100 packets each, to a reflector that has counted 1000.
    fn in_flight(rounds: u64) -> InFlight {
        let mut in_flight = InFlight::new(1);
        for number in 1..=rounds {
            let end = 0.125 * number as f64;
            let sent = SentRounds {
                next_round: number + 1,
                end,
                seconds: 0.125,
                packets: 100.0,
                rate: 800.0,
                kept: 1.0,
                stalled: 0.0,
            };
            in_flight.push(sent, false);
        }
        assert!(
            in_flight.complete(Ack { round: 1, delivered: 1000.0, clock: 50.0 }, None).is_none()
        );
        in_flight
    }

    fn ack(in_flight: &mut InFlight, round: u64, delivered: f64) -> Completed {
        let clock = 50.0 + 0.25 * (round - 1) as f64;
        let done = in_flight.complete(Ack { round, delivered, clock }, None).unwrap();
        in_flight.take(&done).for_each(drop);
        done
    }

    #[test]
    fn one_ack_completes_all_earlier_rounds() {
        let mut in_flight = in_flight(3);
        let done = ack(&mut in_flight, 3, 1150.0);
        assert_eq!(
            (done.sent, done.lsr(), done.seconds, done.receiver_seconds),
            (200.0, 0.25, 0.25, 0.5)
        );
        assert_eq!(in_flight.packets(), 100.0);
    }

    #[test]
    fn late_packets_make_up_for_missing_ones_and_no_more() {
        let mut in_flight = in_flight(2);
        assert_eq!(ack(&mut in_flight, 2, 1090.0).lost, 10.0);
        let done = ack(&mut in_flight, 3, 1205.0);
        assert_eq!((done.lost, done.surplus), (-10.0, 5.0));
    }

    #[test]
    fn an_outage_takes_several_rounds_of_next_to_nothing() {
        let is_outage = |rounds: u64, arrived: f64| {
            ack(&mut in_flight(rounds), rounds + 1, 1000.0 + arrived).is_outage(0.5)
        };
        assert_eq!(
            [is_outage(3, 10.0), is_outage(2, 0.0), is_outage(3, 90.0)],
            [true, false, false]
        );
    }
}
