//! The upper bound, by Lemma 2. `docs/bounds.md` derives it.

use super::{
    Observed,
    dual::{CONFIDENCE, Deviations, Dual},
    queue,
    window::{Span, Timeline},
};
use crate::{
    control::Rule,
    input::quote,
    ledger::FlowRecord,
    result::{Limit, RunResult, State, UpperBound},
    target::Proto,
};

/// The steady part of the run is cut into so many parts, and every stretch of them is tried.
const PARTS: usize = 6;
/// A path that should fade, and has not yet, leaves its first link as a smooth stream. Later queues
/// spare that two thirds of its loss, so the losses show only a third of the capacity that it wastes.
const UNSORTED_GAP: f64 = 3.0;
/// Paths have sorted themselves once one with twice the others' loss could fade by e to this power.
const SORTED: f64 = 8.0;

/// Why there is no upper bound. Each reads on from "since".
#[derive(Debug, thiserror::Error)]
pub(super) enum NoBound {
    #[error("{0} was not measured throughout")]
    Missing(String),
    #[error("one sender's losses say nothing of a test from several")]
    Part,
    #[error("{0}")]
    Disturbed(String),
    #[error("the loss of {0} is round-trip, and may be on the way back or in its STAMP reflector")]
    RoundTrip(String),
    #[error("targets differ in DSCP, so their loss need not be fair")]
    Classes,
    #[error("{0} has a fixed rate")]
    Fixed(String),
    #[error("the sender was the limit")]
    Sender,
    #[error("a reflector was the limit")]
    Reflector,
    #[error("a cap held rates down")]
    Cap,
    #[error("rates had not settled")]
    Unsettled,
    #[error("the load or the network changed at the very end of the run")]
    LateChange,
    #[error("the losses seen do not fit a fair network that stays the same")]
    Contradiction,
    #[error(
        "far more was delivered earlier, at high loss: a queue is very short, other traffic gives way, or the network slowed late in the run"
    )]
    ShortQueue,
    #[error("{0} lost too few packets to tell congestion from background loss")]
    FewLosses(String),
    #[error("the run was too short")]
    TooShort,
}

/// The lowest bound over several windows, or why there is none.
pub(super) fn upper_bound(
    run: &Observed,
    timeline: &Timeline,
    result: &RunResult,
) -> Result<(f64, UpperBound), NoBound> {
    let name = |target: usize| quote(&result.targets[target].name);
    if run.settings.start_at.is_some() {
        return Err(NoBound::Part);
    }
    if let Some(disturbance) = &run.disturbance {
        return Err(NoBound::Disturbed(disturbance.clone()));
    }
    if let Some(target) = result.targets.iter().find(|target| target.state != State::Ok) {
        return Err(NoBound::Missing(quote(&target.name)));
    }
    if let Some((name, clause)) =
        result.targets.iter().find_map(|target| Some((&target.name, target.disturbance.as_ref()?)))
    {
        return Err(NoBound::Disturbed(format!("{} was disturbed ({clause})", quote(name))));
    }
    if let Some(target) = result.targets.iter().find(|target| target.proto == Proto::Stamp) {
        return Err(NoBound::RoundTrip(quote(&target.name)));
    }
    if result.targets.windows(2).any(|pair| pair[0].dscp != pair[1].dscp) {
        return Err(NoBound::Classes);
    }
    if let Some(flow) = run.flows.iter().find(|flow| flow.plan.fixed.is_some()) {
        return Err(NoBound::Fixed(name(flow.plan.target)));
    }
    match result.limited_by {
        Limit::Network => {}
        Limit::Sender => return Err(NoBound::Sender),
        Limit::Reflector => return Err(NoBound::Reflector),
        Limit::Cap => return Err(NoBound::Cap),
        Limit::None => return Err(NoBound::Unsettled),
    }
    let steady = timeline.steady();
    if timeline.span(steady.clone()).window.start_s > result.window.start_s {
        return Err(NoBound::LateChange);
    }

    if run.flows.iter().any(|flow| is_taking_off(run, flow, timeline)) {
        return Err(NoBound::LateChange);
    }

    let active = |flow: &&FlowRecord| (flow.plan.start..=flow.plan.stop).contains(&run.elapsed);
    let flows: Vec<&FlowRecord> = run.flows.iter().filter(active).collect();
    let parts = PARTS.min(steady.len());
    let edge = |part: usize| steady.start + steady.len() * part / parts;
    let windows = parts * (parts + 1) / 2;
    let z = Deviations::new(flows.len(), windows, run.settings.fluid);
    let dual_over = |span: &Span| {
        Dual::over(
            flows.iter().map(|flow| (&flow.plan, span.sum(flow), flow.background.estimate())),
            z,
        )
    };
    let skew = run.merged.as_ref().map_or(0.0, |merged| merged.clock_skew_s);

    // A short queue's total falls with epsilon, which looks like a late change of the network.
    let used = timeline.used();
    let before_change = (steady.start > used * 2 / 3).then_some(used * 2 / 5..used * 3 / 5);
    let evidence = (0..parts).map(|part| edge(part)..edge(part + 1)).chain(before_change);
    let mut queue = queue::ASSUMED;
    for span in evidence.filter(|_| !run.settings.fluid).map(|bins| timeline.span(bins)) {
        // A part with about the same loss as the end differs from it by chance alone.
        let losses =
            [&span, &timeline.settled_end()].map(|span| dual_over(span).map(|dual| dual.mean_loss));
        if let [Some(high), Some(low)] = losses
            && high > 2.0 * low
        {
            let gain = span.weighted_pps(&run.flows) / result.weighted_pps;
            queue = queue.min(queue::apparent(gain, high, low).ok_or(NoBound::ShortQueue)?);
        }
    }

    let (mut best, mut why_none): (Option<(f64, UpperBound)>, _) = (None, NoBound::TooShort);
    'windows: for first in (0..parts).rev() {
        for last in first..parts {
            let span = timeline.span(edge(first)..edge(last + 1));
            let Some(dual) = dual_over(&span) else { continue };
            why_none = NoBound::FewLosses(name(dual.weakest));
            let (bound, idle) = dual.bound(&run.settings, queue);
            // A flow's loss counts only in the time that all senders' windows surely share. What is
            // cut off may have had twice the mean loss.
            let skew_allowance = 2.0 * skew / (span.seconds() - 2.0 * skew).max(1e-9);
            let bound = bound * (1.0 + skew_allowance);
            // More was delivered later than this window allows, so the network had changed since.
            if bound < result.weighted_pps {
                why_none = NoBound::Contradiction;
                break 'windows;
            }
            if bound < best.as_ref().map_or(f64::INFINITY, |best| best.0) {
                let details = UpperBound {
                    confidence: CONFIDENCE,
                    unfairness_allowance: run.settings.unfairness,
                    short_queue_allowance: idle,
                    short_run_allowance: 0.0,
                    skew_allowance,
                    window: span.window,
                    set_by: result.targets[dual.weakest].name.clone(),
                };
                best = Some((bound, details));
            }
        }
    }
    let (bound, details) = best.ok_or(why_none)?;
    let factor = if had_time_to_sort(run, &flows) { 1.0 } else { UNSORTED_GAP };
    let extra = (factor - 1.0) * (bound - result.weighted_pps);
    Ok((bound + extra, UpperBound { short_run_allowance: extra / (bound + extra), ..details }))
}

/// Whether even the slowest path had enough updates to take what a wasteful one should give up.
fn had_time_to_sort(run: &Observed, flows: &[&FlowRecord]) -> bool {
    const STEPS: u32 = 100;
    let most = |of: fn(&FlowRecord) -> f64| flows.iter().copied().map(of).fold(0.0, f64::max);
    let (from, cycle) = (most(|flow| flow.quiet_until), most(FlowRecord::cycle));
    let step = (run.elapsed - from) / f64::from(STEPS);
    let fading = |index: u32| {
        let rule = Rule::at(&run.settings, from + step * (f64::from(index) + 0.5));
        rule.epsilon * rule.beta * step / cycle
    };
    run.settings.fluid || run.targets.len() == 1 || (0..STEPS).map(fading).sum::<f64>() >= SORTED
}

/// Whether the flow has found new room too late for the total to show it: it has all but stopped
/// losing, and delivers more than before.
fn is_taking_off(run: &Observed, flow: &FlowRecord, timeline: &Timeline) -> bool {
    let used = timeline.used();
    [2, 4].into_iter().filter(|last| used > 3 * last).any(|last| {
        let (before, after) =
            (timeline.span(used - 3 * last..used - last), timeline.span(used - last..used));
        super::limit::is_growing(run, flow, &after)
            && after.delivered_pps(flow) * (1.0 - before.sum(flow).stalled_share())
                > 1.05 * before.delivered_pps(flow)
    })
}
