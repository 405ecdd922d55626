//! Random counts, fast enough to draw once for each flow and millisecond.

use std::convert::Infallible;

use fastrand::Rng;
use rand_distr::{Binomial, Distribution, StandardNormal};

/// Above this mean a count is as good as normal.
const NORMAL_FROM: f64 = 30.0;
const FEW_TRIALS: f64 = 1024.0;

/// Lets `rand_distr` draw from the generator that callers hold.
struct Source<'a>(&'a mut Rng);

impl rand_core::TryRng for Source<'_> {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(self.0.u32(..))
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(self.0.u64(..))
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.fill(bytes);
        Ok(())
    }
}

/// How many of `trials`, a whole number, succeed, each with probability `chance`.
pub(crate) fn binomial(rng: &mut Rng, trials: f64, chance: f64) -> f64 {
    // Idle flows, lossless links and a round's last slice are the commonest cases, and need no draw.
    if trials <= 0.0 || chance <= 0.0 {
        return 0.0;
    }
    if chance >= 1.0 {
        return trials;
    }
    debug_assert_eq!(trials.fract(), 0.0);
    let counts = Binomial::new(trials as u64, chance).expect("the chance is between 0 and 1");
    counts.sample(&mut Source(rng)) as f64
}

/// The same for the send loop, which draws once for every few packets. It spares that loop the set-up
/// of `rand_distr`'s exact draw.
pub(crate) fn quick_binomial(rng: &mut Rng, trials: f64, chance: f64) -> f64 {
    if trials <= 0.0 || chance <= 0.0 {
        return 0.0;
    }
    if chance > 0.5 {
        return trials - quick_binomial(rng, trials, 1.0 - chance);
    }
    let mean = trials * chance;
    if mean > NORMAL_FROM {
        return rounded_normal(rng, mean, mean * (1.0 - chance)).min(trials);
    }
    let odds = chance / (1.0 - chance);
    // A few multiplications take less time than a logarithm and an exponential.
    let none = match trials {
        ..FEW_TRIALS => (1.0 - chance).powi(trials as i32),
        _ => (1.0 - chance).powf(trials),
    };
    invert(rng, none, |k| odds * (trials - k) / (k + 1.0))
}

/// How many of the `marked` among `all` items are hit by `draws` draws without replacement.
///
/// `rand_distr` 0.6 cannot stand in for this: its set-up overflows at sizes as small as 100 draws
/// with 100 marked among 10,000, and where it works it takes up to nine times as long.
pub(crate) fn hypergeometric(rng: &mut Rng, all: f64, marked: f64, draws: f64) -> f64 {
    let (few, many) = (marked.min(draws), marked.max(draws));
    if few <= 0.0 {
        return 0.0;
    }
    if many > all / 2.0 {
        return few - hypergeometric(rng, all, few, all - many);
    }
    let mean = few * many / all;
    if mean > NORMAL_FROM {
        let variance = mean * (1.0 - many / all) * (all - few) / (all - 1.0);
        return rounded_normal(rng, mean, variance).min(few);
    }
    let none_hit = (0..few as u32).map(|drawn| 1.0 - many / (all - f64::from(drawn))).product();
    invert(rng, none_hit, |k| (few - k) * (many - k) / ((k + 1.0) * (all - few - many + k + 1.0)))
}

fn rounded_normal(rng: &mut Rng, mean: f64, variance: f64) -> f64 {
    let normal: f64 = StandardNormal.sample(&mut Source(rng));
    (mean + normal * variance.sqrt()).round().max(0.0)
}

/// Walks up a distribution until it has passed a uniform draw. `mass` is the probability of 0, and
/// `ratio(k)` that of `k + 1` over that of `k`.
fn invert(rng: &mut Rng, mut mass: f64, ratio: impl Fn(f64) -> f64) -> f64 {
    let (mut left, mut count) = (rng.f64(), 0.0);
    while left > mass {
        left -= mass;
        mass *= ratio(count);
        if mass <= 0.0 {
            break;
        }
        count += 1.0;
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_moments(mut draw: impl FnMut() -> f64, mean: f64, variance: f64) {
        let draws: Vec<f64> = (0..20_000).map(|_| draw()).collect();
        let found = draws.iter().sum::<f64>() / 20e3;
        let spread = draws.iter().map(|draw| (draw - found).powi(2)).sum::<f64>() / 20e3;
        assert!((found / mean - 1.0).abs() < 0.02, "mean {found}, not {mean}");
        assert!((spread / variance - 1.0).abs() < 0.05, "variance {spread}, not {variance}");
    }

    #[test]
    fn draws_have_the_right_mean_and_variance() {
        let mut rng = Rng::with_seed(3);
        for (n, p) in [(5.0, 0.3), (1000.0, 0.01), (1000.0, 0.2), (40.0, 0.9)] {
            assert_moments(|| binomial(&mut rng, n, p), n * p, n * p * (1.0 - p));
            assert_moments(|| quick_binomial(&mut rng, n, p), n * p, n * p * (1.0 - p));
            let variance = n * p * (1.0 - p) * (2000.0 - n) / 1999.0;
            assert_moments(|| hypergeometric(&mut rng, 2000.0, 2000.0 * p, n), n * p, variance);
        }
    }

    #[test]
    fn draws_stay_right_among_very_many_packets() {
        let mut rng = Rng::with_seed(4);
        for (n, p) in [(1e10, 0.3), (1e10, 5e-10)] {
            assert_moments(|| binomial(&mut rng, n, p), n * p, n * p * (1.0 - p));
        }
        for (all, marked, draws) in [(1e4, 200.0, 200.0), (1e10, 3e9, 1e9)] {
            let (share, undrawn) = (marked / all, (all - draws) / (all - 1.0));
            let (mean, variance) = (draws * share, draws * share * (1.0 - share) * undrawn);
            assert_moments(|| hypergeometric(&mut rng, all, marked, draws), mean, variance);
        }
    }
}
