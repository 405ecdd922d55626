//! One worker's send loop. It allocates and locks nothing per packet.

use std::io;

use mimd_core::{
    control::{Ack, Controller, Quota, Round, Shortfall},
    pacing::{Order, Pacer, Spacers, Step},
    units::FrameSize,
};

use crate::{
    bpf::RawAck,
    wire::frame::{Frame, Route},
};

/// Where frames go.
pub trait Ring {
    /// How many frames may be pushed now.
    fn room(&mut self) -> usize;
    fn push(&mut self, frame: &Frame);
    /// Sends what was pushed.
    fn flush(&mut self) -> io::Result<()>;
}

pub trait Clock {
    fn now(&self) -> f64;
    /// Returns at `until`, and should not return more than `grace` after it.
    fn wait(&mut self, until: f64, grace: f64);
}

/// What a worker keeps of a flow between rounds.
pub struct WireFlow {
    /// The flow's index in the ack map.
    id: usize,
    route: Route,
    data: Frame,
    poll: Frame,
    last: RawAck,
    /// The wrapping figures of all acks so far, added up.
    delivered: u64,
    clock_us: u64,
}

impl WireFlow {
    pub fn new(id: usize, route: Route, size: FrameSize) -> Self {
        let (data, poll) = (Frame::data(&route, size), Frame::poll(&route));
        Self { id, route, data, poll, last: RawAck::default(), delivered: 0, clock_us: 0 }
    }

    /// Unwraps an ack that is new, and for a round that has begun.
    fn widen(&mut self, raw: RawAck, current: u64) -> Option<Ack> {
        let age = (current as u16).wrapping_sub(raw.round);
        let round = current
            .checked_sub(age.into())
            .filter(|_| raw.round != self.last.round && age < 1 << 15)?;
        self.delivered += u64::from(raw.count.wrapping_sub(self.last.count));
        self.clock_us += u64::from(raw.clock_us.wrapping_sub(self.last.clock_us));
        self.last = raw;
        Some(Ack { round, delivered: self.delivered as f64, clock: self.clock_us as f64 * 1e-6 })
    }
}

/// What the loop touches for each packet of a flow.
struct Sending {
    frame: Frame,
    sent: u32,
}

pub struct Worker<R> {
    pub controller: Controller,
    pub ring: R,
    flows: Vec<WireFlow>,
    sending: Vec<Sending>,
    order: Order,
    pacer: Pacer,
    spacers: Spacers,
    /// Rounds that earlier controllers used up. On the wire, numbers go on from there.
    earlier_rounds: u64,
    last_round: u64,
}

impl<R: Ring> Worker<R> {
    /// `flows` are in the controller's order.
    pub fn new(controller: Controller, ring: R, flows: Vec<WireFlow>, seed: u64) -> Self {
        let sending =
            flows.iter().map(|flow| Sending { frame: flow.poll.clone(), sent: 0 }).collect();
        let order = Order::new(flows.len(), seed);
        Self {
            controller,
            ring,
            flows,
            sending,
            order,
            pacer: Pacer::new(!seed),
            spacers: Spacers::new(seed.rotate_left(32)),
            earlier_rounds: 0,
            last_round: 0,
        }
    }

    /// Puts a new controller in charge of the same flows.
    pub fn hand_over(&mut self, controller: Controller) {
        self.earlier_rounds += std::mem::take(&mut self.last_round);
        self.pacer = Pacer::new(self.earlier_rounds);
        self.flows.iter_mut().for_each(|flow| flow.delivered = 0);
        self.controller = controller;
    }

    /// Runs rounds until the controller ends them, and calls `between` after each.
    pub fn run(
        &mut self,
        clock: &mut impl Clock,
        latest_ack: impl Fn(usize) -> Option<RawAck>,
        mut between: impl FnMut(&mut Controller, &Round),
    ) -> io::Result<()> {
        while let Some(round) = self.controller.begin_round(clock.now()) {
            self.last_round = round.number;
            self.prepare(&round);
            let shortfall = self.send(clock).inspect_err(|_| self.controller.stop_load())?;
            self.controller.end_round(self.sending.iter().map(|flow| flow.sent.into()), shortfall);
            for (index, flow) in self.flows.iter_mut().enumerate() {
                let ack = latest_ack(flow.id)
                    .and_then(|raw| flow.widen(raw, self.earlier_rounds + round.number));
                if let Some(ack) = ack {
                    self.controller.acked(
                        index,
                        Ack { round: ack.round.saturating_sub(self.earlier_rounds), ..ack },
                    );
                }
            }
            between(&mut self.controller, &round);
        }
        Ok(())
    }

    fn prepare(&mut self, round: &Round) {
        let number = (self.earlier_rounds + round.number) as u16;
        let flows = self.flows.iter().zip(&mut self.sending).zip(self.controller.quotas());
        let packets = self.order.begin(flows.map(|((flow, sending), quota)| {
            let (frame, packets) = match *quota {
                Quota::Data(packets) => (&flow.data, packets as u32),
                Quota::Poll => (&flow.poll, 1),
                Quota::Nothing => (&flow.poll, 0),
            };
            *sending = Sending { frame: frame.clone(), sent: 0 };
            sending.frame.set_round(number);
            packets
        }));
        self.pacer.begin(round, packets);
        let spacer = self.spacers.pick(round, self.controller.quotas());
        if let Some(spacer) = spacer.filter(|_| packets > 0 && self.ring.room() > 0) {
            let flow = &self.flows[spacer.flow];
            let mut frame = Frame::spacer(&flow.route, &flow.data, spacer.share);
            frame.set_round(number);
            // It leaves with the round's first batch.
            self.ring.push(&frame);
            self.controller.polled(spacer.flow);
        }
    }

    fn send(&mut self, clock: &mut impl Clock) -> io::Result<Shortfall> {
        loop {
            match self.pacer.step(clock.now()) {
                Step::Send(due) => {
                    let packets = due.min(self.ring.room());
                    for flow in self.order.by_ref().take(packets) {
                        let flow = &mut self.sending[flow];
                        self.ring.push(&flow.frame);
                        flow.sent += 1;
                    }
                    self.ring.flush()?;
                    self.pacer.sent(packets);
                }
                Step::Wait { until, grace } => clock.wait(until, grace),
                Step::Done(shortfall) => return Ok(shortfall),
            }
        }
    }
}

#[cfg(test)]
mod tests;
