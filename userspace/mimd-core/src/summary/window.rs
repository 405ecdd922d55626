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
/// A fall that lasts longer is a change of the network, and no dip.
const LONGEST_DIP: f64 = 0.6;
/// A window shorter than this says more about queues and token buckets than about capacity.
const SHORTEST_SECONDS: f64 = 0.25;

/// Flows reach a link after different delays, so their rates add up only over a window this many
/// times as long.
const SHORTEST_DELAYS: f64 = 8.0;
/// Flows with under this share of the mean rate cannot add more than that to the total.
const NEGLIGIBLE: f64 = 0.002;

/// Whole bins in a row, less those of the challenge, whose rates were the planner's.
#[derive(Debug, Clone)]
pub(super) struct Span {
    pub(super) bins: Range<usize>,
    pub(super) window: Window,
    left_out: Range<usize>,
    left_out_seconds: f64,
}

impl Span {
    pub(super) fn seconds(&self) -> f64 {
        self.window.end_s - self.window.start_s - self.left_out_seconds
    }

    pub(super) fn sum(&self, flow: &FlowRecord) -> Bin {
        self.parts().into_iter().map(|bins| flow.ledger.sum(bins)).sum()
    }

    fn parts(&self) -> [Range<usize>; 2] {
        [self.bins.start..self.left_out.start, self.left_out.end..self.bins.end]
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

/// A short fall of the total, too near the end of the run to leave a window after it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Dip {
    pub(super) at: f64,
    pub(super) recovered: bool,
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
    /// Whether the total fell then.
    pub(super) fell: bool,
    /// One at the very end, at which `totals` ends.
    pub(super) dip: Option<Dip>,
    /// The number of bins with those of the dip.
    pub(super) all_bins: usize,
    /// The shortest window that a rate may be taken over.
    pub(super) fewest_bins: usize,
    challenged: Range<usize>,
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
        let delay = longest_delay(&run.flows, used * 4 / 5..used);
        let survey = run.survey.as_ref();
        let challenged = survey.and_then(|survey| survey.challenged.clone());
        let mut timeline = Self {
            width,
            elapsed: run.elapsed,
            totals: (0..used).map(total).collect(),
            steady_from: 0,
            changed_at: None,
            fell: false,
            dip: None,
            all_bins: used,
            fewest_bins: bin_after(SHORTEST_SECONDS.max(SHORTEST_DELAYS * delay)),
            challenged: challenged
                .map_or(0..0, |time| (time.start / width) as usize..bin_after(time.end)),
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
        let events = events.chain(lifted).chain(survey.and_then(|survey| survey.even_from));
        let last_event = events.filter(|&time| time < run.elapsed).fold(0.0, f64::max);
        timeline.steady_from = bin_after(last_event).min(used);
        let mut last_step = timeline.last_step(run);
        if let Some((first, dip)) = last_step.and_then(|step| timeline.dip_before(step, run)) {
            timeline.totals.truncate(first);
            timeline.dip = Some(dip);
            last_step = timeline.last_step(run);
        }
        if let Some((step, fell)) = last_step {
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

    pub(super) fn span(&self, bins: Range<usize>) -> Span {
        let within = |bin: usize| bin.clamp(bins.start, bins.end.max(bins.start));
        let left_out = within(self.challenged.start)..within(self.challenged.end);
        let left_out_seconds = self.time(left_out.end) - self.time(left_out.start);
        Span { left_out, left_out_seconds, ..self.whole_span(bins) }
    }

    /// The same with the challenge in it.
    pub(super) fn whole_span(&self, bins: Range<usize>) -> Span {
        let window = Window { start_s: self.time(bins.start), end_s: self.time(bins.end) };
        Span { left_out: bins.end..bins.end, left_out_seconds: 0.0, window, bins }
    }

    fn time(&self, bin: usize) -> f64 {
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
            let span = self.span(bin..(bin + side).min(self.used()));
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
        self.span(bins).parts().into_iter().flat_map(|bins| &self.totals[bins]).copied().sum()
    }

    /// The dip that the `last` step of the run begins or ends, if it does, after its first bin.
    fn dip_before(&self, (last, fell): (usize, bool), run: &Observed) -> Option<(usize, Dip)> {
        let (used, longest) = (self.used(), (LONGEST_DIP / self.width).ceil() as usize);
        let level = |bins: Range<usize>| self.span(bins).weighted_pps(&run.flows);
        // A step is seen for as long as one of its sides has it.
        let earliest = last
            .checked_sub(longest + self.fewest_bins + 1)
            .filter(|&bin| bin > 0 && used - last < used / 5)?;
        let usual = level(
            earliest.checked_sub(used / 10).filter(|&bin| bin >= self.steady_from)?..earliest,
        );
        let is_low = |bin: usize| level(bin..bin + 1) * (1.0 + STEP) < usual;
        // Late in a run the rule climbs slowly, and a network that has recovered shows it by losing nothing.
        let is_climbing = |bin: usize| {
            self.sum(bin..bin + 1).lost <= 0.0 && level(bin..bin + 1) > level(bin - 1..bin)
        };
        let (first, end) = (
            (earliest..used).find(|&bin| is_low(bin))?,
            (earliest..used).rfind(|&bin| is_low(bin) && !is_climbing(bin))? + 1,
        );
        let recovered = end < used && level(end..used) < usual * (1.0 + STEP);
        let is_dip =
            end <= first + longest && first > earliest && (recovered || (fell && end == used));
        is_dip.then(|| (first - 1, Dip { at: self.time(first), recovered }))
    }

    /// The first bin after the last step in the total value delivered, and whether it fell. Single flows drift by
    /// chance, but the total of full links does not.
    fn last_step(&self, run: &Observed) -> Option<(usize, bool)> {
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
        (self.steady_from + side + 1..=self.used().saturating_sub(side / 2)).rev().find_map(|bin| {
            let (mut before, mut after) =
                (bin - side - 1..bin - 1, bin..(bin + side).min(self.used()));
            // A side that reaches into the challenge goes on beyond it.
            let (challenged, reaches) = (&self.challenged, |bins: &Range<usize>| {
                self.span(bins.clone()).left_out_seconds > 0.0
            });
            if reaches(&before) {
                before.start =
                    challenged.start.min(before.start).saturating_sub(side).max(self.steady_from);
            }
            if reaches(&after) {
                after.end = (challenged.end.max(after.end) + side).min(self.used());
            }
            let step = 1.0 + STEP + epsilon(before.start) - epsilon(after.end);
            let sides = [before, after];
            if sides.iter().any(|bins| self.span(bins.clone()).seconds() < 1e-9) {
                return None;
            }
            // A sender at its limit wavers, and that says nothing of the network.
            let is_ours = sides.iter().all(|bins| self.sum(bins.clone()).shed_share() > SHEDDING);
            let [before, after] = sides.map(level);
            let fell = before.0 > after.1 * step;
            (!is_ours && (fell || after.0 > before.1 * step)).then_some((bin, fell))
        })
    }

    /// The last fifth of the run or, where the sender was held up then, the calmest stretch near it.
    /// That choice looks at the sender's stalls alone, never at the rates, so it favours no figure.
    pub(super) fn settled_end(&self) -> Span {
        let (mut from, mut used) = (self.challenged.end, self.used());
        // A run that ends in the challenge, or just after it, is measured before it if that leaves a window.
        if !self.challenged.is_empty() && used < from + self.fewest_bins {
            let before = self.challenged.start.min(used);
            if before < self.steady_from + self.fewest_bins || used > from + self.fewest_bins / 2 {
                return self.whole_span(used.saturating_sub(self.fewest_bins)..used);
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

/// The longest delay among the flows that count in `bins`. A starved one waits for seconds, and adds nothing.
fn longest_delay(flows: &[FlowRecord], bins: Range<usize>) -> f64 {
    let received = |flow: &FlowRecord| f64::from(flow.ledger.sum(bins.clone()).received);
    let least = NEGLIGIBLE * flows.iter().map(received).sum::<f64>() / flows.len() as f64;
    flows.iter().filter(|flow| received(flow) >= least).map(|flow| flow.delay).fold(0.0, f64::max)
}
