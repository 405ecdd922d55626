//! A budget of bytes, from step to step. Workers keep the load within it; handshakes are the planner's to ration.

use crate::{
    control::Costs, input::InputError, ledger::FlowProgress, plan::FlowPlan, session::Change,
    settings::Settings, units::format_rate,
};

/// The handshakes of a step's first flows may take this share of it, and those of all its flows this one.
const FIRST_SHARE: f64 = 0.25;
const ALL_SHARE: f64 = 0.4;
/// No flow opens that would leave under this share, of which the load that is not counted yet may take some.
const RESERVE: f64 = 0.1;

/// Refuses a budget that the handshakes of so many `flows` would leave next to nothing of.
pub(super) fn check(settings: &Settings, flows: usize) -> Result<(), InputError> {
    let least = flows as f64 * Costs::of(settings).handshakes() / FIRST_SHARE;
    match settings.max_bytes.filter(|&bytes| bytes < least) {
        Some(bytes) => Err(InputError::new(format!(
            "--max-bytes leaves {} for a measurement, and one of these targets needs {} at least; give more",
            format_rate(bytes, "B"),
            format_rate(least, "B")
        ))),
        None => Ok(()),
    }
}

/// Leaves out of `changes` each flow that a step with these `settings` and `counts` cannot afford to open. So many
/// `flows` have been opened so far.
pub(super) fn ration(
    changes: &mut Vec<Change>,
    settings: &Settings,
    counts: &[(FlowPlan, FlowProgress)],
    flows: &mut usize,
) {
    let (Some(bytes), costs) = (settings.max_bytes, Costs::of(settings)) else { return };
    let load: f64 = counts.iter().map(|(plan, flow)| flow.acked * costs.usual_packet(plan)).sum();
    let room = (ALL_SHARE * bytes).min((1.0 - RESERVE) * bytes - load);
    changes.retain(|change| {
        let is_new = matches!(change, Change::Open(_));
        let fits = (*flows + 1) as f64 * costs.handshakes() <= room;
        *flows += usize::from(is_new && fits);
        fits || !is_new
    });
}
