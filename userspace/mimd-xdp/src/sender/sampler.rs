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

use super::{
    connect::OpenFlow,
    lines::{Lines, Query, Reply},
};
use crate::{bpf::AckCounter, wire::layout::MIMD_ECHOES};

/// Delivered packets for each pair, which so take at most 0.4% of a link.
const PACKETS_A_PAIR: f64 = 500.0;
/// Pairs that a tick earns even at the lowest rates, and the most that it sends.
const FEWEST_A_TICK: f64 = 0.05;
const MOST_A_TICK: usize = 8;
/// Flows whose counts a tick reads.
const READS_A_TICK: usize = 64;
/// A pair waits so long for its replies and their copies.
const PATIENCE: Duration = Duration::from_millis(2500);

#[derive(Clone, Copy, Default)]
struct FlowState {
    /// Its acked count when that last earned pairs, and when it last carried one.
    earned_at: u32,
    sampled_at: u32,
    last_rtt: Option<f64>,
}

struct TargetState {
    /// Its flows, and the one that was tried last.
    flows: Range<usize>,
    turn: usize,
    tally: Tally,
}

struct Sent {
    target: usize,
    flow: usize,
    times: [SystemTime; 2],
    pair: Pair,
}

pub struct Sampler<'a> {
    /// The run's time zero.
    pub begins: Instant,
    lines: &'a Lines,
    open: &'a [OpenFlow],
    acks: &'a AckCounter,
    flows: Vec<FlowState>,
    targets: Vec<TargetState>,
    /// Where reading counts and sending pairs go on.
    next_flow: usize,
    next_target: usize,
    credit: f64,
    sent: VecDeque<Sent>,
    /// The number of the first packet in `sent`.
    first_number: u32,
}

impl<'a> Sampler<'a> {
    pub fn new(lines: &'a Lines, open: &'a [OpenFlow], acks: &'a AckCounter) -> Self {
        let by_target = || open.chunk_by(|a, b| a.plan.target == b.plan.target);
        let (count, mut end, mut targets) = (by_target().count(), 0, Vec::new());
        for flows in by_target() {
            end += flows.len();
            if flows[0].granted.terms.has(MIMD_ECHOES) {
                targets.push(TargetState {
                    flows: end - flows.len()..end,
                    turn: 0,
                    tally: Tally::new(count),
                });
            }
        }
        let flows = vec![FlowState::default(); open.len()];
        Self {
            begins: Instant::now(),
            lines,
            open,
            acks,
            flows,
            targets,
            next_flow: 0,
            next_target: 0,
            credit: 0.0,
            sent: VecDeque::new(),
            first_number: 0,
        }
    }

    pub fn tick(&mut self) {
        self.take_replies();
        self.retire(PATIENCE);
        self.earn();
        for _ in 0..MOST_A_TICK.min(self.targets.len()) {
            if self.credit >= 1.0 {
                self.send_pair();
            }
        }
    }

    /// Gives each sampled target its figures.
    pub fn finish(mut self, contacts: &mut [Contact]) {
        self.take_replies();
        self.retire(Duration::ZERO);
        for state in self.targets {
            let contact = &mut contacts[self.open[state.flows.start].plan.target];
            contact.round_trips = state.tally.round_trips();
            contact.samples = state.tally.finish();
        }
    }

    fn count(&self, flow: usize) -> Option<u32> {
        Some(self.acks.latest(self.open[flow].id)?.count)
    }

    fn earn(&mut self) {
        let mut packets = 0.0;
        for _ in 0..READS_A_TICK.min(self.flows.len()) {
            self.next_flow = (self.next_flow + 1) % self.flows.len();
            let Some(count) = self.count(self.next_flow) else { continue };
            packets +=
                f64::from(count.wrapping_sub(std::mem::replace(
                    &mut self.flows[self.next_flow].earned_at,
                    count,
                )));
        }
        self.credit = (self.credit + FEWEST_A_TICK.max(packets / PACKETS_A_PAIR))
            .min(2.0 * MOST_A_TICK as f64);
    }

    /// Takes the next target's next flow, if load has arrived on it since its last pair.
    fn send_pair(&mut self) {
        let target = self.next_target;
        self.next_target = (target + 1) % self.targets.len();
        let state = &mut self.targets[target];
        state.turn += 1;
        let flow = state.flows.start + state.turn % state.flows.len();
        let Some(count) = self.count(flow).filter(|&count| count != self.flows[flow].sampled_at)
        else {
            return;
        };
        self.flows[flow].sampled_at = count;
        self.credit -= 1.0;
        let (OpenFlow { id, route, .. }, number) =
            (&self.open[flow], self.first_number + 2 * self.sent.len() as u32);
        let times = [number, number + 1].map(|number| {
            // The kernel times arrivals on this clock.
            let time = SystemTime::now();
            self.lines.ask(*id, Query::Echo(route.grant, number));
            time
        });
        self.sent.push_back(Sent {
            target,
            flow,
            times,
            pair: Pair::sent_at(self.begins.elapsed().as_secs_f64()),
        });
    }

    fn take_replies(&mut self) {
        for (id, reply) in self.lines.replies(Duration::ZERO).unwrap_or_default() {
            let Reply::Echo(number, arrived) = reply else { continue };
            let place = number.wrapping_sub(self.first_number) as usize;
            // A step of the clock gives no round trip, or one past our patience.
            if let Some(sent) =
                self.sent.get_mut(place / 2).filter(|sent| self.open[sent.flow].id == id)
                && let Ok(rtt) = arrived.duration_since(sent.times[place % 2])
                && rtt < PATIENCE
            {
                sent.pair.replied(place % 2 == 1, rtt.as_secs_f64());
            }
        }
    }

    fn retire(&mut self, age: Duration) {
        while let Some(sent) = self
            .sent
            .pop_front_if(|sent| sent.times[0].elapsed().map_or(true, |waited| waited >= age))
        {
            self.first_number += 2;
            self.targets[sent.target].tally.add(sent.pair, &mut self.flows[sent.flow].last_rtt);
        }
    }
}
