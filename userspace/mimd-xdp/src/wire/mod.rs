//! The packets that sender and reflector exchange.

pub mod frame;
pub mod handshake;
pub mod key;
pub mod reverse;
pub mod stamp;

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::{IpAddr, SocketAddr},
};

/// The types and constants of `xdp-prog/wire.h`.
#[allow(non_camel_case_types, dead_code, unsafe_code, reason = "generated from C")]
pub mod layout {
    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

/// The two ends of a flow, seen from this host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Ends {
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

/// What a reflector grants in a handshake: packets that show both are counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Grant {
    pub slot: u32,
    pub token: u32,
}

/// Where a reflector counts the packets of the flows that it has granted.
pub trait Counters {
    fn open(&mut self, grant: Grant, ends: Ends, flow: u32);
    fn close(&mut self, slot: u32);
    /// The latest round seen in `slot`, and its packets so far. Both wrap.
    fn progress(&self, slot: u32) -> (u16, u32);
}

/// An ack's figures as they travel, all of which wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RawAck {
    pub round: u16,
    pub count: u32,
    pub clock_us: u32,
}

/// Where a flow's counters stand, which go on from one step to the next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct WirePosition {
    /// The last round that was begun.
    pub round: u16,
    /// The last ack that was read.
    pub ack: RawAck,
    /// What came with it, on a reverse flow.
    pub departure: reverse::RawDeparture,
}

/// The bytes of the IP and the UDP header.
pub fn ip_and_udp_len(ip: IpAddr) -> usize {
    if ip.is_ipv4() { 20 + 8 } else { 40 + 8 }
}

impl layout::mimd_header {
    /// `id` indexes the receiver's map.
    pub fn new(kind: u32, id: u32, token: u32) -> Self {
        Self { kind_id: (kind << 24 | id).to_be(), token: token.to_be(), ..Default::default() }
    }

    /// The header with which `payload` begins.
    pub fn read(payload: &[u8]) -> Option<Self> {
        payload.get(..size_of::<Self>()).map(bytemuck::pod_read_unaligned)
    }

    pub fn kind(self) -> u32 {
        u32::from_be(self.kind_id) >> 24
    }

    pub fn id(self) -> u32 {
        u32::from_be(self.kind_id) & layout::MIMD_ID_MASK
    }
}

impl Ends {
    /// The IPv6 flow label of all that is sent between these ends. Many routers hash it in place of
    /// the ports (RFC 6438), so it must differ between flows, and be the same for load and probes.
    pub fn flow_label(self) -> u32 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        (hasher.finish() as u32 & 0xf_ffff).max(1)
    }

    pub fn layout(self, token: u32) -> layout::mimd_ends {
        let words = |end: SocketAddr| {
            bytemuck::cast(match end.ip() {
                IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
                IpAddr::V6(ip) => ip.octets(),
            })
        };
        layout::mimd_ends {
            peer: words(self.peer),
            local: words(self.local),
            peer_port: self.peer.port().to_be(),
            local_port: self.local.port().to_be(),
            token: token.to_be(),
        }
    }
}
