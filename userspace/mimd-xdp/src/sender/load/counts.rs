//! A flow's counts, from the wrapping figures on the wire to the controller's running totals.

use mimd_core::control::{Ack, Departure};

use crate::wire::{
    RawAck, WirePosition,
    reverse::{Arrival, CLOCK_TICK, COUNT_BITS, RawDeparture},
};

/// Between two acks so many more packets may arrive than were sent, being late ones or copies.
const MOST_SURPLUS: u32 = 1 << 20;

/// What has been received.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Received {
    /// A round's number on the wire is this much more than the controller's. It wraps.
    round_offset: u16,
    last: RawAck,
    /// The wrapping figures of all acks so far, added up.
    delivered: u64,
    clock_us: u64,
}

impl Received {
    /// For a flow that stands at `position` when the controller has begun `rounds` rounds.
    pub(super) fn resumed(position: WirePosition, rounds: u64) -> Self {
        let round_offset = position.round.wrapping_sub(rounds as u16);
        Self { round_offset, last: position.ack, ..Self::default() }
    }

    pub(super) fn position(&self, rounds: u64) -> WirePosition {
        WirePosition { round: self.wire_round(rounds), ack: self.last, ..WirePosition::default() }
    }

    pub(super) fn wire_round(&self, round: u64) -> u16 {
        (round as u16).wrapping_add(self.round_offset)
    }

    /// Unwraps an ack that is new, and for a round that has begun.
    pub(super) fn widen(&mut self, raw: RawAck, current: u64) -> Option<Ack> {
        let age = self.wire_round(current).wrapping_sub(raw.round);
        let round = current
            .checked_sub(age.into())
            .filter(|_| raw.round != self.last.round && age < 1 << 15)?;
        self.delivered += u64::from(raw.count.wrapping_sub(self.last.count));
        self.clock_us += u64::from(raw.clock_us.wrapping_sub(self.last.clock_us));
        self.last = raw;
        Some(Ack { round, delivered: self.delivered as f64, clock: self.clock_us as f64 * 1e-6 })
    }
}

/// The same for a reverse flow, with what its reflector has sent.
#[derive(Debug, Clone, Copy)]
pub(super) struct Exchanged {
    pub(super) received: Received,
    last: RawDeparture,
    departure: Departure,
}

impl Exchanged {
    pub(super) fn resumed(position: WirePosition, rounds: u64) -> Self {
        let received = Received::resumed(position, rounds);
        Self { received, last: position.departure, departure: Departure::default() }
    }

    pub(super) fn position(&self, rounds: u64) -> WirePosition {
        WirePosition { departure: self.last, ..self.received.position(rounds) }
    }

    /// The reflector's figures have few bits, so they are taken to be near our own.
    pub(super) fn widen(&mut self, arrival: Arrival, current: u64) -> Option<(Ack, Departure)> {
        let before = self.received;
        let ack = self.received.widen(arrival.ack, current)?;
        let (raw, last) = (arrival.departure, std::mem::replace(&mut self.last, arrival.departure));

        let fewest =
            ((self.received.delivered - before.delivered) as u32).saturating_sub(MOST_SURPLUS);
        let more = raw.sent().wrapping_sub(last.sent()).wrapping_sub(fewest) % (1 << COUNT_BITS);
        let ticks = ((self.received.clock_us - before.clock_us) as f64 * 1e-6 / CLOCK_TICK) as u64;
        let longer = raw.began.wrapping_sub(last.began).wrapping_sub(ticks as u16) as i16;
        self.departure.packets += f64::from(fewest) + f64::from(more);
        self.departure.clock += (ticks as f64 + f64::from(longer)) * CLOCK_TICK;
        self.departure.shortfall = raw.shortfall();
        Some((ack, self.departure))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reflectors_count_and_clock_survive_their_wraps() {
        let mut flow = Exchanged::resumed(WirePosition::default(), 0);
        for (round, seconds, sent) in [(1, 0.0, 0), (2, 3.0, 15_000_000), (3, 20.0, 90_000_000)] {
            // A tenth is lost, and a queue of half a second builds up.
            let queued = if round > 1 { 0.5 } else { 0.0 };
            let ack =
                RawAck { round, count: sent / 10 * 9, clock_us: (1e6 * (seconds + queued)) as u32 };
            let departure = RawDeparture::new(sent, seconds, Default::default());
            let (_, told) = flow.widen(Arrival { ack, departure, proof: 0 }, 3).unwrap();
            assert_eq!(told.packets, f64::from(sent));
            assert!((told.clock - seconds).abs() <= CLOCK_TICK, "{told:?}");
        }
    }
}
