//! A host's clock, as the round trips of its channel show it.

/// The first answer may have waited for the program to start, so a few are needed.
const FEWEST_ANSWERS: usize = 5;
/// Two clocks drift apart by no more than this share.
pub(super) const DRIFT: f64 = 200e-6;
/// A slow round trip is forgotten by this share with each later one.
const FADING: f64 = 0.5;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct HostClock {
    answers: usize,
    /// The quickest round trip, when it ended on our clock, and how far the host's was ahead in its middle.
    least: f64,
    read_at: f64,
    ahead: f64,
    recent: f64,
}

impl HostClock {
    /// Takes the `reading` of a question that was `asked` then and answered `now`.
    pub(super) fn answered(&mut self, asked: f64, reading: f64, now: f64) {
        let trip = (now - asked).max(0.0);
        if self.answers == 0 || trip / 2.0 < self.error_at(now) {
            (self.least, self.read_at, self.ahead) = (trip, now, reading - asked.midpoint(now));
        }
        self.recent = if self.is_known() { trip.max(FADING * self.recent) } else { self.least };
        self.answers += 1;
    }

    pub(super) fn is_known(&self) -> bool {
        self.answers >= FEWEST_ANSWERS
    }

    /// What it reads at our `time`.
    pub(super) fn reading_at(&self, time: f64) -> f64 {
        time + self.ahead
    }

    /// How far that may be off, since all of a round trip may be spent one way.
    pub(super) fn error_at(&self, time: f64) -> f64 {
        self.least / 2.0 + DRIFT * (time - self.read_at).max(0.0)
    }

    /// The seconds to allow for a message to get there.
    pub(super) fn delay(&self) -> f64 {
        self.recent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quickest_round_trip_sets_the_clock_and_its_error() {
        let mut clock = HostClock::default();
        // The host is 7 s ahead, and a question takes 10 ms to reach it.
        for (asked, back) in [(0.0, 0.5), (1.0, 0.03), (2.0, 0.2)] {
            clock.answered(asked, asked + 7.01, asked + 0.01 + back);
        }
        assert!((clock.reading_at(10.0) - 16.99).abs() < 1e-9);
        assert!((0.02..0.022).contains(&clock.error_at(10.0)));
    }
}
