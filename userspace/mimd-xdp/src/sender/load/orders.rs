//! The rounds of a reverse run: from what arrived, through the controller, to the next orders.

use std::{io, sync::Arc, thread, time::Duration};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use mimd_core::{
    control::{Controller, Quota, Round, Shortfall},
    pacing::Spacers,
    plan::FlowPlan,
    settings::Settings,
};

use super::{
    counts::Exchanged,
    trains::LossWatch,
    worker::Instruction,
    workers::{Driver, Shared},
};
use crate::{
    sender::{
        connect::{OpenFlow, longest_rtt},
        live_counts::FlowCounts,
        transport::receive::OrderLine,
    },
    wire::{
        Grant, WirePosition,
        reverse::{HOLD, Order},
    },
};

struct OrderedFlow {
    id: usize,
    grant: Grant,
    dscp: u8,
    counts: Exchanged,
    proof: u32,
    /// The last round whose order holds, until a later one is known to have begun, or it has run out.
    holding: Option<Round>,
}

impl OrderedFlow {
    fn new(flow: &OpenFlow, rounds: u64) -> Self {
        Self {
            id: flow.id,
            grant: flow.route.grant,
            dscp: flow.route.style.dscp,
            counts: Exchanged::resumed(flow.position, rounds),
            proof: 0,
            holding: None,
        }
    }
}

/// Runs the one controller of all flows. It paces nothing, so one thread is enough.
pub struct Orders<'a> {
    controller: Controller,
    flows: Vec<OrderedFlow>,
    line: &'a mut OrderLine,
    instructions: Receiver<Instruction>,
    counts: Option<Arc<FlowCounts>>,
    spacers: Spacers,
    losses: LossWatch,
    last_round: u64,
}

impl<'a> Orders<'a> {
    /// There is none without flows.
    pub fn new(
        line: &'a mut OrderLine,
        flows: &[OpenFlow],
        settings: &Settings,
    ) -> Result<Option<Self>> {
        let mut plans: Vec<FlowPlan> = flows.iter().map(|flow| flow.plan).collect();
        plans.iter_mut().for_each(|plan| plan.worker = 0);
        let (rtt, seed) = (longest_rtt(flows).as_secs_f64(), getrandom::u64()?);
        flows.iter().enumerate().for_each(|(position, flow)| line.assign(position, flow.id));
        Ok(Controller::for_workers(&plans, settings, rtt).pop().map(|controller| Self {
            controller,
            flows: flows.iter().map(|flow| OrderedFlow::new(flow, 0)).collect(),
            line,
            instructions: crossbeam_channel::never(),
            counts: None,
            spacers: Spacers::new(seed),
            losses: LossWatch::default(),
            last_round: 0,
        }))
    }

    fn follow_instructions(&mut self) {
        for instruction in self.instructions.try_iter() {
            match instruction {
                Instruction::Adjust(adjustment) => {
                    self.controller.adjust(&adjustment);
                    if let Some(counts) = &self.counts {
                        let id_at = |position: usize| self.flows[position].id;
                        counts.post_adjusted(&adjustment, &mut self.controller, id_at);
                    }
                }
                Instruction::Add(flow) => {
                    self.line.assign(self.flows.len(), flow.id);
                    self.flows.push(OrderedFlow::new(&flow, self.last_round));
                    self.controller.add_flow(flow.plan);
                }
                // The kernel frames orders.
                Instruction::Readdress(_) => {}
            }
        }
    }

    fn read_arrivals(&mut self) {
        for (position, flow) in self.flows.iter_mut().enumerate() {
            let Some(arrival) = self.line.arrivals.latest(flow.id) else { continue };
            flow.proof = arrival.proof;
            if let Some((ack, departure)) = flow.counts.widen(arrival, self.last_round) {
                flow.holding.take_if(|round| round.number < ack.round);
                self.controller.arrived(position, ack, departure);
                if let Some(counts) = &self.counts {
                    counts.post(flow.id, self.controller.flow_progress(position));
                }
            }
        }
    }

    fn order(&mut self, round: &Round) {
        let (quotas, size) = (self.controller.quotas(), self.controller.frame_size());
        let packets = quotas.iter().map(|quota| quota.packets() as u64).sum();
        let spacer =
            self.spacers.pick(round, quotas, packets).filter(|_| self.controller.wants_spacers());
        let sequence = self.line.next_sequence();
        let is_losing = self.losses.is_losing(self.controller.progress());
        let counts_trains = self.line.arrivals.counts_trains();
        let burst =
            if counts_trains { self.controller.burst_seconds() / round.seconds } else { 0.0 };
        for (position, (flow, &quota)) in self.flows.iter_mut().zip(quotas).enumerate() {
            // A lone packet is no rate: most rounds of such a flow may have none.
            let holds = quota.data() > 1.0;
            flow.holding.take_if(|held| round.start - held.start > HOLD.as_secs_f64());
            if holds {
                flow.holding = Some(*round);
            } else if quota == Quota::Nothing && flow.holding.is_none() {
                continue;
            }
            let own_spacer = spacer.filter(|spacer| spacer.flow == position);
            let order = Order {
                grant: flow.grant,
                sequence,
                round: flow.counts.received.wire_round(round.number),
                size,
                packets: quota.data() as u32,
                micros: (round.seconds * 1e6).round() as u32,
                proof: flow.proof,
                is_even: round.even,
                holds,
                // The mark shows that an order to stop has come through.
                polls: quota.data() == 0.0,
                is_losing,
                dscp: flow.dscp,
                spacer: own_spacer.map_or(0, |spacer| ((256.0 * spacer.share) as u8).max(1)),
                train: (burst * quota.data()) as u8,
            };
            self.line.send(position, flow.id, &order);
        }
        self.line.flush();
        spacer.into_iter().for_each(|spacer| self.controller.polled(spacer.flow));
    }
}

impl Driver for Orders<'_> {
    fn controller(&mut self) -> &mut Controller {
        &mut self.controller
    }

    fn connect(&mut self, counts: Option<Arc<FlowCounts>>) -> Sender<Instruction> {
        let (sender, instructions) = crossbeam_channel::unbounded();
        (self.instructions, self.counts) = (instructions, counts);
        sender
    }

    fn drive(
        &mut self,
        shared: &Shared,
        mut between: impl FnMut(&mut Controller),
    ) -> io::Result<()> {
        let (now, mut due, mut held_until) = (|| shared.begins.elapsed().as_secs_f64(), 0.0, 0.0);
        loop {
            self.read_arrivals();
            between(&mut self.controller);
            self.follow_instructions();
            // While this thread is held up the last orders hold, and those rounds have their load too.
            let time = if due < held_until { due } else { now() };
            let Some(round) = self.controller.begin_round(time) else { return Ok(()) };
            (self.last_round, due) = (round.number, round.end());
            if now() < due {
                self.order(&round);
                held_until = round.start + HOLD.as_secs_f64();
                thread::sleep(Duration::from_secs_f64((due - now()).max(0.0)));
            }
            let ordered: Vec<f64> =
                self.controller.quotas().iter().map(|quota| quota.packets()).collect();
            self.controller.end_round(ordered, Shortfall::default());
        }
    }

    fn positions(&self) -> Vec<(usize, WirePosition)> {
        self.flows.iter().map(|flow| (flow.id, flow.counts.position(self.last_round))).collect()
    }
}
