//! What fell under its baseline, in words.

use super::findings::list;
use crate::{
    result::{Baseline, Compared, Finding, RunResult, Subject},
    units::format_rate,
};

/// So many figures that fell get a sentence each, and the rest one together.
const MOST_TOLD: usize = 10;

/// One finding for each figure of `baseline` that fell, the worst first, and one for the targets that are `gone`.
pub(crate) fn below_baseline(
    result: &RunResult,
    baseline: &Baseline,
    gone: Vec<String>,
) -> Vec<Finding> {
    let about = |names: Vec<String>, sentence: String| {
        let kind = Finding::BELOW_BASELINE.into();
        let (targets, hosts) =
            if result.hosts.is_empty() { (names, Vec::new()) } else { (Vec::new(), names) };
        Finding { kind, targets, hosts, sentence, ..Finding::default() }
    };
    let is_weighted = result.targets.iter().any(|target| target.value != 1.0);
    let left = |figure: &Compared| figure.pps.unwrap_or(0.0) / figure.median_pps;
    let told = |figure: &&Compared| {
        let rate = |pps: f64| match figure.of {
            Subject::Total if is_weighted => format_rate(pps, "pps"),
            _ => format_rate(pps * result.settings.frame_size.bits(), "bit/s"),
        };
        let (names, is_trunk) =
            (list(&figure.names), figure.of == Subject::Link && !result.hosts.is_empty());
        let subject = match figure.of {
            Subject::Total => "The total is".into(),
            Subject::Link if is_trunk => format!("What crosses {} is", figure.names.concat()),
            Subject::Link => format!("The link of {names} carries"),
            Subject::Target => format!("Alone, {names} gets"),
            Subject::PortOut => format!("The port of {names} sends"),
            Subject::PortIn => format!("The port of {names} receives"),
        };
        let sentence = format!(
            "{subject} {}, which is {:.0}% under the {} of earlier runs.",
            rate(figure.pps.unwrap_or(0.0)),
            100.0 * (1.0 - left(figure)),
            rate(figure.median_pps)
        );
        let names = if is_trunk { Vec::new() } else { figure.names.clone() };
        Finding { delivered_pps: figure.pps, ..about(names, sentence) }
    };
    let mut fallen = Vec::from_iter(baseline.figures.iter().filter(|figure| figure.fell));
    fallen.sort_by(|a, b| left(a).total_cmp(&left(b)));
    let rest = fallen.split_off(fallen.len().min(MOST_TOLD));
    let rest = Vec::from_iter(rest.into_iter().flat_map(|figure| figure.names.clone()));
    let groups = [(rest, "Under their baselines too"), (gone, "No longer answering")];
    let groups = groups.into_iter().filter(|(names, _)| !names.is_empty()).map(|(names, what)| {
        let sentence = format!("{what}: {}.", list(&names));
        about(names, sentence)
    });
    fallen.iter().map(told).chain(groups).collect()
}
