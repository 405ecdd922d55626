//! The run's time, and how a worker waits.

use std::{
    hint, thread,
    time::{Duration, Instant},
};

use super::transmit::Clock;

/// A sleep shorter than this costs more than it saves.
pub const SHORTEST_SLEEP: f64 = 50e-6;
/// The share of the time that late wake-ups may cost.
const LATENESS_BUDGET: f64 = 0.001;
/// How long one very late wake-up keeps a worker from sleeping.
const LONGEST_VIGIL: f64 = 3.0;

/// Seconds since an instant that all workers share.
///
/// It sleeps while wake-ups come in time. A virtual machine on a busy host wakes milliseconds late,
/// which would leave the network idle; there it spins for as long as keeps that within a budget.
#[derive(Debug)]
pub struct RunClock {
    began: Instant,
    spin_until: f64,
}

impl RunClock {
    pub fn new(began: Instant) -> Self {
        Self { began, spin_until: 0.0 }
    }
}

impl Clock for RunClock {
    fn now(&self) -> f64 {
        self.began.elapsed().as_secs_f64()
    }

    fn wait(&mut self, until: f64, grace: f64) {
        let now = self.now();
        if until - now > SHORTEST_SLEEP && now >= self.spin_until {
            thread::sleep(Duration::from_secs_f64(until - now));
            let woke = self.now();
            self.spin_until = woke + ((woke - until - grace) / LATENESS_BUDGET).min(LONGEST_VIGIL);
        }
        while self.now() < until {
            hint::spin_loop();
        }
    }
}
