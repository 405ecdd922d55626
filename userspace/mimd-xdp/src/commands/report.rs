//! `mimd-xdp report`

use std::path::{Path, PathBuf};

use anyhow::Result;
use mimd_core::{
    archive::Kind,
    result::RunResult,
    saved::{Document, Saved, parse_result},
    summary::merge,
};

use super::{ending::Ending, input};
use crate::{
    cli::ReportArgs,
    exit::{Exit, bad_usage},
    signals::Signals,
    view::Destinations,
};

/// A result for the longest list that a run can hold is smaller.
const LARGEST_RESULT: u64 = 2 << 30;

/// Ends with the status of the verdict, as a run does.
pub(super) fn run(args: &ReportArgs) -> Result<Exit> {
    let mut saved = match (&*args.results, &*args.missing) {
        ([path], []) => input::read_up_to(path, LARGEST_RESULT, Document::parse)?,
        _ => Saved::Run(merged(args)?.into()).into(),
    };
    if let Some(expected) = args.expect {
        let is_bidirectional = saved.ways().len() > 1;
        for result in saved.runs_mut() {
            result.judge(expected.of(result.direction, is_bidirectional)?);
        }
    }
    if args.scenario.is_some() {
        match saved.runs()[..] {
            [run] if run.map.is_some() => {}
            ref runs if runs.iter().all(|run| run.map.is_none()) => {
                bad_usage!("the result has no map to write as a scenario; measure with --map")
            }
            _ => bad_usage!("a scenario is of one frame size, and the result is a sweep"),
        }
    }
    let destinations =
        Destinations { scenario: args.scenario.clone(), ..args.output.destinations() };
    let ending = Ending::prepare(&args.output, &destinations, saved.runs()[0].started_unix_s)?;
    for run in saved.runs() {
        ending.check(Kind::new(
            run.direction,
            saved.ways().len() > 1,
            run.settings.frame_size.bits() / 8.0,
        ))?;
    }
    Ok(ending.conclude(saved, Vec::new(), &Signals::default()))
}

fn merged(args: &ReportArgs) -> Result<RunResult> {
    let results =
        args.results.iter().map(|path| input::read_up_to(path, LARGEST_RESULT, parse_result));
    let results: Vec<RunResult> = results.collect::<Result<_>>()?;
    let mut runs: Vec<_> = args.results.iter().map(|path| input::name(path)).zip(results).collect();
    // A refusal names the files, and a result the senders.
    mimd_core::summary::check_parts(&runs, args.max_skew)?;
    runs.iter_mut().zip(senders(&args.results)).for_each(|(run, name)| run.0 = name);
    let mut result = merge(&runs, &args.missing, args.max_skew)?;
    result.judge_for_parts(&runs);
    Ok(result)
}

/// Each sender is called as its file is, without directory and extension where that tells them apart.
fn senders(paths: &[PathBuf]) -> Vec<String> {
    let stem = |path: &Path| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let is_shared =
        |path: &Path| paths.iter().filter(|other| stem(other) == stem(path)).count() > 1;
    paths.iter().map(|path| if is_shared(path) { input::name(path) } else { stem(path) }).collect()
}
