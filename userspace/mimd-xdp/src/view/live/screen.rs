//! What the live view shows.

use std::env;

use mimd_core::{
    input::printable,
    summary::{Snapshot, TargetNow},
    units::format_rate,
};
use ratatui::{
    Frame,
    layout::{Constraint, Layout, Rect},
    style::{Color, Style},
    symbols::Marker,
    text::{Line, Span},
    widgets::{Axis, Chart, Dataset, GraphType, LineGauge, Row, Table},
};

use super::keys::Key;
use crate::{sender::LiveCounts, view::words::percent};

/// The table can be sorted by each of these but the last, which follows from the one before.
const COLUMNS: [&str; 5] = ["Target", "Sent", "Loss", "Delivered", "L2"];
/// A long run's plot keeps this many points at most.
const MOST_POINTS: usize = 512;
/// The plot reaches up to so many times the highest total, however wide the bound still is.
const HEADROOM: f64 = 2.0;

pub(super) struct Screen {
    counts: LiveCounts,
    heading: String,
    has_colour: bool,
    now: Snapshot,
    /// The lower and the upper bound over time, in the unit that is shown.
    bounds: [Vec<(f64, f64)>; 2],
    /// The column, or none for the order of the list.
    sorted_by: Option<usize>,
    is_reversed: bool,
    order: Vec<usize>,
    first_row: usize,
    page: usize,
}

impl Screen {
    pub(super) fn new(mut counts: LiveCounts, heading: String) -> Self {
        Self {
            has_colour: env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            now: counts.read(),
            order: (0..counts.targets.len()).collect(),
            counts,
            heading,
            bounds: Default::default(),
            sorted_by: None,
            is_reversed: false,
            first_row: 0,
            page: 0,
        }
    }

    /// After the load, the last figures stay.
    pub(super) fn update(&mut self) {
        let time = self.counts.begins.elapsed().as_secs_f64();
        if time > self.counts.settings.duration {
            return;
        }
        self.now = self.counts.read();
        let (scale, spacing) = (self.unit().0, self.counts.settings.duration / MOST_POINTS as f64);
        for (points, bound) in self
            .bounds
            .iter_mut()
            .zip([Some(self.now.weighted_pps), self.now.upper_bound_weighted_pps])
        {
            let is_due = points.last().is_none_or(|&(last, _)| time - last >= spacing);
            points.extend(bound.filter(|_| is_due).map(|pps| (time, scale * pps)));
        }
        self.sort();
    }

    pub(super) fn press(&mut self, key: Key) {
        match key {
            Key::Rows(rows) => self.first_row = self.first_row.saturating_add_signed(rows),
            Key::Pages(pages) => {
                self.first_row = self.first_row.saturating_add_signed(pages * self.page as isize)
            }
            Key::Sort => {
                let next = self.sorted_by.unwrap_or(COLUMNS.len() - 1);
                (self.sorted_by, self.is_reversed, self.first_row) =
                    (next.checked_sub(1), false, 0);
            }
            Key::Reverse => (self.is_reversed, self.first_row) = (!self.is_reversed, 0),
            Key::Quit => {}
        }
        self.sort();
    }

    /// Names go up, and figures down.
    fn sort(&mut self) {
        let figure = |target: usize| match (self.sorted_by, self.now.targets[target]) {
            (Some(1), rates) => rates.sent_pps,
            (Some(2), rates) => rates.loss().unwrap_or(-1.0),
            (Some(_), rates) => rates.delivered_pps,
            (None, _) => 0.0,
        };
        self.order.sort_unstable_by(|&a, &b| {
            let order = match self.sorted_by {
                Some(0) => self.counts.targets[a].0.cmp(&self.counts.targets[b].0),
                _ => figure(b).total_cmp(&figure(a)).then(a.cmp(&b)),
            };
            if self.is_reversed { order.reverse() } else { order }
        });
    }

    /// What turns a weighted packet rate into the figure shown, and that figure's unit.
    fn unit(&self) -> (f64, &'static str) {
        if self.counts.is_weighted {
            (1.0, "pps")
        } else {
            (self.counts.settings.frame_size.bits(), "bit/s")
        }
    }

    fn coloured(&self, colour: Color) -> Style {
        if self.has_colour { Style::new().fg(colour) } else { Style::new() }
    }

    pub(super) fn draw(&mut self, frame: &mut Frame) {
        let (one, plot) =
            (Constraint::Length(1), Constraint::Length(frame.area().height.saturating_sub(6) / 2));
        let [progress, totals, plot, queues, table, help] =
            Layout::vertical([one, one, plot, one, Constraint::Fill(1), one]).areas(frame.area());
        let duration = self.counts.settings.duration;
        let time = self.counts.begins.elapsed().as_secs_f64().min(duration);
        let gauge = LineGauge::default()
            .ratio(time / duration)
            .filled_symbol("█")
            .filled_style(self.coloured(Color::Blue));
        frame.render_widget(
            gauge.label(format!(
                "mimd-xdp: {}  {time:.0} of {duration} s",
                printable(&self.heading)
            )),
            progress,
        );
        frame.render_widget(self.totals(), totals);
        self.draw_plot(frame, plot);
        frame.render_widget(self.queues(queues.width), queues);
        self.draw_table(frame, table);
        let last = (self.first_row + self.page).min(self.order.len());
        let keys = format!(
            "{}-{last} of {}   s sort   r reverse   ↑↓ PgUp PgDn scroll   q stop",
            self.first_row + 1,
            self.order.len()
        );
        frame.render_widget(Line::from(keys), help);
    }

    fn totals(&self) -> Line<'static> {
        let (scale, unit) = self.unit();
        let show = |pps: f64| format_rate(scale * pps, unit);
        let lower = if self.counts.is_weighted { "Value" } else { "Delivered" };
        let upper = self.now.upper_bound_weighted_pps.map_or("none yet".into(), show);
        Line::from(vec![
            Span::styled(
                format!("{lower} {}", show(self.now.weighted_pps)),
                self.coloured(Color::Green),
            ),
            Span::styled(
                format!("   • Provisional upper bound {upper}"),
                self.coloured(Color::Yellow),
            ),
            Span::raw(format!("   Loss {}", percent(self.now.total.loss()))),
        ])
    }

    fn draw_plot(&self, frame: &mut Frame, area: Rect) {
        let [lower, upper] = self
            .bounds
            .each_ref()
            .map(|points| points.iter().map(|point| point.1).fold(0.0, f64::max));
        let (top, duration) =
            (upper.min(HEADROOM * lower).max(1.1 * lower).max(1.0), self.counts.settings.duration);
        let datasets = vec![
            Dataset::default()
                .data(&self.bounds[0])
                .graph_type(GraphType::Line)
                .marker(Marker::Braille)
                .style(self.coloured(Color::Green)),
            Dataset::default()
                .data(&self.bounds[1])
                .marker(Marker::Dot)
                .style(self.coloured(Color::Yellow)),
        ];
        let x =
            Axis::default().bounds([0.0, duration]).labels(["0".into(), format!("{duration} s")]);
        let y = Axis::default()
            .bounds([0.0, top])
            .labels(["0".into(), format!("{:>12}", format_rate(top, self.unit().1))]);
        frame.render_widget(Chart::new(datasets).x_axis(x).y_axis(y), area);
    }

    /// Each queue's rate where there is room, and else a bar for each.
    fn queues(&self, width: u16) -> Line<'static> {
        let rates = || self.now.workers.iter().map(|worker| worker.sent_pps);
        let each: String = rates()
            .enumerate()
            .map(|(queue, pps)| format!("  {queue}: {}", format_rate(pps, "pps")))
            .collect();
        if each.len() + "Queues".len() <= width.into() {
            return format!("Queues{each}").into();
        }
        let most = rates().fold(1.0, f64::max);
        let bars: String = rates()
            .map(|pps| {
                ['_', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(8.0 * pps / most).round() as usize]
            })
            .collect();
        format!("Queues  up to {}  {bars}", format_rate(most, "pps")).into()
    }

    /// Only the rows in sight are built.
    fn draw_table(&mut self, frame: &mut Frame, area: Rect) {
        self.page = usize::from(area.height.saturating_sub(1));
        self.first_row = self.first_row.min(self.order.len().saturating_sub(self.page));
        let row = |cells: [String; 5]| {
            Row::new(cells.into_iter().enumerate().map(|(column, cell)| {
                if column == 0 { Line::from(cell) } else { Line::from(cell).right_aligned() }
            }))
        };
        let rows = self.order.iter().skip(self.first_row).take(self.page).map(|&target| {
            let ((name, gets_load), rates @ TargetNow { sent_pps, delivered_pps, .. }) =
                (&self.counts.targets[target], self.now.targets[target]);
            let bps = delivered_pps * self.counts.settings.frame_size.bits();
            row(match gets_load {
                true => [
                    printable(name),
                    format_rate(sent_pps, "pps"),
                    percent(rates.loss()),
                    format_rate(delivered_pps, "pps"),
                    format_rate(bps, "bit/s"),
                ],
                false => {
                    [printable(name), "no load".into(), String::new(), String::new(), String::new()]
                }
            })
        });
        let arrow = |column: usize| if (column == 0) != self.is_reversed { "↑" } else { "↓" };
        let headings = std::array::from_fn(|column| {
            format!(
                "{}{}",
                if self.sorted_by == Some(column) { arrow(column) } else { "" },
                COLUMNS[column]
            )
        });
        let widths = [
            Constraint::Fill(1),
            Constraint::Length(11),
            Constraint::Length(7),
            Constraint::Length(11),
            Constraint::Length(13),
        ];
        frame.render_widget(
            Table::new(rows, widths).header(row(headings).style(Style::new().reversed())),
            area,
        );
    }
}
