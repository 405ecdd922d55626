//! What the user sees.

mod json;
mod progress;
mod save;
mod table;

use std::io::{self, Write};

use anyhow::{Context, Result};
use mimd_core::result::RunResult;
pub use progress::ProgressLines;
use save::SavedFile;
pub use table::render as render_table;

use crate::cli::OutputArgs;

/// Where a result goes.
pub struct Output {
    json: bool,
    file: Option<SavedFile>,
}

impl Output {
    /// Fails now, rather than after the run, where the file cannot be written.
    pub fn prepare(args: &OutputArgs) -> Result<Self> {
        Ok(Self {
            json: args.json,
            file: args.output.as_deref().map(SavedFile::prepare).transpose()?,
        })
    }

    /// Saves and prints the result; a failure of one does not keep the other from happening.
    pub fn deliver(&self, result: &RunResult) -> Result<()> {
        let json = |out: &mut dyn Write| json::write(result, out);
        let saved = self.file.as_ref().map_or(Ok(()), |file| file.write(json));
        let printed = if self.json { print_with(json) } else { print(&table::render(result)) };
        saved.and(printed)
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
