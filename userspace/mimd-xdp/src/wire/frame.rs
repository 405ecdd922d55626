//! Prebuilt data and poll frames. Only the round changes, once a round.

use std::mem::offset_of;

use etherparse::PacketBuilder;
use mimd_core::units::FrameSize;

use super::{Ends, Grant, layout::*};

pub type Mac = [u8; 6];

/// Every byte that is not zero lies within so many, with room for a VLAN tag.
pub const HEAD: usize = 56;
const TTL: u8 = 64;
/// Ethernet's shortest frame, without the FCS.
const SHORTEST: usize = 60;

/// Everything that addresses a flow's frames.
#[derive(Debug, Clone, Copy)]
pub struct Route {
    pub source: Mac,
    pub next_hop: Mac,
    pub ends: Ends,
    pub grant: Grant,
}

/// A frame as the ring takes it. The rest, up to its length without the FCS, is zeros.
#[derive(Debug, Clone)]
pub struct Head {
    pub bytes: [u8; HEAD],
    pub len: u16,
}

impl Default for Head {
    fn default() -> Self {
        Self { bytes: [0; HEAD], len: 0 }
    }
}

impl Head {
    pub fn whole(&self) -> Vec<u8> {
        let mut bytes = self.bytes.to_vec();
        bytes.resize(self.len.into(), 0);
        bytes
    }
}

#[derive(Debug, Clone)]
pub struct Frame {
    head: Head,
    /// Where the UDP payload begins.
    payload: u8,
    /// The UDP checksum for round 0.
    checksum: u16,
}

impl Frame {
    pub fn data(route: &Route, size: FrameSize) -> Self {
        Self::new(route, MIMD_DATA, size.without_fcs())
    }

    pub fn poll(route: &Route) -> Self {
        Self::new(route, MIMD_POLL, 0)
    }

    /// A poll that is `share` of `data` long, or that much longer than `data` where it would be
    /// shorter than any frame can be.
    pub fn spacer(route: &Route, data: &Self, share: f64) -> Self {
        let len = (data.len() as f64 * share) as usize;
        let longer = len < SHORTEST && data.len() < 2 * SHORTEST;
        Self::new(route, MIMD_POLL, if longer { data.len() + len.max(1) } else { len })
    }

    fn new(route: &Route, kind: u32, len: usize) -> Self {
        let Ends { local, peer } = route.ends;
        let headers = PacketBuilder::ethernet2(route.source, route.next_hop)
            .ipv4(local.ip().octets(), peer.ip().octets(), TTL)
            .udp(local.port(), peer.port());
        let payload_at = headers.size(0);
        let header = mimd_header {
            kind_id: (kind << 24 | route.grant.slot).to_be(),
            token: route.grant.token.to_be(),
            ..Default::default()
        };
        let mut payload = bytemuck::bytes_of(&header).to_vec();
        payload.resize(len.saturating_sub(payload_at).max(payload.len()), 0);
        let mut bytes = Vec::with_capacity(payload_at + payload.len());
        headers.write(&mut bytes, &payload).expect("every frame size fits an IP packet");
        let len = bytes.len() as u16;
        bytes.resize(HEAD, 0);
        Self {
            checksum: u16::from_be_bytes([bytes[payload_at - 2], bytes[payload_at - 1]]),
            head: Head { bytes: bytes.try_into().expect("resized to fit"), len },
            payload: payload_at as u8,
        }
    }

    /// Writes the round, and mends the checksum by RFC 1624.
    pub fn for_round(&self, round: u16) -> Head {
        let mut head = self.head.clone();
        let (sum, carry) = (!self.checksum).overflowing_add(round);
        let checksum = match !(sum + u16::from(carry)) {
            0 => 0xffff,
            checksum => checksum,
        };
        let payload = usize::from(self.payload);
        head.bytes[payload - 2..][..2].copy_from_slice(&checksum.to_be_bytes());
        let at = payload + offset_of!(mimd_header, round);
        head.bytes[at..][..2].copy_from_slice(&round.to_be_bytes());
        head
    }

    /// The length without the FCS.
    fn len(&self) -> usize {
        self.head.len.into()
    }
}

#[cfg(test)]
pub mod tests {
    use etherparse::{NetHeaders, PacketHeaders, TransportHeader};

    use super::*;

    pub fn route() -> Route {
        let ends = Ends {
            local: "198.18.0.1:40000".parse().unwrap(),
            peer: "198.19.0.2:7862".parse().unwrap(),
        };
        let grant = Grant { slot: 2, token: 0xfeed_f00d };
        Route { source: [2, 0, 0, 0, 0, 1], next_hop: [2, 0, 0, 0, 0, 2], ends, grant }
    }

    pub fn assert_checksums(bytes: &[u8]) {
        let packet = PacketHeaders::from_ethernet_slice(bytes).unwrap();
        let Some(NetHeaders::Ipv4(ip, _)) = packet.net else { panic!("not IPv4") };
        let Some(TransportHeader::Udp(udp)) = packet.transport else { panic!("not UDP") };
        assert_eq!(ip.header_checksum, ip.calc_header_checksum());
        assert_eq!(udp.checksum, udp.calc_checksum_ipv4(&ip, packet.payload.slice()).unwrap());
    }

    #[test]
    fn checksums_hold_in_every_round() {
        for size in [64, 65, 1518] {
            let frame = Frame::data(&route(), FrameSize::try_from(size).unwrap());
            assert_eq!(frame.len(), size as usize - 4);
            for round in 0..=u16::MAX {
                assert_checksums(&frame.for_round(round).whole());
            }
        }
    }

    #[test]
    fn the_payload_is_that_of_the_wire_format_document() {
        assert_eq!(
            Frame::poll(&route()).for_round(0x1234).whole()[42..],
            *b"\xd2\0\0\x02\xfe\xed\xf0\x0d\x12\x34\0\0\0\0\0\0\0\0"
        );
    }
}
