//! A reflector that two senders used is a witness to their clocks, since its acks carry its own.

use std::collections::HashMap;

use crate::result::RunResult;

/// A reflector's clock starts again after so many seconds.
const WRAP: f64 = 4_294.967_296;

#[derive(Clone, Copy)]
struct Sighting<'a> {
    sender: &'a str,
    /// The reflector's clock less the sender's. It is too high by at most `doubt`.
    offset: f64,
    doubt: f64,
}

/// The two senders whose clocks are proven to differ most, and by how many seconds at least.
pub(super) fn worst_skew(runs: &[(String, RunResult)]) -> Option<(&str, &str, f64)> {
    let mut by_reflector: HashMap<u32, Vec<Sighting>> = HashMap::new();
    for (sender, run) in runs {
        by_reflector_of(sender, run)
            .into_iter()
            .for_each(|(instance, seen)| by_reflector.entry(instance).or_default().push(seen));
    }
    let pairs = by_reflector.values().flat_map(|seen| {
        seen.iter().enumerate().flat_map(|(index, b)| seen[..index].iter().map(move |a| (a, b)))
    });
    let skews = pairs.map(|(a, b)| {
        let apart = ((a.offset - b.offset + WRAP / 2.0).rem_euclid(WRAP) - WRAP / 2.0).abs();
        (a.sender, b.sender, apart - a.doubt.max(b.doubt))
    });
    skews.max_by(|a, b| a.2.total_cmp(&b.2))
}

/// One sighting of each reflector.
fn by_reflector_of<'a>(sender: &'a str, run: &RunResult) -> HashMap<u32, Sighting<'a>> {
    let sightings = run.flows.iter().filter_map(|flow| {
        let (target, detail) = (run.targets.get(flow.target)?, flow.detail.as_ref()?);
        let offset = detail.reflector_clock_s? - run.settings.start_at_unix_s?;
        // A round's first packet may leave at any time in it.
        let doubt = (target.handshake_rtt_ms? / 1e3).max(detail.delay_s) + detail.round_s;
        Some((target.reflector_instance?, Sighting { sender, offset, doubt }))
    });
    sightings.collect()
}
