//! Chooses the part of the run that the rates describe.

use std::ops::Range;

use super::{
    Observed,
    span::Span,
    steps::{Dip, STEP},
    verdict::SHORTEST_PROMISE,
};
use crate::{
    additions::Addition,
    control::OPENING_ENDS,
    ledger::{Bin, FlowRecord},
};

/// The sender may be held up for this share of a window that counts as undisturbed.
const CALM: f64 = 0.01;
/// A window shorter than this says more about queues and token buckets than about capacity.
pub(super) const SHORTEST_SECONDS: f64 = 0.25;

/// Flows reach a link after different delays, so their rates add up only over a window this many
/// times as long.
const SHORTEST_DELAYS: f64 = 8.0;
const HELD_DELAYS: f64 = 3.0;
/// Flows with under this share of the mean rate cannot add more than that to the total.
const NEGLIGIBLE: f64 = 0.002;
/// A lull of under this share of a bin cannot pass for a fall.
const TELLING_LULL: f64 = 0.125;

/// The run's bins, over all flows.
pub(super) struct Timeline {
    pub(super) width: f64,
    elapsed: f64,
    totals: Vec<Bin>,
    /// From this bin on, the same paths ran at full load through a network that did not change.
    pub(super) steady_from: usize,
    /// When the network last changed under a steady load.
    pub(super) changed_at: Option<f64>,
    /// Whether the total fell then.
    pub(super) fell: bool,
    /// One at the very end, at which `totals` ends.
    pub(super) dip: Option<Dip>,
    /// The number of bins with those of the dip, and of trials after the hold.
    pub(super) all_bins: usize,
    /// The shortest window that a rate may be taken over.
    pub(super) fewest_bins: usize,
    /// The bins in which trials last paused the rule.
    paused: Range<usize>,
    /// Where trials paused the rule: the end of the opening, which was the last time of full load before theirs.
    opening_ends: Option<usize>,
    /// The bins in which the run itself lowered all rates for a moment.
    lulls: Vec<Range<usize>>,
    /// For each bin, whether it is in a dip that passed, or in a gap of some flow.
    is_dipped: Vec<bool>,
    avoids_stalls: bool,
}

impl Timeline {
    /// The flows' ledgers must have the same width.
    pub(super) fn new(run: &Observed) -> Self {
        let width = run.flows.first().map_or(1.0, |flow| flow.ledger.width());
        let bin_after = |time: f64| (time / width - 1e-6).ceil() as usize;
        let all_bins = if run.flows.is_empty() {
            0
        } else {
            bin_after(run.elapsed.min(run.settings.duration))
        };
        let held_until = run.chart.as_ref().and_then(|chart| chart.held_until);
        let used = held_until.map_or(all_bins, |time| all_bins.min((time / width) as usize));
        let total = |bin: usize| run.flows.iter().map(|flow| flow.ledger.sum(bin..bin + 1)).sum();
        let survey = run.survey.as_ref();
        let pause = survey.and_then(|survey| survey.pause.as_ref());
        let delay = longest_delay(&run.flows, used * 4 / 5..used);
        // A hold begins at steady rates, so it is a window if it lasts a second or a few delays. One target needs but one.
        let ends = run.elapsed.min(used as f64 * width);
        let held = pause.map(|pause| ends - pause.end - width);
        let fewest_delays = if run.targets.len() == 1 { 1.0 } else { HELD_DELAYS };
        let enough = (fewest_delays * delay).min(SHORTEST_PROMISE);
        let shortest = held.filter(|&held| held >= enough).unwrap_or(f64::INFINITY);
        let shortest = shortest.min(SHORTEST_DELAYS * delay).max(SHORTEST_SECONDS);
        let paused = pause.map(|pause| pause.start..pause.end.min(run.elapsed));
        let bins_of = |time: Range<f64>| (time.start / width) as usize..bin_after(time.end);
        let lulls = survey.into_iter().flat_map(|survey| survey.lulls.iter().cloned());
        let mut timeline = Self {
            width,
            elapsed: run.elapsed,
            totals: (0..used).map(total).collect(),
            steady_from: 0,
            changed_at: None,
            fell: false,
            dip: None,
            all_bins,
            fewest_bins: bin_after(shortest),
            paused: paused.map_or(0..0, bins_of),
            opening_ends: pause.map(|pause| {
                ((OPENING_ENDS * run.settings.scheduled_seconds()).min(pause.start) / width)
                    as usize
            }),
            lulls: lulls
                .filter(|lull| lull.end - lull.start > TELLING_LULL * width)
                .map(bins_of)
                .collect(),
            is_dipped: vec![false; used],
            avoids_stalls: run.settings.additions.has(Addition::CalmWindow),
        };
        let events = run
            .flows
            .iter()
            .flat_map(|flow| [flow.low_load_until, flow.plan.start, flow.plan.stop]);
        let lifted = survey
            .into_iter()
            .flat_map(|survey| &survey.blocks)
            .filter_map(|block| block.lifted_at);
        let events = events.chain(lifted).chain(pause.map(|pause| pause.end));
        let last_event = events.filter(|&time| time < run.elapsed).fold(0.0, f64::max);
        timeline.steady_from = bin_after(last_event).min(used);
        if let Some((first, dip)) =
            timeline.last_step(run).and_then(|step| timeline.dip_before(step, run))
        {
            timeline.totals.truncate(first);
            timeline.dip = Some(dip);
        }
        let gaps = run.flows.iter().flat_map(|flow| flow.gaps.iter().cloned().map(bins_of));
        for bin in gaps.chain(timeline.passing_dips(run)).flatten().filter(|&bin| bin < used) {
            timeline.is_dipped[bin] = true;
        }
        if let Some((step, fell)) = timeline.last_step(run) {
            // Rates take a while to fill the network, and to settle after an event; that is no news.
            let earlier = step.saturating_sub(used / 8);
            let was_full =
                timeline.sum(timeline.steady_from..earlier.max(timeline.steady_from)).lost > 0.0;
            let is_news = (was_full || fell) && step > timeline.steady_from + used / 6;
            (timeline.changed_at, timeline.fell) =
                (is_news.then_some((step - 1) as f64 * width), fell);
            timeline.steady_from = step;
        }
        // It may have been the start of a collapse.
        if let Some(Dip { at, recovered: false }) = timeline.dip {
            (timeline.changed_at, timeline.fell) = (Some(at), true);
        }
        timeline
    }

    /// `bins` less those of trials, whose rates were the planner's.
    pub(super) fn span(&self, bins: Range<usize>) -> Span {
        Span::new(bins, |bin| !self.paused.contains(&bin), |bin| self.time(bin))
    }

    /// All of `bins`.
    pub(super) fn whole_span(&self, bins: Range<usize>) -> Span {
        Span::new(bins, |_| true, |bin| self.time(bin))
    }

    /// `bins` less those of dips, in which the network carried less than it can.
    pub(super) fn span_without_dips(&self, bins: Range<usize>) -> Span {
        Span::new(bins, |bin| !self.is_dipped[bin], |bin| self.time(bin))
    }

    /// `bins` less those of both.
    pub(super) fn calm_span(&self, bins: Range<usize>) -> Span {
        Span::new(bins, |bin| !self.is_dipped[bin] && !self.is_planned(bin), |bin| self.time(bin))
    }

    /// Whether the planner set rates in `bin`, so that a fall is no news.
    fn is_planned(&self, bin: usize) -> bool {
        self.paused.contains(&bin) || self.lulls.iter().any(|lull| lull.contains(&bin))
    }

    /// The steady bins outside trials and dips.
    pub(super) fn calm_bins(&self) -> Vec<usize> {
        self.calm_span(self.steady()).parts.into_iter().flatten().collect()
    }

    /// The times of the dips in the steady part.
    pub(super) fn passed_dips(&self) -> Vec<f64> {
        let is_dipped = |bin: usize| self.is_dipped[bin] && !self.is_planned(bin);
        let dips = Span::new(self.steady(), is_dipped, |bin| self.time(bin));
        dips.parts.iter().map(|bins| self.time(bins.start).midpoint(self.time(bins.end))).collect()
    }

    pub(super) fn time(&self, bin: usize) -> f64 {
        (bin as f64 * self.width).min(self.elapsed)
    }

    /// For how long, up to the end of the measured window, the total was within a step of that
    /// window's. It goes back no further than the low-load phase, in which buckets fill again.
    pub(super) fn held_seconds(&self, run: &Observed) -> Option<f64> {
        let end = self.settled_end();
        let total =
            |span: &Span| run.flows.iter().map(|flow| span.delivered_pps(flow)).sum::<f64>();
        let (least, side) = (total(&end) / (1.0 + STEP), self.fewest_bins.max(1));
        let loaded_from = run.flows.iter().map(|flow| flow.low_load_until).fold(0.0, f64::max);
        let holds = |&bin: &usize| {
            let bins = bin..(bin + side).min(self.used());
            let span = Span::new(bins, |bin| !self.is_planned(bin), |bin| self.time(bin));
            span.window.start_s >= loaded_from && (span.seconds() < 1e-9 || total(&span) >= least)
        };
        let first = (0..end.bins.start).rev().take_while(holds).last().unwrap_or(end.bins.start);
        (least > 0.0).then(|| self.span(first..end.bins.end).seconds())
    }

    pub(super) fn used(&self) -> usize {
        self.totals.len()
    }

    /// The bins in which nothing changed, up to the end of the run.
    pub(super) fn steady(&self) -> Range<usize> {
        self.steady_from..self.used()
    }

    pub(super) fn sum(&self, bins: Range<usize>) -> Bin {
        self.sum_over(&self.span(bins))
    }

    pub(super) fn sum_over(&self, span: &Span) -> Bin {
        span.parts.iter().flat_map(|bins| &self.totals[bins.clone()]).copied().sum()
    }

    /// The last fifth of the run or, where the sender was held up then, the calmest stretch near it.
    /// That choice looks at the sender's stalls alone, never at the rates, so it favours no figure.
    pub(super) fn settled_end(&self) -> Span {
        let (mut from, mut used) = (self.paused.end, self.used());
        // A run that ends in trials, or just after them, is measured before them if that leaves a window.
        if !self.paused.is_empty() && used < from + self.fewest_bins {
            let before = self.paused.start.min(used);
            let is_mostly_after = used > from + self.fewest_bins / 2;
            if before < self.steady_from + self.fewest_bins || is_mostly_after {
                // Rates grow for most of the opening.
                let last_of_opening =
                    self.opening_ends.filter(|&end| end > self.fewest_bins && !is_mostly_after);
                return self.whole_span(match last_of_opening {
                    Some(end) => end - self.fewest_bins.div_ceil(2)..end,
                    None => used.saturating_sub(self.fewest_bins)..used,
                });
            }
            (from, used) = (0, before);
        }
        let fewest = self.fewest_bins.min(used);
        let earliest = self.steady_from.max(from).max(used * 3 / 5).min(used - fewest);
        let longest = used.div_ceil(5).max(fewest).min(used - earliest);
        let shortest = used.div_ceil(10).max(fewest).min(longest);
        let cost = |bins: &Range<usize>| {
            // Before the last quarter, rates are still a little way from their best.
            let early = if bins.start < used * 3 / 4 { 2.0 * CALM } else { 0.0 };
            // A token bucket that filled in a stall adds to the time after it.
            let near = bins.start.saturating_sub(fewest / 2).max(from)..bins.end;
            let stalled = if self.avoids_stalls { self.sum(near).stalled_share() } else { 0.0 };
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

/// The longest delay among the flows that count in `bins`. A starved one waits for seconds, and adds nothing.
fn longest_delay(flows: &[FlowRecord], bins: Range<usize>) -> f64 {
    let received = |flow: &FlowRecord| f64::from(flow.ledger.sum(bins.clone()).received);
    let least = NEGLIGIBLE * flows.iter().map(received).sum::<f64>() / flows.len() as f64;
    flows.iter().filter(|flow| received(flow) >= least).map(|flow| flow.delay).fold(0.0, f64::max)
}
