//! The `mimd-xdp` command: sender, reflector and lab. Its interface is the command line; this
//! library exists so that tests and benchmarks can use the same lab and send loop.

#![allow(missing_docs, reason = "only `main` is an interface; the rest is public for benchmarks")]

mod bpf;
mod cli;
mod commands;
mod doctor;
mod exit;
#[doc(hidden)]
pub mod lab;
mod net;
mod reflector;
mod sender;
mod signals;
mod view;
mod wire;

#[doc(hidden)]
pub mod internals {
    pub use crate::{
        bpf::{AckCounter, RawAck, Sink, Slots},
        net::iface::Interface,
        reflector::{Counters, Desk, Metrics, Policy, Tallies},
        sender::{Clock, Ring, RingSetup, RunClock, WireFlow, Worker, Xsk, allowed_cores, on_core},
        view::{render_html, render_table},
        wire::{
            Ends, Grant,
            frame::{Frame, NARROW, Route, Style, WIDE},
            handshake::{Body, Message},
            key::{Key, seal},
            stamp::Marks,
        },
    };
}

use std::{io::Write, process::ExitCode, thread::ScopedJoinHandle};

use clap::Parser;

/// Runs the command with the process's arguments.
pub fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("mimd_xdp=info"))
        .format(|out, record| writeln!(out, "{}", record.args()))
        .init();
    commands::run(cli).unwrap_or_else(|error| exit::report(&error)).into()
}

/// Waits for a thread, and passes its panic on.
fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
