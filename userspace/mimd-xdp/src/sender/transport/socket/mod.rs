//! Sends through the kernel's UDP sockets, by its routes. It needs no privileges.

mod acks;
mod ring;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, UdpSocket},
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use acks::AckTable;
use anyhow::{Context, Result};
use mimd_core::{
    evidence::Refusal,
    plan::check_flows,
    result::{self, QueueInfo, SenderInfo, Shaper},
    settings::Direction,
    target::{Proto, Target},
};
pub use ring::{Outlet, SocketRing};

use super::{Endpoint, LoadReply, Opened, Origin, Rings, SPARE_FLOWS, Transport};
use crate::{
    exit::bad_usage,
    net::{
        ethtool,
        iface::{self, Interface, is_link_local},
        meter::{Meter, NicCounts},
        neighbours::Neighbours,
        qdisc::Side,
        route::{Egress, KernelRoutes},
        shaper,
        udp::{Envelope, Port, TrainLog},
        uplink::Uplink,
    },
    sender::{job::Job, placement::Placement},
    wire::{Ends, RawAck},
};

/// The routes of so many targets show which NICs there are to size the workers for.
const SAMPLED_ROUTES: usize = 256;

pub(super) struct Sockets {
    uplink: Option<Uplink>,
    routes: KernelRoutes,
    outlets: Arc<[OnceLock<Outlet>]>,
    acks: AckTable,
    workers: AtomicUsize,
    /// The longest IP packet.
    longest: usize,
    /// One target's flows share no port anyway, and connected sockets are faster. With more targets,
    /// a socket that they share sends a whole batch in one call.
    connects: bool,
    in_use: Mutex<InUse>,
    /// For the side that the load passes.
    side: Side,
    meter: Meter,
    pub(super) trains: Arc<TrainLog>,
}

/// What the expected flows use.
#[derive(Default)]
struct InUse {
    interfaces: BTreeMap<u32, Interface>,
    /// A STAMP reply that finds no room in its socket is a packet lost.
    stamp_ports: BTreeMap<u16, Arc<Port>>,
}

pub(super) fn open(uplink: Option<Uplink>, job: &Job) -> Result<Opened> {
    check(job)?;
    let queues = most_queues(uplink.as_ref(), job)?;
    let mut placement = match job.options.pins_sockets() {
        true => Placement::choose(queues, &[], &job.options.tuning)?,
        false => Placement::unpinned(queues, &job.options.tuning),
    };
    let workers = placement.cores.len();
    let flows = check_flows(&job.loads(), &job.settings, workers)?;
    placement.keep(flows);

    let transport = Sockets::new(uplink, job, flows + SPARE_FLOWS, placement.cores.len())?;
    let longest = transport.longest;
    Ok(Opened {
        rings: Rings::Sockets(placement.cores.iter().map(|_| transport.ring(longest)).collect()),
        transport: Box::new(transport),
        placement: Some(placement),
        workers,
        attached: None,
    })
}

fn kernel_routes() -> Result<KernelRoutes> {
    KernelRoutes::new().context("cannot ask the kernel for routes")
}

pub(super) fn check(job: &Job) -> Result<()> {
    let tuning = &job.options.tuning;
    let for_af_xdp = [
        ("--xdp-mode", tuning.xdp_mode.is_some()),
        ("--xsk-mode", tuning.xsk_mode.is_some()),
        ("--busy-poll", tuning.busy_poll),
    ];
    if let Some((option, _)) = for_af_xdp.iter().find(|(_, is_given)| *is_given) {
        bad_usage!(
            "{option} is for AF_XDP, and this run uses sockets; leave it out, or give an Ethernet --iface and no --socket"
        );
    }
    for source in job.sources().collect::<BTreeSet<_>>() {
        if UdpSocket::bind((source, 0))
            .is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
        {
            bad_usage!(
                "the source {source} is not an address of this machine; 'ip address' lists them"
            );
        }
    }
    for zone in job.targets.iter().filter_map(|target| target.load.zone.as_deref()) {
        Interface::index_of_zone(zone)?;
    }
    Ok(())
}

/// Threads beyond a NIC's queues may only wait for each other, so a run begins with no more.
pub(super) fn most_queues(uplink: Option<&Uplink>, job: &Job) -> Result<u32> {
    let routes = kernel_routes()?;
    let names: BTreeSet<String> = match uplink {
        Some(uplink) => [uplink.nic.name.clone()].into(),
        None => {
            let targets =
                job.targets.iter().step_by(job.targets.len().div_ceil(SAMPLED_ROUTES).max(1));
            let ways =
                targets.flat_map(|target| routes.source(target.address.ip(), zone_of(target)));
            ways.filter_map(|(_, hop)| iface::name_of(hop.ifindex)).collect()
        }
    };
    Ok(names.iter().map(|name| ethtool::channels(name).in_use).max().unwrap_or(1))
}

fn zone_of(target: &Target) -> Option<u32> {
    Interface::index_of_zone(target.load.zone.as_deref()?).ok()
}

impl Sockets {
    pub(super) fn new(
        uplink: Option<Uplink>,
        job: &Job,
        most_flows: usize,
        workers: usize,
    ) -> Result<Self> {
        let side = if job.settings.direction == Direction::Forward {
            Side::Outbound
        } else {
            Side::Inbound
        };
        Ok(Self {
            connects: uplink.is_none()
                && matches!(job.targets, [target] if target.load.zone.is_none()),
            uplink,
            routes: kernel_routes()?,
            outlets: (0..most_flows).map(|_| OnceLock::new()).collect(),
            acks: AckTable::new(most_flows),
            workers: workers.into(),
            longest: job.sizes.iter().map(|size| size.ip_len()).max().unwrap_or(0),
            in_use: Mutex::default(),
            side,
            meter: Meter::of_sockets(side),
            trains: Arc::default(),
        })
    }

    /// A ring for its flows, and IP packets of up to `longest` bytes.
    pub(super) fn ring(&self, longest: usize) -> SocketRing {
        SocketRing::new(self.outlets.clone(), longest, self.trains.clone())
    }

    /// What this host has counted, with the drops of `ports`.
    pub(super) fn counts_with<'a>(&self, ports: impl Iterator<Item = &'a Arc<Port>>) -> NicCounts {
        let (devices, ports) = (self.meter.read(), ports.map(Arc::as_ref));
        match self.side {
            Side::Outbound => self.trains.weigh(devices).and_sockets(ports.map(Port::drops)),
            Side::Inbound => self.trains.inbound(devices, ports),
        }
    }

    fn in_use(&self) -> MutexGuard<'_, InUse> {
        self.in_use.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The interface that the kernel must be told to use for `target`.
    fn forced(&self, target: &Target) -> Option<u32> {
        self.uplink.as_ref().map(|uplink| uplink.iface.index).or_else(|| zone_of(target))
    }

    fn no_route(&self, error: &io::Error) -> Refusal {
        let iface = self.uplink.as_ref().map(|uplink| uplink.iface.name.clone());
        Refusal::NoRoute { iface, cause: error.to_string() }
    }
}

impl Transport for Sockets {
    fn uplink(&self) -> Option<&Uplink> {
        self.uplink.as_ref()
    }

    fn neighbours(&self) -> Option<&Neighbours> {
        None
    }

    fn origin(&self, target: &Target, source: Option<IpAddr>) -> Result<Origin, Refusal> {
        let (peer, forced) = (target.address.ip(), self.forced(target));
        if is_link_local(peer) && forced.is_none() {
            return Err(Refusal::NoZone(peer));
        }
        let origin = match source {
            // Rules may route this source, and no other, to the target.
            Some(source) => {
                let ends = Ends { local: (source, 0).into(), peer: target.address };
                self.routes.hop(ends, target.load.dscp, forced).map(|hop| (source, hop))
            }
            None => self.routes.source(peer, forced),
        };
        let (source, Egress { ifindex, stays_here, next, .. }) =
            origin.map_err(|error| self.no_route(&error))?;
        Ok(Origin {
            source,
            ifindex,
            has_own_sockets: self.connects,
            stays_here,
            is_neighbour: next == peer && !stays_here,
        })
    }

    fn hop(&self, target: &Target, ends: Ends) -> Result<Egress, Refusal> {
        self.routes
            .hop(ends, target.load.dscp, self.forced(target))
            .map_err(|error| self.no_route(&error))
    }

    fn spare_ring(&self) -> Option<SocketRing> {
        self.workers.fetch_add(1, Relaxed);
        Some(self.ring(self.longest))
    }

    fn most_flows(&self) -> usize {
        self.outlets.len()
    }

    fn expect(&self, id: usize, endpoint: &Endpoint, token: u32) -> Result<()> {
        let Endpoint { ends, style, hop, port, refusals, .. } = endpoint;
        let envelope = if self.connects {
            port.connect(*ends, endpoint.way())?
        } else {
            Envelope::new(*ends, endpoint.way())
        };
        let expiring = style.hops.map(|hops| Box::new(envelope.expiring(*ends, hops)));
        self.outlets[id].get_or_init(|| Outlet {
            port: port.clone(),
            envelope,
            expiring,
            refusals: Some(refusals.clone()),
        });
        self.acks.expect(id, token);
        let mut in_use = self.in_use();
        if style.proto == Proto::Stamp {
            in_use.stamp_ports.insert(port.number(), port.clone());
        }
        if let std::collections::btree_map::Entry::Vacant(entry) =
            in_use.interfaces.entry(hop.ifindex)
        {
            entry.insert(Interface::by_index(hop.ifindex)?);
            self.meter.watch(hop.ifindex);
        }
        Ok(())
    }

    fn acks_use_sockets(&self) -> bool {
        true
    }

    fn take_reply(&self, id: usize, reply: LoadReply) {
        self.acks.take(id, reply);
    }

    fn latest_ack(&self, id: usize) -> Option<RawAck> {
        self.acks.latest(id)
    }

    fn acks(&self, id: usize) -> u64 {
        self.acks.acks(id)
    }

    fn interfaces(&self) -> Vec<Interface> {
        self.in_use().interfaces.values().cloned().collect()
    }

    /// A send tells of a packet that a queue refuses, but not of one that it drops later, as CoDel does.
    fn own_counts(&self) -> NicCounts {
        self.counts_with(self.in_use().stamp_ports.values())
    }

    fn shaper(&self) -> io::Result<Option<Shaper>> {
        shaper::find(&Vec::from_iter(self.in_use().interfaces.keys().copied()), self.side, true)
    }

    fn describe(&self) -> SenderInfo {
        let names: Vec<String> = match &self.uplink {
            Some(uplink) => vec![uplink.iface.name.clone()],
            None => self.interfaces().into_iter().map(|iface| iface.name).collect(),
        };
        let mut sender = SenderInfo::default();
        (sender.backend, sender.iface, sender.xdp_mode) =
            (result::Transport::Socket, names.join(","), "none".into());
        sender.vlan = self.in_use().interfaces.values().find_map(|iface| iface.vlan);
        sender.longest_train = Some(self.trains.longest());
        sender.no_trains_reason = self.trains.refusal().cloned();
        for queue in 0..self.workers.load(Relaxed) as u32 {
            let mut info = QueueInfo::default();
            info.queue = queue;
            sender.queues.push(info);
        }
        sender
    }
}
