//! A scenario with racks: a namespace for each host, around one router that holds every port and trunk as a link.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr},
};

use anyhow::{Context, Result};
use mimd_core::{input::printable, scenario::Scenario, settings::Direction, units::FrameSize};

use super::{Cable, MOST_LINKS, Namespace, links, shaping::Shaping};
use crate::{
    exit::bad_usage,
    net::privileges::{self, NET_ADMIN, NET_RAW, SYS_ADMIN},
};

/// Routing tables are numbered from these: for the packets of a host, and for those that come out of a link.
const HOST_TABLES: usize = 1000;
const LINK_TABLES: usize = 2000;

/// A network that exists until this is dropped.
pub struct Cluster {
    /// Holds `hostN` to each host, and `linkN` for each link.
    pub router: Namespace,
    /// In the scenario's order, each with [`Self::IFACE`].
    pub hosts: Vec<Namespace>,
}

impl Cluster {
    /// Each host's interface.
    pub const IFACE: &str = "mesh0";

    /// That of the host at `place`. The router has the one before.
    pub fn address(place: usize) -> Ipv4Addr {
        Ipv4Addr::new(198, 19, place as u8, 2)
    }

    /// Builds `scenario` for frames of `frame`.
    pub fn build(scenario: &Scenario, frame: FrameSize) -> Result<Self> {
        let count = scenario.mesh.as_ref().context("the scenario has no racks")?.layout.hosts.len();
        check(scenario)?;
        privileges::require("building a lab", &[SYS_ADMIN, NET_ADMIN, NET_RAW])?;
        let (router, mtu) = (Namespace::new()?, frame.ip_len().max(1500));
        links::let_forward(&router)?;
        let hosts = (0..count).map(|_| Namespace::new()).collect::<Result<Vec<_>>>()?;
        let mut ip = String::new();
        for (place, host) in hosts.iter().enumerate() {
            let ends = [(&router, &*format!("host{place}")), (host, Self::IFACE)];
            Cable { ends, subnet: Ipv4Addr::new(198, 19, place as u8, 0), queues: 1, mtu }
                .plug()?;
            ip += &format!("rule add iif host{place} table {}\n", HOST_TABLES + place);
        }
        for link in 0..scenario.links.len() {
            ip += &links::devices_of(link, mtu);
            ip += &format!("rule add iif exit{link} table {}\n", LINK_TABLES + link);
        }
        let ends = Vec::from_iter(scenario.paths.iter().filter_map(|path| path.load.mesh.as_ref()));
        // After its last link no table knows a packet, and the main one delivers it.
        let mut routes = BTreeSet::new();
        for (path, ends) in scenario.paths.iter().zip(&ends) {
            let tables = [HOST_TABLES + ends.from]
                .into_iter()
                .chain(path.hops.iter().map(|hop| LINK_TABLES + hop.link));
            routes.extend(tables.zip(&path.hops).map(|(table, hop)| {
                format!("route add {} dev link{} table {table}\n", Self::address(ends.to), hop.link)
            }));
        }
        router.ip(&(ip + &String::from_iter(routes)))?;
        links::fit_out(&router, scenario.links.iter().enumerate())?;
        let addresses =
            Vec::from_iter((0..count).map(|place| [IpAddr::from(Self::address(place))]));
        for (index, link) in scenario.links.iter().enumerate() {
            let receivers =
                BTreeSet::from_iter(links::crossing(scenario, index).map(|path| ends[path].to));
            let paths = receivers.into_iter().map(|host| &addresses[host][..]).collect();
            Shaping { index, link, paths, frame, direction: Direction::Forward }
                .all()
                .apply(&router)?;
        }
        Ok(Self { router, hosts })
    }
}

fn check(scenario: &Scenario) -> Result<()> {
    if scenario.links.len() > MOST_LINKS {
        bad_usage!("a lab holds at most {MOST_LINKS} links, two for each port; use 'mimd-xdp sim'");
    }
    if let Some(link) =
        scenario.links.iter().find(|link| link.delay > 0.0 || !link.changes.is_empty())
    {
        bad_usage!(
            "a lab with racks has neither delays nor changes, as '{}' does; use 'mimd-xdp sim'",
            printable(&link.name)
        );
    }
    if scenario.mesh.iter().flat_map(|mesh| &mesh.hangs).any(Option::is_some) {
        bad_usage!("no host of a lab hangs; use 'mimd-xdp sim'");
    }
    links::check(scenario)
}
