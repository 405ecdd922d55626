//! Names what kept the rates from being higher.

use super::{Observed, window::Span};
use crate::{
    ledger::{Bin, FlowRecord},
    result::Limit,
};

/// A sender that was held up for more than this share of the window left the network idle.
const STALLED: f32 = 0.05;
/// Of the loss at which a path settles, the share that our own limits may account for.
const OWN_LOSS: f64 = 0.25;

pub(super) fn limited_by(run: &Observed, span: &Span, notes: &mut Vec<String>) -> Limit {
    let epsilon = run.settings.schedule.at(span.window.end_s / run.settings.duration).epsilon;
    let live = run.flows.iter().filter(|flow| flow.silent_from.is_none());
    let limits: Vec<Limit> =
        live.filter_map(|flow| flow_limit(flow, &span.sum(flow), epsilon)).collect();

    let queues = run.sender.iter().flat_map(|sender| &sender.queues);
    let dropped: u64 = queues.map(|queue| queue.dropped_packets).sum();
    if dropped > 0 {
        notes.push(format!(
            "The sender's own driver dropped {dropped} packets, which count as lost."
        ));
    }
    let lost: f64 = run.flows.iter().map(|flow| flow.totals.lost).sum();
    if dropped as f64 > OWN_LOSS * lost && limits.contains(&Limit::Network) {
        return Limit::Sender;
    }
    // One path that the network did not hold back is enough for the total to say less than it could.
    [Limit::Sender, Limit::None, Limit::Cap, Limit::Network]
        .into_iter()
        .find(|limit| limits.contains(limit))
        .unwrap_or(Limit::None)
}

fn flow_limit(flow: &FlowRecord, sums: &Bin, epsilon: f64) -> Option<Limit> {
    if sums.loaded_seconds <= 0.0 {
        return None;
    }
    let settles_at = epsilon * flow.plan.value;
    let share = |seconds: f32| seconds / sums.loaded_seconds;
    let (lost, expected) = (f64::from(sums.lost), f64::from(sums.sent) * settles_at);
    let shed = f64::from(share(sums.shed_seconds));
    Some(if shed > OWN_LOSS * settles_at || share(sums.stalled_seconds) > STALLED {
        Limit::Sender
    } else if share(sums.capped_seconds) > 0.1 {
        Limit::Cap
    } else if flow.plan.fixed.is_some() {
        if lost > 0.001 * f64::from(sums.sent) { Limit::Network } else { Limit::Cap }
    } else if flow.totals.lost <= 0.0 || lost + 3.0 * expected.sqrt() < expected / 2.0 {
        Limit::None
    } else {
        Limit::Network
    })
}
