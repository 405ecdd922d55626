//! A cap on the bytes that a step puts on the wire, both ways, shared between workers once a round.
//!
//! Whatever is not load is charged at the most that it can take.

use std::sync::{Arc, Mutex, PoisonError};

use super::Quota;
use crate::{
    plan::FlowPlan,
    settings::{Direction, Settings},
};

/// The frame of an ack, a poll, an echo or an order, over IPv6 and with a VLAN tag.
const SMALL: f64 = 120.0;
/// That of a handshake with a key.
const HANDSHAKE: f64 = 150.0;
/// Handshake messages of a flow that opens, and of one that is asked for its reflector's drops and closed. Either may
/// have to ask three times.
const OPENING_MESSAGES: f64 = 12.0;
const CLOSING_MESSAGES: f64 = 13.0;
/// Polls after the load, each with its ack.
const CLOSING_POLLS: f64 = 16.0;
/// Probes of the frame size on a flow that opens beside the load.
const PROBES: f64 = 2.0;
/// Pairs of echoes for each packet of load, and each second: at any rate, and with `--bufferbloat`.
const PAIRS_A_PACKET: f64 = 0.002;
const PAIRS_A_SECOND: f64 = 2.0;
const BLOAT_PAIRS_A_SECOND: f64 = 160.0;
/// A usual round has so many packets of a flow at least.
const ROUND_PACKETS: f64 = 12.0;

/// What things cost, in bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Costs {
    frame: f64,
    is_ordered: bool,
    a_second: f64,
}

impl Costs {
    pub(crate) fn of(settings: &Settings) -> Self {
        let pairs = if settings.bufferbloat { BLOAT_PAIRS_A_SECOND } else { PAIRS_A_SECOND };
        Self {
            frame: settings.frame_size.bits() / 8.0,
            is_ordered: settings.direction == Direction::Reverse,
            a_second: 4.0 * SMALL * pairs,
        }
    }

    /// One packet of load, without acks or orders.
    fn packet(self, plan: &FlowPlan) -> f64 {
        self.frame * f64::from(plan.thinning + u32::from(plan.is_echoed))
            + 4.0 * SMALL * PAIRS_A_PACKET
    }

    /// The same with those of a usual round, for planning.
    pub(crate) fn usual_packet(self, plan: &FlowPlan) -> f64 {
        self.quota(plan, Quota::Data(ROUND_PACKETS)) / ROUND_PACKETS
    }

    fn quota(self, plan: &FlowPlan, quota: Quota) -> f64 {
        match quota {
            Quota::Nothing => 0.0,
            Quota::Poll => 2.0 * SMALL,
            // The 1st, 16th and 256th packet of a round are acked, and so on.
            Quota::Data(packets) => {
                let acks = if self.is_ordered { 0.0 } else { packets.max(1.0).log(16.0).floor() };
                packets * self.packet(plan) + (1.0 + acks) * SMALL
            }
        }
    }

    /// A poll of up to a frame's length, with its ack.
    pub(super) fn spacer(self) -> f64 {
        2.0 * self.frame
    }

    /// All that follows a flow's load.
    pub(crate) fn closing(self) -> f64 {
        CLOSING_MESSAGES * HANDSHAKE + CLOSING_POLLS * 2.0 * SMALL
    }

    /// That, and all that comes before it.
    pub(crate) fn handshakes(self) -> f64 {
        OPENING_MESSAGES * HANDSHAKE + PROBES * 2.0 * self.frame + self.closing()
    }
}

/// One worker's handle on the budget.
#[derive(Debug, Clone)]
pub(super) struct Budget {
    pub(super) costs: Costs,
    /// What no worker has claimed.
    left: Arc<Mutex<f64>>,
    workers: usize,
    /// For the round that is being prepared.
    claimed: f64,
}

impl Budget {
    pub(super) fn of(settings: &Settings, workers: usize) -> Option<Self> {
        let left = Arc::new(Mutex::new(settings.max_bytes?));
        Some(Self { costs: Costs::of(settings), left, workers, claimed: 0.0 })
    }

    /// Takes `bytes`, and returns what is left.
    pub(super) fn spend(&self, bytes: f64) -> f64 {
        let mut left = self.left.lock().unwrap_or_else(PoisonError::into_inner);
        *left -= bytes;
        *left
    }

    /// The most that a flow which wants `packets` in a round can cost.
    pub(super) fn most_for(&self, plan: &FlowPlan, packets: f64) -> f64 {
        // A fixed rate makes up for stalls, and earlier rounds may have left a fraction.
        self.costs.quota(plan, Quota::Data(if packets > 0.0 { 1.02 * packets + 1.0 } else { 0.0 }))
    }

    /// Claims `bytes` for a round, and returns whether they were left.
    pub(super) fn claim(&mut self, bytes: f64) -> bool {
        self.claimed = bytes;
        self.spend(bytes) >= 0.0
    }

    /// What a flow's `quota` costs in a round of `seconds`, with its share of what the round costs among so many `flows`.
    pub(super) fn charge(&self, plan: &FlowPlan, quota: Quota, seconds: f64, flows: usize) -> f64 {
        self.costs.quota(plan, quota)
            + self.costs.a_second * seconds / (flows * self.workers) as f64
    }

    /// Pays `bytes` for the round in place of its claim. Returns whether all workers can pay for another like it.
    pub(super) fn settle(&mut self, bytes: f64) -> bool {
        let claimed = std::mem::take(&mut self.claimed);
        self.spend(bytes - claimed) > 2.0 * claimed * self.workers as f64
    }
}
