//! The benchmarks behind the figures in `docs/`. Each prints a Markdown table.
#![allow(clippy::print_stdout, reason = "a closed pipe may as well end a benchmark")]

mod accuracy;
mod speed;
mod stats;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

/// Benchmarks of mimd-xdp. All traffic stays in network namespaces.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    benchmark: Benchmark,
    /// Runs of each case, interleaved
    #[arg(long, global = true, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
}

#[derive(Subcommand)]
enum Benchmark {
    /// Share of the optimum in the kernel lab
    Accuracy {
        /// Scenario files [default: those in scenarios/]
        scenarios: Vec<PathBuf>,
    },
    /// Share of the optimum with lost acks, and with a sender that is stopped
    Faults,
    /// Loss of fixed rates at one drop-tail link
    Fairness,
    /// Packet rate on one veth queue, beside iperf3
    Speed,
}

fn main() {
    let Cli { benchmark, runs } = Cli::parse();
    match benchmark {
        Benchmark::Accuracy { scenarios } => accuracy::scenarios(scenarios, runs),
        Benchmark::Faults => accuracy::faults(runs),
        Benchmark::Fairness => accuracy::fairness(runs),
        Benchmark::Speed => speed::compare(runs),
    }
}

/// The `mimd-xdp` that was built with this program.
fn program() -> PathBuf {
    std::env::current_exe().unwrap().with_file_name("mimd-xdp")
}
