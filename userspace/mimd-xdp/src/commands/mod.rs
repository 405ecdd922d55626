//! One module for each thing that the command does.

mod demo;
mod doctor;
mod measure;
mod reflect;
mod sim;

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, anyhow};
use mimd_core::{
    input::{InputError, decode},
    result::{RunResult, State, Verdict},
};

use crate::{
    cli::{Cli, Command},
    exit::{self, Exit, bad_usage},
    signals::Signals,
    view::Output,
};

const LARGEST_INPUT: u64 = 64 << 20;

pub fn run(cli: Cli) -> Result<Exit> {
    match cli.command {
        None => measure::run(&cli.measure),
        Some(Command::Reflect(args)) => reflect::run(&args),
        Some(Command::Demo(args)) => demo::run(&args),
        Some(Command::Doctor(args)) => doctor::run(&args),
        Some(Command::Sim(args)) => sim::run(&args),
    }
}

/// Reads a user's text file, and puts its name before any fault.
fn read_input<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, InputError>) -> Result<T> {
    let (shown, mut bytes) = (path.display(), Vec::new());
    match File::open(path).and_then(|file| file.take(LARGEST_INPUT + 1).read_to_end(&mut bytes)) {
        Err(error) => bad_usage!("cannot read {shown}: {error}"),
        Ok(len) if len as u64 > LARGEST_INPUT => {
            bad_usage!("{shown} is over {} MiB; is it the right file?", LARGEST_INPUT >> 20)
        }
        Ok(_) => decode(&bytes).and_then(|text| parse(&text)).with_context(|| shown.to_string()),
    }
}

/// Delivers the result, partial or not, and chooses the exit status.
fn conclude(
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
        return Ok(match result.verdict {
            None | Some(Verdict::Met) => Exit::Measured,
            Some(Verdict::NotMet) => Exit::NotMet,
            Some(Verdict::Inconclusive) => Exit::Inconclusive,
        });
    }
    if result.packets.delivered > 0 {
        return Err(anyhow!(
            "every target that answered fell silent during the run; check the reflectors and the link"
        ));
    }
    exit::report(&anyhow!("no target answered; is 'mimd-xdp reflect' running there?"));
    Ok(Exit::NoAnswer)
}
