//! The interface that holds the addresses, and the NIC under it where that is a VLAN.

use anyhow::{Result, ensure};

use super::{
    iface::{self, Interface},
    nic::Nic,
};
use crate::{exit::bad_usage, signals::Signals};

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
        Self::over(Interface::open(&vlan_on(name, vlan)?)?)
    }

    /// The same in any state.
    pub fn look_up(name: &str, vlan: Option<u16>) -> Result<Self> {
        Self::over(Interface::look_up(&vlan_on(name, vlan)?)?)
    }

    /// Opens it once its link is back from the reset with which an earlier run may have ended.
    pub fn open_patiently(name: &str, vlan: Option<u16>, signals: &Signals) -> Result<Self> {
        let Self { iface, nic, .. } = Self::look_up(name, vlan)?;
        if iface.is_up && !iface.has_carrier && Nic::examine(&nic).may_reset_link() {
            log::warn!(
                "notice: {} has no carrier; waiting, as it may just have been reset",
                iface.name
            );
            iface.wait_for_carrier(signals)?;
        }
        Self::open(name, vlan)
    }

    fn over(iface: Interface) -> Result<Self> {
        let lower = iface.vlan.and(iface.lower).and_then(iface::name_of);
        match lower.map(|lower| Interface::look_up(&lower)).transpose()? {
            Some(nic) => Ok(Self { vlan: iface.vlan, nic, iface }),
            // Any other device, such as one for 802.1ad, frames its packets itself, in copy mode.
            None => Ok(Self { vlan: None, nic: iface.clone(), iface }),
        }
    }

    /// The indices of both interfaces, which may be one.
    pub fn devices(&self) -> [u32; 2] {
        [self.iface.index, self.nic.index]
    }

    /// Waits until the link is back after an attach or a bind, or until a signal arrives.
    pub fn wait_for_carrier(&self, signals: &Signals) -> Result<()> {
        ensure!(
            self.iface.wait_for_carrier(signals)?,
            "{} lost its carrier when XDP was attached; see 'dmesg' for the driver's reason",
            self.iface.name
        );
        Ok(())
    }
}

fn vlan_on(name: &str, vlan: Option<u16>) -> Result<String> {
    let Some(id) = vlan else { return Ok(name.to_owned()) };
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
