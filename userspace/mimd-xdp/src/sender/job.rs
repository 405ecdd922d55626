//! What a session is asked to do.

use std::{
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    sync::Arc,
    time::Instant,
};

use anyhow::Result;
use clap::ValueEnum;
use mimd_core::{
    input::printable,
    result::SenderInfo,
    settings::Settings,
    target::{Load, Proto, Target},
    units::FrameSize,
};

use serde::{Deserialize, Serialize};

use super::Attached;
use crate::{
    bpf::XdpMode,
    cores::Quota,
    exit::bad_usage,
    wire::{frame, key::Key},
};

/// What to measure.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub targets: &'a [Target],
    pub settings: Settings,
    /// Every size that a step may ask for, the first one first. Each has been through [`Needs::fit`].
    pub sizes: &'a [FrameSize],
    pub options: &'a Options,
}

/// Where, how and as whom the sender reaches its targets.
#[derive(Default)]
pub struct Options {
    /// Without one, the kernel's routes decide.
    pub iface: Option<String>,
    pub vlan: Option<u16>,
    /// For targets without a source of their own: the first of their IP version.
    pub sources: Vec<IpAddr>,
    pub key: Option<Key>,
    pub tuning: Tuning,
    /// Whether a session of the other direction runs beside this one.
    pub is_bidirectional: bool,
    /// The user's arguments without `--iface` and `--socket`, for suggesting a faster command.
    pub arguments: Option<Vec<String>>,
    pub member: Option<Member>,
}

impl Options {
    /// Whether the threads that send on sockets are pinned. Beside a reflector's, the scheduler knows better where
    /// there is room.
    pub(super) fn pins_sockets(&self) -> bool {
        self.member.is_none() || self.tuning.cores.is_some()
    }
}

/// What a session has as one host of a mesh.
pub struct Member {
    /// By which reflectors know all its hosts for one run.
    pub run: u32,
    /// The reflectors that the mesh did not start, and their key.
    pub others: Vec<SocketAddr>,
    pub other_key: Option<Key>,
    /// The XDP program that this host's reflector has attached.
    pub attached: Option<Arc<Attached>>,
    /// Is called once a step's flows are open, and returns when its load begins.
    pub start: Box<dyn Fn(SenderInfo) -> Instant + Send + Sync>,
}

/// The user's choices of threads and kernel interfaces.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Tuning {
    /// Use sockets even where AF_XDP would work.
    pub socket: bool,
    pub queues: Option<u32>,
    pub cores: Option<Vec<usize>>,
    pub xdp_mode: Option<XdpMode>,
    pub xsk_mode: Option<XskMode>,
    pub busy_poll: bool,
    pub source_ports: Option<RangeInclusive<u16>>,
}

impl Tuning {
    /// How many workers to have for a NIC with so many `queues`. Each needs its share of the CPU time that
    /// a cgroup allows, and a port of its own for a flow to a target, in each of two directions.
    pub(super) fn workers(&self, queues: u32) -> usize {
        let ports = self.source_ports.as_ref().map_or(usize::MAX, |ports| ports.len() / 2);
        let cores = Quota::all().iter().map(|quota| quota.cores as usize).fold(ports, usize::min);
        self.queues.map_or((queues as usize).min(cores.max(1)), |queues| queues as usize)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum XskMode {
    ZeroCopy,
    Copy,
}

impl Job<'_> {
    pub fn loads(&self) -> Vec<Load> {
        self.targets.iter().map(|target| target.load.clone()).collect()
    }

    /// The source address that the user chose for `target`, if any.
    pub(super) fn source_for(&self, target: &Target) -> Option<IpAddr> {
        let suits = |source: &IpAddr| source.is_ipv4() == target.address.is_ipv4();
        target.load.source.or(self.options.sources.iter().copied().find(suits))
    }

    /// All that the user chose.
    pub(super) fn sources(&self) -> impl Iterator<Item = IpAddr> {
        let own = self.targets.iter().filter_map(|target| target.load.source);
        self.options.sources.iter().copied().chain(own)
    }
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
