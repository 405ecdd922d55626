//! What the user sees.

mod conclusions;
mod csv;
mod headline;
pub mod history;
mod html;
mod json;
mod live;
mod mesh;
mod metrics;
mod progress;
mod save;
mod table;
mod words;

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
pub use html::render as render_html;
pub use metrics::check_label_key;
use mimd_core::{result::RunResult, saved::Document};
pub use progress::Reporter;
use save::SavedFile;
pub use table::render as render_table;

use crate::exit::Exit;

/// How the user wants a run shown, and where its result is to be saved.
#[derive(Debug, Default)]
pub struct Destinations {
    pub json: bool,
    pub jsonl: bool,
    pub plain: bool,
    pub output: Option<PathBuf>,
    pub html: Option<PathBuf>,
    pub csv: Option<PathBuf>,
    pub prometheus: Option<PathBuf>,
    pub scenario: Option<PathBuf>,
}

type Writer = fn(&Document, &mut dyn Write) -> io::Result<()>;

/// Where a result goes.
pub struct Output {
    printer: Writer,
    files: Vec<(SavedFile, Writer)>,
    /// They tell the exit status, which is known last.
    metrics: Option<SavedFile>,
}

impl Output {
    /// Fails now, rather than after the run, where a file cannot be written.
    pub fn prepare(args: &Destinations) -> Result<Self> {
        let printer: Writer = match (args.json, args.jsonl) {
            (true, _) => json::write,
            (_, true) => json::write_last_line,
            _ => |saved, out| out.write_all(table::render(saved).as_bytes()),
        };
        let wanted: [(_, _, Writer); 3] = [
            ("--html", &args.html, |saved, out| out.write_all(html::render(saved).as_bytes())),
            ("--csv", &args.csv, csv::write),
            ("--scenario", &args.scenario, |saved, out| {
                out.write_all(
                    saved
                        .runs()
                        .into_iter()
                        .find_map(RunResult::scenario)
                        .unwrap_or_default()
                        .as_bytes(),
                )
            }),
        ];
        let mut files: Vec<(SavedFile, Writer)> = Vec::new();
        if let Some(path) = &args.output {
            files.push((SavedFile::prepare_or_within("--output", path)?, json::write));
        }
        for (option, path, writer) in wanted {
            if let Some(path) = path {
                files.push((SavedFile::prepare(option, path)?, writer));
            }
        }
        let metrics = args
            .prometheus
            .as_ref()
            .map(|path| SavedFile::prepare("--prometheus", path))
            .transpose()?;
        Ok(Self { printer, files, metrics })
    }

    /// Saves the result as metrics, if those are wanted, with the `status` that the run ends with.
    pub fn save_metrics(&self, saved: &Document, status: Exit) -> Result<()> {
        let labels = &saved.runs()[0].labels;
        self.metrics
            .iter()
            .try_for_each(|file| file.write(|out| metrics::write(Some(saved), labels, status, out)))
    }

    /// Saves and prints the result, and returns every failure. One does not keep the others from happening.
    pub fn deliver(&self, saved: &Document) -> Vec<anyhow::Error> {
        let written: Vec<_> =
            self.files.iter().map(|(file, writer)| file.write(|out| writer(saved, out))).collect();
        let printed = print_with(|out| (self.printer)(saved, out));
        written.into_iter().chain([printed]).filter_map(Result::err).collect()
    }
}

/// Saves the metrics of a run that gave no result.
pub fn save_failure(path: &Path, labels: &BTreeMap<String, String>, status: Exit) -> Result<()> {
    SavedFile::prepare("--prometheus", path)?.write(|out| metrics::write(None, labels, status, out))
}

/// Writes to standard output. A reader that has left, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    print_with(|out| out.write_all(text.as_bytes()))
}

fn print_with(write: impl Fn(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = io::stdout().lock();
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            log::info!("notice: standard output is closed, so the rest was not printed");
            Ok(())
        }
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// "1 queue", "2 queues".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
