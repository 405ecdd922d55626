//! Chooses among the addresses of host names.

use std::{
    collections::HashMap,
    net::{IpAddr, ToSocketAddrs},
};

use mimd_core::input::printable;

use crate::{
    cli::MeasureArgs,
    net::{iface::is_link_local, uplink::Uplink},
};

/// A long list has notices for so many names.
pub(super) const MOST_NOTICES: usize = 5;

pub(super) struct Names {
    /// Whether the user wants IPv4 alone, or IPv6 alone.
    pub(super) only_ipv4: Option<bool>,
    /// The addresses that the user's options leave to send from, if they choose any.
    sources: Vec<IpAddr>,
    /// For each IPv6 address that was chosen freely, the IPv4 address of the same name.
    pub(super) fallbacks: HashMap<IpAddr, IpAddr>,
    /// The name that each address was found by.
    pub(super) written: HashMap<IpAddr, String>,
    notices: usize,
}

impl Names {
    /// For load that `leaves_here`, or else other hosts.
    pub(super) fn new(args: &MeasureArgs, leaves_here: bool) -> Self {
        // What is wrong with the interface is said later, after any fault in the list.
        let uplink = args
            .iface
            .as_deref()
            .filter(|_| leaves_here)
            .and_then(|iface| Uplink::look_up(iface, args.vlan).ok());
        let own = uplink.map(|uplink| uplink.iface.addresses).unwrap_or_default();
        let routed = || own.into_iter().filter(|&own| !is_link_local(own)).collect();
        Self {
            only_ipv4: (args.ipv4 || args.ipv6).then_some(args.ipv4),
            sources: if args.source.is_empty() { routed() } else { args.source.clone() },
            fallbacks: HashMap::new(),
            written: HashMap::new(),
            notices: 0,
        }
    }

    /// The addresses of `name` in the system's order, but first those of a version that can be sent.
    pub(super) fn resolve(&mut self, name: &str) -> Result<Vec<IpAddr>, String> {
        let found = (name, 0).to_socket_addrs().map_err(|error| error.to_string())?;
        let mut found: Vec<IpAddr> = found.map(|address| address.ip().to_canonical()).collect();
        found.retain(|ip| self.only_ipv4.is_none_or(|ipv4| ip.is_ipv4() == ipv4));
        let has_source = |ip: &IpAddr| {
            self.sources.is_empty() || self.sources.iter().any(|own| own.is_ipv4() == ip.is_ipv4())
        };
        found.sort_by_key(|ip| !has_source(ip));
        let Some(&first) = found.first() else {
            return Err(format!(
                "it has no IPv{} address",
                if self.only_ipv4 == Some(true) { 4 } else { 6 }
            ));
        };
        self.written.extend(found.iter().map(|&ip| (ip, name.to_owned())));
        let ipv4 = found.iter().find(|ip| first.is_ipv6() && ip.is_ipv4() && has_source(ip));
        self.fallbacks.extend(ipv4.map(|&ipv4| (first, ipv4)));
        if let Some(other) =
            found.iter().find(|&&ip| ip != first && ip.is_ipv4() == first.is_ipv4())
        {
            self.notices += 1;
            if self.notices <= MOST_NOTICES {
                log::warn!(
                    "notice: '{}' has several addresses, such as {first} and {other}, and only one is measured; list the addresses to measure them all",
                    printable(name)
                );
            }
        }
        Ok(found)
    }
}
