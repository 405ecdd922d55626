//! The benchmarks behind the figures in `docs/`. Each prints a Markdown table.
#![allow(clippy::print_stdout, reason = "a closed pipe may as well end a benchmark")]

mod accuracy;
mod simulated;
mod speed;
mod stats;
mod verdicts;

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
    /// Both bounds in the kernel lab, on scenarios/ or on the directory in MIMD_XDP_SCENARIOS
    Accuracy,
    /// Verdicts on contracts above and below the optimum
    Contracts,
    /// Verdicts with random loss, caps, a missing target and foreign traffic
    Troubles,
    /// Short and long queues, mixed round trips, and a link that halves
    Hard,
    /// Both bounds in the simulator, beside the constant protocol
    Sim,
    /// How often the bounds fail on random simulated networks
    Random {
        /// How many networks
        #[arg(default_value_t = 2000)]
        networks: u64,
    },
    /// The constant protocol's time to converge, by delay and starting rate
    Convergence,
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
        Benchmark::Accuracy => accuracy::scenarios(runs),
        Benchmark::Contracts => verdicts::contracts(),
        Benchmark::Troubles => verdicts::troubles(),
        Benchmark::Hard => verdicts::hard(),
        Benchmark::Sim => simulated::scenarios(runs),
        Benchmark::Random { networks } => simulated::random(networks),
        Benchmark::Convergence => simulated::convergence(),
        Benchmark::Faults => accuracy::faults(runs),
        Benchmark::Fairness => accuracy::fairness(runs),
        Benchmark::Speed => speed::compare(runs),
    }
}

/// The `mimd-xdp` that was built with this program.
fn program() -> PathBuf {
    std::env::current_exe().unwrap().with_file_name("mimd-xdp")
}
