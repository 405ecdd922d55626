//! Steers a usual run: the rule, the trials that pause it, and the rule again.

use std::ops::Range;

use super::{
    counts::by_target,
    goal::Goals,
    kelly,
    map::{self, Mapper},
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
    Due(Box<Mapper>),
    /// New flows have taken the places of those that the trials used.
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
    pub(super) fn new(loads: &[Load], flows: &[FlowPlan], settings: Settings) -> Self {
        let has_trials = map::has_trials(loads, &settings);
        Self {
            settings,
            values: loads.iter().map(|load| load.value).collect(),
            goals: Goals::new(&settings),
            silences: Silences::new(loads.len(), !has_trials),
            ports: Ports::new(flows).after(map::MOST_SPARES),
            trials: match has_trials {
                true => Trials::Due(Mapper::new(loads, flows, settings).into()),
                false => Trials::RuledOut,
            },
            pauses: Vec::new(),
        }
    }

    pub(super) fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        let mut changes = match &mut self.trials {
            Trials::Due(mapper) => mapper.steer(time, counts),
            Trials::CalledOff { ends_at, .. } if time >= *ends_at => {
                vec![Change::Adjust(Adjustment::End)]
            }
            _ => Vec::new(),
        };
        changes.iter().for_each(|change| self.follow(time, change));
        if self.pauses.last().is_some_and(|pause| pause.end >= time) {
            return changes;
        }
        let counts = by_target(counts, self.values.len());
        if let Trials::Due(mapper) = &self.trials {
            self.goals.heeds_delay = self.settings.heeds_delay() && !mapper.insists();
            self.goals.is_sorted = mapper.is_sorted();
            for block in mapper.take_blocks() {
                self.silences.keep_under(block, &counts[block.target], &mut changes);
            }
        }
        if self.settings.objective == Objective::Proportional {
            changes.extend(kelly::steer(time, &self.values, &counts, &self.settings));
        }
        self.silences.steer(time, &counts, &mut self.ports, &mut changes);
        changes.extend(self.goals.steer(time, &counts, self.silences.latest()));
        if self.silences.have_reopened() {
            self.trials = match std::mem::replace(&mut self.trials, Trials::RuledOut) {
                Trials::Due(mapper) => Trials::CalledOff {
                    chart: mapper.into_chart().into(),
                    ends_at: if self.settings.auto {
                        time + AFTER_REOPENING
                    } else {
                        f64::INFINITY
                    },
                },
                other => other,
            };
        }
        changes
    }

    /// Takes note of a `change` that the trials make at `time`.
    fn follow(&mut self, time: f64, change: &Change) {
        match change {
            Change::Adjust(Adjustment::PauseRule) => self.pauses.push(time..f64::INFINITY),
            Change::Adjust(Adjustment::ResumeRule) => {
                self.pauses.last_mut().into_iter().for_each(|pause| pause.end = time);
                self.silences.resume(time);
                if self.settings.auto {
                    self.goals.spare_the_rest();
                }
            }
            _ => {}
        }
    }

    /// Adds what the trials found to what the step `observed`, and returns what was seen under the rule.
    pub(super) fn finish(self, observed: &mut Observed) -> Survey {
        let mut chart = match self.trials {
            Trials::RuledOut => None,
            Trials::Due(mapper) => {
                observed.interrupted &= !mapper.has_ended();
                Some(mapper.into_chart())
            }
            Trials::CalledOff { chart, ends_at } => {
                observed.interrupted &= observed.elapsed < ends_at;
                Some(*chart)
            }
        };
        let (mut blocks, reopenings) = self.silences.finish();
        if let Some(chart) = &mut chart {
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
