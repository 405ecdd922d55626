//! One module for each thing that the command does.

mod both_ways;
mod demo;
mod doctor;
mod generate;
mod input;
mod measure;
mod mesh;
mod names;
mod reflect;
mod report;
mod run;
mod sim;
mod targets;

use anyhow::{Result, anyhow};
use mimd_core::{
    result::{RunResult, State, Verdict},
    saved::Document,
    settings::Direction,
};

use crate::{
    cli::{Cli, Command},
    exit::{self, Exit},
    signals::Signals,
    view::Output,
};

pub fn run(cli: Cli) -> Result<Exit> {
    match cli.command {
        None => measure::run(&cli.measure),
        Some(Command::Reflect(args)) => reflect::run(&args),
        Some(Command::Mesh(args)) => mesh::run(&args),
        Some(Command::Demo(args)) => demo::run(&args),
        Some(Command::Doctor(args)) => doctor::run(&args),
        Some(Command::Generate(args)) => generate::run(args.what),
        Some(Command::Report(args)) => report::run(&args),
        Some(Command::Sim(args)) => sim::run(&args),
    }
}

/// Delivers the result, partial or not, and chooses the exit status.
fn conclude(
    document: &Document,
    mut faults: Vec<anyhow::Error>,
    output: &Output,
    signals: &Signals,
) -> Result<Exit> {
    faults.extend(output.deliver(document));
    // Each is told, and the first gives the status.
    if let Some(&status) = faults.iter().map(exit::report).collect::<Vec<_>>().first() {
        return Ok(status);
    }
    if let Some(signal) = signals.received() {
        return Ok(Exit::Signal(signal));
    }
    let is_measured =
        |result: &RunResult| result.targets.iter().any(|target| target.state == State::Ok);
    match (document.runs().into_iter().find(|result| !is_measured(result)), document.verdict()) {
        (Some(result), _) => unmeasured(result),
        (_, None | Some(Verdict::Met)) => Ok(Exit::Measured),
        (_, Some(Verdict::NotMet)) => Ok(Exit::NotMet),
        (_, Some(Verdict::Inconclusive)) => Ok(Exit::Inconclusive),
    }
}

/// Says why no target was measured throughout.
fn unmeasured(result: &RunResult) -> Result<Exit> {
    let passes = result.targets.iter().filter_map(|target| target.max_frame_size);
    let cause = match passes.min_by_key(|size| size.ip_len()) {
        Some(size) => format!("no target was measured, since a path carries frames of at most {size} bytes; use --frame-size {size}"),
        None if !result.hosts.is_empty() => "no path between the hosts was measured throughout; the notes say why".into(),
        None if result.packets.delivered > 0 => "every target that answered fell silent during the run; check the reflectors and the link".into(),
        None if result.direction == Direction::Reverse => "no target sent load; is 'mimd-xdp reflect --allow-reverse' running there? The notes say more".into(),
        None => "no target answered with its consent; is 'mimd-xdp reflect' running there? The notes say more".into(),
    };
    if result.packets.delivered > 0 {
        return Err(anyhow!(cause));
    }
    exit::report(&anyhow!(cause));
    Ok(Exit::NoAnswer)
}
