//! The result as CSV: one row for each target, and for each direction and each size of a sweep.

use std::{
    collections::HashMap,
    io::{self, Write},
};

use mimd_core::{
    input::printable,
    result::{RunResult, TargetResult},
    saved::Document,
};

use super::words;

type Figure = fn(&RunResult, &TargetResult) -> Option<f64>;

const FIGURES: [(&str, Figure); 14] = [
    ("frame_size", |run, _| Some(run.settings.frame_size.bits() / 8.0)),
    ("value", |_, target| Some(target.value)),
    ("sent_pps", |_, target| Some(target.rates.sent_pps)),
    ("delivered_pps", |_, target| Some(target.rates.delivered_pps)),
    ("delivered_bps", |_, target| Some(target.rates.delivered_bps)),
    ("delivered_l1_bps", |_, target| Some(target.rates.delivered_l1_bps)),
    ("loss", |_, target| words::loss(&target.rates)),
    ("background_loss", |_, target| target.background_loss),
    ("rtt_min_ms", |_, target| Some(target.samples?.rtt_min_ms)),
    ("rtt_median_ms", |_, target| Some(target.samples?.rtt_median_ms)),
    ("rtt_p99_ms", |_, target| Some(target.samples?.rtt_p99_ms)),
    ("jitter_ms", |_, target| target.samples?.jitter_ms),
    ("reordered", |_, target| target.samples?.reordered),
    ("duplicates", |_, target| Some(target.samples?.duplicates)),
];

pub(super) fn write(saved: &Document, out: &mut dyn Write) -> io::Result<()> {
    let (mut out, labels) = (::csv::Writer::from_writer(out), &saved.runs()[0].labels);
    out.write_record(
        ["name", "address", "state"]
            .into_iter()
            .chain(FIGURES.map(|(name, _)| name))
            .chain([
                "findings",
                "alone_pps",
                "prefix_pps",
                "expect_pps",
                "direction",
                "expect_alone_pps",
                "verdict",
                "busy",
                "idle_ms",
                "loaded_ms",
                "bystander_ms",
            ])
            .map(String::from)
            .chain(labels.keys().map(|key| label_heading(key))),
    )?;
    for run in saved.runs() {
        let mut kinds: HashMap<&str, Vec<&str>> = HashMap::new();
        for finding in &run.findings {
            finding
                .targets
                .iter()
                .for_each(|name| kinds.entry(name).or_default().push(&finding.kind));
        }
        for target in &run.targets {
            let words = [
                &target.name,
                target.address.as_deref().unwrap_or_default(),
                words::state(target.state),
            ];
            let cell =
                |figure: Option<f64>| figure.map(|figure| figure.to_string()).unwrap_or_default();
            let figures = FIGURES.map(|(_, figure)| cell(figure(run, target)));
            let found = kinds.get(&*target.name).map(|kinds| kinds.join(" ")).unwrap_or_default();
            out.write_record(
                words
                    .map(as_text)
                    .into_iter()
                    .chain(figures)
                    .chain([
                        as_text(&found),
                        cell(target.alone_pps),
                        cell(target.prefix_pps),
                        cell(target.expect_pps),
                        run.direction.to_string(),
                        cell(target.expect_alone_pps),
                        target.verdict.map(words::verdict_word).unwrap_or_default().into(),
                        target.busy.map(|busy| busy.to_string()).unwrap_or_default(),
                        cell(target.latency.map(|own| own.idle_ms)),
                        cell(target.latency.map(|own| own.loaded_ms)),
                        cell(target.latency.and_then(|own| own.bystander_ms)),
                    ])
                    .chain(labels.values().map(|value| as_text(value))),
            )?;
        }
    }
    out.flush()
}

pub(super) fn label_heading(key: &str) -> String {
    as_text(&format!("label_{key}"))
}

/// A spreadsheet would run a cell that begins like a formula. Some split cells at semicolons too.
pub(super) fn as_text(text: &str) -> String {
    let guard = |part: &str| {
        let is_formula = part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
        format!("{}{part}", if is_formula { "'" } else { "" })
    };
    printable(text).split(';').map(guard).collect::<Vec<_>>().join(";")
}
