//! What the user sees.

mod conclusions;
mod csv;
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
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
pub use html::render as render_html;
use mimd_core::{result::RunResult, saved::Document};
pub use progress::Reporter;
use save::SavedFile;
pub use table::render as render_table;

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
}

impl Output {
    /// Fails now, rather than after the run, where a file cannot be written.
    pub fn prepare(args: &Destinations) -> Result<Self> {
        let printer: Writer = match (args.json, args.jsonl) {
            (true, _) => json::write,
            (_, true) => json::write_last_line,
            _ => |saved, out| out.write_all(table::render(saved).as_bytes()),
        };
        let wanted: [(_, _, Writer); 5] = [
            ("--output", &args.output, json::write),
            ("--html", &args.html, |saved, out| out.write_all(html::render(saved).as_bytes())),
            ("--csv", &args.csv, csv::write),
            ("--prometheus", &args.prometheus, metrics::write),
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
        let mut files = Vec::new();
        for (option, path, writer) in wanted {
            if let Some(path) = path {
                files.push((SavedFile::prepare(option, path)?, writer));
            }
        }
        Ok(Self { printer, files })
    }

    /// Saves and prints the result, and returns every failure. One does not keep the others from happening.
    pub fn deliver(&self, saved: &Document) -> Vec<anyhow::Error> {
        let written: Vec<_> =
            self.files.iter().map(|(file, writer)| file.write(|out| writer(saved, out))).collect();
        let printed = print_with(|out| (self.printer)(saved, out));
        written.into_iter().chain([printed]).filter_map(Result::err).collect()
    }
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
