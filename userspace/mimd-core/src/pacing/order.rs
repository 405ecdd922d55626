//! A uniform shuffle of a round's packets, in constant time a packet and bounded memory.

use fastrand::Rng;

use crate::random::quick_binomial;

/// Deals out the flows of a round's packets in random order.
///
/// A large round is shuffled slice by slice. Each packet picks its slice at random, so the order
/// is as uniform as one shuffle of the whole round, while a slice stays in the cache. The next
/// slice is filled bit by bit while one is dealt out.
#[derive(Debug)]
pub struct Order {
    rng: Rng,
    /// Packets of each flow that no slice has taken yet.
    waiting: Vec<u32>,
    /// Slices that are not being dealt out yet.
    slices_left: u64,
    slice: Vec<u32>,
    next_slice: Vec<u32>,
    /// The flows before this one have their packets in `next_slice`.
    filled: usize,
}

impl Order {
    /// An order for `flows` flows.
    pub fn new(flows: usize, seed: u64) -> Self {
        let [slice, next_slice] = [(); 2].map(|()| Vec::with_capacity(2 * Self::slice_len(flows)));
        Self {
            rng: Rng::with_seed(seed),
            waiting: vec![0; flows],
            slices_left: 0,
            slice,
            next_slice,
            filled: 0,
        }
    }

    /// Makes room for `flows` flows from the next round on.
    pub fn resize(&mut self, flows: usize) {
        self.waiting.resize(flows, 0);
    }

    /// Filling a slice visits every flow, so a slice holds several packets for each.
    fn slice_len(flows: usize) -> usize {
        (8 * flows).max(4096)
    }

    /// Drops what is left, and begins a round with `packets` of each flow. Returns their total.
    pub fn begin(&mut self, packets: impl IntoIterator<Item = u32>) -> u64 {
        let mut total = 0;
        for (waiting, packets) in self.waiting.iter_mut().zip(packets) {
            *waiting = packets;
            total += u64::from(packets);
        }
        self.slices_left = total.div_ceil(Self::slice_len(self.waiting.len()) as u64);
        self.slice.clear();
        self.next_slice.clear();
        self.filled = 0;
        total
    }

    /// Fills the next slice with up to `flows` more flows, and says whether it is complete.
    pub fn prepare(&mut self, flows: usize) -> bool {
        if self.slices_left == 0 {
            return true;
        }
        let (chance, end) = (
            1.0 / self.slices_left as f64,
            self.filled.saturating_add(flows).min(self.waiting.len()),
        );
        for flow in self.filled..end {
            let taken = quick_binomial(&mut self.rng, f64::from(self.waiting[flow]), chance) as u32;
            self.waiting[flow] -= taken;
            self.next_slice.extend(std::iter::repeat_n(flow as u32, taken as usize));
        }
        self.filled = end;
        end == self.waiting.len()
    }

    /// Fills `picks` with the flows of the next packets. The round must have that many left.
    pub fn draw(&mut self, picks: &mut [u32]) {
        for pick in &mut *picks {
            while self.slice.is_empty() {
                self.prepare(usize::MAX);
                self.slices_left =
                    self.slices_left.checked_sub(1).expect("the pacer has a slot for each packet");
                std::mem::swap(&mut self.slice, &mut self.next_slice);
                self.filled = 0;
            }
            *pick = self.slice.swap_remove(self.rng.u32(..self.slice.len() as u32) as usize);
        }
        self.prepare(picks.len().div_ceil(2));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn deal(order: &mut Order, packets: &[u32]) -> Vec<u32> {
        let mut picks = vec![0; order.begin(packets.iter().copied()) as usize];
        picks.chunks_mut(3).for_each(|batch| order.draw(batch));
        picks
    }

    #[test]
    fn every_packet_is_dealt_once_across_slices() {
        let packets = [50_000, 0, 1, 777];
        let mut dealt = [0; 4];
        deal(&mut Order::new(4, 1), &packets).iter().for_each(|&flow| dealt[flow as usize] += 1);
        assert_eq!(dealt, packets);
    }

    #[test]
    fn a_lone_packet_is_as_likely_in_any_part_of_the_round() {
        let mut order = Order::new(2, 2);
        let mut quarters = [0; 4];
        for _ in 0..2000 {
            quarters[deal(&mut order, &[9999, 1]).iter().position(|&flow| flow == 1).unwrap()
                / 2500] += 1;
        }
        assert!(quarters.iter().all(|count| (430..570).contains(count)), "{quarters:?}");
    }
}
