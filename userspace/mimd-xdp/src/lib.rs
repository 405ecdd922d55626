//! The `mimd-xdp` command: sender, reflector and lab. Its interface is the command line; this
//! library exists so that the tests can build the same lab.

mod bpf;
mod cli;
mod commands;
mod exit;
#[doc(hidden)]
pub mod lab;
mod net;
mod reflector;
mod sender;
mod signals;
mod view;
mod wire;

use std::{io::Write, process::ExitCode};

use clap::Parser;

/// Runs the command with the process's arguments.
pub fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("mimd_xdp=info"))
        .format(|out, record| writeln!(out, "{}", record.args()))
        .init();
    commands::run(cli).unwrap_or_else(|error| exit::report(&error)).into()
}
