//! `mimd-xdp --iface IF --targets FILE`

use anyhow::{Context, Result, anyhow};
use mimd_core::{
    result::{RunResult, State},
    target::parse_targets,
};

use crate::{
    cli::MeasureArgs,
    exit::{self, Exit},
    sender::{self, Job},
    signals::Signals,
    view::{self, Output, ProgressLines},
};

pub(super) fn run(args: &MeasureArgs) -> Result<Exit> {
    let targets = super::read_input(
        args.targets.as_deref().context("--targets is required")?,
        parse_targets,
    )?;
    if args.check {
        view::print(&targets.iter().map(|target| format!("{target}\n")).collect::<String>())?;
        return Ok(Exit::Measured);
    }
    let iface = args.iface.as_deref().context("--iface is required")?;
    let job =
        Job { iface, targets: &targets, settings: args.run.settings(), queues: args.wire.queues };
    let output = Output::prepare(&args.run.output)?;
    let signals = Signals::catch()?;
    let mut progress = ProgressLines::new(args.run.output.json, job.settings.frame_size);
    let outcome = sender::measure(&job, &signals, &mut progress)?;
    conclude(&outcome.observed.summarize(), outcome.fault, &output, &signals)
}

/// Delivers the result, partial or not, and chooses the exit status.
pub(super) fn conclude(
    result: &RunResult,
    fault: Option<anyhow::Error>,
    output: &Output,
    signals: &Signals,
) -> Result<Exit> {
    let delivered = output.deliver(result);
    if let Some(fault) = fault.or(delivered.err()) {
        return Err(fault);
    }
    if let Some(signal) = signals.received() {
        return Ok(Exit::Signal(signal));
    }
    if result.targets.iter().any(|target| target.state == State::Ok) {
        return Ok(Exit::Measured);
    }
    if result.packets.delivered > 0 {
        return Err(anyhow!(
            "every target that answered fell silent during the run; check the reflectors and the link"
        ));
    }
    exit::report(&anyhow!("no target answered; is 'mimd-xdp reflect' running there?"));
    Ok(Exit::NoAnswer)
}
