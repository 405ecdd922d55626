//! Confidence limits for counts of lost packets.

/// A share of packets lost, and how many packets it rests on.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Share {
    pub(crate) value: f64,
    pub(crate) samples: f64,
}

impl Share {
    /// The lowest true share that is plausible at `z` standard deviations.
    ///
    /// Both limits are Byar's approximation to those of a Poisson count. Unlike a normal interval
    /// it holds for a handful of losses, and it is a little wide for a binomial one.
    pub(crate) fn lowest(self, z: f64) -> f64 {
        if z == 0.0 {
            return self.value;
        }
        let count = self.value * self.samples;
        if count > 0.0 { (byar(count, -z) / self.samples).max(0.0) } else { 0.0 }
    }

    /// The highest true share that is plausible at `z` standard deviations.
    pub(crate) fn highest(self, z: f64) -> f64 {
        match self.samples {
            0.0 => 1.0,
            _ if z == 0.0 => self.value,
            _ => (byar(self.value * self.samples + 1.0, z) / self.samples).min(1.0),
        }
    }
}

fn byar(count: f64, z: f64) -> f64 {
    count * (1.0 - 1.0 / (9.0 * count) + z / (3.0 * count.sqrt())).powi(3)
}

/// How many standard deviations a normal variable exceeds with probability `chance`.
pub(crate) fn deviations(chance: f64) -> f64 {
    bisect(0.0, 10.0, |z| libm::erfc(z / std::f64::consts::SQRT_2) / 2.0 <= chance)
}

/// Where `holds` turns true, between `low` and `high`.
pub(crate) fn bisect(mut low: f64, mut high: f64, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..40 {
        let middle = low.midpoint(high);
        *if holds(middle) { &mut high } else { &mut low } = middle;
    }
    high
}

/// The middle one of `figures`, or the higher of the two.
pub(crate) fn median(figures: impl Iterator<Item = f64>) -> Option<f64> {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures.get(figures.len() / 2).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_match_the_exact_poisson_table() {
        let z = deviations(0.025);
        assert!((z - 1.96).abs() < 0.001);
        for (count, lowest, highest) in
            [(0.0, 0.0, 3.69), (10.0, 4.80, 18.39), (100.0, 81.36, 121.63)]
        {
            let share = Share { value: count / 1000.0, samples: 1000.0 };
            assert!((share.lowest(z) * 1000.0 - lowest).abs() < 0.03, "{count}");
            assert!((share.highest(z) * 1000.0 - highest).abs() < 0.03, "{count}");
        }
    }
}
