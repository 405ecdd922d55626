//! Even spacing that never bursts to catch up.

use crate::control::{Round, Shortfall};

/// The most packets in one batch.
const LARGEST_BATCH: u64 = 64;
/// The backlog that may still be sent at a low rate: it fits a 16-packet queue.
const SMALLEST_BACKLOG: u64 = 12;
/// A pause between two steps is a stall if it is this long, and far longer than usual.
const SHORTEST_STALL: f64 = 300e-6;

/// A worker that waits for more than this share of a round has time to spare.
const SPARE_TIME: f64 = 0.02;

/// What a worker does next.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Step {
    /// Send up to this many packets, and tell [`Pacer::sent`].
    Send(usize),
    /// Nothing is due yet.
    Wait {
        /// When something is.
        until: f64,
        /// How much later the worker may be back without losing a slot.
        grace: f64,
    },
    /// The round is over.
    Done(Shortfall),
}

/// Gives each of a round's packets a slot in time. A slot that is missed by more than a few
/// packets is given up, which takes the same share from every flow because the order is random.
#[derive(Debug, Default)]
pub struct Pacer {
    start: f64,
    end: f64,
    rate: f64,
    slots: u64,
    /// The first slot that is neither used nor given up.
    next: u64,
    batch: u64,
    backlog: u64,
    given_up: u64,
    given_up_in_stalls: u64,
    idle_seconds: f64,
    /// When the next step was to be expected.
    expected: f64,
    usual_pause: f64,
    /// A stall ended just now. The slots that it cost may lie in two rounds.
    stalled: bool,
}

impl Pacer {
    /// Spreads `packets` over `round`.
    pub fn begin(&mut self, round: &Round, packets: u64) {
        let rate = packets as f64 / round.seconds;
        // Up to four packets share one wake-up. At speed, a batch is 30 microseconds of packets.
        let batch = ((rate * 150e-6).min(4.0).max(rate * 30e-6) as u64).clamp(1, LARGEST_BATCH);
        *self = Self {
            start: round.start,
            end: round.end(),
            rate,
            slots: packets,
            batch,
            backlog: SMALLEST_BACKLOG.max((rate * 100e-6) as u64),
            expected: self.expected,
            usual_pause: self.usual_pause,
            stalled: self.stalled,
            ..Self::default()
        };
    }

    /// Decides what to do at `now`.
    pub fn step(&mut self, now: f64) -> Step {
        let pause = (now - self.expected).max(0.0);
        let stall = SHORTEST_STALL.max(8.0 * self.usual_pause);
        self.usual_pause += (pause.min(stall) - self.usual_pause) / 16.0;
        self.expected = now;
        self.stalled |= pause > stall;

        // Slots past the end count too: a backlog from before a stall is not sent after it.
        let reached = ((now - self.start) * self.rate + 0.5) as u64;
        let missed = reached.saturating_sub(self.backlog).min(self.slots).saturating_sub(self.next);
        self.next += missed;
        self.given_up += missed;
        if self.stalled {
            self.given_up_in_stalls += missed;
        }

        let wanted = self.batch.min(self.slots - self.next);
        let due = reached.min(self.slots).saturating_sub(self.next);
        if wanted == 0 && now >= self.end {
            return Step::Done(self.shortfall());
        }
        self.stalled = false;
        if wanted > 0 && due >= wanted {
            return Step::Send(due.min(LARGEST_BATCH) as usize);
        }

        let slot = (self.next + wanted) as f64 - 0.499;
        self.expected = if wanted > 0 { self.start + slot / self.rate } else { self.end };
        self.idle_seconds += self.expected - now;
        let grace = self.backlog.saturating_sub(self.batch) as f64 / self.rate;
        Step::Wait { until: self.expected, grace }
    }

    /// Uses up `packets` slots.
    pub fn sent(&mut self, packets: usize) {
        self.next += packets as u64;
    }

    /// A worker that had time to wait during the round was not overloaded, whatever it missed.
    fn shortfall(&self) -> Shortfall {
        let had_time = self.idle_seconds > SPARE_TIME * (self.end - self.start);
        let stalled = if had_time { self.given_up } else { self.given_up_in_stalls };
        let share = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        Shortfall {
            shed: share(self.given_up - stalled, self.slots - stalled),
            stalled: share(stalled, self.slots),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs one second of `packets`, each taking `cost`, with a pause of `stall` at half time.
    fn run(packets: u64, cost: f64, mut stall: f64) -> (Vec<f64>, Shortfall) {
        let mut pacer = Pacer::default();
        pacer.begin(&Round { number: 1, start: 0.0, seconds: 1.0 }, packets);
        let (mut now, mut times) = (0.0, Vec::new());
        loop {
            if now > 0.5 {
                now += std::mem::take(&mut stall);
            }
            match pacer.step(now) {
                Step::Send(packets) => {
                    times.extend(std::iter::repeat_n(now, packets));
                    pacer.sent(packets);
                    now += cost * packets as f64;
                }
                Step::Wait { until, .. } => now = until,
                Step::Done(shortfall) => return (times, shortfall),
            }
        }
    }

    #[test]
    fn packets_are_evenly_spaced() {
        let (times, shortfall) = run(1000, 1e-6, 0.0);
        assert_eq!((times.len(), shortfall), (1000, Shortfall::default()));
        assert!(times.windows(2).all(|pair| (pair[1] - pair[0] - 1e-3).abs() < 1e-9));
    }

    #[test]
    fn a_stall_is_not_caught_up_and_is_not_loss() {
        let (times, shortfall) = run(20_000, 1e-6, 0.3);
        assert_eq!(shortfall.shed, 0.0);
        assert!((shortfall.stalled - 0.3).abs() < 0.001, "{shortfall:?}");
        assert!(times.windows(14).all(|run| run[13] - run[0] > 50e-6));
    }

    #[test]
    fn an_overloaded_sender_sheds_what_it_cannot_send() {
        for (packets, cost) in [(1_250_000, 1e-6), (12_500, 100e-6)] {
            let (_, shortfall) = run(packets, cost, 0.1);
            assert!((shortfall.shed - 0.2).abs() < 0.01, "{shortfall:?}");
            assert!((shortfall.stalled - 0.1).abs() < 0.01, "{shortfall:?}");
        }
    }
}
