//! A uniform shuffle of a round's packets, in constant time a packet and bounded memory.

use std::mem;

use fastrand::Rng;
use prefetch_index::prefetch_index;

use crate::random::quick_binomial;

/// A pile holds about so many packets, which fit a core's own cache.
const PILE: usize = 1 << 15;
/// The packets of a pile that share a cache line.
const LINE: usize = 16;
/// One step of filling a slice deals out at most so many packets.
const STEP: u32 = 64;

/// Deals out the flows of a round's packets in random order.
///
/// A large round is cut into slices, which bound the memory, and a large slice into piles, which are
/// shuffled one at a time. Each packet picks its slice and its pile at random, so the order is as
/// uniform as one shuffle of the whole round. The next slice is filled bit by bit while one is drawn.
#[derive(Debug)]
pub struct Order {
    rng: Rng,
    /// Packets of each flow that no slice has taken yet.
    waiting: Vec<u32>,
    /// Slices that are not being drawn yet, and the piles of each.
    slices_left: u64,
    piles: usize,
    /// The pile that is being drawn, and the rest of its slice.
    pile: Vec<u32>,
    slice: Vec<Vec<u32>>,
    next_slice: Vec<Vec<u32>>,
    /// The flows before this one have their packets in `next_slice`, but for the last one's `in_hand`.
    filled: usize,
    in_hand: u32,
    /// Empty piles, kept for their memory.
    spare: Vec<Vec<u32>>,
}

impl Order {
    /// An order for `flows` flows.
    pub fn new(flows: usize, seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            waiting: vec![0; flows],
            slices_left: 0,
            piles: 0,
            pile: Vec::new(),
            slice: Vec::new(),
            next_slice: Vec::new(),
            filled: 0,
            in_hand: 0,
            spare: Vec::new(),
        }
    }

    /// Makes room for `flows` flows from the next round on.
    pub fn resize(&mut self, flows: usize) {
        self.waiting.resize(flows, 0);
    }

    /// Filling a slice takes a random draw for every flow, so a slice holds many packets for each.
    fn slice_len(flows: usize) -> u64 {
        (64 * flows as u64).max(4096)
    }

    /// Drops what is left, and begins a round with `packets` of each flow. Returns their total.
    pub fn begin(&mut self, packets: impl IntoIterator<Item = u32>) -> u64 {
        let mut total = 0;
        for (waiting, packets) in self.waiting.iter_mut().zip(packets) {
            *waiting = packets;
            total += u64::from(packets);
        }
        self.slices_left = total.div_ceil(Self::slice_len(self.waiting.len()));
        self.piles = (total.div_ceil(self.slices_left.max(1)) as usize).div_ceil(PILE);
        self.pile.clear();
        for mut pile in self.slice.drain(..).chain(self.next_slice.drain(..)) {
            pile.clear();
            self.spare.push(pile);
        }
        self.open_next_slice();
        total
    }

    /// The packets of each flow in a round that has just begun.
    pub fn waiting(&self) -> &[u32] {
        &self.waiting
    }

    fn open_next_slice(&mut self) {
        (self.filled, self.in_hand) = (0, 0);
        for _ in 0..if self.slices_left > 0 { self.piles } else { 0 } {
            let mut pile = self.spare.pop().unwrap_or_default();
            pile.reserve_exact(PILE + PILE / 16);
            self.next_slice.push(pile);
        }
    }

    /// Fills the next slice by up to `steps` more flows, or parts of large ones, and says whether it is
    /// complete.
    pub fn prepare(&mut self, steps: usize) -> bool {
        if self.slices_left == 0 {
            return true;
        }
        let chance = 1.0 / self.slices_left as f64;
        for _ in 0..steps {
            if self.in_hand == 0 {
                let Some(waiting) = self.waiting.get_mut(self.filled) else { break };
                self.in_hand = quick_binomial(&mut self.rng, f64::from(*waiting), chance) as u32;
                *waiting -= self.in_hand;
                self.filled += 1;
            }
            let flow = self.filled as u32 - 1;
            if let [only] = &mut self.next_slice[..] {
                only.extend(std::iter::repeat_n(flow, mem::take(&mut self.in_hand) as usize));
                continue;
            }
            let dealt = self.in_hand.min(STEP);
            deal(&mut self.rng, &mut self.next_slice, flow, dealt as usize);
            self.in_hand -= dealt;
        }
        self.filled == self.waiting.len() && self.in_hand == 0
    }

    /// Fills `picks` with the flows of the next packets. The round must have that many left.
    pub fn draw(&mut self, picks: &mut [u32]) {
        for pick in &mut *picks {
            while self.pile.is_empty() {
                self.take_pile();
            }
            *pick = self.pile.swap_remove(self.rng.u32(..self.pile.len() as u32) as usize);
        }
        if let Some(next) = self.slice.last() {
            let places = (self.pile.len()..self.pile.len() + picks.len()).step_by(LINE);
            places.for_each(|place| prefetch_index(next, place));
        }
        self.prepare(picks.len().div_ceil(8));
    }

    #[cold]
    fn take_pile(&mut self) {
        if let Some(pile) = self.slice.pop() {
            return self.spare.push(mem::replace(&mut self.pile, pile));
        }
        self.prepare(usize::MAX);
        self.slices_left =
            self.slices_left.checked_sub(1).expect("the pacer has a slot for each packet");
        mem::swap(&mut self.slice, &mut self.next_slice);
        self.open_next_slice();
    }
}

/// Puts so many `packets` of `flow` on piles at random. Piles need not be exactly as likely as each other,
/// so one draw serves four packets.
fn deal(rng: &mut Rng, piles: &mut [Vec<u32>], flow: u32, packets: usize) {
    let mut bits = 0;
    for packet in 0..packets {
        bits = if packet % 4 == 0 { rng.u64(..) } else { bits >> 16 };
        let pile = &mut piles[(usize::from(bits as u16) * piles.len()) >> 16];
        prefetch_index(&pile, pile.len() + LINE);
        pile.push(flow);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw_all(order: &mut Order, packets: &[u32]) -> Vec<u32> {
        let mut picks = vec![0; order.begin(packets.iter().copied()) as usize];
        picks.chunks_mut(3).for_each(|batch| order.draw(batch));
        picks
    }

    #[test]
    fn every_packet_is_dealt_once_across_slices() {
        let packets = [50_000, 0, 1, 777];
        let mut dealt = [0; 4];
        draw_all(&mut Order::new(4, 1), &packets)
            .iter()
            .for_each(|&flow| dealt[flow as usize] += 1);
        assert_eq!(dealt, packets);
    }

    #[test]
    fn piles_lose_no_packet_and_favour_no_flow() {
        // Two slices of two piles, after a round that was left unfinished.
        let mut packets = vec![60; 1000];
        (packets[0], packets[999]) = (30_000, 30_000);
        let mut order = Order::new(1000, 3);
        order.begin(packets.iter().copied());
        order.draw(&mut [0; 100]);
        let (picks, mut dealt) = (draw_all(&mut order, &packets), vec![0; 1000]);
        picks.iter().for_each(|&flow| dealt[flow as usize] += 1);
        assert_eq!(dealt, packets);
        for part in picks.chunks_exact(5000) {
            for quarter in [0..1, 1..500, 500..999, 999..1000] {
                let count = part.iter().filter(|flow| quarter.contains(*flow)).count();
                assert!((1120..1380).contains(&count), "{quarter:?}: {count}");
            }
        }
    }

    #[test]
    fn a_lone_packet_is_as_likely_in_any_part_of_the_round() {
        let mut order = Order::new(2, 2);
        let mut quarters = [0; 4];
        for _ in 0..2000 {
            quarters[draw_all(&mut order, &[9999, 1])
                .iter()
                .position(|&flow| flow == 1)
                .unwrap()
                / 2500] += 1;
        }
        assert!(quarters.iter().all(|count| (430..570).contains(count)), "{quarters:?}");
    }
}
