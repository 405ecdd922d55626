//! The devices that a packet may pass in this host besides the one that its route names: a bridge's
//! ports, a bond's members, a VLAN's NIC, and whatever carries a tunnel.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use netlink_packet_route::{
    RouteNetlinkMessage::GetLink,
    link::{LinkMessage, Stats64},
};

use super::{
    iface::Drops,
    netlink::{Netlink, attribute, number, text},
};

const IFINFOMSG_LEN: usize = 16;
/// These hand every packet to the device that they are built on.
const STACKED: [&str; 7] = ["dsa", "ipvlan", "ipvtap", "macsec", "macvlan", "macvtap", "vlan"];
/// These hand it to a member or to the wire. A NIC has no kind.
const DIRECT: [&str; 6] = ["", "bond", "bridge", "dummy", "team", "vrf"];
const PAIRED: [&str; 2] = ["netkit", "veth"];

#[derive(Debug, Clone, Default)]
pub struct Device {
    pub name: String,
    /// As `ip link add` names it.
    pub kind: String,
    /// The device that it is built on or paired with, if that is in this namespace.
    lower: Option<u32>,
    controller: Option<u32>,
    pub drops: Option<Drops>,
}

impl Device {
    /// Whether what it counts as dropped on the way out is what the device under it refused.
    pub fn repeats_lower(&self) -> bool {
        self.lower.is_some() && STACKED.contains(&&*self.kind)
    }

    /// Whether its packets go on by routes or rules that are not known here, as a tunnel's do.
    fn leads_anywhere(&self) -> bool {
        let ends_elsewhere = PAIRED.contains(&&*self.kind) && self.lower.is_none();
        // A tap on a bridge leads to a guest, whereas a tun device is a tunnel in user space.
        let is_guests = self.kind == "tun" && self.controller.is_some();
        !ends_elsewhere
            && !is_guests
            && !DIRECT.contains(&&*self.kind)
            && !STACKED.contains(&&*self.kind)
    }
}

/// All of a namespace's, by index.
pub struct Devices(pub BTreeMap<u32, Device>);

impl Devices {
    pub fn read() -> io::Result<Self> {
        let links = Netlink::open()?.dump_raw(GetLink(LinkMessage::default()))?;
        Ok(Self(links.iter().filter_map(|link| device(link)).collect()))
    }

    /// The devices `routed`, and all that their packets may pass.
    pub fn passed_with(&self, routed: impl IntoIterator<Item = u32>) -> BTreeSet<u32> {
        let (mut passed, mut next) = (BTreeSet::new(), Vec::from_iter(routed));
        while let Some(index) = next.pop() {
            let Some(device) = self.0.get(&index).filter(|_| passed.insert(index)) else {
                continue;
            };
            if device.leads_anywhere() {
                return self.0.keys().copied().collect();
            }
            let members = self.0.iter().filter(|(_, member)| member.controller == Some(index));
            next.extend(members.map(|(&member, _)| member).chain(device.lower));
        }
        passed
    }
}

fn device(link: &[u8]) -> Option<(u32, Device)> {
    let (index, attributes) = (number(link.get(4..)?)?, link.get(IFINFOMSG_LEN..)?);
    let of = |kind| attribute(attributes, kind);
    let kind = of(libc::IFLA_LINKINFO).and_then(|info| attribute(info, libc::IFLA_INFO_KIND));
    let device = Device {
        name: text(of(libc::IFLA_IFNAME)?),
        kind: kind.map(text).unwrap_or_default(),
        lower: of(libc::IFLA_LINK)
            .filter(|_| of(libc::IFLA_LINK_NETNSID).is_none())
            .and_then(number),
        controller: of(libc::IFLA_MASTER).and_then(number),
        drops: of(libc::IFLA_STATS64).and_then(|stats| Stats64::parse(stats).ok()).map(Drops::from),
    };
    Some((index, device))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stack_is_followed_down_and_a_tunnel_may_use_any_device() {
        // Each with its kind, the device under it, and its controller.
        let devices = [
            ("", None, Some(2)),
            ("", None, Some(2)),
            ("bond", None, None),
            ("vlan", Some(2), Some(4)),
            ("bridge", None, None),
            ("tun", None, Some(4)),
            ("", None, None),
            ("wireguard", None, None),
            ("veth", Some(5), None),
        ];
        let device = |(kind, lower, controller): (&str, _, _)| Device {
            kind: kind.into(),
            lower,
            controller,
            ..Device::default()
        };
        let devices = Devices((0..).zip(devices.map(device)).collect());
        let passed = |routed| Vec::from_iter(devices.passed_with([routed]));
        assert_eq!([passed(0), passed(3)], [vec![0], vec![0, 1, 2, 3]]);
        assert_eq!([passed(4), passed(99)], [vec![0, 1, 2, 3, 4, 5], vec![]]);
        assert_eq!([passed(7).len(), passed(8).len()], [9, 9]);
    }
}
