//! The benchmarks behind the figures in `docs/`. Each prints a Markdown table.
#![allow(clippy::print_stdout, reason = "a closed pipe may as well end a benchmark")]

mod accuracy;
mod additions;
mod aims;
mod default_run;
mod live;
mod map;
mod memory_ring;
mod mesh;
mod office;
mod ports;
mod random;
mod real;
mod released;
mod reverse;
mod scale;
mod simulated;
mod speed;
mod stats;
mod trains;
mod verdicts;
mod wire_speed;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use mimd_testkit::Network;

/// Benchmarks of mimd-xdp. All traffic stays in network namespaces. The default is `speed` or, with
/// `--ports`, a report on those.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    benchmark: Option<Benchmark>,
    #[command(flatten)]
    ports: Ports,
    /// Runs of each case, interleaved
    #[arg(long, global = true, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
}

#[derive(Args)]
struct Ports {
    /// Two idle ports that are cabled to each other. `speed` and `queues` take them in place of a veth pair
    #[arg(long, global = true, num_args = 2, value_names = ["SENDER", "RECEIVER"])]
    ports: Vec<String>,
    /// Where the report on the ports goes
    #[arg(long, value_name = "FILE", default_value = "ports-report.md", requires = "ports")]
    report: PathBuf,
}

impl Ports {
    fn pair(&self) -> Option<[&str; 2]> {
        self.ports.first_chunk().map(|pair: &[String; 2]| pair.each_ref().map(String::as_str))
    }

    fn network(&self, queues: u32) -> Network {
        match self.pair() {
            Some(pair) => Network::over_ports(&program(), pair),
            None => Network::pair(&program(), queues),
        }
    }
}

#[derive(Subcommand)]
enum Benchmark {
    /// Bounds, loss, time and a ping beside the run, in the kernel lab, on scenarios/ or on the directory in MIMD_XDP_SCENARIOS
    Accuracy,
    /// The parking lot over IPv6, through NAT, and against sockets and STAMP
    FarEnds,
    /// The small scenarios with no root at either end: over IPv4, over IPv6 and through a tunnel
    Sockets,
    /// Bundles, limits for each flow, fair queues, plain links, a policer, a satellite and guards
    Networks {
        /// Only those whose names hold one of these
        only: Vec<String>,
    },
    /// Maps of the small scenarios, fair queues and priorities in the kernel lab
    Map,
    /// Maps of random simulated networks
    MapRandom {
        /// How many networks
        #[arg(default_value_t = 1000)]
        networks: u64,
    },
    /// Maps of long lists in the simulator, and what planning them costs
    MapLarge,
    /// A first link measured with hops=, through a slower second
    Prefix,
    /// Proportional fairness on the small scenarios, and contracts on the parking lot, in the kernel lab
    Aims,
    /// The same in the simulator, on all scenarios and on random networks
    AimsSim {
        /// How many networks
        #[arg(default_value_t = 1000)]
        networks: u64,
    },
    /// The small scenarios and a bundle with --reverse, from behind a NAT and a firewall
    Reverse,
    /// An asymmetric line with --bidirectional, from behind the same
    BothWays,
    /// The packet rate of --reverse on one queue, beside the forward one
    ReverseSpeed,
    /// How soon --duration auto decides
    Auto,
    /// Runs whose NAT is flushed, or whose reflector restarts
    Survival,
    /// Two senders on this host, merged
    TwoSenders,
    /// What each addition to the paper's rule earns in the simulator
    Additions {
        /// How many random networks
        #[arg(default_value_t = 1000)]
        networks: u64,
    },
    /// The same in the cases that they are for, most of them in the lab
    AdditionCases {
        /// Only these additions
        only: Vec<String>,
    },
    /// The AF_XDP sender's rate beside the released version's
    ReleasedSpeed,
    /// The same for the send loop in memory
    ReleasedLoop,
    /// Both bounds in the kernel lab, beside the released version's
    ReleasedAccuracy,
    /// The rate of sockets beside iperf3's TCP, and through a link of 5 Gbit/s
    SocketSpeed,
    /// A default run beside testpmd that sends into a bare XDP_DROP, counted by the interface
    WireSpeed,
    /// How soon a target list past a limit is refused, in 256 MB
    Limits,
    /// The playbook's test from two senders, over SSH
    Fleet,
    /// What the live view costs
    Live,
    /// Verdicts on contracts above and below the optimum
    Contracts,
    /// Verdicts with random loss, caps, a missing target and foreign traffic
    Troubles,
    /// Short and long queues, mixed round trips, and a link that halves
    Hard,
    /// Both bounds in the simulator: with freezes, at 100 Gbit/s, and on large networks
    Sim,
    /// How often the bounds fail on random simulated networks
    Random {
        /// How many networks
        #[arg(default_value_t = 4000)]
        networks: u64,
        /// Only the kind with this name
        #[arg(long, default_value = "")]
        only: String,
    },
    /// Meshes of six hosts in the lab, through sshd and `ip netns exec`
    Mesh,
    /// Simulated meshes of 26 and 256 hosts, and what they cost the asker
    MeshLarge,
    /// Random simulated meshes, with slow channels and clocks that are seconds apart
    MeshRandom {
        #[arg(default_value_t = 1000)]
        clusters: u64,
    },
    /// Gentle runs beside pings, a steady user and downloads
    Gentle {
        /// Only the cases whose names hold this
        #[arg(default_value = "")]
        only: String,
    },
    /// A line of 50 Mbit/s within 10 MB
    Budget,
    /// --bufferbloat beside ping
    Bufferbloat,
    /// Simulated hourly runs of eight branches, each against the baseline of those before it
    Hourly {
        #[arg(default_value_t = 1000)]
        hours: u64,
    },
    /// What `history` takes to read a year of hourly results
    History {
        /// Where its page goes
        #[arg(default_value = "/dev/null")]
        page: String,
    },
    /// The constant protocol's time to converge, by delay and starting rate
    Convergence,
    /// Share of the optimum with lost acks, and with a sender that is stopped
    Faults,
    /// Loss of fixed rates at one drop-tail link
    Fairness,
    /// What parallel TCP streams get of the optimum
    Tcp,
    /// Packet rate on one queue, beside a bare loop, DPDK, trafgen and iperf3
    Speed,
    /// Two queues beside one
    Queues,
    /// The send loop on a ring in memory
    Loop,
    /// The cost of both XDP programs
    Xdp,
    /// Time, rate and memory with up to 100,000 targets
    Targets {
        /// Compare only this many with one target
        #[arg(value_parser = clap::value_parser!(u32).range(2..=100_000))]
        count: Option<u32>,
    },
    /// How exactly and how gently fixed rates are held
    Fixed,
}

fn main() -> anyhow::Result<()> {
    let Cli { benchmark, ports, runs } = Cli::parse();
    if let Some(pair) = ports.pair() {
        ports::check_idle(pair)?;
        if benchmark.is_none() {
            return ports::report(pair, runs, &ports.report);
        }
    }
    match benchmark.unwrap_or(Benchmark::Speed) {
        Benchmark::Accuracy => default_run::in_the_lab(runs),
        Benchmark::FarEnds => accuracy::far_ends(runs),
        Benchmark::Sockets => accuracy::without_root(runs),
        Benchmark::Networks { only } => real::networks(&only, runs),
        Benchmark::Map => map::in_the_lab(runs),
        Benchmark::MapRandom { networks } => map::random(networks),
        Benchmark::MapLarge => map::large(),
        Benchmark::Mesh => mesh::in_the_lab(runs),
        Benchmark::MeshLarge => mesh::large(),
        Benchmark::MeshRandom { clusters } => mesh::random(clusters),
        Benchmark::Prefix => map::prefixes(runs),
        Benchmark::Aims => aims::in_the_lab(runs),
        Benchmark::AimsSim { networks } => aims::simulated(networks, runs),
        Benchmark::Reverse => reverse::scenarios(runs),
        Benchmark::BothWays => reverse::both_ways(runs),
        Benchmark::ReverseSpeed => reverse::speed(&ports, runs),
        Benchmark::Auto => real::auto(runs),
        Benchmark::Survival => real::survival(runs),
        Benchmark::TwoSenders => accuracy::two_senders(runs),
        Benchmark::Additions { networks } => additions::simulated(networks),
        Benchmark::AdditionCases { only } => additions::in_their_cases(&only, runs),
        Benchmark::ReleasedSpeed => released::sender(runs),
        Benchmark::ReleasedLoop => released::send_loop(runs),
        Benchmark::ReleasedAccuracy => released::accuracy(runs),
        Benchmark::WireSpeed => wire_speed::beside_testpmd(&ports, runs),
        Benchmark::SocketSpeed => trains::beside_tcp(runs),
        Benchmark::Limits => scale::limits(runs),
        Benchmark::Fleet => accuracy::fleet(runs),
        Benchmark::Live => live::cost(runs),
        Benchmark::Contracts => verdicts::contracts(),
        Benchmark::Troubles => verdicts::troubles(),
        Benchmark::Hard => verdicts::hard(),
        Benchmark::Sim => simulated::scenarios(runs),
        Benchmark::Random { networks, only } => random::networks(networks, &only),
        Benchmark::Gentle { only } => office::gentle(&only, runs),
        Benchmark::Budget => office::budget(runs),
        Benchmark::Bufferbloat => office::bufferbloat(runs),
        Benchmark::Hourly { hours } => office::hourly(hours),
        Benchmark::History { page } => office::history(&page),
        Benchmark::Convergence => simulated::convergence(),
        Benchmark::Faults => accuracy::faults(runs),
        Benchmark::Fairness => accuracy::fairness(runs),
        Benchmark::Tcp => accuracy::beside_tcp(runs),
        Benchmark::Speed => speed::beside_peers(&ports, runs),
        Benchmark::Queues => speed::two_queues(&ports, runs),
        Benchmark::Loop => memory_ring::send_loops(runs),
        Benchmark::Xdp => memory_ring::programs(runs),
        Benchmark::Targets { count } => scale::targets(count, runs),
        Benchmark::Fixed => scale::fixed_rates(runs),
    }
    Ok(())
}

/// The `mimd-xdp` that was built with this program.
fn program() -> PathBuf {
    std::env::current_exe().unwrap().with_file_name("mimd-xdp")
}
