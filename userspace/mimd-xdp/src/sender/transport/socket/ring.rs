//! Batches of a worker's packets, on the sockets that hold their flows' ports.
//!
//! UDP GSO would be faster, but it sends one flow's packets back to back, which would undo the
//! shuffle that keeps loss fair.

use std::{
    io,
    sync::{Arc, OnceLock},
};

use mimd_core::pacing::LARGEST_BATCH;

use crate::{
    net::udp::{Envelope, Port, Refusals},
    sender::transport::Ring,
    wire::frame::{Frame, WIDE},
};

/// A round's spacer leaves with its first batch.
const SLOTS: usize = LARGEST_BATCH + 1;

/// How one flow's datagrams are sent.
#[derive(Clone)]
pub struct Outlet {
    pub port: Arc<Port>,
    pub envelope: Envelope,
    /// For those that are to expire, if any are.
    pub expiring: Option<Box<Envelope>>,
    pub refusals: Option<Arc<Refusals>>,
}

pub struct SocketRing {
    /// Those of a session's flows, by id.
    by_id: Arc<[OnceLock<Outlet>]>,
    /// By the worker's positions.
    outlets: Vec<Option<Outlet>>,
    /// A payload in each slot of `stride` bytes, which is zeros past its headers.
    payloads: Vec<u8>,
    stride: usize,
    /// The position of the flow and the length of each payload that waits, and whether it is to expire.
    batch: Vec<(usize, usize, bool)>,
    dropped: u64,
}

impl SocketRing {
    /// For IP packets of up to `longest` bytes.
    pub fn new(by_id: Arc<[OnceLock<Outlet>]>, longest: usize) -> Self {
        // The spacer of a short frame may be twice as long.
        let stride = longest.max(4 * WIDE).next_multiple_of(64);
        let (payloads, batch) = (vec![0; SLOTS * stride], Vec::with_capacity(SLOTS));
        Self { by_id, outlets: Vec::new(), payloads, stride, batch, dropped: 0 }
    }

    fn outlet(&self, slot: usize) -> &Outlet {
        self.outlets[self.batch[slot].0].as_ref().expect("a flow is addressed before it gets load")
    }

    /// Takes a whole payload of the flow at `position`. A ring has either these or frames.
    pub fn push_payload(&mut self, position: usize, payload: &[u8]) {
        self.payloads[self.batch.len() * self.stride..][..payload.len()].copy_from_slice(payload);
        self.batch.push((position, payload.len(), false));
    }

    /// A packet that the kernel refuses is lost to its flow, as at any full queue: one slow interface
    /// then slows no flow on another.
    pub fn send_batch(&mut self) {
        let mut slot = 0;
        while slot < self.batch.len() {
            slot += self.send_from(slot).unwrap_or_else(|error| {
                self.outlet(slot).refusals.iter().for_each(|refusals| refusals.note(&error));
                self.dropped += 1;
                1
            });
        }
        self.batch.clear();
    }

    /// Sends the payloads from slot `first` on, as far as they share its socket. Returns how many left.
    fn send_from(&self, first: usize) -> io::Result<usize> {
        let port = &self.outlet(first).port;
        let slots = (first..self.batch.len())
            .take_while(|&slot| Arc::ptr_eq(&self.outlet(slot).port, port));
        let payload = |slot: usize| &self.payloads[slot * self.stride..][..self.batch[slot].1];
        let envelope = |slot: usize| {
            let Outlet { envelope, expiring, .. } = self.outlet(slot);
            expiring.as_deref().filter(|_| self.batch[slot].2).unwrap_or(envelope)
        };
        port.send_many(slots.map(|slot| (envelope(slot), payload(slot))))
    }
}

impl Ring for SocketRing {
    fn assign(&mut self, position: usize, id: usize) {
        if let Some(outlet) = self.by_id.get(id).and_then(OnceLock::get) {
            self.address(position, outlet.clone());
        }
    }

    fn address(&mut self, position: usize, outlet: Outlet) {
        self.outlets.resize(self.outlets.len().max(position + 1), None);
        self.outlets[position] = Some(outlet);
    }

    fn room(&mut self) -> usize {
        SLOTS - self.batch.len()
    }

    fn push<const N: usize>(&mut self, position: usize, frame: &Frame<N>) {
        let (head, len) = frame.udp_payload();
        let slot = &mut self.payloads[self.batch.len() * self.stride..][..N];
        slot[..head.len()].copy_from_slice(head);
        slot[head.len()..].fill(0);
        self.batch.push((position, len, frame.expires()));
    }

    fn flush(&mut self) -> io::Result<()> {
        self.send_batch();
        Ok(())
    }

    fn dropped(&self) -> u64 {
        self.dropped
    }
}
