//! One worker's rounds: from acks, through the controller, to the frames of the next round.

use std::io;

use crossbeam_channel::{Receiver, Sender};
use mimd_core::{
    control::{Ack, Controller, Quota, Round, Shortfall},
    pacing::{Pacer, Spacers},
    units::FrameSize,
};

use super::{
    board::Cells,
    hops::Move,
    transmit::{Clock, Ring, Sending, Stage, Transmitter},
};
use crate::{
    bpf::RawAck,
    wire::frame::{Frame, NARROW, Route},
};

/// Up to this many flows are updated between two rounds, in the time that a backlog covers.
const QUICK_FLOWS: usize = 128;
/// With more, sending goes on during the update, with a chance for a batch after so many flows.
const FLOWS_PER_CHORE: u32 = 16;
/// The time to allow for reading a flow's ack and planning its next round, with sending in between.
const SECONDS_A_FLOW: f64 = 2e-6;
/// How often planning a round goes over the flows.
const PLANNING_PASSES: usize = 5;

/// What a worker keeps of a flow between rounds.
pub struct WireFlow<const N: usize = NARROW> {
    /// The flow's index in the ack map.
    id: usize,
    data: Frame<N>,
    poll: Frame<N>,
    last: RawAck,
    /// The wrapping figures of all acks so far, added up.
    delivered: u64,
    clock_us: u64,
}

impl<const N: usize> WireFlow<N> {
    pub fn new(id: usize, route: Route, size: FrameSize) -> Self {
        let (data, poll) = (Frame::data(&route, size), Frame::poll(&route));
        Self { id, data, poll, last: RawAck::default(), delivered: 0, clock_us: 0 }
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

/// No cache line, nor the pair that a core prefetches, is shared with the next worker.
#[repr(align(128))]
pub struct Worker<R, const N: usize = NARROW> {
    transmitter: Transmitter<R, N>,
    planner: Planner<N>,
}

/// Everything that happens once a round.
struct Planner<const N: usize> {
    controller: Controller,
    flows: Vec<WireFlow<N>>,
    moves: Receiver<Move>,
    board: Option<Cells>,
    /// The round before or after the one that is being sent.
    stage: Stage<N>,
    spacers: Spacers,
    /// The flow that carries the staged spacer.
    spacer_flow: usize,
    /// Rounds that earlier controllers used up. On the wire, numbers go on from there.
    earlier_rounds: u64,
    last_round: u64,
}

impl<R: Ring, const N: usize> Worker<R, N> {
    /// `flows` are in the controller's order, which is that of their numbers.
    pub fn new(controller: Controller, ring: R, flows: Vec<WireFlow<N>>, seed: u64) -> Self {
        let [first, second] = [0, 1].map(|stage| Stage::new(flows.len(), seed ^ stage));
        let spacers = Spacers::new(seed ^ 2);
        Self {
            transmitter: Transmitter::new(
                ring,
                first,
                Pacer::new(seed ^ 3),
                controller.frame_size(),
            ),
            planner: Planner {
                controller,
                flows,
                moves: crossbeam_channel::never(),
                board: None,
                stage: second,
                spacers,
                spacer_flow: 0,
                earlier_rounds: 0,
                last_round: 0,
            },
        }
    }

    pub fn controller(&mut self) -> &mut Controller {
        &mut self.planner.controller
    }

    pub fn ring(&self) -> &R {
        &self.transmitter.ring
    }

    /// The way to tell the worker that a flow's next hop has a new MAC.
    pub(super) fn moves(&mut self) -> Sender<Move> {
        let sender;
        (sender, self.planner.moves) = crossbeam_channel::unbounded();
        sender
    }

    pub(super) fn post_to(&mut self, board: Cells) {
        self.planner.board = Some(board);
    }

    /// Puts a new controller in charge of the same flows.
    pub fn hand_over(&mut self, controller: Controller) {
        let planner = &mut self.planner;
        planner.earlier_rounds += std::mem::take(&mut planner.last_round);
        planner.flows.iter_mut().for_each(|flow| flow.delivered = 0);
        (planner.controller, planner.board) = (controller, None);
        self.transmitter.pacer = Pacer::new(planner.earlier_rounds);
    }

    /// Runs rounds until the controller ends them, and calls `between` before it plans each.
    pub fn run(
        &mut self,
        clock: &mut impl Clock,
        latest_ack: impl Fn(usize) -> Option<RawAck>,
        mut between: impl FnMut(&mut Controller),
    ) -> io::Result<()> {
        let Self { transmitter, planner } = self;
        let overlaps = planner.flows.len() > QUICK_FLOWS;
        let mut next = planner.plan(clock.now(), || {});
        let mut unbooked = None;
        while let Some(round) = next {
            if transmitter.begin(&round, &mut planner.stage) {
                planner.controller.polled(planner.spacer_flow);
            }
            if overlaps {
                let flows = planner.flows.len();
                // Halfway through, most counts for the round before are back. Very many flows cannot wait.
                let lead =
                    (flows as f64 * SECONDS_A_FLOW).clamp(0.5 * round.seconds, 0.8 * round.seconds);
                let [booked, read, planned] =
                    [1.0, 0.6, 0.2].map(|share| round.end() - share * lead);
                if let Some(shortfall) = unbooked {
                    book(
                        &mut planner.controller,
                        &planner.stage,
                        shortfall,
                        chores(transmitter, clock, flows, booked),
                    );
                }
                transmitter.send_until(booked, clock);
                planner.read_acks(&latest_ack, chores(transmitter, clock, flows, read));
                between(&mut planner.controller);
                next = planner.plan(
                    clock.now(),
                    chores(transmitter, clock, PLANNING_PASSES * flows, planned),
                );
            }
            unbooked = transmitter.send_until(f64::INFINITY, clock);
            if let Some(fault) = transmitter.fault.take() {
                planner.controller.stop_load();
                return Err(fault);
            }
            if !overlaps || next.is_none() {
                book(
                    &mut planner.controller,
                    &transmitter.stage,
                    unbooked.unwrap_or_default(),
                    || {},
                );
            }
            if !overlaps {
                planner.read_acks(&latest_ack, || {});
                between(&mut planner.controller);
                next = planner.plan(clock.now(), || {});
            }
        }
        Ok(())
    }
}

/// What to call after each of the `steps` of an update, so that the current round goes on. A busy
/// worker spreads them evenly up to `deadline`: done at once, they would cost it packets then, and
/// the rule would keep it below its limit for the rest of the round.
fn chores<R: Ring, const N: usize>(
    transmitter: &mut Transmitter<R, N>,
    clock: &impl Clock,
    steps: usize,
    deadline: f64,
) -> impl FnMut() {
    let (began, mut done) = (clock.now(), 0_u32);
    let seconds_a_step = (deadline - began) / steps as f64;
    move || {
        done += 1;
        if done % FLOWS_PER_CHORE == 0 {
            transmitter.keep_up(deadline.min(began + f64::from(done) * seconds_a_step), clock);
        }
    }
}

fn book<const N: usize>(
    controller: &mut Controller,
    stage: &Stage<N>,
    shortfall: Shortfall,
    mut meanwhile: impl FnMut(),
) {
    controller.end_round(
        stage.flows.iter().inspect(|_| meanwhile()).map(|flow| flow.sent.into()),
        shortfall,
    );
}

impl<const N: usize> Planner<N> {
    fn follow_moves(&mut self) {
        for (id, mac) in self.moves.try_iter() {
            if let Ok(index) = self.flows.binary_search_by_key(&id, |flow| flow.id) {
                let WireFlow { data, poll, .. } = &mut self.flows[index];
                [data, poll].into_iter().for_each(|frame| frame.readdress(mac));
            }
        }
    }

    fn read_acks(
        &mut self,
        latest_ack: impl Fn(usize) -> Option<RawAck>,
        mut meanwhile: impl FnMut(),
    ) {
        for (index, flow) in self.flows.iter_mut().enumerate() {
            if let Some(ack) = latest_ack(flow.id)
                .and_then(|raw| flow.widen(raw, self.earlier_rounds + self.last_round))
            {
                self.controller.acked(
                    index,
                    Ack { round: ack.round.saturating_sub(self.earlier_rounds), ..ack },
                );
                if let Some(board) = &self.board {
                    board.post(flow.id, self.controller.flow_progress(index));
                }
            }
            meanwhile();
        }
    }

    /// Has the controller begin the next round, and stages its frames.
    fn plan(&mut self, now: f64, mut meanwhile: impl FnMut()) -> Option<Round> {
        let round = self.controller.begin_round_with(now, &mut meanwhile)?;
        self.last_round = round.number;
        self.follow_moves();
        let (number, quotas) =
            ((self.earlier_rounds + round.number) as u16, self.controller.quotas());
        let flows = self.flows.iter().zip(&mut self.stage.flows).zip(quotas);
        self.stage.packets = self.stage.order.begin(flows.map(|((flow, sending), &quota)| {
            let frame = if quota == Quota::Poll { &flow.poll } else { &flow.data };
            *sending = Sending { frame: frame.for_round(number), sent: 0 };
            meanwhile();
            quota.packets() as u32
        }));
        while !self.stage.order.prepare(1) {
            meanwhile();
        }
        self.stage.spacer = self.spacers.pick(&round, quotas, self.stage.packets).map(|spacer| {
            self.spacer_flow = spacer.flow;
            self.flows[spacer.flow]
                .poll
                .spacer(self.controller.frame_size(), spacer.share)
                .for_round(number)
        });
        Some(round)
    }
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod wrap_test;
