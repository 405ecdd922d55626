//! A name whose IPv6 address is silent is measured over IPv4, as a browser would reach it (RFC 8305).

use std::{
    cell::LazyCell,
    collections::{HashMap, HashSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::Result;
use mimd_core::target::{Proto, Target};

use super::ports::bind_within;
use crate::{
    net::udp::{self, Port, Way},
    sender::job::Options,
    wire::{
        Ends,
        handshake::{Body, Message, VERSION},
        layout::MIMD_STAMP_HELLO,
        stamp::Marks,
    },
};

/// Both addresses are asked so often, so far apart. Any reply will do, since a refusal is one too.
const TRIES: u32 = 5;
const RETRY: Duration = Duration::from_millis(250);

/// Gives each of `targets` whose address is silent its `other` one, if that answers. Returns the places of those.
pub fn fall_back(
    targets: &mut [Target],
    other: &HashMap<IpAddr, IpAddr>,
    options: &Options,
) -> Result<Vec<usize>> {
    // Most lists have no such name, and some are long.
    let listed =
        LazyCell::new(|| HashSet::<_>::from_iter(targets.iter().map(|target| target.address)));
    let second = |(place, target): (usize, &Target)| {
        let address = SocketAddr::new(*other.get(&target.address.ip())?, target.address.port());
        (target.load.source.is_none() && !listed.contains(&address)).then_some((place, address))
    };
    let mut doubtful = Vec::from_iter(targets.iter().enumerate().filter_map(second));
    drop(listed);
    if doubtful.is_empty() {
        return Ok(Vec::new());
    }
    let ports = options.tuning.source_ports.as_ref();
    // What is wrong with the interface or the ports is said when the session opens them.
    let Ok(port) = bind_within(ports, 0, |number| Port::bind(options.iface.as_deref(), number))
    else {
        return Ok(Vec::new());
    };
    let mut heard = HashSet::new();
    for _ in 0..TRIES {
        for &(place, second) in &doubtful {
            let unheard =
                [targets[place].address, second].into_iter().filter(|peer| !heard.contains(peer));
            unheard.for_each(|peer| greet(&port, peer, targets[place].load.proto));
        }
        let until = Instant::now() + RETRY;
        while !doubtful.is_empty() && Instant::now() < until {
            for port in udp::readable(&[&port], until.saturating_duration_since(Instant::now()))? {
                heard.extend(port.receive().iter().map(|reply| reply.ends.peer));
            }
            doubtful.retain(|&(place, _)| !heard.contains(&targets[place].address));
        }
    }
    doubtful.retain(|(_, second)| heard.contains(second));
    doubtful.iter().for_each(|&(place, second)| targets[place].address = second);
    Ok(doubtful.into_iter().map(|(place, _)| place).collect())
}

/// Asks for a reply that opens nothing. One that cannot be sent gets none.
fn greet(port: &Port, peer: SocketAddr, proto: Proto) {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (nonce, flow, stamp, counts, terms, look_back_ms) = Default::default();
    let hello = match proto {
        Proto::Stamp => {
            Marks { kind: MIMD_STAMP_HELLO, sequence: 0, fraction: [0; 2] }.request().to_vec()
        }
        _ => Message {
            version: VERSION,
            nonce,
            flow,
            stamp,
            counts,
            terms,
            look_back_ms,
            body: Body::Hello,
        }
        .encode()
        .to_vec(),
    };
    let _ = port.send(Ends { local: (any, port.number()).into(), peer }, &hello, Way::default());
}
