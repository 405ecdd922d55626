//! Keeps each flow's latest ack in user space, as `xdp-prog/ack_counter.c` does in the kernel.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{sender::transport::LoadReply, wire::RawAck};

#[derive(Debug, Default)]
struct Entry {
    /// Zero until the flow is expected.
    token: u32,
    latest: RawAck,
    acks: u64,
    /// A STAMP reflector counts nothing, so its replies to data are counted here.
    stamp_total: u32,
}

pub(super) struct AckTable(Vec<Mutex<Entry>>);

impl AckTable {
    pub(super) fn new(flows: usize) -> Self {
        Self((0..flows).map(|_| Mutex::default()).collect())
    }

    fn entry(&self, id: usize) -> MutexGuard<'_, Entry> {
        self.0[id].lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn expect(&self, id: usize, token: u32) {
        *self.entry(id) = Entry { token, ..Entry::default() };
    }

    pub(super) fn take(&self, id: usize, reply: LoadReply) {
        let mut entry = self.entry(id);
        let (known, expected) = (entry.latest, entry.token);
        let rounds_after = |round: u16| round.wrapping_sub(known.round) as i16;
        match reply {
            _ if expected == 0 => return,
            LoadReply::Ack { token, ack } if token == expected => {
                let counts_more = ack.count.wrapping_sub(known.count) as i32 > 0;
                if (rounds_after(ack.round), counts_more) > (0, false) {
                    entry.latest = ack;
                }
            }
            LoadReply::Stamp { token, round, is_data, clock_us }
                if u32::from(token) == expected =>
            {
                if rounds_after(round) > 0 {
                    entry.latest = RawAck { round, count: entry.stamp_total, clock_us };
                }
                entry.stamp_total = entry.stamp_total.wrapping_add(is_data.into());
            }
            _ => return,
        }
        entry.acks += 1;
    }

    /// A worker never waits: if the entry is just being written, its next look will do.
    pub(super) fn latest(&self, id: usize) -> Option<RawAck> {
        self.0[id].try_lock().ok().map(|entry| entry.latest)
    }

    pub(super) fn acks(&self, id: usize) -> u64 {
        self.entry(id).acks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expecting() -> AckTable {
        let table = AckTable::new(1);
        table.expect(0, 7);
        table
    }

    #[test]
    fn only_a_later_round_or_a_higher_count_with_the_token_is_news() {
        let table = expecting();
        let after = |token, round, count| {
            table.take(0, LoadReply::Ack { token, ack: RawAck { round, count, clock_us: 0 } });
            table.latest(0).map(|ack| (ack.round, ack.count)).unwrap()
        };
        assert_eq!([after(7, 30_000, 10), after(8, 30_001, 11)], [(30_000, 10); 2]);
        assert_eq!([after(7, 60_000, u32::MAX), after(7, 59_999, 5)], [(60_000, u32::MAX); 2]);
        assert_eq!(
            [after(7, 60_000, 2), after(7, 60_000, 1), after(7, 3, 9)],
            [(60_000, 2), (60_000, 2), (3, 9)]
        );
        assert_eq!(table.acks(0), 6);
    }

    #[test]
    fn stamp_replies_count_to_the_rounds_before_theirs() {
        let table = expecting();
        for (round, is_data) in [(1, true), (1, true), (2, false), (1, true), (3, true)] {
            table.take(0, LoadReply::Stamp { token: 7, round, is_data, clock_us: 5 });
        }
        assert_eq!(table.latest(0), Some(RawAck { round: 3, count: 3, clock_us: 5 }));
    }
}
