//! `--max-rate` over all that a reflector sends: one token bucket for all workers and askers.

use std::sync::{Mutex, PoisonError};

use mimd_core::units::{FrameSize, Rate};

use crate::wire::frame::ETHERNET;

/// The bucket holds so many seconds of the limit.
const DEPTH: f64 = 0.01;
/// A worker takes the tokens for at most so many seconds at once.
pub(super) const LONGEST_STAGE: f64 = DEPTH / 2.0;
/// It fills at this share of the limit, so that a full bucket leaves each second under the limit.
const FILL: f64 = 1.0 - 2.0 * DEPTH;
/// Askers are told this share, so that one alone does not meet the bucket.
const ANNOUNCED: f64 = FILL - DEPTH;

/// What an asker is told of `limit`.
pub fn announced(limit: Rate) -> Rate {
    match limit {
        Rate::Packets(pps) => Rate::Packets(ANNOUNCED * pps),
        Rate::Bits(bps) => Rate::Bits(ANNOUNCED * bps),
    }
}

/// Tokens are seconds of the limit.
pub(super) struct Budget {
    limit: Rate,
    /// The tokens, which may be owed, and when that was.
    bucket: Mutex<(f64, f64)>,
}

impl Budget {
    pub(super) fn new(limit: Rate) -> Self {
        Self { limit, bucket: Mutex::default() }
    }

    /// The tokens that one frame takes.
    pub(super) fn cost(&self, size: FrameSize) -> f64 {
        1.0 / self.limit.pps(size)
    }

    /// The tokens that the `packets` before a flow's `next` one took. An asker could time its orders for a mix so
    /// that they get the largest frames alone, so those cost what they were, and not the mean.
    pub(super) fn cost_of_last(&self, packets: u32, size: FrameSize, next: u32) -> f64 {
        let Some(cycle) = size.cycle() else { return f64::from(packets) * self.cost(size) };
        let cost = |back: u32| {
            let len = usize::from(cycle[next.wrapping_sub(back) as usize % cycle.len()]);
            self.cost(FrameSize::around(len - ETHERNET))
        };
        let rest = packets % cycle.len() as u32;
        f64::from(packets - rest) * self.cost(size) + (1..=rest).map(cost).sum::<f64>()
    }

    /// Takes up to `wanted` tokens, and returns how many.
    pub(super) fn take(&self, wanted: f64, now: f64) -> f64 {
        let (tokens, at) = &mut *self.bucket.lock().unwrap_or_else(PoisonError::into_inner);
        *tokens = (*tokens + FILL * (now - *at).max(0.0)).min(DEPTH);
        *at = now.max(*at);
        let taken = wanted.min(*tokens).max(0.0);
        *tokens -= taken;
        taken
    }

    /// Gives back what was taken and not used. That is negative where packets were rounded up.
    pub(super) fn settle(&self, unused: f64) {
        self.bucket.lock().unwrap_or_else(PoisonError::into_inner).0 += unused;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_second_gets_more_than_the_limit_however_much_is_wanted() {
        let budget = Budget::new(Rate::Packets(1000.0));
        let taken: f64 =
            (0..=1000).map(|millis| budget.take(7.0, 60.0 + f64::from(millis) / 1e3)).sum();
        assert!((0.985..1.0).contains(&taken), "{taken}");
    }

    #[test]
    fn the_frames_of_a_mix_cost_their_own_bytes() {
        let budget = Budget::new(Rate::Bits(8.0));
        let bytes = |packets, next| budget.cost_of_last(packets, FrameSize::IMIX, next).round();
        let each = Vec::from_iter((1..=12).map(|next| bytes(1, next)));
        assert!(each.contains(&1518.0) && each.contains(&64.0), "{each:?}");
        assert_eq!(bytes(25, 25), 2.0 * each.iter().sum::<f64>() + each[0]);
    }

    #[test]
    fn a_debt_is_paid_first() {
        let budget = Budget::new(Rate::Packets(10.0));
        budget.settle(-budget.cost(FrameSize::default()));
        assert_eq!(budget.take(1.0, 0.1), 0.0);
    }
}
