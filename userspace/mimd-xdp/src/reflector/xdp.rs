//! The reflector whose XDP program counts and acks.

use anyhow::{Context, Result, ensure};

use super::{Admission, Front, Policy, Source};
use crate::{
    bpf::{Attachment, Slots, XdpMode},
    net::{
        meter::{Meter, NicCounts},
        nic::Nic,
        privileges::{self, BPF, NET_ADMIN, PERFMON},
        qdisc::Side,
        udp::SharedPort,
        uplink::Uplink,
    },
    signals::Signals,
    wire::Counters,
};

/// Where to listen.
pub struct Place<'a> {
    pub iface: &'a str,
    pub vlan: Option<u16>,
    pub port: u16,
    pub mode: Option<XdpMode>,
}

/// Serves until a signal arrives. `ready` is told the XDP mode, and whether AF_XDP sends, once senders
/// can connect.
pub fn serve(
    place: &Place,
    policy: Policy,
    signals: &Signals,
    ready: impl FnOnce(&str, bool),
) -> Result<()> {
    privileges::require(
        "a reflector with --iface, unless it has --socket,",
        &[NET_ADMIN, BPF, PERFMON],
    )?;
    let uplink = Uplink::open_patiently(place.iface, place.vlan, signals)?;
    let (slots, attachment) = attach(&uplink, policy.most_flows, place.mode)?;
    let ready = |uses_af_xdp| ready(attachment.mode(), uses_af_xdp);
    serve_on(uplink, (slots, attachment.native), place.port, policy, signals, ready)
}

/// The same with the `slots` of a program that is attached already, natively or not.
pub fn serve_on(
    uplink: Uplink,
    (slots, is_native): (impl Counters, bool),
    port: u16,
    policy: Policy,
    signals: &Signals,
    ready: impl FnOnce(bool),
) -> Result<()> {
    let name = &uplink.iface.name;
    let port = SharedPort::bind(Some(name), port, 0).with_context(|| {
        format!("cannot listen on UDP port {port} of {name}; choose another with --port")
    })?;
    let source = policy.sends.then(|| {
        Source::on_rings(&uplink, is_native, &policy).or_else(|error| {
            log::warn!("notice: no AF_XDP ({error:#}); sending through a socket, which is slower");
            Source::on_socket(&port.handshakes, &policy)
        })
    });
    let source = source.transpose()?;
    uplink.wait_for_carrier(signals)?;
    if let Some(obstacle) = Nic::examine(&uplink.nic).narrow_hash() {
        log::warn!("notice: on {} {obstacle}", uplink.nic.name);
    }
    if uplink.nic.is_veth && is_native {
        log::info!(
            "notice: {name} is a veth: acks reach its peer only if that has GRO on or runs XDP"
        );
    }
    // Generic XDP would see a train that a virtual device has left uncut as one packet.
    let mut admission = Admission::new(slots, policy)?.counting_trains(is_native);
    ready(source.as_ref().is_some_and(Source::uses_af_xdp));
    super::attend(
        &port,
        &mut admission,
        &Counting { meter: Meter::of_xdp(Side::Inbound, &uplink.devices()), uplink },
        source,
        signals,
    )
}

/// A VLAN's load is counted on its NIC where that has native XDP free, and else on the VLAN.
fn attach(uplink: &Uplink, flows: u32, mode: Option<XdpMode>) -> Result<(Slots, Attachment)> {
    if uplink.vlan.is_some() && mode != Some(XdpMode::Generic) {
        let slots = Slots::load_for(flows, uplink.vlan, uplink.nic.needs_multi_buffer())?;
        match slots.attach(&uplink.nic, Some(XdpMode::Native)) {
            Ok(attachment) => return Ok((slots, attachment)),
            Err(error) if mode.is_some() => return Err(error),
            Err(error) => log::debug!("{error:#}"),
        }
    }
    let slots = Slots::load_for(flows, None, uplink.iface.needs_multi_buffer())?;
    let attachment = slots.attach(&uplink.iface, mode)?;
    Ok((slots, attachment))
}

struct Counting {
    uplink: Uplink,
    meter: Meter,
}

impl Front for Counting {
    fn counts(&self, _: Option<u32>) -> NicCounts {
        self.meter.read()
    }

    fn bypasses_shaper(&self) -> bool {
        super::is_shaped(&self.uplink.devices(), Side::Inbound)
    }

    fn check(&self) -> Result<()> {
        let iface = &self.uplink.iface;
        ensure!(
            iface.exists(),
            "{} was removed; start the reflector again when it is back",
            iface.name
        );
        Ok(())
    }
}
