//! Reads saved results in bulk, for `history` and `--baseline`.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::UNIX_EPOCH,
};

use anyhow::{Context, Result};
use mimd_core::{
    archive::{Baselines, Digest, Kind},
    input::printable,
    saved::Document,
};

use crate::{cli::OutputArgs, exit::bad_usage};

/// The JSON files in a directory, by name, or else the one file at `path`.
pub(super) fn files(path: &Path) -> Result<Vec<PathBuf>> {
    let listed = match fs::metadata(path) {
        Ok(found) if !found.is_dir() => return Ok(vec![path.to_owned()]),
        found => found.and_then(|_| fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect()),
    };
    let mut files: Vec<PathBuf> = match listed {
        Ok(files) => files,
        Err(error) => bad_usage!("cannot read {}: {error}", path.display()),
    };
    // A pipe would never end, and a link that leads nowhere is named as damaged.
    let is_regular = |file: &PathBuf| fs::metadata(file).map_or(true, |found| found.is_file());
    files.retain(|file| file.extension().is_some_and(|end| end == "json") && is_regular(file));
    files.sort();
    Ok(files)
}

/// The runs in `file`. One that does not say when it began has the file's time.
fn read(file: &Path) -> Result<Vec<Digest>> {
    let opened = File::open(file)?;
    let saved_at = opened.metadata()?.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
    let mut runs = Digest::read(opened)?;
    runs.iter_mut().for_each(|run| _ = run.started_unix_s.get_or_insert(saved_at.as_secs_f64()));
    Ok(runs)
}

/// The same, or none if it is damaged, which is then said.
pub(super) fn read_or_skip(file: &Path) -> Vec<Digest> {
    read(file).unwrap_or_else(|error| {
        log::warn!("{}", printable(&format!("notice: skipped {}: {error}", file.display())));
        Vec::new()
    })
}

/// What `--baseline` asks for.
pub(super) struct Comparison {
    earlier: Baselines,
    tolerance: f64,
}

impl Comparison {
    /// With the runs that began before `time`, if the user wants one.
    pub(super) fn prepare(args: &OutputArgs, time: Option<f64>) -> Result<Option<Self>> {
        let Some(path) = &args.baseline else { return Ok(None) };
        let mut earlier = Baselines::default();
        let mut add = |runs: Vec<Digest>| {
            let is_earlier = |run: &&Digest| time.is_none() || run.started_unix_s < time;
            runs.iter().filter(is_earlier).for_each(|run| earlier.add(run));
        };
        for file in files(path)? {
            match file == *path {
                true => add(read(path).with_context(|| format!("--baseline {}", path.display()))?),
                false => add(read_or_skip(&file)),
            }
        }
        Ok(Some(Self { earlier, tolerance: args.tolerance }))
    }

    /// Refuses a run of a `kind` that no earlier one is of.
    pub(super) fn check(&self, kind: Kind) -> Result<()> {
        Ok(self.earlier.check(kind)?)
    }

    pub(super) fn add_to(&self, document: &mut Document) -> Result<()> {
        Ok(self.earlier.compare(document, self.tolerance)?)
    }
}
