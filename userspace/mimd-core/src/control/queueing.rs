//! How long a flow's packets wait in queues, from the times at which its rounds began at the far end.
//!
//! The two clocks differ by an unknown amount, which drifts. So the wait is the delay less its *base*:
//! what the delay is while rates are lowered, and our own queues are empty.

/// So many readings at low load give one of the base, which is their median.
pub(super) const BASE_READINGS: usize = 9;
/// No clock is read more finely than this, in seconds.
const RESOLUTION: f64 = 50e-6;
/// How fast two quartz clocks may drift apart, and by how much that changes in a second, as NTP steers them.
const DRIFT: f64 = 150e-6;
const WANDER: f64 = 10e-6;
/// Noise does not take a reading so many standard deviations away.
pub(super) const BEYOND_NOISE: f64 = 3.0;
/// The readings that the noise is a mean of.
const NOISE_READINGS: f64 = 32.0;

/// The arrival of the first packet of a round.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival {
    /// When the round began, on the sender's clock.
    pub(super) sent_at: f64,
    /// The far end's clock, less that of whoever sent the round as it began.
    pub(super) delay: f64,
    /// The flow's packets in that round, and its length.
    pub(super) packets: f64,
    pub(super) seconds: f64,
}

/// A figure in seconds, and how uncertain it is.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Estimate {
    pub(super) value: f64,
    pub(super) variance: f64,
}

impl Estimate {
    pub(super) fn deviation(self) -> f64 {
        self.variance.sqrt()
    }
}

impl Arrival {
    /// The delay of the packet itself. It was the first of several that have random places in the round.
    fn one_way(self) -> Estimate {
        let (n, wait) = (self.packets, self.seconds / (self.packets + 1.0));
        Estimate { value: self.delay - wait, variance: wait * wait * n / (n + 2.0) }
    }
}

/// A base delay and its drift, as a Kalman filter knows them.
#[derive(Debug, Clone, Copy)]
struct Base {
    /// The time for which `delay` holds.
    at: f64,
    /// That of the last reading that was believed.
    believed_at: f64,
    delay: Estimate,
    /// In seconds a second.
    drift: Estimate,
    covariance: f64,
}

impl Base {
    fn new(delay: Estimate, at: f64) -> Self {
        let drift = Estimate { value: 0.0, variance: DRIFT * DRIFT };
        Self { at, believed_at: at, delay, drift, covariance: 0.0 }
    }

    fn advance(&mut self, to: f64) {
        let seconds = to - std::mem::replace(&mut self.at, to);
        self.delay.value += seconds * self.drift.value;
        self.delay.variance += seconds * (2.0 * self.covariance + seconds * self.drift.variance);
        self.covariance += seconds * self.drift.variance;
        self.drift.variance += seconds * WANDER * WANDER;
    }

    /// One that `yields` never takes a rise for a new route.
    fn learn(&mut self, found: Estimate, at: f64, yields: bool) {
        self.advance(at);
        let (step, variance) =
            (found.value - self.delay.value, found.variance + self.delay.variance);
        // The route is new, or others' queues are.
        if step * step > BEYOND_NOISE.powi(2) * variance {
            // A drift that was guessed too low would else look like a queue that grows for ever.
            let by_clocks = (BEYOND_NOISE * DRIFT - self.drift.value) * (at - self.believed_at);
            if step < 0.0 || !yields {
                (self.delay, self.covariance, self.believed_at) = (found, 0.0, at);
            } else if step < by_clocks {
                *self = Self::new(found, at);
            }
            return;
        }
        self.believed_at = at;
        self.delay.value += step * self.delay.variance / variance;
        self.drift.value += step * self.covariance / variance;
        self.drift.variance -= self.covariance.powi(2) / variance;
        self.delay.variance *= found.variance / variance;
        self.covariance *= found.variance / variance;
    }
}

#[derive(Debug, Clone)]
pub(super) struct Queueing {
    base: Option<Base>,
    /// The least delay so far, which stands in for a base until there is one.
    least: f64,
    /// Readings at low load that have not yet counted towards the base, with their times.
    calm: Vec<(f64, f64)>,
    last: Option<Estimate>,
    /// The variance of the delay from one round to the next, beyond what packets' places explain.
    jitter: f64,
    /// Whether a queue of others is to be left to them, and so must never become a part of the base.
    pub(super) yields: bool,
}

impl Default for Queueing {
    fn default() -> Self {
        Self {
            base: None,
            least: f64::INFINITY,
            calm: Vec::new(),
            last: None,
            jitter: 0.0,
            yields: false,
        }
    }
}

impl Queueing {
    /// The standard deviation of the path's own delay.
    pub(super) fn jitter(&self) -> f64 {
        self.jitter.max(RESOLUTION.powi(2)).sqrt()
    }

    pub(super) fn limit_jitter(&mut self, most: f64) {
        self.jitter = self.jitter.min(most * most);
    }

    /// How long the packet of `arrival` waited. If it `is_calm`, it met no queue of ours.
    pub(super) fn read(&mut self, arrival: Arrival, is_calm: bool) -> Estimate {
        let one_way = arrival.one_way();
        let variance = one_way.variance + self.jitter().powi(2);
        self.least = self.least.min(arrival.delay);
        if is_calm {
            self.calm.push((one_way.value, arrival.sent_at));
        }
        if self.calm.len() == BASE_READINGS || !(is_calm || self.calm.is_empty()) {
            self.review_base(variance);
        }
        let base = match &mut self.base {
            Some(Base { at, delay, drift, .. }) => {
                let drifted = drift.value * (arrival.sent_at - *at);
                // No queue is shorter than none.
                let most = one_way.value + BEYOND_NOISE * variance.sqrt();
                delay.value = delay.value.min(most - drifted);
                delay.value + drifted
            }
            None => self.least + (BEYOND_NOISE - 1.0) * self.jitter(),
        };
        if let Some(last) = self.last.replace(one_way) {
            let by_place = last.variance.midpoint(one_way.variance);
            let step = (one_way.value - last.value).powi(2) / 2.0;
            let usual = step.min(BEYOND_NOISE.powi(2) * (by_place + self.jitter().powi(2)));
            self.jitter =
                (self.jitter + (usual - by_place - self.jitter) / NOISE_READINGS).max(0.0);
        }
        Estimate { value: one_way.value - base, variance }
    }

    /// Moves the base towards the calm readings, each of which has `variance`.
    fn review_base(&mut self, variance: f64) {
        self.calm.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (low, high) = (self.calm[(self.calm.len() - 1) / 2], self.calm[self.calm.len() / 2]);
        let now = self.calm.iter().map(|reading| reading.1).sum::<f64>() / self.calm.len() as f64;
        let found = Estimate {
            value: low.0.midpoint(high.0),
            // That of a median.
            variance: std::f64::consts::FRAC_PI_2 * variance / self.calm.len() as f64,
        };
        self.calm.clear();
        match &mut self.base {
            Some(base) => base.learn(found, now, self.yields),
            None => self.base = Some(Base::new(found, now)),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// The mean wait, in ms, that rounds of 10 ms read during `time`, given their `delay` in ms by their time.
    fn mean_wait(
        queueing: &mut Queueing,
        time: std::ops::Range<u32>,
        is_calm: bool,
        mut delay: impl FnMut(f64) -> f64,
    ) -> f64 {
        let read = |round: u32| {
            let sent_at = f64::from(round) / 100.0;
            let delay = 5000.0 + delay(sent_at) / 1e3;
            queueing.read(Arrival { sent_at, delay, packets: 1e6, seconds: 0.01 }, is_calm).value
        };
        1e3 * time.clone().map(read).sum::<f64>() / time.len() as f64
    }

    #[test]
    fn jitter_is_no_wait() {
        let (mut queueing, mut rng) = (Queueing::default(), Rng::with_seed(1));
        mean_wait(&mut queueing, 0..100, false, |_| 5.0 * rng.f64());
        mean_wait(&mut queueing, 100..400, true, |_| 5.0 * rng.f64());
        let wait = mean_wait(&mut queueing, 400..500, false, |_| 3.0 + 5.0 * rng.f64());
        assert!((2.5..3.5).contains(&wait), "{wait}");
        // That of a uniform spread over 5 ms is 1.44 ms.
        assert!((1.0e-3..1.9e-3).contains(&queueing.jitter()), "{queueing:?}");
    }

    #[test]
    fn drift_is_no_wait_even_long_after_the_last_lull() {
        for ms_a_second in [0.2, -0.2] {
            let mut queueing = Queueing::default();
            mean_wait(&mut queueing, 0..99, true, |time| ms_a_second * time);
            mean_wait(&mut queueing, 300..310, true, |time| ms_a_second * time);
            let wait = mean_wait(&mut queueing, 1000..1010, false, |time| 2.0 + ms_a_second * time);
            assert!((1.9..2.1).contains(&wait), "{wait}");
        }
    }

    #[test]
    fn a_shorter_route_is_known_at_once_and_a_longer_one_after_a_lull() {
        let mut queueing = Queueing::default();
        mean_wait(&mut queueing, 0..90, true, |_| 20.0);
        assert!(mean_wait(&mut queueing, 90..100, false, |_| 10.0).abs() < 0.3);
        assert!(mean_wait(&mut queueing, 100..110, false, |_| 30.0) > 19.0);
        mean_wait(&mut queueing, 110..119, true, |_| 30.0);
        assert!(mean_wait(&mut queueing, 119..130, false, |_| 30.0).abs() < 0.1);
    }

    #[test]
    fn a_lone_packet_is_not_late_for_its_place_in_the_round() {
        let arrival = Arrival { sent_at: 0.0, delay: 0.02, packets: 1.0, seconds: 0.012 };
        let Estimate { value, variance } = arrival.one_way();
        assert!((value - 0.014).abs() < 1e-12 && (variance - 12e-6).abs() < 1e-12);
    }
}
