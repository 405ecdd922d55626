//! How long a worker's trains are. A train is a burst, so they are as short as it can afford.
//!
//! They never grow while packets are lost. A short queue passes the same few packets of any longer train, so trains that
//! grew with the load would make it look like a full link. Held as they are, they lose a share, and more load delivers more.

use mimd_core::ledger::Totals;

use crate::net::udp::{LONGEST_TRAIN, TRAIN_BYTES};

/// A train holds the worker's packets of so many seconds: at least the first while none are lost, so that a fast rise
/// finds them ready, and at most the backlog that a pacer sends at once anyway.
const SHORTEST_SPAN: f64 = 16e-6;
const LONGEST_SPAN: f64 = 100e-6;
/// Trains grow where sending takes more than this share of the time. That leaves room for a trial's overload.
/// Under loss they shrink where it would take less than two thirds of that at the peak rate, which fades over so many seconds.
const BUSY: f64 = 0.4;
const MEMORY: f64 = 2.0;
/// That is judged every so many seconds.
const INTERVAL: f64 = 0.005;
/// A loss of this share, of so many packets, keeps trains from growing for so many seconds, which span a pause between trials.
const LOSS: f64 = 0.02;
const SAMPLE: f64 = 500.0;
const CAUTION: f64 = 0.5;

/// One flow's packets of a round.
#[derive(Debug, Clone, Copy)]
pub(super) struct Trains {
    left: u32,
    length: u32,
}

impl Trains {
    /// For `packets` with payloads of `len` bytes, in trains of up to `most`.
    pub(super) fn new(packets: u32, len: usize, most: f64) -> Self {
        let fits = (TRAIN_BYTES / len.max(1)).min(LONGEST_TRAIN);
        Self { left: packets, length: (most as usize).min(fits).max(1) as u32 }
    }

    pub(super) fn count(self) -> u32 {
        self.left.div_ceil(self.length)
    }

    /// The packets of the next one.
    pub(super) fn take(&mut self) -> u32 {
        let packets = self.length.min(self.left);
        self.left -= packets;
        packets
    }
}

/// Tells whether a controller's flows have lately lost packets.
#[derive(Debug, Default)]
pub(super) struct LossWatch {
    seen: Totals,
    until: f64,
}

impl LossWatch {
    /// Takes their totals at some time.
    pub(super) fn is_losing(&mut self, (totals, time): (Totals, f64)) -> bool {
        let acked = totals.acked - self.seen.acked;
        if acked >= SAMPLE
            && totals.lost - std::mem::replace(&mut self.seen, totals).lost > LOSS * acked
        {
            self.until = time + CAUTION;
        }
        time < self.until
    }
}

/// The packets that one of a worker's trains may have.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct TrainLength {
    packets: f64,
    pub(super) is_losing: bool,
    peak_pps: f64,
    /// The interval so far: its start, the seconds spent sending, and the packets.
    since: f64,
    busy: f64,
    sent: f64,
}

impl TrainLength {
    /// For a round at `pps`.
    pub(super) fn at(&self, pps: f64) -> f64 {
        self.packets
            .max(if self.is_losing { 1.0 } else { SHORTEST_SPAN * pps })
            .min(LONGEST_SPAN * pps)
    }

    /// Takes note of a send of so many `packets`, from `began` until `now`.
    pub(super) fn sent(&mut self, packets: usize, began: f64, now: f64) {
        (self.busy, self.sent) = (self.busy + now - began, self.sent + packets as f64);
        let seconds = now - self.since;
        if seconds < INTERVAL || self.sent == 0.0 {
            return;
        }
        let (busy, pps) = (self.busy / seconds, self.sent / seconds);
        self.peak_pps = pps.max(self.peak_pps * (-seconds / MEMORY).exp());
        self.packets = if busy > BUSY && !self.is_losing {
            (1.25 * self.at(pps).max(1.0)).max(self.packets)
        } else if self.is_losing && busy * self.peak_pps / pps < BUSY / 1.5 {
            0.95 * self.packets
        } else {
            self.at(pps).max(self.packets)
        }
        .min(LONGEST_TRAIN as f64);
        (self.since, self.busy, self.sent) = (now, 0.0, 0.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trains_hold_every_packet_and_fit_one_ip_packet() {
        let lengths = |packets, len, most| {
            let mut trains = Trains::new(packets, len, most);
            Vec::from_iter((0..trains.count()).map(|_| trains.take()))
        };
        assert_eq!(lengths(100, 1472, 500.0), [44, 44, 12]);
        assert_eq!(lengths(100, 18, 500.0), [64, 36]);
        assert_eq!([lengths(3, 1472, 1.9), lengths(3, 1472, 0.0)], [[1; 3]; 2]);
        assert_eq!(lengths(0, 1472, 8.0), [0; 0]);
    }

    #[test]
    fn trains_grow_only_while_the_worker_lacks_time_and_nothing_is_lost() {
        let (mut length, mut now) = (TrainLength::default(), 0.0);
        // For 0.5 s at `pps`, where a train takes 20 microseconds.
        let mut after = |pps: f64, is_losing| {
            length.is_losing = is_losing;
            for _ in 0..500 {
                now += 1e-3;
                let busy = (20e-6 * pps / length.at(pps).max(1.0)).min(1.0);
                length.sent((pps * 1e-3) as usize, now - busy * 1e-3, now);
            }
            length.at(pps).floor()
        };
        assert!(after(10e3, false) <= 1.0);
        let afforded = after(300e3, false);
        assert!((15.0..=19.0).contains(&afforded), "{afforded}");
        assert_eq!(after(900e3, true), afforded);
        assert!(after(900e3, false) >= 30.0);
    }

    #[test]
    fn a_loss_is_remembered_for_a_while() {
        let mut watch = LossWatch::default();
        let steps =
            [(1000.0, 5.0, 0.1), (2000.0, 50.0, 0.2), (3000.0, 50.0, 0.6), (4000.0, 50.0, 0.8)];
        let losing = steps.map(|(acked, lost, time)| {
            let mut totals = Totals::default();
            (totals.acked, totals.lost) = (acked, lost);
            watch.is_losing((totals, time))
        });
        assert_eq!(losing, [false, true, true, false]);
    }
}
