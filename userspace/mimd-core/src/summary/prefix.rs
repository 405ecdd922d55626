//! What reached a router, from the sample of the load that went on to the reflector.

use super::{dual::CONFIDENCE, span::Span};
use crate::{
    background::Background,
    ledger::{Bin, FlowRecord},
    statistics::deviations,
};

/// The allowance for clocks, and for a link that the rule does not quite fill.
const ALLOWANCE: f64 = 0.02;

/// The rate for one target's `flows`, and how far it may be off. None if all of their load went on.
pub(super) fn estimate(flows: &[FlowRecord], span: &Span) -> Option<(f64, f64)> {
    let thinning =
        f64::from(flows.first().map(|flow| flow.plan.thinning).filter(|&thinning| thinning > 1)?);
    let pps = thinning * flows.iter().map(|flow| span.delivered_pps(flow)).sum::<f64>();
    let sums: Bin = flows.iter().map(|flow| span.sum(flow)).sum();
    // Which packets were lost is chance. Background loss may have come before the router, or after it.
    let by_chance =
        deviations((1.0 - CONFIDENCE) / 2.0) * f64::from(sums.lost.max(0.0) + 1.0).sqrt();
    let background = Background::sum(flows.iter().map(|flow| flow.background)).estimate().value;
    (pps > 0.0)
        .then(|| (pps, thinning * by_chance / span.seconds() + (ALLOWANCE + background) * pps))
}
