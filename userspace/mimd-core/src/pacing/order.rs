//! A uniform shuffle of a round's packets, in constant time a packet and bounded memory.

use fastrand::Rng;

use crate::random::binomial;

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
            let taken = binomial(&mut self.rng, f64::from(*waiting), chance) as u32;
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
}
