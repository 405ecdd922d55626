//! Steers a usual run: the rule, the trials that pause it, and the rule again.

use std::ops::Range;

use super::{
    counts::{TargetCounts, by_target},
    goal::Goals,
    kelly,
    map::{self, Lulls, Seat},
    ports::Ports,
    silence::Silences,
};
use crate::{
    control::Adjustment,
    evidence::{Chart, MapGap, Survey},
    ledger::FlowProgress,
    plan::FlowPlan,
    session::Change,
    settings::{Objective, Settings},
    summary::Observed,
    target::Load,
};

/// The seconds that new flows get to find their rates and hold them.
const AFTER_REOPENING: f64 = 4.0;

#[derive(Debug)]
enum Trials {
    /// The run's options leave them no freedom.
    RuledOut,
    Due(Seat),
    /// New flows have taken the places of those that the trials used, or the other direction has left them.
    CalledOff {
        chart: Box<Chart>,
        /// When the load is to end, where the duration is open.
        ends_at: f64,
    },
}

#[derive(Debug)]
pub(super) struct Engine {
    settings: Settings,
    values: Vec<f64>,
    goals: Goals,
    silences: Silences,
    ports: Ports,
    trials: Trials,
    /// The times for which trials paused the rule.
    pauses: Vec<Range<f64>>,
}

impl Engine {
    pub(super) fn new(
        loads: &[Load],
        flows: &mut [FlowPlan],
        settings: Settings,
        seat: Seat,
    ) -> Self {
        let has_trials = map::has_trials(loads, &settings);
        if has_trials {
            seat.join(loads, flows, settings);
        }
        Self {
            settings,
            values: loads.iter().map(|load| load.value).collect(),
            goals: Goals::new(&settings),
            silences: Silences::new(loads.len(), !has_trials),
            ports: Ports::new(flows).after(flows.len() + map::MOST_SPARES),
            trials: if has_trials { Trials::Due(seat) } else { Trials::RuledOut },
            pauses: Vec::new(),
        }
    }

    /// Adds a bystander to each target of `flows`, as far as there are ports.
    pub(super) fn add_bystanders(&mut self, flows: &mut Vec<FlowPlan>) {
        let firsts = flows.chunk_by(|a, b| a.target == b.target).map(|own| &own[0]);
        let scouts = Vec::from_iter(firsts.filter_map(|flow| self.ports.scout(flow)));
        flows.extend(scouts.into_iter().map(|plan| FlowPlan { is_bystander: true, ..plan }));
        flows.sort_by_key(|flow| flow.target);
    }

    pub(super) fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        let mut changes = match &mut self.trials {
            Trials::Due(seat) if seat.is_called_off() => self.call_off(time, counts),
            Trials::Due(seat) => seat.steer(time, counts, self.settings.duration),
            Trials::CalledOff { ends_at, .. } if time >= *ends_at => {
                vec![Change::Adjust(Adjustment::End)]
            }
            _ => Vec::new(),
        };
        let lead = counts.first().map_or(0.0, |(_, flow)| flow.relay.lead);
        changes.iter().for_each(|change| self.follow(time, lead, change));
        if !self.is_paused(time) {
            self.steer_rule(time, &by_target(counts, self.values.len()), &mut changes);
        } else if !self.settings.is_mesh {
            // The trials of a mesh go on without a silent path.
            self.silences.reopen(
                time,
                &by_target(counts, self.values.len()),
                &mut self.ports,
                &mut changes,
            );
        }
        if self.silences.have_reopened() {
            changes.extend(self.call_off(time, counts));
        }
        changes
    }

    fn steer_rule(&mut self, time: f64, counts: &[TargetCounts], changes: &mut Vec<Change>) {
        if let Trials::Due(seat) = &self.trials {
            let wishes = seat.wishes();
            self.goals.heeds_delay = self.settings.heeds_delay() && !wishes.insists;
            (self.goals.is_sorted, self.goals.wanted_lulls) = (wishes.is_sorted, wishes.lulls);
            for block in wishes.blocks {
                self.silences.keep_under(block, &counts[block.target], changes);
            }
        }
        if self.settings.objective == Objective::Proportional
            && self.goals.wanted_lulls != Lulls::None
        {
            changes.extend(kelly::steer(time, &self.values, counts, &self.settings));
        }
        self.silences.steer(time, counts, &mut self.ports, changes);
        changes.extend(self.goals.steer(time, counts, self.silences.latest()));
    }

    fn is_paused(&self, time: f64) -> bool {
        self.pauses.last().is_some_and(|pause| pause.end >= time)
    }

    /// Leaves the rest of the run to the rule, if trials were still due.
    fn call_off(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        let ends_at = if self.settings.auto { time + AFTER_REOPENING } else { f64::INFINITY };
        match std::mem::replace(&mut self.trials, Trials::RuledOut) {
            Trials::Due(seat) => {
                self.trials = Trials::CalledOff { chart: seat.into_chart().into(), ends_at }
            }
            other => {
                self.trials = other;
                return Vec::new();
            }
        }
        let spares = counts
            .iter()
            .filter(|(plan, flow)| plan.is_spare() && !flow.is_promoted && !flow.is_retired);
        let mut changes =
            Vec::from_iter(spares.map(|(plan, _)| Adjustment::Retire { index: plan.index }));
        if self.is_paused(time) {
            self.resume(time);
            changes.push(Adjustment::ResumeRule);
        }
        changes.into_iter().map(Change::Adjust).collect()
    }

    /// Takes note of a `change` that the trials make at `time`, and that takes up to `lead` seconds to be made.
    fn follow(&mut self, time: f64, lead: f64, change: &Change) {
        match change {
            Change::Adjust(Adjustment::PauseRule) => self.pauses.push(time..f64::INFINITY),
            Change::Adjust(Adjustment::ResumeRule) => self.resume(time + lead),
            _ => {}
        }
    }

    fn resume(&mut self, time: f64) {
        self.pauses.last_mut().into_iter().for_each(|pause| pause.end = time);
        self.silences.resume(time);
        if self.settings.auto {
            self.goals.spare_the_rest();
        }
    }

    /// Adds what the trials found to what the step `observed`, and returns what was seen under the rule.
    pub(super) fn finish(self, observed: &mut Observed) -> Survey {
        let mut chart = match self.trials {
            Trials::RuledOut => None,
            Trials::Due(seat) => {
                observed.interrupted &= !seat.has_ended();
                Some(seat.into_chart())
            }
            Trials::CalledOff { chart, ends_at } => {
                observed.interrupted &= observed.elapsed < ends_at;
                Some(*chart)
            }
        };
        let (mut blocks, reopenings) = self.silences.finish();
        if let Some(chart) = &mut chart {
            if observed.is_out_of_bytes() && chart.gap == Some(MapGap::OutOfTime) {
                chart.gap = Some(MapGap::OutOfBytes);
            }
            blocks.append(&mut chart.blocks);
            if observed.interrupted && chart.gap == Some(MapGap::OutOfTime) {
                chart.gap = Some(MapGap::Interrupted);
            }
        }
        blocks.sort_by_key(|block| block.target);
        let held_until = chart.as_ref().and_then(|chart| chart.held_until).unwrap_or(f64::INFINITY);
        observed.chart = chart;
        Survey {
            epsilon: Some(self.goals.epsilon()),
            lulls: self.goals.lulls,
            pause: self.pauses.into_iter().rfind(|pause| pause.start < held_until),
            blocks,
            reopenings,
            ..Survey::default()
        }
    }
}
