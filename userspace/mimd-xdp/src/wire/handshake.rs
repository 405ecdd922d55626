//! Handshake messages.

use mimd_core::{
    result::{DropCounters, NicEvents},
    units::Rate,
};

use super::{Grant, layout::*};

pub const VERSION: u8 = MIMD_VERSION as u8;
pub type Cookie = [u8; 16];
pub type Datagram = [u8; size_of::<mimd_handshake>()];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message {
    pub version: u8,
    /// Chosen by the sender for the run, so that nobody off the path can forge a reply.
    pub nonce: [u8; 8],
    /// The sender's number for the flow.
    pub flow: u32,
    /// The sender's clock in microseconds.
    pub stamp: u32,
    pub counts: HostCounts,
    pub terms: Terms,
    /// In an OPEN: the grant is to tell whether another run had load in so many milliseconds before it.
    pub look_back_ms: u32,
    pub body: Body,
}

/// The run that a request belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Run {
    /// A random number, the same for both directions.
    Alone(u32),
    /// One of several senders, with their common start in seconds since 1970. It wraps.
    Part(u32),
    /// That of an older sender, by its nonce. It may be a part too.
    Unnamed(u32),
}

impl Run {
    pub fn is_one_test_with(self, other: Self) -> bool {
        match (self, other) {
            // Parts still merge if their starts differ a little.
            (Self::Part(start), Self::Part(other)) => start.abs_diff(other) <= 1,
            (Self::Part(_), Self::Unnamed(_)) | (Self::Unnamed(_), Self::Part(_)) => true,
            _ => self == other,
        }
    }
}

/// In a grant, what the reflector's host has counted so far in the direction of the load. All of it wraps.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct HostCounts {
    drops: u32,
    counters: DropCounters,
    /// As [`NicEvents::counts`] has them.
    events: [u32; 4],
}

/// How far a wrapping count has risen, unless it has fallen (RFC 1982), as when a bond loses a member.
pub fn rise(earlier: u32, now: u32) -> Option<u64> {
    u64::try_from(now.wrapping_sub(earlier) as i32).ok()
}

impl HostCounts {
    pub fn new(drops: u64, events: NicEvents) -> Self {
        Self {
            drops: drops as u32,
            counters: events.drops,
            events: events.counts().map(|count| count as u32),
        }
    }

    /// The drops since `earlier`, if they are known, and the other events.
    pub fn since(self, earlier: Self) -> (Option<u64>, NicEvents) {
        let counters = self.counters.max(earlier.counters);
        let events: Option<Vec<u64>> = earlier
            .events
            .into_iter()
            .zip(self.events)
            .map(|(then, now)| rise(then, now))
            .collect();
        match (rise(earlier.drops, self.drops), events.and_then(|events| events.try_into().ok())) {
            (Some(drops), Some(events)) if counters != DropCounters::Unknown => {
                (Some(drops), NicEvents::new(counters, events))
            }
            _ => (None, NicEvents::new(DropCounters::Unknown, [0; 4])),
        }
    }

    /// A grant has no reason and no cookie, so these take their places.
    fn write(self, raw: &mut mimd_handshake) {
        raw.drops = self.drops.to_be();
        raw.cookie = bytemuck::cast(self.events.map(u32::to_be));
        raw.reason = match self.counters {
            DropCounters::Counted => 0,
            DropCounters::GuestOnly => MIMD_GUEST_DROPS,
            _ => MIMD_UNKNOWN_DROPS,
        } as u8;
    }

    fn read(raw: &mimd_handshake) -> Self {
        Self {
            drops: u32::from_be(raw.drops),
            counters: match raw.reason.into() {
                0 => DropCounters::Counted,
                MIMD_GUEST_DROPS => DropCounters::GuestOnly,
                _ => DropCounters::Unknown,
            },
            events: bytemuck::cast::<_, [u32; 4]>(raw.cookie).map(u32::from_be),
        }
    }
}

/// What an end tells of itself. The first release sends none of it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Terms {
    /// Such as `MIMD_KEEPS_LIMITS`.
    pub features: u8,
    /// A reflector's limit for all flows of a run together. Zero is none.
    pub max_pps: u32,
    pub max_kbit: u32,
    /// Tells reflectors apart, and a restarted one from what it was. Zero is unknown. In a request
    /// it names the [`Run`].
    pub instance: u32,
}

impl Terms {
    pub fn has(self, feature: u32) -> bool {
        u32::from(self.features) & feature != 0
    }

    pub fn with(self, feature: u32, is_set: bool) -> Self {
        Self { features: self.features | if is_set { feature as u8 } else { 0 }, ..self }
    }

    /// The same for a request of `run`.
    pub fn of_run(self, run: Run) -> Self {
        let (Run::Alone(instance) | Run::Part(instance) | Run::Unnamed(instance)) = run;
        Self { instance, ..self.with(MIMD_PART, matches!(run, Run::Part(_))) }
    }

    /// The same with a limit, rounded down to what the message can hold.
    pub fn limited_to(self, rate: Option<Rate>) -> Self {
        match rate {
            Some(Rate::Packets(pps)) => Self { max_pps: (pps as u32).max(1), ..self },
            Some(Rate::Bits(bps)) => Self { max_kbit: ((bps / 1e3) as u32).max(1), ..self },
            None => self,
        }
    }

    pub fn limits(self) -> impl Iterator<Item = Rate> {
        let packets = (self.max_pps > 0).then(|| Rate::Packets(self.max_pps.into()));
        let bits = (self.max_kbit > 0).then(|| Rate::Bits(1e3 * f64::from(self.max_kbit)));
        packets.into_iter().chain(bits)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Body {
    Hello,
    Challenge(Cookie),
    Open(Cookie),
    Accept(Grant),
    Close(Grant),
    /// One of the `MIMD_` reasons, or one that a later version added.
    Refuse(u8),
}

impl Message {
    /// That of a request.
    pub fn run(&self) -> Run {
        match self.terms.instance {
            start if self.terms.has(MIMD_PART) => Run::Part(start),
            0 => Run::Unnamed(u64::from_be_bytes(self.nonce) as u32),
            number => Run::Alone(number),
        }
    }

    pub fn encode(&self) -> Datagram {
        let mut raw = mimd_handshake {
            version: self.version,
            magic: MIMD_MAGIC.to_be(),
            nonce: self.nonce,
            flow: self.flow.to_be(),
            stamp: self.stamp.to_be(),
            features: self.terms.features,
            max_pps: self.terms.max_pps.to_be(),
            max_kbit: self.terms.max_kbit.to_be(),
            instance: self.terms.instance.to_be(),
            ..Default::default()
        };
        raw.kind = match self.body {
            Body::Hello => MIMD_HELLO,
            Body::Challenge(_) => MIMD_CHALLENGE,
            Body::Open(_) => MIMD_OPEN,
            Body::Accept(_) => MIMD_ACCEPT,
            Body::Close(_) => MIMD_CLOSE,
            Body::Refuse(_) => MIMD_REFUSE,
        } as u8;
        match self.body {
            Body::Accept(_) => self.counts.write(&mut raw),
            Body::Open(_) => raw.drops = self.look_back_ms.to_be(),
            _ => {}
        }
        match self.body {
            Body::Hello => {}
            Body::Challenge(cookie) | Body::Open(cookie) => raw.cookie = cookie,
            Body::Accept(grant) | Body::Close(grant) => {
                (raw.slot, raw.token) = (grant.slot.to_be(), grant.token.to_be());
            }
            Body::Refuse(reason) => raw.reason = reason,
        }
        bytemuck::cast(raw)
    }

    /// Bytes after the message are ignored, which leaves later versions room.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let raw: mimd_handshake =
            bytemuck::pod_read_unaligned(datagram.get(..size_of::<Datagram>())?);
        let grant = Grant { slot: u32::from_be(raw.slot), token: u32::from_be(raw.token) };
        let body = match u32::from(raw.kind) {
            MIMD_HELLO => Body::Hello,
            MIMD_CHALLENGE => Body::Challenge(raw.cookie),
            MIMD_OPEN => Body::Open(raw.cookie),
            MIMD_ACCEPT => Body::Accept(grant),
            MIMD_CLOSE => Body::Close(grant),
            MIMD_REFUSE => Body::Refuse(raw.reason),
            _ => return None,
        };
        let (flow, stamp) = (u32::from_be(raw.flow), u32::from_be(raw.stamp));
        let valid = u32::from_be(raw.magic) == MIMD_MAGIC && flow.max(grant.slot) <= MIMD_ID_MASK;
        valid.then_some(Self {
            version: raw.version,
            nonce: raw.nonce,
            flow,
            stamp,
            counts: match body {
                Body::Accept(_) => HostCounts::read(&raw),
                _ => HostCounts::default(),
            },
            terms: Terms {
                features: raw.features,
                max_pps: u32::from_be(raw.max_pps),
                max_kbit: u32::from_be(raw.max_kbit),
                instance: u32::from_be(raw.instance),
            },
            look_back_ms: if let Body::Open(_) = body { u32::from_be(raw.drops) } else { 0 },
            body,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_wrap_and_drops_that_were_once_unknown_stay_so() {
        let counts = |count, counters| HostCounts::new(count, NicEvents::new(counters, [count; 4]));
        let now = counts((1 << 32) + 2, DropCounters::Counted);
        let (drops, events) = now.since(counts((1 << 32) - 3, DropCounters::Counted));
        assert_eq!((drops, events.counts()), (Some(5), [5; 4]));
        assert_eq!(now.since(counts(0, DropCounters::Unknown)).0, None);
        assert_eq!(now.since(counts(3, DropCounters::Counted)).0, None);
    }

    #[test]
    fn the_bytes_are_those_of_the_wire_format_document() {
        let body = Body::Accept(Grant { slot: 0x0a0b0c, token: 0xdeadbeef });
        let message = Message {
            version: 1,
            nonce: *b"12345678",
            flow: 7,
            stamp: 0x01020304,
            counts: HostCounts::new(9, NicEvents::default()),
            terms: Terms::default(),
            look_back_ms: 0,
            body,
        };
        let mut expected =
            b"\xe3\x01\0\0MIMD12345678\0\0\0\x07\x01\x02\x03\x04\0\x0a\x0b\x0c\xde\xad\xbe\xef"
                .to_vec();
        expected.resize(64, 0);
        expected[51] = 9;
        assert_eq!(message.encode().to_vec(), expected);
        assert_eq!(Message::decode(&expected), Some(message));
        assert_eq!(Message::decode(&expected[..63]), None);
        let terms = Terms { features: 2, max_pps: 0x0102, max_kbit: 3, instance: 4 };
        expected[3] = 2;
        expected[52..].copy_from_slice(&[0, 0, 1, 2, 0, 0, 0, 3, 0, 0, 0, 4]);
        assert_eq!(Message::decode(&expected), Some(Message { terms, ..message }));
        let counts = HostCounts::new(9, NicEvents::new(DropCounters::GuestOnly, [5, 6, 7, 0x0108]));
        expected[2] = 1;
        expected[32..48].copy_from_slice(&[0, 0, 0, 5, 0, 0, 0, 6, 0, 0, 0, 7, 0, 0, 1, 8]);
        assert_eq!(Message { terms, counts, ..message }.encode().to_vec(), expected);
        assert_eq!(Message::decode(&expected), Some(Message { terms, counts, ..message }));
        let (terms, body) = (Terms::default().of_run(Run::Part(0x0506)), Body::Open([0; 16]));
        let open = Message { terms, body, look_back_ms: 0x0304, ..message }.encode();
        assert_eq!(
            (open[3], &open[48..52], &open[60..]),
            (16, &[0, 0, 3, 4][..], &[0, 0, 5, 6][..])
        );
        let read = Message::decode(&open).unwrap();
        assert_eq!((read.run(), read.look_back_ms), (Run::Part(0x0506), 0x0304));
        expected[4] = b'X';
        assert_eq!(Message::decode(&expected), None);
    }
}
