//! CoDel's control law (RFC 8289): when a queue that stands is to drop a packet.

/// A queue stands if its packets have waited for longer than so many seconds throughout an interval.
const TARGET: f64 = 0.005;
const INTERVAL: f64 = 0.1;
/// Dropping that resumes within so many intervals goes on at the rate that it had reached.
const MEMORY: f64 = 16.0;

#[derive(Debug, Default)]
pub(super) struct Codel {
    /// From when the queue counts as standing, unless a packet waits less before that.
    stands_from: Option<f64>,
    is_dropping: bool,
    next_drop: f64,
    /// The drops that set the rate, and their number when dropping last began.
    count: u32,
    count_at_start: u32,
}

impl Codel {
    /// Whether to drop the packet at the head `now`, which has `waited` so long.
    pub(super) fn drops(&mut self, waited: f64, now: f64) -> bool {
        if waited < TARGET {
            (self.stands_from, self.is_dropping) = (None, false);
            return false;
        } else if now < *self.stands_from.get_or_insert(now + INTERVAL) {
            return false;
        }
        if !std::mem::replace(&mut self.is_dropping, true) {
            let is_recent = now - self.next_drop < MEMORY * INTERVAL;
            self.count = if is_recent { (self.count - self.count_at_start).max(1) } else { 1 };
            (self.count_at_start, self.next_drop) = (self.count, now);
        } else if now >= self.next_drop {
            self.count += 1;
        } else {
            return false;
        }
        self.next_drop += INTERVAL / f64::from(self.count).sqrt();
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drops_begin_after_an_interval_and_come_closer_by_the_root_of_their_number() {
        let mut codel = Codel::default();
        let mut drops = |waited: f64, ticks: std::ops::Range<u32>| {
            Vec::from_iter(ticks.filter(|&tick| codel.drops(waited, f64::from(tick) / 1024.0)))
        };
        // After 100, 200, 270.7, 328.4 and 378.4 ms.
        assert_eq!(drops(0.006, 0..400), [103, 206, 278, 337, 389]);
        assert!(drops(0.004, 400..500).is_empty());
        // It resumes with the 50 ms of the four drops that followed the first.
        assert_eq!(drops(0.006, 500..660), [603, 655]);
    }
}
