//! The map as a drawing: a row for each target, and before it a box for each link that it crosses.

use std::{collections::HashMap, ops::Range};

use maud::{Markup, html};
use mimd_core::{
    input::printable,
    result::{Map, MapLink, RunResult, TargetResult},
    units::format_rate,
};
use unicode_width::UnicodeWidthChar;

use crate::view::count;

/// In pixels: the whole width, that of the targets' names and rates, that of a link at most, and the
/// height of a row.
const WIDTH: f64 = 780.0;
const LABELS: f64 = 330.0;
const WIDEST_LINK: f64 = 190.0;
const ROW: f64 = 24.0;
/// The width of a character, generously, and how many of them a row's name may have.
const CHARACTER: f64 = 7.0;
const NAME: usize = 30;
/// In a longer list, targets on the same links share a row.
const SINGLE_ROWS: usize = 24;

/// Some targets, and the places in the map of their links.
struct Row<'a> {
    links: Vec<usize>,
    targets: Vec<&'a TargetResult>,
}

/// Links of more targets come first in a map, so this order keeps those that nest in one piece.
fn rows<'a>(result: &'a RunResult, map: &Map) -> Vec<Row<'a>> {
    let mut crossed: HashMap<&str, Vec<usize>> = HashMap::new();
    for (place, link) in map.links.iter().enumerate() {
        link.targets.iter().for_each(|name| crossed.entry(name).or_default().push(place));
    }
    let row = |target: &'a TargetResult| Row {
        links: crossed.remove(&*target.name).unwrap_or_default(),
        targets: vec![target],
    };
    let mut rows: Vec<Row> = result.targets.iter().map(row).collect();
    // As in a Gray code, the targets that two links share end up between the others of both.
    let key = |row: &Row| -> Vec<bool> {
        let flip = |is_odd: &mut bool, link| {
            *is_odd ^= row.links.binary_search(&link).is_ok();
            Some(!*is_odd)
        };
        (0..map.links.len()).scan(false, flip).collect()
    };
    let nests = |links: &[usize]| {
        links.windows(2).all(|pair| {
            let (outer, inner) = (&map.links[pair[0]].targets, &map.links[pair[1]].targets);
            outer.len() > SINGLE_ROWS || inner.iter().all(|name| outer.contains(name))
        })
    };
    if rows.iter().all(|row| nests(&row.links)) {
        rows.sort_by_cached_key(|row| [&row.links[..], &[usize::MAX]].concat());
    } else {
        rows.sort_by_cached_key(key);
    }
    if rows.len() > SINGLE_ROWS {
        rows.dedup_by(|later, first| {
            let is_alike = later.links == first.links;
            first.targets.extend(later.targets.iter().filter(|_| is_alike));
            is_alike
        });
    }
    rows
}

/// Where a link is drawn: its column, and the runs of rows that cross it.
#[derive(Debug, Clone, PartialEq)]
struct Place {
    column: usize,
    runs: Vec<Range<usize>>,
}

impl Place {
    fn span(&self) -> Range<usize> {
        self.runs.first().zip(self.runs.last()).map_or(0..0, |(first, last)| first.start..last.end)
    }
}

/// Each of so many `links` goes in the first column that is free beside its rows.
fn places(rows: &[Row], links: usize) -> Vec<Place> {
    let mut places = vec![Place { column: 0, runs: Vec::new() }; links];
    for (number, row) in rows.iter().enumerate() {
        for &link in &row.links {
            match places[link].runs.last_mut().filter(|run| run.end == number) {
                Some(run) => run.end += 1,
                None => places[link].runs.push(number..number + 1),
            }
        }
    }
    for link in 0..links {
        let own = places[link].span();
        let beside = places[..link]
            .iter()
            .filter(|other| other.span().start < own.end && own.start < other.span().end);
        let taken: Vec<usize> = beside.map(|other| other.column).collect();
        places[link].column = (0..=links).find(|column| !taken.contains(column)).unwrap_or(links);
    }
    places
}

pub(super) fn shortened(name: &str, most: usize) -> String {
    let name = printable(name);
    let mut width = 0;
    let kept: String = name
        .chars()
        .take_while(|c| {
            width += c.width().unwrap_or(0).max(1);
            width <= most
        })
        .collect();
    if kept == name { kept } else { kept + "…" }
}

fn label(row: &Row) -> String {
    match &row.targets[..] {
        [target] => shortened(&target.name, NAME),
        all => format!("{} and {} more", shortened(&all[0].name, NAME - 13), all.len() - 1),
    }
}

/// The longest words for a link that fit `width`.
fn caption(number: usize, link: &MapLink, width: f64) -> String {
    let (rate, full) =
        (format_rate(link.capacity_bps, "bit/s"), if link.full { ", full" } else { "" });
    let choices = [format!("Link {number}: {rate}{full}"), format!("{number}: {rate}")];
    choices
        .into_iter()
        .find(|words| CHARACTER * words.len() as f64 <= width)
        .unwrap_or(number.to_string())
}

pub(super) fn draw(result: &RunResult, map: &Map) -> Markup {
    let rows = rows(result, map);
    let places = places(&rows, map.links.len());
    let columns = places.iter().map(|place| place.column + 1).max().unwrap_or(1) as f64;
    let width = ((WIDTH - LABELS) / columns).clamp(3.0 * CHARACTER, WIDEST_LINK).floor();
    let (names_at, y) = (columns * width + 14.0, |row: usize| ROW * row as f64);
    let right = WIDTH.max(columns * width + LABELS);
    html! {
        figure.map {
            figcaption { "The links that each target crosses, and what it delivered" }
            svg viewBox=(format!("0 0 {right} {}", y(rows.len()))) role="img" font-size="12" {
                @for (number, row) in rows.iter().enumerate() {
                    @let middle = y(number) + ROW / 2.0;
                    line x1="0" x2=(names_at - 4.0) y1=(middle) y2=(middle) stroke="#bbb" {}
                    text x=(names_at) y=(middle + 4.0) { (label(row)) }
                    text x=(right.min(names_at + LABELS - 16.0)) y=(middle + 4.0) text-anchor="end" {
                        (format_rate(row.targets.iter().map(|target| target.rates.delivered_bps).sum(), "bit/s"))
                    }
                }
                @for (number, (link, place)) in (1..).zip(map.links.iter().zip(&places)) {
                    @let (left, span) = (width * place.column as f64 + 4.0, place.span());
                    @let middle = left + width / 2.0 - 2.0;
                    g.link.full[link.full] {
                        title { "Link " (number) ": " (format_rate(link.capacity_bps, "bit/s")) ", " (count(link.targets.len(), "target")) }
                        line x1=(middle) x2=(middle) y1=(y(span.start) + 4.0) y2=(y(span.end) - 4.0) {}
                        @for run in &place.runs {
                            rect x=(left) y=(y(run.start) + 2.0) width=(width - 4.0) height=(y(run.len()) - 4.0) rx="4" {}
                            text x=(middle) y=(y(run.start) + y(run.len()).min(8.0 * ROW) / 2.0 + 4.0) text-anchor="middle" { (caption(number, link, width)) }
                        }
                    }
                }
            }
            p.legend { span { b.full {} "Full" } span { b {} "Has room" } span { "Joined boxes are one link. The order along a path is not known." } }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_links_share_a_column_and_crossing_ones_do_not() {
        let rows = [vec![0, 1], vec![0, 1, 3], vec![0, 2], vec![0, 2, 3]]
            .map(|links| Row { links, targets: Vec::new() });
        let places = places(&rows, 4);
        assert_eq!(Vec::from_iter(places.iter().map(|place| place.column)), [0, 1, 1, 2]);
        assert_eq!(places[3].runs, [1..2, 3..4]);
    }

    #[test]
    fn a_long_name_is_cut_by_its_width() {
        assert_eq!([shortened("abcd", 4), shortened("東京大阪", 5)], ["abcd", "東京…"]);
    }
}
