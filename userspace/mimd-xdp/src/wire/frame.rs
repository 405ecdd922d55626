//! Prebuilt data and poll frames. Only the round changes, once a round.

use std::mem::offset_of;

use etherparse::PacketBuilder;
use mimd_core::units::FrameSize;

use super::{Ends, Grant, layout::*};

pub type Mac = [u8; 6];

/// Every header fits in this many bytes. The rest of a frame is zeros.
pub const HEAD: usize = 64;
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

#[derive(Debug, Clone)]
pub struct Frame {
    head: [u8; HEAD],
    len: u16,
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
            head: bytes.try_into().expect("resized to fit"),
            len,
            payload: payload_at as u8,
        }
    }

    /// Writes the round, and mends the checksum by RFC 1624.
    pub fn set_round(&mut self, round: u16) {
        let (sum, carry) = (!self.checksum).overflowing_add(round);
        let checksum = match !(sum + u16::from(carry)) {
            0 => 0xffff,
            checksum => checksum,
        };
        let payload = usize::from(self.payload);
        self.head[payload - 2..][..2].copy_from_slice(&checksum.to_be_bytes());
        let at = payload + offset_of!(mimd_header, round);
        self.head[at..][..2].copy_from_slice(&round.to_be_bytes());
    }

    pub fn head(&self) -> &[u8; HEAD] {
        &self.head
    }

    /// The length without the FCS.
    pub fn len(&self) -> usize {
        self.len.into()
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

    pub fn bytes(frame: &Frame) -> Vec<u8> {
        let mut bytes = frame.head().to_vec();
        bytes.resize(frame.len(), 0);
        bytes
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
            let mut frame = Frame::data(&route(), FrameSize::try_from(size).unwrap());
            assert_eq!(frame.len(), size as usize - 4);
            for round in 0..=u16::MAX {
                frame.set_round(round);
                assert_checksums(&bytes(&frame));
            }
        }
    }

    #[test]
    fn the_payload_is_that_of_the_wire_format_document() {
        let mut frame = Frame::poll(&route());
        frame.set_round(0x1234);
        assert_eq!(bytes(&frame)[42..], *b"\xd2\0\0\x02\xfe\xed\xf0\x0d\x12\x34\0\0\0\0\0\0\0\0");
    }
}
