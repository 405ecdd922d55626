//! A scenario built from namespaces, veth pairs and the kernel's shapers, with no link to the host.
//!
//! One router namespace holds every link as a veth pair whose sending end is shaped. A packet that
//! comes out of a link is routed by that link's own table, so each path crosses its links in its
//! own order. Each path ends in a namespace with a reflector, and acks go straight back.

mod netns;
mod process;

use std::{
    fmt::Write,
    net::{Ipv4Addr, SocketAddr},
    path::Path,
};

use anyhow::{Context, Result};
use mimd_core::{
    scenario::{Link, Scenario},
    target::{DEFAULT_PORT, Target},
    units::FrameSize,
};
pub use netns::Namespace;
pub use process::Process;

use crate::{
    exit::bad_usage,
    net::{
        ethtool,
        privileges::{self, NET_ADMIN, NET_RAW, SYS_ADMIN},
    },
};

/// The sender's interface.
pub const SENDER_IFACE: &str = "send0";
/// Each reflector's interface.
pub const REFLECTOR_IFACE: &str = "reflect0";
const MOST_PATHS: usize = 250;
const MOST_LINKS: usize = 250;
const DEFAULT_QUEUE: u32 = 64;
/// Routing tables from this number on are free.
const FIRST_TABLE: usize = 1000;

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
}

impl Lab {
    /// Builds `scenario` for frames of `frame`, with `queues` queues at the sender.
    pub fn build(scenario: &Scenario, frame: FrameSize, queues: u32) -> Result<Self> {
        if scenario.paths.len() > MOST_PATHS || scenario.links.len() > MOST_LINKS {
            bad_usage!("a lab holds at most {MOST_PATHS} paths and {MOST_LINKS} links");
        }
        privileges::require("building a lab", &[SYS_ADMIN, NET_ADMIN, NET_RAW])?;
        let mut lab = Self {
            sender: Namespace::new()?,
            router: Namespace::new()?,
            hosts: vec![],
            targets: vec![],
        };
        // Packets reach the router again from its own links, which a reverse-path filter would drop.
        for (key, value) in
            [("ip_forward", "1"), ("conf/all/rp_filter", "0"), ("conf/default/rp_filter", "0")]
        {
            lab.router.sysctl(&format!("ipv4/{key}"), value)?;
        }
        let mtu = frame.ip_len().max(1500);
        let subnet = Ipv4Addr::new(198, 18, 0, 0);
        Cable { ends: [(&lab.router, "edge"), (&lab.sender, SENDER_IFACE)], subnet, queues, mtu }
            .plug()?;
        for (index, path) in scenario.paths.iter().enumerate() {
            let (host, port) = (Namespace::new()?, format!("path{index}"));
            let subnet = Ipv4Addr::new(198, 19, index as u8, 0);
            let address = Cable {
                ends: [(&lab.router, &port), (&host, REFLECTOR_IFACE)],
                subnet,
                queues: 1,
                mtu,
            }
            .plug()?;
            lab.hosts.push(host);
            lab.targets.push(Target {
                address: SocketAddr::from((address, DEFAULT_PORT)),
                load: path.load.clone(),
            });
        }
        lab.router.ip(&routes(scenario, &lab.targets, mtu)?)?;
        let shapers =
            scenario.links.iter().enumerate().map(|(index, link)| shaper(index, link, frame));
        lab.router.tc(&shapers.collect::<String>())?;
        Ok(lab)
    }

    /// Starts `program reflect` at the end of every path.
    pub fn start_reflectors(&self, program: &Path) -> Result<Vec<Process>> {
        self.hosts.iter().map(|host| Process::reflector(program, host, REFLECTOR_IFACE)).collect()
    }
}

/// A veth pair between two namespaces.
pub struct Cable<'a> {
    /// The first end gets address 1 of the /24, and is the gateway of the second, which gets 2.
    pub ends: [(&'a Namespace, &'a str); 2],
    /// The /24.
    pub subnet: Ipv4Addr,
    /// Queues at each end.
    pub queues: u32,
    /// The MTU at each end.
    pub mtu: usize,
}

impl Cable<'_> {
    /// Creates the pair, and returns the second end's address.
    pub fn plug(&self) -> Result<Ipv4Addr> {
        let Self { ends: [(near, near_name), (far, far_name)], queues, mtu, .. } = self;
        let address = |host: u32| Ipv4Addr::from_bits(self.subnet.to_bits() + host);
        let options = format!("mtu {mtu} numtxqueues {queues} numrxqueues {queues}");
        near.ip(&format!(
            "link add {near_name} {options} type veth peer name {far_name} {options} netns {}",
            far.path()
        ))?;
        for (host, (namespace, name)) in (1..).zip(self.ends) {
            // A veth takes XDP_TX frames only with GRO on, and would leave checksums unfinished.
            let tune = || ethtool::enable_gro(name).and(ethtool::disable_tx_checksum(name));
            namespace
                .enter(|| tune().with_context(|| format!("cannot set the offloads of {name}")))?;
            namespace
                .ip(&format!("address add {}/24 dev {name}\nlink set {name} up", address(host)))?;
        }
        far.ip(&format!("route add default via {}", address(1)))?;
        Ok(address(2))
    }
}

/// The links, and the routes that lead each path through its own.
fn routes(scenario: &Scenario, targets: &[Target], mtu: usize) -> Result<String> {
    let mut lines = format!("rule add iif edge table {FIRST_TABLE}\n");
    for link in 0..scenario.links.len() {
        // Without ARP a device addresses frames to itself, so both ends have the same MAC.
        let options = format!("address 02:00:00:00:00:01 mtu {mtu} numtxqueues 1 numrxqueues 1");
        writeln!(lines, "link add link{link} {options} type veth peer name exit{link} {options}")?;
        writeln!(lines, "link set link{link} arp off up\nlink set exit{link} arp off up")?;
        writeln!(lines, "rule add iif exit{link} table {}", FIRST_TABLE + 1 + link)?;
    }
    for (path, target) in scenario.paths.iter().zip(targets) {
        // After its last link no table knows the path, and the main one delivers it.
        let tables = std::iter::once(0).chain(path.links.iter().map(|link| 1 + link));
        for (table, link) in tables.zip(&path.links) {
            writeln!(
                lines,
                "route add {} dev link{link} table {}",
                target.address.ip(),
                FIRST_TABLE + table
            )?;
        }
    }
    Ok(lines)
}

/// HTB over a drop-tail queue. HTB counts frames without their FCS.
fn shaper(index: usize, link: &Link, frame: FrameSize) -> String {
    let (pps, bytes) = (link.capacity.pps(frame), frame.without_fcs() as f64);
    let rate = (pps * bytes * 8.0).round();
    let queue = link.queue.unwrap_or(DEFAULT_QUEUE);
    // A real link would go on sending its queue while our core is held up, and the bucket lets this
    // one make up for that. More would let a burst pass for capacity.
    let burst = ((pps * 0.005).min(queue.into()).max(2.0) * bytes).round();
    format!(
        "qdisc add dev link{index} root handle 1: htb default 1\n\
         class add dev link{index} parent 1: classid 1:1 htb rate {rate}bit burst {burst} cburst {burst} quantum 60000\n\
         qdisc add dev link{index} parent 1:1 pfifo limit {queue}\n"
    )
}
