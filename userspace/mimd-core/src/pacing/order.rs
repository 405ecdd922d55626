//! A uniform shuffle of a round's packets, in constant time a packet and bounded memory.

use fastrand::Rng;

/// Deals out the flows of a round's packets in random order.
///
/// A large round is shuffled slice by slice. Each packet picks its slice at random, so the order
/// is as uniform as one shuffle of the whole round, while a slice stays in the cache.
#[derive(Debug)]
pub struct Order {
    rng: Rng,
    /// Packets of each flow that no slice has taken yet.
    waiting: Vec<u32>,
    slices_left: u64,
    slice: Vec<u32>,
}

impl Order {
    /// An order for `flows` flows.
    pub fn new(flows: usize, seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            waiting: vec![0; flows],
            slices_left: 0,
            slice: Vec::with_capacity(2 * Self::slice_len(flows)),
        }
    }

    /// Filling a slice visits every flow, so a slice holds several packets for each.
    fn slice_len(flows: usize) -> usize {
        (4 * flows).max(4096)
    }

    /// Drops what is left, and begins a round with `packets` of each flow. Returns their total.
    pub fn begin(&mut self, packets: impl IntoIterator<Item = u32>) -> u64 {
        self.waiting.iter_mut().zip(packets).for_each(|(waiting, packets)| *waiting = packets);
        let total: u64 = self.waiting.iter().copied().map(u64::from).sum();
        self.slices_left = total.div_ceil(Self::slice_len(self.waiting.len()) as u64);
        self.slice.clear();
        total
    }

    fn fill_slice(&mut self) {
        let chance = 1.0 / self.slices_left as f64;
        self.slices_left -= 1;
        for (flow, waiting) in (0..).zip(&mut self.waiting) {
            let taken = binomial(&mut self.rng, *waiting, chance);
            *waiting -= taken;
            self.slice.extend(std::iter::repeat_n(flow, taken as usize));
        }
    }
}

impl Iterator for Order {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        while self.slice.is_empty() {
            if self.slices_left == 0 {
                return None;
            }
            self.fill_slice();
        }
        let pick = self.rng.u32(..self.slice.len() as u32);
        Some(self.slice.swap_remove(pick as usize) as usize)
    }
}

/// How many of `trials` succeed, each with probability `chance`.
pub(crate) fn binomial(rng: &mut Rng, trials: u32, chance: f64) -> u32 {
    if trials == 0 || chance <= 0.0 {
        return 0;
    }
    if chance > 0.5 {
        return trials - binomial(rng, trials, 1.0 - chance);
    }
    let mean = f64::from(trials) * chance;
    if mean > 30.0 {
        let radius = (-2.0 * (1.0 - rng.f64()).ln()).sqrt();
        let normal = radius * (std::f64::consts::TAU * rng.f64()).cos();
        let draw = mean + normal * (mean * (1.0 - chance)).sqrt();
        return (draw.round() as u32).min(trials);
    }
    // Walks up the distribution until it has passed a uniform draw.
    let odds = chance / (1.0 - chance);
    let mut mass = (1.0 - chance).powf(f64::from(trials));
    let mut left = rng.f64();
    let mut successes = 0;
    while left > mass && mass > 0.0 && successes < trials {
        left -= mass;
        mass *= odds * f64::from(trials - successes) / f64::from(successes + 1);
        successes += 1;
    }
    successes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_packet_is_dealt_once_across_slices() {
        let packets = [50_000, 0, 1, 777];
        let mut order = Order::new(4, 1);
        assert_eq!(order.begin(packets), 50_778);
        let mut dealt = [0; 4];
        order.for_each(|flow| dealt[flow] += 1);
        assert_eq!(dealt, packets);
    }

    #[test]
    fn a_lone_packet_is_as_likely_in_any_part_of_the_round() {
        let mut order = Order::new(2, 2);
        let mut quarters = [0; 4];
        for _ in 0..2000 {
            order.begin([9999, 1]);
            quarters[order.position(|flow| flow == 1).unwrap() / 2500] += 1;
        }
        assert!(quarters.iter().all(|count| (430..570).contains(count)), "{quarters:?}");
    }

    #[test]
    fn binomial_draws_have_the_right_mean_and_variance() {
        let mut rng = Rng::with_seed(3);
        for (trials, chance) in [(5, 0.3), (1000, 0.01), (1000, 0.2), (40, 0.9)] {
            let draws: Vec<f64> =
                (0..20_000).map(|_| binomial(&mut rng, trials, chance).into()).collect();
            let mean = draws.iter().sum::<f64>() / 20e3;
            let variance = draws.iter().map(|draw| (draw - mean).powi(2)).sum::<f64>() / 20e3;
            let expected = f64::from(trials) * chance;
            assert!((mean / expected - 1.0).abs() < 0.02, "{trials} {chance}: {mean}");
            assert!((variance / (expected * (1.0 - chance)) - 1.0).abs() < 0.05, "{variance}");
        }
    }
}
