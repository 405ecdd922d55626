//! What the kernel knows of an interface.

use std::{
    net::{IpAddr, Ipv4Addr},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use netlink_packet_route::{
    RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink},
    address::{AddressAttribute, AddressMessage},
    link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp},
};

use super::netlink::Netlink;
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
    pub is_veth: bool,
    /// The id of the XDP program that was attached when we looked.
    pub xdp_program: Option<u32>,
    pub addresses: Vec<Ipv4Addr>,
}

/// What an interface has dropped so far, in its NIC, its driver and the kernel's backlog.
#[derive(Debug, Clone, Copy)]
pub struct Drops {
    pub received: u64,
    pub sent: u64,
}

impl Interface {
    /// Looks up an Ethernet interface that is up and has an IPv4 address.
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
            "{name} has no IPv4 address; give it one with 'ip address add ADDRESS/LEN dev {quoted}'"
        );
        Ok(iface)
    }

    /// Looks up an Ethernet interface in any state.
    pub fn look_up(name: &str) -> Result<Self> {
        let Ok(index) = nix::net::if_::if_nametoindex(name) else {
            bad_usage!("there is no interface '{name}'; 'ip link' lists those that exist");
        };
        let link = link(index).with_context(|| format!("cannot read the state of {name}"))?;
        if link.header.link_layer_type != LinkLayerType::Ether {
            bad_usage!(
                "{name} is not an Ethernet interface; give the NIC that carries the traffic"
            );
        }
        let [is_up, has_carrier] =
            [LinkFlags::Up, LinkFlags::LowerUp].map(|flag| link.header.flags.contains(flag));
        let addresses =
            addresses(index).with_context(|| format!("cannot list {name}'s addresses"))?;
        let mut iface =
            Self { name: name.to_owned(), index, is_up, has_carrier, addresses, ..Self::default() };
        link.attributes.into_iter().for_each(|attribute| iface.learn(attribute));
        Ok(iface)
    }

    fn learn(&mut self, attribute: LinkAttribute) {
        match attribute {
            LinkAttribute::Address(mac) => self.mac = mac.try_into().unwrap_or_default(),
            LinkAttribute::Mtu(mtu) => self.mtu = mtu as usize,
            LinkAttribute::LinkInfo(info) => {
                self.is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth))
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

    /// Waits until the link is back after an attach or a bind, or until a signal arrives.
    pub fn wait_for_carrier(&self, signals: &Signals) -> Result<()> {
        let deadline = Instant::now() + CARRIER_WAIT;
        while !link(self.index)?.header.flags.contains(LinkFlags::LowerUp)
            && signals.received().is_none()
        {
            if Instant::now() > deadline {
                bail!(
                    "{} lost its carrier when XDP was attached; see 'dmesg' for the driver's reason",
                    self.name
                );
            }
            thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    /// The name as one word of a shell command.
    pub fn quoted(&self) -> String {
        shlex::try_quote(&self.name).unwrap_or_default().into_owned()
    }

    pub fn drops(&self) -> Option<Drops> {
        link(self.index).ok()?.attributes.into_iter().find_map(|attribute| match attribute {
            LinkAttribute::Stats64(stats) => Some(Drops {
                // Drivers disagree on which of these counts a full ring, and some use two.
                received: stats.rx_dropped
                    + stats.rx_missed_errors.max(stats.rx_fifo_errors).max(stats.rx_over_errors),
                sent: stats.tx_dropped + stats.tx_errors,
            }),
            _ => None,
        })
    }

    pub fn exists(&self) -> bool {
        nix::net::if_::if_indextoname(self.index).is_ok_and(|name| !name.is_empty())
    }
}

fn link(index: u32) -> Result<LinkMessage> {
    let mut request = LinkMessage::default();
    request.header.index = index;
    match Netlink::open()?.ask(GetLink(request), 0)?.pop() {
        Some(NewLink(link)) => Ok(link),
        _ => bail!("the kernel did not describe interface {index}"),
    }
}

fn addresses(index: u32) -> Result<Vec<Ipv4Addr>> {
    let replies = Netlink::open()?.dump(GetAddress(AddressMessage::default()))?;
    let attributes = replies.into_iter().flat_map(|reply| match reply {
        NewAddress(address) if address.header.index == index => address.attributes,
        _ => Vec::new(),
    });
    let local = |attribute: AddressAttribute| match attribute {
        AddressAttribute::Local(IpAddr::V4(address)) => Some(address),
        _ => None,
    };
    Ok(attributes.filter_map(local).collect())
}
