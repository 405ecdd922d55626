//! Counts and acks in user space, as `xdp-prog/reflector.c` does in the kernel.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use crate::wire::{Counters, Ends, Grant, layout::*};

pub struct Tallies {
    slots: Vec<Mutex<mimd_slot>>,
    began: Instant,
}

impl Tallies {
    pub fn new(slots: u32) -> Self {
        Self { slots: (0..slots).map(|_| Mutex::default()).collect(), began: Instant::now() }
    }

    fn slot(&self, slot: u32) -> Option<MutexGuard<'_, mimd_slot>> {
        Some(self.slots.get(slot as usize)?.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Takes a UDP payload that came in so many `packets`, and returns the ack or the echo that they call for.
    pub fn answer(&self, ends: Ends, payload: &[u8], packets: u32) -> Option<mimd_header> {
        let header = mimd_header::read(payload)?;
        let (mut slot, token) = (self.slot(header.id())?, u32::from_be(header.token));
        if token == 0 || bytemuck::bytes_of(&slot.ends) != bytemuck::bytes_of(&ends.layout(token)) {
            return None;
        }
        let (kind, count, clock) = match header.kind() {
            MIMD_ECHO => (MIMD_ECHOED, header.count, header.clock),
            MIMD_DATA | MIMD_POLL if self.count(&mut slot, header, packets) => {
                (MIMD_ACK, slot.earlier.to_be(), slot.clock.to_be())
            }
            _ => return None,
        };
        Some(mimd_header {
            round: header.round,
            count,
            clock,
            ..mimd_header::new(kind, slot.flow, token)
        })
    }

    /// Counts the packets, and says whether to ack them: a round's 1st, 16th, 256th and so on.
    fn count(&self, slot: &mut mimd_slot, header: mimd_header, packets: u32) -> bool {
        let round = u16::from_be(header.round);
        let after = round.wrapping_sub(slot.round) as i16;
        if after > 0 {
            (slot.round, slot.earlier) = (round, slot.total);
            slot.clock = self.began.elapsed().as_micros() as u32;
        }
        if header.kind() == MIMD_POLL {
            return after >= 0;
        }
        slot.total = slot.total.wrapping_add(packets);
        if after < 0 {
            slot.earlier = slot.earlier.wrapping_add(packets);
            return false;
        }
        let last = slot.total.wrapping_sub(slot.earlier);
        last.checked_ilog(16) != last.wrapping_sub(packets).checked_ilog(16)
    }

    fn set(&self, slot: u32, to: mimd_slot) {
        if let Some(mut slot) = self.slot(slot) {
            *slot = to;
        }
    }
}

impl Counters for &Tallies {
    fn open(&mut self, grant: Grant, ends: Ends, flow: u32) {
        self.set(
            grant.slot,
            mimd_slot { ends: ends.layout(grant.token), flow, ..Default::default() },
        );
    }

    fn close(&mut self, slot: u32) {
        self.set(slot, mimd_slot::default());
    }

    fn progress(&self, slot: u32) -> (u16, u32) {
        self.slot(slot).map_or((0, 0), |slot| (slot.round, slot.total))
    }
}
