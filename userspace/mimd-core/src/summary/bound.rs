//! The upper bound by Lemma 2, for runs without trials. `docs/bounds.md` derives it.

use std::ops::Range;

use super::{
    Observed,
    dual::{CONFIDENCE, Deviations, Dual},
    findings, hosts, nic, queue,
    span::Span,
    window::Timeline,
};
use crate::{
    additions::Addition,
    control::ScheduledRule,
    evidence::{NoBound, Survey},
    ledger::FlowRecord,
    result::{DropCounters, Finding, Limit, Method, RunResult, State, TargetResult, UpperBound},
    settings::Objective,
    target::Proto,
};

/// The steady part of the run is cut into so many parts, and every stretch of them is tried.
const PARTS: usize = 6;
/// A path that should fade, and has not yet, leaves its first link as a smooth stream. Later queues
/// spare that two thirds of its loss, so the losses show only a third of the capacity that it wastes.
const UNSORTED_GAP: f64 = 3.0;
/// Paths have sorted themselves once one with twice the others' loss could fade by e to this power.
const SORTED: f64 = 8.0;
/// A flow that delivers this many times as much as before has found new room.
const TAKE_OFF: f64 = 1.05;

/// The lowest bound over several windows, or why there is none.
pub(super) fn upper_bound(
    run: &Observed,
    timeline: &Timeline,
    result: &RunResult,
) -> Result<(f64, UpperBound), NoBound> {
    check_hosts(result)?;
    check_findings(result)?;
    check_targets(run, result)?;
    if run.settings.objective == Objective::Proportional && result.targets.len() > 1 {
        return Err(NoBound::Objective);
    }
    // A run with a goal has trials unless it ended before it began, and its loss is too slight to tell.
    if run.settings.has_goal {
        return Err(NoBound::TooShort);
    }
    check_steadiness(run, timeline, result)?;
    let lowest = from_losses(run, timeline, result)?;
    match run.survey.as_ref().and_then(|survey| findings::unscouted(survey, result)) {
        Some(target) => Err(NoBound::Unscouted(target.name.clone())),
        None => Ok(lowest),
    }
}

/// Checks that the load crossed a network, and had its reflectors to itself.
pub(super) fn check_hosts(result: &RunResult) -> Result<(), NoBound> {
    if hosts::stayed_here(result) {
        return Err(NoBound::OwnHost);
    } else if nic::has(&result.findings, Finding::OTHER_RUN) {
        return Err(NoBound::OtherRun);
    }
    Ok(())
}

/// Checks that the run saw no assumption fail.
fn check_findings(result: &RunResult) -> Result<(), NoBound> {
    if let Some(guard) = result.findings.iter().find(|finding| finding.blocked_at_pps.is_some()) {
        return Err(NoBound::Guarded(guard.targets.concat()));
    }
    if result.checks.is_some_and(|checks| checks.more_flows_may_get_more) {
        return Err(NoBound::MoreFlows);
    }
    Ok(())
}

fn from_losses(
    run: &Observed,
    timeline: &Timeline,
    result: &RunResult,
) -> Result<(f64, UpperBound), NoBound> {
    let losses = Losses::new(run, timeline);
    let (bound, details) = losses.lowest_bound(result, losses.apparent_queue(result)?)?;
    let is_sorted = had_time_to_sort(run, &losses.flows)
        || !run.settings.additions.has(Addition::ShortRunAllowance);
    let extra = if is_sorted { 0.0 } else { (UNSORTED_GAP - 1.0) * (bound - result.weighted_pps) };
    Ok((bound + extra, UpperBound { short_run_allowance: extra / (bound + extra), ..details }))
}

/// Checks that all loss was the network's, and that all flows were free to find their rates.
fn check_targets(run: &Observed, result: &RunResult) -> Result<(), NoBound> {
    check_counts(run, result, |_| true)?;
    if result.targets.windows(2).any(|pair| pair[0].dscp != pair[1].dscp) {
        return Err(NoBound::Classes);
    }
    if let Some(flow) = run.flows.iter().find(|flow| flow.plan.fixed.is_some()) {
        return Err(NoBound::Fixed(result.targets[flow.plan.target].name.clone()));
    }
    match result.limited_by {
        Limit::Network => check_drops_read(result),
        Limit::Sender => Err(NoBound::Sender),
        Limit::Reflector => Err(NoBound::Reflector),
        Limit::Cap => Err(NoBound::Cap),
        Limit::None => Err(NoBound::Unsettled),
    }
}

/// Checks that every target's count is of all its load, one way, and undisturbed as far as that `matters` for it.
pub(super) fn check_counts(
    run: &Observed,
    result: &RunResult,
    matters: impl Fn(usize) -> bool,
) -> Result<(), NoBound> {
    let targets = || result.targets.iter();
    if run.settings.start_at.is_some() {
        return Err(NoBound::Part);
    }
    if let Some(cause) = &result.disturbance {
        return Err(NoBound::Disturbed(cause.clone()));
    }
    if let Some(target) = targets().find(|target| target.state != State::Ok) {
        return Err(NoBound::Missing(target.name.clone()));
    }
    let heeded = targets().enumerate().filter(|&(place, _)| matters(place));
    if let Some((target, cause)) =
        heeded.filter_map(|(_, target)| Some((target, target.disturbance.clone()?))).next()
    {
        return Err(NoBound::TargetDisturbed { name: target.name.clone(), cause });
    }
    if nic::has(&result.findings, Finding::PAUSE_FRAMES) {
        return Err(NoBound::Paused);
    }
    if let Some(target) = targets().find(|target| target.hops.is_some()) {
        return Err(NoBound::Prefix(target.name.clone()));
    }
    match targets().find(|target| target.proto == Proto::Stamp) {
        Some(target) => Err(NoBound::RoundTrip(target.name.clone())),
        None => Ok(()),
    }
}

pub(super) fn check_drops_read(result: &RunResult) -> Result<(), NoBound> {
    // A simulated reflector drops nothing. A merged result has no sender either.
    let is_unread = |target: &&TargetResult| {
        (result.sender.is_some() && target.reflector_drops.is_none())
            || target.reflector_nic.drops == DropCounters::Unknown
    };
    match result.targets.iter().find(is_unread) {
        Some(target) => Err(NoBound::DropsUnread(target.name.clone())),
        None => Ok(()),
    }
}

/// Checks that the network which the rates describe is the one that the losses do.
fn check_steadiness(
    run: &Observed,
    timeline: &Timeline,
    result: &RunResult,
) -> Result<(), NoBound> {
    let takes_off = run.settings.additions.has(Addition::TakeOffCheck)
        && run.flows.iter().any(|flow| is_taking_off(run, flow, timeline));
    if takes_off || timeline.span(timeline.steady()).window.start_s > result.window.start_s {
        return Err(NoBound::LateChange);
    }
    Ok(())
}

/// The losses of the steady part of a run.
struct Losses<'a> {
    run: &'a Observed,
    timeline: &'a Timeline,
    /// Those that ran to the end.
    flows: Vec<&'a FlowRecord>,
    /// By target; see [`price_shares`].
    price_shares: Vec<f64>,
    parts: Vec<Range<usize>>,
    z: Deviations,
}

impl<'a> Losses<'a> {
    fn new(run: &'a Observed, timeline: &'a Timeline) -> Self {
        let active = |flow: &&FlowRecord| (flow.plan.start..=flow.plan.stop).contains(&run.elapsed);
        let flows: Vec<&FlowRecord> = run.flows.iter().filter(active).collect();
        let parts = cut(timeline.steady());
        let z = Deviations::new(flows.len(), stretches(&parts).count(), &run.settings);
        Self { run, timeline, flows, price_shares: price_shares(run), parts, z }
    }

    fn dual(&self, span: &Span) -> Option<Dual> {
        let terms =
            self.flows.iter().map(|flow| (&flow.plan, span.sum(flow), flow.background.estimate()));
        Dual::over(terms, |target| self.price_shares[target], self.z)
    }

    /// The longest queue, up to the assumed one, that explains what was delivered at each loss.
    fn apparent_queue(&self, result: &RunResult) -> Result<f64, NoBound> {
        let (timeline, mut shortest) = (self.timeline, queue::ASSUMED);
        let at_end = self
            .dual(&timeline.calm_span(timeline.settled_end().bins))
            .filter(|_| !self.run.settings.fluid);
        let Some(Dual { mean_loss: low, .. }) = at_end else { return Ok(shortest) };
        // A short queue's total falls with epsilon, which looks like a late change of the network.
        let used = timeline.used();
        let before_change =
            (timeline.steady().start > used * 2 / 3).then_some(used * 2 / 5..used * 3 / 5);
        for span in
            self.parts.iter().cloned().chain(before_change).map(|bins| timeline.calm_span(bins))
        {
            // A part with about the same loss as the end differs from it by chance alone.
            if let Some(dual) = self.dual(&span).filter(|dual| dual.mean_loss > 2.0 * low) {
                let gain = span.weighted_pps(&self.run.flows) / result.weighted_pps;
                let apparent = queue::apparent(gain, dual.mean_loss, low);
                shortest = shortest.min(apparent.ok_or(NoBound::ShortQueue)?);
            }
        }
        Ok(shortest)
    }

    fn lowest_bound(&self, result: &RunResult, queue: f64) -> Result<(f64, UpperBound), NoBound> {
        let settings = &self.run.settings;
        let skew = self.run.merged.as_ref().map_or(0.0, |merged| merged.clock_skew_s);
        let mut best = Err(NoBound::TooShort);
        for span in stretches(&self.parts).map(|bins| self.timeline.span_without_dips(bins)) {
            let Some(dual) = self.dual(&span) else { continue };
            let set_by = result.targets[dual.weakest].name.clone();
            let (bound, short_queue_allowance) = dual.bound(settings, queue);
            let skew_allowance = skew_allowance(skew, span.seconds());
            let bound = bound * (1.0 + skew_allowance);
            // Either the network changed unseen or an assumption fails. Nothing tells which, and in
            // the second case the other windows' bounds are as wrong, only not yet visibly.
            if bound < result.weighted_pps {
                return Err(NoBound::Contradiction);
            }
            if bound < best.as_ref().map_or(f64::INFINITY, |&(lowest, _)| lowest) {
                let details = UpperBound {
                    method: Method::Losses,
                    confidence: CONFIDENCE,
                    unfairness_allowance: settings.unfairness,
                    short_queue_allowance,
                    short_run_allowance: 0.0,
                    skew_allowance,
                    feedback_allowance: 0.0,
                    window: span.window,
                    set_by,
                };
                best = Ok((bound, details));
            } else if best.is_err() {
                best = Err(NoBound::FewLosses(set_by));
            }
        }
        best
    }
}

/// For each target, the share of its flows' price that counts, since other ports may meet a lower one.
/// On a bundle the dearest target could take any other's member, and so every price counts for that one.
fn price_shares(run: &Observed) -> Vec<f64> {
    let values = || run.targets.iter().map(|target| target.load.value);
    let dearest = values().fold(0.0, f64::max);
    let spread = run.survey.as_ref().map_or(1.0, Survey::spread_between_members);
    let share = |(target, value): (usize, f64)| {
        run.survey.as_ref().map_or(1.0, |survey| {
            let for_value = if survey.may_share_a_bundle { value / dearest } else { 1.0 };
            for_value * survey.loss_on_fresh_ports(target) / spread
        })
    };
    values().enumerate().map(share).collect()
}

/// `bins` in up to [`PARTS`] parts of about the same length.
fn cut(bins: Range<usize>) -> Vec<Range<usize>> {
    let parts = PARTS.min(bins.len());
    let edge = |part: usize| bins.start + bins.len() * part / parts;
    (0..parts).map(|part| edge(part)..edge(part + 1)).collect()
}

/// Every stretch of `parts` in a row, the latest first.
fn stretches(parts: &[Range<usize>]) -> impl Iterator<Item = Range<usize>> {
    let from =
        move |first: usize| parts[first..].iter().map(move |last| parts[first].start..last.end);
    (0..parts.len()).rev().flat_map(from)
}

/// The share by which clocks that differ by `skew` raise the bound of a window of `seconds`. A flow's
/// loss counts only in the time that all senders' windows surely share, and what is cut off may have
/// had twice the mean loss.
fn skew_allowance(skew: f64, seconds: f64) -> f64 {
    2.0 * skew / (seconds - 2.0 * skew).max(1e-9)
}

/// Whether even the slowest path had enough updates to take what a wasteful one should give up.
fn had_time_to_sort(run: &Observed, flows: &[&FlowRecord]) -> bool {
    const STEPS: u32 = 100;
    let most = |of: fn(&FlowRecord) -> f64| flows.iter().copied().map(of).fold(0.0, f64::max);
    let (from, cycle) = (most(|flow| flow.low_load_until), most(FlowRecord::cycle));
    let step = (run.elapsed - from) / f64::from(STEPS);
    let fading = |index: u32| {
        let time = from + step * (f64::from(index) + 0.5);
        ScheduledRule::at(&run.settings, time).rule.alpha(1.0) * step / cycle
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
                > TAKE_OFF * before.delivered_pps(flow)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_stretch_of_the_parts_is_tried_once() {
        assert_eq!(cut(10..23), [10..12, 12..14, 14..16, 16..18, 18..20, 20..23]);
        assert_eq!(stretches(&cut(5..8)).collect::<Vec<_>>(), [7..8, 6..7, 6..8, 5..6, 5..7, 5..8]);
        assert_eq!([10..23, 4..4].map(|bins| stretches(&cut(bins)).count()), [21, 0]);
    }

    #[test]
    fn skew_costs_twice_its_share_of_what_is_left_of_the_window() {
        assert_eq!([skew_allowance(0.0, 2.0), skew_allowance(0.25, 2.5)], [0.0, 0.25]);
    }
}
