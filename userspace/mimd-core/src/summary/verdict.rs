//! Whether the network carries the expected rate, in a word and in a sentence.

use super::Observed;
use crate::{
    input::quote,
    result::{RunResult, Verdict},
    target::Proto,
    units::{Rate, format_rate},
};

const SHARES: &str = "a path's share of this total is not that path's own capacity";

pub(super) fn judge(run: &Observed, result: &RunResult, expected: Rate) -> (Verdict, String) {
    let frame = run.settings.frame_size;
    let show = |pps: f64| match expected {
        Rate::Packets(_) => format_rate(pps, "pps"),
        Rate::Bits(_) => format_rate(pps * frame.bits(), "bit/s"),
    };
    let (delivered, expected) = (result.rates.delivered_pps, expected.pps(frame));
    let (got, wanted) = (show(delivered), show(expected));
    let mut load = match result.targets.len() {
        1 => format!("in {} to 1 target", frame.frames()),
        count => format!("in {} to {count} targets at once", frame.frames()),
    };
    if result.targets.iter().any(|target| target.proto == Proto::Stamp) {
        load += " (round-trip, for STAMP targets)";
    }
    let within_mix = (super::notes::least_delivered_pps(result)..=delivered).contains(&expected)
        && frame.mix().is_some();
    let flaw = super::notes::window_flaw(run, result)
        .or(within_mix.then_some("the lost frames may have been the largest of the mix"));
    if delivered >= expected && flaw.is_none() {
        return (
            Verdict::Met,
            format!(
                "Met: the network delivered {got} {load}, against {wanted} expected; {SHARES}."
            ),
        );
    }
    let doubt = match flaw.map_or_else(|| proven_most(run, result), |flaw| Err(flaw.into())) {
        Ok((most, confidence)) if most < expected => {
            let sentence = format!(
                "Not met: with {:.0}% confidence, provided that full links drop packets fairly, at most {} was available to this test {load} ({got} was \
                 delivered), against {wanted} expected; what other traffic took from the same links is not \
                 counted, and {SHARES}.",
                100.0 * confidence,
                show(most),
            );
            return (Verdict::NotMet, sentence);
        }
        Ok((most, _)) => {
            format!("up to {} may be possible, and a longer run narrows that gap", show(most))
        }
        Err(reason) => format!("that settles nothing, since {reason}"),
    };
    let sentence = format!(
        "Inconclusive: the network delivered {got} {load}, against {wanted} expected, but {doubt}; {SHARES}."
    );
    (Verdict::Inconclusive, sentence)
}

/// The bound on plain throughput and its confidence, if it may be held against the network.
fn proven_most(run: &Observed, result: &RunResult) -> Result<(f64, f64), String> {
    if result.interrupted {
        return Err("the run was interrupted".into());
    }
    if let Some(reason) = &result.no_upper_bound_reason {
        return Err(reason.clone());
    }
    if let Some(flow) = run.flows.iter().find(|flow| flow.plan.stop < run.elapsed) {
        return Err(format!(
            "{} stopped before the end",
            quote(&result.targets[flow.plan.target].name)
        ));
    }
    let confidence = result.upper_bound.as_ref().map(|bound| bound.confidence);
    let unequal = || "the run maximised unequal values, not plain throughput".into();
    result.upper_bound_pps.zip(confidence).ok_or_else(unequal)
}
