//! The part of a reflector that sends: it addresses each order's load, and hands it to a worker.

mod budget;
mod dozing;
mod stream;
mod worker;

use std::{
    collections::HashMap,
    io,
    net::IpAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::{self, JoinHandle},
    time::Instant,
};

use anyhow::{Context, Result};
use budget::Budget;
pub use budget::announced;
use crossbeam_channel::Sender;
use mimd_core::units::FrameSize;
pub use stream::Stream;
use worker::{Command, Common, Ordered, Worker};

use super::{Duty, Policy, is_shaped, socket_threads, way_back};
use crate::{
    cores,
    net::{
        ethtool, iface,
        meter::{Meter, NicCounts},
        neighbours::Neighbours,
        nic::Nic,
        qdisc::Side,
        route::{KernelRoutes, Router},
        udp::{Envelope, Port, TrainLog},
        uplink::Uplink,
    },
    sender::{Outlet, Ring, RingSetup, SocketRing, Xsk, XskMode},
    wire::frame::{Mac, Route, Style, TAG_LEN},
};

/// Who puts the headers on the load.
enum Framing {
    Kernel(Arc<Port>, KernelRoutes),
    Own(Box<OwnFraming>),
}

struct OwnFraming {
    source: Mac,
    vlan: Option<u16>,
    mtu: usize,
    /// The interface with the addresses, and its NIC.
    devices: [u32; 2],
    router: Router,
    neighbours: Neighbours,
    macs: HashMap<IpAddr, Mac>,
}

/// Where a flow's load goes.
#[derive(Clone, Copy)]
struct Placed {
    worker: usize,
    next_hop: IpAddr,
}

pub(super) struct Source {
    workers: Vec<(Sender<Command>, JoinHandle<io::Result<()>>)>,
    common: Arc<Common>,
    framing: Framing,
    /// The flows that have had an order, by slot.
    flows: HashMap<u32, Placed>,
    /// The queues of each interface that load leaves by.
    queues: HashMap<u32, usize>,
    meter: Meter,
    trains: Arc<TrainLog>,
    /// See [`Policy::classes`].
    classes: Vec<u8>,
}

impl Source {
    /// Sends from `port`, by the kernel's routes.
    pub(super) fn on_socket(port: &Arc<Port>, policy: &Policy) -> Result<Self> {
        port.report_drops()?;
        let (longest, trains) =
            (FrameSize::around(usize::from(u16::MAX)).ip_len(), Arc::<TrainLog>::default());
        let ring = |_| SocketRing::new([].into(), longest, trains.clone());
        let rings = (0..socket_threads()).map(ring).collect();
        let routes = KernelRoutes::new().context("cannot ask the kernel for routes")?;
        Self::start(rings, Framing::Kernel(port.clone(), routes), trains, policy)
    }

    /// Sends through AF_XDP on the queues of `uplink`, which has an XDP program.
    pub(super) fn on_rings(uplink: &Uplink, is_native: bool, policy: &Policy) -> Result<Self> {
        let (Uplink { iface, vlan, .. }, nic) = (uplink, &Nic::examine(&uplink.nic));
        let setup = RingSetup {
            mode: (!is_native).then_some(XskMode::Copy),
            busy_poll: false,
            longest_frame: FrameSize::around(iface.mtu).without_fcs() + vlan.map_or(0, |_| TAG_LEN),
        };
        let queues = nic.channels.in_use.min(cores::allowed_cores().len() as u32);
        let rings = (0..queues).map(|queue| Xsk::bind(nic, queue, setup)).collect::<Result<_>>()?;
        let framing = OwnFraming {
            source: iface.mac,
            vlan: *vlan,
            mtu: iface.mtu,
            devices: uplink.devices(),
            router: Router::new(iface).context("cannot ask the kernel for routes")?,
            neighbours: Neighbours::new(iface).context("cannot read the kernel's neighbours")?,
            macs: HashMap::new(),
        };
        Self::start(rings, Framing::Own(framing.into()), Arc::default(), policy)
    }

    fn start<R: Ring + Send + 'static>(
        rings: Vec<R>,
        framing: Framing,
        trains: Arc<TrainLog>,
        policy: &Policy,
    ) -> Result<Self> {
        let common = Arc::new(Common {
            began: Instant::now(),
            budget: policy.max_rate.map(Budget::new),
            dropped: 0.into(),
            sent: policy.metrics.sent.clone(),
        });
        let spawn = |ring: R| {
            let ((commands, inbox), common) = (crossbeam_channel::unbounded(), common.clone());
            let work = move || {
                cores::wake_on_time();
                Worker::new(ring, &common).run(&inbox)
            };
            Ok((commands, thread::Builder::new().name("source".into()).spawn(work)?))
        };
        let workers = rings.into_iter().map(spawn).collect::<Result<_>>()?;
        let meter = match &framing {
            Framing::Kernel(..) => Meter::of_sockets(Side::Outbound),
            Framing::Own(own) => Meter::of_xdp(Side::Outbound, &own.devices),
        };
        let ((flows, queues), classes) = (Default::default(), policy.classes.clone());
        Ok(Self { workers, common, framing, flows, queues, meter, trains, classes })
    }

    pub(super) fn uses_af_xdp(&self) -> bool {
        matches!(self.framing, Framing::Own(_))
    }

    /// Carries out an order that came in on interface `ifindex`.
    pub(super) fn obey(&mut self, duty: Duty, ifindex: u32) -> Result<()> {
        let class = duty.order.dscp;
        anyhow::ensure!(
            self.classes.is_empty() || self.classes.contains(&class),
            "it asks for DSCP {class}, which --allow-dscp does not list"
        );
        let (Duty { ends, order, .. }, Placed { worker, next_hop }) =
            (duty, self.place(&duty, ifindex)?);
        let style = Style { dscp: order.dscp, ..Style::default() };
        let route = Route {
            source: Mac::default(),
            next_hop: Mac::default(),
            ends,
            grant: order.grant,
            style,
        };
        let (route, outlet) = match &mut self.framing {
            Framing::Kernel(port, _) => {
                let envelope = Envelope::new(ends, way_back(ends, ifindex, order.dscp));
                (
                    route,
                    Some(Outlet { port: port.clone(), envelope, expiring: None, refusals: None }),
                )
            }
            Framing::Own(own) => {
                anyhow::ensure!(order.size.ip_len() <= own.mtu, "its frames do not fit the MTU");
                let style = Style { vlan: own.vlan, ..style };
                (
                    Route { source: own.source, next_hop: own.mac_of(next_hop)?, style, ..route },
                    None,
                )
            }
        };
        self.tell(worker, Command::Obey(Ordered { duty, route, outlet }.into()));
        Ok(())
    }

    /// Threads beyond an interface's queues would only wait for each other.
    fn place(&mut self, Duty { ends, order, .. }: &Duty, ifindex: u32) -> Result<Placed> {
        if let Some(&placed) = self.flows.get(&order.grant.slot) {
            return Ok(placed);
        }
        let (queues, next_hop) = match &self.framing {
            Framing::Own(own) => (usize::MAX, own.router.hop(*ends, order.dscp)?.next),
            Framing::Kernel(port, routes) => {
                // The way back need not be the way in.
                let is_forced = port.is_on_one_device() || way_back(*ends, ifindex, 0).ifindex != 0;
                let ifindex = routes.hop(*ends, order.dscp, is_forced.then_some(ifindex))?.ifindex;
                self.meter.watch(ifindex);
                let look =
                    || iface::name_of(ifindex).map_or(1, |name| ethtool::channels(&name).in_use);
                (*self.queues.entry(ifindex).or_insert_with(|| look() as usize), ends.peer.ip())
            }
        };
        let placed =
            Placed { worker: self.flows.len() % queues.clamp(1, self.workers.len()), next_hop };
        self.flows.insert(order.grant.slot, placed);
        Ok(placed)
    }

    /// Ends the load of a flow that was closed.
    pub(super) fn forget(&mut self, slot: u32) {
        if let Some(placed) = self.flows.remove(&slot) {
            self.tell(placed.worker, Command::Forget(slot));
        }
    }

    fn tell(&self, worker: usize, command: Command) {
        let (commands, thread) = &self.workers[worker];
        // A worker that has failed is found by the next check.
        let _ = commands.send(command);
        thread.thread().unpark();
    }

    /// What was counted so far on the way out.
    pub(super) fn counts(&self) -> NicCounts {
        self.trains.weigh(self.meter.read()).and_drops(self.common.dropped.load(Relaxed))
    }

    /// To be called while no flow is open.
    pub(super) fn rest(&self) {
        self.meter.rest();
        self.trains.rest();
    }

    pub(super) fn bypasses_shaper(&self) -> bool {
        matches!(&self.framing, Framing::Own(own) if is_shaped(&own.devices, Side::Outbound))
    }

    /// To be called once a second. It follows next hops that change their MAC, and fails if a worker has.
    pub(super) fn check(&mut self) -> Result<()> {
        if let (Framing::Own(own), false) = (&mut self.framing, self.flows.is_empty()) {
            own.macs.extend(own.neighbours.known().context("cannot read the kernel's neighbours")?);
        }
        let Some(ended) = self.workers.iter().position(|(_, thread)| thread.is_finished()) else {
            return Ok(());
        };
        let outcome = self.workers.remove(ended).1.join();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).context("cannot send load")
    }
}

impl OwnFraming {
    /// The handshake's replies have had the kernel find it.
    fn mac_of(&mut self, next_hop: IpAddr) -> Result<Mac> {
        if !self.macs.contains_key(&next_hop) {
            self.macs.extend(self.neighbours.known()?);
        }
        self.macs
            .get(&next_hop)
            .copied()
            .with_context(|| format!("the MAC of {next_hop} is unknown"))
    }
}

/// The rings go before the XDP program that they need.
impl Drop for Source {
    fn drop(&mut self) {
        for (commands, thread) in self.workers.drain(..) {
            drop(commands);
            thread.thread().unpark();
            // The reflector is ending, and a worker's fault changes nothing about that.
            let _ = thread.join();
        }
    }
}
