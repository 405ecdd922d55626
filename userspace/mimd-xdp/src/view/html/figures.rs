//! What the page plots.

use mimd_core::{
    input::printable,
    result::{RunResult, TargetResult},
};

use super::plot::{COLOURS, Line, Plot, Stroke};
use crate::view::words;

/// The total over time, between its bounds.
pub(super) fn total(run: &RunResult) -> Plot {
    let is_weighted = words::is_weighted(run);
    let scale = if is_weighted { 1.0 } else { run.settings.frame_size.bits() };
    let bins =
        run.targets.iter().map(|target| target.series.delivered_pps.len()).max().unwrap_or(0);
    let worth = |bin: usize, target: &TargetResult| {
        Some(target.value * f64::from(*target.series.delivered_pps.get(bin)?))
    };
    let sums = (0..bins).map(|bin| {
        Some(scale * run.targets.iter().filter_map(|target| worth(bin, target)).sum::<f64>())
    });
    let mut lines = vec![line("Delivered", 0, Stroke::Solid, over_time(run, sums))];
    for (name, colour, level) in [
        ("Lower bound", 2, Some(run.weighted_pps)),
        ("Upper bound", 1, run.upper_bound_weighted_pps),
        ("Expected", 6, run.settings.expect_pps.filter(|_| !is_weighted)),
    ] {
        let level = level.filter(|_| bins > 0).map(|pps| scale * pps);
        lines.extend(level.map(|level| {
            line(name, colour, Stroke::Dashed, vec![(0.0, level), (run.elapsed_s, level)])
        }));
    }
    let (title, unit) =
        if is_weighted { ("Total, weighted by value", "pps") } else { ("Total", "bit/s") };
    timed(run, title, unit, lines)
}

/// In a run that filled buffers, the round trips of the target that fared worst.
pub(super) fn latency(run: &RunResult) -> Plot {
    let all = run.targets.iter().filter_map(|target| Some((target, target.latency?)));
    let (mut lines, mut title) = (Vec::new(), String::new());
    if let Some((target, own)) = all.max_by(|a, b| a.1.loaded_ms.total_cmp(&b.1.loaded_ms)) {
        let points =
            |series: &[Option<f32>]| over_time(run, series.iter().map(|ms| ms.map(f64::from)));
        title = format!("Latency under load: {}", printable(&target.name));
        lines = vec![
            line("In the load's queue", 1, Stroke::Solid, points(&target.series.rtt_ms)),
            line(
                "A light flow beside it",
                0,
                Stroke::Solid,
                points(&target.series.bystander_rtt_ms),
            ),
            line("Idle", 2, Stroke::Dashed, vec![(0.0, own.idle_ms), (run.elapsed_s, own.idle_ms)]),
        ];
    }
    timed(run, &title, "ms", lines)
}

/// Rate, loss and round trip: over time for a few targets, and ranked for many.
pub(super) fn per_target(run: &RunResult) -> [Plot; 3] {
    if run.targets.len() > COLOURS.len() {
        return ranked(run);
    }
    let each =
        |title: &str, unit: &'static str, figure: &dyn Fn(&TargetResult, usize) -> Option<f64>| {
            let lines = run.targets.iter().enumerate().map(|(index, target)| {
                let figures = (0..target.series.sent_pps.len()).map(|bin| figure(target, bin));
                line(&printable(&target.name), index, Stroke::Solid, over_time(run, figures))
            });
            timed(run, title, unit, lines.collect())
        };
    let (at, bits) = (
        |column: &[f32], bin: usize| column.get(bin).copied().map(f64::from),
        run.settings.frame_size.bits(),
    );
    [
        each("Delivered rate of each target", "bit/s", &|target, bin| {
            Some(bits * at(&target.series.delivered_pps, bin)?)
        }),
        each("Loss of each target", "%", &|target, bin| {
            at(&target.series.loss, bin)
                .filter(|_| target.series.sent_pps[bin] > 0.0)
                .map(|loss| 100.0 * loss)
        }),
        each("Round trip of each target", "ms", &|target, bin| {
            target.series.rtt_ms.get(bin).copied()?.map(f64::from)
        }),
    ]
}

fn ranked(run: &RunResult) -> [Plot; 3] {
    /// More points than the plot is wide would only make the page larger.
    const MOST_POINTS: usize = 1000;
    let sorted = |name: &str, colour: usize, figure: fn(&TargetResult) -> Option<f64>| {
        let mut figures: Vec<f64> = run.targets.iter().filter_map(figure).collect();
        figures.sort_by(|a, b| b.total_cmp(a));
        let (count, step) = (figures.len(), figures.len().div_ceil(MOST_POINTS));
        let points = figures
            .into_iter()
            .enumerate()
            .filter(|&(rank, _)| rank % step == 0 || rank + 1 == count);
        line(
            name,
            colour,
            Stroke::Solid,
            points.map(|(rank, figure)| (rank as f64 + 1.0, figure)).collect(),
        )
    };
    let plot = |title: &str, unit: &'static str, lines: Vec<Line>| Plot {
        title: title.into(),
        x_label: "Targets, from the highest figure to the lowest",
        unit,
        lines,
        shade: None,
    };
    [
        plot(
            "Delivered rate of each target",
            "bit/s",
            vec![sorted("In the measured window", 0, |target| Some(target.rates.delivered_bps))],
        ),
        plot(
            "Loss of each target",
            "%",
            vec![
                sorted("In the measured window", 0, |target| {
                    Some(100.0 * words::loss(&target.rates)?)
                }),
                sorted("At low load", 2, |target| Some(100.0 * target.background_loss?)),
            ],
        ),
        plot(
            "Round trip of each target that has samples",
            "ms",
            vec![
                sorted("99th percentile", 1, |target| Some(target.samples?.rtt_p99_ms)),
                sorted("Median", 0, |target| Some(target.samples?.rtt_median_ms)),
                sorted("Least", 2, |target| Some(target.samples?.rtt_min_ms)),
            ],
        ),
    ]
}

/// Bit rates and packet rates over the frame size.
pub(super) fn sweep(runs: &[RunResult]) -> [Plot; 2] {
    let by_size = |name: &str, colour: usize, figure: fn(&RunResult) -> Option<f64>| {
        let mut points: Vec<_> = runs
            .iter()
            .filter_map(|run| Some((run.settings.frame_size.bits() / 8.0, figure(run)?)))
            .collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        line(name, colour, Stroke::Dotted, points)
    };
    let plot = |title: &str, unit: &'static str, lines: Vec<Line>| Plot {
        title: title.into(),
        x_label: "Frame size, bytes",
        unit,
        lines,
        shade: None,
    };
    [
        plot(
            "Bit rate",
            "bit/s",
            vec![
                by_size("Delivered", 0, |run| Some(run.rates.delivered_bps)),
                by_size("Upper bound", 1, |run| run.upper_bound_bps),
            ],
        ),
        plot(
            "Packet rate",
            "pps",
            vec![
                by_size("Delivered", 0, |run| Some(run.rates.delivered_pps)),
                by_size("Upper bound", 1, |run| run.upper_bound_pps),
            ],
        ),
    ]
}

fn line(name: &str, colour: usize, stroke: Stroke, points: Vec<(f64, f64)>) -> Line {
    Line { name: name.into(), colour: COLOURS[colour], stroke, points }
}

/// Each bin's figure at the middle of the bin.
fn over_time(run: &RunResult, figures: impl Iterator<Item = Option<f64>>) -> Vec<(f64, f64)> {
    let middle = |bin: usize| {
        (bin as f64 * run.bin_s).midpoint(((bin + 1) as f64 * run.bin_s).min(run.elapsed_s))
    };
    figures.enumerate().filter_map(|(bin, figure)| Some((middle(bin), figure?))).collect()
}

fn timed(run: &RunResult, title: &str, unit: &'static str, lines: Vec<Line>) -> Plot {
    let shade = Some(run.window.start_s..run.window.end_s);
    Plot {
        title: title.into(),
        x_label: "Seconds; the measured window is shaded",
        unit,
        lines,
        shade,
    }
}
