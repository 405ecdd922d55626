//! `--duration auto` in a run without trials: measures for longer and longer, until that has nothing more to give.

use crate::{
    result::{Limit, RunResult, Verdict},
    settings::{Pricing, Settings},
};

/// The seconds of each try. Together they make the longest run, of two minutes.
pub(super) const TRIES: [f64; Settings::MOST_TRIES] = [4.0, 10.0, 26.0, Settings::LONGEST_TRY];
/// Bounds this close need no longer run.
const CLOSE: f64 = 1.05;
/// Bounds have stopped closing when a longer run has left this share of their gap, or more.
const STALLED: f64 = 0.8;

/// The seconds of the try that follows `last`, if one should. `earlier` is the try before that.
pub(super) fn next_try(last: &RunResult, earlier: Option<&RunResult>) -> Option<f64> {
    let gap = |result: &RunResult| Some(result.upper_bound_weighted_pps? / result.weighted_pps);
    let is_decided = match last.verdict {
        Some(verdict) => verdict != Verdict::Inconclusive,
        None => gap(last).is_some_and(|gap| gap <= CLOSE),
    };
    let is_stuck = match (gap(last), earlier.map(gap)) {
        (Some(now), Some(Some(before))) => now - 1.0 >= STALLED * (before - 1.0),
        // Twice without a bound, for a reason that more time does not mend.
        (None, Some(None)) => last.suggested_duration_s.is_none(),
        // A fixed rate or `hops=` rules one out.
        (None, _) if last.settings.price == Pricing::Auto => last.suggested_duration_s.is_none(),
        _ => false,
    };
    let is_ours = matches!(last.limited_by, Limit::Sender | Limit::Reflector | Limit::Cap)
        && earlier.is_some();
    if is_decided || is_stuck || is_ours || last.interrupted || last.packets.delivered == 0 {
        return None;
    }
    // A try that is far shorter than the paths need is not worth making.
    let mut longer = TRIES.into_iter().filter(|&seconds| seconds > last.settings.duration_s);
    let needed = last.suggested_duration_s.unwrap_or(0.0) / 3.0;
    longer.clone().find(|&seconds| seconds >= needed).or(longer.next_back())
}
