//! Keeps links of the same speed from running in step.
//!
//! Two full links with one clock send their packets at a fixed phase. Packets that come from the
//! first then meet the second's queue always just after it has made room, or always just before, for
//! a whole run. One packet of another length through one of the links shifts that phase.

use fastrand::Rng;

use crate::control::{Quota, Round};

/// Data packets for each spacer, which so takes at most 0.1% of the capacity on average.
const EVERY: u64 = 500;

/// A poll of a random length.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Spacer {
    /// The position of the flow that carries it.
    pub flow: usize,
    /// Its length, as a share of a data frame's.
    pub share: f64,
}

/// Chooses at most one spacer a round.
#[derive(Debug)]
pub struct Spacers {
    rng: Rng,
    packets: u64,
}

impl Spacers {
    /// The same seed gives the same spacers.
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), packets: 0 }
    }

    /// The spacer of a `round` of `packets`, on a flow that has load. A lone flow has no share to lose.
    pub fn pick(&mut self, round: &Round, quotas: &[Quota], packets: u64) -> Option<Spacer> {
        self.packets += packets;
        if round.even || quotas.len() < 2 || self.packets < EVERY {
            return None;
        }
        self.packets %= EVERY;
        // Most flows may be scouts at rest.
        let first = self.rng.usize(..quotas.len());
        let flow = (first..quotas.len()).chain(0..first).find(|&flow| quotas[flow].data() > 0.0)?;
        Some(Spacer { flow, share: self.rng.f64() })
    }
}
