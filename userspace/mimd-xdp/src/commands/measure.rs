//! `mimd-xdp --iface IF --targets FILE`

use anyhow::{Context, Result};
use mimd_core::target::parse_targets;

use crate::{
    cli::MeasureArgs,
    exit::Exit,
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
    let job = Job { iface, targets: &targets, settings: args.run.settings(), wire: &args.wire };
    let output = Output::prepare(&args.run.output)?;
    let signals = Signals::catch()?;
    let mut progress = ProgressLines::new(args.run.output.json, job.settings.frame_size);
    let outcome = sender::measure(&job, &signals, &mut progress)?;
    super::conclude(&outcome.observed.summarize(), outcome.fault, &output, &signals)
}
