//! How a reflector's worker waits, and whether it has had time to.

use std::{
    hint, thread,
    time::{Duration, Instant},
};

use mimd_core::{control::Shortfall, pacing::SPARE_TIME};

use crate::sender::{Clock, SHORTEST_SLEEP};

/// Idle time is remembered for about as long as a sender's usual round.
const MEMORY: f64 = 0.01;

/// A sleep that an order ends. Unlike a sender it never spins for long: its host has other work.
pub(super) struct Dozing {
    began: Instant,
    /// Seconds of waiting, in which older ones count for less, and when that was worked out.
    idle: f64,
    looked_at: f64,
}

impl Dozing {
    pub(super) fn new(began: Instant) -> Self {
        Self { began, idle: 0.0, looked_at: 0.0 }
    }

    /// What was `missed` in a stage that ends `now`. A stage may be too short to wait in, and a worker that
    /// has lately had time to spare was held up, and not overloaded.
    pub(super) fn explain(&mut self, missed: Shortfall, now: f64) -> Shortfall {
        let had_time = self.idle > SPARE_TIME * MEMORY;
        self.idle *= ((std::mem::replace(&mut self.looked_at, now) - now) / MEMORY).exp();
        match had_time {
            true => Shortfall {
                shed: 0.0,
                stalled: missed.stalled + missed.shed * (1.0 - missed.stalled),
            },
            false => missed,
        }
    }
}

impl Clock for Dozing {
    fn now(&self) -> f64 {
        self.began.elapsed().as_secs_f64()
    }

    fn wait(&mut self, until: f64, _: f64) {
        let before = self.now();
        match until - before {
            left if left > SHORTEST_SLEEP => thread::park_timeout(Duration::from_secs_f64(left)),
            _ => hint::spin_loop(),
        }
        self.idle += (self.now().min(until) - before).max(0.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_worker_that_has_not_waited_for_some_time_sheds() {
        let mut clock = Dozing { idle: 0.003, ..Dozing::new(Instant::now()) };
        let missed = Shortfall { shed: 0.5, stalled: 0.0 };
        assert_eq!(clock.explain(missed, 0.05), Shortfall { shed: 0.0, stalled: 0.5 });
        assert_eq!(clock.explain(missed, 0.06), missed);
    }
}
