//! The run's time, and how a worker waits.

use std::{
    hint, thread,
    time::{Duration, Instant},
};

use super::transmit::Clock;

/// A sleep shorter than this costs more than it saves.
pub const SHORTEST_SLEEP: f64 = 50e-6;
/// The share of the time that late wake-ups may cost, and the same where the flows make up for it.
const LATENESS_BUDGET: f64 = 0.001;
const REPAID_LATENESS_BUDGET: f64 = 0.01;
/// The budget of so many seconds can be saved up.
const LONGEST_SAVING: f64 = 1.0;
/// How long one very late wake-up keeps a worker from sleeping.
const LONGEST_VIGIL: f64 = 3.0;

/// Seconds since an instant that all workers share.
///
/// It sleeps while wake-ups come in time. A virtual machine on a busy host wakes milliseconds late,
/// which would leave the network idle; there it spins for as long as keeps that within a budget.
#[derive(Debug)]
pub struct RunClock {
    began: Instant,
    lateness_budget: f64,
    /// When the budget will have paid for all lateness so far.
    spin_until: f64,
}

impl RunClock {
    pub fn new(began: Instant, repays_stalls: bool) -> Self {
        let lateness_budget = if repays_stalls { REPAID_LATENESS_BUDGET } else { LATENESS_BUDGET };
        Self { began, lateness_budget, spin_until: -LONGEST_SAVING }
    }

    /// The same where other threads of the run need the core, so that it never spins for being woken late.
    pub(super) fn sharing(self) -> Self {
        Self { lateness_budget: f64::INFINITY, ..self }
    }

    /// Books a wake-up at `time` that cost `seconds` of sending.
    fn woke(&mut self, time: f64, seconds: f64) {
        let paid_by = self.spin_until.max(time - LONGEST_SAVING) + seconds / self.lateness_budget;
        self.spin_until = paid_by.min(time + LONGEST_VIGIL);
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
            self.woke(woke, (woke - until - grace).max(0.0));
        }
        while self.now() < until {
            hint::spin_loop();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_spins_only_once_lateness_has_used_up_its_budget() {
        let spins_for = |repays_stalls, late: &[f64]| {
            let mut clock = RunClock::new(Instant::now(), repays_stalls);
            late.iter().for_each(|&seconds| clock.woke(10.0, seconds));
            ((clock.spin_until - 10.0).max(0.0) * 1e3).round()
        };
        assert_eq!([spins_for(false, &[0.0008]), spins_for(false, &[0.0008; 2])], [0.0, 600.0]);
        assert_eq!([spins_for(true, &[0.004; 2]), spins_for(true, &[0.004; 3])], [0.0, 200.0]);
        assert_eq!(spins_for(false, &[0.1]), 3000.0);
    }
}
