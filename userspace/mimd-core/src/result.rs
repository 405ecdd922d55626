//! The result of a run. The JSON document is this type, and every other view reads from it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    ledger::{FlowRecord, Totals},
    settings::{Direction, Objective, Pricing},
    target::Proto,
    units::{FrameSize, MixPart},
};

mod baseline;
mod findings;
mod joint;
mod latency;
mod map;
mod mesh;
mod nic;
mod sender;

pub use baseline::{Baseline, Compared, Subject};
pub use findings::{Checks, FairLoss, Finding, Method};
pub use joint::{FlowDetail, Merged, Part};
pub use latency::Latency;
pub use map::{Map, MapLink};
pub use mesh::{HostResult, LinkEnds};
pub use nic::{DropCounters, NicEvents};
pub use sender::{QueueInfo, SenderInfo, Shaper, Transport};

/// The version of the JSON document.
pub const SCHEMA: u32 = 1;

/// One run. Rates describe its settled end, the window.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunResult {
    /// The version of this document: 1.
    pub schema: u32,
    /// Which way the load went.
    #[serde(default)]
    pub direction: Direction,
    /// The total over all targets.
    #[serde(flatten)]
    pub rates: Rates,
    /// The sum of value times delivered rate: the lower bound.
    pub weighted_pps: f64,
    /// The upper bound, where one can be given.
    pub upper_bound_weighted_pps: Option<f64>,
    /// The upper bound on plain throughput, where all values are equal.
    pub upper_bound_pps: Option<f64>,
    /// The same in bits of Ethernet frames.
    pub upper_bound_bps: Option<f64>,
    /// What the upper bound rests on.
    pub upper_bound: Option<UpperBound>,
    /// Why there is none.
    pub no_upper_bound_reason: Option<String>,
    /// What the run did to test the assumptions behind an upper bound.
    pub checks: Option<Checks>,
    /// What it found out about the network.
    #[serde(default)]
    pub findings: Vec<Finding>,
    /// How fair the rates are, where that was the objective.
    pub proportional: Option<Proportional>,
    /// What was delivered, as a share of the speed of the sender's port, where that is known.
    pub port_share: Option<f64>,
    /// The links that were found. Only with `--map` does a run look for all of them.
    pub map: Option<Map>,
    /// In a mesh, its hosts in the order given.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostResult>,
    /// In a mesh, the most that every path got at the same time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub even_pps: Option<f64>,
    /// The same in bits of Ethernet frames.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub even_bps: Option<f64>,
    /// For how many seconds the total was seen to hold.
    pub held_s: Option<f64>,
    /// The linear program's optimum over the window, where the network is known.
    pub optimum_weighted_pps: Option<f64>,
    /// The paper's optimum, with one fixed rate for each path, where a known network changes.
    pub static_optimum_weighted_pps: Option<f64>,
    /// The mean value a second over the whole run, which is what the paper compares with that.
    pub whole_run_weighted_pps: f64,
    /// What kept the rates from being higher.
    pub limited_by: Limit,
    /// Whether rates had stopped growing.
    pub settled: bool,
    /// A duration that would do better.
    pub suggested_duration_s: Option<f64>,
    /// When the network last changed, if it did.
    pub changed_at_s: Option<f64>,
    /// Whether an expected rate was met.
    pub verdict: Option<Verdict>,
    /// The verdict in one sentence.
    pub statement: Option<String>,
    /// The search for a no-drop rate, if one was asked for.
    pub confirm: Option<Confirmation>,
    /// Whether a signal or a fault ended the run early.
    pub interrupted: bool,
    /// What went wrong at the sender, or with one of several.
    pub disturbance: Option<String>,
    /// When the load began, in seconds since 1970; absent in a simulation.
    pub started_unix_s: Option<f64>,
    /// Seconds of load.
    pub elapsed_s: f64,
    /// The part of the run that the rates describe.
    pub window: Window,
    /// The share of the window's load that the sender could not keep up with.
    pub shed_share: f64,
    /// The share of the window for which the sender was held up, whatever its load.
    pub stalled_share: f64,
    /// Packets over the whole run.
    pub packets: Packets,
    /// With `--max-bytes`: the most that it put on the wire, both ways.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub used_bytes: Option<u64>,
    /// The options of the run.
    pub settings: RunSettings,
    /// What `--label` gave.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// With `--baseline`: how it compares with earlier runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub baseline: Option<Baseline>,
    /// How packets left the machine; absent in a simulation.
    pub sender: Option<SenderInfo>,
    /// The runs that this result was merged from.
    pub merged: Option<Merged>,
    /// What a reader should know besides the figures, one sentence each.
    pub notes: Vec<String>,
    /// The length of a bin in `series` and `flows`. The last bin may be shorter.
    pub bin_s: f64,
    /// In file order.
    pub targets: Vec<TargetResult>,
    /// In the order of their targets.
    pub flows: Vec<FlowTerms>,
}

/// What an upper bound rests on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct UpperBound {
    /// How it was found.
    #[serde(default)]
    pub method: Method,
    /// The chance that sampling error has not made it too low.
    pub confidence: f64,
    /// The share by which it was raised for unfair loss.
    pub unfairness_allowance: f64,
    /// The share of it that allows for short queues, which overflow before their link is full.
    pub short_queue_allowance: f64,
    /// The share of it that allows for paths which had too few updates to sort themselves.
    pub short_run_allowance: f64,
    /// The share by which it was raised because several senders' clocks may differ.
    #[serde(default)]
    pub skew_allowance: f64,
    /// The share of it that allows for the other direction's acks or orders, which crossed the same links.
    #[serde(default)]
    pub feedback_allowance: f64,
    /// The part of the run that gave it.
    pub window: Window,
    /// The target with the least proven loss for its value; for a plateau or a map, one on the widest link.
    pub set_by: String,
}

/// What came of `--objective proportional`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Proportional {
    /// That of the targets' delivered rates, weighted by their values.
    pub geometric_mean_pps: f64,
    /// The most that this can be, where the network is known.
    pub optimum_geometric_mean_pps: Option<f64>,
    /// The share of the largest total value that these rates give up, where a map or a scenario tells.
    pub cost: Option<f64>,
}

/// The search for a no-drop rate.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Confirmation {
    /// The highest scale of the delivered rates, up to 1, that lost nothing.
    pub scale: Option<f64>,
    /// The total sent at that scale.
    pub no_drop_pps: Option<f64>,
    /// The same in bits of Ethernet frames.
    pub no_drop_bps: Option<f64>,
    /// Why there is none.
    pub reason: Option<String>,
    /// The length of each trial.
    pub trial_s: f64,
    /// In the order run.
    pub trials: Vec<Trial>,
}

/// One replay of the rates found.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Trial {
    /// What the rates were multiplied by.
    pub scale: f64,
    /// Over all flows.
    pub sent_packets: u64,
    /// Over all flows.
    pub lost_packets: u64,
}

impl Trial {
    /// The replay at `scale` that left `records`.
    pub fn of(scale: f64, records: &[FlowRecord]) -> Self {
        let Totals { sent, lost, .. } = records.iter().map(|flow| flow.totals).sum();
        Self { scale, sent_packets: sent.round() as u64, lost_packets: lost.round() as u64 }
    }
}

/// A target's rates in each bin of the run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Series {
    /// Packets a second that left the sender.
    pub sent_pps: Vec<f32>,
    /// Packets a second that arrived.
    pub delivered_pps: Vec<f32>,
    /// The share that did not.
    pub loss: Vec<f32>,
    /// The median round trip of the samples, where there were any.
    #[serde(default)]
    pub rtt_ms: Vec<Option<f32>>,
    /// With `--bufferbloat`: the same on a flow without load.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bystander_rtt_ms: Vec<Option<f32>>,
}

/// A flow's terms of the upper bound, in each bin of the run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct FlowTerms {
    /// An index into `targets`.
    pub target: usize,
    /// The estimate of its background loss.
    pub background_loss: f64,
    /// The packets that the estimate rests on.
    pub background_samples: f64,
    /// Packets whose fate is known.
    pub sent: Vec<f32>,
    /// Those of them that the network lost.
    pub lost: Vec<f32>,
    /// The time in which packets sampled its loss.
    pub observed_s: Vec<f32>,
    /// The integral of its loss over that time.
    pub loss_integral_s: Vec<f32>,
    /// The sum over rounds of seconds squared over packets. Times the loss, it is that integral's
    /// variance.
    pub exposure: Vec<f32>,
    /// What merging needs besides; only runs with a common start save it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<Box<FlowDetail>>,
}

/// Rates over the window.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Rates {
    /// Packets a second that left the sender.
    pub sent_pps: f64,
    /// Packets a second that arrived, over the receiver's time.
    pub delivered_pps: f64,
    /// The same in bits of Ethernet frames.
    pub delivered_bps: f64,
    /// The same with the 20 bytes between frames.
    pub delivered_l1_bps: f64,
    /// The share of the sent packets that did not arrive.
    pub loss: f64,
}

/// A span of the run.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Window {
    /// Seconds from the start of the run.
    pub start_s: f64,
    /// Seconds from the start of the run.
    pub end_s: f64,
}

/// Packet counts over a whole run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Packets {
    /// Data packets: the sum of the next three.
    pub sent: u64,
    /// Counted by a reflector.
    pub delivered: u64,
    /// Known not to have arrived.
    pub lost: u64,
    /// Sent after a reflector's last count.
    pub unconfirmed: u64,
    /// Requests for a count, which are not data.
    pub polls: u64,
}

impl From<Totals> for Packets {
    fn from(totals: Totals) -> Self {
        let [sent, acked, lost] =
            [totals.sent, totals.acked, totals.lost].map(|n| n.round() as u64);
        Self {
            sent,
            delivered: acked.saturating_sub(lost),
            lost,
            unconfirmed: sent.saturating_sub(acked),
            polls: totals.polls,
        }
    }
}

/// The options of a run, as saved.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunSettings {
    /// The planned seconds of load.
    pub duration_s: f64,
    /// Bytes in a frame, with the FCS; the mean of a mix.
    pub frame_size: FrameSize,
    /// The sizes of a mix.
    pub frame_mix: Option<[MixPart; 3]>,
    /// What the run made the most of.
    #[serde(default)]
    pub objective: Objective,
    /// What steered the rates.
    #[serde(default)]
    pub price: Pricing,
    /// `falling`, `constant` or `one-plus-epsilon`.
    pub schedule: String,
    /// Epsilon at the end of the schedule.
    pub epsilon: f64,
    /// Beta.
    pub beta: f64,
    /// The cap on the total rate.
    pub max_rate_pps: Option<f64>,
    /// The cap on epsilon.
    pub max_loss: Option<f64>,
    /// Whether it took only what others left spare.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub gentle: bool,
    /// The cap on the delay that it added.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_delay_s: Option<f64>,
    /// Its share of the cap on bytes, which directions and frame sizes divide among them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bytes: Option<u64>,
    /// Whether it filled buffers on purpose.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub bufferbloat: bool,
    /// The common start of a test from several senders, in seconds since 1970.
    pub start_at_unix_s: Option<f64>,
    /// The rate that the verdict is about.
    pub expect_pps: Option<f64>,
    /// The upper bound's allowance for unfair loss.
    pub unfairness: f64,
    /// Whether this is a fluid simulation.
    pub fluid: bool,
}

impl TargetResult {
    /// What it gets alone, as a share of its contract for that.
    pub fn share_alone(&self) -> Option<f64> {
        Some(self.alone_pps? / self.expect_alone_pps?)
    }
}

/// One target.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TargetResult {
    /// As in the target list.
    pub name: String,
    /// In a mesh, the host that sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// In a mesh, the host that received.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    /// The reflector's address and port; absent in a simulation.
    pub address: Option<String>,
    /// Whether it was measured.
    pub state: State,
    /// Why it got no load.
    pub refusal: Option<String>,
    /// When its load was to end, if before the run.
    pub stop_s: Option<f64>,
    /// Whether its count may include copies of packets.
    #[serde(default)]
    pub counts_duplicates: bool,
    /// The total over its flows.
    #[serde(flatten)]
    pub rates: Rates,
    /// What it gets when no other target is loaded, where a trial measured that.
    pub alone_pps: Option<f64>,
    /// With `--gentle` or `--max-delay`: whether others were using its line. Left out where that is unknown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub busy: Option<bool>,
    /// With `--bufferbloat`: its round trips with and without load.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency: Option<Latency>,
    /// Its contract for that: `alone=`, or else `--expect-each`.
    pub expect_alone_pps: Option<f64>,
    /// The verdict on that contract.
    pub verdict: Option<Verdict>,
    /// Its own contract.
    pub expect_pps: Option<f64>,
    /// The cap on its rate that the user set.
    pub max_pps: Option<f64>,
    /// The router at which most of its load was to expire.
    pub hops: Option<u8>,
    /// With `hops`: the estimate of what reached that router. Its other rates are the sample's.
    pub prefix_pps: Option<f64>,
    /// How far that may be off, at 99% confidence.
    pub prefix_error_pps: Option<f64>,
    /// Loss that does not depend on load, where it was measured.
    pub background_loss: Option<f64>,
    /// The largest frame that passes, where the chosen size does not.
    pub max_frame_size: Option<FrameSize>,
    /// The worth of one of its packets.
    pub value: f64,
    /// How many flows carried its load.
    pub flows: usize,
    /// What answered at the far end. With STAMP, loss and delivered rates are round-trip.
    #[serde(default)]
    pub proto: Proto,
    /// The DiffServ code point of its packets.
    #[serde(default)]
    pub dscp: u8,
    /// The handshake's round trip.
    pub handshake_rtt_ms: Option<f64>,
    /// What sample packets met during the run.
    pub samples: Option<Samples>,
    /// A random number for this start of its reflector.
    pub reflector_instance: Option<u32>,
    /// Its share of the rate limit that its reflector announced.
    pub reflector_max_pps: Option<f64>,
    /// What went wrong with it during the run, apart from full links.
    pub disturbance: Option<String>,
    /// Packets, of any sender, that its reflectors' hosts dropped during the run: on their way in
    /// or, in reverse, on their way out. Null where that is unknown.
    pub reflector_drops: Option<u64>,
    /// What else that interface counted; left out where there is nothing to tell.
    #[serde(default, skip_serializing_if = "NicEvents::is_quiet")]
    pub reflector_nic: NicEvents,
    /// Packets over the whole run.
    pub packets: Packets,
    /// Its rates over time.
    pub series: Series,
}

/// What a target's sample packets met, there and back.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Samples {
    /// How many came back.
    pub count: u64,
    /// The shortest round trip.
    pub rtt_min_ms: f64,
    /// The median.
    pub rtt_median_ms: f64,
    /// The 99th percentile, which is the longest of under 100 samples.
    pub rtt_p99_ms: f64,
    /// The mean difference between one round trip of a flow and its next.
    pub jitter_ms: Option<f64>,
    /// The share of back-to-back pairs that came back in the other order.
    pub reordered: Option<f64>,
    /// Further copies for each sample that came back.
    pub duplicates: f64,
}

/// Whether a target was measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// It answered throughout.
    Ok,
    /// It never gave its consent, and got no load.
    Unreachable,
    /// Its acks stopped during the run.
    Lost,
    /// The path does not carry the chosen frame size.
    FrameTooBig,
}

/// What kept the rates from being higher.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Limit {
    /// Every path lost packets in the network.
    Network,
    /// The machine that ran the command could not send more or, in reverse, receive more.
    Sender,
    /// A reflector could not receive more or, in reverse, send more.
    Reflector,
    /// A cap or a fixed rate that the user set.
    Cap,
    /// Rates were still growing.
    None,
}

/// Whether the network carries an expected rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// It delivered that much.
    Met,
    /// The upper bound is under it.
    NotMet,
    /// Neither was shown.
    Inconclusive,
}
