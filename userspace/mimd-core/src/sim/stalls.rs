//! Times in which the simulated sender is held up, as a busy host holds up a real one.

use std::ops::Range;

use fastrand::Rng;

/// How a sender is held up. Both the stalls and the times between them are exponential.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Stalls {
    /// The share of the time, from 0 to under 1.
    pub share: f64,
    /// The mean length of one.
    pub seconds: f64,
}

/// Draws stalls as time goes on.
#[derive(Debug)]
pub(super) struct StallTimes {
    stalls: Stalls,
    rng: Rng,
    /// The first that is not over.
    next: Range<f64>,
}

impl StallTimes {
    pub(super) fn new(stalls: Stalls, seed: u64) -> Self {
        let from = if stalls.share > 0.0 && stalls.seconds > 0.0 { 0.0 } else { f64::INFINITY };
        Self { stalls, rng: Rng::with_seed(!seed), next: from..from }
    }

    /// When the sender next runs, at `time` or later. Calls must come in order of time.
    pub(super) fn resumes_at(&mut self, time: f64) -> f64 {
        let Stalls { share, seconds } = self.stalls;
        while self.next.end <= time {
            let mut draw = |mean: f64| -mean * (1.0 - self.rng.f64()).ln();
            let start = self.next.end + draw(seconds * (1.0 - share) / share);
            self.next = start..start + draw(seconds);
        }
        if self.next.contains(&time) { self.next.end } else { time }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalls_take_their_share_of_the_time() {
        let stalled = |share| {
            let mut times = StallTimes::new(Stalls { share, seconds: 0.01 }, 1);
            let ticks = (0..1_000_000).map(|tick| f64::from(tick) * 1e-3);
            ticks.filter(|&time| times.resumes_at(time) > time).count()
        };
        assert!(stalled(0.0) == 0 && (95_000..105_000).contains(&stalled(0.1)));
    }
}
