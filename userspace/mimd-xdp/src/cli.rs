//! The command line.

mod values;

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use ipnet::IpNet;
use jiff::Timestamp;
use mimd_core::{
    control::Schedule,
    plan::Settings,
    target::DEFAULT_PORT,
    units::{FrameSize, Rate, parse_seconds},
};

use values::{parse_cores, parse_duration, parse_fraction, parse_prefix, parse_share, parse_time};

use crate::reflector::MOST_FLOWS;

const EXAMPLES: &str = "\
Examples:
  sudo mimd-xdp demo                              measure a small built-in network
  sudo mimd-xdp reflect --iface eth0              on each destination
  mimd-xdp reflect --socket                       the same without root
  sudo mimd-xdp --iface eth0 --targets list.txt   on the sender
  mimd-xdp report result.json --html report.html  make a page of a saved result
  mimd-xdp sim scenario.toml --expect 300Mbit     simulate a network, and judge it

Exit status: 0 measured (and met); 1 failure at run time; 2 bad usage or input; 3 no target answered;
4 not met; 5 inconclusive; 128 + the signal's number after a signal.";

/// Measures the most that a network can carry to many destinations at once.
#[derive(Debug, Parser)]
#[command(version, after_help = EXAMPLES, arg_required_else_help = true)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub measure: MeasureArgs,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Count a sender's packets at a destination
    Reflect(ReflectArgs),
    /// Build a network from namespaces, measure it, and remove it
    Demo(DemoArgs),
    /// Simulate a network, with the same controller and no root
    Sim(SimArgs),
    /// Print a result that --output saved, or merge several senders' into one
    Report(ReportArgs),
    /// Check an interface and this machine, and print the commands that mend them; changes nothing
    Doctor(DoctorArgs),
    /// Print the JSON Schema of results, the man page or shell completions
    Generate(GenerateArgs),
}

#[derive(Debug, Args)]
pub struct MeasureArgs {
    /// The interface to send from
    #[arg(long, value_name = "IF", required_unless_present = "check")]
    pub iface: Option<String>,
    /// The reflectors to send to: a CSV file, or one a line as HOST[:PORT] [name= value= flows= max= rate= start= stop= proto= dscp= source=]; - reads standard input
    #[arg(long, value_name = "FILE", required = true)]
    pub targets: Option<PathBuf>,
    /// Print the targets as understood, and send nothing
    #[arg(long)]
    pub check: bool,
    /// Send on this VLAN of the interface; the same as giving the VLAN's own interface
    #[arg(long, value_name = "ID", value_parser = value_parser!(u16).range(1..=4094))]
    pub vlan: Option<u16>,
    /// Send from this address of the interface; once for each IP version [default: the kernel's choice]
    #[arg(long, value_name = "ADDRESS")]
    pub source: Vec<IpAddr>,
    /// Begin the load at this time, such as 2030-01-31T12:00:00Z, as one of several senders; `report` merges their results
    #[arg(long, value_name = "TIME", value_parser = parse_time, conflicts_with_all = ["sweep", "confirm"])]
    pub start_at: Option<Timestamp>,
    /// Sign handshakes with the secret in this file, and trust only reflectors that have it
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    #[command(flatten)]
    pub run: RunArgs,
    #[command(flatten)]
    pub wire: WireArgs,
}

#[derive(Debug, Args)]
pub struct ReflectArgs {
    /// The interface on which the load arrives
    #[arg(long, value_name = "IF", required_unless_present = "socket")]
    pub iface: Option<String>,
    /// Count on plain UDP sockets, on every interface unless --iface names one; slower, and needs no root
    #[arg(long, conflicts_with_all = ["xdp_mode", "vlan"])]
    pub socket: bool,
    /// Listen on this VLAN of the interface; the same as giving the VLAN's own interface
    #[arg(long, value_name = "ID", value_parser = value_parser!(u16).range(1..=4094))]
    pub vlan: Option<u16>,
    /// The UDP port to listen on
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = value_parser!(u16).range(1..))]
    pub port: u16,
    /// Force an XDP mode [default: native, else generic]
    #[arg(long, value_name = "MODE")]
    pub xdp_mode: Option<XdpMode>,
    /// Serve only senders that have the secret in this file
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Serve only these source addresses, such as 198.18.0.0/24,2001:db8::/32 [default: all]
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = parse_prefix)]
    pub allow: Vec<IpNet>,
    /// The most flows at once, over all senders
    #[arg(long, value_name = "N", default_value_t = MOST_FLOWS, value_parser = value_parser!(u32).range(1..=1 << 20))]
    pub max_flows: u32,
    /// The most that one run may send here, such as 2Gbit; senders are told, and keep to it
    #[arg(long, value_name = "RATE")]
    pub max_rate: Option<Rate>,
    /// Serve Prometheus metrics over HTTP at this address, such as 127.0.0.1:9862
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub metrics: Option<SocketAddr>,
}

#[derive(Debug, Args)]
pub struct ReportArgs {
    /// A JSON file, or one of each sender that ran with the same --start-at; - reads standard input
    #[arg(value_name = "RESULT", required = true)]
    pub results: Vec<PathBuf>,
    /// The total that the contract promises [default: the one that the runs were given]
    #[arg(long, value_name = "RATE")]
    pub expect: Option<Rate>,
    /// A sender that should have taken part, and gave no result; once for each
    #[arg(long, value_name = "NAME")]
    pub missing: Vec<String>,
    /// How far the senders' clocks may differ
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = parse_seconds)]
    pub max_skew: f64,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct GenerateArgs {
    /// What to print
    pub what: Generated,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum Generated {
    Schema,
    Man,
    Bash,
    Zsh,
    Fish,
}

#[derive(Debug, Args)]
pub struct DoctorArgs {
    /// The interface to check
    #[arg(long, value_name = "IF")]
    pub iface: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum XdpMode {
    Native,
    Generic,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum XskMode {
    ZeroCopy,
    Copy,
}

#[derive(Debug, Clone)]
pub struct Cores(pub Vec<usize>);

#[derive(Debug, Args)]
pub struct DemoArgs {
    /// A TOML file of links and paths [default: a built-in parking lot]
    pub scenario: Option<PathBuf>,
    /// Send over IPv6
    #[arg(long)]
    pub ipv6: bool,
    #[command(flatten)]
    pub run: RunArgs,
    #[command(flatten)]
    pub wire: WireArgs,
}

#[derive(Debug, Args)]
pub struct SimArgs {
    /// A TOML file of links and paths
    pub scenario: PathBuf,
    /// Use real numbers of packets, as the paper does
    #[arg(long)]
    pub fluid: bool,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    #[command(flatten)]
    pub run: RunArgs,
}

/// Options of every run that sends real packets.
#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "NIC")]
pub struct WireArgs {
    /// How many NIC queues to send on, each with a pinned thread [default: all, at most one a core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1024))]
    pub queues: Option<u32>,
    /// The cores of those threads, in the order of the queues, such as 2,4-7 [default: the NIC's NUMA node]
    #[arg(long, value_name = "LIST", value_parser = parse_cores)]
    pub cores: Option<Cores>,
    /// Force an XDP mode [default: native, else generic]
    #[arg(long, value_name = "MODE")]
    pub xdp_mode: Option<XdpMode>,
    /// Force an AF_XDP mode [default: zero-copy, else copy]
    #[arg(long, value_name = "MODE")]
    pub xsk_mode: Option<XskMode>,
    /// Run the driver's work on the sending threads' cores, not on those of its interrupts
    #[arg(long)]
    pub busy_poll: bool,
}

/// Options of every run.
#[derive(Debug, Args)]
#[command(next_help_heading = "Run")]
pub struct RunArgs {
    /// How long to send
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    duration: f64,
    /// Bytes in an Ethernet frame, with the FCS and without a VLAN tag; or imix
    #[arg(long, value_name = "BYTES", default_value_t)]
    frame_size: FrameSize,
    /// Run once for each of these frame sizes [default: those of RFC 2544, 64 to 1518]
    #[arg(long, value_name = "SIZES", num_args = 0..=1, value_delimiter = ',', conflicts_with = "frame_size")]
    pub sweep: Option<Vec<FrameSize>>,
    /// A cap on the total rate, such as 500kpps or 2Gbit
    #[arg(long, value_name = "RATE")]
    max_rate: Option<Rate>,
    /// The total that the contract promises; gives a verdict and its exit status
    #[arg(long, value_name = "RATE")]
    expect: Option<Rate>,
    /// Afterwards, replay the rates found to get the highest scale of them that loses nothing
    #[arg(long)]
    confirm: bool,
    /// A cap on epsilon, the loss that the run causes, such as 2%; rates then grow more slowly
    #[arg(long, value_name = "SHARE", value_parser = parse_fraction, conflicts_with_all = ["epsilon", "one_plus_epsilon"])]
    max_loss: Option<f64>,
    /// How much more than its fair share a path may lose; the upper bound is raised by this [default: 1.5%]
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    unfairness: Option<f64>,
    /// Run the paper's special case: send 1 + E packets for each one received
    #[arg(long, value_name = "E", value_parser = parse_fraction, conflicts_with = "epsilon")]
    one_plus_epsilon: Option<f64>,
    /// Run the paper's constant protocol: a path settles where it loses E times its value
    #[arg(long, value_name = "E", requires = "beta", value_parser = parse_fraction)]
    epsilon: Option<f64>,
    /// The constant protocol's step: how much of its loss a path takes off its rate
    #[arg(long, value_name = "B", requires = "epsilon", value_parser = parse_fraction)]
    beta: Option<f64>,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print the result as JSON, and nothing else, on standard output
    #[arg(long)]
    pub json: bool,
    /// Print a line of JSON each second, and the result as the last
    #[arg(long, conflicts_with = "json")]
    pub jsonl: bool,
    /// Print plain lines even on a terminal, in place of the live view
    #[arg(long)]
    pub plain: bool,
    /// Save the result as JSON
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Save it as one web page
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Save one row for each target as CSV
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
    /// Save it as Prometheus metrics, for a textfile collector
    #[arg(long, value_name = "FILE")]
    pub prometheus: Option<PathBuf>,
}

impl RunArgs {
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.duration = self.duration;
        settings.frame_size = self.frame_size;
        settings.max_rate = self.max_rate;
        settings.max_loss = self.max_loss;
        settings.expect = self.expect;
        settings.confirm = self.confirm;
        settings.unfairness = self.unfairness.unwrap_or(settings.unfairness);
        settings.schedule = match (self.epsilon.zip(self.beta), self.one_plus_epsilon) {
            (Some((epsilon, beta)), _) => Schedule::Constant { epsilon, beta },
            (None, Some(epsilon)) => Schedule::OnePlusEpsilon(epsilon),
            (None, None) => Schedule::Falling,
        };
        settings
    }
}
