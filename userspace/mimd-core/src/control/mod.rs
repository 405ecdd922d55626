//! The controller: acked counts and time go in, packets per flow and round come out.
//!
//! A driver repeats [`Controller::begin_round`], sends the [`Controller::quotas`], calls
//! [`Controller::end_round`], and passes on each flow's latest [`Ack`]. It may begin the next round
//! before it has ended the last, so that sending need not pause.

mod cap;
mod consent;
mod feedback;
mod flow;
mod quiet;
mod schedule;
mod tempo;

pub use feedback::Ack;
pub use quiet::JOINT_SKEW;
pub(crate) use schedule::Rule;
pub use schedule::Schedule;

use crate::{
    ledger::{FlowProgress, FlowRecord, Ledger, Totals},
    plan::{FlowPlan, Settings},
    units::FrameSize,
};
use cap::CapShare;
use consent::CONSENT_SECONDS;
use flow::{Flow, Moment, Phase};
use quiet::{Quiet, Sampling};
use tempo::{Pulse, Tempo};

/// Round 0 stands for "none yet" in a reflector.
const FIRST_ROUND: u64 = 1;

/// Rounds of polls after the load, so that packets which were overtaken are still counted.
const CLOSING_ROUNDS: u64 = 3;
/// Polls go on for so many rounds after they have found one.
const STRAGGLER_ROUNDS: u64 = 10;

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
    /// Whether its packets are evenly spaced, which is gentler on short queues than random times.
    /// They are where all rates are fixed, so that nothing depends on how loss is shared.
    pub even: bool,
}

impl Round {
    /// When it ends.
    pub fn end(&self) -> f64 {
        self.start + self.seconds
    }

    /// Tells apart the two rounds that may be open at once.
    fn slot(&self) -> usize {
        (self.number % 2) as usize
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

impl Quota {
    /// The data packets in it.
    pub fn data(self) -> f64 {
        if let Self::Data(packets) = self { packets } else { 0.0 }
    }

    /// All packets in it.
    pub fn packets(self) -> f64 {
        if self == Self::Poll { 1.0 } else { self.data() }
    }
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
    /// The rounds that have begun and not ended, by [`Round::slot`].
    open: [OpenRound; 2],
    ended: u64,
    totals: Totals,
    cap: Option<CapShare>,
    /// The latest to begin.
    round: Round,
    tempo: Tempo,
    quiet: Option<Quiet>,
    moment: Moment,
    load_ends: f64,
    /// The last round whose count is wanted, once the load is over.
    last_poll: u64,
}

#[derive(Debug, Clone)]
struct OpenRound {
    round: Round,
    phase: Phase,
    /// The share of every rate that the cap lets through.
    admitted: f64,
    quotas: Vec<Quota>,
}

impl Controller {
    /// One controller for each worker that `flows` names, with that worker's flows in order.
    /// `rtt` is the longest round trip that the handshakes measured.
    pub fn for_workers(flows: &[FlowPlan], settings: &Settings, rtt: f64) -> Vec<Self> {
        let workers = flows.iter().map(|flow| flow.worker + 1).max().unwrap_or(0);
        let tempo = Tempo::new(flows.len(), rtt, settings.duration);
        // The paper's protocols run undisturbed, and fixed rates could fill links in a quiet phase.
        let adapts =
            settings.schedule == Schedule::Falling && flows.iter().all(|flow| flow.fixed.is_none());
        let quiet = adapts.then(|| Quiet::new(settings.duration, settings.start_at.is_some()));
        let even = flows.iter().all(|flow| flow.fixed.is_some());
        let rule = Rule::at(settings, 0.0);
        let moment = Moment {
            now: 0.0,
            rule,
            mean_rate: 0.0,
            sampling: Sampling::default(),
            closing: None,
            fluid: settings.fluid,
        };
        let cap = settings.max_rate.map(|cap| cap.pps(settings.frame_size));
        let mut caps = cap.into_iter().flat_map(|cap| CapShare::split(cap, workers));
        let controller = |worker: usize| {
            let own = flows.iter().filter(|plan| plan.worker == worker);
            let flow = |plan: &FlowPlan| {
                Flow::new(*plan, 1.0 / tempo.seconds, Ledger::new(settings.duration, flows.len()))
            };
            let flows: Vec<Flow> = own.map(flow).collect();
            let round = Round { number: FIRST_ROUND - 1, start: 0.0, seconds: 0.0, even };
            let open = OpenRound {
                round,
                phase: Phase::Away,
                admitted: 1.0,
                quotas: vec![Quota::Nothing; flows.len()],
            };
            Self {
                settings: *settings,
                open: [open.clone(), open],
                ended: round.number,
                totals: Totals::default(),
                flows,
                cap: caps.next(),
                round,
                tempo,
                quiet: quiet.clone(),
                moment: moment.clone(),
                load_ends: settings.duration,
                last_poll: 0,
            }
        };
        (0..workers).map(controller).collect()
    }

    /// The size of the frames that its packets are.
    pub fn frame_size(&self) -> FrameSize {
        self.settings.frame_size
    }

    /// Says that the reflectors last answered up to `seconds` before the run begins, not just then.
    pub fn age_consent(&mut self, seconds: f64) {
        self.flows.iter_mut().for_each(|flow| flow.consent.acked_at = -seconds);
    }

    /// Begins the next round, or returns `None` once the load is over and the last counts are in.
    pub fn begin_round(&mut self, now: f64) -> Option<Round> {
        self.begin_round_with(now, || {})
    }

    /// The same, and calls `meanwhile` whenever it has worked on one flow.
    pub fn begin_round_with(&mut self, now: f64, mut meanwhile: impl FnMut()) -> Option<Round> {
        let start = self.round.end();
        let phase = if now - start > self.tempo.seconds {
            Phase::Away
        } else {
            self.phase(start, &mut meanwhile)
        };
        let seconds = match phase {
            Phase::Away => now - start,
            Phase::Closing => self.tempo.seconds,
            _ => self.tempo.seconds.min(self.load_ends - start),
        };
        let round = Round { number: self.round.number + 1, start, seconds, ..self.round };

        if phase == Phase::Closing {
            let closing = *self.moment.closing.get_or_insert(round);
            self.last_poll = self.last_poll.max(closing.number + CLOSING_ROUNDS - 1);
            let settled = self
                .flows
                .iter()
                .inspect(|_| meanwhile())
                .all(|flow| flow.is_settled_by(self.last_poll, start));
            if settled || start - closing.start > CONSENT_SECONDS {
                return None;
            }
        }
        self.round = round;
        self.moment.now = round.end();
        self.moment.rule = Rule::at(&self.settings, round.end());

        let wanted = self
            .flows
            .iter_mut()
            .inspect(|_| meanwhile())
            .map(|flow| flow.want(&round, phase))
            .sum();
        let open = &mut self.open[round.slot()];
        (open.round, open.phase) = (round, phase);
        open.admitted = self.cap.as_ref().map_or(1.0, |cap| cap.admit(wanted));
        for (flow, quota) in self.flows.iter_mut().zip(&mut open.quotas) {
            let closing = !flow.is_settled_by(self.last_poll, start);
            *quota = match phase {
                Phase::Away => Quota::Nothing,
                _ => flow.quota(&round, open.admitted, closing, self.settings.fluid),
            };
            meanwhile();
        }
        Some(round)
    }

    /// Decides the load and the length of a round that starts at `now`.
    fn phase(&mut self, now: f64, meanwhile: impl FnMut()) -> Phase {
        if self.load_ends - now < 1e-6 {
            return Phase::Closing;
        }
        if self.settings.schedule == Schedule::Falling {
            let pulse = self.pulse(meanwhile);
            self.moment.mean_rate = pulse.mean_rate;
            if let Some(quiet) = &mut self.quiet {
                let holds = quiet.holds(now, pulse.delay + self.tempo.seconds);
                self.moment.sampling = quiet.sampling();
                if holds {
                    return Phase::Quiet;
                }
            }
            self.tempo.follow(pulse);
        }
        Phase::Loaded { floor: if self.settings.fluid { 0.0 } else { 1.0 / self.tempo.seconds } }
    }

    fn pulse(&self, mut meanwhile: impl FnMut()) -> Pulse {
        let (mut count, mut rate, mut loss, mut expected, mut delay) =
            (0.0_f64, 0.0, 0.0, 0.0, 0.0_f64);
        for flow in
            self.flows.iter().inspect(|_| meanwhile()).filter(|flow| flow.is_loaded(&self.round))
        {
            count += 1.0;
            rate += flow.delivered_rate;
            loss += flow.loss;
            expected += self.moment.rule.epsilon * flow.record.plan.value;
            delay = delay.max(flow.record.delay);
        }
        Pulse {
            flows: count,
            mean_rate: rate / count.max(1.0),
            delay,
            congested: loss > expected / 2.0,
        }
    }

    /// What each flow sends in the latest round to begin.
    pub fn quotas(&self) -> &[Quota] {
        &self.open[self.round.slot()].quotas
    }

    /// Ends the oldest open round, given the packets that each flow did send, its poll included.
    pub fn end_round(&mut self, sent: impl IntoIterator<Item = f64>, shortfall: Shortfall) {
        self.ended += 1;
        let OpenRound { round, phase, admitted, quotas } = &self.open[(self.ended % 2) as usize];
        let shortfall =
            if *phase == Phase::Away { Shortfall { shed: 0.0, stalled: 1.0 } } else { shortfall };
        self.tempo.note_shedding(shortfall.shed > 0.0);
        for ((flow, quota), mut sent) in self.flows.iter_mut().zip(quotas).zip(sent) {
            if *quota == Quota::Poll && std::mem::take(&mut sent) > 0.0 {
                flow.polled(round);
                self.totals.polls += 1;
            }
            if !self.settings.replay {
                flow.owe(quota.data() - sent);
            }
            flow.end_round(round, *admitted, sent, shortfall);
            self.totals.sent += sent;
        }
    }

    /// Counts a poll that the flow at position `flow` sent besides its quota, in the latest round.
    pub fn polled(&mut self, flow: usize) {
        self.flows[flow].polled(&self.round);
        self.totals.polls += 1;
    }

    /// Takes the latest ack of the flow at position `flow`.
    pub fn acked(&mut self, flow: usize, ack: Ack) {
        let flow = &mut self.flows[flow];
        let before = flow.record.totals;
        flow.acked(ack, &self.moment);
        self.totals.acked += flow.record.totals.acked - before.acked;
        self.totals.lost += flow.record.totals.lost - before.lost;
        if flow.record.totals.lost < before.lost && self.moment.closing.is_some() {
            self.last_poll = self.round.number + STRAGGLER_ROUNDS;
        }
        if let Some(quiet) = self.quiet.as_ref().filter(|_| flow.lost_at_low_load()) {
            quiet.lengthen(self.moment.now);
        }
    }

    /// Ends the load with the current round. The rounds that follow only collect counts.
    pub fn stop_load(&mut self) {
        self.load_ends = self.load_ends.min(self.round.end());
    }

    /// When the load ends or ended.
    pub fn load_ends(&self) -> f64 {
        self.load_ends
    }

    /// Packets so far over all flows, and the time up to which those that were sent are counted.
    pub fn progress(&self) -> (Totals, f64) {
        (self.totals, self.open[(self.ended % 2) as usize].round.end().min(self.load_ends))
    }

    /// What is known so far of the flow at position `flow`.
    pub fn flow_progress(&self, flow: usize) -> FlowProgress {
        let Flow { record, consent, .. } = &self.flows[flow];
        FlowProgress {
            until: consent.acked_at.max(0.0),
            acked: record.totals.acked,
            lost: record.totals.lost,
            background: record.background,
        }
    }

    /// Gives up the flows, once the last round is over, and returns what happened to each.
    pub fn finish(&mut self) -> Vec<FlowRecord> {
        let quiet_until =
            self.quiet.as_ref().map_or(0.0, |quiet| quiet.ends().min(self.load_ends - 1e-9));
        let finish = |flow: Flow| FlowRecord {
            quiet_until,
            round_seconds: self.tempo.seconds,
            ..flow.finish(self.load_ends)
        };
        std::mem::take(&mut self.flows).into_iter().map(finish).collect()
    }
}
