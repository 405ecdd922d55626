//! What a result holds of the network's links.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The links that trials filled.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Map {
    /// Those of the most targets first.
    pub links: Vec<MapLink>,
    /// Whether they explain the maximum, and every target's own capacity.
    pub complete: bool,
    /// Why they do not.
    pub partial_reason: Option<String>,
    /// Why its links may not be held against the network, if they may not.
    #[serde(default)]
    pub doubt: Option<String>,
    /// How many trials ran.
    pub trials: usize,
    /// Their seconds, with those of the run under the rule that came first.
    pub elapsed_s: f64,
}

/// A link, a bundle or a policer, known by the targets that cross it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct MapLink {
    /// The names of those that were shown to.
    pub targets: Vec<String>,
    /// What it carried when full.
    pub capacity_pps: f64,
    /// The same in bits of Ethernet frames.
    pub capacity_bps: f64,
    /// The capacity with the allowance for measuring error, which the upper bound takes.
    pub upper_bound_pps: f64,
    /// What one more packet a second there adds to the total value. Unknown while some target is on no link.
    pub price: Option<f64>,
    /// What the result's rates put on it.
    pub load_pps: f64,
    /// Whether those fill it.
    pub full: bool,
    /// What its targets' own contracts add up to.
    #[serde(default)]
    pub promised_pps: f64,
    /// Whether it is the port of the machine that ran the command, or a shaper on that.
    #[serde(default)]
    pub own_port: bool,
    /// Whether the load of the other direction crosses it too, as on a radio.
    #[serde(default)]
    pub both_ways: bool,
    /// In a mesh, the hosts on its two sides.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ends: Option<super::LinkEnds>,
}
