//! Whether the network carries the expected rate, in a word and in a sentence.

use crate::{
    input::quote,
    result::{RunResult, TargetResult, Verdict},
    target::Proto,
    units::{Rate, format_rate},
};

const SHARES: &str = "a path's share of this total is not that path's own capacity";

impl RunResult {
    /// Gives the verdict on `expected`, in place of any that the result has.
    pub fn judge(&mut self, expected: Rate) {
        self.settings.expect_pps = Some(expected.pps(self.settings.frame_size));
        (self.verdict, self.statement) = Some(judge(self, expected)).unzip();
    }
}

fn judge(result: &RunResult, expected: Rate) -> (Verdict, String) {
    let frame = result.settings.frame_size;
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
    if let Some(merged) = result.merged.as_ref().filter(|merged| merged.parts.len() > 1) {
        load += &format!(", from {} senders", merged.parts.len());
    }
    if result.targets.iter().any(|target| target.proto == Proto::Stamp) {
        load += " (round-trip, for STAMP targets)";
    }
    let flaw = super::notes::window_flaw(result).or_else(|| too_close(result, expected));
    if delivered >= expected && flaw.is_none() {
        return (
            Verdict::Met,
            format!(
                "Met: the network delivered {got} {load}, against {wanted} expected; {SHARES}."
            ),
        );
    }
    let doubt = match flaw.map_or_else(|| proven_most(result), |flaw| Err(flaw.into())) {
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

/// Why a total just above `expected` does not show that it was delivered.
fn too_close(result: &RunResult, expected: f64) -> Option<&'static str> {
    let (least, seconds) =
        (super::notes::least_delivered_pps(result), result.window.end_s - result.window.start_s);
    // Windows that are shifted against each other span that much more time together.
    let skew = result.merged.as_ref().map_or(0.0, |merged| merged.clock_skew_s);
    if result.rates.delivered_pps < expected {
        None
    } else if least < expected {
        Some("the lost frames may have been the largest of the mix")
    } else {
        (least * seconds < expected * (seconds + skew))
            .then_some("the senders' clocks may differ by enough to account for the margin")
    }
}

/// The bound on plain throughput and its confidence, if it may be held against the network.
fn proven_most(result: &RunResult) -> Result<(f64, f64), String> {
    if result.interrupted {
        return Err("the run was interrupted".into());
    }
    if let Some(reason) = &result.no_upper_bound_reason {
        return Err(reason.clone());
    }
    // Older results do not say when a target was to stop.
    let stopped = |target: &&TargetResult| {
        target.stop_s.is_some_and(|stop| stop < result.elapsed_s)
            || target.series.sent_pps.last() == Some(&0.0)
    };
    if let Some(target) = result.targets.iter().find(stopped) {
        return Err(format!("{} stopped before the end", quote(&target.name)));
    }
    let confidence = result.upper_bound.as_ref().map(|bound| bound.confidence);
    let unequal = || "the run maximised unequal values, not plain throughput".into();
    result.upper_bound_pps.zip(confidence).ok_or_else(unequal)
}
