//! The matrix of a mesh as a heat map.

use maud::{Markup, html};
use mimd_core::units::format_rate;

use super::map::shortened;
use crate::view::mesh::Matrix;

/// In pixels: the whole width, that of a cell at most, and that of a label's line and of its characters.
const WIDTH: f64 = 780.0;
const WIDEST_CELL: f64 = 56.0;
const LINE: f64 = 13.0;
const CHARACTER: f64 = 7.0;
const NAME: usize = 20;
/// A cell has its figure from this width on.
const ROOMY: f64 = 32.0;
const FAILED: &str = "#d55e00";

/// From pale to dark blue, by a `share` of the most.
fn shade(share: f64) -> String {
    let part = |pale: f64, dark: f64| (pale + (dark - pale) * share.clamp(0.0, 1.0)) as u8;
    format!("#{:02x}{:02x}{:02x}", part(214.0, 0.0), part(232.0, 62.0), part(245.0, 120.0))
}

pub(super) fn draw(matrix: &Matrix) -> Markup {
    let Matrix { senders, receivers, cells, most_bps } = matrix;
    let longest =
        senders.iter().chain(receivers).map(|name| name.chars().count()).max().unwrap_or(0);
    let margin = CHARACTER * longest.min(NAME + 1) as f64 + 12.0;
    let across = ((WIDTH - margin) / receivers.len().max(1) as f64).min(WIDEST_CELL);
    let down = ((WIDTH - margin) / senders.len().max(1) as f64).min(across).min(ROOMY);
    let at = |place: f64, size: f64| format!("{:.2}", margin + size * place);
    let labelled = |size: f64| ((LINE / size).ceil() as usize).next_power_of_two();
    html! {
        figure.heat {
            figcaption { "What each path delivered while all were loaded, from each row to each column, in " (matrix.unit().0) }
            svg viewBox=(format!("0 0 {WIDTH} {}", at(senders.len() as f64, down))) role="img" font-size="11" shape-rendering="crispEdges" {
                @for (row, name) in senders.iter().enumerate().step_by(labelled(down)) {
                    text x=(margin - 6.0) y=(at(row as f64 + 0.5, down)) dy="4" text-anchor="end" { (shortened(name, NAME)) }
                }
                @for (column, name) in receivers.iter().enumerate().step_by(labelled(across)) {
                    text transform=(format!("translate({} {}) rotate(-90)", at(column as f64 + 0.5, across), margin - 6.0)) dy="4" { (shortened(name, NAME)) }
                }
                @for &(row, column, bps) in cells {
                    rect x=(at(column as f64, across)) y=(at(row as f64, down)) width=(format!("{across:.2}")) height=(format!("{down:.2}"))
                        fill=(bps.map_or(FAILED.into(), |bps| shade(bps / most_bps))) {
                        title { (senders[row]) " to " (receivers[column]) ": " (bps.map_or("not measured".into(), |bps| format_rate(bps, "bit/s"))) }
                    }
                    @if across >= ROOMY && down >= LINE {
                        text x=(at(column as f64 + 0.5, across)) y=(at(row as f64 + 0.5, down)) dy="4" text-anchor="middle" pointer-events="none"
                            fill=(if bps.is_some_and(|bps| bps < 0.5 * most_bps) { "#000" } else { "#fff" }) { (matrix.figure(bps)) }
                    }
                }
            }
            p.legend {
                @for share in [0.0, 0.5, 1.0] {
                    span { b style=(format!("background: {}", shade(share))) {} (format_rate(share * most_bps, "bit/s")) }
                }
                span { b style=(format!("background: {FAILED}")) {} "Not measured" }
                span { "A blank is no path. These are shares of the total, and not what a path gets alone." }
            }
        }
    }
}
