//! What the kernel knows of an interface.

use std::{
    io,
    net::IpAddr,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use netlink_packet_route::{
    RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink},
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
    link::{
        InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
        LinkMessage, LinkXdp, Stats64, VlanProtocol,
    },
};
use nix::errno::Errno;

use super::{driver::Driver, ethtool, netlink::Netlink};
use crate::{exit::bad_usage, signals::Signals, wire::frame::Mac};

/// Attaching a program resets some NICs, and ixgbe takes up to 12 s to come back.
const CARRIER_WAIT: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Default)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mac: Mac,
    pub mtu: usize,
    pub is_up: bool,
    pub has_carrier: bool,
    /// XDP and AF_XDP need Ethernet frames, which loopback and IP tunnels lack.
    pub is_ethernet: bool,
    pub is_veth: bool,
    pub driver_name: Option<String>,
    /// The id of the XDP program that was attached when we looked.
    pub xdp_program: Option<u32>,
    /// Those that are ready for use, with link-local ones last.
    pub addresses: Vec<IpAddr>,
    /// Its 802.1Q id, if it is a VLAN.
    pub vlan: Option<u16>,
    /// The index of the interface that it is built on, if that is in this namespace.
    pub lower: Option<u32>,
    /// Whether it belongs to a VRF, a bond or a bridge.
    pub is_enslaved: bool,
}

/// What an interface has dropped so far, in its NIC, its driver and the kernel's backlog.
#[derive(Debug, Clone, Copy, Default)]
pub struct Drops {
    pub received: u64,
    pub sent: u64,
}

impl From<Stats64> for Drops {
    fn from(stats: Stats64) -> Self {
        Self {
            // Drivers disagree on which of these counts a full ring, and some use two.
            received: stats.rx_dropped
                + stats.rx_missed_errors.max(stats.rx_fifo_errors).max(stats.rx_over_errors),
            sent: stats.tx_dropped + stats.tx_errors,
        }
    }
}

impl Interface {
    /// Looks up an interface that is up and has an address.
    pub fn open(name: &str) -> Result<Self> {
        let iface = Self::look_up(name)?;
        let quoted = iface.quoted();
        ensure!(iface.is_up, "{name} is down; bring it up with 'ip link set {quoted} up'");
        ensure!(
            iface.has_carrier,
            "{name} has no carrier, so its link is down; check the cable and the other end"
        );
        ensure!(
            !iface.addresses.is_empty(),
            "{name} has no IPv4 address and no IPv6 address; give it one with 'ip address add ADDRESS/LEN dev {quoted}'"
        );
        Ok(iface)
    }

    pub fn index_of(name: &str) -> Result<u32> {
        match nix::net::if_::if_nametoindex(name) {
            // The others are for a name that none can have.
            Err(Errno::ENODEV | Errno::EINVAL | Errno::ENAMETOOLONG) => {
                bad_usage!("there is no interface '{name}'; 'ip link' lists those that exist")
            }
            index => index.with_context(|| format!("cannot look up the interface '{name}'")),
        }
    }

    /// The zone of a link-local address is an interface's name or its index.
    pub fn index_of_zone(zone: &str) -> Result<u32> {
        let by_number = zone.parse().ok().filter(|&index| name_of(index).is_some());
        Self::index_of(zone).or_else(|error| by_number.ok_or(error))
    }

    pub fn by_index(index: u32) -> Result<Self> {
        ensure!(!is_removed(index), "interface {index} was removed");
        let name = nix::net::if_::if_indextoname(index)
            .with_context(|| format!("cannot look up interface {index}"))?;
        Self::look_up(&name.to_string_lossy())
    }

    /// Looks up an interface in any state.
    pub fn look_up(name: &str) -> Result<Self> {
        let index = Self::index_of(name)?;
        let link = link(index).with_context(|| format!("cannot read the state of {name}"))?;
        let is_ethernet = link.header.link_layer_type == LinkLayerType::Ether;
        let [is_up, has_carrier] =
            [LinkFlags::Up, LinkFlags::LowerUp].map(|flag| link.header.flags.contains(flag));
        let addresses =
            addresses(index).with_context(|| format!("cannot list {name}'s addresses"))?;
        let mut iface = Self {
            name: name.to_owned(),
            index,
            is_up,
            has_carrier,
            is_ethernet,
            driver_name: ethtool::driver(name),
            addresses,
            ..Self::default()
        };
        let lower_is_foreign =
            link.attributes.iter().any(|item| matches!(item, LinkAttribute::LinkNetNsId(_)));
        link.attributes.into_iter().for_each(|attribute| iface.learn(attribute));
        iface.lower = iface.lower.filter(|_| !lower_is_foreign);
        Ok(iface)
    }

    /// The name of the interface for VLAN `id` on this one.
    pub fn vlan_above(&self, id: u16) -> Result<Option<String>> {
        let links = Netlink::open()?.dump(GetLink(LinkMessage::default()))?;
        Ok(links.into_iter().find_map(|reply| {
            let NewLink(link) = reply else { return None };
            let mut above = Self::default();
            link.attributes.into_iter().for_each(|attribute| above.learn(attribute));
            name_of(link.header.index)
                .filter(|_| (above.vlan, above.lower) == (Some(id), Some(self.index)))
        }))
    }

    fn learn(&mut self, attribute: LinkAttribute) {
        match attribute {
            LinkAttribute::Address(mac) => self.mac = mac.try_into().unwrap_or_default(),
            LinkAttribute::Mtu(mtu) => self.mtu = mtu as usize,
            LinkAttribute::Link(index) => self.lower = Some(index),
            LinkAttribute::Controller(_) => self.is_enslaved = true,
            LinkAttribute::LinkInfo(info) => {
                self.is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth));
                self.vlan = info.iter().find_map(vlan_id);
            }
            LinkAttribute::Xdp(state) => {
                self.xdp_program = state.into_iter().find_map(|item| match item {
                    LinkXdp::ProgId(id) => Some(id),
                    _ => None,
                });
            }
            _ => {}
        }
    }

    /// Waits until the link is back from a reset, or until a signal arrives. Says whether it was in time.
    pub fn wait_for_carrier(&self, signals: &Signals) -> Result<bool> {
        let deadline = Instant::now() + CARRIER_WAIT;
        while !link(self.index)?.header.flags.contains(LinkFlags::LowerUp)
            && signals.received().is_none()
        {
            if Instant::now() > deadline {
                return Ok(false);
            }
            thread::sleep(Duration::from_millis(50));
        }
        Ok(true)
    }

    pub fn driver(&self) -> &'static Driver {
        Driver::named(self.driver_name.as_deref().unwrap_or_default())
    }

    /// Whether its driver may spread a frame over several buffers.
    pub fn needs_multi_buffer(&self) -> bool {
        self.mtu > self.driver().one_buffer_mtu
    }

    /// The name as one word of a shell command.
    pub fn quoted(&self) -> String {
        shlex::try_quote(&self.name).unwrap_or_default().into_owned()
    }

    pub fn drops(&self) -> Option<Drops> {
        drops(self.index)
    }

    /// A figure that changes whenever the link goes down or comes up.
    pub fn link_changes(&self) -> Option<(bool, u32)> {
        let link = link(self.index).ok()?;
        link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::CarrierChanges(changes) => {
                Some((link.header.flags.contains(LinkFlags::Up), *changes))
            }
            _ => None,
        })
    }

    pub fn exists(&self) -> bool {
        !is_removed(self.index)
    }
}

/// Asking may fail for other causes, such as a lack of descriptors.
fn is_removed(index: u32) -> bool {
    link(index).is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
}

pub fn name_of(index: u32) -> Option<String> {
    nix::net::if_::if_indextoname(index).ok()?.into_string().ok().filter(|name| !name.is_empty())
}

/// The kernel's standard counters.
pub fn drops(index: u32) -> Option<Drops> {
    link(index).ok()?.attributes.into_iter().find_map(|attribute| match attribute {
        LinkAttribute::Stats64(stats) => Some(stats.into()),
        _ => None,
    })
}

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn vlan_id(info: &LinkInfo) -> Option<u16> {
    let LinkInfo::Data(InfoData::Vlan(vlan)) = info else { return None };
    let id =
        vlan.iter().find_map(|item| if let InfoVlan::Id(id) = item { Some(*id) } else { None });
    id.filter(|_| vlan.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Q)))
}

fn link(index: u32) -> io::Result<LinkMessage> {
    let mut request = LinkMessage::default();
    request.header.index = index;
    match Netlink::open()?.ask(GetLink(request), 0)?.pop() {
        Some(NewLink(link)) => Ok(link),
        _ => Err(io::Error::other(format!("the kernel did not describe interface {index}"))),
    }
}

fn addresses(index: u32) -> Result<Vec<IpAddr>> {
    let replies = Netlink::open()?.dump(GetAddress(AddressMessage::default()))?;
    let attributes = replies.into_iter().flat_map(|reply| match reply {
        NewAddress(AddressMessage { header, attributes, .. })
            if header.index == index && !header.flags.contains(AddressHeaderFlags::Tentative) =>
        {
            attributes
        }
        _ => Vec::new(),
    });
    let own = |attribute: AddressAttribute| match attribute {
        AddressAttribute::Local(address @ IpAddr::V4(_))
        | AddressAttribute::Address(address @ IpAddr::V6(_)) => Some(address),
        _ => None,
    };
    let mut addresses: Vec<IpAddr> = attributes.filter_map(own).collect();
    addresses.sort_by_key(|&address| is_link_local(address));
    Ok(addresses)
}
