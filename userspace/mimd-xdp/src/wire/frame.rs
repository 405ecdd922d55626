//! Prebuilt data and poll frames. The round changes once a round; only STAMP and IMIX frames, and
//! those that expire, change from packet to packet.

use std::{mem::offset_of, net::IpAddr};

use etherparse::{
    IpDscp, IpHeaders, IpNumber, Ipv4Header, Ipv6FlowLabel, Ipv6Header, PacketBuilder, VlanId,
};
use mimd_core::{target::Proto, units::FrameSize};

use super::{Ends, Grant, ip_and_udp_len, layout::*, reverse::LoadHeader, stamp};

pub type Mac = [u8; 6];

/// Every byte that is not zero lies within so many, for our own protocol over IPv4.
pub const NARROW: usize = 56;
/// The same for any frame: padded STAMP over IPv6, with a tag.
pub const WIDE: usize = 116;
/// The same for a reflector's load, which uses all of its header.
pub const REVERSE: usize = 88;
pub const TAG_LEN: usize = 4;
const TTL: u8 = 64;
pub const ETHERNET: usize = 14;

const IS_IPV6: u8 = 1;
const IS_STAMP: u8 = 2;
const IS_DATA: u8 = 4;
const EXPIRES: u8 = 8;

/// Everything that addresses a flow's frames.
#[derive(Debug, Clone, Copy)]
pub struct Route {
    pub source: Mac,
    pub next_hop: Mac,
    pub ends: Ends,
    pub grant: Grant,
    pub style: Style,
}

/// What else a flow's headers hold.
#[derive(Debug, Clone, Copy, Default)]
pub struct Style {
    pub vlan: Option<u16>,
    pub dscp: u8,
    pub proto: Proto,
    /// The TTL of those of its packets that are to expire.
    pub hops: Option<u8>,
}

/// The smallest frame that holds the headers of a packet to `ip`.
pub fn smallest(ip: IpAddr, proto: Proto) -> FrameSize {
    let payload = if proto == Proto::Stamp { stamp::BASE } else { size_of::<mimd_header>() };
    FrameSize::around(ip_and_udp_len(ip) + payload)
}

/// A frame as the ring takes it. The rest, up to its length without the FCS, is zeros.
#[derive(Debug, Clone)]
pub struct Frame<const N: usize = NARROW> {
    pub bytes: [u8; N],
    pub len: u16,
    /// Where the UDP payload begins.
    payload: u8,
    flags: u8,
}

impl<const N: usize> Default for Frame<N> {
    fn default() -> Self {
        Self { bytes: [0; N], len: 0, payload: 0, flags: 0 }
    }
}

impl<const N: usize> Frame<N> {
    pub fn data(route: &Route, size: FrameSize) -> Self {
        let mut frame = Self::new(route, true);
        frame.resize(size.without_fcs());
        frame
    }

    pub fn poll(route: &Route) -> Self {
        Self::new(route, false)
    }

    /// This poll at `share` of the mean length of `size`, or that much longer than the mean where it
    /// would be shorter than it can be.
    pub fn spacer(&self, size: FrameSize, share: f64) -> Self {
        let (data, shortest) =
            (size.mean_without_fcs() as usize, usize::from(self.len) - self.tag_len());
        let len = (data as f64 * share) as usize;
        let longer = len < shortest && data < 2 * shortest;
        let mut spacer = self.clone();
        spacer.resize(if longer { data + len.max(1) } else { len.max(shortest) });
        spacer
    }

    /// The shortest frame of its kind.
    fn new(route: &Route, is_data: bool) -> Self {
        let Route { ends, grant, style, .. } = *route;
        let is_stamp = style.proto == Proto::Stamp;
        let payload = if is_stamp {
            let kind = if is_data { MIMD_STAMP_DATA } else { MIMD_STAMP_POLL };
            stamp::Marks { kind, sequence: 0, fraction: [grant.token as u16, 0] }.request().to_vec()
        } else {
            let kind = if is_data { MIMD_DATA } else { MIMD_POLL };
            bytemuck::bytes_of(&mimd_header::new(kind, grant.slot, grant.token)).to_vec()
        };
        let (ethernet, ip) =
            (PacketBuilder::ethernet2(route.source, route.next_hop), ip_header(ends, style));
        let headers = match style.vlan.and_then(|id| VlanId::try_new(id).ok()) {
            Some(id) => ethernet.single_vlan(id).ip(ip),
            None => ethernet.ip(ip),
        }
        .udp(ends.local.port(), ends.peer.port());
        let mut bytes = Vec::with_capacity(2 * WIDE);
        headers.write(&mut bytes, &payload).expect("so short a payload fits an IP packet");
        let len = bytes.len();
        assert!(bytes.iter().skip(N).all(|&byte| byte == 0), "these headers need a wide frame");
        bytes.resize(N, 0);
        let flag = |flag: u8, holds: bool| if holds { flag } else { 0 };
        Self {
            bytes: bytes.try_into().expect("resized to fit"),
            len: len as u16,
            payload: (len - payload.len()) as u8,
            flags: flag(IS_IPV6, ends.peer.is_ipv6())
                | flag(IS_STAMP, is_stamp)
                | flag(IS_DATA, is_data),
        }
    }

    pub fn for_round(&self, round: u16) -> Self {
        let mut frame = self.clone();
        let at = if self.is(IS_STAMP) {
            offset_of!(mimd_stamp, round)
        } else {
            offset_of!(mimd_header, round)
        };
        frame.put(usize::from(self.payload) + at, round);
        frame
    }

    /// The same as a reflector's, with `header` in place of its own.
    pub fn reversed(mut self, header: &LoadHeader) -> Self {
        for (at, word) in (self.payload.into()..).step_by(2).zip(header.encode().as_chunks().0) {
            self.put(at, u16::from_be_bytes(*word));
        }
        self
    }

    /// The flow's `nth` packet: numbered if it is STAMP, and of its length in the `cycle` of a mix.
    pub fn nth(&self, nth: u32, cycle: Option<&[u16; 12]>) -> Self {
        let mut frame = self.clone();
        if self.is(IS_STAMP) {
            let at = usize::from(self.payload) + offset_of!(mimd_stamp, sequence);
            frame.put(at, (nth >> 16) as u16);
            frame.put(at + 2, nth as u16);
        }
        if let Some(cycle) = cycle.filter(|_| self.is(IS_DATA)) {
            frame.resize(cycle[nth as usize % cycle.len()].into());
        }
        frame
    }

    /// Has it end at the router that is so many `hops` away.
    pub fn expire_at(&mut self, hops: u8) {
        let ip = self.ip_at();
        if self.is(IS_IPV6) {
            self.bytes[ip + 7] = hops;
        } else {
            let word = u16::from_be_bytes([hops, self.bytes[ip + 9]]);
            let old = self.swap(ip + 8, word);
            self.swap(ip + 10, mended(self.word(ip + 10), old, word));
        }
        self.flags |= EXPIRES;
    }

    pub fn expires(&self) -> bool {
        self.is(EXPIRES)
    }

    pub fn readdress(&mut self, next_hop: Mac) {
        self.bytes[..next_hop.len()].copy_from_slice(&next_hop);
    }

    /// The start of the UDP payload, after which it is zeros, and its length.
    pub fn udp_payload(&self) -> (&[u8], usize) {
        (&self.bytes[self.payload.into()..], usize::from(self.len) - usize::from(self.payload))
    }

    pub fn whole(&self) -> Vec<u8> {
        let mut bytes = self.bytes.to_vec();
        bytes.resize(self.len.into(), 0);
        bytes
    }

    fn is(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    fn ip_at(&self) -> usize {
        usize::from(self.payload) - 8 - if self.is(IS_IPV6) { 40 } else { 20 }
    }

    fn tag_len(&self) -> usize {
        self.ip_at() - ETHERNET
    }

    /// Sets the length, not counting the tag. The padding is zeros, which add nothing to a checksum.
    fn resize(&mut self, untagged: usize) {
        let (len, ip, udp) =
            (untagged + self.tag_len(), self.ip_at(), usize::from(self.payload) - 8);
        let udp_len = (len - udp) as u16;
        if self.is(IS_IPV6) {
            self.swap(ip + 4, udp_len);
        } else {
            let old = self.swap(ip + 2, (len - ip) as u16);
            let checksum = mended(self.word(ip + 10), old, (len - ip) as u16);
            self.swap(ip + 10, checksum);
        }
        // UDP's checksum covers its length twice, once in the pseudo-header.
        self.mend_udp(self.word(udp + 4), udp_len);
        self.put(udp + 4, udp_len);
        self.len = len as u16;
        if self.is(IS_STAMP) {
            let header = stamp::padding(self.udp_payload().1).unwrap_or_default();
            for (at, word) in
                (usize::from(self.payload) + stamp::BASE..).step_by(2).zip(header.as_chunks().0)
            {
                self.put(at, u16::from_be_bytes(*word));
            }
        }
    }

    /// Writes a word of the UDP header or payload.
    fn put(&mut self, at: usize, word: u16) {
        let old = self.swap(at, word);
        self.mend_udp(old, word);
    }

    fn mend_udp(&mut self, old: u16, new: u16) {
        let at = usize::from(self.payload) - 2;
        // Zero would mean "no checksum" (RFC 768).
        let checksum = mended(self.word(at), old, new);
        self.swap(at, if checksum == 0 { 0xffff } else { checksum });
    }

    fn word(&self, at: usize) -> u16 {
        u16::from_be_bytes([self.bytes[at], self.bytes[at + 1]])
    }

    fn swap(&mut self, at: usize, word: u16) -> u16 {
        let old = self.word(at);
        self.bytes[at..][..2].copy_from_slice(&word.to_be_bytes());
        old
    }
}

/// A checksum after one of its words has changed (RFC 1624).
fn mended(checksum: u16, old: u16, new: u16) -> u16 {
    let sum = u32::from(!checksum) + u32::from(!old) + u32::from(new);
    let sum = (sum & 0xffff) + (sum >> 16);
    !(sum + (sum >> 16)) as u16
}

fn ip_header(ends: Ends, Style { dscp, proto, .. }: Style) -> IpHeaders {
    let ttl = if proto == Proto::Stamp { stamp::TTL } else { TTL };
    match (ends.local.ip(), ends.peer.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let mut header = Ipv4Header::new(0, ttl, IpNumber::UDP, from.octets(), to.octets())
                .expect("it is empty");
            header.dscp = IpDscp::try_new(dscp).unwrap_or_default();
            IpHeaders::Ipv4(header, Default::default())
        }
        _ => {
            let mimd_ends { local, peer, .. } = ends.layout(0);
            let [source, destination] = [local, peer].map(bytemuck::cast);
            let header = Ipv6Header {
                traffic_class: dscp << 2,
                flow_label: Ipv6FlowLabel::try_new(ends.flow_label()).unwrap_or_default(),
                hop_limit: ttl,
                source,
                destination,
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
    }
}

#[cfg(test)]
pub mod tests;
