//! Many saved runs, as a table, as CSV and as one page.

mod page;

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Write},
    path::Path,
};

use anyhow::Result;
use jiff::Timestamp;
use mimd_core::{
    archive::{Digest, Kind},
    input::printable,
    result::{Finding, Subject, Verdict},
    units::format_rate,
};

use super::{
    csv::as_text,
    save::SavedFile,
    table::align,
    words::{Grid, verdict_word},
};

/// So many targets and links are followed, and as many again that some finding names. Memory is thus bounded by the
/// number of runs, whatever each holds.
const MOST_TRACKS: usize = 100;
/// A run's findings name so many targets each.
const MOST_NAMES: usize = 3;

/// What is kept of one run.
struct Row {
    time: f64,
    /// A place in [`History::kinds`].
    kind: usize,
    labels: Vec<(String, String)>,
    delivered_bps: f64,
    upper_bound_bps: Option<f64>,
    verdict: Option<Verdict>,
    /// How many targets answered, of how many.
    answered: [usize; 2],
    findings: String,
    mark: Mark,
}

/// What stands out about a figure, in the order of its weight.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    None,
    Found,
    Busy,
    Fell,
    Silent,
}

impl Mark {
    fn of(kind: &str) -> Self {
        match kind {
            Finding::BELOW_BASELINE => Self::Fell,
            Finding::OTHER_TRAFFIC => Self::Busy,
            _ => Self::Found,
        }
    }
}

/// A target, a port or a link, in the runs of the kind at this place.
type TrackName = (usize, Subject, String);

#[derive(Default)]
pub struct History {
    kinds: Vec<Kind>,
    rows: Vec<Row>,
    /// Times, bit rates and marks.
    tracks: BTreeMap<TrackName, Vec<(f64, f32, Mark)>>,
    has_left_some_out: bool,
}

fn in_brief(names: &[String]) -> String {
    let more = names.len().saturating_sub(MOST_NAMES);
    let rest = if more > 0 { format!(" and {more} more") } else { String::new() };
    printable(&names[..names.len() - more].join(", ")) + &rest
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn add(&mut self, run: Digest) {
        let kind = self.kinds.iter().position(|kind| kind.is_like(run.kind)).unwrap_or_else(|| {
            self.kinds.push(run.kind);
            self.kinds.len() - 1
        });
        let (time, mut marks) = (run.started_unix_s.unwrap_or(0.0), HashMap::new());
        let mut by_kind: BTreeMap<&str, Vec<String>> = BTreeMap::new();
        for (found, names) in &run.findings {
            let all = by_kind.entry(found).or_default();
            for name in names {
                let mark = marks.entry(name).or_insert(Mark::None);
                // The findings of a link and of its targets name those twice.
                all.extend(
                    (*mark != Mark::of(found) || *mark == Mark::Found).then(|| name.clone()),
                );
                *mark = Mark::of(found).max(*mark);
            }
        }
        for figure in run.figures.iter().filter(|figure| figure.of != Subject::Total) {
            let each =
                figure.names.iter().map(|name| marks.get(name).copied().unwrap_or(Mark::None));
            let bps = figure.pps * 8.0 * run.kind.frame_bytes;
            let point = (time, bps as f32, each.min().unwrap_or(Mark::None));
            self.track((kind, figure.of, in_brief(&figure.names)), point);
        }
        let is_mesh = run.figures.iter().any(|figure| figure.of == Subject::PortIn);
        for (name, _) in run.answers.iter().filter(|(_, has_answered)| !has_answered) {
            let of = if is_mesh { Subject::PortIn } else { Subject::Target };
            self.track((kind, of, printable(name)), (time, 0.0, Mark::Silent));
        }
        let found = |(kind, names): (&&str, &Vec<String>)| match names.is_empty() {
            true => printable(kind),
            false => format!("{} ({})", printable(kind), in_brief(names)),
        };
        let answered = run.answers.iter().filter(|own| own.1).count();
        let silent = (answered < run.answers.len()).then_some(Mark::Silent);
        self.rows.push(Row {
            time,
            kind,
            delivered_bps: run.delivered_bps,
            upper_bound_bps: run.upper_bound_bps,
            verdict: run.verdict,
            answered: [answered, run.answers.len()],
            findings: Vec::from_iter(by_kind.iter().map(found)).join("; "),
            mark: by_kind
                .keys()
                .map(|kind| Mark::of(kind))
                .chain(silent)
                .max()
                .unwrap_or(Mark::None),
            labels: run.labels,
        });
    }

    fn track(&mut self, name: TrackName, point: (f64, f32, Mark)) {
        let room = if point.2 >= Mark::Fell { 2 * MOST_TRACKS } else { MOST_TRACKS };
        if self.tracks.len() < room || self.tracks.contains_key(&name) {
            self.tracks.entry(name).or_default().push(point);
        } else {
            self.has_left_some_out = true;
        }
    }

    fn grid<'a>(&self, rows: impl Iterator<Item = &'a Row>) -> Grid {
        let row = |row: &Row| {
            let labels = row.labels.iter().map(|(key, value)| printable(&format!("{key}={value}")));
            let kind = (self.kinds.len() > 1).then(|| self.kinds[row.kind].to_string());
            let remarks = kind.into_iter().chain(labels).chain([row.findings.clone()]);
            vec![
                when(row.time, "%Y-%m-%d %H:%M"),
                format_rate(row.delivered_bps, "bit/s"),
                row.upper_bound_bps.map_or("-".into(), |bps| format_rate(bps, "bit/s")),
                format!("{} of {}", row.answered[0], row.answered[1]),
                row.verdict.map_or("-", verdict_word).into(),
                Vec::from_iter(remarks.filter(|remark| !remark.is_empty())).join("; "),
            ]
        };
        let headings = &["Time, UTC", "Delivered", "At most", "Answered", "Verdict", "Remarks"];
        Grid { headings, words: headings.len(), rows: rows.map(row).collect() }
    }

    fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut keys =
            Vec::from_iter(self.rows.iter().flat_map(|row| &row.labels).map(|own| &own.0));
        keys.sort();
        keys.dedup();
        let headings = "time started_unix_s direction frame_size delivered_bps upper_bound_bps answered targets verdict findings";
        let (mut out, labels) =
            (csv::Writer::from_writer(out), keys.iter().map(|key| super::csv::label_heading(key)));
        out.write_record(headings.split(' ').map(String::from).chain(labels))?;
        for row in &self.rows {
            let cells = [
                when(row.time, "%Y-%m-%dT%H:%M:%SZ"),
                row.time.to_string(),
                self.kinds[row.kind].direction.to_string(),
                self.kinds[row.kind].frame_bytes.to_string(),
                row.delivered_bps.to_string(),
                row.upper_bound_bps.map(|bps| bps.to_string()).unwrap_or_default(),
                row.answered[0].to_string(),
                row.answered[1].to_string(),
                row.verdict.map(verdict_word).unwrap_or_default().into(),
                as_text(&row.findings),
            ];
            let value = |key: &&String| {
                row.labels.iter().find(|own| own.0 == **key).map(|own| as_text(&own.1))
            };
            out.write_record(
                cells.into_iter().chain(keys.iter().map(|key| value(key).unwrap_or_default())),
            )?;
        }
        out.flush()
    }
}

fn when(unix_s: f64, format: &str) -> String {
    Timestamp::from_second(unix_s as i64)
        .map_or("?".into(), |time| time.strftime(format).to_string())
}

/// Where a history goes, besides standard output.
pub struct Pages {
    html: Option<SavedFile>,
    csv: Option<SavedFile>,
}

impl Pages {
    pub fn prepare(html: Option<&Path>, csv: Option<&Path>) -> Result<Self> {
        let prepare = |option, path: Option<&Path>| {
            path.map(|path| SavedFile::prepare(option, path)).transpose()
        };
        Ok(Self { html: prepare("--html", html)?, csv: prepare("--csv", csv)? })
    }

    pub fn deliver(&self, mut history: History) -> Result<()> {
        history.rows.sort_by(|a, b| a.time.total_cmp(&b.time));
        history.tracks.values_mut().for_each(|track| track.sort_by(|a, b| a.0.total_cmp(&b.0)));
        if let Some(file) = &self.html {
            file.write(|out| out.write_all(page::render(&history).as_bytes()))?;
        }
        if let Some(file) = &self.csv {
            file.write(|out| history.write_csv(out))?;
        }
        let lines = align(&history.grid(history.rows.iter()));
        super::print(&Vec::from_iter(lines.iter().map(|line| line.trim_end())).join("\n"))
    }
}
