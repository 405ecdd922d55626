//! What, besides full links, may have cost a target packets or added to its count.

use super::Contact;
use crate::{evidence::TargetFault, ledger::FlowRecord};

/// Fewer duplicates than this share change no figure that is shown.
const HARMLESS_DUPLICATES: f64 = 0.001;
/// Generic XDP on two cores may count a few packets to the round before theirs.
const HARMLESS_SURPLUS: f64 = 20.0;

/// What the backend found, and what the flows' own records show.
pub(super) fn of_target(contact: &Contact, flows: &[FlowRecord]) -> Vec<TargetFault> {
    let outage = flows.iter().find_map(|flow| flow.outage.clone()).map(TargetFault::Outage);
    contact.faults.iter().cloned().chain(outage).chain(duplicates(contact, flows)).collect()
}

/// A reflector cannot tell a copy from its original, so copies hide loss.
pub(super) fn duplicates(contact: &Contact, flows: &[FlowRecord]) -> Option<TargetFault> {
    // Where packets overtake each other, those of so many seconds may be on their way at once.
    let overtaking = contact.samples.filter(|samples| samples.reordered > Some(0.0));
    let lag = overtaking.map_or(0.0, |samples| (samples.rtt_p99_ms - samples.rtt_min_ms) / 1e3);
    let late = lag * flows.iter().map(|flow| flow.ledger.peak_pps()).sum::<f64>();
    let counted_too_many = |flow: &FlowRecord| {
        // At low load nothing is lost, and copies pass for late packets of the time before.
        let unexplained = -flow.background.lost - late;
        flow.surplus.max(unexplained)
            > HARMLESS_SURPLUS.max(HARMLESS_DUPLICATES * flow.background.sent)
    };
    if contact.samples.is_some_and(|samples| samples.duplicates > HARMLESS_DUPLICATES) {
        return Some(TargetFault::Duplicates);
    }
    flows.iter().any(counted_too_many).then_some(TargetFault::Surplus)
}
