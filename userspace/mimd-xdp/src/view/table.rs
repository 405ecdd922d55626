//! The result as text.

mod matrix;

use mimd_core::{
    input::printable,
    result::RunResult,
    saved::{Document, Saved},
    units::format_rate,
};
use unicode_width::UnicodeWidthStr;

use super::{
    conclusions, headline,
    mesh::{self, Matrix},
    words::{self, Grid},
};

/// Characters in the longest bar of a sweep's plot.
const BAR: f64 = 50.0;

pub fn render(document: &Document) -> String {
    let way = |saved: &Saved| {
        let heading = words::heading(document, saved).map(|heading| format!("{heading}\n\n"));
        let lines = match saved {
            Saved::Run(result) => run(result),
            Saved::Sweep(_) => sweep(saved),
        };
        format!("\n{}{}\n", heading.unwrap_or_default(), lines.join("\n"))
    };
    let headline = headline::lines(document);
    let first = (!headline.is_empty()).then(|| format!("\n{}\n", labelled(&headline).join("\n")));
    first.into_iter().chain(document.ways().into_iter().map(way)).collect()
}

fn labelled(lines: &[(&str, String)]) -> Vec<String> {
    lines.iter().map(|(label, text)| format!("{:<15} {text}", format!("{label}:"))).collect()
}

fn run(result: &RunResult) -> Vec<String> {
    let mut lines: Vec<String> = if result.hosts.is_empty() {
        let grids = [
            words::own_rates,
            words::rates,
            words::round_trips,
            words::latency,
            words::contracts,
            words::links,
        ];
        grids.iter().flat_map(|grid| align(&grid(result))).collect()
    } else {
        [
            align(&mesh::hosts(result)),
            matrix::lines(&Matrix::of(result)),
            align(&mesh::links(result)),
        ]
        .concat()
    };
    lines.extend(conclusions::scope(result));
    lines.extend(labelled(&conclusions::lines(result)));
    lines.extend(result.notes.iter().map(|note| format!("Note: {}", printable(note))));
    lines.extend(result.statement.iter().map(|statement| format!("\n{}", printable(statement))));
    lines
}

fn sweep(saved: &Saved) -> Vec<String> {
    let runs = saved.runs();
    let mut lines = align(&words::sweep(runs));
    let most = runs.iter().map(|run| run.rates.delivered_bps).fold(1.0, f64::max);
    for run in runs {
        let (bps, size) = (run.rates.delivered_bps, run.settings.frame_size);
        lines.push(format!(
            "{size:>5} |{} {}",
            "#".repeat((BAR * (bps / most)).round() as usize),
            format_rate(bps, "bit/s")
        ));
    }
    lines.extend(words::sweep_notes(saved).iter().map(|note| format!("Note: {note}")));
    lines
}

/// The lines of `grid` and an empty one, or none if it has no rows.
pub(super) fn align(grid: &Grid) -> Vec<String> {
    if grid.rows.is_empty() {
        return Vec::new();
    }
    let headings: Vec<String> = grid.headings.iter().map(|&heading| heading.into()).collect();
    let rows = || std::iter::once(&headings).chain(&grid.rows);
    let widths: Vec<usize> = (0..headings.len())
        .map(|column| rows().map(|row| row[column].width()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let padding = " ".repeat(widths[column] - cell.width());
            if column < grid.words {
                format!("{cell}{padding}")
            } else {
                format!("{padding}{cell}")
            }
        });
        cells.collect::<Vec<_>>().join("  ")
    };
    rows().map(line).chain([String::new()]).collect()
}
