//! Trains: datagrams of one flow that pass the kernel as one packet (UDP GSO and GRO), which saves most of their cost.

use std::{
    io,
    sync::{
        Mutex, OnceLock, PoisonError,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use super::Port;
use crate::net::meter::NicCounts;

/// The most datagrams in a train, as every kernel allows, and the most bytes of payload that fit one IP packet.
pub const LONGEST_TRAIN: usize = 64;
pub const TRAIN_BYTES: usize = 65_000;

/// What has become of the trains of some sockets.
#[derive(Debug, Default)]
pub struct TrainLog {
    longest: AtomicU32,
    refusal: OnceLock<String>,
    /// The host's drops at the last reading, and the packets that all drops so far may have had besides.
    drops: Mutex<(Option<u64>, u64)>,
}

impl TrainLog {
    pub fn note(&self, packets: u32) {
        if packets > self.longest.load(Relaxed) {
            self.longest.fetch_max(packets, Relaxed);
        }
    }

    pub fn longest(&self) -> u32 {
        self.longest.load(Relaxed).max(1)
    }

    /// To be called while there is no load, so that one run's trains do not count for the next.
    pub fn rest(&self) {
        self.longest.store(0, Relaxed);
    }

    /// Takes the error of a train whose datagrams then left one by one.
    pub fn refuse(&self, error: &io::Error) {
        self.refusal.get_or_init(|| format!("the kernel refused them: {error}"));
    }

    pub fn refusal(&self) -> Option<&String> {
        self.refusal.get()
    }

    /// Running `counts` in wire packets, at most. Sockets and queues count a train as one drop, and the rest of it would
    /// pass for the network's loss.
    pub fn weigh(&self, counts: NicCounts) -> NicCounts {
        let (last, besides) = &mut *self.drops.lock().unwrap_or_else(PoisonError::into_inner);
        let new = last.replace(counts.drops).map_or(0, |last| counts.drops.saturating_sub(last));
        *besides += new * u64::from(self.longest() - 1);
        counts.and_drops(*besides)
    }

    /// What a receiving host's `devices` have counted, with the drops of its `ports`. Only the latter are weighed: a NIC
    /// drops packets before GRO joins them.
    pub fn inbound<'a>(
        &self,
        devices: NicCounts,
        ports: impl Iterator<Item = &'a Port>,
    ) -> NicCounts {
        devices.plus(&self.weigh(NicCounts::default().and_sockets(ports.map(Port::drops))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drop_counts_as_the_longest_train_of_its_time() {
        let log = TrainLog::default();
        let weighed = |drops| log.weigh(NicCounts::default().and_drops(drops)).drops;
        assert_eq!([weighed(5), weighed(7)], [5, 7]);
        [10, 3].into_iter().for_each(|packets| log.note(packets));
        assert_eq!([weighed(7), weighed(9)], [7, 27]);
        log.rest();
        assert_eq!(weighed(10), 28);
    }
}
