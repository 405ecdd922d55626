//! What a result holds of the network's kind, and of what its bound rests on.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Something about the network that its user should know of.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Finding {
    /// `per-flow-limit`, `unfair-loss`, `flood-guard`, `pause-frames`, `cloud-allowance`, `own-host`, `own-port`,
    /// `shaper-bypassed`, `other-run`, `other-traffic`, `uneven-paths`, `varying-capacity`, `slow-host` or `below-baseline`.
    /// Later versions add kinds.
    pub kind: String,
    /// The names of the targets that it is about.
    pub targets: Vec<String>,
    /// In a mesh, those of the hosts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<String>,
    /// What was found, and what it means.
    pub sentence: String,
    /// For a limit on each flow: what one flow delivered.
    pub one_flow_pps: Option<f64>,
    /// For a limit on each flow: the flows that the target had in the end.
    pub flows: Option<usize>,
    /// For a limit on each flow: what those delivered. For uneven paths and other traffic: what a hard push did.
    /// For this host's port, or a slow host's: what it carries.
    pub delivered_pps: Option<f64>,
    /// For a flood guard: the rate at which the target fell silent.
    pub blocked_at_pps: Option<f64>,
    /// For a shaper that was passed by: what it lets ordinary traffic have, where that is known.
    pub shaper_pps: Option<f64>,
    /// For uneven paths and other traffic: about the rate from which packets wait or are lost.
    pub lossless_pps: Option<f64>,
    /// For a capacity that varies: the least that it was measured at.
    pub lowest_pps: Option<f64>,
    /// For a capacity that varies: the most that it was measured at.
    pub highest_pps: Option<f64>,
}

impl Finding {
    pub(crate) const PAUSE_FRAMES: &str = "pause-frames";
    pub(crate) const CLOUD_ALLOWANCE: &str = "cloud-allowance";
    pub(crate) const OWN_HOST: &str = "own-host";
    pub(crate) const SHAPER_BYPASSED: &str = "shaper-bypassed";
    /// The kind of a line that others use.
    pub const OTHER_TRAFFIC: &str = "other-traffic";
    pub(crate) const UNEVEN_PATHS: &str = "uneven-paths";
    pub(crate) const VARYING_CAPACITY: &str = "varying-capacity";
    /// The kind of a host whose port carries far less than most.
    pub const SLOW_HOST: &str = "slow-host";
    /// The kind of what has fallen since earlier runs, or no longer answers.
    pub const BELOW_BASELINE: &str = "below-baseline";
    pub(crate) const OTHER_RUN: &str = "other-run";
}

/// What a run did to test the assumptions behind an upper bound.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Checks {
    /// Whether full links drop the targets' packets alike.
    pub fair_loss: FairLoss,
    /// No bundle of up to so many members had one that every flow missed. 1 rules out nothing.
    pub bundle_members: u32,
    /// Whether more flows were tried on every link of the map or, without one, to every target that has a twentieth
    /// of the total or more.
    pub scouted: bool,
    /// Whether more flows found room that the run's flows did not take up.
    pub more_flows_may_get_more: bool,
}

/// What is known of fair loss. Only the results of earlier releases say `passed` or `failed`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FairLoss {
    /// No target was held back by one that lost nothing.
    Passed,
    /// Some target was.
    Failed,
    /// There was one target, or the bound is the map's.
    NotNeeded,
    /// The run's options ruled trials out.
    NotChecked,
}

/// How an upper bound was found.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// From the flows' losses, by the paper's Lemma 2.
    #[default]
    Losses,
    /// From totals that stayed flat as more was offered, in the results of earlier releases.
    Plateau,
    /// From the linear program over the links of the map.
    Map,
}
