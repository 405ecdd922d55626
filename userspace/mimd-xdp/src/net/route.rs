//! Source addresses and next hops, from the kernel's routes and rules.

use std::{io, net::IpAddr};

use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetRoute, NewRoute},
    route::{RouteAddress, RouteAttribute, RouteMessage, RouteType, RouteVia},
};

use super::{
    iface::{Interface, is_link_local},
    netlink::Netlink,
};
use crate::wire::Ends;

/// How a flow's packets leave the interface.
#[derive(Debug, Clone, Copy)]
pub struct Hop {
    pub next: IpAddr,
    /// The kernel takes this route only when it is told to use the interface.
    pub is_forced: bool,
}

pub struct Router<'a> {
    netlink: Netlink,
    iface: &'a Interface,
}

impl<'a> Router<'a> {
    pub fn new(iface: &'a Interface) -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open()?, iface })
    }

    /// The one of the interface's own addresses that suits `destination` best.
    pub fn source(&self, destination: IpAddr) -> io::Result<IpAddr> {
        let mut own = self.iface.addresses.iter().copied().filter(|own| {
            own.is_ipv4() == destination.is_ipv4()
                && is_link_local(*own) == is_link_local(destination)
        });
        let Some(first) = own.next() else {
            let version = if destination.is_ipv4() { 4 } else { 6 };
            return Err(io::Error::other(format!("it has no IPv{version} address to send from")));
        };
        if own.next().is_none() {
            return Ok(first);
        }
        let route = self.look_up(request(destination), true)?;
        let preferred = route.iter().find_map(|attribute| match attribute {
            RouteAttribute::PrefSource(source) => ip(source),
            _ => None,
        });
        Ok(preferred.filter(|source| self.iface.addresses.contains(source)).unwrap_or(first))
    }

    /// The route that a UDP socket's packets would take, by the same rules and the same hash.
    pub fn hop(&self, ends: Ends, dscp: u8) -> io::Result<Hop> {
        let mut request = request(ends.peer.ip());
        request.header.source_prefix_length = request.header.destination_prefix_length;
        request.header.tos = dscp << 2;
        request.attributes.extend([
            RouteAttribute::Source(ends.local.ip().into()),
            RouteAttribute::IpProto(libc::IPPROTO_UDP as u8),
            RouteAttribute::Sport(ends.local.port()),
            RouteAttribute::Dport(ends.peer.port()),
        ]);
        request
            .attributes
            .extend(ends.peer.is_ipv6().then(|| RouteAttribute::Flowlabel(ends.flow_label())));
        // Told the interface, the kernel would always take the first of several next hops.
        let may_choose = !self.iface.is_enslaved && !is_link_local(ends.peer.ip());
        let chosen = may_choose
            .then(|| self.look_up(request.clone(), false).ok())
            .flatten()
            .filter(|route| route.contains(&RouteAttribute::Oif(self.iface.index)));
        let mut hop = Hop { next: ends.peer.ip(), is_forced: chosen.is_none() };
        for attribute in chosen.map_or_else(|| self.look_up(request, true), Ok)? {
            match attribute {
                RouteAttribute::Gateway(gateway) => hop.next = ip(&gateway).unwrap_or(hop.next),
                RouteAttribute::Via(RouteVia::Inet6(gateway)) => hop.next = gateway.into(),
                RouteAttribute::EncapType(_) => {
                    return Err(io::Error::other(
                        "its route encapsulates packets, which AF_XDP would skip",
                    ));
                }
                _ => {}
            }
        }
        Ok(hop)
    }

    fn look_up(
        &self,
        mut request: RouteMessage,
        is_forced: bool,
    ) -> io::Result<Vec<RouteAttribute>> {
        request.attributes.extend(is_forced.then_some(RouteAttribute::Oif(self.iface.index)));
        let Some(NewRoute(route)) = self.netlink.ask(GetRoute(request), 0)?.pop() else {
            return Err(io::ErrorKind::NetworkUnreachable.into());
        };
        unicast(route.header.kind).map_err(io::Error::other)?;
        Ok(route.attributes)
    }
}

/// Why this machine would not send to each of `addresses`, where the address itself is the reason.
/// It only asks the kernel, and sends nothing.
pub fn objections(
    addresses: impl Iterator<Item = IpAddr>,
) -> io::Result<Vec<Option<&'static str>>> {
    let netlink = Netlink::open()?;
    let objection =
        |address: IpAddr| match netlink.ask(GetRoute(request(address)), 0).ok()?.pop()? {
            NewRoute(route) => unicast(route.header.kind).err(),
            _ => None,
        };
    Ok(addresses.map(objection).collect())
}

fn unicast(kind: RouteType) -> Result<(), &'static str> {
    match kind {
        RouteType::Unicast => Ok(()),
        RouteType::Local | RouteType::Anycast => Err("it is this machine's own address"),
        RouteType::Broadcast => Err("it is a subnet's broadcast address"),
        _ => Err("it is not a unicast address"),
    }
}

pub(super) fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn request(destination: IpAddr) -> RouteMessage {
    let mut request = RouteMessage::default();
    request.header.address_family = family(destination);
    request.header.destination_prefix_length = if destination.is_ipv4() { 32 } else { 128 };
    request.attributes = vec![RouteAttribute::Destination(destination.into())];
    request
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}
