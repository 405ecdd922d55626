//! What a link drops before its queue: a guard's blocks, and what exceeds a flow's limit.

use super::chance::Chance;
use crate::{
    scenario::{Link, meter_burst},
    units::FrameSize,
};

/// A token bucket, which starts full.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bucket {
    tokens: f64,
    size: f64,
    filled_at: f64,
}

impl Bucket {
    pub(super) fn new(size: f64) -> Self {
        Self { tokens: size, size, filled_at: f64::NEG_INFINITY }
    }

    /// Takes up to `wanted` tokens in the tick of `seconds` from `now`, and returns how many it got.
    /// Packets are spread over a tick, so all that comes in during it can be used.
    pub(super) fn take(
        &mut self,
        wanted: f64,
        pps: f64,
        [now, seconds]: [f64; 2],
        chance: &Chance,
    ) -> f64 {
        if now + seconds / 2.0 > self.filled_at {
            let idle = (now - self.filled_at).max(0.0);
            self.tokens = (self.tokens + pps * idle).min(self.size) + pps * seconds;
            self.filled_at = now + seconds;
        }
        let taken = wanted.min(chance.within(self.tokens));
        self.tokens -= taken;
        taken
    }
}

/// A limit, with a bucket for each that is held to it.
#[derive(Debug)]
struct Limit {
    pps: f64,
    buckets: Vec<Bucket>,
}

impl Limit {
    fn new(pps: f64) -> Self {
        Self { pps, buckets: Vec::new() }
    }

    fn pass(&mut self, holder: usize, packets: f64, tick: [f64; 2], chance: &Chance) -> f64 {
        self.buckets.resize(self.buckets.len().max(holder + 1), Bucket::new(meter_burst(self.pps)));
        self.buckets[holder].take(packets, self.pps, tick, chance)
    }
}

#[derive(Debug)]
pub(super) struct Meters {
    /// By path, with the length of a block.
    guard: Option<(Limit, f64)>,
    blocked_until: Vec<f64>,
    /// By flow.
    flow_limit: Option<Limit>,
}

impl Meters {
    pub(super) fn new(link: &Link, frame: FrameSize) -> Self {
        Self {
            guard: link.guard.map(|guard| (Limit::new(guard.above.pps(frame)), guard.blocks)),
            blocked_until: Vec::new(),
            flow_limit: link.flow_limit.map(|limit| Limit::new(limit.pps(frame))),
        }
    }

    pub(super) fn blocks(&self, path: usize, now: f64) -> bool {
        self.blocked_until.get(path).is_some_and(|&until| now < until)
    }

    /// How many of `packets` of a flow on a path pass in `tick`, or `None` if not even a poll would.
    pub(super) fn pass(
        &mut self,
        [path, flow]: [usize; 2],
        mut packets: f64,
        tick: [f64; 2],
        chance: &Chance,
    ) -> Option<f64> {
        if let Some((limit, blocks)) = &mut self.guard {
            self.blocked_until.resize(self.blocked_until.len().max(path + 1), 0.0);
            if tick[0] < self.blocked_until[path] {
                return None;
            }
            let passed = limit.pass(path, packets, tick, chance);
            if std::mem::replace(&mut packets, passed) > passed {
                self.blocked_until[path] = tick[0] + *blocks;
            }
        }
        Some(
            self.flow_limit
                .as_mut()
                .map_or(packets, |limit| limit.pass(flow, packets, tick, chance)),
        )
    }
}
