//! Orders, and the header of the load that a reflector sends on them.

use std::time::Duration;

use mimd_core::{control::Shortfall, units::FrameSize};

use super::{Grant, RawAck, layout::*};

/// An order that holds is good for this long, unless another comes.
pub const HOLD: Duration = Duration::from_secs(1);
/// The unit of a reflector's clock in its load.
pub const CLOCK_TICK: f64 = 64e-6;
/// Its count of packets has so many bits.
pub const COUNT_BITS: u32 = 24;
const SHORTEST_ROUND_US: u32 = 100;
/// A shortfall's byte: this bit if it was shed, and the square root of its share in the others.
const SHED: u8 = 0x80;

/// What one flow is to carry in one round.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Order {
    pub grant: Grant,
    /// Rises with each order of a flow.
    pub sequence: u32,
    pub round: u16,
    pub size: FrameSize,
    pub packets: u32,
    /// The round's length, up to [`HOLD`].
    pub micros: u32,
    /// From the latest load to arrive.
    pub proof: u32,
    pub is_even: bool,
    /// Whether its rate goes on after the round.
    pub holds: bool,
    /// Whether it asks for a mark.
    pub polls: bool,
    /// Whether load has lately been lost, so that trains must not grow.
    pub is_losing: bool,
    pub dscp: u8,
    /// The length of a [spacer](mimd_core::pacing::Spacers) in 256ths of a frame, or zero.
    pub spacer: u8,
    /// The most packets that may leave as one train. Zero is one.
    pub train: u8,
}

impl Order {
    pub fn seconds(&self) -> f64 {
        f64::from(self.micros) * 1e-6
    }

    pub fn encode(&self) -> [u8; size_of::<mimd_order>()] {
        let mix = self.size.mix().map(|[smallest, ..]| smallest.frame_size);
        let flags = [
            (MIMD_EVENLY, self.is_even),
            (MIMD_HOLDS, self.holds),
            (MIMD_MIX, mix.is_some()),
            (MIMD_POLLS, self.polls),
            (MIMD_LOSING, self.is_losing),
        ];
        bytemuck::cast(mimd_order {
            kind_id: (MIMD_ORDER << 24 | self.grant.slot).to_be(),
            token: self.grant.token.to_be(),
            sequence: self.sequence.to_be(),
            round: self.round.to_be(),
            frame_size: mix.unwrap_or((self.size.bits() / 8.0) as u16).to_be(),
            packets: self.packets.to_be(),
            micros: self.micros.to_be(),
            proof: self.proof.to_be(),
            flags: flags.into_iter().filter(|flag| flag.1).map(|flag| flag.0 as u8).sum(),
            dscp: self.dscp,
            spacer: self.spacer,
            train: self.train,
        })
    }

    /// Bytes after the order are ignored. A round that is out of range is brought into it.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let raw: mimd_order =
            bytemuck::pod_read_unaligned(datagram.get(..size_of::<mimd_order>())?);
        let (kind_id, has) = (u32::from_be(raw.kind_id), |flag| u32::from(raw.flags) & flag != 0);
        let size = FrameSize::try_from(u32::from(u16::from_be(raw.frame_size))).ok()?;
        (kind_id >> 24 == MIMD_ORDER && raw.dscp < 64).then_some(Self {
            grant: Grant { slot: kind_id & MIMD_ID_MASK, token: u32::from_be(raw.token) },
            sequence: u32::from_be(raw.sequence),
            round: u16::from_be(raw.round),
            size: if has(MIMD_MIX) { FrameSize::IMIX.at_least(size)? } else { size },
            packets: u32::from_be(raw.packets),
            micros: u32::from_be(raw.micros).clamp(SHORTEST_ROUND_US, HOLD.as_micros() as u32),
            proof: u32::from_be(raw.proof),
            is_even: has(MIMD_EVENLY),
            holds: has(MIMD_HOLDS),
            polls: has(MIMD_POLLS),
            is_losing: has(MIMD_LOSING),
            dscp: raw.dscp,
            spacer: raw.spacer,
            train: raw.train,
        })
    }
}

/// What a reflector says in each packet of a round, as it travels. Its count and its clock wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RawDeparture {
    shortfall_sent: u32,
    /// When the round began, in [`CLOCK_TICK`]s.
    pub began: u16,
}

impl RawDeparture {
    /// Only the larger of the two kinds of `shortfall` is told.
    pub fn new(sent: u32, began: f64, Shortfall { shed, stalled }: Shortfall) -> Self {
        let root = (shed.max(stalled).min(1.0).sqrt() * f64::from(!SHED)).round() as u8;
        let byte = if shed > stalled { SHED | root } else { root };
        Self {
            shortfall_sent: (u32::from(byte) << COUNT_BITS) | (sent % (1 << COUNT_BITS)),
            began: (began / CLOCK_TICK) as u64 as u16,
        }
    }

    pub fn from_words(shortfall_sent: u32, began: u16) -> Self {
        Self { shortfall_sent, began }
    }

    /// Packets of all earlier rounds.
    pub fn sent(self) -> u32 {
        self.shortfall_sent % (1 << COUNT_BITS)
    }

    pub fn shortfall(self) -> Shortfall {
        let byte = (self.shortfall_sent >> COUNT_BITS) as u8;
        let share = (f64::from(byte & !SHED) / f64::from(!SHED)).powi(2);
        match byte & SHED {
            0 => Shortfall { shed: 0.0, stalled: share },
            _ => Shortfall { shed: share, stalled: 0.0 },
        }
    }
}

/// The header of a reflector's load, or of a mark, which only tells of a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LoadHeader {
    pub is_data: bool,
    /// The asker's number for the flow.
    pub flow: u32,
    /// The lower half of the flow's token.
    pub token: u16,
    pub round: u16,
    pub departure: RawDeparture,
    pub proof: u32,
}

impl LoadHeader {
    pub fn encode(&self) -> [u8; size_of::<mimd_load>()] {
        let kind = if self.is_data { MIMD_LOAD } else { MIMD_MARK };
        bytemuck::cast(mimd_load {
            kind_id: (kind << 24 | self.flow).to_be(),
            token: self.token.to_be(),
            began: self.departure.began.to_be(),
            round: self.round.to_be(),
            shortfall_sent: self.departure.shortfall_sent.to_be(),
            proof: self.proof.to_be(),
        })
    }

    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let raw: mimd_load = bytemuck::pod_read_unaligned(datagram.get(..size_of::<mimd_load>())?);
        let (kind, flow) = (datagram[0].into(), u32::from_be(raw.kind_id) & MIMD_ID_MASK);
        [MIMD_LOAD, MIMD_MARK].contains(&kind).then(|| Self {
            is_data: kind == MIMD_LOAD,
            flow,
            token: u16::from_be(raw.token),
            round: u16::from_be(raw.round),
            departure: RawDeparture::from_words(
                u32::from_be(raw.shortfall_sent),
                u16::from_be(raw.began),
            ),
            proof: u32::from_be(raw.proof),
        })
    }
}

/// What is known of a reverse flow since the first packet of its latest round.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Arrival {
    /// Our own count and clock.
    pub ack: RawAck,
    pub departure: RawDeparture,
    pub proof: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_those_of_the_wire_format_document() {
        let order = Order {
            grant: Grant { slot: 0x0a0b0c, token: 0xdeadbeef },
            sequence: 5,
            round: 0x0102,
            size: FrameSize::IMIX,
            packets: 7,
            micros: 10_000,
            proof: 0x11223344,
            is_even: false,
            holds: true,
            polls: false,
            is_losing: true,
            dscp: 46,
            spacer: 9,
            train: 16,
        };
        let bytes = b"\xd6\x0a\x0b\x0c\xde\xad\xbe\xef\0\0\0\x05\x01\x02\0\x40\0\0\0\x07\0\0\x27\x10\x11\x22\x33\x44\x16\x2e\x09\x10";
        assert_eq!((&order.encode(), Order::decode(bytes)), (bytes, Some(order)));

        let shortfall = Shortfall { shed: 1.0, stalled: 0.5 };
        let departure = RawDeparture::new(0x7f00_0102, 0.0002, shortfall);
        let header =
            LoadHeader { is_data: true, flow: 7, token: 0xbeef, round: 2, departure, proof: 9 };
        let bytes = b"\xd7\0\0\x07\xbe\xef\0\x03\0\x02\xff\0\x01\x02\0\0\0\x09";
        assert_eq!((&header.encode(), LoadHeader::decode(bytes)), (bytes, Some(header)));
    }

    #[test]
    fn a_small_shortfall_keeps_its_kind_and_its_size() {
        let told =
            |shed, stalled| RawDeparture::new(0, 0.0, Shortfall { shed, stalled }).shortfall();
        assert_eq!(told(0.0, 0.0), Shortfall::default());
        assert!((told(0.01, 0.0).shed - 0.01).abs() < 0.001 && told(0.01, 0.0).stalled == 0.0);
        assert!((told(0.1, 0.5).stalled - 0.5).abs() < 0.01 && told(0.1, 0.5).shed == 0.0);
    }
}
