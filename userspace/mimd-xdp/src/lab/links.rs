//! A scenario's links inside the router: shapers, routes, delays and random loss.

use std::{fmt::Write, net::IpAddr};

use anyhow::Result;
use mimd_core::{
    input::printable,
    scenario::{Link, Scenario},
    units::FrameSize,
};

use super::{Namespace, delay::DelayLine};
use crate::exit::bad_usage;

const DEFAULT_QUEUE: f64 = 64.0;
/// Routing tables are numbered from these: for the sender's packets, for those that come out of a
/// link, and for those that are bound for a delay line.
pub const EDGE_TABLE: usize = 1000;
const LINK_TABLES: usize = 2000;
const DELAY_TABLES: usize = 3000;

/// Refuses what the kernel cannot be made to do.
pub(super) fn check(scenario: &Scenario) -> Result<()> {
    if let Some(link) = scenario.links.iter().find(|link| link.unfairness > 0.0) {
        bad_usage!(
            "the lab cannot build 'unfairness' of link '{}'; use 'mimd-xdp sim'",
            printable(&link.name)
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
    Ok(())
}

/// Builds the links, and leads each path through its own. They work while the delay lines live.
/// `ends` holds each path's addresses.
pub(super) fn build(
    router: &Namespace,
    scenario: &Scenario,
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
    for (index, link) in scenario.links.iter().enumerate() {
        // Without ARP a device addresses frames to itself, so both ends have the same MAC.
        let options = format!("address 02:00:00:00:00:01 mtu {mtu} numtxqueues 1 numrxqueues 1");
        writeln!(
            devices,
            "link add link{index} {options} type veth peer name exit{index} {options}"
        )?;
        writeln!(devices, "link set link{index} arp off up\nlink set exit{index} arp off up")?;
        let exit = delayed(format!("exit{index}"), link.delay, &mut ip)?;
        writeln!(ip, "rule add iif {exit} table {}", LINK_TABLES + index)?;
    }
    for (index, (path, addresses)) in scenario.paths.iter().zip(ends).enumerate() {
        // After its last link no table knows the path, and the main one delivers it.
        let tables =
            std::iter::once(EDGE_TABLE).chain(path.hops.iter().map(|hop| LINK_TABLES + hop.link));
        for (table, hop) in tables.zip(&path.hops) {
            for address in addresses {
                writeln!(
                    routes[usize::from(address.is_ipv6())],
                    "route add {address} dev link{} table {table}",
                    hop.link
                )?;
            }
        }
        delayed(format!("path{index}"), path.delay, &mut ip)?;
    }
    router.ip(&(devices + &ip + &routes[0]))?;
    if !routes[1].is_empty() {
        router.ip6(&(ip + &routes[1]))?;
    }

    let (mut tc, mut drops) = (String::new(), String::new());
    for (index, link) in scenario.links.iter().enumerate() {
        writeln!(tc, "qdisc add dev link{index} root handle 1: htb default 1")?;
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
    Ok(lines)
}

/// The `tc` commands that give every link its first capacity and its queue.
pub(super) fn shapers(scenario: &Scenario, frame: FrameSize) -> String {
    let shaper = |(index, link): (usize, &Link)| {
        let (rate, queue) = (rate_at(index, link, frame, 0.0), queue(link, frame));
        format!("{rate}\nqdisc replace dev link{index} parent 1:1 handle 2: pfifo limit {queue}\n")
    };
    scenario.links.iter().enumerate().map(shaper).collect()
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

/// The `tc` commands that change capacities, in order of time.
pub(super) fn changes(scenario: &Scenario, frame: FrameSize) -> Vec<(f64, String)> {
    let mut changes = Vec::new();
    for (index, link) in scenario.links.iter().enumerate() {
        changes.extend(
            link.changes.iter().map(|change| (change.at, rate_at(index, link, frame, change.at))),
        );
    }
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    changes
}

fn queue(link: &Link, frame: FrameSize) -> f64 {
    link.queue_packets(frame).unwrap_or(DEFAULT_QUEUE)
}

/// HTB counts frames without their FCS.
fn rate_at(index: usize, link: &Link, frame: FrameSize, time: f64) -> String {
    let (pps, bytes) = (link.capacity_at(time).pps(frame), frame.mean_without_fcs());
    let rate = (pps * bytes * 8.0).round();
    // A real link would go on sending its queue while our core is held up, and the bucket lets this
    // one make up for that. More would let a burst pass for capacity.
    let burst = ((pps * 0.005).min(queue(link, frame)) * bytes)
        .max(2.0 * frame.without_fcs() as f64)
        .round();
    format!(
        "class replace dev link{index} parent 1: classid 1:1 htb rate {rate}bit burst {burst} cburst {burst} quantum 60000"
    )
}
