//! Line plots as inline SVG. Users' text goes into the legend, which is HTML, and never into the SVG.

use std::ops::Range;

use maud::{Markup, PreEscaped, html};
use plotters::prelude::*;

/// Okabe and Ito's colours, which most colour-blind readers can tell apart.
pub(super) const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
];
/// No real figure is this large, and the axes cannot be drawn for much larger ones.
const LARGEST: f64 = 1e18;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stroke {
    Solid,
    Dashed,
    /// Solid, with a dot at each point.
    Dotted,
}

pub(super) struct Line {
    pub(super) name: String,
    pub(super) colour: RGBColor,
    pub(super) stroke: Stroke,
    pub(super) points: Vec<(f64, f64)>,
}

pub(super) struct Plot {
    pub(super) title: String,
    pub(super) x_label: &'static str,
    /// It gets a decimal prefix where the figures are large.
    pub(super) unit: &'static str,
    pub(super) lines: Vec<Line>,
    /// A stretch of the x axis to shade.
    pub(super) shade: Option<Range<f64>>,
}

impl Plot {
    /// Nothing, if there is no point to draw.
    pub(super) fn render(mut self) -> Markup {
        for line in &mut self.lines {
            line.points
                .retain(|&(x, y)| (0.0..LARGEST).contains(&x) && (0.0..LARGEST).contains(&y));
        }
        self.lines.retain(|line| !line.points.is_empty());
        let mut svg = String::new();
        if self.lines.is_empty() || self.draw(&mut svg).is_err() {
            return html! {};
        }
        html! {
            figure {
                figcaption { (self.title) }
                (PreEscaped(svg))
                p.legend {
                    @for line in &self.lines {
                        @let RGBColor(red, green, blue) = line.colour;
                        span { i.dashed[line.stroke == Stroke::Dashed] style={ "border-color: rgb(" (red) "," (green) "," (blue) ")" } {} (line.name) }
                    }
                }
            }
        }
    }

    fn draw(&self, svg: &mut String) -> Result<(), Box<dyn std::error::Error>> {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        // Time runs to the end of the shade at least, and no loss at all still gets a readable axis.
        let right = self.shade.as_ref().map_or(0.0, |shade| shade.end).clamp(1e-3, LARGEST);
        let least_top: f64 = if self.unit == "ms" { 0.01 } else { 1.0 };
        let (right, top) =
            points().fold((right, least_top), |(right, top), &(x, y)| (right.max(x), top.max(y)));
        let prefixes = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
            .into_iter()
            .filter(|_| !["ms", "%"].contains(&self.unit));
        let (scale, prefix) =
            prefixes.into_iter().find(|&(scale, _)| top >= scale).unwrap_or((1.0, ""));
        let top = 1.08 * top / scale;

        let area = SVGBackend::with_string(svg, (760, 250)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .margin_right(20)
            .x_label_area_size(38)
            .y_label_area_size(58)
            .build_cartesian_2d(0.0..right, 0.0..top)?;
        let short = |figure: &f64| ((figure * 1e4).round() / 1e4).to_string();
        chart
            .configure_mesh()
            .x_desc(self.x_label)
            .y_desc(format!("{prefix}{}", self.unit))
            .y_labels(6)
            .x_label_formatter(&short)
            .y_label_formatter(&short)
            .label_style(("sans-serif", 15))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        if let Some(Range { start, end }) = self.shade {
            let [start, end] = [start, end].map(|x| x.clamp(0.0, right));
            chart.draw_series([Rectangle::new(
                [(start, 0.0), (end, top)],
                BLACK.mix(0.06).filled(),
            )])?;
        }
        for line in &self.lines {
            let (points, style) =
                (line.points.iter().map(|&(x, y)| (x, y / scale)), line.colour.stroke_width(2));
            match line.stroke {
                Stroke::Dashed => chart.draw_series(DashedLineSeries::new(points, 7, 5, style))?,
                Stroke::Solid if line.points.len() > 1 => {
                    chart.draw_series(LineSeries::new(points, style))?
                }
                _ => chart.draw_series(LineSeries::new(points, style.filled()).point_size(3))?,
            };
        }
        Ok(area.present()?)
    }
}
