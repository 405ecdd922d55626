//! The lists that other tools keep or print. Each is read into rows like those of our own.

mod ansible;
mod ini;
mod printed;
mod yaml;

use super::{Row, is_blank};
use crate::input::{InputError, quote};

/// Bytes in such a list, which is held in memory whole.
const LARGEST: usize = 8 << 20;
/// A list's kind shows within so many lines that hold text.
const TELLING_LINES: usize = 200;

/// One host.
#[derive(Debug)]
struct Entry {
    line: usize,
    address: String,
    settings: Vec<(&'static str, String)>,
}

#[derive(Debug, Default)]
pub(super) struct Inventory {
    entries: Vec<Entry>,
    /// The hosts that were left out, each with the cause.
    skipped: Vec<(String, &'static str)>,
}

/// The lines of `text` that are neither empty nor comments, each with its number.
fn said(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    let is_said = |(_, line): &(usize, &str)| {
        let line = line.trim_matches(is_blank);
        !line.is_empty() && !line.starts_with(['#', ';'])
    };
    (1..).zip(text.lines()).filter(is_said)
}

impl Inventory {
    /// None unless `text` is such a list.
    pub(super) fn detect(text: &str) -> Option<Result<Self, InputError>> {
        let lines = || said(text).take(TELLING_LINES).map(|(_, line)| line);
        let first = lines().next()?;
        let read: fn(&str) -> Result<Self, InputError> = if printed::is_nmap(first) {
            printed::nmap
        } else if printed::is_kubectl(first) {
            printed::kubectl
        } else if yaml::is_inventory(lines()) {
            |text| yaml::read(text)?.finish()
        } else if lines().any(ini::is_telling) {
            |text| ini::read(text)?.finish()
        } else {
            return None;
        };
        Some(match text.len() > LARGEST {
            true => Err(InputError::new(format!(
                "another tool's list has at most {} MiB; split it",
                LARGEST >> 20
            ))),
            false => read(text),
        })
    }

    pub(super) fn rows(
        &self,
        mut visit: impl FnMut(usize, Row) -> Result<(), InputError>,
    ) -> Result<(), InputError> {
        self.entries.iter().try_for_each(|Entry { line, address, settings }| {
            let settings = settings.iter().map(|(key, text)| (*key, text.into())).collect();
            visit(*line, Row { address, settings }).map_err(|error| error.on_line(*line))
        })
    }

    pub(super) fn notices(&self) -> Option<String> {
        let (name, cause) = self.skipped.first()?;
        let more = self.skipped.len() - 1;
        let others = if more > 0 { format!(", and {more} more are too") } else { String::new() };
        Some(format!("{} {cause} and is skipped{others}", quote(name)))
    }
}
