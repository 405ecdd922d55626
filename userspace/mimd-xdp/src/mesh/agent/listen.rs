//! An agent's reflector, which serves the hosts of its run alone.

use std::{net::UdpSocket, sync::Arc, thread};

use anyhow::{Context, Result};
use mimd_core::target::DEFAULT_PORT;

use crate::{
    bpf::SlotMap,
    mesh::message::Setup,
    net::{privileges, udp::Port, uplink::Uplink},
    reflector::{Metrics, Policy, socket, xdp},
    sender::{Attached, CAPABILITIES},
    signals::Signals,
    wire::key::Key,
};

/// The flows that a host may get.
const MOST_FLOWS: u32 = 1 << 15;

/// Reflects on the `wanted` port, if there is one, and returns that or the one that took its place. With XDP it also
/// returns the program, which the sender shares.
pub(super) fn listen(
    setup: &Setup,
    wanted: Option<u16>,
    signals: &Signals,
) -> Result<(Option<u16>, Option<Arc<Attached>>)> {
    let Some(wanted) = wanted else { return Ok((None, None)) };
    let uplink = setup
        .iface
        .as_deref()
        .map(|iface| Uplink::open_patiently(iface, setup.vlan, signals))
        .transpose()?;
    let (mut attached, mut counting) = (None, None);
    if let Some(uplink) = uplink.filter(|uplink| uplink.nic.is_ethernet && !setup.tuning.socket) {
        privileges::require("a mesh with --iface, unless it has --socket,", &CAPABILITIES)?;
        let (program, slots) = Attached::reflecting(&uplink, MOST_FLOWS, setup.tuning.xdp_mode)?;
        counting = Some((uplink, slots, program.is_native()));
        attached = Some(program);
    }
    let port = free_port(wanted)?;
    let policy = Policy {
        key: Some(Key::new(&setup.secret)),
        allowed: Vec::new(),
        most_flows: MOST_FLOWS,
        max_rate: None,
        sends: false,
        classes: Vec::new(),
        metrics: Metrics::new()?,
    };
    reflect(counting, setup.iface.clone(), port, policy, signals.clone())?;
    Ok((Some(port), attached))
}

/// `wanted`, or any port where that is the usual one and another reflector has it.
fn free_port(wanted: u16) -> Result<u16> {
    match Port::bind(None, wanted) {
        Ok(_) => Ok(wanted),
        Err(_) if wanted == DEFAULT_PORT => Ok(UdpSocket::bind("0.0.0.0:0")?.local_addr()?.port()),
        Err(error) => Err(error).with_context(|| {
            format!(
                "the :{wanted} after its name was read as a UDP port, on which it cannot listen"
            )
        }),
    }
}

/// Starts the reflector on a thread of its own, and waits until it serves.
fn reflect(
    counting: Option<(Uplink, SlotMap, bool)>,
    iface: Option<String>,
    port: u16,
    policy: Policy,
    signals: Signals,
) -> Result<()> {
    let (said, heard) = crossbeam_channel::bounded(2);
    thread::Builder::new().spawn(move || {
        let ready = || drop(said.send(Ok(())));
        let served = match counting {
            Some((uplink, slots, is_native)) => {
                xdp::serve_on(uplink, (slots, is_native), port, policy, &signals, |_| ready())
            }
            None => socket::serve(iface.as_deref(), port, policy, &signals, |_| ready()),
        };
        drop(said.send(served));
    })?;
    heard.recv()?
}
