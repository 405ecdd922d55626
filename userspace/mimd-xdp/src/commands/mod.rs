//! One module for each thing that the command does.

mod demo;
mod measure;
mod reflect;

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result};
use mimd_core::input::{InputError, decode};

use crate::{
    cli::{Cli, Command},
    exit::{Exit, bad_usage},
};

const LARGEST_INPUT: u64 = 64 << 20;

pub fn run(cli: Cli) -> Result<Exit> {
    match cli.command {
        None => measure::run(&cli.measure),
        Some(Command::Reflect(args)) => reflect::run(&args),
        Some(Command::Demo(args)) => demo::run(&args),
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
