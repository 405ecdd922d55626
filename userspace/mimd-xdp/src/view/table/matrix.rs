//! The matrix of a mesh as text: figures for a few hosts, and a character a cell for many.

use mimd_core::units::format_rate;
use unicode_width::UnicodeWidthStr;

use crate::view::mesh::Matrix;

/// Up to so many receivers get a figure each.
const MOST_FIGURES: usize = 12;
/// Beyond so many, several hosts share a row or a column.
const MOST_CHARACTERS: usize = 64;

pub(super) fn lines(matrix: &Matrix) -> Vec<String> {
    if matrix.most_bps <= 0.0 {
        return Vec::new();
    }
    let mut lines =
        if matrix.receivers.len() <= MOST_FIGURES { figures(matrix) } else { shades(matrix) };
    lines.push(String::new());
    lines
}

fn figures(matrix: &Matrix) -> Vec<String> {
    let mut rows = vec![vec![".".to_owned(); matrix.receivers.len()]; matrix.senders.len()];
    matrix.cells.iter().for_each(|&(row, column, bps)| rows[row][column] = matrix.figure(bps));
    let labels = [""].into_iter().chain(matrix.senders.iter().map(String::as_str));
    let rows = Vec::from_iter(labels.zip([matrix.receivers.clone()].into_iter().chain(rows)));
    let left = rows.iter().map(|(label, _)| label.width()).max().unwrap_or(0);
    let width =
        |column: usize| rows.iter().map(|(_, cells)| cells[column].width()).max().unwrap_or(0);
    let line = |(label, cells): &(&str, Vec<String>)| {
        let cell =
            |(column, cell): (usize, &String)| " ".repeat(2 + width(column) - cell.width()) + cell;
        format!(
            "{label}{}{}",
            " ".repeat(left - label.width()),
            String::from_iter(cells.iter().enumerate().map(cell))
        )
    };
    let heading =
        format!("All paths at once, in {}, from each row to each column:", matrix.unit().0);
    [heading].into_iter().chain(rows.iter().map(line)).collect()
}

fn shades(matrix: &Matrix) -> Vec<String> {
    let [down, across] =
        [&matrix.senders, &matrix.receivers].map(|hosts| hosts.len().div_ceil(MOST_CHARACTERS));
    let labels = Vec::from_iter(matrix.senders.iter().step_by(down));
    // The least of the paths in each cell, where one that was not measured is less than any.
    let mut rows = vec![vec![f64::INFINITY; matrix.receivers.len().div_ceil(across)]; labels.len()];
    for &(row, column, bps) in &matrix.cells {
        let cell = &mut rows[row / down][column / across];
        *cell = cell.min(bps.unwrap_or(-1.0));
    }
    let shade = |&bps: &f64| match bps / matrix.most_bps {
        f64::INFINITY => ' ',
        ..0.0 => 'x',
        share => char::from(b'0' + (9.0 * share).round() as u8),
    };
    let left = labels.iter().map(|label| label.width()).max().unwrap_or(0);
    let line = |(label, cells): (&&String, &Vec<f64>)| {
        format!(
            "{label}{} |{}|",
            " ".repeat(left - label.width()),
            String::from_iter(cells.iter().map(shade))
        )
    };
    let cell = if down * across > 1 {
        format!("; a cell has the least of {down} by {across} hosts")
    } else {
        String::new()
    };
    let heading = format!(
        "All paths at once, from each row to each column ({} to {}), where 9 is {}{cell}:",
        matrix.receivers[0],
        matrix.receivers[matrix.receivers.len() - 1],
        format_rate(matrix.most_bps, "bit/s")
    );
    [heading].into_iter().chain(labels.iter().zip(&rows).map(line)).collect()
}
