//! The result of a run whose rates are the rule's, and whose upper bound is from the trials that paused it.

use super::{Observed, alone, findings, map, nic, notes, window::Timeline};
use crate::{
    evidence::{Chart, Discovery, MapGap, NoBound},
    result::{Limit, RunResult, UpperBound},
};

/// Bounds this close need no longer run, and others one that is so many times as long.
const CLOSE: f64 = 1.06;
const LONGER: f64 = 3.0;

pub(super) fn summarize(mut run: Observed, chart: &Chart) -> RunResult {
    run.take_spares_for_scouts();
    // Priorities starve a target for as long as others fill its link, and its last counts show that it was there.
    let has_rivals = run.targets.len() > 1;
    for flow in
        run.flows.iter_mut().filter(|flow| has_rivals && flow.totals.acked >= flow.totals.sent)
    {
        flow.silent_from = None;
    }
    run.align();
    let timeline = Timeline::new(&run);
    let mut result = run.measurements(&timeline);
    let values = map::values(&result);
    // Links that have shrunk since their trials are no longer the network's, but they still bound it.
    let has_shrunk = timeline.fell && timeline.changed_at.is_some() && timeline.dip.is_none();
    let (measured, outdated) = (chart, has_shrunk.then(|| chart.outdated()));
    let chart = outdated.as_ref().unwrap_or(measured);
    for (target, charted) in result.targets.iter_mut().zip(&chart.targets) {
        target.alone_pps = charted.alone_pps;
    }
    result.limited_by = limited_by(&run, &result, chart, &values);
    result.settled = result.limited_by != Limit::None;
    result.map =
        Some(despite_outages(&run, &mut result, |result| map::map(&run, result, chart, &values)));
    result.checks = Some(map::checks(chart));
    let guards = run.survey.iter().flat_map(|survey| &survey.blocks).filter(|block| block.is_guard);
    let mut discoveries = map::discoveries(&run, chart);
    discoveries.extend(guards.copied().map(Discovery::FloodGuard));
    result.findings = findings::worded(&run, &result, &discoveries);
    let bound =
        despite_outages(&run, &mut result, |result| upper_bound(&run, result, measured, &values));
    result.set_upper_bound(bound);
    result.suggested_duration_s = suggested_duration(&result, chart);
    result.weigh_fairness();
    alone::judge_each(&mut result, chart);
    result.conclude(run.settings.expect);
    let notes = notes::on_run(&run, &result, Some(&timeline));
    result.notes.extend(notes.iter().map(ToString::to_string));
    result
}

/// Under the planner's caps a flow need not push, so the links tell what held it back.
fn limited_by(run: &Observed, result: &RunResult, chart: &Chart, values: &[f64]) -> Limit {
    let charted = nic::allow_for_pauses(run, map::limited_by(run, result, chart, values));
    let was_capped = chart.hold.is_some_and(|hold| hold.was_capped);
    match result.limited_by {
        Limit::Cap if was_capped => charted,
        Limit::None if charted != Limit::None => charted,
        ruled => ruled,
    }
}

/// A longer duration, where the trials ran out of time before the bounds had met.
fn suggested_duration(result: &RunResult, chart: &Chart) -> Option<f64> {
    let is_close =
        result.upper_bound_weighted_pps.is_some_and(|bound| bound <= CLOSE * result.weighted_pps);
    let would_help = chart.gap == Some(MapGap::OutOfTime)
        && matches!(result.limited_by, Limit::Network | Limit::None)
        && !is_close;
    would_help.then(|| (LONGER * result.elapsed_s / 10.0).ceil() * 10.0)
}

/// What `judge` makes of `result` without the times in which a target's packets stopped arriving under the
/// rule. The links were measured at other times, and each target was heard then.
fn despite_outages<T>(
    run: &Observed,
    result: &mut RunResult,
    judge: impl FnOnce(&RunResult) -> T,
) -> T {
    let mut hidden = Vec::new();
    for (place, (target, contact)) in result.targets.iter_mut().zip(&run.targets).enumerate() {
        if contact.faults.is_empty() && contact.disturbance.is_none() && !target.counts_duplicates {
            hidden.push((place, target.disturbance.take()));
        }
    }
    let judged = judge(result);
    hidden.into_iter().for_each(|(place, cause)| result.targets[place].disturbance = cause);
    judged
}

/// That of the links, unless the rule has since delivered more than one of them allows.
fn upper_bound(
    run: &Observed,
    result: &RunResult,
    chart: &Chart,
    values: &[f64],
) -> Result<(f64, UpperBound), NoBound> {
    let bound = map::upper_bound(run, result, chart, values)?;
    let mut links = result.map.iter().flat_map(|map| &map.links);
    if links.any(|link| link.load_pps > link.upper_bound_pps) {
        return Err(NoBound::Contradiction);
    }
    Ok(bound)
}
