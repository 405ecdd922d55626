//! The controller: acked counts and time go in, packets per flow and round come out.
//!
//! A driver repeats [`Controller::begin_round`], sends the [`Controller::quotas`], calls
//! [`Controller::end_round`], and passes on each flow's latest [`Ack`]. It may begin the next round
//! before it has ended the last, so that sending need not pause.

mod adjustment;
mod budget;
mod cap;
mod consent;
mod feedback;
mod flow;
mod low_load;
mod price;
mod queueing;
mod restraint;
mod round_length;
mod schedule;

use std::collections::HashMap;

pub use adjustment::{Adjustment, Trials};
pub(crate) use adjustment::{Delivery, FixedRates, Mark, Missed};
pub(crate) use budget::Costs;
pub use feedback::Ack;
pub use flow::Departure;
pub(crate) use flow::MOST_BACKGROUND;
pub use low_load::JOINT_SKEW;
pub use price::Goal;
pub(crate) use price::STRAINED;
pub(crate) use restraint::Restraint;
pub(crate) use round_length::MESH_ROUND;
pub(crate) use schedule::{OPENING_ENDS, ScheduledRule};

pub use crate::settings::Schedule;
use crate::{
    additions::Addition,
    ledger::{FlowProgress, FlowRecord, Ledger, Relay, Totals},
    plan::FlowPlan,
    settings::Settings,
    units::FrameSize,
};
use budget::Budget;
use cap::CapShare;
use consent::{CONSENT_SECONDS, Consent};
use flow::{FlowControl, Moment, Phase, shedding_as_loss};
use low_load::{LowLoadPhase, SampleTime};
use round_length::{Averages, RoundLength};

/// Rounds of polls after the load, so that packets which were overtaken are still counted.
const CLOSING_ROUNDS: u64 = 3;
/// Polls go on for so many rounds after they have found one.
const STRAGGLER_ROUNDS: u64 = 10;
/// They end after so many seconds, however long acks keep coming.
const LONGEST_CLOSING: f64 = 30.0;
/// A worker cannot keep up while it sheds more than this share, as a running mean.
const SHEDDING: f64 = 0.02;
/// Many flows do not fit a cache, so a pass over them asks for the memory of the one so far ahead.
const LOOK_AHEAD: usize = 4;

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
    /// A span of time for a [`Pacer`](crate::pacing::Pacer) that no controller drives.
    pub fn new(start: f64, seconds: f64, even: bool) -> Self {
        Self { number: 0, start, seconds, even }
    }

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
    flows: Vec<FlowControl>,
    /// The rounds that have begun and not ended, by [`Round::slot`].
    open: [OpenRound; 2],
    ended: u64,
    totals: Totals,
    /// The share of its packets that the worker has lately shed.
    shed: f64,
    cap: Option<CapShare>,
    budget: Option<Budget>,
    /// The latest to begin.
    round: Round,
    round_length: RoundLength,
    low_load: Option<LowLoadPhase>,
    moment: Moment,
    load_ends: f64,
    /// The last round whose count is wanted, once the load is over.
    last_poll: u64,
    /// What a flow that is added starts with.
    empty_ledger: Ledger,
    /// The position of each flow by its index, as far as any was asked for.
    positions: HashMap<usize, usize>,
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
        let round_length = RoundLength::new(flows.len(), rtt, settings);
        let has = |addition| settings.additions.has(addition);
        // The paper's protocols run undisturbed, and fixed rates could fill links in a low-load phase.
        let adapts =
            settings.schedule == Schedule::Falling && flows.iter().all(|flow| flow.fixed.is_none());
        let is_joint = settings.start_at.is_some() || settings.is_mesh;
        let low_load = (adapts && has(Addition::LowLoadPhase))
            .then(|| LowLoadPhase::new(settings.scheduled_seconds(), is_joint));
        let goal =
            settings.has_goal.then(|| Goal::first(rtt + 2.0 * round_length.seconds, settings));
        let even = flows.iter().all(|flow| flow.fixed.is_some())
            || goal.is_some()
            || !has(Addition::RandomTimes);
        // Round 0 stands for "none yet" in a reflector.
        let round = Round { number: 0, start: 0.0, seconds: 0.0, even };
        let moment = Moment {
            now: 0.0,
            looked_at: 0.0,
            scheduled: ScheduledRule::at(settings, 0.0),
            mean_rate: 0.0,
            sampling: SampleTime::default(),
            closing: None,
            fluid: settings.fluid,
            allows_gaps: settings.start_at.is_none(),
            additions: settings.additions,
            trials: None,
            goal,
            pause: 0.0..0.0,
        };
        let cap = settings.max_rate.map(|cap| cap.pps(settings.frame_size));
        let mut caps = cap.into_iter().flat_map(|cap| CapShare::split(cap, workers));
        let (ledger, budget) =
            (Ledger::new(settings.duration, flows.len()), Budget::of(settings, workers));
        let controller = |worker: usize| {
            let own = flows.iter().filter(|plan| plan.worker == worker);
            let flow = |plan: &FlowPlan| {
                FlowControl::new(*plan, 1.0 / round_length.seconds, ledger.clone(), &round)
            };
            let flows: Vec<FlowControl> = own.map(flow).collect();
            let open = OpenRound {
                round,
                phase: Phase::Away,
                admitted: 1.0,
                quotas: vec![Quota::Nothing; flows.len()],
            };
            let mut controller = Self {
                settings: *settings,
                budget: budget.clone(),
                open: [open.clone(), open],
                ended: round.number,
                totals: Totals::default(),
                shed: 0.0,
                flows,
                cap: caps.next(),
                round,
                round_length,
                low_load: low_load.clone(),
                moment: moment.clone(),
                load_ends: settings.duration,
                last_poll: 0,
                empty_ledger: ledger.clone(),
                positions: HashMap::new(),
            };
            (0..controller.flows.len()).for_each(|flow| controller.charge(flow, Costs::closing));
            controller
        };
        (0..workers).map(controller).collect()
    }

    /// Takes one more flow, whose reflector has just consented, from the next round on. Its position
    /// follows those of the others.
    pub fn add_flow(&mut self, plan: FlowPlan) {
        let plan = FlowPlan { start: plan.start.max(self.round.end()), ..plan };
        let first_rate = 1.0 / self.round_length.seconds;
        self.flows.push(FlowControl::new(plan, first_rate, self.empty_ledger.clone(), &self.round));
        self.charge(self.flows.len() - 1, Costs::handshakes);
    }

    /// Takes some bytes of the flow at position `flow` from the budget, if there is one.
    fn charge(&mut self, flow: usize, bytes: impl Fn(Costs) -> f64) {
        if let Some(budget) = &self.budget {
            self.flows[flow].record.bytes += bytes(budget.costs);
            budget.spend(bytes(budget.costs));
        }
    }

    /// Makes a planner's change from the next round on.
    pub fn adjust(&mut self, adjustment: &Adjustment) {
        let time = self.round.end();
        match *adjustment {
            Adjustment::Scout { index, pps } => {
                self.flow(index)
                    .filter(|flow| flow.record.plan.is_scout)
                    .into_iter()
                    .for_each(|flow| flow.rate = pps);
            }
            Adjustment::Restart { index, pps } => {
                let delay_cap = self.settings.delay_cap();
                if let Some(flow) = self.flow(index) {
                    flow.restart(pps, time);
                    if let Some(cap) = delay_cap {
                        flow.freed_at = time;
                        flow.price.iter_mut().for_each(|price| price.set_free(cap));
                    }
                }
            }
            Adjustment::Cap { index, pps } => {
                self.flow(index).into_iter().for_each(|flow| flow.record.plan.max = pps)
            }
            Adjustment::Retire { index } => {
                self.flow(index).into_iter().for_each(|flow| flow.retire(time))
            }
            Adjustment::Trials(ref trials) => self.moment.trials = Some(trials.clone()),
            Adjustment::Goal(ref goal) => {
                self.moment.goal.iter_mut().for_each(|own| *own = goal.clone());
            }
            Adjustment::PauseRule => {
                self.moment.pause = time..f64::INFINITY;
                // Trials that cut the opening short measure background loss themselves.
                if self
                    .low_load
                    .take_if(|phase| time <= phase.begins() || phase.holds(time, 0.0))
                    .is_some()
                {
                    self.moment.sampling = SampleTime::default();
                }
                self.round_length.pause(self.flows.len());
            }
            Adjustment::ResumeRule => {
                self.moment.pause.end = time;
                self.round_length.resume();
            }
            Adjustment::SpaceEvenly => self.round.even = true,
            Adjustment::Worth(ref values) => {
                self.flows
                    .iter_mut()
                    .for_each(|flow| flow.record.worth = values[flow.record.plan.target]);
            }
            Adjustment::End => self.stop_load(),
        }
    }

    /// The position of the flow with this `index`, if it is one of this worker's.
    pub fn position_of(&mut self, index: usize) -> Option<usize> {
        let unknown = self.flows.iter().enumerate().skip(self.positions.len());
        self.positions.extend(unknown.map(|(position, flow)| (flow.record.plan.index, position)));
        self.positions.get(&index).copied()
    }

    fn flow(&mut self, index: usize) -> Option<&mut FlowControl> {
        self.position_of(index).map(|position| &mut self.flows[position])
    }

    /// Whether rounds should carry [spacers](crate::pacing::Spacers).
    pub fn wants_spacers(&self) -> bool {
        self.settings.additions.has(Addition::Spacers)
    }

    /// Whether its host also receives the load of others, whose threads need the cores too.
    pub fn shares_its_host(&self) -> bool {
        self.settings.is_mesh
    }

    /// Whether every flow makes up for short stalls, as fixed rates do.
    pub fn repays_stalls(&self) -> bool {
        let is_fixed = |flow: &FlowControl| flow.record.plan.fixed.is_some_and(|pps| pps > 0.0);
        !self.settings.replay && self.flows.iter().all(is_fixed)
    }

    /// The size of the frames that its packets are.
    pub fn frame_size(&self) -> FrameSize {
        self.settings.frame_size
    }

    /// A flow's packets of so many seconds may leave back to back: a part of the wait that it steers for.
    /// None may in a run that rests on Lemma 2, since that makes loss unfair.
    pub fn burst_seconds(&self) -> f64 {
        const SHARE_OF_THE_WAIT: f64 = 0.5;
        self.moment.goal.as_ref().map_or(0.0, |goal| SHARE_OF_THE_WAIT * goal.wait())
    }

    /// Says that the reflectors last answered up to `seconds` before the run begins, not just then.
    pub fn age_consent(&mut self, seconds: f64) {
        self.flows.iter_mut().for_each(|flow| flow.consent = Consent::given_at(-seconds));
    }

    /// Begins the next round, or returns `None` once the load is over and the last counts are in.
    pub fn begin_round(&mut self, now: f64) -> Option<Round> {
        self.begin_round_with(now, || {})
    }

    /// The same, and calls `meanwhile` whenever it has worked on one flow.
    pub fn begin_round_with(&mut self, now: f64, mut meanwhile: impl FnMut()) -> Option<Round> {
        let start = self.round.end();
        let phase = if now - start > self.round_length.seconds {
            Phase::Away
        } else {
            self.phase(start, &mut meanwhile)
        };
        let seconds = match phase {
            Phase::Away => now - start,
            Phase::Closing => self.round_length.seconds,
            _ => self.round_length.seconds.min(self.load_ends - start),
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
            // A slow link's queue may take many seconds to bring the last counts.
            let heard_at = self
                .flows
                .iter()
                .filter(|flow| flow.has_packets_out())
                .map(|flow| flow.consent.heard_at)
                .fold(closing.start, f64::max);
            if settled
                || start - heard_at > CONSENT_SECONDS
                || start - closing.start > LONGEST_CLOSING
            {
                return None;
            }
        }
        self.round = round;
        (self.moment.looked_at, self.moment.now) = (round.start, round.end());
        self.moment.scheduled = ScheduledRule::at(&self.settings, round.end());

        let open = &mut self.open[round.slot()];
        (open.round, open.phase) = (round, phase);
        open.quotas.resize(self.flows.len(), Quota::Nothing);
        let want = |flow: &mut FlowControl| {
            flow.want(&round, phase, self.moment.trials.as_deref())
                * f64::from(flow.record.plan.thinning)
        };
        // Only a cap needs all wishes before any quota. Many flows do not fit a cache, so each pass counts.
        let is_capped = self.cap.is_some() || self.budget.is_some();
        open.admitted = 1.0;
        if is_capped {
            let wanted = self.flows.iter_mut().inspect(|_| meanwhile()).map(want).sum();
            open.admitted = self.cap.as_ref().map_or(1.0, |cap| cap.admit(wanted));
        }
        if let Some(budget) = self.budget.as_mut().filter(|_| phase != Phase::Closing) {
            let most = |flow: &FlowControl| {
                budget.most_for(&flow.record.plan, open.admitted * flow.wanted(&round))
            };
            let most = self.flows.iter().map(most).sum();
            open.admitted *= f64::from(budget.claim(most));
        }
        let is_loaded = matches!(phase, Phase::Loaded { .. });
        let rounds_an_ack = if is_loaded { self.round_length.rounds_an_ack() } else { 1 };
        for (flow, quota) in self.flows.iter_mut().zip(&mut open.quotas) {
            if !is_capped {
                want(flow);
                meanwhile();
            }
            let closing = !flow.is_settled_by(self.last_poll, start)
                || (phase == Phase::Pause && flow.awaits_count(&round));
            *quota = match phase {
                Phase::Away => Quota::Nothing,
                _ => flow.quota(&round, open.admitted, closing, self.settings.fluid),
            };
            flow.name_round(&round, *quota, rounds_an_ack);
            meanwhile();
        }
        if let Some(budget) = self.budget.as_mut().filter(|_| phase != Phase::Closing) {
            let (mut bytes, count) = (0.0, self.flows.len());
            for (flow, &quota) in self.flows.iter_mut().zip(&open.quotas) {
                let own = budget.charge(&flow.record.plan, quota, round.seconds, count);
                (flow.record.bytes, bytes) = (flow.record.bytes + own, bytes + own);
            }
            if !budget.settle(bytes) && round.end() < self.load_ends {
                self.load_ends = round.end();
                self.flows.iter_mut().for_each(|flow| flow.record.is_out_of_bytes = true);
            }
        }
        Some(round)
    }

    /// Decides the load and the length of a round that starts at `now`.
    fn phase(&mut self, now: f64, meanwhile: impl FnMut()) -> Phase {
        if self.load_ends - now < 1e-6 {
            return Phase::Closing;
        }
        if let Some(trial) = self.moment.trials.as_ref().and_then(|trials| trials.at(now)) {
            return Phase::Trial(trial);
        } else if self.moment.pause.contains(&now) {
            return Phase::Pause;
        }
        if self.settings.schedule == Schedule::Falling {
            let averages = self.averages(meanwhile);
            self.moment.mean_rate = averages.mean_rate;
            if let Some(low_load) = &mut self.low_load {
                // Over a long round trip, few acks have come by then to tell the delay.
                let lag = self.moment.goal.as_ref().map_or(0.0, |goal| goal.lag);
                let holds =
                    low_load.holds(now, lag.max(averages.delay + self.round_length.seconds));
                self.moment.sampling = low_load.sampling();
                if holds {
                    return Phase::LowLoad;
                }
            }
            if self.settings.additions.has(Addition::RoundLength) {
                self.round_length.follow(averages);
            }
        }
        if let Some(load) = self.moment.goal.as_ref().and_then(|goal| goal.lull_load(now)) {
            return Phase::Lull { load };
        }
        Phase::Loaded { floor: if self.settings.fluid { 0.0 } else { self.round_length.floor() } }
    }

    fn averages(&self, mut meanwhile: impl FnMut()) -> Averages {
        let (mut count, mut rate, mut loss, mut expected, mut delay) =
            (0.0_f64, 0.0, 0.0, 0.0, 0.0_f64);
        for flow in
            self.flows.iter().inspect(|_| meanwhile()).filter(|flow| flow.is_loaded(&self.round))
        {
            count += 1.0;
            rate += flow.delivered_rate;
            let holds_at = self.moment.scheduled.rule.epsilon * flow.record.worth;
            loss += flow.record.strain.map_or(flow.loss, |strain| strain * holds_at);
            expected += holds_at;
            delay = delay.max(flow.record.delay);
        }
        Averages {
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

    /// The round that the packets of the flow at position `flow` may name in the latest round to begin. Where that is
    /// an earlier one they draw no ack, which a worker that has too many flows to keep up with saves the time of.
    pub fn named_round(&self, flow: usize) -> u64 {
        self.flows[flow].named_round
    }

    /// Ends the oldest open round, given the packets that each flow did send, its poll included.
    pub fn end_round(&mut self, sent: impl IntoIterator<Item = f64>, shortfall: Shortfall) {
        self.ended += 1;
        let OpenRound { round, phase, admitted, quotas } = &self.open[(self.ended % 2) as usize];
        let shortfall =
            if *phase == Phase::Away { Shortfall { shed: 0.0, stalled: 1.0 } } else { shortfall };
        if let Some(trials) =
            self.moment.trials.as_ref().filter(|_| shortfall != Shortfall::default())
        {
            trials.miss(round.start..round.end(), shortfall, None);
        }
        self.shed += (shortfall.shed - self.shed) * (round.seconds / 0.05).min(1.0);
        let has = |addition| self.settings.additions.has(addition);
        self.round_length.note_shedding(shortfall.shed > 0.0 && has(Addition::OverloadRounds));
        let shed = if has(Addition::SheddingDiscount) {
            shedding_as_loss(shortfall.shed)
        } else {
            shortfall.shed
        };
        for (position, (quota, mut sent)) in quotas.iter().zip(sent).enumerate() {
            self.flows.get(position + LOOK_AHEAD).inspect(|later| later.prefetch(round.start));
            let Some(flow) = self.flows.get_mut(position) else { break };
            if *quota == Quota::Poll && std::mem::take(&mut sent) > 0.0 {
                flow.polled(round);
                self.totals.polls += 1;
            }
            if !self.settings.replay {
                flow.owe(quota.data() - sent);
            }
            flow.end_round(round, [*admitted, admitted * (1.0 - shed)], sent, shortfall);
            self.totals.sent += sent;
        }
    }

    /// Counts a poll that the flow at position `flow` sent besides its quota, in the latest round.
    pub fn polled(&mut self, flow: usize) {
        self.flows[flow].polled(&self.round);
        self.totals.polls += 1;
        self.charge(flow, Costs::spacer);
    }

    /// Takes the latest ack of the flow at position `flow`.
    pub fn acked(&mut self, flow: usize, ack: Ack) {
        self.take_ack(flow, ack, None);
    }

    /// The same for load that a far end sends: `ack` is our own count of it, and `departure` the far end's.
    /// Its rounds are ended as if all of each quota had been sent.
    pub fn arrived(&mut self, flow: usize, ack: Ack, departure: Departure) {
        self.take_ack(flow, ack, Some(departure));
    }

    fn take_ack(&mut self, flow: usize, ack: Ack, departure: Option<Departure>) {
        self.flows.get(flow + LOOK_AHEAD).inspect(|later| later.prefetch(later.consent.acked_at));
        let flow = &mut self.flows[flow];
        let before = flow.record.totals;
        flow.acked(ack, departure, &self.moment);
        self.totals.sent += flow.record.totals.sent - before.sent;
        self.totals.acked += flow.record.totals.acked - before.acked;
        self.totals.lost += flow.record.totals.lost - before.lost;
        if flow.record.totals.lost < before.lost && self.moment.closing.is_some() {
            self.last_poll = self.round.number + STRAGGLER_ROUNDS;
        }
        let needs_samples =
            flow.lost_at_low_load() && self.settings.additions.has(Addition::LowLoadExtension);
        if let Some(low_load) = self.low_load.as_ref().filter(|_| needs_samples) {
            low_load.lengthen(self.moment.now);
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
        let &FlowControl {
            ref record,
            ref consent,
            ref price,
            rate,
            acked_rate,
            delivered_rate,
            loss,
            least_delay,
            ..
        } = &self.flows[flow];
        FlowProgress {
            until: consent.acked_at.max(0.0),
            arrived_at: self.flows[flow].arrived_at(),
            reflector_clock: record.reflector_clock,
            acked: record.totals.acked,
            lost: record.totals.lost,
            background: record.background,
            rate,
            acked_rate,
            delivered_rate,
            loss,
            jitter: price.as_ref().map_or(0.0, |price| price.jitter()),
            strain: price.as_ref().map_or(0.0, |price| price.strain),
            wait: price.as_ref().map_or(0.0, |price| price.wait()),
            is_policed: price.as_ref().is_some_and(|price| price.is_policed),
            cycle: record.delay + self.round_length.seconds,
            round_seconds: self.round_length.seconds,
            least_delay: if least_delay.is_finite() { least_delay } else { 0.0 },
            low_load_until: self.low_load.as_ref().map_or(0.0, LowLoadPhase::ends),
            is_shedding: self.shed > SHEDDING,
            is_promoted: record.was_scout,
            is_retired: record.is_retired,
            relay: Relay::default(),
        }
    }

    /// Gives up the flows, once the last round is over, and returns what happened to each.
    pub fn finish(&mut self) -> Vec<FlowRecord> {
        let low_load_until = self
            .low_load
            .as_ref()
            .map_or(0.0, |low_load| low_load.ends().min(self.load_ends - 1e-9));
        let finish = |flow: FlowControl| FlowRecord {
            low_load_until,
            round_seconds: self.round_length.seconds,
            ..flow.finish(self.load_ends)
        };
        std::mem::take(&mut self.flows).into_iter().map(finish).collect()
    }
}
