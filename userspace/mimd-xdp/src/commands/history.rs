//! `mimd-xdp history`

use anyhow::Result;

use super::archive;
use crate::{
    cli::HistoryArgs,
    exit::{Exit, bad_usage},
    view::history::{History, Pages},
};

pub(super) fn run(args: &HistoryArgs) -> Result<Exit> {
    let pages = Pages::prepare(args.html.as_deref(), args.csv.as_deref())?;
    let mut files = Vec::new();
    for path in &args.results {
        files.extend(archive::files(path)?);
    }
    files.sort();
    files.dedup();
    let mut history = History::default();
    for run in files.iter().flat_map(|file| archive::read_or_skip(file)) {
        history.add(run);
    }
    if history.is_empty() {
        bad_usage!("there is no result to show; runs with --output DIR/ save theirs there");
    }
    pages.deliver(history)?;
    Ok(Exit::Measured)
}
