//! Chooses the part of the run that the rates describe.

use std::ops::Range;

use super::Observed;
use crate::{
    additions::Addition,
    control::ScheduledRule,
    ledger::{Bin, FlowRecord},
    result::Window,
};

/// The sender may be held up for this share of a window that counts as undisturbed.
const CALM: f64 = 0.01;
/// A sender that sheds this share of its packets is at its limit.
const SHEDDING: f64 = 0.005;
/// A step of this size in the total means that the network has changed.
const STEP: f64 = 0.04;
/// A window shorter than this says more about queues and token buckets than about capacity.
const SHORTEST_SECONDS: f64 = 0.25;

/// Flows reach a link after different delays, so their rates add up only over a window this many
/// times as long.
const SHORTEST_DELAYS: f64 = 8.0;

/// Whole bins in a row.
#[derive(Debug, Clone)]
pub(super) struct Span {
    pub(super) bins: Range<usize>,
    pub(super) window: Window,
}

impl Span {
    pub(super) fn seconds(&self) -> f64 {
        self.window.end_s - self.window.start_s
    }

    pub(super) fn sum(&self, flow: &FlowRecord) -> Bin {
        flow.ledger.sum(self.bins.clone())
    }

    pub(super) fn weighted_pps(&self, flows: &[FlowRecord]) -> f64 {
        flows.iter().map(|flow| flow.plan.value * self.delivered_pps(flow)).sum()
    }

    /// A flow's delivered rate, over the receiver's time or the sender's, whichever is longer. So
    /// neither a queue that fills nor one that drains adds to it.
    pub(super) fn delivered_pps(&self, flow: &FlowRecord) -> f64 {
        let sums = self.sum(flow);
        if sums.acked_seconds <= 0.0 {
            return 0.0;
        }
        let mut rate = (sums.sent - sums.lost).max(0.0) / sums.acked_seconds;
        if sums.receiver_seconds > 0.0 {
            rate = rate.min(sums.received.max(0.0) / sums.receiver_seconds);
        }
        f64::from(rate) * (f64::from(sums.acked_seconds) / self.seconds()).min(1.0)
    }
}

/// The run's bins, over all flows.
pub(super) struct Timeline {
    pub(super) width: f64,
    elapsed: f64,
    totals: Vec<Bin>,
    /// From this bin on, the same paths ran at full load through a network that did not change.
    steady_from: usize,
    /// When the network last changed under a steady load.
    pub(super) changed_at: Option<f64>,
    fewest_bins: usize,
    avoids_stalls: bool,
}

impl Timeline {
    /// The flows' ledgers must have the same width.
    pub(super) fn new(run: &Observed) -> Self {
        let width = run.flows.first().map_or(1.0, |flow| flow.ledger.width());
        let bin_after = |time: f64| (time / width - 1e-6).ceil() as usize;
        let used = if run.flows.is_empty() {
            0
        } else {
            bin_after(run.elapsed.min(run.settings.duration))
        };
        let total = |bin: usize| run.flows.iter().map(|flow| flow.ledger.sum(bin..bin + 1)).sum();
        let delay = run.flows.iter().map(|flow| flow.delay).fold(0.0, f64::max);
        let mut timeline = Self {
            width,
            elapsed: run.elapsed,
            totals: (0..used).map(total).collect(),
            steady_from: 0,
            changed_at: None,
            fewest_bins: bin_after(SHORTEST_SECONDS.max(SHORTEST_DELAYS * delay)),
            avoids_stalls: run.settings.additions.has(Addition::CalmWindow),
        };
        let events = run
            .flows
            .iter()
            .flat_map(|flow| [flow.low_load_until, flow.plan.start, flow.plan.stop]);
        let last_event = events.filter(|&time| time < run.elapsed).fold(0.0, f64::max);
        timeline.steady_from = bin_after(last_event).min(used);
        if let Some(step) = timeline.last_step(run) {
            // Rates take a while to fill the network, and to settle after an event; that is no news.
            let earlier = step.saturating_sub(used / 8);
            let was_full =
                timeline.sum(timeline.steady_from..earlier.max(timeline.steady_from)).lost > 0.0;
            let is_news = was_full && step > timeline.steady_from + used / 6;
            timeline.changed_at = is_news.then_some((step - 1) as f64 * width);
            timeline.steady_from = step;
        }
        timeline
    }

    pub(super) fn span(&self, bins: Range<usize>) -> Span {
        let time = |bin: usize| (bin as f64 * self.width).min(self.elapsed);
        Span { window: Window { start_s: time(bins.start), end_s: time(bins.end) }, bins }
    }

    pub(super) fn used(&self) -> usize {
        self.totals.len()
    }

    /// The bins in which nothing changed, up to the end of the run.
    pub(super) fn steady(&self) -> Range<usize> {
        self.steady_from..self.used()
    }

    pub(super) fn sum(&self, bins: Range<usize>) -> Bin {
        self.totals[bins].iter().copied().sum()
    }

    /// The first bin after the last step in the total value delivered. Single flows drift by
    /// chance, but the total of full links does not.
    fn last_step(&self, run: &Observed) -> Option<usize> {
        let epsilon =
            |bin: usize| ScheduledRule::at(&run.settings, bin as f64 * self.width).rule.epsilon;
        let level = |bins: Range<usize>| {
            let (span, sums) = (self.span(bins.clone()), self.sum(bins));
            let value = span.weighted_pps(&run.flows);
            let noise =
                if run.settings.fluid { 0.0 } else { 1.0 / f64::from(sums.sent).max(1.0).sqrt() };
            // A stall may have cost all of its time, or nothing.
            (value * (1.0 - noise), value * (1.0 + noise) / (1.0 - sums.stalled_share()).max(0.01))
        };
        let side = ((SHORTEST_SECONDS / self.width).ceil() as usize).max(2);
        // One bin between the two sides may hold the step itself.
        (self.steady_from + side + 1..=self.used().saturating_sub(side / 2)).rev().find(|&bin| {
            let after = bin..(bin + side).min(self.used());
            let step = 1.0 + STEP + epsilon(bin - side - 1) - epsilon(after.end);
            let sides = [bin - side - 1..bin - 1, after];
            // A sender at its limit wavers, and that says nothing of the network.
            let is_ours = sides.iter().all(|bins| self.sum(bins.clone()).shed_share() > SHEDDING);
            let [before, after] = sides.map(level);
            !is_ours && (before.0 > after.1 * step || after.0 > before.1 * step)
        })
    }

    /// The last fifth of the run or, where the sender was held up then, the calmest stretch near it.
    /// That choice looks at the sender's stalls alone, never at the rates, so it favours no figure.
    pub(super) fn settled_end(&self) -> Span {
        let used = self.used();
        let fewest = self.fewest_bins.min(used);
        let earliest = self.steady_from.max(used * 3 / 5).min(used - fewest);
        let longest = used.div_ceil(5).max(fewest).min(used - earliest);
        let shortest = used.div_ceil(10).max(fewest).min(longest);
        let cost = |bins: &Range<usize>| {
            // Before the last quarter, rates are still a little way from their best.
            let early = if bins.start < used * 3 / 4 { 2.0 * CALM } else { 0.0 };
            let stalled =
                if self.avoids_stalls { self.sum(bins.clone()).stalled_share() } else { 0.0 };
            stalled.max(CALM) + early
        };
        let of_length =
            |len: usize| (earliest..=used - len).rev().map(move |start| start..start + len);
        let calmest = (shortest..=longest)
            .rev()
            .flat_map(of_length)
            .min_by(|a, b| cost(a).total_cmp(&cost(b)));
        self.span(calmest.unwrap_or_default())
    }
}
