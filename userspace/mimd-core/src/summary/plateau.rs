//! The upper bound where each target is on one full link and no other: if a link's total stays flat
//! as more is offered, that total is its capacity.

use std::ops::Range;

use super::{
    Observed,
    dual::CONFIDENCE,
    span::Span,
    window::{SHORTEST_SECONDS, Timeline},
};
use crate::{
    background::Background,
    control::ScheduledRule,
    evidence::Scouting,
    ledger::{Bin, FlowRecord},
    result::{Method, RunResult, UpperBound},
    statistics::Share,
};

/// Totals that differ by more are no plateau.
const FLAT: f64 = 0.05;
/// The part of the run with the higher offer has at least this many times the final epsilon.
const HIGHER: f64 = 2.0;
/// What more load added once, it may add this many times over before the link is really full.
const STILL_TO_COME: f64 = 2.0;
/// For the clocks at both ends, and for the packets at the edges of a window.
const TIMING: f64 = 0.015;
/// Standard deviations for each limit on a loss. They are few, and errors in them cost little.
const Z: f64 = 3.0;

/// The bound, if the run has shown a plateau.
pub(super) fn upper_bound(
    run: &Observed,
    timeline: &Timeline,
    result: &RunResult,
) -> Option<(f64, UpperBound)> {
    let survey = run.survey.as_ref()?;
    let [high, low] = [higher_offer(run, timeline)?, timeline.settled_end().bins]
        .map(|bins| timeline.calm_span(bins));
    let loaded_from = run.flows.iter().map(|flow| flow.low_load_until).fold(0.0, f64::max);
    let sorting = timeline.calm_span(
        ((loaded_from / timeline.width).ceil() as usize).min(high.bins.start)..high.bins.end,
    );
    let targets: Vec<&[FlowRecord]> = run.by_target().map(|(_, flows)| flows).collect();
    let z = if run.settings.fluid { 0.0 } else { Z };
    let (mut bound, mut largest) = (0.0, (0.0, 0));
    let links = survey.links.as_ref()?;
    // What pass for separate links may be a bundle's members or one link's queues, open to any target.
    let values = || links.iter().flatten().map(|&target| result.targets[target].value);
    let value = values().fold(0.0, f64::max);
    // Among equals the rule moves load to a target that costs the link less. Values may outweigh that.
    let z_uneven = if values().all(|own| own == value) { z } else { 0.0 };
    for link in links {
        let on_link: Vec<&[FlowRecord]> = link.iter().map(|&target| targets[target]).collect();
        // All scouts to targets on one link have tried that link.
        let scouting =
            link.iter().map(|&target| survey.scouting[target]).reduce(|a, b| Scouting {
                alike: a.alike + b.alike,
                promoted: a.promoted + b.promoted,
                ..Scouting::default()
            })?;
        let hidden = hidden_share(&scouting, on_link.iter().map(|flows| flows.len()).sum());
        let earlier =
            if timeline.changed_at.is_some() { 0.0 } else { peak(&on_link, timeline, &sorting) };
        let most = value
            * capacity(&on_link, [&high, &low], [z, z_uneven])?.max(earlier * (1.0 + TIMING))
            / ((1.0 - hidden).max(0.0) * survey.loss_on_fresh_ports(link));
        let most = most * sorted_out(&on_link, &sorting, z_uneven);
        bound += most;
        largest = if most > largest.0 { (most, link[0]) } else { largest };
    }
    // What pass for separate links may be members, of which one is the better place for some target.
    bound *= if links.len() > 1 { survey.spread_between_members() } else { 1.0 };
    let details = UpperBound {
        method: Method::Plateau,
        confidence: CONFIDENCE,
        unfairness_allowance: 0.0,
        short_queue_allowance: 0.0,
        short_run_allowance: 0.0,
        skew_allowance: 0.0,
        feedback_allowance: 0.0,
        window: high.window,
        set_by: result.targets[largest.1].name.clone(),
    };
    (bound.is_finite() && bound >= result.weighted_pps).then_some((bound, details))
}

/// The steady bins in which epsilon was well above its last value, if there are enough for a rate.
fn higher_offer(run: &Observed, timeline: &Timeline) -> Option<Range<usize>> {
    let epsilon =
        |bin: usize| ScheduledRule::at(&run.settings, bin as f64 * timeline.width).rule.epsilon;
    let (steady, last) = (timeline.steady(), timeline.settled_end().bins.start);
    // Rates take a moment to follow whatever began the steady part.
    let first = steady.start + timeline.fewest_bins / 2;
    let end =
        (first..last).take_while(|&bin| epsilon(bin + 1) >= HIGHER * epsilon(last)).last()? + 1;
    Some(first..end).filter(|bins| {
        timeline.calm_span(bins.clone()).seconds()
            >= timeline.fewest_bins as f64 * timeline.width - 1e-9
    })
}

/// The most that a link carries, from the flows of its targets at a higher and a lower offer.
/// Targets' losses may differ by `z_uneven` standard deviations, and pass for alike.
fn capacity(
    targets: &[&[FlowRecord]],
    [high, low]: [&Span; 2],
    [z, z_uneven]: [f64; 2],
) -> Option<f64> {
    let flows = || targets.iter().copied().flatten();
    let background =
        |flows: &[FlowRecord]| Background::sum(flows.iter().map(|flow| flow.background)).estimate();
    let sums = |span: &Span| flows().map(|flow| span.sum(flow)).sum::<Bin>();
    let level = |span: &Span| {
        // Loss after the link would hide some of what it carried, and a stall may have left it idle.
        let of_target = |flows: &&[FlowRecord]| {
            flows.iter().map(|flow| span.delivered_pps(flow)).sum::<f64>()
                / (1.0 - background(flows).highest(z))
        };
        let delivered: f64 = targets.iter().map(of_target).sum();
        (delivered, delivered / (1.0 - sums(span).stalled_share()))
    };
    let loss = |sums: Bin| Share {
        value: f64::from(sums.lost / sums.sent).max(0.0),
        samples: sums.sent.into(),
    };
    let [(high_pps, high_most), (low_pps, low_most)] = [high, low].map(level);
    let offer_rose = loss(sums(high)).lowest(z) > loss(sums(low)).highest(z);
    if !offer_rose || (high_pps / low_pps - 1.0).abs() > FLAT {
        return None;
    }

    // On one link all lose alike. A target that loses less costs it less, or others meet a second link.
    let congestive = |flows: &[FlowRecord], limit: fn(Share, f64) -> f64, sign: f64| {
        let (all, own) = (loss(flows.iter().map(|flow| high.sum(flow)).sum()), background(flows));
        let error = (limit(all, z_uneven) - all.value).hypot(own.highest(z_uneven) - own.value);
        (all.value - own.value + sign * error).max(0.0)
    };
    let least =
        targets.iter().map(|flows| congestive(flows, Share::highest, 1.0)).fold(1.0, f64::min);
    let most =
        targets.iter().map(|flows| congestive(flows, Share::lowest, -1.0)).fold(0.0, f64::max);
    let uneven = (most / least).max(1.0);
    let still_to_come = STILL_TO_COME * (high_pps / low_pps - 1.0).max(0.0);
    (most > 0.0).then_some(high_most.max(low_most) * (1.0 + TIMING + still_to_come) * uneven)
}

/// The most that a link's `targets` delivered in any window of `span`. Scouts may have found a little more
/// room then, too little to be spared.
fn peak(targets: &[&[FlowRecord]], timeline: &Timeline, span: &Span) -> f64 {
    // Only different targets' delays call for a long window.
    let bins = if targets.len() > 1 {
        timeline.fewest_bins
    } else {
        (SHORTEST_SECONDS / timeline.width).ceil() as usize
    };
    let starts = span.parts.iter().flat_map(|part| part.start..(part.end + 1).saturating_sub(bins));
    let total = |window: Span| {
        targets.iter().copied().flatten().map(|flow| window.delivered_pps(flow)).sum()
    };
    starts.map(|start| total(timeline.whole_span(start..start + bins))).fold(0.0, f64::max)
}

/// What the total could grow to, as a factor, if the slowest of a link's `targets` made way. Those that
/// cross a second full link lose more and fade, and only together have the packets in `span` to show it.
/// By Lemma 2, a packet that loses twice as much takes the room of two.
fn sorted_out(targets: &[&[FlowRecord]], span: &Span, z: f64) -> f64 {
    let of_target = |flows: &&[FlowRecord]| {
        let background = Background::sum(flows.iter().map(|flow| flow.background)).estimate().value;
        let sums: Bin = flows.iter().map(|flow| span.sum(flow)).sum();
        // The mean is over time, since a target that fades sent most of its packets while loss was high.
        [f64::from(sums.sent), sums.loss().samples, sums.loss().value - background]
    };
    let counts: Vec<[f64; 3]> = targets.iter().map(of_target).collect();
    let sent: f64 = counts.iter().map(|[sent, ..]| sent).sum();
    let [(slow_sent, slow), (_, others)] = [true, false].map(|is_slow| {
        let those = || {
            counts.iter().filter(|[own, ..]| (2.0 * own * (counts.len() as f64) < sent) == is_slow)
        };
        let samples: f64 = those().map(|[_, samples, _]| samples).sum();
        let lost: f64 = those().map(|[_, samples, loss]| samples * loss).sum();
        (
            those().map(|[sent, ..]| sent).sum::<f64>(),
            Share { value: (lost / samples).max(0.0), samples },
        )
    });
    let loses_more = slow.samples > 0.0 && slow.lowest(z / 2.0) > others.highest(z / 2.0);
    if loses_more { 1.0 + slow_sent / sent * (slow.value / others.value - 1.0) } else { 1.0 }
}

/// The share of a bundle's members that none of a target's `flows` may be on, though no scout was spared.
fn hidden_share(scouting: &Scouting, flows: usize) -> f64 {
    // Few flows at random miss much of any bundle that they do not cover, so few scouts rule that out.
    let rules_out_any = scouting.promoted == 0 && scouting.alike >= 8 + 2 * flows;
    if rules_out_any || scouting.gains_nothing() {
        return 0.0;
    }
    1.0 - ((1.0 - CONFIDENCE) / 2.0).powf(1.0 / scouting.alike as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_scouts_leave_room_for_members_that_no_flow_is_on() {
        let hidden = |alike, promoted, flows| {
            hidden_share(
                &Scouting { alike, promoted, spared: promoted, ..Scouting::default() },
                flows,
            )
        };
        assert_eq!([hidden(10, 0, 1), hidden(64, 0, 16), hidden(0, 0, 1)], [0.0, 0.0, 1.0]);
        // 53 scouts all miss 9.5% of the members once in 200 runs.
        assert!((hidden(53, 7, 8) - 0.095).abs() < 0.001);
    }
}
