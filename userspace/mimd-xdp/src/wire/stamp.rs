//! STAMP test packets in unauthenticated mode (RFC 8762), which TWAMP-light reflectors answer too.

use std::time::{SystemTime, UNIX_EPOCH};

use super::layout::{mimd_stamp, mimd_stamp_reply};

/// The shortest UDP payload.
pub const BASE: usize = 44;
/// So that a reflector can tell the number of hops (RFC 4656, 4.1.2, which RFC 5357 takes over).
pub const TTL: u8 = 255;
const SECONDS_FROM_1900_TO_1970: u64 = 2_208_988_800;
/// A flow's packets keep the time at which it opened, so the error estimate says 2^17 s, over a day.
const SCALE: u8 = 32 + 17;

/// What follows the first [`BASE`] bytes of a payload of `len`, if there is room: the header of an Extra Padding TLV,
/// with the U flag that a sender must set (RFC 8972, 4 and 4.1). Its value may be zeros.
pub fn padding(len: usize) -> Option<[u8; 4]> {
    let [high, low] = (len.checked_sub(BASE + 4)? as u16).to_be_bytes();
    Some([0x80, 1, high, low])
}

/// What we put into a test packet, and find again in its reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Marks {
    /// One of the `MIMD_STAMP_` kinds.
    pub kind: u32,
    pub sequence: u32,
    /// The timestamp's fraction, which the error estimate leaves free.
    pub fraction: [u16; 2],
}

impl Marks {
    pub fn request(self) -> [u8; BASE] {
        let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let header = mimd_stamp {
            sequence: self.sequence.to_be(),
            seconds: ((since_1970.as_secs() + SECONDS_FROM_1900_TO_1970) as u32).to_be(),
            token: self.fraction[0].to_be(),
            round: self.fraction[1].to_be(),
            scale: SCALE,
            kind: self.kind as u8,
        };
        let mut payload = [0; BASE];
        payload[..size_of_val(&header)].copy_from_slice(bytemuck::bytes_of(&header));
        payload
    }

    /// Those of the request that `payload` replies to. A mere copy of a request is no reply.
    pub fn of_reply(payload: &[u8]) -> Option<Self> {
        let mimd_stamp_reply { sent, .. } =
            bytemuck::pod_read_unaligned(payload.get(..size_of::<mimd_stamp_reply>())?);
        (sent.scale == SCALE).then_some(Self {
            kind: sent.kind.into(),
            sequence: u32::from_be(sent.sequence),
            fraction: [sent.token, sent.round].map(u16::from_be),
        })
    }
}
