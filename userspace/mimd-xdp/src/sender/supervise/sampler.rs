//! Sends pairs of echoes among the load, for round trips, jitter, reordering and duplicates.
//!
//! They go through the kernel's stack on the flows' own ports, so they take the load's route and
//! cost the workers nothing.

use std::{
    collections::VecDeque,
    ops::Range,
    time::{Duration, Instant, SystemTime},
};

use mimd_core::{
    samples::{Pair, Tally},
    summary::Contact,
};

use crate::{
    sender::{
        connect::{
            OpenFlow,
            control_socket::{ControlSocket, Query},
        },
        transport::Transport,
    },
    wire::{Grant, layout::MIMD_ECHOES},
};

/// Delivered packets for each pair, which so take at most 0.4% of a link.
const PACKETS_A_PAIR: f64 = 500.0;
/// Pairs that a tick earns even at the lowest rates, and the most that it sends.
const FEWEST_A_TICK: f64 = 0.05;
const MOST_A_TICK: usize = 8;
/// The targets with a bystander that a tick sends pairs to, whether they have load or not.
const WATCHED_A_TICK: usize = 2;
/// Delivered packets for each such turn, and the turns that a tick earns for a target at any rate. Echoes take places in
/// a buffer that counts packets, and more of them would make it look shorter.
const PACKETS_A_WATCH: f64 = 200.0;
const FEWEST_WATCHES: f64 = 0.125;
/// Flows whose counts a tick reads.
const READS_A_TICK: usize = 64;
/// A pair waits so long for its replies and their copies.
const PATIENCE: Duration = Duration::from_millis(2500);

struct FlowState {
    id: usize,
    grant: Grant,
    /// Its acked count when that last earned pairs, and when it last carried one.
    earned_at: u32,
    sampled_at: u32,
    last_rtt: Option<f64>,
}

struct TargetState {
    /// Its place in the list.
    target: usize,
    /// Its flows, and the one that was tried last.
    flows: Range<usize>,
    turn: usize,
    tally: Tally,
    /// With `--bufferbloat`, its flow without load, and what that met.
    bystander: Option<(usize, Tally)>,
}

struct SentPair {
    target: usize,
    flow: usize,
    times: [SystemTime; 2],
    pair: Pair,
}

pub struct Sampler {
    /// The step's time zero.
    begins: Instant,
    flows: Vec<FlowState>,
    targets: Vec<TargetState>,
    /// Where reading counts and sending pairs go on.
    next_flow: usize,
    next_target: usize,
    credit: f64,
    sent: VecDeque<SentPair>,
    /// The number of the first packet in `sent`.
    first_number: u32,
}

impl Sampler {
    pub fn new(open: &[OpenFlow], transport: &dyn Transport, begins: Instant) -> Self {
        let by_target = || open.chunk_by(|a, b| a.plan.target == b.plan.target);
        let (count, mut end, mut targets) = (by_target().count(), 0, Vec::new());
        for flows in by_target() {
            end += flows.len();
            let has_bystander = flows.last().is_some_and(|flow| flow.plan.is_bystander());
            if flows[0].granted.terms.has(MIMD_ECHOES) {
                targets.push(TargetState {
                    target: flows[0].plan.target,
                    flows: end - flows.len()..end - usize::from(has_bystander),
                    bystander: has_bystander.then(|| (end - 1, Tally::new(count))),
                    turn: 0,
                    tally: Tally::new(count),
                });
            }
        }
        let state = |&OpenFlow { id, route, .. }: &OpenFlow| {
            // An earlier step may have left a count.
            let count = transport.latest_ack(id).unwrap_or_default().count;
            FlowState {
                id,
                grant: route.grant,
                earned_at: count,
                sampled_at: count,
                last_rtt: None,
            }
        };
        let flows = open.iter().map(state).collect();
        Self {
            begins,
            flows,
            targets,
            next_flow: 0,
            next_target: 0,
            credit: 0.0,
            sent: VecDeque::new(),
            // A late echo of an earlier step must match no pair of this one.
            first_number: getrandom::u32().unwrap_or(0) >> 2 << 1,
        }
    }

    pub fn tick(&mut self, socket: &ControlSocket, transport: &dyn Transport) {
        self.retire(PATIENCE);
        if self.targets.first().is_some_and(|target| target.bystander.is_some()) {
            self.earn(transport, PACKETS_A_WATCH, FEWEST_WATCHES * self.targets.len() as f64);
            let due = (self.credit as usize).min(WATCHED_A_TICK).min(self.targets.len());
            self.credit = (self.credit - due as f64).min(1.0);
            return (0..due).for_each(|_| self.watch(socket));
        }
        self.earn(transport, PACKETS_A_PAIR, FEWEST_A_TICK);
        for _ in 0..MOST_A_TICK.min(self.targets.len()) {
            if self.credit >= 1.0 {
                self.sample(socket, transport);
            }
        }
    }

    /// Gives each sampled target its figures.
    pub fn finish(mut self, contacts: &mut [Contact]) {
        self.retire(Duration::ZERO);
        for state in self.targets {
            let contact = &mut contacts[state.target];
            contact.round_trips = state.tally.round_trips();
            contact.samples = state.tally.finish();
            contact.bystander_round_trips =
                state.bystander.map(|(_, tally)| tally.round_trips()).unwrap_or_default();
        }
    }

    fn count(&self, flow: usize, transport: &dyn Transport) -> Option<u32> {
        Some(transport.latest_ack(self.flows[flow].id)?.count)
    }

    /// Adds one to the credit for every `price` packets that were delivered, and `fewest` at least.
    fn earn(&mut self, transport: &dyn Transport, price: f64, fewest: f64) {
        let mut packets = 0.0;
        for _ in 0..READS_A_TICK.min(self.flows.len()) {
            self.next_flow = (self.next_flow + 1) % self.flows.len();
            let Some(count) = self.count(self.next_flow, transport) else { continue };
            packets +=
                f64::from(count.wrapping_sub(std::mem::replace(
                    &mut self.flows[self.next_flow].earned_at,
                    count,
                )));
        }
        self.credit = (self.credit + fewest.max(packets / price)).min(2.0 * MOST_A_TICK as f64);
    }

    /// The next target, and its next flow.
    fn next_turn(&mut self) -> (usize, usize) {
        let target = self.next_target;
        self.next_target = (target + 1) % self.targets.len();
        let state = &mut self.targets[target];
        state.turn += 1;
        (target, state.flows.start + state.turn % state.flows.len())
    }

    /// Sends a pair on that flow, and one beside it.
    fn watch(&mut self, socket: &ControlSocket) {
        let (target, flow) = self.next_turn();
        let beside = self.targets[target].bystander.as_ref().map(|(flow, _)| *flow);
        let mut flows = Vec::from_iter([flow].into_iter().chain(beside));
        // A full buffer may have room for the first pair alone.
        let first = self.targets[target].turn % flows.len();
        flows.rotate_left(first);
        flows.into_iter().for_each(|flow| self.send_pair(socket, target, flow));
    }

    /// Sends a pair on that flow, if load has arrived on it since its last pair.
    fn sample(&mut self, socket: &ControlSocket, transport: &dyn Transport) {
        let (target, flow) = self.next_turn();
        let Some(count) =
            self.count(flow, transport).filter(|&count| count != self.flows[flow].sampled_at)
        else {
            return;
        };
        self.flows[flow].sampled_at = count;
        self.credit -= 1.0;
        self.send_pair(socket, target, flow);
    }

    fn send_pair(&mut self, socket: &ControlSocket, target: usize, flow: usize) {
        let (&FlowState { id, grant, .. }, number) =
            (&self.flows[flow], self.first_number + 2 * self.sent.len() as u32);
        let times = [number, number + 1].map(|number| {
            // The kernel times arrivals on this clock.
            let time = SystemTime::now();
            socket.ask(id, Query::Echo(grant, number));
            time
        });
        self.sent.push_back(SentPair {
            target,
            flow,
            times,
            pair: Pair::sent_at(self.begins.elapsed().as_secs_f64()),
        });
    }

    /// Takes the echo of packet `number` on flow `id`.
    pub fn take_reply(&mut self, id: usize, number: u32, arrived: SystemTime) {
        let place = number.wrapping_sub(self.first_number) as usize;
        // A step of the clock gives no round trip, or one past our patience.
        if let Some(sent) =
            self.sent.get_mut(place / 2).filter(|sent| self.flows[sent.flow].id == id)
            && let Ok(rtt) = arrived.duration_since(sent.times[place % 2])
            && rtt < PATIENCE
        {
            sent.pair.replied(place % 2 == 1, rtt.as_secs_f64());
        }
    }

    fn retire(&mut self, age: Duration) {
        while let Some(sent) = self
            .sent
            .pop_front_if(|sent| sent.times[0].elapsed().map_or(true, |waited| waited >= age))
        {
            self.first_number += 2;
            let TargetState { tally, bystander, .. } = &mut self.targets[sent.target];
            let beside = bystander.as_mut().filter(|(flow, _)| *flow == sent.flow);
            beside
                .map_or(tally, |(_, tally)| tally)
                .add(sent.pair, &mut self.flows[sent.flow].last_rtt);
        }
    }
}
