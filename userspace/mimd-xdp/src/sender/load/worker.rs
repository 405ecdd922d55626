//! One worker's rounds: from acks, through the controller, to the frames of the next round.

use std::{collections::HashMap, io, sync::Arc};

use crossbeam_channel::{Receiver, Sender};
use mimd_core::{
    control::{Adjustment, Controller, Quota, Round, Shortfall},
    pacing::{Pacer, Spacers},
    units::FrameSize,
};

use super::{
    clock::RunClock,
    counts::Received,
    trains::{LossWatch, TrainLength},
    transmit::{Clock, Sample, Sending, Stage, Transmitter},
    workers::{Driver, Shared},
};
use crate::{
    sender::{connect::OpenFlow, live_counts::FlowCounts, transport::Ring},
    wire::{
        RawAck, WirePosition,
        frame::{Frame, Mac, NARROW, Route},
        layout::MIMD_COUNTS_TRAINS,
    },
};

/// Up to this many flows are updated between two rounds, in the time that a backlog covers.
const QUICK_FLOWS: usize = 128;
/// With more, sending goes on during the update, with a chance for a batch after so many flows.
const FLOWS_PER_CHORE: u32 = 16;
/// The time to allow for reading a flow's ack and planning its next round, with sending in between.
const SECONDS_A_FLOW: f64 = 2e-6;
/// How often planning a round goes over the flows.
const PLANNING_PASSES: usize = 5;

/// What a worker is told between two rounds.
pub enum Instruction {
    /// The next hops of these flows, by id, have new MACs.
    Readdress(HashMap<usize, Mac>),
    /// This flow is open now, and the worker's.
    Add(Box<OpenFlow>),
    /// The planner wants this of whichever worker has the flow.
    Adjust(Adjustment),
}

/// What a worker keeps of a flow between rounds.
pub struct WireFlow<const N: usize = NARROW> {
    /// The flow's index in the ack map.
    id: usize,
    data: Frame<N>,
    poll: Frame<N>,
    /// For each data packet that its rate counts so many more are sent, which end at this router.
    expiring: u16,
    hops: u8,
    /// Whether its reflector counts them.
    takes_trains: bool,
    received: Received,
}

impl<const N: usize> WireFlow<N> {
    pub fn new(id: usize, route: Route, size: FrameSize) -> Self {
        let (data, poll) = (Frame::data(&route, size), Frame::poll(&route));
        Self {
            id,
            data,
            poll,
            expiring: 0,
            hops: route.style.hops.unwrap_or(0),
            takes_trains: false,
            received: Received::default(),
        }
    }

    /// For a `flow` that joins a controller which has begun `rounds` rounds.
    pub(super) fn of(flow: &OpenFlow, size: FrameSize, rounds: u64) -> Self {
        Self {
            expiring: (flow.plan.thinning() - 1) as u16,
            takes_trains: flow.granted.terms.has(MIMD_COUNTS_TRAINS) && size.mix().is_none(),
            ..Self::new(flow.id, flow.route, size).resumed(flow.position, rounds)
        }
    }

    /// The same for a flow that stands at `position` when the controller has begun `rounds` rounds.
    pub fn resumed(self, position: WirePosition, rounds: u64) -> Self {
        Self { received: Received::resumed(position, rounds), ..self }
    }

    fn wire_round(&self, round: u64) -> u16 {
        self.received.wire_round(round)
    }
}

/// No cache line, nor the pair that a core prefetches, is shared with the next worker.
#[repr(align(128))]
pub struct Worker<R, const N: usize = NARROW> {
    transmitter: Transmitter<R, N>,
    rounds: RoundKeeper<N>,
}

/// Everything that happens once a round.
struct RoundKeeper<const N: usize> {
    controller: Controller,
    flows: Vec<WireFlow<N>>,
    instructions: Receiver<Instruction>,
    counts: Option<Arc<FlowCounts>>,
    /// The round before or after the one that is being sent.
    stage: Stage<N>,
    spacers: Spacers,
    losses: LossWatch,
    last_round: u64,
}

impl<R: Ring, const N: usize> Worker<R, N> {
    /// `flows` are in the controller's order.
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
            rounds: RoundKeeper {
                controller,
                flows,
                instructions: crossbeam_channel::never(),
                counts: None,
                stage: second,
                spacers,
                losses: LossWatch::default(),
                last_round: 0,
            },
        }
    }

    pub fn controller(&mut self) -> &mut Controller {
        &mut self.rounds.controller
    }

    pub fn ring(&self) -> &R {
        &self.transmitter.ring
    }

    pub(crate) fn into_ring(self) -> R {
        self.transmitter.ring
    }

    /// Runs rounds until the controller ends them, and calls `between` before it plans each.
    pub fn run(
        &mut self,
        clock: &mut impl Clock,
        latest_ack: impl Fn(usize) -> Option<RawAck>,
        mut between: impl FnMut(&mut Controller),
    ) -> io::Result<()> {
        let Self { transmitter, rounds } = self;
        transmitter.assign(rounds.flows.iter().map(|flow| flow.id));
        let mut next = rounds.plan(clock.now(), None, || {});
        let mut unbooked = None;
        while let Some(round) = next {
            transmitter.assign(rounds.flows.iter().map(|flow| flow.id));
            if let Some(flow) = transmitter.begin(&round, &mut rounds.stage) {
                rounds.controller.polled(flow);
            }
            let overlaps = rounds.flows.len() > QUICK_FLOWS;
            if overlaps {
                let flows = rounds.flows.len();
                // Halfway through, most counts for the round before are back. Very many flows cannot wait.
                let lead =
                    (flows as f64 * SECONDS_A_FLOW).clamp(0.5 * round.seconds, 0.8 * round.seconds);
                let [booked, read, planned] =
                    [1.0, 0.65, 0.1].map(|share| round.end() - share * lead);
                if let Some(shortfall) = unbooked {
                    book(
                        &mut rounds.controller,
                        &rounds.stage,
                        shortfall,
                        chores(transmitter, clock, flows, booked),
                    );
                }
                transmitter.send_until(booked, clock);
                rounds.read_acks(&latest_ack, chores(transmitter, clock, flows, read));
                between(&mut rounds.controller);
                let train = transmitter.train_length(|| rounds.is_losing());
                next = rounds.plan(
                    clock.now(),
                    train,
                    chores(transmitter, clock, PLANNING_PASSES * flows, planned),
                );
            }
            unbooked = transmitter.send_until(f64::INFINITY, clock);
            if let Some(fault) = transmitter.fault.take() {
                // The rest of the round was not sent, through no overload.
                let shortfall = Shortfall { shed: 0.0, stalled: 1.0 };
                book(&mut rounds.controller, &transmitter.stage, shortfall, || {});
                rounds.controller.stop_load();
                return Err(fault);
            }
            if !overlaps || next.is_none() {
                book(
                    &mut rounds.controller,
                    &transmitter.stage,
                    unbooked.take().unwrap_or_default(),
                    || {},
                );
            }
            if !overlaps {
                rounds.read_acks(&latest_ack, || {});
                between(&mut rounds.controller);
                let train = transmitter.train_length(|| rounds.is_losing());
                next = rounds.plan(clock.now(), train, || {});
            }
        }
        Ok(())
    }
}

impl<R: Ring + Send, const N: usize> Driver for Worker<R, N> {
    fn controller(&mut self) -> &mut Controller {
        &mut self.rounds.controller
    }

    fn connect(&mut self, counts: Option<Arc<FlowCounts>>) -> Sender<Instruction> {
        let (sender, instructions) = crossbeam_channel::unbounded();
        (self.rounds.instructions, self.rounds.counts) = (instructions, counts);
        sender
    }

    fn drive(&mut self, shared: &Shared, between: impl FnMut(&mut Controller)) -> io::Result<()> {
        let controller = &self.rounds.controller;
        let clock = RunClock::new(shared.begins, controller.repays_stalls());
        let mut clock = if controller.shares_its_host() { clock.sharing() } else { clock };
        self.run(&mut clock, |id| shared.transport.latest_ack(id), between)
    }

    fn dropped(&self) -> u64 {
        self.ring().dropped()
    }

    fn positions(&self) -> Vec<(usize, WirePosition)> {
        let RoundKeeper { flows, last_round, .. } = &self.rounds;
        flows.iter().map(|flow| (flow.id, flow.received.position(*last_round))).collect()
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

impl<const N: usize> RoundKeeper<N> {
    fn is_losing(&mut self) -> bool {
        self.losses.is_losing(self.controller.progress())
    }

    fn follow_instructions(&mut self) {
        for instruction in self.instructions.try_iter() {
            match instruction {
                Instruction::Readdress(macs) => {
                    for WireFlow { id, data, poll, .. } in &mut self.flows {
                        if let Some(&mac) = macs.get(id) {
                            [data, poll].into_iter().for_each(|frame| frame.readdress(mac));
                        }
                    }
                }
                Instruction::Adjust(adjustment) => {
                    self.controller.adjust(&adjustment);
                    if let Some(counts) = &self.counts {
                        let id_at = |position: usize| self.flows[position].id;
                        counts.post_adjusted(&adjustment, &mut self.controller, id_at);
                    }
                }
                Instruction::Add(flow) => {
                    self.flows.push(WireFlow::of(
                        &flow,
                        self.controller.frame_size(),
                        self.last_round,
                    ));
                    self.controller.add_flow(flow.plan);
                }
            }
        }
    }

    fn read_acks(
        &mut self,
        latest_ack: impl Fn(usize) -> Option<RawAck>,
        mut meanwhile: impl FnMut(),
    ) {
        for (index, flow) in self.flows.iter_mut().enumerate() {
            if let Some(ack) =
                latest_ack(flow.id).and_then(|raw| flow.received.widen(raw, self.last_round))
            {
                self.controller.acked(index, ack);
                if let Some(counts) = &self.counts {
                    counts.post(flow.id, self.controller.flow_progress(index));
                }
            }
            meanwhile();
        }
    }

    /// Has the controller begin the next round, and stages its frames.
    fn plan(
        &mut self,
        now: f64,
        train: Option<TrainLength>,
        mut meanwhile: impl FnMut(),
    ) -> Option<Round> {
        self.follow_instructions();
        let round = self.controller.begin_round_with(now, &mut meanwhile)?;
        self.last_round = round.number;
        self.stage.resize(self.flows.len());
        let quotas = self.controller.quotas();
        let (flows, samples) =
            (self.flows.iter().zip(&mut self.stage.flows).zip(quotas), &mut self.stage.samples);
        self.stage.packets = self.stage.order.begin(flows.enumerate().map(
            |(position, ((flow, sending), &quota))| {
                let frame = if quota == Quota::Poll { &flow.poll } else { &flow.data };
                let named = flow.wire_round(self.controller.named_round(position));
                *sending = Sending { frame: frame.for_round(named), sent: 0 };
                meanwhile();
                if N == NARROW || flow.expiring == 0 {
                    return quota.packets() as u32;
                }
                let expiring = (quota.data() * f64::from(flow.expiring)) as u32;
                samples.resize(samples.len().max(position + 1), Sample::default());
                samples[position] = Sample {
                    packets: expiring.saturating_add(quota.packets() as u32),
                    expiring,
                    hops: flow.hops,
                };
                samples[position].packets
            },
        ));
        let burst = self.controller.burst_seconds() / round.seconds;
        self.stage.form_trains(round.seconds, train, |position, packets| {
            if self.flows[position].takes_trains { burst * f64::from(packets) } else { 1.0 }
        });
        while !self.stage.order.prepare(1) {
            meanwhile();
        }
        let spacer = self.spacers.pick(&round, quotas, self.stage.packets);
        self.stage.spacer = spacer.filter(|_| self.controller.wants_spacers()).map(|spacer| {
            let flow = &self.flows[spacer.flow];
            let frame = flow.poll.spacer(self.controller.frame_size(), spacer.share);
            let named = flow.wire_round(self.controller.named_round(spacer.flow));
            (spacer.flow, frame.for_round(named))
        });
        Some(round)
    }
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod wrap_test;
