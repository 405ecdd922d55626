//! A veth pair between two namespaces.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};

use super::Namespace;
use crate::net::ethtool;

/// A veth pair between two namespaces.
pub struct Cable<'a> {
    /// The first end gets address 1 of the /24, and is the gateway of the second, which gets 2.
    pub ends: [(&'a Namespace, &'a str); 2],
    /// The /24.
    pub subnet: Ipv4Addr,
    /// Queues at each end.
    pub queues: u32,
    /// The MTU at each end.
    pub mtu: usize,
}

impl Cable<'_> {
    /// Creates the pair, and returns the second end's address.
    pub fn plug(&self) -> Result<Ipv4Addr> {
        let Self { ends: [(near, near_name), (far, far_name)], queues, mtu, .. } = self;
        let address = |host: u32| Ipv4Addr::from_bits(self.subnet.to_bits() + host);
        let options = format!("mtu {mtu} numtxqueues {queues} numrxqueues {queues}");
        near.ip(&format!(
            "link add {near_name} {options} type veth peer name {far_name} {options} netns {}",
            far.path()
        ))?;
        for (host, (namespace, name)) in (1..).zip(self.ends) {
            // A veth takes XDP_TX frames only with GRO on, and would leave checksums unfinished.
            let tune = || ethtool::enable_gro(name).and(ethtool::disable_tx_checksum(name));
            namespace
                .enter(|| tune().with_context(|| format!("cannot set the offloads of {name}")))?;
            namespace
                .ip(&format!("address add {}/24 dev {name}\nlink set {name} up", address(host)))?;
        }
        far.ip(&format!("route add default via {}", address(1)))?;
        Ok(address(2))
    }

    /// Addresses a plugged pair in IPv6 too: 198.19.7.0/24 goes with 2001:db8:13:7::/64.
    pub fn add_ipv6(&self) -> Result<Ipv6Addr> {
        let [_, second, third, _] = self.subnet.octets().map(u16::from);
        let address = |host: u16| Ipv6Addr::new(0x2001, 0xdb8, second, third, 0, 0, 0, host);
        for (host, (namespace, name)) in (1..).zip(self.ends) {
            namespace.ip(&format!("address add {}/64 dev {name} nodad", address(host)))?;
        }
        self.ends[1].0.ip6(&format!("route add default via {}", address(1)))?;
        Ok(address(2))
    }
}
