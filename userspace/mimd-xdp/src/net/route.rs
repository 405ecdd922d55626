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

/// How a flow's packets leave this host.
#[derive(Debug, Clone, Copy)]
pub struct Egress {
    pub ifindex: u32,
    pub next: IpAddr,
    /// The kernel takes this route only when it is told to use the interface.
    pub is_forced: bool,
    /// The peer is this machine, and they cross no network.
    pub stays_here: bool,
}

/// Routes through one interface, for frames that bypass the kernel's stack.
pub struct Router {
    netlink: Netlink,
    iface: Interface,
}

impl Router {
    pub fn new(iface: &Interface) -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open()?, iface: iface.clone() })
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
        Ok(preferred_source(&route)
            .filter(|source| self.iface.addresses.contains(source))
            .unwrap_or(first))
    }

    /// The route that a UDP socket's packets would take, by the same rules and the same hash.
    pub fn hop(&self, ends: Ends, dscp: u8) -> io::Result<Egress> {
        let request = flow_request(ends, dscp);
        // Told the interface, the kernel would always take the first of several next hops.
        let may_choose = !self.iface.is_enslaved && !is_link_local(ends.peer.ip());
        let chosen = may_choose
            .then(|| self.look_up(request.clone(), false).ok())
            .flatten()
            .filter(|route| route.contains(&RouteAttribute::Oif(self.iface.index)));
        let mut hop = Egress {
            ifindex: self.iface.index,
            next: ends.peer.ip(),
            is_forced: chosen.is_none(),
            stays_here: false,
        };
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

    fn look_up(&self, request: RouteMessage, is_forced: bool) -> io::Result<Vec<RouteAttribute>> {
        let route = look_up(&self.netlink, request, is_forced.then_some(self.iface.index))?;
        unicast(route.header.kind).map_err(io::Error::other)?;
        Ok(route.attributes)
    }
}

/// Routes as the kernel's own sockets take them: through any interface, or to this machine itself.
pub struct KernelRoutes(Netlink);

impl KernelRoutes {
    pub fn new() -> io::Result<Self> {
        Netlink::open().map(Self)
    }

    /// The address from which the kernel would send to `destination`, and how, if need be through a
    /// `forced` interface.
    pub fn source(&self, destination: IpAddr, forced: Option<u32>) -> io::Result<(IpAddr, Egress)> {
        let (route, hop) = self.look_up(request(destination), destination, forced)?;
        let source = preferred_source(&route)
            .ok_or_else(|| io::Error::other("this machine has no address to send from"))?;
        Ok((source, hop))
    }

    /// The kernel finds the next hop itself, so that is left as the peer.
    pub fn hop(&self, ends: Ends, dscp: u8, forced: Option<u32>) -> io::Result<Egress> {
        Ok(self.look_up(flow_request(ends, dscp), ends.peer.ip(), forced)?.1)
    }

    /// Why `address` is no host elsewhere, if it is none. This only asks the kernel, and sends nothing.
    pub fn objection(&self, address: IpAddr) -> Option<Objection> {
        unicast(look_up(&self.0, request(address), None).ok()?.header.kind).err()
    }

    fn look_up(
        &self,
        request: RouteMessage,
        next: IpAddr,
        forced: Option<u32>,
    ) -> io::Result<(Vec<RouteAttribute>, Egress)> {
        let route = look_up(&self.0, request, forced)?;
        let stays_here = match unicast(route.header.kind) {
            Ok(()) => false,
            Err(Objection::Own) => true,
            Err(objection) => return Err(io::Error::other(objection)),
        };
        let ifindex = route.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Oif(ifindex) => Some(*ifindex),
            _ => None,
        });
        let ifindex = forced.or(ifindex).ok_or(io::ErrorKind::NetworkUnreachable)?;
        Ok((route.attributes, Egress { ifindex, next, is_forced: forced.is_some(), stays_here }))
    }
}

/// What an address is, where it is no host elsewhere.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Objection {
    #[error("it is this machine's own address")]
    Own,
    #[error("it is a subnet's broadcast address")]
    Broadcast,
    #[error("it is not a unicast address")]
    NotUnicast,
}

fn look_up(
    netlink: &Netlink,
    mut request: RouteMessage,
    forced: Option<u32>,
) -> io::Result<RouteMessage> {
    request.attributes.extend(forced.map(RouteAttribute::Oif));
    match netlink.ask(GetRoute(request), 0)?.pop() {
        Some(NewRoute(route)) => Ok(route),
        _ => Err(io::ErrorKind::NetworkUnreachable.into()),
    }
}

fn preferred_source(route: &[RouteAttribute]) -> Option<IpAddr> {
    route.iter().find_map(|attribute| match attribute {
        RouteAttribute::PrefSource(source) => ip(source),
        _ => None,
    })
}

fn flow_request(ends: Ends, dscp: u8) -> RouteMessage {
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
    request
}

fn unicast(kind: RouteType) -> Result<(), Objection> {
    match kind {
        RouteType::Unicast => Ok(()),
        RouteType::Local | RouteType::Anycast => Err(Objection::Own),
        RouteType::Broadcast => Err(Objection::Broadcast),
        _ => Err(Objection::NotUnicast),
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
