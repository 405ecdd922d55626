//! What happened to a flow, in a fixed number of time bins.

use std::{iter::Sum, ops::Range};

use prefetch_index::prefetch_index;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{background::Background, plan::FlowPlan, statistics::Share};

/// Sums over one bin of the sender's time.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Bin {
    /// Time in which the flow was meant to carry load.
    pub(crate) loaded_seconds: f32,
    /// The part of it that the sender could not keep up with.
    pub(crate) shed_seconds: f32,
    /// The part of it for which the sender was held up.
    pub(crate) stalled_seconds: f32,
    /// The part of it in which a cap held the rate down.
    pub(crate) capped_seconds: f32,
    /// Time whose counts have come back. The fields below describe that time alone.
    pub(crate) acked_seconds: f32,
    /// How much longer a far end took to send it, since its orders came unevenly.
    pub(crate) extra_seconds: f32,
    /// Packets that the reflector timed, and how long they took to arrive on its clock.
    pub(crate) received: f32,
    pub(crate) receiver_seconds: f32,
    pub(crate) sent: f32,
    pub(crate) lost: f32,
    /// Packets of earlier times that arrived in this one, less its own that arrived later.
    pub(crate) postponed: f32,
    /// The part of that time in which packets sampled the path's loss.
    pub(crate) observed_seconds: f32,
    /// The integral of the loss over that part.
    pub(crate) loss_seconds: f32,
    /// The sum of seconds squared over packets. Times the loss, it is that integral's variance.
    pub(crate) exposure: f32,
}

impl Bin {
    pub(crate) fn add(&mut self, other: &Self, share: f32) {
        self.loaded_seconds += other.loaded_seconds * share;
        self.shed_seconds += other.shed_seconds * share;
        self.stalled_seconds += other.stalled_seconds * share;
        self.capped_seconds += other.capped_seconds * share;
        self.acked_seconds += other.acked_seconds * share;
        self.extra_seconds += other.extra_seconds * share;
        self.receiver_seconds += other.receiver_seconds * share;
        self.received += other.received * share;
        self.sent += other.sent * share;
        self.lost += other.lost * share;
        self.postponed += other.postponed * share;
        self.observed_seconds += other.observed_seconds * share;
        self.loss_seconds += other.loss_seconds * share;
        self.exposure += other.exposure * share;
    }

    /// The mean loss over time, which is what Lemma 2 needs. The mean over packets differs from it
    /// where a flow sends more in some rounds than in others.
    pub(crate) fn loss(&self) -> Share {
        let seconds = f64::from(self.observed_seconds);
        if seconds <= 0.0 {
            return Share { value: 0.0, samples: 0.0 };
        }
        Share {
            value: (f64::from(self.loss_seconds) / seconds).clamp(0.0, 1.0),
            samples: seconds * seconds / f64::from(self.exposure),
        }
    }

    pub(crate) fn shed_share(&self) -> f64 {
        f64::from(self.shed_seconds / self.loaded_seconds.max(f32::MIN_POSITIVE))
    }

    pub(crate) fn stalled_share(&self) -> f64 {
        f64::from(self.stalled_seconds / self.loaded_seconds.max(f32::MIN_POSITIVE))
    }
}

impl Sum for Bin {
    fn sum<I: Iterator<Item = Self>>(bins: I) -> Self {
        let mut total = Self::default();
        bins.for_each(|bin| total.add(&bin, 1.0));
        total
    }
}

/// Bins start narrow and merge in pairs as the run goes on. So memory does not grow with the
/// length of a run, and a run that is cut short still has detail.
#[derive(Debug, Clone)]
pub(crate) struct Ledger {
    bins: Box<[Bin]>,
    width: f64,
    duration: f64,
}

impl Ledger {
    /// For one of `flows` flows. Many get fewer bins each.
    pub(crate) fn new(duration: f64, flows: usize) -> Self {
        const NARROWEST: f64 = 0.02;
        let bins = if flows <= 256 { 64 } else { 32 };
        let mut width = duration / bins as f64;
        while width / 2.0 >= NARROWEST {
            width /= 2.0;
        }
        Self { bins: vec![Bin::default(); bins].into(), width, duration }
    }

    /// Spreads `sums` evenly from `start` to `end`. Time after the run counts to its last bin.
    #[inline]
    pub(crate) fn add(&mut self, start: f64, end: f64, sums: &Bin) {
        let len = self.bins.len();
        if end > self.width * len as f64 {
            self.widen(end.min(self.duration) / len as f64);
        }
        let first = ((start / self.width) as usize).min(len - 1);
        // Most rounds lie within one bin.
        if end <= (first + 1) as f64 * self.width {
            return self.bins[first].add(sums, 1.0);
        }
        let mut from = start;
        for index in first..len {
            let last = index == len - 1;
            let to = if last { end } else { end.min((index + 1) as f64 * self.width) };
            self.bins[index].add(sums, ((to - from) / (end - start)) as f32);
            if to >= end {
                break;
            }
            from = to;
        }
    }

    /// Moves `packets` from the time in which they were `sent` to that in which they `arrived`, up to the `load_end`.
    pub(crate) fn postpone(
        &mut self,
        packets: f64,
        sent: Range<f64>,
        arrived: Range<f64>,
        load_end: f64,
    ) {
        let load_end = load_end.min(self.duration);
        if sent.start >= load_end {
            return;
        }
        let moved = |packets: f64| Bin { postponed: packets as f32, ..Bin::default() };
        self.add(sent.start, sent.end.min(load_end), &moved(-packets));
        if arrived.start < load_end {
            let in_time =
                ((load_end - arrived.start) / (arrived.end - arrived.start).max(0.0)).min(1.0);
            self.add(
                arrived.start,
                arrived.end.clamp(arrived.start, load_end),
                &moved(packets * in_time),
            );
        }
    }

    /// Asks for the bins from `time` on to be brought into the cache.
    pub(crate) fn prefetch(&self, time: f64) {
        let first = (time / self.width) as usize;
        (first..first + 3).for_each(|bin| prefetch_index(&self.bins, bin));
    }

    /// Merges bins until they are at least `width` wide.
    pub(crate) fn widen(&mut self, width: f64) {
        while self.width < width {
            for index in 0..self.bins.len() {
                self.bins[index] = self.bins.iter().skip(2 * index).take(2).copied().sum();
            }
            self.width *= 2.0;
        }
    }

    /// Makes room for a run of `elapsed` seconds, in bins at least about `width` wide.
    pub(crate) fn fit(&mut self, elapsed: f64, width: f64) {
        self.widen((elapsed / self.bins.len() as f64).max(0.99 * width));
    }

    /// Adds the packets of `other`, which has the same bins, and none of its time.
    pub(crate) fn add_packets(&mut self, other: &Self) {
        for (bin, other) in self.bins.iter_mut().zip(&other.bins) {
            bin.sent += other.sent;
            bin.lost += other.lost;
            bin.postponed += other.postponed;
            bin.received += other.received;
        }
    }

    /// Its bins, up to the last that has anything.
    pub(crate) fn used_bins(&self) -> &[Bin] {
        &self.bins
            [..self.bins.iter().rposition(|bin| *bin != Bin::default()).map_or(0, |last| last + 1)]
    }

    pub(crate) fn width(&self) -> f64 {
        self.width
    }

    /// The most that was delivered a second in any bin.
    pub(crate) fn peak_pps(&self) -> f64 {
        f64::from(self.bins.iter().map(|bin| bin.sent - bin.lost).fold(0.0, f32::max)) / self.width
    }

    pub(crate) fn total(&self) -> Bin {
        self.sum(0..self.bins.len())
    }

    pub(crate) fn sum(&self, bins: Range<usize>) -> Bin {
        self.bins[bins].iter().copied().sum()
    }
}

/// Packets over a whole run. They are whole numbers, except in a fluid simulation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Totals {
    /// Data packets sent.
    pub sent: f64,
    /// Those of them whose fate is known.
    pub acked: f64,
    /// Those of them that did not arrive.
    pub lost: f64,
    /// Polls, which are not data.
    pub polls: u64,
}

impl Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(totals: I) -> Self {
        totals.fold(Self::default(), |a, b| Self {
            sent: a.sent + b.sent,
            acked: a.acked + b.acked,
            lost: a.lost + b.lost,
            polls: a.polls.saturating_add(b.polls),
        })
    }
}

/// A flow's running totals, for those who watch a run.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct FlowProgress {
    /// The packets that were sent up to this time are counted.
    pub(crate) until: f64,
    /// The receiver's clock as the next one arrived.
    pub(crate) arrived_at: f64,
    /// See [`FlowRecord::reflector_clock`].
    pub(crate) reflector_clock: Option<f64>,
    pub(crate) acked: f64,
    pub(crate) lost: f64,
    pub(crate) background: Background,
    /// The rate that the rule has set, and that of the last round that was counted.
    pub(crate) rate: f64,
    pub(crate) acked_rate: f64,
    /// Running means over the last few acks under the rule.
    pub(crate) delivered_rate: f64,
    pub(crate) loss: f64,
    /// The standard deviation of its one-way delay, where that is a price.
    pub(crate) jitter: f64,
    /// See [`FlowRecord::strain`].
    pub(crate) strain: f64,
    /// The seconds in queues at its last reading.
    pub(crate) wait: f64,
    /// Under a cap on delay, whether loss holds it back.
    pub(crate) is_policed: bool,
    /// See [`FlowRecord::cycle`].
    pub(crate) cycle: f64,
    pub(crate) round_seconds: f64,
    /// The shortest time so far from the end of a round to its count's return, or 0.
    pub(crate) least_delay: f64,
    /// When the low-load phase ends or ended, once it has begun.
    pub(crate) low_load_until: f64,
    /// Whether its worker has lately been unable to keep up.
    pub(crate) is_shedding: bool,
    /// Whether it was a scout, and is a full flow now.
    pub(crate) is_promoted: bool,
    pub(crate) is_retired: bool,
    pub(crate) relay: Relay,
}

/// What a planner must allow for where another host drives a flow.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Relay {
    /// The seconds from the time of these counts until a change has reached every host.
    pub(crate) lead: f64,
    /// By how many seconds two hosts' clocks may differ.
    pub(crate) skew: f64,
    /// Whether its host's own port was full in the last trial, so that what it could not send was held back by a link.
    pub(crate) filled_its_port: bool,
}

/// All that a run keeps of one flow.
#[derive(Debug, Clone)]
pub struct FlowRecord {
    pub(crate) plan: FlowPlan,
    /// The value that the rule last took it to have.
    pub(crate) worth: f64,
    pub(crate) ledger: Ledger,
    pub(crate) totals: Totals,
    /// When the reflector first fell silent, if it did.
    pub(crate) silent_from: Option<f64>,
    /// The first time in which its packets all but stopped arriving.
    pub(crate) outage: Option<Range<f64>>,
    /// Such times that were too brief to spoil the run, and that the upper bound leaves out.
    pub(crate) gaps: Vec<Range<f64>>,
    /// Packets that were counted beyond all that were sent.
    pub(crate) surplus: f64,
    /// Its loss at the end, as a running mean.
    pub(crate) last_loss: f64,
    /// Where delay is a price: what it paid at the end, as a share of the price at which it holds its rate.
    pub(crate) strain: Option<f64>,
    pub(crate) background: Background,
    /// The reflector's clock when the run began, plus the shortest delay on the way there.
    pub(crate) reflector_clock: Option<f64>,
    /// When the low-load phase ended, or 0.
    pub(crate) low_load_until: f64,
    /// From the end of a round to its count's return, as a running mean.
    pub(crate) delay: f64,
    /// The length of the last rounds.
    pub(crate) round_seconds: f64,
    /// Whether it began as a scout, and became a full flow at its plan's start.
    pub(crate) was_scout: bool,
    /// Whether another flow took its place at its plan's stop.
    pub(crate) is_retired: bool,
    /// Under a budget: the most that it put on the wire, and whether that ended the load.
    pub(crate) bytes: f64,
    pub(crate) is_out_of_bytes: bool,
}

impl FlowRecord {
    /// The seconds from one update of a rate to the next that follows from it.
    pub(crate) fn cycle(&self) -> f64 {
        self.delay + self.round_seconds
    }

    /// The flow's target, if it answered throughout.
    pub fn live_target(&self) -> Option<usize> {
        self.silent_from.is_none().then_some(self.plan.target)
    }

    /// The flow's target, if its packets stopped arriving at some time, or most did at the end.
    pub fn troubled_target(&self) -> Option<usize> {
        let troubled = self.is_retired
            || self.silent_from.is_some()
            || self.outage.is_some()
            || self.last_loss > 0.5;
        troubled.then_some(self.plan.target)
    }

    pub(crate) fn new(plan: FlowPlan, ledger: Ledger) -> Self {
        Self {
            plan,
            worth: plan.value,
            ledger,
            totals: Totals::default(),
            silent_from: None,
            outage: None,
            gaps: Vec::new(),
            surplus: 0.0,
            last_loss: 0.0,
            strain: None,
            background: Background::default(),
            reflector_clock: None,
            low_load_until: 0.0,
            delay: 0.0,
            round_seconds: 0.0,
            was_scout: false,
            is_retired: false,
            bytes: 0.0,
            is_out_of_bytes: false,
        }
    }

    /// Books packets whose fate is known; `sampled` ones are from the low-load phase.
    pub(crate) fn count(&mut self, sent: f64, lost: f64, sampled: bool) {
        self.totals.acked += sent;
        self.totals.lost += lost;
        if sampled {
            self.background.sent += sent;
            self.background.lost += lost;
        } else if self.totals.lost <= 0.0 {
            self.background.unscathed += sent;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_merge_as_time_passes_and_lose_nothing() {
        let mut ledger = Ledger::new(64.0, 1);
        let three = Bin { sent: 3.0, ..Bin::default() };
        ledger.add(0.0, 1.5, &three);
        assert_eq!(ledger.width(), 1.0 / 32.0);
        ledger.add(63.0, 66.0, &three);
        assert_eq!(ledger.width(), 1.0);
        let sent = [0..1, 1..2, 2..63, 63..64].map(|bins| ledger.sum(bins).sent);
        assert_eq!(sent, [2.0, 1.0, 0.0, 3.0]);
    }
}
