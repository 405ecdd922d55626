//! The verdict on the contracts that each target is to meet alone.

use super::findings::list;
use crate::{
    evidence::Doubt,
    input::quote,
    result::{RunResult, TargetResult, Verdict},
    units::format_rate,
};

/// A sentence gives the figures of so many targets, and counts the rest.
const MOST_TARGETS: usize = 5;

/// There is a `doubt` if any target's verdict is open.
pub(crate) fn statement(result: &RunResult, doubt: Option<&Doubt>) -> String {
    let frame = result.settings.frame_size;
    let show = |pps: f64| format_rate(pps * frame.bits(), "bit/s");
    let those = |verdict: Verdict| {
        let has = |target: &&TargetResult| {
            target.expect_alone_pps.is_some()
                && target.verdict.unwrap_or(Verdict::Inconclusive) == verdict
        };
        Vec::from_iter(result.targets.iter().filter(has))
    };
    let [met, mut short, open] = [Verdict::Met, Verdict::NotMet, Verdict::Inconclusive].map(those);
    let all = met.len() + short.len() + open.len();
    let delivered = match met[..] {
        [only] if all == 1 => format!("{} got its contract", quote(&only.name)),
        _ if met.len() == all => format!("all {all} targets got their contracts"),
        _ => format!("{} of {all} got their contracts", met.len()),
    };
    let mut clauses = Vec::new();
    short.sort_by(|a, b| {
        a.share_alone().partial_cmp(&b.share_alone()).unwrap_or(std::cmp::Ordering::Equal)
    });
    for target in short.iter().take(MOST_TARGETS) {
        let promised = show(target.expect_alone_pps.unwrap_or_default());
        clauses.push(match target.alone_pps {
            Some(pps) => {
                format!("{} gets {} of the {promised} expected", quote(&target.name), show(pps))
            }
            None => format!(
                "{} is behind a link that carries under the {promised} expected",
                quote(&target.name)
            ),
        });
    }
    clauses.extend(
        (short.len() > MOST_TARGETS)
            .then(|| format!("{} more fall short", short.len() - MOST_TARGETS)),
    );
    if let Some(doubt) = doubt {
        let names = Vec::from_iter(open.iter().map(|target| target.name.clone()));
        clauses.push(format!("nothing is settled for {}, since {doubt}", list(&names)));
    }
    clauses.extend((!met.is_empty()).then(|| format!("{delivered} for a second")));
    let verdict = match (short.is_empty(), doubt) {
        (false, _) => "Not met: with 99% confidence,",
        (true, Some(_)) => "Inconclusive:",
        (true, None) => "Met:",
    };
    format!("{verdict} each by itself and in {}, {}.", frame.frames(), clauses.join("; "))
}
