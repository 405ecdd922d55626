//! A history as one web page. Users' text goes into captions and tables, and never into a drawing.

use std::ops::Range;

use maud::{Markup, html};
use mimd_core::{result::Subject, units::format_rate};

use super::{History, Mark, when};
use crate::view::{count, html as page};

/// The latest runs with something to say are listed, up to so many.
const MOST_LISTED: usize = 100;
/// The margins of a drawing: left, and at the top and the bottom.
const LEFT: f64 = 84.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = 22.0;
/// Each of its columns is so many units wide, and shows the range of the runs in it.
const COLUMN: f64 = 2.0;
const MARKS: [(Mark, &str, &str); 4] = [
    (Mark::Fell, "fell", "under its baseline"),
    (Mark::Silent, "silent", "no answer"),
    (Mark::Busy, "busy", "busy"),
    (Mark::Found, "found", "another finding"),
];

type Point = (f64, f32, Mark);

/// The axes of one drawing.
struct Axes {
    size: [f64; 2],
    time: Range<f64>,
    top: f64,
}

impl Axes {
    fn new(size: [f64; 2], time: &Range<f64>, lines: &[&[Point]]) -> Self {
        let most = lines
            .iter()
            .copied()
            .flatten()
            .map(|point| f64::from(point.1))
            .filter(|bps| bps.is_finite());
        let most = most.fold(1.0, f64::max);
        // Half of it is a round figure too.
        let step = 10_f64.powf(most.log10().floor()) / 5.0;
        Self { size, time: time.clone(), top: (most / step).ceil() * step }
    }

    fn x(&self, time: f64) -> f64 {
        let Range { start, end } = self.time;
        let share = if end > start { (time - start) / (end - start) } else { 0.5 };
        LEFT + (share * (self.size[0] - LEFT - 8.0) / COLUMN).round() * COLUMN
    }

    fn y(&self, bps: f32) -> f64 {
        let share = (f64::from(bps) / self.top).clamp(0.0, 1.0);
        (TOP + (1.0 - share) * (self.size[1] - TOP - BOTTOM)).round()
    }

    fn columns<'a>(&self, points: &'a [Point]) -> impl Iterator<Item = &'a [Point]> {
        points.chunk_by(|a, b| self.x(a.0) == self.x(b.0))
    }

    /// A line through the lowest and the highest figure of each column, in their order.
    fn line(&self, points: &[Point], class: &str) -> Markup {
        let ends = |column: &[Point]| {
            let by_rate = |a: &&Point, b: &&Point| a.1.total_cmp(&b.1);
            let mut ends = Vec::from_iter(
                column
                    .iter()
                    .min_by(by_rate)
                    .into_iter()
                    .chain(column.iter().max_by(by_rate))
                    .copied(),
            );
            ends.sort_by(|a, b| a.0.total_cmp(&b.0));
            ends
        };
        let mut places = Vec::from_iter(
            self.columns(points)
                .flat_map(ends)
                .map(|end| format!("{},{}", self.x(end.0), self.y(end.1))),
        );
        places.dedup();
        // A line of no length is drawn as a dot.
        places.extend(places.last().cloned());
        html! { polyline class=(class) points=(places.join(" ")) {} }
    }

    /// In each column, each kind of mark at its lowest figure. The weightiest lie on top.
    fn marks(&self, points: &[Point]) -> Markup {
        html! {
            @for (mark, class, _) in MARKS.into_iter().rev() {
                @let marked = self.columns(points).filter_map(|column| column.iter().filter(|point| point.2 == mark).min_by(|a, b| a.1.total_cmp(&b.1)));
                @let dots = String::from_iter(marked.map(|point| format!("M{},{}h0", self.x(point.0), self.y(point.1))));
                @if !dots.is_empty() { path.mark.(class) d=(dots) {} }
            }
        }
    }

    /// A drawing of `content`, with so many `dates` under it.
    fn around(&self, dates: u32, content: Markup) -> Markup {
        let ([width, height], span) = (self.size, self.time.end - self.time.start);
        let format = if span > 3.0 * 86_400.0 { "%Y-%m-%d" } else { "%m-%d %H:%M" };
        html! {
            svg.history viewBox={ "0 0 " (width) " " (height) } {
                @for share in [0.0, 0.5, 1.0] {
                    @let y = self.y((share * self.top) as f32);
                    line x1=(LEFT) x2=(width) y1=(y) y2=(y) {}
                    text x=(LEFT - 6.0) y=(y + 4.0) text-anchor="end" { (format_rate(share * self.top, "bit/s")) }
                }
                @for date in (0..dates).filter(|&date| span > 0.0 || date == 0) {
                    @let time = self.time.start + span * f64::from(date) / f64::from(dates - 1);
                    @let anchor = if date == 0 { "start" } else if date + 1 == dates { "end" } else { "middle" };
                    text x=(self.x(time)) y=(height - 4.0) text-anchor=(anchor) { (when(time, format)) }
                }
                (content)
            }
        }
    }
}

pub(super) fn render(history: &History) -> String {
    let rows = &history.rows;
    let time = rows[0].time..rows[rows.len() - 1].time;
    let fell = rows.iter().filter(|row| row.mark >= Mark::Fell).count();
    let notable =
        rows.iter().rev().filter(|row| row.mark >= Mark::Fell || rows.len() <= MOST_LISTED);
    let listed = history.grid(notable.take(MOST_LISTED));
    let body = html! {
        header class=[(fell > 0).then_some("inconclusive")] {
            h1 { (count(rows.len(), "run")) }
            p { @if fell > 0 { "In " (fell) " of them something was under its baseline, or did not answer." } @else { "No run found anything under its baseline, and every target answered." } }
            p.about { "From " (when(time.start, "%Y-%m-%d %H:%M")) " to " (when(time.end, "%Y-%m-%d %H:%M")) " UTC" }
        }
        @for (place, kind) in history.kinds.iter().enumerate() {
            h2 { "Total: " (kind) }
            (total(history, place, &time))
            @if history.tracks.keys().any(|name| name.0 == place) { h2 { "Each target alone, and each shared link" } }
            div.tracks { @for ((_, of, name), points) in history.tracks.iter().filter(|(name, _)| name.0 == place) {
                (track(*of, name, points, &time))
            } }
        }
        @if history.has_left_some_out { p { "There are more targets and links than are drawn. Those that fell are among these, unless a great many did." } }
        @if !listed.rows.is_empty() {
            h2 { @if rows.len() <= MOST_LISTED { "Runs" } @else { "The latest runs in which something fell" } }
            div.runs { (page::table(&listed)) }
        }
    };
    page::document(
        "Capacity over time",
        body,
        "The JSON results hold every figure behind this page.",
    )
}

fn total(history: &History, kind: usize, time: &Range<f64>) -> Markup {
    let rows = || history.rows.iter().filter(|row| row.kind == kind);
    let lower = Vec::from_iter(rows().map(|row| (row.time, row.delivered_bps as f32, row.mark)));
    let upper = Vec::from_iter(
        rows().filter_map(|row| Some((row.time, row.upper_bound_bps? as f32, Mark::None))),
    );
    let axes = Axes::new([780.0, 230.0], time, &[&lower, &upper]);
    html! {
        figure {
            (axes.around(4, html! { (axes.line(&lower, "lower")) (axes.line(&upper, "upper")) (axes.marks(&lower)) }))
            p.legend {
                span { i.lower {} "delivered" } span { i.upper {} "upper bound" }
                @for (_, class, meaning) in MARKS { span { em.(class) {} (meaning) } }
            }
        }
    }
}

fn track(of: Subject, name: &str, points: &[Point], time: &Range<f64>) -> Markup {
    // What was spare on a busy line says nothing of the line, so it is a mark alone.
    let quiet = Vec::from_iter(
        points.iter().copied().filter(|point| ![Mark::Busy, Mark::Silent].contains(&point.2)),
    );
    let axes = Axes::new([380.0, 120.0], time, &[points]);
    let caption = match of {
        Subject::Link => format!("Link: {name}"),
        Subject::PortOut => format!("{name}, out"),
        Subject::PortIn => format!("{name}, in"),
        _ => name.into(),
    };
    html! { figure { figcaption { (caption) } (axes.around(2, html! { (axes.line(&quiet, "lower")) (axes.marks(points)) })) } }
}
