//! The packets that sender and reflector exchange.

pub mod frame;
pub mod handshake;

use std::net::SocketAddrV4;

/// The types and constants of `xdp-prog/wire.h`.
#[allow(non_camel_case_types, dead_code, unsafe_code, reason = "generated from C")]
pub mod layout {
    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

/// The two ends of a flow, seen from this host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Ends {
    pub local: SocketAddrV4,
    pub peer: SocketAddrV4,
}

/// What a reflector grants in a handshake: packets that show both are counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Grant {
    pub slot: u32,
    pub token: u32,
}

impl Ends {
    pub fn layout(self, token: u32) -> layout::mimd_ends {
        let words = |end: SocketAddrV4| [end.ip().to_bits().to_be(), 0, 0, 0];
        layout::mimd_ends {
            peer: words(self.peer),
            local: words(self.local),
            peer_port: self.peer.port().to_be(),
            local_port: self.local.port().to_be(),
            token: token.to_be(),
        }
    }
}
