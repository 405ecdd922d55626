//! What a reader should know besides the figures.

use super::{Contact, Observed, steps::Dip, window::Timeline};
use crate::{
    control::ScheduledRule,
    evidence::{RunNote, TargetFault, TargetNote, WindowFlaw},
    ledger::FlowRecord,
    result::{DropCounters, Limit, Rates, RunResult, State, TargetResult, Transport, Window},
    settings::{Direction, Schedule},
    target::{Load, Proto},
};

/// The default schedule is at its best with this many updates of the slowest path, and may fall
/// short with under a third of them.
const ENOUGH_UPDATES: f64 = 450.0;
/// Bounds this far apart say little.
const WIDE: f64 = 1.5;

/// The one that matters most.
pub(super) fn on_target(
    contact: &Contact,
    flows: &[FlowRecord],
    result: &TargetResult,
    window: Window,
    direction: Direction,
) -> Option<TargetNote> {
    if let Some(refusal) = &contact.refusal {
        return Some(TargetNote::Refused(refusal.clone()));
    }
    let is_explained = contact.disturbance.is_some() || !contact.faults.is_empty();
    if super::limit::reflector_dropped(result) && !is_explained {
        return result.reflector_drops.map(TargetNote::ReflectorDropped);
    }
    let silent_from = flows.iter().filter_map(|flow| flow.silent_from).reduce(f64::min);
    match (silent_from, result.disturbance.clone()) {
        (Some(..=0.0), None) if direction == Direction::Reverse => {
            return Some(TargetNote::NeverSent);
        }
        (Some(..=0.0), None) => return Some(TargetNote::NeverAcked),
        (Some(time), cause) => {
            return Some(TargetNote::FellSilent { at: time.max(0.0), cause, direction });
        }
        (None, Some(cause)) => return Some(TargetNote::Disturbed(cause)),
        (None, None) => {}
    }

    if contact.reflector_nic.drops == DropCounters::Unknown {
        return Some(TargetNote::ReflectorDropsUnknown);
    }
    if let Some(pps) = contact.reflector_max_pps.filter(|&pps| result.rates.sent_pps > 0.9 * pps) {
        return Some(TargetNote::ReflectorLimit { pps });
    }

    // Packets that are still on their way when the low-load phase ends pass for a little loss.
    let notable = if reordered(result).is_some() { 0.01 } else { 0.001 };
    if let Some(loss) = result.background_loss.filter(|&loss| loss >= notable) {
        return Some(TargetNote::BackgroundLoss(loss));
    }
    let missed_low_load = |flow: &FlowRecord| {
        flow.plan.fixed.is_none() && !flow.was_scout && flow.low_load_until <= flow.plan.start
    };
    if result.background_loss.is_none() && flows.iter().any(missed_low_load) {
        return Some(TargetNote::NoLowLoadPhase);
    }

    let Load { start, stop, .. } = contact.load;
    let partly = start > window.start_s || stop.is_some_and(|stop| stop < window.end_s);
    partly.then_some(TargetNote::PartlyActive)
}

fn reordered(result: &TargetResult) -> Option<f64> {
    result.samples?.reordered.filter(|&share| share >= 0.01)
}

/// It stands beside any other note on the target, which it may explain.
pub(super) fn on_reordering(result: &TargetResult) -> Option<TargetNote> {
    reordered(result).map(TargetNote::Reordered)
}

/// Keeps a long list's notes readable; each target's state is in the result anyway.
pub(super) fn fold(notes: &mut Vec<String>) {
    const MOST: usize = 10;
    if notes.len() > MOST {
        let more = notes.len() - (MOST - 1);
        notes.truncate(MOST - 1);
        notes.push(RunNote::LeftOut(more).to_string());
    }
}

/// A longer duration, where the run did not settle, or had few updates or samples.
pub(super) fn suggested_duration(
    run: &Observed,
    result: &RunResult,
    too_few_losses: bool,
) -> Option<f64> {
    let adapting =
        || run.flows.iter().filter(|flow| flow.plan.fixed.is_none() && flow.silent_from.is_none());
    let cycle = adapting().map(FlowRecord::cycle).reduce(f64::max)?;
    let duration = run.settings.duration;
    let needed = cycle * ENOUGH_UPDATES.max(2.0 * opening_updates(run));
    let few_updates = duration < cycle * (ENOUGH_UPDATES / 3.0).max(2.0 * opening_updates(run));
    let few_samples = result
        .upper_bound_weighted_pps
        .map_or(too_few_losses, |bound| bound > WIDE * result.weighted_pps);
    let suggestion = match result.limited_by {
        _ if run.interrupted || run.is_out_of_bytes() || run.met_other_run() => return None,
        Limit::None => needed.max(3.0 * duration),
        Limit::Network | Limit::Cap
            if run.settings.schedule == Schedule::Falling && (few_updates || few_samples) =>
        {
            needed.max(2.0 * duration)
        }
        _ => return None,
    };
    Some((suggestion / 10.0).ceil() * 10.0)
}

/// The updates that a rate takes to grow ten-thousandfold, the paper's generous figure.
fn opening_updates(run: &Observed) -> f64 {
    1e4_f64.ln() / ScheduledRule::at(&run.settings, 0.0).rule.alpha(1.0).ln_1p()
}

/// Why the delivered rates may be more than the network can keep up now.
pub(super) fn window_flaw(result: &RunResult) -> Option<WindowFlaw> {
    // Nobody chose so short a run.
    let is_cut_short = result.used_bytes.is_some()
        && result.upper_bound.is_none()
        && result.elapsed_s < super::SHORTEST_PROMISE;
    if result.targets.iter().any(|target| target.counts_duplicates) {
        Some(WindowFlaw::Duplicates)
    } else if result.elapsed_s > 0.0 && (result.window.start_s == 0.0 || is_cut_short) {
        Some(WindowFlaw::BurstAllowance)
    } else if result.changed_at_s.is_some_and(|time| time > result.window.start_s) {
        Some(WindowFlaw::Change)
    } else {
        None
    }
}

/// The least that was delivered, in mean frames, where so many packets were `sent` and `arrived`. A reflector
/// counts packets, so of a mix with this `spread` the lost ones may all have been the largest.
pub(crate) fn least_of_a_mix(sent: f64, arrived: f64, spread: f64) -> f64 {
    (arrived.min(sent) - (sent - arrived).max(0.0) * (spread - 1.0)).max(0.0)
}

/// The same of `rates` in `result`.
pub(super) fn least_delivered_pps(result: &RunResult, rates: &Rates) -> f64 {
    let sent = rates.delivered_pps + rates.sent_pps * rates.loss;
    least_of_a_mix(sent, rates.delivered_pps, result.settings.frame_size.spread())
}

pub(super) fn on_run(run: &Observed, result: &RunResult, timeline: &Timeline) -> Vec<RunNote> {
    let dropped = run.dropped_by_driver();
    let answered = result.targets.iter().any(|target| target.state == State::Ok);
    let frame = run.settings.frame_size;
    let stamped = result.targets.iter().any(|target| target.proto == Proto::Stamp);
    let is_refused = |fault: &TargetFault| matches!(fault, TargetFault::CannotSend(_));
    // No other way to send helps against a firewall, or on the way to this machine itself.
    let slow_sockets = result.sender.as_ref().filter(|sender| {
        (sender.backend, result.limited_by) == (Transport::Socket, Limit::Sender)
            && !run.targets.iter().flat_map(|contact| &contact.faults).any(is_refused)
            && !super::hosts::stayed_here(result)
    });
    let changed_at = result.changed_at_s.filter(|&time| answered && time <= result.window.start_s);
    let turned_off = run.settings.additions.missing();
    let passed_dips = timeline.passed_dips();
    let notes = [
        (!turned_off.is_empty()).then_some(RunNote::Without(turned_off)),
        result.disturbance.clone().map(RunNote::Disturbed),
        run.settings.start_at.map(|_| RunNote::Part),
        result.merged.as_ref().map(|merged| RunNote::Merged {
            senders: merged.parts.iter().map(|part| part.name.clone()).collect(),
            skew: merged.clock_skew_s,
        }),
        stamped.then_some(RunNote::RoundTrip),
        (frame.mix().is_some() && result.rates.loss > 0.0).then(|| RunNote::Mix {
            least_bps: least_delivered_pps(result, &result.rates) * frame.bits(),
        }),
        result.sender.as_ref().and_then(|sender| sender.vlan).map(RunNote::VlanTag),
        (dropped > 0).then_some(RunNote::OwnDrops(dropped, result.direction)),
        slow_sockets.map(|sender| match sender.shaper.clone() {
            Some(shaper) => RunNote::Shaped(shaper),
            None => RunNote::SocketsTooSlow(run.faster_command.clone(), result.direction),
        }),
        slow_sockets.and_then(|sender| sender.no_trains_reason.clone()).map(RunNote::NoTrains),
        result.sender.as_ref().and_then(|sender| sender.cpu_quota).map(RunNote::CpuQuota),
        run.no_more_flows.clone().map(RunNote::NoMoreFlows),
        window_flaw(result).map(RunNote::Flaw),
        changed_at.map(|at| RunNote::Changed { at }),
        (!passed_dips.is_empty() && result.limited_by == Limit::Network)
            .then_some(RunNote::PassedDips(passed_dips)),
        timeline.dip.map(|Dip { at, recovered }| RunNote::Dip { at, recovered }),
        run.settings
            .epsilon_cap()
            .map(|most| RunNote::LossCapped { most, updates: opening_updates(run) }),
        (run.is_short_of_bytes() && result.upper_bound.is_none())
            .then_some(RunNote::OutOfBytes(result.elapsed_s)),
        result
            .suggested_duration_s
            .map(|seconds| RunNote::TryLonger { seconds, settled: result.settled }),
    ];
    notes.into_iter().chain(super::nic::notes(run, result)).flatten().collect()
}
