//! The first lines of a result for one target, which read like a speed test.

use mimd_core::{
    result::{RunResult, State},
    saved::{Document, Saved},
    settings::Direction,
    units::format_rate,
};

use super::{conclusions::data_bytes, words::megabytes};

/// Down, up, added latency and data, each after its label. There are none for several targets or frame sizes.
pub(super) fn lines(document: &Document) -> Vec<(&'static str, String)> {
    let is_line = |way: &&Saved| match way {
        Saved::Run(run) => {
            matches!(&run.targets[..], [only] if only.state == State::Ok && only.hops.is_none() && only.from.is_none())
        }
        Saved::Sweep(_) => false,
    };
    if !document.ways().iter().all(is_line) {
        return Vec::new();
    }
    let runs = Vec::from_iter(document.runs().into_iter().rev());
    let mut lines = Vec::from_iter(runs.iter().map(|run| (way(run), rate(run))));
    let delays = runs.iter().filter_map(|run| {
        let side =
            if runs.len() > 1 { format!(" {}", way(run).to_lowercase()) } else { String::new() };
        Some(format!("{:.1} ms{side}", added_ms(run)?))
    });
    let mut delays = Vec::from_iter(delays);
    let both = |run: &&RunResult| {
        run.targets[0].latency.and_then(|own| Some(own.both_loaded_ms? - own.idle_ms))
    };
    delays
        .extend(runs.iter().filter_map(both).reduce(f64::max).map(|ms| format!("{ms:.1} ms both")));
    lines.extend((!delays.is_empty()).then(|| ("Added latency", delays.join(", "))));
    lines.push(("Data", megabytes(runs.iter().map(|run| data_bytes(run)).sum())));
    lines
}

fn way(run: &RunResult) -> &'static str {
    if run.direction == Direction::Reverse { "Down" } else { "Up" }
}

fn rate(run: &RunResult) -> String {
    let delivered = format_rate(run.rates.delivered_bps, "bit/s");
    match (run.targets[0].busy, run.upper_bound_bps) {
        (Some(true), _) => format!("{delivered} spare, on a busy line"),
        (_, Some(most)) => format!("{delivered}, of at most {}", format_rate(most, "bit/s")),
        (_, None) => format!("{delivered} or more"),
    }
}

/// What its load added to the median round trip.
fn added_ms(run: &RunResult) -> Option<f64> {
    let target = &run.targets[0];
    let bloated = target.latency.map(|own| own.loaded_ms - own.idle_ms);
    Some(bloated.or(target.samples.map(|own| own.rtt_median_ms - own.rtt_min_ms))?.max(0.0))
}
