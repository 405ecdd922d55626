//! A scenario built from namespaces, veth pairs and the kernel's shapers, with no link to the host.
//!
//! One router namespace holds every link as a veth pair whose sending end is shaped. A packet that
//! comes out of a link is routed by that link's own table, so each path crosses its links in its
//! own order. Each path ends in a namespace with a reflector, and acks go straight back. Reverse load
//! has links of its own, which its packets are led through by their source.

mod cable;
mod cluster;
mod delay;
mod links;
mod netns;
mod process;
mod shaping;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
pub use cable::Cable;
pub use cluster::Cluster;
use crossbeam_channel::{Receiver, RecvTimeoutError};
pub use delay::DelayLine;
pub use links::EDGE_TABLE;
use links::Way;
use mimd_core::{
    scenario::Scenario,
    settings::{Direction, Settings},
    target::{DEFAULT_PORT, Target},
    units::FrameSize,
};
pub use netns::Namespace;
pub use process::Process;
use shaping::{Commands, Shaping};

use crate::{
    cores::{allowed_cores, pinned_while},
    exit::bad_usage,
    net::{
        iface::Interface,
        privileges::{self, NET_ADMIN, NET_RAW, SYS_ADMIN},
    },
};

/// The sender's interface.
pub const SENDER_IFACE: &str = "send0";
/// Each reflector's interface.
pub const REFLECTOR_IFACE: &str = "reflect0";
/// The options of a reflector that sends to a lab's senders.
pub const SENDING: [&str; 3] = ["--allow-reverse", "--allow", "198.18.0.0/16,2001:db8:12::/48"];
const MOST_PATHS: usize = 250;
const MOST_LINKS: usize = 250;
/// A spare core forwards about this much. Past its limit it drops packets, whereas the sender's own
/// core just sends fewer.
const SPARE_CORE_PPS: f64 = 60e3;
/// With more flows, their floors of one packet a round can overrun it.
const SPARE_CORE_FLOWS: usize = 250;

/// A network that exists until this is dropped.
pub struct Lab {
    /// Holds [`SENDER_IFACE`], with address 198.18.0.2.
    pub sender: Namespace,
    /// Holds `edge` to the sender, `linkN` for each link and `pathN` to each reflector.
    pub router: Namespace,
    /// One for each path, with [`REFLECTOR_IFACE`].
    pub hosts: Vec<Namespace>,
    /// One for each path.
    pub targets: Vec<Target>,
    /// Links and paths with a delay work while these live.
    pub delays: Vec<DelayLine>,
    /// The network that the load of each direction meets.
    ways: Vec<Way>,
    /// Each path's addresses.
    ends: Vec<Vec<IpAddr>>,
    queues: u32,
}

/// What the player of a scenario's changes is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cue {
    /// The load's clock starts.
    Begin,
    End,
}

impl Lab {
    /// Builds `scenario` for frames of `frame`, with `queues` queues at the sender.
    pub fn build(scenario: &Scenario, frame: FrameSize, queues: u32) -> Result<Self> {
        Self::build_over(scenario, frame, queues, false, &[Direction::Forward])
    }

    /// With `ipv6` the lab carries both versions, and its targets have IPv6 addresses. Only `directions`
    /// cross links.
    pub fn build_over(
        scenario: &Scenario,
        frame: FrameSize,
        queues: u32,
        ipv6: bool,
        directions: &[Direction],
    ) -> Result<Self> {
        let namespace = || -> Result<Namespace> {
            let namespace = Namespace::new()?;
            if ipv6 {
                namespace.enable_ipv6()?;
            }
            Ok(namespace)
        };
        if scenario.paths.len() > MOST_PATHS || scenario.links.len() > MOST_LINKS {
            bad_usage!(
                "a lab holds at most {MOST_PATHS} paths and {MOST_LINKS} links; use 'mimd-xdp sim'"
            );
        }
        links::check(scenario)?;
        privileges::require("building a lab", &[SYS_ADMIN, NET_ADMIN, NET_RAW])?;
        let mut lab = Self {
            sender: namespace()?,
            router: namespace()?,
            hosts: vec![],
            targets: vec![],
            delays: vec![],
            ways: directions.iter().map(|&direction| Way::new(scenario, direction)).collect(),
            ends: vec![],
            queues,
        };
        links::let_forward(&lab.router)?;
        if ipv6 {
            lab.router.sysctl("ipv6/conf/all/forwarding", "1")?;
        }
        let mtu = frame.ip_len().max(1500);
        let plug = |cable: Cable| -> Result<Vec<IpAddr>> {
            let mut addresses = vec![cable.plug()?.into()];
            if ipv6 {
                addresses.insert(0, cable.add_ipv6()?.into());
            }
            Ok(addresses)
        };
        let subnet = Ipv4Addr::new(198, 18, 0, 0);
        plug(Cable {
            ends: [(&lab.router, "edge"), (&lab.sender, SENDER_IFACE)],
            subnet,
            queues,
            mtu,
        })?;
        for (index, path) in scenario.paths.iter().enumerate() {
            let (host, port) = (namespace()?, format!("path{index}"));
            let subnet = Ipv4Addr::new(198, 19, index as u8, 0);
            let addresses = plug(Cable {
                ends: [(&lab.router, &port), (&host, REFLECTOR_IFACE)],
                subnet,
                queues: 1,
                mtu,
            })?;
            lab.hosts.push(host);
            lab.targets.push(Target {
                address: SocketAddr::new(addresses[0], DEFAULT_PORT),
                load: path.load.clone(),
            });
            lab.ends.push(addresses);
        }
        lab.delays = links::build(&lab.router, &lab.ways, &lab.ends, mtu)?;
        directions.iter().try_for_each(|&direction| lab.shape_for(frame, direction))?;
        Ok(lab)
    }

    /// Gives the links of `direction` their first capacities, for frames of `frame`. It must be no larger than the
    /// one that the lab was built for.
    pub fn shape_for(&self, frame: FrameSize, direction: Direction) -> Result<()> {
        let mut all = Commands::default();
        for Commands { tc, nft } in self.shapings(frame, direction).map(|shaping| shaping.all()) {
            (all.tc, all.nft) = (all.tc + &tc, all.nft + &nft);
        }
        self.apply(&all)?;
        // With load both ways, no core is spare.
        if let ([way], 1) = (&self.ways[..], self.queues) {
            self.forward_on_spare_core(direction, suits_spare_core(&way.scenario, frame));
        }
        Ok(())
    }

    fn shapings(
        &self,
        frame: FrameSize,
        direction: Direction,
    ) -> impl Iterator<Item = Shaping<'_>> {
        let ways = self.ways.iter().filter(move |way| way.direction == direction);
        ways.flat_map(move |way| way.shapings(&self.ends, frame))
    }

    fn apply(&self, commands: &Commands) -> Result<()> {
        commands.apply(&self.router)
    }

    /// A full shaper takes a timer interrupt for each packet. In a virtual machine those can use up
    /// most of a core, which must then not be the sender's. By default that is the highest.
    fn forward_on_spare_core(&self, direction: Direction, is_wanted: bool) {
        let [spare, _, ..] = allowed_cores()[..] else { return };
        let steer = |edge: &String| self.router.receive_on(edge, is_wanted.then_some(spare));
        if let Err(error) = self.edges(direction).iter().try_for_each(steer)
            && is_wanted
        {
            log::warn!("the lab forwards on the sender's core, since it cannot set RPS: {error}");
        }
    }

    /// The router's devices on which the load of `direction` comes in.
    fn edges(&self, direction: Direction) -> Vec<String> {
        match direction {
            Direction::Forward => vec!["edge".into()],
            Direction::Reverse => (0..self.hosts.len()).map(|path| format!("path{path}")).collect(),
        }
    }

    /// Packets of `direction` that the router could not take in. No link of the scenario lost them.
    pub(crate) fn edge_drops(&self, direction: Direction) -> Result<u64> {
        let drops = |edge: &String| {
            Ok(Interface::look_up(edge)?.drops().context("the kernel gave no counters")?.received)
        };
        self.router.enter(|| self.edges(direction).iter().map(drops).sum())
    }

    /// Changes capacities on time. The clock starts and ends as `cues` say, and with the run at the latest.
    pub fn play_changes(&self, run: &Settings, cues: &Receiver<Cue>) -> Result<()> {
        let mut changes = Vec::new();
        for shaping in self.shapings(run.frame_size, run.direction) {
            changes.extend(
                shaping
                    .link
                    .changes
                    .iter()
                    .map(|change| (change.at, shaping.capacity_at(change.at))),
            );
        }
        changes.sort_by(|a, b| a.0.total_cmp(&b.0));
        let Ok((Cue::Begin, began)) = cues.recv().map(|cue| (cue, Instant::now())) else {
            return Ok(());
        };
        for (time, command) in changes.iter().filter(|(time, _)| *time < run.duration) {
            if cues.recv_deadline(began + Duration::from_secs_f64(*time))
                != Err(RecvTimeoutError::Timeout)
            {
                break;
            }
            self.apply(command)?;
        }
        Ok(())
    }

    /// Starts `program reflect` at the end of every path. They send only where the lab has links for that.
    pub fn start_reflectors(&self, program: &Path) -> Result<Vec<Process>> {
        let sends = self.ways.iter().any(|way| way.direction == Direction::Reverse);
        let start = |host: &Namespace| {
            let mut command = host.command(program);
            command.args(["reflect", "--iface", REFLECTOR_IFACE]);
            Process::serving(command.args(SENDING.iter().filter(|_| sends)))
        };
        let directions: Vec<Direction> = self.ways.iter().map(|way| way.direction).collect();
        placing_reflectors(&directions, || self.hosts.iter().map(start).collect())
    }
}

/// Runs `start`, which starts the reflectors of a lab with links for `directions`. Where they are the only
/// senders they get a sender's core, and so keep off the spare one.
pub fn placing_reflectors<T>(directions: &[Direction], start: impl FnOnce() -> T) -> T {
    match (directions, allowed_cores().pop()) {
        ([Direction::Reverse], Some(core)) => pinned_while(core, start),
        _ => start(),
    }
}

fn suits_spare_core(scenario: &Scenario, frame: FrameSize) -> bool {
    let flows: usize =
        scenario.paths.iter().map(|path| path.load.flows.unwrap_or(1) as usize).sum();
    // Load that fits is better off on one core, where no hold-up of the router can bunch it.
    links::can_fill(scenario, frame)
        // A link's delay line carries its load in user space, and needs the spare core itself.
        && scenario.links.iter().all(|link| link.delay == 0.0)
        && flows <= SPARE_CORE_FLOWS
        && links::most_crossings(scenario, frame) <= SPARE_CORE_PPS
}
