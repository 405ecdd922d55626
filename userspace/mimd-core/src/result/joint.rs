//! What a result holds where several senders ran together.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Limit;
use crate::ledger::Totals;

/// The runs behind a merged result.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Merged {
    /// One for each sender that gave a result.
    pub parts: Vec<Part>,
    /// The senders that gave none.
    pub missing: Vec<String>,
    /// How far the senders' clocks were allowed to differ.
    pub clock_skew_s: f64,
}

/// One sender's run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Part {
    /// What stands before the names of its targets.
    pub name: String,
    /// Seconds of load.
    pub elapsed_s: f64,
    /// Its own total, over its own window.
    pub delivered_pps: f64,
    /// What kept its rates from being higher.
    pub limited_by: Limit,
    /// Packets that its own driver dropped.
    pub driver_drops: u64,
}

/// The rest of a flow's record. Lists have one entry a bin.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FlowDetail {
    /// When its load began.
    pub(crate) start_s: f64,
    /// Its rate, if that was fixed.
    pub(crate) fixed_pps: Option<f64>,
    /// When its reflector fell silent.
    pub(crate) silent_from_s: Option<f64>,
    /// When the low-load phase ended.
    pub(crate) quiet_until_s: f64,
    /// From the end of a round to its count's return.
    pub(crate) delay_s: f64,
    /// The length of its last rounds.
    pub(crate) round_s: f64,
    /// The reflector's clock at the start, plus the delay on the way there. It wraps at 2^32 µs.
    pub(crate) reflector_clock_s: Option<f64>,
    /// Packets over the whole run.
    pub(crate) totals: Totals,
    /// Packets counted beyond all that were sent.
    pub(crate) surplus: f64,
    /// Packets sent and lost in the low-load phase, and other ones before its first loss.
    pub(crate) background: [f64; 3],
    /// Time in which it was meant to carry load.
    pub(crate) loaded_s: Vec<f32>,
    /// The part of that which the sender could not keep up with.
    pub(crate) shed_s: Vec<f32>,
    /// The part for which the sender was held up.
    pub(crate) stalled_s: Vec<f32>,
    /// The part in which a cap held it down.
    pub(crate) capped_s: Vec<f32>,
    /// Time whose counts came back.
    pub(crate) acked_s: Vec<f32>,
    /// Packets that the reflector timed.
    pub(crate) received: Vec<f32>,
    /// How long they took to arrive, on its clock.
    pub(crate) receiver_s: Vec<f32>,
    /// Packets of earlier bins that arrived in this one, less its own that arrived later. Empty where none waited for long.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) postponed: Vec<f32>,
}
