//! Times a round's packets, and never bursts to catch up.

use fastrand::Rng;

use crate::control::{Round, Shortfall};

/// The most packets in one batch.
pub const LARGEST_BATCH: usize = 64;
/// The backlog that may still be sent at a low rate: it fits a 16-packet queue.
const SMALLEST_BACKLOG: u64 = 12;
/// The same at a high rate.
const BACKLOG_SECONDS: f64 = 100e-6;
/// At a low rate, the packets of so long share a wake-up, which costs far more than a packet.
const WAKE_UP_SECONDS: f64 = 250e-6;
/// A pause between two steps is a stall if it is this long, and far longer than usual.
const SHORTEST_STALL: f64 = 300e-6;

/// A worker that waits for more than this share of a round has time to spare.
pub const SPARE_TIME: f64 = 0.02;

/// What a worker does next.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Action {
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
#[derive(Debug)]
pub struct Pacer {
    rng: Rng,
    round: Timetable,
    /// When the next step was to be expected.
    expected: f64,
    usual_pause: f64,
    /// A stall ended just now. The slots that it cost may lie in two rounds.
    stalled: bool,
}

/// The slots of one round.
#[derive(Debug, Default)]
struct Timetable {
    seconds: f64,
    end: f64,
    even: bool,
    rate: f64,
    all: u64,
    /// Those that are neither used nor given up.
    left: u64,
    /// When the first of those is due.
    due: f64,
    batch: u64,
    backlog: u64,
    given_up: u64,
    given_up_in_stalls: u64,
    idle_seconds: f64,
}

impl Pacer {
    /// A pacer for a run that begins at time 0.
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            round: Timetable::default(),
            expected: 0.0,
            usual_pause: 0.0,
            stalled: false,
        }
    }

    /// Spreads `packets` over `round`.
    pub fn begin(&mut self, round: &Round, packets: u64) {
        let rate = packets as f64 / round.seconds;
        // Up to four packets share one wake-up. At speed, a batch is 30 microseconds of packets.
        // An overloaded worker sends back to back anyway, and larger batches save it system calls.
        let span = if self.round.shortfall().shed > 0.0 { BACKLOG_SECONDS } else { 30e-6 };
        let batch = ((rate * WAKE_UP_SECONDS).min(4.0).max(rate * span) as u64)
            .clamp(1, LARGEST_BATCH as u64);
        let phase = if round.even { 0.5 } else { self.rng.f64() };
        self.round = Timetable {
            seconds: round.seconds,
            end: round.end(),
            even: round.even,
            rate,
            all: packets,
            left: packets,
            due: round.start + phase / rate,
            batch,
            // The batch that follows a backlog leaves early, and so joins it.
            backlog: (SMALLEST_BACKLOG + 1 - batch.min(4)).max((rate * BACKLOG_SECONDS) as u64),
            ..Timetable::default()
        };
    }

    /// Decides what to do at `now`.
    pub fn step(&mut self, now: f64) -> Action {
        let pause = (now - self.expected).max(0.0);
        let stall = SHORTEST_STALL.max(8.0 * self.usual_pause);
        self.usual_pause += (pause.min(stall) - self.usual_pause) / 16.0;
        // A worker may look in again before the time that it was told to wait for.
        let idle_from = now.max(std::mem::replace(&mut self.expected, now));
        self.stalled |= pause > stall;

        let round = &mut self.round;
        // Slots past the end count too: a backlog from before a stall is not sent after it.
        let reached = ((now - round.due) * round.rate + 1.0) as u64;
        let missed = reached.saturating_sub(round.backlog).min(round.left);
        if missed > 0 {
            round.advance(missed, missed as f64);
            round.given_up += missed;
            round.given_up_in_stalls += if self.stalled { missed } else { 0 };
        }
        if round.left == 0 && now >= round.end {
            return Action::Done(round.shortfall());
        }
        self.stalled = false;
        if round.left > 0 && reached > 0 {
            return Action::Send(
                (reached - missed).clamp(round.batch, LARGEST_BATCH as u64).min(round.left)
                    as usize,
            );
        }
        self.expected = if round.left > 0 { round.due } else { round.end };
        round.idle_seconds += (self.expected - idle_from).max(0.0);
        Action::Wait { until: self.expected, grace: (round.backlog - 1) as f64 / round.rate }
    }

    /// The shortfall of the slots that have passed, for a round that is cut short.
    pub fn shortfall(&self) -> Shortfall {
        self.round.shortfall()
    }

    /// The round's slots that are neither used nor given up.
    pub fn left(&self) -> u64 {
        self.round.left
    }

    /// Uses up `packets` slots.
    pub fn sent(&mut self, packets: usize) {
        let mean = packets as f64;
        // The gap after them has the mean and the variance of that many exponential gaps.
        let spread = if self.round.even { 0.0 } else { -(1.0 - self.rng.f64()).ln() - 1.0 };
        self.round.advance(packets as u64, mean + spread * mean.sqrt());
    }
}

impl Timetable {
    /// Moves past `slots`, and on by `gaps` times the mean gap of the slots that were left.
    fn advance(&mut self, slots: u64, gaps: f64) {
        let gap =
            if self.even { 1.0 / self.rate } else { (self.end - self.due) / self.left as f64 };
        self.due = (self.due + gaps * gap).min(self.end);
        self.left -= slots;
    }

    /// A worker that had time to wait during the round was not overloaded, whatever it missed.
    fn shortfall(&self) -> Shortfall {
        let passed = self.all - self.left;
        let seconds = if self.left > 0 { passed as f64 / self.rate } else { self.seconds };
        let had_time = self.idle_seconds > SPARE_TIME * seconds;
        let stalled = if had_time { self.given_up } else { self.given_up_in_stalls };
        let share = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        Shortfall {
            shed: share(self.given_up - stalled, passed - stalled),
            stalled: share(stalled, passed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs one second of `packets`, each taking `cost`, with a pause of `stall` at half time.
    fn run(packets: u64, cost: f64, mut stall: f64, even: bool) -> (Vec<f64>, Shortfall) {
        let mut pacer = Pacer::new(1);
        pacer.begin(&Round { number: 1, start: 0.0, seconds: 1.0, even }, packets);
        let (mut now, mut times) = (0.0, Vec::new());
        loop {
            if now > 0.5 {
                now += std::mem::take(&mut stall);
            }
            match pacer.step(now) {
                Action::Send(packets) => {
                    times.extend(std::iter::repeat_n(now, packets));
                    pacer.sent(packets);
                    now += cost * packets as f64;
                }
                Action::Wait { until, .. } => now = until,
                Action::Done(shortfall) => return (times, shortfall),
            }
        }
    }

    #[test]
    fn random_times_vary_as_a_poisson_process_does_and_all_fall_within_the_round() {
        for packets in [5000, 100_000] {
            let (times, shortfall) = run(packets, 1e-7, 0.0, false);
            assert_eq!((times.len() as u64, shortfall), (packets, Shortfall::default()));
            let mut counts = [0.0; 500];
            times.iter().for_each(|time| counts[((time * 500.0) as usize).min(499)] += 1.0);
            let mean = packets as f64 / 500.0;
            let variance =
                counts.iter().map(|count: &f64| (count - mean).powi(2)).sum::<f64>() / 500.0;
            assert!((0.75..1.3).contains(&(variance / mean)), "{packets}: {variance}");
        }
    }

    #[test]
    fn fixed_rates_are_evenly_spaced() {
        let (times, shortfall) = run(1000, 1e-6, 0.0, true);
        assert_eq!((times.len(), shortfall), (1000, Shortfall::default()));
        assert!(times.windows(2).all(|pair| (pair[1] - pair[0] - 1e-3).abs() < 1e-9));
    }

    #[test]
    fn a_stall_is_not_caught_up_and_is_not_loss() {
        let (times, shortfall) = run(20_000, 1e-6, 0.3, true);
        assert_eq!(shortfall.shed, 0.0);
        assert!((shortfall.stalled - 0.3).abs() < 0.001, "{shortfall:?}");
        assert!(times.windows(14).all(|run| run[13] - run[0] > 50e-6));
    }

    #[test]
    fn an_overloaded_sender_sheds_what_it_cannot_send() {
        for (packets, cost, even) in
            [(1_250_000, 1e-6, true), (1_250_000, 1e-6, false), (12_500, 100e-6, true)]
        {
            let (_, shortfall) = run(packets, cost, 0.1, even);
            assert!((shortfall.shed - 0.2).abs() < 0.01, "{shortfall:?}");
            assert!((shortfall.stalled - 0.1).abs() < 0.01, "{shortfall:?}");
        }
    }
}
