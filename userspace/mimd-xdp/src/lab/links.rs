//! A scenario's links inside the router: shapers, routes, delays and random loss.

use std::{collections::HashMap, fmt::Write, net::IpAddr};

use anyhow::Result;
use mimd_core::{
    input::printable,
    scenario::{Discipline, Link, Scenario, Spread},
    settings::Direction,
    units::FrameSize,
};

use super::{
    Namespace,
    delay::DelayLine,
    shaping::{MOST_PRIORITIES, MOST_QUEUES, Shaping, queues_of},
};
use crate::exit::bad_usage;

/// Routing tables are numbered from these: for the sender's packets, for those that come out of a
/// forward link, and for those that are bound for a delay line or a reverse link.
pub const EDGE_TABLE: usize = 1000;
const LINK_TABLES: usize = 2000;
const DELAY_TABLES: usize = 3000;
const REVERSE_TABLES: usize = 4000;
/// The devices of reverse links are numbered from this.
const FIRST_REVERSE_LINK: usize = 500;

/// The links of one direction.
pub(super) struct Way {
    pub(super) direction: Direction,
    /// As its load meets it.
    pub(super) scenario: Scenario,
}

impl Way {
    pub(super) fn new(scenario: &Scenario, direction: Direction) -> Self {
        Self { direction, scenario: scenario.facing(direction) }
    }

    /// The number in the names of a link's devices.
    fn number(&self, link: usize) -> usize {
        link + if self.direction == Direction::Reverse { FIRST_REVERSE_LINK } else { 0 }
    }

    fn links(&self) -> impl Iterator<Item = (usize, &Link)> {
        (self.number(0)..).zip(&self.scenario.links)
    }

    /// Each link for frames of `frame`. `ends` holds each path's addresses.
    pub(super) fn shapings<'a>(
        &'a self,
        ends: &'a [Vec<IpAddr>],
        frame: FrameSize,
    ) -> impl Iterator<Item = Shaping<'a>> {
        self.links().enumerate().map(move |(place, (index, link))| {
            let paths = crossing(&self.scenario, place).map(|path| &ends[path][..]).collect();
            Shaping { index, link, paths, frame, direction: self.direction }
        })
    }
}

/// Refuses what the kernel cannot be made to do.
pub(super) fn check(scenario: &Scenario) -> Result<()> {
    for link in &scenario.links {
        let keys = [
            ("unfairness", link.unfairness > 0.0),
            ("jitter", link.jitter > 0.0),
            ("aqm", link.aqm.is_some()),
            ("other", link.other.is_some()),
            ("spread", link.spread == Spread::Packet && link.burst.is_some()),
        ];
        if let Some((key, _)) = keys.into_iter().find(|&(_, is_given)| is_given) {
            bad_usage!(
                "the lab cannot build '{key}' of link '{}'; use 'mimd-xdp sim'",
                printable(&link.name)
            );
        }
    }
    if let Some(path) = scenario.paths.iter().find(|path| path.drift != 0.0) {
        bad_usage!(
            "the lab has one clock, so it cannot build 'drift' of path '{}'; use 'mimd-xdp sim'",
            printable(&path.load.name)
        );
    }
    if let Some(path) =
        scenario.paths.iter().find(|path| path.hops.iter().any(|hop| hop.share < 1.0))
    {
        bad_usage!(
            "the lab cannot build the partial 'use' of path '{}'; use 'mimd-xdp sim'",
            printable(&path.load.name)
        );
    }
    for (index, link) in scenario.links.iter().enumerate() {
        let (paths, name) = (crossing(scenario, index).count(), printable(&link.name));
        if link.discipline == Discipline::Priority && paths > MOST_PRIORITIES {
            bad_usage!(
                "the lab has {MOST_PRIORITIES} priorities, and {paths} paths cross link '{name}'; use 'mimd-xdp sim'"
            );
        }
        if link.members as usize * queues_of(link, paths) > MOST_QUEUES {
            bad_usage!(
                "the lab cannot build so many queues for link '{name}'; use fewer members, or 'mimd-xdp sim'"
            );
        }
    }
    Ok(())
}

/// The positions of the paths that cross a link.
pub(super) fn crossing(scenario: &Scenario, link: usize) -> impl Iterator<Item = usize> {
    (0..scenario.paths.len())
        .filter(move |&path| scenario.paths[path].hops.iter().any(|hop| hop.link == link))
}

/// Builds the links, and leads each path through its own. They work while the delay lines live.
/// `ends` holds each path's addresses.
pub(super) fn build(
    router: &Namespace,
    ways: &[Way],
    ends: &[Vec<IpAddr>],
    mtu: usize,
) -> Result<Vec<DelayLine>> {
    let mut lines = Vec::new();
    let (mut devices, mut routes) = (String::new(), [String::new(), String::new()]);
    // These lines are the same for both IP versions.
    let mut ip = format!("rule add iif edge table {EDGE_TABLE}\n");
    // Returns the device from which the packets of `from` come after `seconds`.
    let mut delayed = |from: String, seconds: f64, ip: &mut String| -> Result<String> {
        if seconds == 0.0 {
            return Ok(from);
        }
        let (name, table) = (format!("delay{}", lines.len()), DELAY_TABLES + lines.len());
        lines.push(DelayLine::new(router, &name, seconds, mtu)?);
        writeln!(
            ip,
            "rule add iif {from} table {table}\nroute add default dev {name} table {table}"
        )?;
        Ok(name)
    };
    let mut exits = HashMap::new();
    for way in ways {
        for (index, link) in way.links() {
            devices += &devices_of(index, mtu);
            let exit = delayed(format!("exit{index}"), link.delay, &mut ip)?;
            match way.direction {
                Direction::Forward => {
                    writeln!(ip, "rule add iif {exit} table {}", LINK_TABLES + index)
                }
                Direction::Reverse => {
                    writeln!(
                        ip,
                        "route add default dev link{index} table {}",
                        REVERSE_TABLES + index
                    )
                }
            }?;
            exits.insert(index, exit);
        }
    }
    for (index, addresses) in ends.iter().enumerate() {
        let port = delayed(format!("path{index}"), ways[0].scenario.paths[index].delay, &mut ip)?;
        for way in ways {
            // After its last link nothing here knows the path, and the main table delivers it.
            let links = || way.scenario.paths[index].hops.iter().map(|hop| way.number(hop.link));
            for (before, link) in [None].into_iter().chain(links().map(Some)).zip(links()) {
                for address in addresses {
                    let routes = &mut routes[usize::from(address.is_ipv6())];
                    if way.direction == Direction::Forward {
                        let table = before.map_or(EDGE_TABLE, |before| LINK_TABLES + before);
                        writeln!(routes, "route add {address} dev link{link} table {table}")?;
                    } else {
                        let (from, table) =
                            (before.map_or(&port, |before| &exits[&before]), REVERSE_TABLES + link);
                        writeln!(routes, "rule add iif {from} from {address} table {table}")?;
                    }
                }
            }
        }
    }
    router.ip(&(devices + &ip + &routes[0]))?;
    if !routes[1].is_empty() {
        router.ip6(&(ip + &routes[1]))?;
    }
    fit_out(router, ways.iter().flat_map(Way::links))?;
    Ok(lines)
}

/// Has `router` forward packets, also those that reach it again from its own links.
pub(super) fn let_forward(router: &Namespace) -> Result<()> {
    [("ip_forward", "1"), ("conf/all/rp_filter", "0"), ("conf/default/rp_filter", "0")]
        .into_iter()
        .try_for_each(|(key, value)| router.sysctl(&format!("ipv4/{key}"), value))
}

/// The `ip` commands for the two ends of a link. Without ARP a device addresses frames to itself, so both have the
/// same MAC.
pub(super) fn devices_of(index: usize, mtu: usize) -> String {
    let options = format!("address 02:00:00:00:00:01 mtu {mtu} numtxqueues 1 numrxqueues 1");
    format!(
        "link add link{index} {options} type veth peer name exit{index} {options}\n\
         link set link{index} arp off up\nlink set exit{index} arp off up\n"
    )
}

/// Gives the devices of `links` their root queues and their random loss.
pub(super) fn fit_out<'a>(
    router: &Namespace,
    links: impl Iterator<Item = (usize, &'a Link)>,
) -> Result<()> {
    let (mut tc, mut drops) = (String::new(), String::new());
    for (index, link) in links {
        if link.burst.is_none() {
            writeln!(tc, "qdisc add dev link{index} root handle 1: htb default 1")?;
        }
        if link.loss > 0.0 {
            writeln!(
                drops,
                "iifname exit{index} numgen random mod 1000000 < {:.0} drop",
                link.loss * 1e6
            )?;
        }
    }
    router.tc(&tc)?;
    if !drops.is_empty() {
        router.nft(&format!(
            "table inet loss {{ chain cables {{ type filter hook forward priority 0;\n{drops} }}; }}"
        ))?;
    }
    Ok(())
}

/// Whether some link may be offered more than it carries.
pub(super) fn can_fill(scenario: &Scenario, frame: FrameSize) -> bool {
    scenario.links.iter().enumerate().any(|(index, link)| {
        let paths =
            scenario.paths.iter().filter(|path| path.hops.iter().any(|hop| hop.link == index));
        let offered: f64 =
            paths.map(|path| path.load.rate.map_or(f64::INFINITY, |rate| rate.pps(frame))).sum();
        capacities(link, frame).any(|capacity| offered > capacity)
    })
}

fn capacities(link: &Link, frame: FrameSize) -> impl Iterator<Item = f64> {
    let later = link.changes.iter().map(|change| change.capacity);
    later.chain([link.capacity]).map(move |capacity| capacity.pps(frame))
}

/// At most this many packets a second come out of all links together.
pub(super) fn most_crossings(scenario: &Scenario, frame: FrameSize) -> f64 {
    let highest = |link: &Link| capacities(link, frame).fold(0.0, f64::max);
    let mut offered = vec![0.0; scenario.links.len()];
    for path in &scenario.paths {
        let mut most = f64::INFINITY;
        for hop in &path.hops {
            most = most.min(highest(&scenario.links[hop.link]));
            offered[hop.link] += most;
        }
    }
    scenario.links.iter().zip(offered).map(|(link, offered)| highest(link).min(offered)).sum()
}
