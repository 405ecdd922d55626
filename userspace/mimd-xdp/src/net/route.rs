//! Next hops and their MACs, from the kernel's routes and neighbours.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::Ipv4Addr,
    thread,
    time::{Duration, Instant},
};

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetNeighbour, GetRoute, NewNeighbour, NewRoute},
    neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage},
    route::{RouteAddress, RouteAttribute, RouteMessage, RouteType},
};

use super::{iface::Interface, netlink::Netlink};
use crate::wire::frame::Mac;

/// How packets to a destination leave the interface.
#[derive(Debug, Clone, Copy)]
pub struct Hop {
    /// Always one of the interface's own addresses.
    pub source: Ipv4Addr,
    pub next: Ipv4Addr,
}

pub struct Router<'a> {
    netlink: Netlink,
    iface: &'a Interface,
}

impl<'a> Router<'a> {
    pub fn new(iface: &'a Interface) -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open()?, iface })
    }

    pub fn hop(&self, destination: Ipv4Addr) -> io::Result<Hop> {
        let mut request = RouteMessage::default();
        request.header.address_family = AddressFamily::Inet;
        request.header.destination_prefix_length = 32;
        request.attributes = vec![
            RouteAttribute::Destination(RouteAddress::Inet(destination)),
            RouteAttribute::Oif(self.iface.index),
        ];
        let Some(NewRoute(route)) = self.netlink.ask(GetRoute(request), 0)?.pop() else {
            return Err(io::ErrorKind::NetworkUnreachable.into());
        };
        match route.header.kind {
            RouteType::Unicast => {}
            RouteType::Local => return Err(io::Error::other("it is this machine's own address")),
            _ => return Err(io::Error::other("it is not a unicast address")),
        }
        let mut hop = Hop { source: self.iface.addresses[0], next: destination };
        for attribute in route.attributes {
            match attribute {
                RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => hop.next = gateway,
                RouteAttribute::PrefSource(RouteAddress::Inet(source))
                    if self.iface.addresses.contains(&source) =>
                {
                    hop.source = source;
                }
                _ => {}
            }
        }
        Ok(hop)
    }

    /// The MACs of those `neighbours` that answer. A handshake has usually resolved them already.
    pub fn resolve(&self, neighbours: &HashSet<Ipv4Addr>) -> io::Result<HashMap<Ipv4Addr, Mac>> {
        let deadline = Instant::now() + Duration::from_secs(1);
        let mut known = self.neighbours()?;
        for &neighbour in neighbours.iter().filter(|neighbour| !known.contains_key(neighbour)) {
            self.solicit(neighbour)?;
        }
        while neighbours.iter().any(|neighbour| !known.contains_key(neighbour))
            && Instant::now() < deadline
        {
            thread::sleep(Duration::from_millis(10));
            known.extend(self.neighbours()?);
        }
        Ok(known)
    }

    fn neighbour_message(&self) -> NeighbourMessage {
        let mut message = NeighbourMessage::default();
        message.header.family = AddressFamily::Inet;
        message
    }

    /// Has the kernel resolve `neighbour` as if a packet were waiting for it.
    fn solicit(&self, neighbour: Ipv4Addr) -> io::Result<()> {
        let mut request = self.neighbour_message();
        request.header.ifindex = self.iface.index;
        request.header.flags = NeighbourFlags::Use;
        request.attributes =
            vec![NeighbourAttribute::Destination(NeighbourAddress::Inet(neighbour))];
        self.netlink.ask(NewNeighbour(request), NLM_F_CREATE).map(drop)
    }

    /// The kernel gives a link-layer address only for entries that are valid.
    fn neighbours(&self) -> io::Result<HashMap<Ipv4Addr, Mac>> {
        let mut known = HashMap::new();
        for reply in self.netlink.dump(GetNeighbour(self.neighbour_message()))? {
            let NewNeighbour(entry) = reply else { continue };
            let (mut address, mut mac) = (None, None);
            for attribute in entry.attributes {
                match attribute {
                    NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                        address = Some(ip)
                    }
                    NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::try_from(bytes).ok(),
                    _ => {}
                }
            }
            known.extend(address.zip(mac).filter(|_| entry.header.ifindex == self.iface.index));
        }
        Ok(known)
    }
}
