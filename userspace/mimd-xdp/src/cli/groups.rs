//! The options that several commands share.

use anyhow::Result;
use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};
use mimd_core::{
    additions::{Addition, Additions},
    planner::needs_map,
    settings::{Direction, Objective, Pricing, Schedule, Settings},
    target::Load,
    units::{FrameSize, Rate, parse_bytes},
};

use super::{
    OutputArgs,
    values::{
        Cores, Duration, Rates, parse_cores, parse_delay, parse_duration, parse_fraction,
        parse_rates, parse_share,
    },
};
use crate::{
    bpf::XdpMode,
    exit::bad_usage,
    sender::{Tuning, XskMode},
};

/// Options of every run that sends real packets.
#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "NIC")]
pub struct WireArgs {
    /// Send through UDP sockets even on an Ethernet interface; slower, and needs no root
    #[arg(long, conflicts_with_all = ["xdp_mode", "xsk_mode", "busy_poll"])]
    pub socket: bool,
    /// How many NIC queues to send on, each with a pinned thread [default: all, at most one a core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1024))]
    pub queues: Option<u32>,
    /// The cores of those threads, in the order of the queues, such as 2,4-7 [default: those of the NIC's NUMA node that no other sender uses]
    #[arg(long, value_name = "LIST", value_parser = parse_cores)]
    pub cores: Option<Cores>,
    /// Force an XDP mode [default: native, else generic]
    #[arg(long, value_name = "MODE")]
    pub xdp_mode: Option<XdpMode>,
    /// Force an AF_XDP mode [default: zero-copy where the driver has it safely, else copy]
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
    /// How long to send; or auto, until the verdict or the bounds are clear, 120 s at most [default: 10s; auto for a mesh, and with --map, --max-bytes or a contract for single targets]
    #[arg(short = 't', long, alias = "time", value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Have the targets send, and measure the way back; their reflectors need --allow-reverse
    #[arg(short = 'R', long)]
    reverse: bool,
    /// Measure both ways at once, with a result for each; the reflectors need --allow-reverse
    #[arg(long, alias = "bidir", conflicts_with_all = ["reverse", "map"])]
    bidirectional: bool,
    /// Go on until every link that limits any target is found; a duration is then the most that it may take
    #[arg(long, conflicts_with_all = ["max_loss", "epsilon", "one_plus_epsilon"])]
    map: bool,
    /// What to make the most of: the total, which starves long paths, or proportional fairness, which starves none
    #[arg(long, value_name = "WHAT", default_value = "total", value_parser = PossibleValuesParser::new(["total", "proportional"]).map(|word| if word == "total" { Objective::Total } else { Objective::Proportional }))]
    objective: Objective,
    /// What says that a link is full: with auto a short queue or else loss, and with loss only that, which fills buffers
    #[arg(long, value_name = "WHAT", default_value = "auto", value_parser = PossibleValuesParser::new(["auto", "loss"]).map(|word| if word == "auto" { Pricing::Auto } else { Pricing::Loss }))]
    price: Pricing,
    /// Bytes in an Ethernet frame, with the FCS and without a VLAN tag; or imix [default: 1518; with sockets, less if a route needs it]
    #[arg(long, value_name = "BYTES")]
    pub frame_size: Option<FrameSize>,
    /// Run once for each of these frame sizes [default: those of RFC 2544, 64 to 1518]
    #[arg(long, value_name = "SIZES", num_args = 0..=1, value_delimiter = ',', conflicts_with = "frame_size")]
    pub sweep: Option<Vec<FrameSize>>,
    /// A cap on the total rate, such as 500kpps or 2Gbit; with --bidirectional also UP:DOWN
    #[arg(long, value_name = "RATE", value_parser = parse_rates)]
    max_rate: Option<Rates>,
    /// Take only what others leave spare, and say whether the line was busy; with a contract, offer no more than that
    #[arg(long)]
    gentle: bool,
    /// A cap on the delay that the run adds to queues [default: none; 5ms with --gentle]
    #[arg(long, value_name = "TIME", value_parser = parse_delay)]
    max_delay: Option<f64>,
    /// A cap on all that the run puts on the wire, both ways, such as 10MB
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    max_bytes: Option<f64>,
    /// Fill buffers on purpose, and report round trips when idle, in the load's queue, and beside it
    #[arg(long, conflicts_with_all = ["gentle", "max_delay", "map", "confirm"])]
    bufferbloat: bool,
    /// The total that the contract promises; gives a verdict and its exit status; with --bidirectional also UP:DOWN
    #[arg(long, value_name = "RATE", value_parser = parse_rates)]
    expect: Option<Rates>,
    /// The rate that each target is to get when it alone is loaded, and in a mesh each host's port, each way; gives a verdict for each
    #[arg(long, value_name = "RATE", conflicts_with_all = ["bidirectional", "max_loss", "epsilon", "one_plus_epsilon"])]
    expect_each: Option<Rate>,
    /// Afterwards, replay the rates found to get the highest scale of them that loses nothing
    #[arg(long)]
    confirm: bool,
    /// A cap on epsilon, the loss that the run causes, such as 2%; rates then grow more slowly
    #[arg(long, value_name = "SHARE", value_parser = parse_fraction, conflicts_with_all = ["epsilon", "one_plus_epsilon"])]
    max_loss: Option<f64>,
    /// How much more than its fair share a path may lose; an upper bound from losses is raised by this [default: 1.5%]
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
    /// Turn one of the additions to the paper's rule off, for the benchmark that shows what each earns
    #[arg(long, value_name = "ADDITION", hide = true)]
    without: Vec<Addition>,
    #[command(flatten)]
    pub output: OutputArgs,
}

impl RunArgs {
    /// For a run to `loads`: one for each direction, forward first.
    pub fn settings(&self, loads: &[Load]) -> Result<Vec<Settings>> {
        if (self.reverse || self.bidirectional) && loads.iter().any(|load| load.mesh.is_some()) {
            bad_usage!(
                "a mesh loads both ways already; with --to, swap the two groups of hosts for the way back"
            );
        }
        if self.bidirectional && loads.iter().any(|load| load.expect.is_some()) {
            bad_usage!(
                "expect= is for one direction at a time; run once as it is and once with --reverse, or give the totals with --expect UP:DOWN"
            );
        }
        if self.bidirectional && loads.iter().any(|load| load.alone.is_some()) {
            bad_usage!(
                "alone= is for one direction at a time; run once as it is and once with --reverse"
            );
        }
        let directions = [
            (Direction::Forward, !self.reverse),
            (Direction::Reverse, self.reverse || self.bidirectional),
        ];
        directions
            .into_iter()
            .filter(|way| way.1)
            .map(|way| self.of_direction(way.0, loads))
            .collect()
    }

    fn of_direction(&self, direction: Direction, loads: &[Load]) -> Result<Settings> {
        let rate = |rates: Option<Rates>| {
            rates.map(|rates| rates.of(direction, self.bidirectional)).transpose()
        };
        let mut settings = Settings::default();
        (settings.direction, settings.map, settings.objective) =
            (direction, self.map, self.objective);
        (settings.expect_each, settings.price) = (self.expect_each, self.price);
        (settings.gentle, settings.max_delay, settings.bufferbloat) =
            (self.gentle, self.max_delay, self.bufferbloat);
        settings.max_bytes =
            self.max_bytes.map(|bytes| bytes / if self.bidirectional { 2.0 } else { 1.0 });
        let is_open = needs_map(loads, &settings) || self.max_bytes.is_some();
        match self.duration.or(is_open.then_some(Duration::Auto)) {
            Some(Duration::Seconds(seconds)) => settings.duration = seconds,
            Some(Duration::Auto) => {
                (settings.auto, settings.duration) = (true, Settings::LONGEST_TRY)
            }
            None => {}
        }
        settings.frame_size = self.frame_size.unwrap_or_default();
        settings.additions =
            self.without.iter().copied().fold(Additions::default(), Additions::without);
        settings.max_rate = rate(self.max_rate)?;
        settings.max_loss = self.max_loss;
        settings.expect = rate(self.expect)?;
        settings.confirm = self.confirm;
        settings.unfairness = self.unfairness.unwrap_or(settings.unfairness);
        settings.schedule = match (self.epsilon.zip(self.beta), self.one_plus_epsilon) {
            (Some((epsilon, beta)), _) => Schedule::Constant { epsilon, beta },
            (None, Some(epsilon)) => Schedule::OnePlusEpsilon(epsilon),
            (None, None) => Schedule::Falling,
        };
        Ok(settings)
    }
}

impl WireArgs {
    pub fn tuning(&self) -> Tuning {
        let Self { socket, queues, xdp_mode, xsk_mode, busy_poll, .. } = *self;
        let cores = self.cores.clone().map(|cores| cores.0);
        Tuning { socket, queues, cores, xdp_mode, xsk_mode, busy_poll, source_ports: None }
    }
}
