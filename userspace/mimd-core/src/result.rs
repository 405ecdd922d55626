//! The result of a run. The JSON document is this type, and every other view reads from it.

use serde::{Deserialize, Serialize};

use crate::{ledger::Totals, units::FrameSize};

/// The version of the JSON document.
pub const SCHEMA: u32 = 1;

/// One run. Rates describe its settled end, the [`Window`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunResult {
    /// See [`SCHEMA`].
    pub schema: u32,
    /// The total over all targets.
    #[serde(flatten)]
    pub rates: Rates,
    /// The sum of value times delivered rate: the lower bound.
    pub weighted_pps: f64,
    /// The upper bound, where one can be given.
    pub upper_bound_weighted_pps: Option<f64>,
    /// The linear program's optimum, where the network is known.
    pub optimum_weighted_pps: Option<f64>,
    /// What kept the rates from being higher.
    pub limited_by: Limit,
    /// Whether an expected rate was met.
    pub verdict: Option<Verdict>,
    /// Whether a signal or a fault ended the run early.
    pub interrupted: bool,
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
    /// The options of the run.
    pub settings: RunSettings,
    /// How packets left the machine; absent in a simulation.
    pub sender: Option<SenderInfo>,
    /// What a reader should know besides the figures, one sentence each.
    pub notes: Vec<String>,
    /// In file order.
    pub targets: Vec<TargetResult>,
}

/// Rates over the [`Window`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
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
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Window {
    /// Seconds from the start of the run.
    pub start_s: f64,
    /// Seconds from the start of the run.
    pub end_s: f64,
}

/// Packet counts over a whole run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunSettings {
    /// The planned seconds of load.
    pub duration_s: f64,
    /// Bytes in a frame, with the FCS.
    pub frame_size: FrameSize,
    /// `falling` or `constant`.
    pub schedule: String,
    /// Epsilon at the end of the schedule.
    pub epsilon: f64,
    /// Beta.
    pub beta: f64,
    /// The cap on the total rate.
    pub max_rate_pps: Option<f64>,
}

/// How packets left the machine.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SenderInfo {
    /// The interface.
    pub iface: String,
    /// `native` or `generic`.
    pub xdp_mode: String,
    /// Acks that came back.
    pub acks: u64,
    /// One entry for each worker.
    pub queues: Vec<QueueInfo>,
}

/// One worker and its transmit ring.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueInfo {
    /// The NIC's queue.
    pub queue: u32,
    /// The core that the worker was pinned to.
    pub core: Option<usize>,
    /// Whether the driver sent straight from the worker's memory.
    pub zero_copy: bool,
    /// Data packets put on the ring.
    pub sent_packets: u64,
    /// Packets that the kernel or the driver took from the ring and dropped.
    pub dropped_packets: u64,
}

/// One target.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TargetResult {
    /// As in the target list.
    pub name: String,
    /// The reflector's address and port; absent in a simulation.
    pub address: Option<String>,
    /// Whether it was measured.
    pub state: State,
    /// The total over its flows.
    #[serde(flatten)]
    pub rates: Rates,
    /// Loss that does not depend on load, where it was measured.
    pub background_loss: Option<f64>,
    /// The largest frame that passes, where the chosen size does not.
    pub max_frame_size: Option<FrameSize>,
    /// The worth of one of its packets.
    pub value: f64,
    /// How many flows carried its load.
    pub flows: usize,
    /// The handshake's round trip.
    pub handshake_rtt_ms: Option<f64>,
    /// Packets over the whole run.
    pub packets: Packets,
}

/// Whether a target was measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Limit {
    /// Every path lost packets in the network.
    Network,
    /// The sender could not send more.
    Sender,
    /// A reflector could not receive more.
    Reflector,
    /// A cap or a fixed rate that the user set.
    Cap,
    /// Rates were still growing.
    None,
}

/// Whether the network carries an expected rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// It delivered that much.
    Met,
    /// The upper bound is under it.
    NotMet,
    /// Neither was shown.
    Inconclusive,
}
