//! The interface that holds the addresses, and the NIC under it where that is a VLAN.

use anyhow::Result;

use super::iface::{self, Interface};
use crate::exit::bad_usage;

pub struct Uplink {
    /// Has the addresses, the routes and the neighbours.
    pub iface: Interface,
    /// Runs the XDP program and the rings.
    pub nic: Interface,
    /// The tag that we put on frames ourselves.
    pub vlan: Option<u16>,
}

impl Uplink {
    /// Opens `name` or, with `vlan`, the interface for that VLAN on it.
    pub fn open(name: &str, vlan: Option<u16>) -> Result<Self> {
        let iface = Interface::open(&vlan.map_or(Ok(name.to_owned()), |id| vlan_on(name, id))?)?;
        let lower = iface.vlan.and(iface.lower).and_then(iface::name_of);
        match lower.map(|lower| Interface::look_up(&lower)).transpose()? {
            Some(nic) => Ok(Self { vlan: iface.vlan, nic, iface }),
            // Any other device, such as one for 802.1ad, frames its packets itself, in copy mode.
            None => Ok(Self { vlan: None, nic: iface.clone(), iface }),
        }
    }
}

fn vlan_on(name: &str, id: u16) -> Result<String> {
    let given = Interface::look_up(name)?;
    if given.vlan == Some(id) {
        return Ok(given.name);
    }
    let Some(above) = given.vlan_above(id)? else {
        bad_usage!(
            "{name} has no interface for VLAN {id}, whose address and routes are needed; \
             run 'ip link add link {} name vlan{id} up type vlan id {id}', and give that an address",
            given.quoted()
        );
    };
    Ok(above)
}
