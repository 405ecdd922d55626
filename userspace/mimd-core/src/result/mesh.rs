//! What a result holds of the hosts of a mesh.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{SenderInfo, State, Verdict};

/// One host, and what its port carries when no other's is loaded.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct HostResult {
    /// As in the list.
    pub name: String,
    /// Where its reflector listened.
    pub address: Option<String>,
    /// Whether it was measured.
    pub state: State,
    /// Why it was not, as a sentence.
    pub trouble: Option<String>,
    /// What it sent to all of its partners together, as they received it.
    pub out_pps: Option<f64>,
    /// What it received from them all.
    pub in_pps: Option<f64>,
    /// The first in bits of Ethernet frames.
    pub out_bps: Option<f64>,
    /// The second in bits of Ethernet frames.
    pub in_bps: Option<f64>,
    /// The most that it can send to them. Without one, it may carry more than `out_pps`, as where a trunk hides it.
    pub out_upper_bound_pps: Option<f64>,
    /// The most that it can receive from them.
    pub in_upper_bound_pps: Option<f64>,
    /// Its port's contract each way: `alone=`, or else `--expect-each`.
    pub expect_alone_pps: Option<f64>,
    /// The verdict on that contract.
    pub verdict: Option<Verdict>,
    /// Why that is inconclusive.
    pub doubt: Option<String>,
    /// Its `expect=`: a total over its paths, to hold while all the others' do.
    pub expect_pps: Option<f64>,
    /// How packets left it.
    pub sender: Option<SenderInfo>,
}

/// What a link of a mesh lies between.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LinkEnds {
    /// Such as "the port of node1, out" or "the link from node[1-3] to node[4-6]".
    pub name: String,
    /// The hosts that send over it.
    pub from: Vec<String>,
    /// Those that receive over it.
    pub to: Vec<String>,
    /// Whether it holds all paths of one host, one way.
    pub is_port: bool,
}
