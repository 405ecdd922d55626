//! The command line.

mod groups;
pub mod hints;
mod output;
mod values;

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use ipnet::IpNet;
use jiff::Timestamp;
use mimd_core::{
    target::DEFAULT_PORT,
    units::{Rate, parse_seconds},
};

pub use groups::{RunArgs, WireArgs};
pub use output::OutputArgs;
use values::{Rates, parse_prefix, parse_rates, parse_share, parse_stall, parse_time};

use crate::{bpf::XdpMode, exit::bad_usage, reflector::MOST_FLOWS};

const EXAMPLES: &str = "\
Examples:
  mimd-xdp reflect                                on each destination
  mimd-xdp host1 198.19.0.10-20                   on the sender
  sudo mimd-xdp reflect --iface eth0              the same with XDP, for fast links
  sudo mimd-xdp --iface eth0 --targets list.txt   the same with AF_XDP
  mimd-xdp host1 --reverse --key-file mimd.key    the way back, from reflect --allow-reverse
  mimd-xdp mesh node[01-06] --expect-each 9Gbit   a whole cluster, over ssh
  mimd-xdp host1 --gentle --output runs/          only what is spare, saved for 'history'
  sudo mimd-xdp demo                              measure a small built-in network
  mimd-xdp report result.json --html report.html  make a page of a saved result
  mimd-xdp sim scenario.toml --expect 300Mbit     simulate a network, and judge it

Exit status: 0 measured (and met); 1 failure at run time; 2 bad usage or input; 3 no target answered;
4 not met; 5 inconclusive; 6 under its baseline; 128 + the signal's number after a signal.";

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

/// Reads the process's arguments. Help, the version and clap's own errors end the process.
pub fn parse() -> anyhow::Result<Cli> {
    let error = match Cli::try_parse() {
        Ok(cli) => return Ok(cli),
        Err(error) => error,
    };
    let first = std::env::args_os().nth(1);
    match hints::for_error(&error, first.as_ref().and_then(|first| first.to_str())) {
        Some(hint) => bad_usage!("{hint}"),
        None => error.exit(),
    }
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Count a sender's packets at a destination
    Reflect(ReflectArgs),
    /// Log in to the hosts of a cluster, have each send to the others, and find slow ports and the links between racks
    Mesh(Box<MeshArgs>),
    /// Build a network from namespaces, measure it, and remove it
    Demo(DemoArgs),
    /// Simulate a network, with the same controller and no root
    Sim(SimArgs),
    /// Print a result that --output saved, or merge several senders' into one
    Report(ReportArgs),
    /// Print a table of the runs that --output DIR/ saved, and draw them over time
    History(HistoryArgs),
    /// Check an interface and this machine, and print the commands that mend them; changes nothing
    Doctor(DoctorArgs),
    /// Print the JSON Schema of results, the man page or shell completions
    Generate(GenerateArgs),
}

#[derive(Debug, Args)]
pub struct MeasureArgs {
    /// Where a reflector runs: a name or an address, with :PORT if need be, or a range such as 198.19.0.10-20, node[01-04] or 198.19.0.8/29; settings as in a list go with it in quotes
    #[arg(value_name = "HOST", required_unless_present_any = ["targets", "client"])]
    pub hosts: Vec<String>,
    /// The same as HOST, as iperf3 spells it
    #[arg(short = 'c', long, value_name = "HOST", hide = true)]
    pub client: Vec<String>,
    /// Send from this interface, through AF_XDP, which needs root [default: UDP sockets, by the kernel's routes]
    #[arg(long, value_name = "IF")]
    pub iface: Option<String>,
    /// The reflectors to send to: a CSV file, or one a line as HOST[:PORT] [name= value= flows= max= rate= start= stop= proto= dscp= source= hops= expect=]; - reads standard input
    #[arg(long, value_name = "FILE")]
    pub targets: Option<PathBuf>,
    /// Print the targets as understood, and send nothing
    #[arg(long)]
    pub check: bool,
    /// Send on this VLAN of the interface; the same as giving the VLAN's own interface
    #[arg(long, value_name = "ID", requires = "iface", value_parser = value_parser!(u16).range(1..=4094))]
    pub vlan: Option<u16>,
    /// Send from this address; once for each IP version [default: the kernel's choice]
    #[arg(long, value_name = "ADDRESS")]
    pub source: Vec<IpAddr>,
    /// Send from this UDP port, or from this range, such as 40000-40255; each flow to a target needs its own [default: any]
    #[arg(long, alias = "cport", value_name = "PORT[-PORT]", value_parser = values::parse_ports)]
    pub source_port: Option<std::ops::RangeInclusive<u16>>,
    /// Use the IPv4 addresses of names
    #[arg(short = '4', conflicts_with = "ipv6")]
    pub ipv4: bool,
    /// Use their IPv6 addresses [default: the system's choice, and IPv4 where IPv6 gets no answer]
    #[arg(short = '6')]
    pub ipv6: bool,
    /// Begin the load at this time, such as 2030-01-31T12:00:00Z, as one of several senders; `report` merges their results
    #[arg(long, value_name = "TIME", value_parser = parse_time, conflicts_with_all = ["sweep", "confirm"])]
    pub start_at: Option<Timestamp>,
    /// Wait for up to this long while another run loads a reflector, and fail if one still does [default: begin at once]
    #[arg(long, value_name = "TIME", value_parser = parse_seconds, conflicts_with = "start_at")]
    pub wait: Option<f64>,
    /// Sign handshakes with the secret in this file, and trust only reflectors that have it
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    #[command(flatten)]
    pub run: RunArgs,
    #[command(flatten)]
    pub wire: WireArgs,
}

#[derive(Debug, Args)]
#[command(mut_arg("hosts", |arg| arg.help("A host to log in to and to load: a name or an address, or a range such as node[01-06]; settings as in a list go with it in quotes")))]
#[command(mut_arg("targets", |arg| arg.help("The hosts: a list, a CSV file, an Ansible inventory, or what kubectl get -o wide or nmap -oG prints; - reads standard input")))]
#[command(mut_arg("iface", |arg| arg.help("Send and count on this interface of every host, through AF_XDP and XDP, which need root there [default: UDP sockets]")))]
#[command(mut_arg("key_file", |arg| arg.help("The secret of the reflectors that run already (login=none); the others get one made for the run")))]
#[command(mut_args(|arg| if NOT_IN_A_MESH.contains(&arg.get_id().as_str()) { arg.hide(true) } else { arg }))]
pub struct MeshArgs {
    /// These hosts only receive, and the first ones only send
    #[arg(long, value_name = "HOST", num_args = 1..)]
    pub to: Vec<String>,
    /// The command that runs another on a host; {} stands for the login, which otherwise comes last
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    pub rsh: String,
    /// How many hosts each sends to [default: all, or 16 in a mesh of over 32]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub partners: Option<u16>,
    /// Be one host of a mesh, for an asker of this version
    #[arg(long, value_name = "VERSION", hide = true, exclusive = true)]
    pub agent: Option<String>,
    #[command(flatten)]
    pub measure: MeasureArgs,
}

/// The options that a mesh refuses, and so does not list.
const NOT_IN_A_MESH: [&str; 13] = [
    "source",
    "wait",
    "gentle",
    "max_delay",
    "bufferbloat",
    "start_at",
    "reverse",
    "bidirectional",
    "max_loss",
    "unfairness",
    "one_plus_epsilon",
    "epsilon",
    "beta",
];

#[derive(Debug, Args)]
pub struct ReflectArgs {
    /// Count with XDP on this interface, which needs root [default: UDP sockets, on every interface]
    #[arg(long, value_name = "IF")]
    pub iface: Option<String>,
    /// Count on UDP sockets even with --iface; slower, and needs no root
    #[arg(long, conflicts_with_all = ["xdp_mode", "vlan"])]
    pub socket: bool,
    /// Listen on this VLAN of the interface; the same as giving the VLAN's own interface
    #[arg(long, value_name = "ID", requires = "iface", value_parser = value_parser!(u16).range(1..=4094))]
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
    /// Send load to those who ask with --reverse or --bidirectional; needs --key-file or --allow
    #[arg(long)]
    pub allow_reverse: bool,
    /// Send only in these classes, such as 0,af11 [default: any that is asked for]
    #[arg(long, value_name = "DSCP", value_delimiter = ',', requires = "allow_reverse", value_parser = values::parse_class)]
    pub allow_dscp: Vec<u8>,
    /// The most that one run may send here, such as 2Gbit, which senders keep to; and the most that it sends itself, to all together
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
    /// The total that the contract promises; UP:DOWN for a result of both ways [default: the one that the runs were given]
    #[arg(long, value_name = "RATE", value_parser = parse_rates)]
    pub expect: Option<Rates>,
    /// A sender that should have taken part, and gave no result; once for each
    #[arg(long, value_name = "NAME")]
    pub missing: Vec<String>,
    /// How far the senders' clocks may differ
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = parse_seconds)]
    pub max_skew: f64,
    /// Save the result's map as a scenario, for 'sim' to say what an upgrade would bring
    #[arg(long, value_name = "FILE")]
    pub scenario: Option<PathBuf>,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct HistoryArgs {
    /// A saved result, or a directory of them
    #[arg(value_name = "FILE|DIR", required = true)]
    pub results: Vec<PathBuf>,
    /// Draw them on one web page
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Save one row for each run as CSV
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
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

#[derive(Debug, Args)]
pub struct DemoArgs {
    /// A TOML file of links and paths, or of racks [default: a built-in parking lot]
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
    /// A TOML file of links and paths, or of racks
    pub scenario: PathBuf,
    /// Use real numbers of packets, as the paper does
    #[arg(long)]
    pub fluid: bool,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// Hold the sender up for this share of the time, such as 2%, as a busy host does
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    pub stalls: Option<f64>,
    /// The mean length of one such stall
    #[arg(long, value_name = "TIME", default_value = "5ms", requires = "stalls", value_parser = parse_stall)]
    pub stall_length: f64,
    #[command(flatten)]
    pub run: RunArgs,
}
