//! Next hops' MACs, from the kernel's ARP and neighbour discovery.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::IpAddr,
    thread,
    time::{Duration, Instant},
};

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::{
    RouteNetlinkMessage::{DelNeighbour, GetNeighbour, NewNeighbour},
    neighbour::{
        NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
    },
};

use super::{iface::Interface, netlink::Netlink, route::family};
use crate::wire::frame::Mac;

pub struct Neighbours {
    netlink: Netlink,
    ifindex: u32,
}

struct Entry {
    address: IpAddr,
    mac: Mac,
    /// The kernel learnt it by asking, and can again.
    is_learnt: bool,
}

impl Neighbours {
    pub fn new(iface: &Interface) -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open()?, ifindex: iface.index })
    }

    /// The MACs of those `neighbours` that answer. A handshake has usually resolved them already.
    pub fn resolve(&self, neighbours: &HashSet<IpAddr>) -> io::Result<HashMap<IpAddr, Mac>> {
        let deadline = Instant::now() + Duration::from_secs(1);
        let mut known = self.known()?;
        for &neighbour in neighbours.iter().filter(|neighbour| !known.contains_key(neighbour)) {
            self.solicit(neighbour)?;
        }
        while neighbours.iter().any(|neighbour| !known.contains_key(neighbour))
            && Instant::now() < deadline
        {
            thread::sleep(Duration::from_millis(10));
            known.extend(self.known()?);
        }
        Ok(known)
    }

    /// Has the kernel forget `neighbours` and ask anew. Left alone, it would trust an old MAC for
    /// half a minute or more. Entries that someone set are kept.
    pub fn ask_again(&self, neighbours: &HashSet<IpAddr>) -> io::Result<()> {
        for entry in self.entries()? {
            if entry.is_learnt && neighbours.contains(&entry.address) {
                self.netlink.ask(DelNeighbour(self.message(entry.address)), 0)?;
            }
        }
        let known = self.known()?;
        neighbours
            .iter()
            .filter(|neighbour| !known.contains_key(neighbour))
            .try_for_each(|&neighbour| self.solicit(neighbour))
    }

    pub fn known(&self) -> io::Result<HashMap<IpAddr, Mac>> {
        Ok(self.entries()?.into_iter().map(|entry| (entry.address, entry.mac)).collect())
    }

    fn message(&self, neighbour: IpAddr) -> NeighbourMessage {
        let mut message = NeighbourMessage::default();
        (message.header.family, message.header.ifindex) = (family(neighbour), self.ifindex);
        message.attributes = vec![NeighbourAttribute::Destination(match neighbour {
            IpAddr::V4(ip) => NeighbourAddress::Inet(ip),
            IpAddr::V6(ip) => NeighbourAddress::Inet6(ip),
        })];
        message
    }

    /// Has the kernel resolve `neighbour` as if a packet were waiting for it.
    fn solicit(&self, neighbour: IpAddr) -> io::Result<()> {
        let mut request = self.message(neighbour);
        request.header.flags = NeighbourFlags::Use;
        self.netlink.ask(NewNeighbour(request), NLM_F_CREATE).map(drop)
    }

    /// The kernel gives a link-layer address only for entries that are valid.
    fn entries(&self) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for reply in self.netlink.dump(GetNeighbour(NeighbourMessage::default()))? {
            let NewNeighbour(NeighbourMessage { header, attributes, .. }) = reply else { continue };
            let (mut address, mut mac) = (None, None);
            for attribute in attributes {
                match attribute {
                    NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                        address = Some(ip.into())
                    }
                    NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                        address = Some(ip.into())
                    }
                    NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::try_from(bytes).ok(),
                    _ => {}
                }
            }
            let is_learnt =
                !matches!(header.state, NeighbourState::Permanent | NeighbourState::Noarp)
                    && !header.flags.contains(NeighbourFlags::ExtLearned);
            let found = address.zip(mac).filter(|_| header.ifindex == self.ifindex);
            entries.extend(found.map(|(address, mac)| Entry { address, mac, is_learnt }));
        }
        Ok(entries)
    }
}
