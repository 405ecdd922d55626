//! The two ways to put packets on the wire and count their acks, and the way to have them sent to us.

pub mod af_xdp;
pub mod receive;
pub mod socket;

use std::{io, net::IpAddr, sync::Arc};

use anyhow::Result;
use mimd_core::{
    evidence::Refusal,
    input::printable,
    result::{SenderInfo, Shaper},
    settings::Direction,
    target::{Proto, Target},
    units::FrameSize,
};

use super::{job::Job, placement::Placement};
use crate::{
    exit::bad_usage,
    net::{
        iface::Interface,
        meter::NicCounts,
        neighbours::Neighbours,
        nic::Nic,
        route::Egress,
        udp::{Port, Refusals, Way},
        uplink::Uplink,
    },
    signals::Signals,
    wire::{
        Ends, RawAck,
        frame::{Frame, Style},
        reverse::LoadHeader,
        stamp,
    },
};

/// Room for flows that a planner opens during a step.
const SPARE_FLOWS: usize = 4096;

/// Where one worker's frames go. This is the per-packet path, so workers are built for each kind.
pub trait Ring {
    /// Whether a ring of this kind may send several packets for the cost of one.
    const HAS_TRAINS: bool = false;

    /// Whether this one does.
    fn takes_trains(&self) -> bool {
        false
    }
    /// Takes so many `packets` that are alike in the room of one frame, if it [`Self::HAS_TRAINS`].
    fn push_train<const N: usize>(&mut self, _position: usize, _frame: &Frame<N>, _packets: usize) {
        unreachable!("this ring has no trains");
    }
    /// Says that the worker's flow at `position` is now the session's flow `id`.
    fn assign(&mut self, _position: usize, _id: usize) {}
    /// Says how the kernel is to address the frames of the flow at `position`, if it does that.
    fn address(&mut self, _position: usize, _outlet: socket::Outlet) {}
    /// How many frames may be pushed now.
    fn room(&mut self) -> usize;
    /// Takes a frame of the flow at `position`. All frames on one ring have the same `N`.
    fn push<const N: usize>(&mut self, position: usize, frame: &Frame<N>);
    /// Sends what was pushed.
    fn flush(&mut self) -> io::Result<()>;
    /// Packets so far that the kernel took and did not send.
    fn dropped(&self) -> u64 {
        0
    }
}

/// One ring for each worker.
pub enum Rings {
    /// For frames whose headers lie within one cache line.
    Narrow(Vec<af_xdp::Xsk>),
    Wide(Vec<af_xdp::Xsk>),
    Sockets(Vec<socket::SocketRing>),
    /// In reverse there is none.
    Orders(Box<receive::OrderLine>),
}

/// How a flow's packets are addressed and leave this host.
#[derive(Debug, Clone)]
pub struct Endpoint {
    pub target: usize,
    pub ends: Ends,
    pub style: Style,
    pub hop: Egress,
    /// The socket that holds its source port.
    pub port: Arc<Port>,
    pub refusals: Arc<Refusals>,
}

impl Endpoint {
    pub fn way(&self) -> Way {
        Way {
            ifindex: if self.hop.is_forced { self.hop.ifindex } else { 0 },
            dscp: self.style.dscp,
            ttl: (self.style.proto == Proto::Stamp).then_some(stamp::TTL),
        }
    }
}

/// Where a target's flows come from.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub source: IpAddr,
    pub ifindex: u32,
    /// Whether each of its flows is to have a socket that is bound to `source`, and shared with none.
    pub has_own_sockets: bool,
    /// Whether the target is this machine.
    pub stays_here: bool,
    /// Whether no router is on the way, so that the kernel has to find the target's own MAC.
    pub is_neighbour: bool,
}

/// An answer to the load, or reverse load, that came through the kernel's stack.
#[derive(Debug, Clone, Copy)]
pub enum LoadReply {
    Ack {
        token: u32,
        ack: RawAck,
    },
    /// A STAMP reflector's copy of a packet.
    Stamp {
        token: u16,
        round: u16,
        is_data: bool,
        clock_us: u32,
    },
    /// A reflector's packets that are alike, the length of their train, and when they arrived.
    Load {
        header: LoadHeader,
        count: u32,
        train: u32,
        clock_us: u32,
    },
}

/// All that a session needs of a way to send, besides its [`Ring`]s. Flows go by their ids.
pub trait Transport: Send + Sync {
    /// The interface that the user chose.
    fn uplink(&self) -> Option<&Uplink>;
    /// Where next hops' MACs are found, unless the kernel frames the packets itself.
    fn neighbours(&self) -> Option<&Neighbours>;
    /// `source` is the user's choice.
    fn origin(&self, target: &Target, source: Option<IpAddr>) -> Result<Origin, Refusal>;
    fn hop(&self, target: &Target, ends: Ends) -> Result<Egress, Refusal>;
    /// A ring for one more worker, where workers need no queue of their own.
    fn spare_ring(&self) -> Option<socket::SocketRing> {
        None
    }
    /// Ids must stay below this.
    fn most_flows(&self) -> usize;

    /// Gets ready for the load of a flow that was granted `token`, and counts its acks from zero.
    fn expect(&self, id: usize, endpoint: &Endpoint, token: u32) -> Result<()>;
    /// Whether acks come through the kernel's stack, and must be given to [`Self::take_reply`].
    fn acks_use_sockets(&self) -> bool;
    fn take_reply(&self, _id: usize, _reply: LoadReply) {}
    /// The latest ack, or `None` if one is just being written.
    fn latest_ack(&self, id: usize) -> Option<RawAck>;
    /// How many acks have come or, in reverse, orders have left.
    fn acks(&self, id: usize) -> u64;

    /// Those that the expected flows leave by.
    fn interfaces(&self) -> Vec<Interface>;
    /// What this host has counted so far, for any process, on the way out of those or, in reverse, in.
    fn own_counts(&self) -> NicCounts;
    /// The shaper that holds ordinary traffic back there. With XDP, one that the load passes by.
    fn shaper(&self) -> io::Result<Option<Shaper>>;
    /// What a result says of it before any load.
    fn describe(&self) -> SenderInfo;
}

/// A transport that is ready to send.
pub struct Opened {
    pub transport: Box<dyn Transport>,
    pub rings: Rings,
    pub placement: Option<Placement>,
    /// The number of workers that flows are to be dealt out to. Those past the rings get none.
    pub workers: usize,
    /// Its XDP program, for the other direction to share.
    attached: Option<Arc<af_xdp::Attached>>,
}

impl Opened {
    /// Whether opening it may have taken the link down, so that a switch takes its port for a new one.
    pub fn may_have_reset_link(&self) -> bool {
        self.attached.as_ref().is_some_and(|attached| attached.attachment.native)
            && self
                .transport
                .uplink()
                .is_some_and(|uplink| Nic::examine(&uplink.nic).may_reset_link())
    }
}

/// Opens AF_XDP on the chosen interface if that has Ethernet frames, and otherwise sockets. A reverse
/// transport may run `beside` a forward one.
pub fn open(job: &Job, beside: Option<&Opened>, signals: &Signals) -> Result<Opened> {
    let options = job.options;
    let open = |name| Uplink::open_patiently(name, options.vlan, signals);
    let uplink = options.iface.as_deref().map(open).transpose()?;
    if let Some(uplink) = &uplink {
        check_addresses(&uplink.iface, job)?;
    }
    let uses_xdp =
        uplink.as_ref().is_some_and(|uplink| uplink.nic.is_ethernet) && !options.tuning.socket;
    match uplink {
        _ if job.settings.direction == Direction::Reverse => {
            receive::open(uplink, uses_xdp, job, beside)
        }
        Some(uplink) if uses_xdp => af_xdp::open(uplink, job),
        _ => socket::open(uplink, job),
    }
}

/// Refuses frames that the interface cannot send.
pub fn check_mtu(Interface { name, mtu, .. }: &Interface, size: FrameSize) -> Result<()> {
    if size.ip_len() > *mtu {
        bad_usage!(
            "{} do not fit the MTU of {mtu} on {name}; use --frame-size {} or less, or raise the MTU",
            size.frames(),
            FrameSize::around(*mtu)
        );
    }
    Ok(())
}

/// Refuses sources and zones that belong to another interface.
fn check_addresses(iface: &Interface, job: &Job) -> Result<()> {
    let name = &iface.name;
    if let Some(source) = job.sources().find(|source| !iface.addresses.contains(source)) {
        bad_usage!(
            "the source {source} is not an address of {name}, and load is sent from no other; 'ip address show dev {}' lists them",
            iface.quoted()
        );
    }
    for load in job.targets.iter().map(|target| &target.load) {
        if load
            .zone
            .as_deref()
            .map(Interface::index_of_zone)
            .transpose()?
            .is_some_and(|zone| zone != iface.index)
        {
            bad_usage!(
                "'{}' is on another link than {name}; leave out --iface to send on several",
                printable(&load.name)
            );
        }
    }
    Ok(())
}
