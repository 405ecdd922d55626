//! Batches of a worker's packets, on the sockets that hold their flows' ports.

use std::{
    io,
    sync::{Arc, OnceLock},
};

use mimd_core::pacing::LARGEST_BATCH;

use crate::{
    net::udp::{Envelope, Port, Refusals, TrainLog},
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

/// A payload that waits to be sent.
struct Waiting {
    /// Of its flow.
    position: usize,
    len: usize,
    expires: bool,
    packets: usize,
    /// Where those are several.
    train: Option<Envelope>,
}

pub struct SocketRing {
    /// Those of a session's flows, by id.
    by_id: Arc<[OnceLock<Outlet>]>,
    /// By the worker's positions.
    outlets: Vec<Option<Outlet>>,
    /// A payload in each slot of `stride` bytes, which is zeros past its headers.
    payloads: Vec<u8>,
    stride: usize,
    batch: Vec<Waiting>,
    dropped: u64,
    trains: Arc<TrainLog>,
}

impl SocketRing {
    /// For IP packets of up to `longest` bytes.
    pub fn new(by_id: Arc<[OnceLock<Outlet>]>, longest: usize, trains: Arc<TrainLog>) -> Self {
        // The spacer of a short frame may be twice as long.
        let stride = longest.max(4 * WIDE).next_multiple_of(64);
        let (payloads, batch) = (vec![0; SLOTS * stride], Vec::with_capacity(SLOTS));
        Self { by_id, outlets: Vec::new(), payloads, stride, batch, dropped: 0, trains }
    }

    fn outlet(&self, slot: usize) -> &Outlet {
        self.outlets[self.batch[slot].position]
            .as_ref()
            .expect("a flow is addressed before it gets load")
    }

    /// Takes a whole payload of the flow at `position`. A ring has either these or frames.
    pub fn push_payload(&mut self, position: usize, payload: &[u8]) {
        self.payloads[self.batch.len() * self.stride..][..payload.len()].copy_from_slice(payload);
        self.batch.push(Waiting {
            position,
            len: payload.len(),
            expires: false,
            packets: 1,
            train: None,
        });
    }

    /// A packet that the kernel refuses is lost to its flow, as at any full queue: one slow interface
    /// then slows no flow on another.
    pub fn send_batch(&mut self) {
        let mut slot = 0;
        while slot < self.batch.len() {
            slot += self.send_from(slot).unwrap_or_else(|error| {
                let unsent = self.send_apart(slot, &error);
                if unsent > 0 {
                    self.outlet(slot).refusals.iter().for_each(|refusals| refusals.note(&error));
                }
                self.dropped += unsent as u64;
                1
            });
        }
        self.batch.clear();
    }

    /// Sends the packets in `slot` one by one if `error` may mean that trains cannot be sent, as with IPsec or without
    /// checksum offload before Linux 6.11. Returns how many did not leave.
    fn send_apart(&self, slot: usize, error: &io::Error) -> usize {
        let packets = self.batch[slot].packets;
        if packets == 1 || !matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL)) {
            return packets;
        }
        let Outlet { port, envelope, .. } = self.outlet(slot);
        let apart = std::iter::repeat_n((envelope, self.payload(slot), 1), packets);
        packets - port.send_many(apart).inspect(|_| self.trains.refuse(error)).unwrap_or(0)
    }

    fn payload(&self, slot: usize) -> &[u8] {
        &self.payloads[slot * self.stride..][..self.batch[slot].len]
    }

    /// Sends the payloads from slot `first` on, as far as they share its socket. Returns how many left.
    fn send_from(&self, first: usize) -> io::Result<usize> {
        let port = &self.outlet(first).port;
        let slots = (first..self.batch.len())
            .take_while(|&slot| Arc::ptr_eq(&self.outlet(slot).port, port));
        let sent = port.send_many(slots.map(|slot| {
            let (Outlet { envelope, expiring, .. }, waiting) =
                (self.outlet(slot), &self.batch[slot]);
            let special =
                waiting.train.as_ref().or(expiring.as_deref().filter(|_| waiting.expires));
            (special.unwrap_or(envelope), self.payload(slot), waiting.packets)
        }))?;
        self.batch[first..][..sent]
            .iter()
            .for_each(|waiting| self.trains.note(waiting.packets as u32));
        Ok(sent)
    }
}

impl Ring for SocketRing {
    const HAS_TRAINS: bool = true;

    fn takes_trains(&self) -> bool {
        self.trains.refusal().is_none()
    }

    fn push_train<const N: usize>(&mut self, position: usize, frame: &Frame<N>, packets: usize) {
        self.push(position, frame);
        let slot = self.batch.len() - 1;
        let train = self.outlet(slot).envelope.of_train(self.batch[slot].len);
        (self.batch[slot].packets, self.batch[slot].train) = (packets, Some(train));
    }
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
        self.batch.push(Waiting {
            position,
            len,
            expires: frame.expires(),
            packets: 1,
            train: None,
        });
    }

    fn flush(&mut self) -> io::Result<()> {
        self.send_batch();
        Ok(())
    }

    fn dropped(&self) -> u64 {
        self.dropped
    }
}

#[cfg(test)]
mod tests {
    use std::{net::Ipv4Addr, time::Duration};

    use super::*;
    use crate::{
        net::{
            sockopt,
            udp::{self, Way},
        },
        wire::{Ends, frame::tests::route},
    };

    #[test]
    fn a_train_arrives_as_its_packets_also_where_the_kernel_refuses_it() {
        let [near, far] =
            [(); 2].map(|()| Arc::new(Port::bind_to(Ipv4Addr::LOCALHOST.into(), 0).unwrap()));
        far.take_trains();
        let [local, peer] = [&near, &far].map(|port| (Ipv4Addr::LOCALHOST, port.number()).into());
        let envelope = Envelope::new(Ends { local, peer }, Way::default());
        let mut ring = SocketRing::new([].into(), 1500, Arc::default());
        ring.address(0, Outlet { port: near.clone(), envelope, expiring: None, refusals: None });
        let mut arrivals = || {
            ring.push_train(0, &Frame::<WIDE>::data(&route(), Default::default()), 5);
            ring.send_batch();
            udp::readable(&[&*far], Duration::from_secs(5)).unwrap();
            let arrived =
                Vec::from_iter(far.receive().iter().map(|datagram| (datagram.len, datagram.count)));
            (arrived, ring.takes_trains(), ring.dropped)
        };
        assert_eq!(arrivals(), (vec![(1472, 5)], true, 0));
        // A socket without checksums can send no trains.
        sockopt::set(near.descriptor() as i32, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
        assert_eq!(arrivals(), (vec![(1472, 1); 5], false, 0));
    }
}
