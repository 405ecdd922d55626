//! How long a reader lets datagrams gather. Waking it for each would cost more than the datagram does.

use std::time::{Duration, Instant};

const LONGEST: f64 = 400e-6;
/// A pause may fill this share of a socket's buffer, which is charged up to twice what it holds.
const SHARE: f64 = 0.125;
/// Rates are taken over so many seconds, and their peak fades over so many: the load comes back after a lull.
const INTERVAL: f64 = 1e-3;
const MEMORY: f64 = 2.0;

pub struct Gathering {
    room: f64,
    since: Instant,
    bytes: usize,
    /// In bytes a second.
    peak: f64,
}

impl Gathering {
    /// For sockets with a `buffer` of so many bytes.
    pub fn new(buffer: usize) -> Self {
        Self { room: SHARE * buffer as f64, since: Instant::now(), bytes: 0, peak: 0.0 }
    }

    /// Takes note that so many `bytes` were read `now`.
    pub fn read(&mut self, bytes: usize, now: Instant) {
        self.bytes += bytes;
        let seconds = now.saturating_duration_since(self.since).as_secs_f64();
        if seconds >= INTERVAL {
            let rate = std::mem::take(&mut self.bytes) as f64 / seconds;
            (self.peak, self.since) = (rate.max(self.peak * (-seconds / MEMORY).exp()), now);
        }
    }

    pub fn pause(&self) -> Duration {
        Duration::from_secs_f64((self.room / self.peak).min(LONGEST))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_fits_the_buffer_at_the_latest_peak() {
        let mut gathering = Gathering::new(400_000);
        let began = gathering.since;
        let mut pause_after = |bytes, millis| {
            gathering.read(bytes, began + Duration::from_millis(millis));
            (gathering.pause().as_secs_f64() * 1e6).round()
        };
        let pauses = [(2000, 2), (10_000_000, 4), (0, 50), (0, 20_000)];
        assert_eq!(
            pauses.map(|(bytes, millis)| pause_after(bytes, millis)),
            [400.0, 10.0, 10.0, 400.0]
        );
    }
}
