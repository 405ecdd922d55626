//! Counts reverse load in user space, as `xdp-prog/ack_counter.c` does in the kernel.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::wire::{
    RawAck,
    reverse::{Arrival, LoadHeader},
};

#[derive(Debug, Default)]
struct Entry {
    /// None until the flow is expected.
    token: Option<u16>,
    latest: Arrival,
    total: u32,
}

pub(super) struct ArrivalTable(Vec<Mutex<Entry>>);

impl ArrivalTable {
    pub(super) fn new(flows: usize) -> Self {
        Self((0..flows).map(|_| Mutex::default()).collect())
    }

    fn entry(&self, id: usize) -> MutexGuard<'_, Entry> {
        self.0[id].lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn expect(&self, id: usize, token: u32) {
        *self.entry(id) = Entry { token: Some(token as u16), ..Entry::default() };
    }

    pub(super) fn take(&self, id: usize, header: LoadHeader, count: u32, clock_us: u32) {
        let LoadHeader { is_data, token, round, departure, proof, .. } = header;
        let mut entry = self.entry(id);
        if entry.token != Some(token) {
            return;
        }
        let after = round.wrapping_sub(entry.latest.ack.round) as i16;
        if after > 0 {
            let ack = RawAck { round, count: entry.total, clock_us };
            entry.latest = Arrival { ack, departure, proof };
        }
        let data = if is_data { count } else { 0 };
        entry.total = entry.total.wrapping_add(data);
        if after < 0 {
            entry.latest.ack.count = entry.latest.ack.count.wrapping_add(data);
        }
    }

    pub(super) fn latest(&self, id: usize) -> Arrival {
        self.entry(id).latest
    }
}
