//! One reverse flow at its source: what its latest order calls for, and what became of that.

use mimd_core::{control::Shortfall, units::FrameSize};

use crate::{
    reflector::Duty,
    wire::{
        frame::{Frame, REVERSE, Route},
        reverse::{HOLD, LoadHeader, Order, RawDeparture},
    },
};

/// Seconds in which load was wanted, and the parts of them in which it was not sent.
#[derive(Debug, Clone, Copy, Default)]
struct Effort {
    wanted: f64,
    shed: f64,
    stalled: f64,
}

impl Effort {
    fn add(&mut self, seconds: f64, Shortfall { shed, stalled }: Shortfall) {
        self.wanted += seconds;
        self.shed += seconds * shed;
        self.stalled += seconds * stalled;
    }

    fn shortfall(self) -> Shortfall {
        let share = |seconds: f64| seconds / self.wanted.max(f64::MIN_POSITIVE);
        Shortfall { shed: share(self.shed), stalled: share(self.stalled) }
    }
}

pub(super) const STALL: Shortfall = Shortfall { shed: 0.0, stalled: 1.0 };

#[derive(Default)]
pub struct Stream {
    order: Option<Order>,
    pub data: Frame<REVERSE>,
    /// When the order's round ends, when its load does, and when that would with fresh orders and consent.
    round_ends: f64,
    load_ends: f64,
    wanted_until: f64,
    /// The packets of that round which are yet to be sent.
    left: f64,
    /// Packets of all rounds. It wraps.
    sent: u32,
    /// Whether a packet has told of this round.
    is_told: bool,
    /// Of this round, and of those since the last one before it that was told of.
    effort: Effort,
    earlier_effort: Effort,
}

impl Stream {
    /// Begins the round of `duty` at `now`. Returns a mark, if one is to be sent at once.
    pub fn begin(&mut self, duty: &Duty, route: &Route, now: f64) -> Option<Frame<REVERSE>> {
        self.effort.add((now.min(self.wanted_until) - self.load_ends).max(0.0), STALL);
        let effort = std::mem::take(&mut self.effort);
        if self.is_told {
            self.earlier_effort = Effort::default();
        }
        self.earlier_effort.add(effort.wanted, effort.shortfall());

        let order = *self.order.insert(duty.order);
        (self.round_ends, self.left) = (now + order.seconds(), order.packets.into());
        self.wanted_until = match order {
            Order { packets: 0, .. } => now,
            Order { holds: true, .. } => f64::INFINITY,
            _ => self.round_ends,
        };
        self.load_ends = self.wanted_until.min(now + duty.consent.min(HOLD).as_secs_f64());

        let header = LoadHeader {
            is_data: true,
            flow: duty.flow,
            token: order.grant.token as u16,
            round: order.round,
            departure: RawDeparture::new(self.sent, now, self.earlier_effort.shortfall()),
            proof: duty.proof,
        };
        let is_loaded = self.is_loaded(now);
        if is_loaded {
            self.data = Frame::data(route, order.size).reversed(&header);
        }
        let has_spacer = is_loaded && order.spacer > 0;
        self.is_told = has_spacer || order.polls || (order.packets > 0 && !is_loaded);
        self.is_told.then(|| {
            let mark = Frame::poll(route).reversed(&LoadHeader { is_data: false, ..header });
            if has_spacer { mark.spacer(order.size, f64::from(order.spacer) / 256.0) } else { mark }
        })
    }

    pub(super) fn is_loaded(&self, time: f64) -> bool {
        time < self.load_ends
    }

    pub(super) fn is_even(&self) -> bool {
        self.order.is_some_and(|order| order.is_even)
    }

    pub(super) fn is_losing(&self) -> bool {
        self.order.is_some_and(|order| order.is_losing)
    }

    /// The most packets in one of its trains.
    pub(super) fn train(&self) -> u8 {
        self.order.filter(|order| order.size.mix().is_none()).map_or(1, |order| order.train)
    }

    pub(super) fn size(&self) -> FrameSize {
        self.order.map(|order| order.size).unwrap_or_default()
    }

    /// When its packets are to be planned anew, if it has load at `time`.
    pub(super) fn next_change(&self, time: f64) -> Option<f64> {
        let order = self.order.filter(|_| self.is_loaded(time))?;
        let ends = if time < self.round_ends { self.round_ends } else { time + order.seconds() };
        Some(ends.min(self.load_ends))
    }

    /// The packets that fall between `start` and `end`: what is left of the round, and then its rate.
    pub fn due(&self, start: f64, end: f64) -> f64 {
        let Some(order) = self.order.filter(|_| self.is_loaded(start)) else { return 0.0 };
        let (end, rest) = (end.min(self.load_ends), self.round_ends - start);
        let within = if rest > 0.0 { self.left * ((end - start) / rest).min(1.0) } else { 0.0 };
        let overtime = (end - start.max(self.round_ends)).max(0.0);
        within + overtime * f64::from(order.packets) / order.seconds()
    }

    /// Books the time from `start` to `end`, in which `sent` packets left. What was missed is not made up for.
    pub(super) fn book(&mut self, start: f64, end: f64, sent: u32, shortfall: Shortfall) {
        let is_whole = shortfall == Shortfall::default();
        self.left =
            (self.left - if is_whole { sent.into() } else { self.due(start, end) }).max(0.0);
        self.effort.add((end.min(self.load_ends) - start).max(0.0), shortfall);
        self.sent = self.sent.wrapping_add(sent);
        self.is_told |= sent > 0;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::wire::frame::tests::route;

    /// For 100 packets in 0.125 s.
    fn duty(holds: bool, consent: f64) -> Duty {
        let bytes = [&[0xd6][..], &[0; 13], &[0, 64], &[0; 16]].concat();
        let order =
            Order { packets: 100, micros: 125_000, holds, ..Order::decode(&bytes).unwrap() };
        Duty {
            ends: route().ends,
            flow: 0,
            order,
            proof: 0,
            consent: Duration::from_secs_f64(consent),
        }
    }

    fn told(stream: &Stream) -> RawDeparture {
        LoadHeader::decode(stream.data.udp_payload().0).unwrap().departure
    }

    #[test]
    fn an_order_holds_for_a_second_at_most_and_no_longer_than_consent() {
        let all = |holds, consent| {
            let mut stream = Stream::default();
            let mark = stream.begin(&duty(holds, consent), &route(), 5.0);
            (stream.due(5.0, 60.0), mark.map(|mark| mark.udp_payload().1))
        };
        assert_eq!(
            [all(false, 2.0), all(true, 2.0), all(true, 0.5)],
            [(100.0, None), (800.0, None), (400.0, None)]
        );
        assert_eq!(all(true, 0.0), (0.0, Some(18)));
    }

    #[test]
    fn a_late_order_costs_nothing_and_a_lapse_is_told_as_a_stall() {
        let mut stream = Stream::default();
        stream.begin(&duty(true, 2.0), &route(), 0.0);
        stream.book(0.0, 0.5, 400, Shortfall::default());
        stream.begin(&duty(true, 2.0), &route(), 0.5);
        assert_eq!((told(&stream).sent(), told(&stream).shortfall()), (400, Shortfall::default()));
        stream.book(0.5, 1.5, 800, Shortfall::default());
        stream.begin(&duty(true, 2.0), &route(), 4.5);
        assert_eq!(told(&stream).sent(), 1200);
        assert!((told(&stream).shortfall().stalled - 0.75).abs() < 0.01);
    }
}
