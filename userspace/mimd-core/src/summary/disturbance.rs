//! What, besides full links, may have cost a target packets or added to its count.

use super::Contact;
use crate::ledger::FlowRecord;

/// Fewer duplicates than this share change no figure that is shown.
const HARMLESS_DUPLICATES: f64 = 0.001;
/// Generic XDP on two cores may count a few packets to the round before theirs.
const HARMLESS_SURPLUS: f64 = 20.0;

/// A clause on the target, such as "its reflector was restarted".
pub(super) fn of_target(contact: &Contact, flows: &[FlowRecord]) -> Option<String> {
    let outage = flows.iter().find_map(|flow| flow.outage.clone()).map(|time| {
        format!("its packets stopped arriving from about {:.1} s to {:.1} s", time.start, time.end)
    });
    let duplicates = duplicates(contact, flows).map(String::from);
    // A part of a merged result has said so already.
    let duplicates = duplicates
        .filter(|clause| !contact.disturbance.as_ref().is_some_and(|said| said.contains(clause)));
    let clauses: Vec<String> =
        [contact.disturbance.clone(), outage, duplicates].into_iter().flatten().collect();
    (!clauses.is_empty()).then(|| clauses.join(", and "))
}

/// A reflector cannot tell a copy from its original, so copies hide loss.
pub(super) fn duplicates(contact: &Contact, flows: &[FlowRecord]) -> Option<&'static str> {
    let counted_too_many = |flow: &FlowRecord| {
        // At low load nothing is lost, and copies pass for late packets of the time before.
        let surplus = flow.surplus.max(-flow.background.lost);
        surplus > HARMLESS_SURPLUS.max(HARMLESS_DUPLICATES * flow.background.sent)
    };
    if contact.samples.is_some_and(|samples| samples.duplicates > HARMLESS_DUPLICATES) {
        return Some("its path duplicates packets");
    }
    flows.iter().any(counted_too_many).then_some("more arrived for a time than was sent, so its path duplicates packets or holds some back for long")
}
