//! From a result to the exit status: labels, the baseline, and every output.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use mimd_core::{
    archive::Kind,
    result::{Finding, RunResult, State, Verdict},
    saved::Document,
    settings::Direction,
};

use super::archive::Comparison;
use crate::{
    cli::OutputArgs,
    exit::{self, Exit},
    signals::Signals,
    view::{Destinations, Output},
};

pub(super) struct Ending {
    output: Output,
    labels: BTreeMap<String, String>,
    comparison: Option<Comparison>,
}

impl Ending {
    /// Fails now, rather than after the load, where a file cannot be written or the baseline cannot be read. That is of
    /// the runs before `time`.
    pub(super) fn prepare(args: &OutputArgs, to: &Destinations, time: Option<f64>) -> Result<Self> {
        // The first run makes the directory that is its own baseline too.
        let output = Output::prepare(to)?;
        Ok(Self { output, labels: args.labels()?, comparison: Comparison::prepare(args, time)? })
    }

    /// Refuses a run of a `kind` that its baseline has none of.
    pub(super) fn check(&self, kind: Kind) -> Result<()> {
        self.comparison.iter().try_for_each(|comparison| comparison.check(kind))
    }

    /// Delivers the result, partial or not, and chooses the exit status.
    pub(super) fn conclude(
        &self,
        mut document: Document,
        mut faults: Vec<anyhow::Error>,
        signals: &Signals,
    ) -> Exit {
        document.runs_mut().into_iter().for_each(|run| run.labels.extend(self.labels.clone()));
        faults.extend(self.comparison.as_ref().and_then(|own| own.add_to(&mut document).err()));
        faults.extend(self.output.deliver(&document));
        // Each is told, and the first gives the status.
        let told = Vec::from_iter(faults.iter().map(exit::report));
        let signal = signals.received().map(Exit::Signal);
        let status = told.first().copied().or(signal).unwrap_or_else(|| status_of(&document));
        match self.output.save_metrics(&document, status) {
            Ok(()) => status,
            Err(error) => exit::report(&error),
        }
    }
}

fn status_of(document: &Document) -> Exit {
    let is_measured =
        |result: &RunResult| result.targets.iter().any(|target| target.state == State::Ok);
    let mut findings = document.runs().into_iter().flat_map(|result| &result.findings);
    match (document.runs().into_iter().find(|result| !is_measured(result)), document.verdict()) {
        (Some(result), _) => unmeasured(result),
        (_, Some(Verdict::NotMet)) => Exit::NotMet,
        (_, Some(Verdict::Inconclusive)) => Exit::Inconclusive,
        _ if findings.any(|finding| finding.kind == Finding::BELOW_BASELINE) => Exit::BelowBaseline,
        (_, None | Some(Verdict::Met)) => Exit::Measured,
    }
}

/// Says why no target was measured throughout.
fn unmeasured(result: &RunResult) -> Exit {
    let passes = result.targets.iter().filter_map(|target| target.max_frame_size);
    let cause = match passes.min_by_key(|size| size.ip_len()) {
        Some(size) => format!("no target was measured, since a path carries frames of at most {size} bytes; use --frame-size {size}"),
        None if !result.hosts.is_empty() => "no path between the hosts was measured throughout; the notes say why".into(),
        None if result.packets.delivered > 0 => "every target that answered fell silent during the run; check the reflectors and the link".into(),
        None if result.direction == Direction::Reverse => "no target sent load; is 'mimd-xdp reflect --allow-reverse' running there? The notes say more".into(),
        None => "no target answered with its consent; is 'mimd-xdp reflect' running there? The notes say more".into(),
    };
    let failure = exit::report(&anyhow!(cause));
    if result.packets.delivered > 0 { failure } else { Exit::NoAnswer }
}
