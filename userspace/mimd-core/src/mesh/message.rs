//! What a coordinator and its hosts say to each other. Both are the same version of the program.
//!
//! A host numbers its own flows and targets from 0. Figures that are sent often go as plain rows of numbers.

use serde::{Deserialize, Serialize};

use super::{account::Account, line::HUGE};
use crate::{
    background::Background,
    control::{Adjustment, Delivery, FixedRates, Goal, Mark, Missed},
    ledger::FlowProgress,
    plan::FlowPlan,
    result::SenderInfo,
    session::{Purpose, Step},
    settings::{Pricing, Settings},
    units::FrameSize,
};

/// To a host.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[doc(hidden)]
pub enum Order {
    /// Asks for its clock, at this time on ours, and shows that we are still there.
    Ping(f64),
    /// Has it open its flows.
    Prepare(Assignment),
    /// The load begins at this time on its own clock.
    Begin(f64),
    Steer(Steering),
}

/// From a host.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[doc(hidden)]
pub enum Report {
    Pong {
        asked: f64,
        clock: f64,
    },
    /// Its flows are open. A simulated host has no interface to describe.
    Ready(Option<Box<SenderInfo>>),
    Counts(Counts),
    Done(Box<Account>),
}

/// One host's part of a step.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Assignment {
    /// None for a measurement.
    replays: Option<f64>,
    duration: f64,
    /// The largest frame, and the smallest of a mix.
    frames: (FrameSize, Option<FrameSize>),
    price: Pricing,
    /// Its share of a budget, by its flows.
    max_bytes: Option<f64>,
    pub(super) flows: Vec<FlowPlan>,
    /// The seconds between two reports of its counts, if any are wanted.
    pub(super) beat: Option<f64>,
}

impl Assignment {
    pub(super) fn new(step: &Step, flows: Vec<FlowPlan>, beat: Option<f64>) -> Self {
        let Settings { duration, frame_size, price, .. } = step.settings;
        let smallest =
            frame_size.mix().and_then(|mix| u32::from(mix[0].frame_size).try_into().ok());
        Self {
            replays: if let Purpose::Replay { scale } = step.purpose { Some(scale) } else { None },
            duration,
            frames: (FrameSize::around(frame_size.ip_len()), smallest),
            price,
            max_bytes: step
                .settings
                .max_bytes
                .map(|bytes| bytes * flows.len() as f64 / step.flows.len() as f64),
            flows: flows.into_iter().map(finite).collect(),
            beat,
        }
    }

    pub(super) fn purpose(&self) -> Purpose {
        self.replays.map_or(Purpose::Measure, |scale| Purpose::Replay { scale })
    }

    pub(super) fn settings(&self) -> Settings {
        let mix = self.frames.1.and_then(|smallest| FrameSize::IMIX.at_least(smallest));
        Settings {
            duration: self.duration,
            frame_size: mix.unwrap_or(self.frames.0),
            price: self.price,
            max_bytes: self.max_bytes,
            has_goal: true,
            is_mesh: true,
            replay: self.replays.is_some(),
            ..Settings::default()
        }
    }
}

/// JSON has no infinity.
pub(super) fn finite(plan: FlowPlan) -> FlowPlan {
    FlowPlan { max: plan.max.min(HUGE), stop: plan.stop.min(HUGE), ..plan }
}

/// The changes that the planner has made at one look.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Steering(pub(super) Vec<Instruction>);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Instruction {
    Open(FlowPlan),
    Restart(usize, f64),
    Retire(usize),
    Cap(usize, f64),
    /// With their number, under which they are reported.
    Trials(usize, Vec<FixedRates>),
    Worth(Vec<f64>),
    Goal(Goal),
    Pause,
    Resume,
    End,
}

impl Instruction {
    /// The adjustment, for those that need nothing else done.
    pub(super) fn adjustment(self) -> Option<Adjustment> {
        Some(match self {
            Self::Open(_) | Self::Trials(..) => return None,
            Self::Restart(index, pps) => Adjustment::Restart { index, pps },
            Self::Retire(index) => Adjustment::Retire { index },
            Self::Cap(index, pps) => Adjustment::Cap { index, pps },
            Self::Worth(values) => Adjustment::Worth(values.into()),
            Self::Goal(goal) => Adjustment::Goal(goal),
            Self::Pause => Adjustment::PauseRule,
            Self::Resume => Adjustment::ResumeRule,
            Self::End => Adjustment::End,
        })
    }
}

/// A host's counts at some time of a step.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Counts {
    pub(super) time: f64,
    /// Those of the flows that have changed, each with its cap.
    pub(super) flows: Vec<(usize, f64, Progress)>,
    pub(super) trial: Option<TrialCounts>,
}

/// What has been counted in a trial since the last report of it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct TrialCounts {
    pub(super) number: usize,
    /// By part of the trial, in all.
    pub(super) missed: Vec<Missed>,
    pub(super) flows: Vec<TriedFlow>,
}

/// A flow, its new marks, and what it has newly delivered in each part.
pub(super) type TriedFlow = (usize, Vec<[f64; 4]>, Vec<[f32; 4]>);

/// To the microsecond, which is shorter to write.
fn rounded(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e6
}

pub(super) fn mark_row(mark: &Mark) -> [f64; 4] {
    [rounded(mark.sent_at), rounded(mark.arrived_at), mark.sent, mark.arrived]
}

pub(super) fn mark_of([sent_at, arrived_at, sent, arrived]: [f64; 4]) -> Mark {
    Mark { sent_at, arrived_at, sent, arrived }
}

pub(super) fn delivery_row(now: Delivery, before: Delivery) -> [f32; 4] {
    let figures = |own: Delivery| [own.sent, own.lost, own.seconds, own.waited];
    std::array::from_fn(|place| (figures(now)[place] - figures(before)[place]) as f32)
}

pub(super) fn delivery_of(row: [f32; 4]) -> Delivery {
    let [sent, lost, seconds, waited] = row.map(f64::from);
    Delivery { sent, lost, seconds, waited }
}

/// A [`FlowProgress`]: what needs all its digits, the far end's clock, the rest, and its flags.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Progress([f64; 4], Option<f64>, [f32; 13], [bool; 3]);

impl From<&FlowProgress> for Progress {
    fn from(flow: &FlowProgress) -> Self {
        let Background { sent, lost, unscathed } = flow.background;
        let rest = [
            sent,
            lost,
            unscathed,
            flow.rate,
            flow.acked_rate,
            flow.delivered_rate,
            flow.loss,
            flow.jitter,
            flow.strain,
            flow.cycle,
            flow.round_seconds,
            flow.least_delay,
            flow.low_load_until,
        ];
        Self(
            [rounded(flow.until), rounded(flow.arrived_at), flow.acked, flow.lost],
            flow.reflector_clock.map(rounded),
            rest.map(|figure| if figure.is_finite() { figure as f32 } else { 0.0 }),
            [flow.is_shedding, flow.is_promoted, flow.is_retired],
        )
    }
}

impl Progress {
    /// The flow's counts, kept within what any can be at `time`.
    pub(super) fn read(self, time: f64) -> FlowProgress {
        /// No round, nor any delay under which consent holds, has more seconds.
        const LONGEST_CYCLE: f64 = 5.0;
        const SHORTEST_ROUND: f64 = 1e-3;
        let Self([until, arrived_at, acked, lost], reflector_clock, rest, flags) = self;
        let [sent, missed, unscathed, rate, acked_rate, delivered_rate, loss, rest @ ..] =
            rest.map(|figure| f64::from(figure).max(0.0));
        let [jitter, strain, cycle, round, least_delay, low_load_until] =
            rest.map(|figure| figure.min(LONGEST_CYCLE));
        let [is_shedding, is_promoted, is_retired] = flags;
        FlowProgress {
            until: until.min(time + LONGEST_CYCLE).max(0.0),
            arrived_at,
            reflector_clock,
            acked,
            lost,
            background: Background { sent, lost: missed, unscathed },
            rate,
            acked_rate,
            delivered_rate,
            loss,
            jitter,
            strain,
            cycle,
            round_seconds: if round > 0.0 { round.max(SHORTEST_ROUND) } else { 0.0 },
            least_delay,
            low_load_until,
            is_shedding,
            is_promoted,
            is_retired,
            ..FlowProgress::default()
        }
    }
}
