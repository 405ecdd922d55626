//! What a reader should know besides the figures.

use super::{Contact, Observed};
use crate::{
    control::{Rule, Schedule},
    input::quote,
    ledger::FlowRecord,
    result::{Limit, RunResult, State, TargetResult, Window},
    target::{Load, Proto},
    units::format_rate,
};

/// The default schedule is at its best with this many updates of the slowest path, and may fall
/// short with under a third of them.
const ENOUGH_UPDATES: f64 = 450.0;
/// Bounds this far apart say little.
const WIDE: f64 = 1.5;

pub(super) fn on_target(
    contact: &Contact,
    flows: &[FlowRecord],
    result: &TargetResult,
    window: Window,
) -> Option<String> {
    let name = quote(&contact.load.name);
    if let Some(refusal) = &contact.refusal {
        return Some(format!("{name} got no load: {refusal}."));
    }
    let own_drops = result.reflector_drops.filter(|_| super::limit::reflector_dropped(result));
    if let Some(drops) = own_drops.filter(|_| contact.disturbance.is_none()) {
        return Some(format!(
            "The reflector of {name} dropped {drops} packets itself; that loss is not the network's."
        ));
    }
    let silent_from = flows.iter().filter_map(|flow| flow.silent_from).reduce(f64::min);
    match (silent_from, &result.disturbance) {
        (Some(..=0.0), None) => {
            return Some(format!(
                "{name} answered the handshake but sent no acks. If its reflector is on a veth, \
                 run 'ethtool -K PEER gro on' for the other end of that pair."
            ));
        }
        (Some(time), cause) => {
            return Some(format!(
                "{name} stopped sending acks at {:.1} s, and got no load while it was silent{}.",
                time.max(0.0),
                cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default()
            ));
        }
        (None, Some(cause)) => return Some(format!("{name} was disturbed: {cause}.")),
        (None, None) => {}
    }

    if let Some(pps) = contact.reflector_max_pps.filter(|&pps| result.rates.sent_pps > 0.9 * pps) {
        return Some(format!(
            "The reflector of {name} allows it at most {}, and the sender kept to that.",
            format_rate(pps, "pps")
        ));
    }

    // Packets that are still on their way when the low-load phase ends pass for a little loss.
    let notable = if reordered(result).is_some() { 0.01 } else { 0.001 };
    if let Some(loss) = result.background_loss.filter(|&loss| loss >= notable) {
        return Some(format!(
            "{name} has {:.1}% background loss: it loses that much at low load too, as over a bad cable.",
            100.0 * loss
        ));
    }
    let missed_low_load =
        |flow: &FlowRecord| flow.plan.fixed.is_none() && flow.quiet_until <= flow.plan.start;
    if result.background_loss.is_none() && flows.iter().any(missed_low_load) {
        return Some(format!(
            "{name} had no low-load phase, so loss that does not depend on load would pass for a full link."
        ));
    }

    let Load { start, stop, .. } = contact.load;
    let partly = start > window.start_s || stop.is_some_and(|stop| stop < window.end_s);
    partly.then(|| {
        format!("{name} was not active throughout the measured window, which lowers its rates.")
    })
}

fn reordered(result: &TargetResult) -> Option<f64> {
    result.samples?.reordered.filter(|&share| share >= 0.01)
}

/// It stands beside any other note on the target, which it may explain.
pub(super) fn on_reordering(result: &TargetResult) -> Option<String> {
    Some(format!(
        "The path of {} reordered {:.0}% of the sampled pairs. Late packets count as delivered.",
        quote(&result.name),
        100.0 * reordered(result)?
    ))
}

/// Keeps a long list's notes readable; each target's state is in the result anyway.
pub(super) fn fold(notes: &mut Vec<String>) {
    const MOST: usize = 10;
    if notes.len() > MOST {
        let more = notes.len() - (MOST - 1);
        notes.truncate(MOST - 1);
        notes.push(format!("{more} more notes on targets are left out."));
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
        _ if run.interrupted => return None,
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
    let Rule { epsilon, beta, .. } = Rule::at(&run.settings, 0.0);
    1e4_f64.ln() / (epsilon * beta).ln_1p()
}

/// Why the delivered rates may be more than the network can keep up now.
pub(super) fn window_flaw(result: &RunResult) -> Option<&'static str> {
    if result.targets.iter().any(|target| target.counts_duplicates) {
        Some("duplicates count as delivered, and hide loss")
    } else if result.elapsed_s > 0.0 && result.window.start_s == 0.0 {
        Some("the run was too short to tell capacity from a burst allowance")
    } else if result.changed_at_s.is_some_and(|time| time > result.window.start_s) {
        Some("the network changed within the measured window")
    } else {
        None
    }
}

/// The least that was delivered, in mean frames. A reflector counts packets, so of a mix the lost
/// ones may all have been the largest.
pub(super) fn least_delivered_pps(result: &RunResult) -> f64 {
    let lost = result.rates.sent_pps * result.rates.loss;
    (result.rates.delivered_pps - lost * (result.settings.frame_size.spread() - 1.0)).max(0.0)
}

pub(super) fn on_run(run: &Observed, result: &RunResult) -> impl Iterator<Item = String> {
    let dropped = run.dropped_by_driver();
    let answered = result.targets.iter().any(|target| target.state == State::Ok);
    let frame = run.settings.frame_size;
    let stamped = result.targets.iter().any(|target| target.proto == Proto::Stamp);
    [
        run.disturbance.as_ref().map(|cause| format!("The run was disturbed: {cause}.")),
        run.settings.start_at.map(|_| "This is one sender's part of a test. 'mimd-xdp report' merges it with the others.".into()),
        result.merged.as_ref().map(|merged| {
            let names: Vec<String> = merged.parts.iter().map(|part| quote(&part.name)).collect();
            format!("Merged from {}, whose clocks may differ by {:.0} ms.", names.join(", "), 1e3 * merged.clock_skew_s)
        }),
        stamped.then(|| "The loss and the delivered rate of a STAMP target are round-trip: they include the way back, and what its reflector drops.".into()),
        (frame.mix().is_some() && result.rates.loss > 0.0).then(|| {
            let least = format_rate(least_delivered_pps(result) * frame.bits(), "bit/s");
            format!("Bit rates assume that all sizes of the mix lose alike. If only the largest were lost, {least} was delivered.")
        }),
        result.sender.as_ref().and_then(|sender| sender.vlan).map(|id| format!("Each frame also carries a 4-byte tag for VLAN {id}, which sizes and rates leave out.")),
        (dropped > 0).then(|| format!("The sender's own driver dropped {dropped} packets, which count as lost.")),
        window_flaw(result).map(|flaw| format!("The rates may mislead, since {flaw}.")),
        result.changed_at_s.filter(|&time| answered && time <= result.window.start_s).map(|time| {
            format!("The total delivered changed at about {time:.1} s. The rates and bounds describe the time after that.")
        }),
        run.settings.max_loss.map(|most| {
            let updates = opening_updates(run);
            format!("With loss capped at {}%, rates take {updates:.0} updates to grow ten-thousandfold, against 25 without the cap.", (1e4 * most).round() / 100.0)
        }),
        result.suggested_duration_s.map(|seconds| match result.settled {
            false => format!("Rates had not settled. Try --duration {seconds}s."),
            true => format!("The run was short for these paths, so the total may be low. Try --duration {seconds}s."),
        }),
    ]
    .into_iter()
    .flatten()
}
