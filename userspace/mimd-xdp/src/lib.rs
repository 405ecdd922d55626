//! The `mimd-xdp` command: sender, reflector and lab. Its interface is the command line; this
//! library exists so that tests and benchmarks can use the same lab and send loop.

#![allow(missing_docs, reason = "only `main` is an interface; the rest is public for benchmarks")]

mod bpf;
mod cli;
mod commands;
mod cores;
mod doctor;
mod exit;
#[doc(hidden)]
pub mod lab;
mod mesh;
mod net;
mod process_status;
mod reflector;
mod sender;
mod signals;
mod view;
mod wire;

#[doc(hidden)]
pub mod internals {
    pub use crate::{
        bpf::{AckCounter, Sink, Slots},
        cores::{allowed_cores, on_core},
        net::{iface::Interface, nic::Nic},
        reflector::{Admission, Duty, Metrics, Policy, Stream, Tallies},
        sender::{
            Clock, Job, Options, Ring, RingSetup, RunClock, Session, Tuning, WireFlow, Worker, Xsk,
        },
        signals::Signals,
        view::{Destinations, Reporter, render_html, render_table},
        wire::{
            Counters, Ends, Grant, RawAck,
            frame::{Frame, NARROW, Route, Style, WIDE},
            handshake::{Body, Message},
            key::{Key, seal, sign},
            reverse::{LoadHeader, Order},
            stamp::Marks,
        },
    };
}

use std::{io::Write, process::ExitCode, thread::ScopedJoinHandle};

/// Runs the command with the process's arguments.
pub fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("mimd_xdp=info"))
        .format(|out, record| writeln!(out, "{}", record.args()))
        .init();
    cli::parse().map_or_else(|error| exit::report(&error), commands::run).into()
}

/// Waits for a thread, and passes its panic on.
fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
