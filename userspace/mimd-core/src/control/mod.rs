//! The controller: acked counts and time go in, packets per flow and round come out.
//!
//! A driver repeats [`Controller::begin_round`], sends the [`Controller::quotas`], calls
//! [`Controller::end_round`], and passes on each flow's latest [`Ack`].

mod cap;
mod feedback;
mod flow;
mod schedule;

pub use feedback::Ack;
pub use schedule::Schedule;

use crate::{
    ledger::{FlowRecord, Totals},
    plan::{FlowPlan, Settings},
};
use cap::CapShare;
use flow::Flow;

/// Round 0 stands for "none yet" in a reflector.
const FIRST_ROUND: u64 = 1;
const SHORTEST_ROUND: f64 = 0.01;
const LONGEST_ROUND: f64 = 0.25;
/// A shorter stall leaves a reflector time enough to ack before its consent lapses.
const LONG_STALL: f64 = 1.0;
/// Rounds of polls after the load, so that packets which were overtaken are still counted.
const CLOSING_ROUNDS: u64 = 3;
/// The longest wait for the last counts.
const CLOSING_SECONDS: f64 = 1.5;

/// A span of time in which every rate is constant.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Round {
    /// Counts up by one.
    pub number: u64,
    /// When it begins.
    pub start: f64,
    /// How long it lasts.
    pub seconds: f64,
}

impl Round {
    /// When it ends.
    pub fn end(&self) -> f64 {
        self.start + self.seconds
    }
}

/// What a flow sends in a round.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Quota {
    /// No packet.
    Nothing,
    /// One small packet that asks for an ack and is not counted.
    Poll,
    /// This many data packets.
    Data(f64),
}

/// The shares of a round's packets that the sender did not send.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Shortfall {
    /// It was working and could not keep up. This is loss at its own queue.
    pub shed: f64,
    /// It was held up, whatever its load. Feeding this back would cut rates for no reason.
    pub stalled: f64,
}

/// The rates of one worker's flows.
#[derive(Debug)]
pub struct Controller {
    settings: Settings,
    flows: Vec<Flow>,
    quotas: Vec<Quota>,
    cap: Option<CapShare>,
    round: Round,
    round_seconds: f64,
    /// The share of every rate that the cap lets through in this round.
    admitted: f64,
    load_ends: f64,
    /// The first round without load.
    closing: Option<Round>,
}

impl Controller {
    /// One controller for each worker that `flows` names, with that worker's flows in order.
    /// `rtt` is the longest round trip that the handshakes measured.
    pub fn for_workers(flows: &[FlowPlan], settings: &Settings, rtt: f64) -> Vec<Self> {
        let workers = flows.iter().map(|flow| flow.worker + 1).max().unwrap_or(0);
        // Bounded feedback records need a bounded delay in rounds, and the floor of one packet a
        // round must stay a small load however many flows there are.
        let round_seconds =
            (rtt / 8.0).max(flows.len() as f64 / 100e3).clamp(SHORTEST_ROUND, LONGEST_ROUND);
        let cap = settings.max_rate.map(|cap| cap.pps(settings.frame_size));
        let mut caps = cap.into_iter().flat_map(|cap| CapShare::split(cap, workers));
        let controller = |worker: usize| {
            let own = flows.iter().enumerate().filter(|(_, plan)| plan.worker == worker);
            // Golden-ratio phases keep equal flows from all rounding up in the same round.
            let flow = |(index, plan): (usize, &FlowPlan)| {
                let phase = (0.5 + index as f64 * 0.618_033_988_75).fract();
                Flow::new(*plan, 1.0 / round_seconds, settings.duration, phase)
            };
            let flows: Vec<Flow> = own.map(flow).collect();
            Self {
                settings: *settings,
                quotas: vec![Quota::Nothing; flows.len()],
                flows,
                cap: caps.next(),
                round: Round { number: FIRST_ROUND - 1, start: 0.0, seconds: 0.0 },
                round_seconds,
                admitted: 1.0,
                load_ends: settings.duration,
                closing: None,
            }
        };
        (0..workers).map(controller).collect()
    }

    /// Begins the next round, or returns `None` once the load is over and the last counts are in.
    pub fn begin_round(&mut self, now: f64) -> Option<Round> {
        let mut start = self.round.end();
        if now - start > self.round_seconds {
            self.sit_out(now);
            start = now;
        }
        let left = self.load_ends - start;
        let running = left > 1e-6;
        let seconds = if running { self.round_seconds.min(left) } else { self.round_seconds };
        self.round = Round { number: self.round.number + 1, start, seconds };
        let round = self.round;
        let mut last_poll = 0;
        if !running {
            let closing = *self.closing.get_or_insert(round);
            last_poll = closing.number + CLOSING_ROUNDS - 1;
            let settled = self.flows.iter().all(|flow| flow.is_settled_by(last_poll, start));
            if settled || start - closing.start > CLOSING_SECONDS {
                return None;
            }
        }
        let wanted = self.flows.iter_mut().map(|flow| flow.want(&round, running)).sum();
        self.admitted = self.cap.as_ref().map_or(1.0, |cap| cap.admit(wanted));
        for (flow, quota) in self.flows.iter_mut().zip(&mut self.quotas) {
            let closing = !flow.is_settled_by(last_poll, start);
            *quota = flow.quota(&round, self.admitted, closing);
        }
        Some(round)
    }

    /// Books the time since the last round as a round in which the sender was held up.
    fn sit_out(&mut self, now: f64) {
        let start = self.round.end();
        self.round = Round { number: self.round.number + 1, start, seconds: now - start };
        for flow in &mut self.flows {
            flow.end_round(&self.round, 1.0, 0.0, Shortfall { shed: 0.0, stalled: 1.0 });
            if self.round.seconds > LONG_STALL {
                flow.excuse(now);
            }
        }
    }

    /// What each flow sends in the current round.
    pub fn quotas(&self) -> &[Quota] {
        &self.quotas
    }

    /// Ends the round, given the packets that each flow did send, its poll included.
    pub fn end_round(&mut self, sent: impl IntoIterator<Item = f64>, shortfall: Shortfall) {
        for ((flow, quota), mut sent) in self.flows.iter_mut().zip(&self.quotas).zip(sent) {
            if *quota == Quota::Poll && std::mem::take(&mut sent) > 0.0 {
                flow.polled(self.round.start);
            }
            flow.end_round(&self.round, self.admitted, sent, shortfall);
        }
    }

    /// Takes the latest ack of the flow at position `flow`, between two rounds.
    pub fn acked(&mut self, flow: usize, ack: Ack) {
        let rule = self.settings.schedule.at(self.round.end() / self.settings.duration);

        self.flows[flow].acked(ack, rule, self.closing);
    }

    /// Ends the load with the current round. The rounds that follow only collect counts.
    pub fn stop_load(&mut self) {
        self.load_ends = self.load_ends.min(self.round.end());
    }

    /// When the load ends or ended.
    pub fn load_ends(&self) -> f64 {
        self.load_ends
    }

    /// Packets so far, over all flows.
    pub fn totals(&self) -> Totals {
        self.flows.iter().map(|flow| flow.record().totals).sum()
    }

    /// What happened to each flow.
    pub fn finish(self) -> Vec<FlowRecord> {
        self.flows.into_iter().map(Flow::finish).collect()
    }
}
