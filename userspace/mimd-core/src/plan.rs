//! From targets and options to the flows that workers drive.

pub use crate::limits::MOST_FLOWS;
use crate::{
    control::Schedule,
    input::{InputError, quote},
    limits::too_many_flows,
    target::Load,
    units::{FrameSize, Rate},
};

/// The options of a run that hold for every target.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// Seconds of load.
    pub duration: f64,
    /// The size of every data frame.
    pub frame_size: FrameSize,
    /// How epsilon and beta are chosen.
    pub schedule: Schedule,
    /// A cap on the total over all targets.
    pub max_rate: Option<Rate>,
    /// A cap on the falling schedule's epsilon.
    pub max_loss: Option<f64>,
    /// The total to give a verdict on.
    pub expect: Option<Rate>,
    /// How much more than its fair share a flow may lose without the upper bound failing.
    pub unfairness: f64,
    /// Whether to look for a no-drop rate afterwards.
    pub confirm: bool,
    /// When the load begins, in seconds since 1970, for a run that is one part of a test from
    /// several senders.
    pub start_at: Option<f64>,
    pub(crate) fluid: bool,
    /// A trial of `confirm`, which must never send faster than its rates.
    pub(crate) replay: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            duration: 10.0,
            frame_size: FrameSize::default(),
            schedule: Schedule::Falling,
            max_rate: None,
            max_loss: None,
            expect: None,
            unfairness: 0.015,
            confirm: false,
            start_at: None,
            fluid: false,
            replay: false,
        }
    }
}

/// The paper's path: one target and one source port.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct FlowPlan {
    /// The target's position in the list.
    pub target: usize,
    /// The worker that owns the flow.
    pub worker: usize,
    /// Its position among all flows.
    pub(crate) index: usize,
    pub(crate) value: f64,
    /// The rate of a flow that MIMD leaves alone.
    pub(crate) fixed: Option<f64>,
    pub(crate) max: f64,
    pub(crate) start: f64,
    pub(crate) stop: f64,
}

impl FlowPlan {
    /// Keeps the flow at or under `pps`, a fixed rate too.
    pub fn cap(&mut self, pps: f64) {
        self.max = self.max.min(pps);
    }
}

/// Splits each target into flows, in list order, and deals them out to `workers` workers.
pub fn plan_flows(
    loads: &[Load],
    settings: &Settings,
    workers: usize,
) -> Result<Vec<FlowPlan>, InputError> {
    let flows_of = |load: &Load| load.flows.map_or(workers, |flows| flows as usize);
    if loads.iter().map(flows_of).sum::<usize>() > MOST_FLOWS {
        return Err(too_many_flows());
    }
    let mut flows = Vec::new();
    for (target, load) in loads.iter().enumerate() {
        if load.start >= settings.duration {
            return Err(InputError::new(format!(
                "{} starts at {}s, but the run ends at {}s; give a longer --duration",
                quote(&load.name),
                load.start,
                settings.duration
            )));
        }
        let count = flows_of(load);
        let share = |total: Rate| total.pps(settings.frame_size) / count as f64;
        for _ in 0..count {
            flows.push(FlowPlan {
                target,
                worker: flows.len() % workers,
                index: flows.len(),
                value: load.value,
                fixed: load.rate.map(share),
                max: load.max.map_or(f64::INFINITY, share),
                start: load.start,
                stop: load.stop.unwrap_or(f64::INFINITY),
            });
        }
    }
    Ok(flows)
}
