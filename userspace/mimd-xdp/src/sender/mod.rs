//! The sender: from targets to what was observed.

mod board;
mod clock;
mod connect;
mod crew;
mod handshake;
mod hops;
mod inquest;
mod lines;
mod load;
mod placement;
mod sampler;
mod sizing;
pub mod start;
mod transmit;
mod watch;
mod worker;
mod xsk;

use std::{net::IpAddr, time::Instant};

use anyhow::Result;
pub use board::Board;
pub use clock::RunClock;
pub use crew::Progress;
use load::Load;
use mimd_core::{
    input::printable,
    plan::{Settings, plan_flows},
    result::{QueueInfo, SenderInfo, Trial},
    summary::Observed,
    target::{Proto, Target},
    units::FrameSize,
};
pub use placement::{allowed_cores, avoid as avoid_cores, on_core};
pub use transmit::{Clock, Ring};
pub use worker::{WireFlow, Worker};
pub use xsk::{RingSetup, Xsk, umem_bytes};

use crate::{
    bpf::AckCounter,
    cli::{WireArgs, XskMode},
    exit::bad_usage,
    net::{
        iface::Interface,
        privileges::{self, BPF, Capability, NET_ADMIN, NET_RAW, PERFMON},
        uplink::Uplink,
    },
    signals::Signals,
    wire::{
        frame::{self, NARROW, TAG_LEN, WIDE},
        key::Key,
    },
};

pub const CAPABILITIES: [Capability; 4] = [NET_ADMIN, NET_RAW, BPF, PERFMON];

/// What to measure.
pub struct Job<'a> {
    pub iface: &'a str,
    pub targets: &'a [Target],
    /// Its frame size has been through [`Needs::fit`].
    pub settings: Settings,
    pub wire: &'a WireArgs,
    pub access: &'a Access,
}

/// As whom the sender reaches its targets.
#[derive(Default)]
pub struct Access {
    pub vlan: Option<u16>,
    /// For targets without a source of their own: the first of their IP version.
    pub sources: Vec<IpAddr>,
    pub key: Option<Key>,
}

/// Told what happens while a run goes on.
pub trait Observer {
    /// The handshakes are over, and load begins on `flows` flows.
    fn started(&mut self, sender: &SenderInfo, flows: usize);
    /// Whether it wants a [`Board`], which costs the workers a little.
    fn wants_board(&self) -> bool;
    fn follow(&mut self, board: Board);
    fn progressed(&mut self, progress: Progress);
    /// One replay of `--confirm` is over.
    fn tried(&mut self, trial: Trial);
}

/// What a run observed, and the fault that cut it short, if one did.
pub struct Outcome {
    pub observed: Observed,
    pub fault: Option<anyhow::Error>,
}

/// The frame that the targets' headers need.
pub struct Needs<'a> {
    pub least: FrameSize,
    /// A target that needs it.
    name: &'a str,
}

impl<'a> Needs<'a> {
    /// Each target is given by its name, address and protocol.
    pub fn of(targets: impl IntoIterator<Item = (&'a str, IpAddr, Proto)>) -> Self {
        let each = targets
            .into_iter()
            .map(|(name, ip, proto)| Self { least: frame::smallest(ip, proto), name });
        each.max_by_key(|needs| needs.least.ip_len())
            .unwrap_or(Self { least: FrameSize::around(0), name: "" })
    }

    /// `size` with room for the headers.
    pub fn fit(&self, size: FrameSize) -> Result<FrameSize> {
        let Some(fitted) = size.at_least(self.least) else {
            bad_usage!(
                "the headers for '{}' do not fit a {size}-byte frame; use --frame-size {} or more",
                printable(self.name),
                self.least
            );
        };
        Ok(fitted)
    }
}

pub fn measure(job: &Job, signals: &Signals, observer: &mut impl Observer) -> Result<Outcome> {
    privileges::require("sending", &CAPABILITIES)?;
    let uplink = Uplink::open(job.iface, job.access.vlan)?;
    check_against(&uplink.iface, job)?;
    let cores = placement::cores(&uplink.nic, job.wire)?;
    let loads: Vec<_> = job.targets.iter().map(|target| target.load.clone()).collect();
    let plans = plan_flows(&loads, &job.settings, cores.len())?;
    let stamps = plans.iter().filter(|plan| loads[plan.target].proto == Proto::Stamp).count();

    // Attaching and binding can each reset the NIC, so they come before anything that is timed.
    let acks = AckCounter::load_for(plans.len() as u32, stamps as u32, uplink.nic.mtu)?;
    let attachment = acks.attach(&uplink.nic, job.wire.xdp_mode)?;
    let rings = bind(&uplink, &cores[..cores.len().min(plans.len())], job, attachment.native)?;
    uplink.iface.wait_for_carrier(signals)?;
    start::wait_for_handshakes(&job.settings, signals);
    let answered = Instant::now();
    let connected = connect::connect(&uplink, job, &plans, signals)?;

    if !connected.flows.is_empty() {
        start::wait_for_load(&job.settings, signals)?;
    }

    let sender = describe(&uplink, attachment.mode(), &rings);
    if connected.flows.is_empty() || signals.received().is_some() {
        let mut observed = Observed::new(job.settings, connected.contacts);
        observed.interrupted = signals.received().is_some();
        observed.sender = Some(sender);
        return Ok(Outcome { observed, fault: None });
    }
    let load = Load {
        settings: job.settings,
        uplink: &uplink,
        cores: &cores,
        connected,
        acks,
        answered,
        signals,
    };
    // Narrow frames keep all that a packet touches within one cache line.
    let is_narrow = stamps == 0
        && job.settings.frame_size.mix().is_none()
        && job.targets.iter().all(|target| target.address.is_ipv4());
    if is_narrow {
        load.run::<NARROW>(rings, sender, observer)
    } else {
        load.run::<WIDE>(rings, sender, observer)
    }
}

/// Refuses frames and source addresses that the interface cannot send.
fn check_against(iface: &Interface, job: &Job) -> Result<()> {
    let (Interface { name, mtu, .. }, size) = (iface, job.settings.frame_size);
    if size.ip_len() > *mtu {
        bad_usage!(
            "{} do not fit the MTU of {mtu} on {name}; use --frame-size {} or less, or raise the MTU",
            size.frames(),
            FrameSize::around(*mtu)
        );
    }
    let mut sources = job
        .access
        .sources
        .iter()
        .chain(job.targets.iter().filter_map(|target| target.load.source.as_ref()));
    if let Some(source) = sources.find(|source| !iface.addresses.contains(source)) {
        bad_usage!(
            "the source {source} is not an address of {name}, and load is sent from no other; 'ip address show dev {}' lists them",
            iface.quoted()
        );
    }
    Ok(())
}

/// Binds one queue for each of `cores`, with its memory on that core's NUMA node.
fn bind(uplink: &Uplink, cores: &[usize], job: &Job, native_xdp: bool) -> Result<Vec<Xsk>> {
    if !native_xdp && job.wire.xsk_mode == Some(XskMode::ZeroCopy) {
        bad_usage!(
            "zero-copy needs native XDP, and {} runs generic XDP; leave out --xsk-mode",
            uplink.nic.name
        );
    }
    let setup = RingSetup {
        mode: if native_xdp { job.wire.xsk_mode } else { Some(XskMode::Copy) },
        busy_poll: job.wire.busy_poll,
        longest_frame: job.settings.frame_size.without_fcs() + uplink.vlan.map_or(0, |_| TAG_LEN),
    };
    (0..)
        .zip(cores)
        .map(|(queue, &core)| on_core(core, || Xsk::bind(&uplink.nic, queue, setup)))
        .collect()
}

fn describe(uplink: &Uplink, xdp_mode: &str, rings: &[Xsk]) -> SenderInfo {
    let mut sender = SenderInfo::default();
    (sender.iface, sender.vlan) = (uplink.nic.name.clone(), uplink.vlan);
    sender.xdp_mode = xdp_mode.to_owned();
    for (queue, ring) in (0..).zip(rings) {
        let mut info = QueueInfo::default();
        (info.queue, info.zero_copy, info.huge_pages) = (queue, ring.zero_copy, ring.huge_pages);
        sender.queues.push(info);
    }
    sender
}
