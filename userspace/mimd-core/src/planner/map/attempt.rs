//! One run of a trial: its timing, and what its counts say.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use super::{
    fit::{Readings, TIMING},
    flows::{Dealt, Flows},
    outcome::{FlowRates, Offer, Outcome, Passage},
    running::Halt,
    trial::{LONGEST_CREDIT, Tester},
};
use crate::{
    background::Background,
    control::{Adjustment, Delivery, FixedRates, MESH_ROUND, Trials},
    ledger::Relay,
    planner::silence::SILENT_SECONDS,
    session::Change,
};

/// Each of a trial's two halves has at least so many seconds, rounds, packets, and packets for each flow of the
/// fastest target that has several.
pub(super) const HALF_SECONDS: f64 = 0.04;
pub(super) const HALF_ROUNDS: f64 = 3.0;
const HALF_PACKETS: f64 = 100.0;
const FLOW_PACKETS: f64 = 4.0;
/// More targets than these may have many links to find, and so get this share of the seconds.
const MANY_TARGETS: usize = 18;
const HASTE: f64 = 0.6;
/// On a slow link it has fewer packets, and so less precision, rather than more seconds than these.
const SLOW_HALF: f64 = 0.1;
const LONGEST_HALF: f64 = 4.0;
/// Fewer packets in a half tell nothing, however short the time.
const FEWEST_PACKETS: f64 = 20.0;
/// Counts are waited for for up to so many halves and so many seconds more.
const TAIL_HALVES: f64 = 3.0;
const TAIL_SECONDS: f64 = 0.5;
/// That is so many seconds longer while no flow has half of its counts, and they keep coming.
const LONGEST_QUEUE: f64 = 1.5;
/// A flow that was heard of this recently has consent for a trial. One that is not is waited for so long.
pub(super) const FRESH: f64 = 1.5;
pub(super) const PATIENCE: f64 = 5.0;

/// One run of a trial.
pub(super) struct Attempt {
    pub(super) halves: [Outcome; 2],
    pub(super) whole: Outcome,
    /// The share of its load that the sender could not keep up with.
    pub(super) shed: f64,
}

impl Tester {
    pub(super) fn round_seconds(&self) -> f64 {
        if self.flows.relay().lead > 0.0 {
            return MESH_ROUND;
        }
        let rounds = self.flows.iter().map(|flow| flow.progress.round_seconds);
        // A flow that has had no ack since the rule was paused still shows the rule's longer rounds.
        rounds.filter(|&seconds| seconds > 0.0).fold(f64::INFINITY, f64::min).min(1.0)
    }

    pub(super) fn background_loss(&self, target: usize) -> f64 {
        let Background { sent, lost, .. } = self.background[target];
        (lost / sent.max(1.0)).clamp(0.0, 0.9)
    }

    /// A mean wait under this may be none: a light flow's packet has any place in its round.
    pub(super) fn wait_noise(&self) -> f64 {
        self.round_seconds() / 3.0 + 2.0 * TIMING
    }

    /// The usual length of each half of a trial of `offer`.
    pub(super) fn half_seconds(&self, offer: &Offer) -> f64 {
        self.half_of(&self.flows.deal(offer))
    }

    /// The stretch at which a trial of `offer` lasts for `seconds` at least, though its halves are whole rounds.
    pub(super) fn stretch_to(&self, seconds: f64, offer: &Offer) -> f64 {
        ((seconds + self.round_seconds()) / 2.0 / self.half_seconds(offer)).max(1.0)
    }

    fn half_of(&self, dealt: &Dealt) -> f64 {
        let rate = |flows: &[(usize, f64)]| flows.iter().map(|flow| flow.1).sum::<f64>();
        let wide = dealt
            .iter()
            .filter(|&&(target, ref flows)| self.flows.is_widened(target) && flows.len() > 1);
        let for_flows = wide
            .max_by(|a, b| rate(&a.1).total_cmp(&rate(&b.1)))
            .into_iter()
            .map(|(_, flows)| FLOW_PACKETS * flows.len() as f64 / rate(flows));
        let all: f64 = dealt.iter().map(|(_, flows)| rate(flows)).sum();
        let for_total = (HALF_PACKETS / all).min(SLOW_HALF);
        for_flows
            .fold(for_total.max(FEWEST_PACKETS / all), f64::max)
            .max(HALF_SECONDS * if self.background.len() > MANY_TARGETS { HASTE } else { 1.0 })
            .max(HALF_ROUNDS * self.round_seconds())
    }

    /// The rates that the flows which are `dealt` add at first, and for how many seconds.
    fn primer(&self, dealt: &Dealt, round: f64) -> (Vec<(usize, f64)>, f64) {
        let seconds = (self.priming / round).ceil() * round;
        let of_target = |(target, flows): &(usize, Vec<(usize, f64)>)| {
            let sum: f64 = flows.iter().map(|flow| flow.1).sum();
            let more = self.primer.get(target).map_or(0.0, |pps| pps * self.priming / seconds);
            Vec::from_iter(flows.iter().map(|&(index, pps)| (index, more * pps / sum)))
        };
        let more = Vec::from_iter(dealt.iter().flat_map(of_target).filter(|flow| flow.1 > 0.0));
        let seconds = if more.is_empty() { 0.0 } else { seconds };
        (more, seconds)
    }

    pub(super) async fn attempt(&mut self, dealt: &Dealt, stretch: f64) -> Result<Attempt, Halt> {
        let indices = || dealt.iter().flat_map(|(_, flows)| flows).map(|flow| flow.0);
        let stale = |flows: &Flows, now: f64| {
            indices().find(|&index| now - flows.get(index).heard_at > FRESH)
        };
        let drained_at = self.drained_at;
        self.wait(f64::INFINITY, |flows, now| now + flows.relay().lead >= drained_at).await?;
        let is_gone = |flows: &Flows, index| flows.get(index).progress.is_retired;
        self.wait(PATIENCE, |flows, now| {
            stale(flows, now).is_none_or(|index| is_gone(flows, index))
        })
        .await?;
        if let Some(index) = stale(&self.flows, self.running.now()) {
            return Err(Halt::Silent(self.flows.get(index).plan.target));
        }
        let Relay { lead, skew, .. } = self.flows.relay();
        let (now, round) = (self.running.now() + lead, self.round_seconds());
        let delay =
            indices().map(|index| self.flows.get(index).progress.least_delay).fold(round, f64::max);
        // Targets' packets reach a link after different delays, and must meet there from the start.
        let apart = if dealt.len() > 1 { delay / 2.0 } else { 0.0 }.max(round) + skew;
        let (primer, primed) = self.primer(dealt, round);
        let half =
            ((stretch * self.half_of(dealt)).min(LONGEST_HALF) / round).round().max(1.0) * round;
        // A count is read between two packets, which a light flow has far apart.
        let rates = dealt.iter().flat_map(|(_, flows)| flows).map(|flow| flow.1);
        let sparse = (2.0 / rates.fold(f64::INFINITY, f64::min)).min(half);
        let margin = round + apart.max(primed).max(sparse);
        let begins = now + round + margin + (stretch * self.credit).min(LONGEST_CREDIT);
        let (middle, ends) = (begins + half, begins + 2.0 * half);
        let offer =
            dealt.iter().map(|(target, flows)| (*target, flows.iter().map(|flow| flow.1).sum()));
        if ends + delay + 2.0 * round > self.deadline
            || !self.allowance.allows(&self.flows, &offer.collect(), ends + margin + primed - now)
        {
            return Err(Halt::OutOfTime);
        }

        let mut rates = vec![0.0; self.flows.indices()];
        dealt
            .iter()
            .flat_map(|(_, flows)| flows)
            .for_each(|&(index, pps)| rates[index] = pps as f32);
        let part = |time, counts_from| FixedRates { time, counts_from, rates: rates.clone() };
        let mut opening = part(now..now + round + primed, f64::INFINITY);
        primer.into_iter().for_each(|(index, pps)| opening.rates[index] += pps as f32);
        let tail_ends = ends + delay + TAIL_HALVES * half + TAIL_SECONDS;
        let latest = (tail_ends + LONGEST_QUEUE).min(self.deadline);
        // Rates that are read at the same times of arrival only need their last rounds closed.
        let closed = ends + round + apart.max(sparse);
        let load_ends = latest.min(closed);
        let parts = [
            part(opening.time.end..middle, begins),
            part(middle..ends, middle),
            part(ends..load_ends, f64::INFINITY),
            opening,
        ];
        let trials = Arc::new(Trials::new(parts.into()));
        self.running.tell(Change::Adjust(Adjustment::Trials(trials.clone())));
        self.trials += 1;

        // A long queue brings its counts at long intervals.
        let (mut behind, mut moved_at, mut longest_gap) = (f64::INFINITY, now, 0.0_f64);
        let mut gives_up_at = latest;
        while behind > 0.0 && self.running.now() < gives_up_at {
            self.look().await?;
            let until = |index| self.flows.get(index).progress.until;
            let lag: f64 = indices().map(|index| (ends - until(index).max(now)).max(0.0)).sum();
            if std::mem::replace(&mut behind, lag) > lag {
                longest_gap = longest_gap.max(self.running.now() - moved_at);
                moved_at = self.running.now();
            }
            let patience = delay + 2.0 * round + half / 4.0 + longest_gap;
            gives_up_at = match indices().any(|index| until(index) > middle) {
                true => (moved_at.max(ends) + patience).min(tail_ends),
                false => moved_at.max(ends) + SILENT_SECONDS + 4.0 * patience,
            }
            .min(latest);
        }
        self.running.tell(Change::Adjust(Adjustment::Trials(Arc::new(Trials::new(Vec::new())))));

        let outcome = |parts: &[usize]| {
            let seconds = half * parts.len() as f64;
            let passage = |(target, flows): &(usize, Vec<_>)| {
                (*target, self.passage(*target, flows, &trials, parts, [seconds, round]))
            };
            let stalled: f64 = parts.iter().map(|&part| trials.missed(part).stalled).sum();
            let targets: BTreeMap<_, _> = dealt.iter().map(passage).collect();
            Outcome { targets, time: begins..ends, stalled: stalled / seconds, wavering: 0.0 }
        };
        let shed = (trials.missed(0).shed + trials.missed(1).shed) / (2.0 * half);
        let attempt = Attempt {
            halves: [outcome(&[0]), outcome(&[1])],
            whole: outcome(&[0, 1]),
            shed: shed.min(0.9),
        };
        self.drained_at = self.running.now() + self.drain_seconds(&attempt.whole, now);
        Ok(attempt)
    }

    /// How long queues take to empty after a trial that `began` then, by how late its last counts were.
    fn drain_seconds(&self, outcome: &Outcome, began: f64) -> f64 {
        let now = self.running.now();
        let queued = |rates: &FlowRates| {
            let progress = self.flows.get(rates.index).progress;
            let waited =
                now - progress.until.max(began) - progress.least_delay - progress.round_seconds;
            waited.max(0.0) * if rates.arrived > 0.0 { rates.arrived } else { rates.sent }
        };
        let packets = outcome.sum(|passage| passage.flows.iter().map(queued).sum());
        (packets / outcome.total().max(f64::MIN_POSITIVE)).min(now - began)
    }

    /// What the `flows` of `target` met in some `parts` of `trials`, which lasted `seconds`.
    fn passage(
        &self,
        target: usize,
        flows: &[(usize, f64)],
        trials: &Trials,
        parts: &[usize],
        [seconds, round]: [f64; 2],
    ) -> Passage {
        let mut passage = Passage::default();
        let [first, last] = [parts[0], parts[parts.len() - 1]].map(|part| &trials.all[part]);
        let time = first.counts_from..last.time.end;
        let mut readings = Readings::over(time.clone(), round);

        for &(index, pps) in flows {
            let counted: Delivery = parts.iter().map(|&part| trials.counted(part, index)).sum();
            let (progress, counted_seconds) =
                (self.flows.get(index).progress, counted.seconds.max(seconds / 2.0));
            let marks = trials.marks(index);
            let [sent, arrived] = readings.add(&marks, progress.reflector_clock);
            // Where its packets have no count, or the last ones only a much later one, the marks do not time them.
            let has_mark =
                |within: Range<f64>| marks.iter().any(|mark| within.contains(&mark.sent_at));
            let is_closed = has_mark(0.0..time.end) && has_mark(time.end..time.end + seconds);
            let sent = if is_closed && !progress.relay.filled_its_port { sent } else { pps };
            passage.flows.push(FlowRates { index, sent, arrived, is_unqueued: false });
            passage.offered += pps;
            passage.sent += sent;
            passage.arrived += arrived;
            passage.packets += counted.sent;
            passage.lost += counted.lost;
            passage.wait = passage.wait.max(counted.waited / counted_seconds);
        }
        let waits = &readings.waits;
        let is_queued = waits.iter().sum::<f64>() > 2.0 * self.wait_noise() * waits.len() as f64;
        for (flow, &wait) in passage.flows.iter_mut().zip(waits) {
            flow.is_unqueued = is_queued && wait < self.wait_noise();
        }
        (passage.timing, passage.head_start) = (readings.timing(), readings.head_start);
        passage.variance = readings.variance() + passage.timing.powi(2);
        let Background { sent, lost, .. } = self.background[target];
        let loss = self.background_loss(target);
        passage.passed = passage.arrived / (1.0 - loss);
        if sent > 0.0 {
            let by_chance = loss / passage.packets.max(1.0) + (lost.max(0.0) + 1.0) / sent.powi(2);
            passage.variance += by_chance * passage.passed.powi(2);
        }
        passage
    }
}
