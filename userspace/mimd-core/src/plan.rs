//! From targets and options to the flows that workers drive.

use serde::{Deserialize, Serialize};

use crate::{
    input::{InputError, quote},
    limits::too_many_flows,
    target::{Load, Proto},
    units::Rate,
};
pub use crate::{limits::MOST_FLOWS, settings::Settings};

/// The paper's path: one target and one source port.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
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
    /// It sends only what a planner tells it to, until that makes it a full flow.
    pub(crate) is_scout: bool,
    /// For each of its packets, so many are sent in all. The others expire on the way.
    pub(crate) thinning: u32,
    /// Its reflector sends each of its packets back.
    pub(crate) is_echoed: bool,
    /// It never has load, and carries echoes beside the flows that do.
    pub(crate) is_bystander: bool,
}

impl FlowPlan {
    /// Whether trials opened it. It has no load of its own until it is promoted.
    pub(crate) fn is_spare(&self) -> bool {
        self.fixed == Some(0.0)
    }

    /// Its number in its session.
    pub fn index(&self) -> usize {
        self.index
    }

    /// Whether it carries no load of its own until a planner says so.
    pub fn is_scout(&self) -> bool {
        self.is_scout
    }

    /// Whether it is a scout that never has load, and only carries echoes beside the flows that do.
    pub fn is_bystander(&self) -> bool {
        self.is_bystander
    }

    /// How many packets it sends for each that goes all the way, which alone its rates count.
    pub fn thinning(&self) -> u32 {
        self.thinning
    }

    /// The same load with one packet in `thinning` going all the way.
    pub(crate) fn thinned(self, thinning: u32) -> Self {
        let factor = f64::from(self.thinning) / f64::from(thinning);
        Self { thinning, max: self.max * factor, fixed: self.fixed.map(|pps| pps * factor), ..self }
    }

    /// Whether it is kept at or under `pps`.
    pub fn is_capped_at(&self, pps: f64) -> bool {
        self.max <= pps
    }

    /// Keeps the flow at or under `pps`, a fixed rate too.
    pub fn cap(&mut self, pps: f64) {
        self.max = self.max.min(pps);
    }

    /// One more flow like this one, numbered `index`. It has this one's cap or fixed rate again,
    /// not a share of it.
    pub fn sibling(&self, index: usize) -> Self {
        Self { index, ..*self }
    }
}

fn flows_of(load: &Load, workers: usize) -> usize {
    load.flows.map_or(workers, |flows| flows as usize)
}

/// Refuses what [`plan_flows`] would refuse, and otherwise returns the number of flows.
pub fn check_flows(
    loads: &[Load],
    settings: &Settings,
    workers: usize,
) -> Result<usize, InputError> {
    let flows = loads.iter().map(|load| flows_of(load, workers)).sum();
    if flows > MOST_FLOWS {
        return Err(too_many_flows());
    }
    match loads.iter().find(|load| load.start >= settings.duration) {
        Some(load) => Err(InputError::new(format!(
            "{} starts at {}s, but the run ends at {}s; give a longer --duration",
            quote(&load.name),
            load.start,
            settings.duration
        ))),
        None => Ok(flows),
    }
}

/// Splits each target into flows, in list order, and deals them out to `workers` workers.
pub fn plan_flows(
    loads: &[Load],
    settings: &Settings,
    workers: usize,
) -> Result<Vec<FlowPlan>, InputError> {
    let mut flows = Vec::with_capacity(check_flows(loads, settings, workers)?);
    for (target, load) in loads.iter().enumerate() {
        let count = flows_of(load, workers);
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
                is_scout: false,
                thinning: 1,
                is_echoed: load.proto == Proto::Stamp,
                is_bystander: false,
            });
        }
    }
    Ok(flows)
}
