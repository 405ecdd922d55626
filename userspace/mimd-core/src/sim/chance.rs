//! Which packets something happens to: drawn at random, or in exact proportion in a fluid.

use fastrand::Rng;

use crate::random::{binomial, hypergeometric};

#[derive(Debug)]
pub(super) struct Chance {
    pub(super) rng: Rng,
    pub(super) fluid: bool,
}

impl Chance {
    /// Those of `packets` that are hit, each with probability `chance`.
    pub(super) fn each(&mut self, packets: f64, chance: f64) -> f64 {
        if self.fluid { packets * chance } else { binomial(&mut self.rng, packets, chance) }
    }

    /// As many packets as `amount` allows.
    pub(super) fn within(&self, amount: f64) -> f64 {
        if self.fluid { amount } else { amount.floor() }
    }
}

/// Picks some packets out of several heaps, one heap after the other, so that any packet is as
/// likely to be picked as any other.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pick {
    pub(super) some: f64,
    pub(super) of: f64,
}

impl Pick {
    /// How many of the next `heap` packets are picked.
    pub(super) fn from(&mut self, heap: f64, chance: &mut Chance) -> f64 {
        if self.some >= self.of {
            return heap;
        }
        if chance.fluid {
            return heap * self.some / self.of;
        }
        let picked = hypergeometric(&mut chance.rng, self.of, heap, self.some);
        *self = Self { some: self.some - picked, of: self.of - heap };
        picked
    }
}
