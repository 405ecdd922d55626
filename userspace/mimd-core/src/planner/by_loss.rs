//! Steers a run that cannot make trials, and whose upper bound is Lemma 2's: it sends scouts, and watches
//! for silences.

use super::{
    counts::{TargetCounts, by_target},
    kelly,
    ports::Ports,
    silence::Silences,
    widen::Widen,
};
use crate::{
    additions::Addition,
    control::OPENING_ENDS,
    evidence::Survey,
    ledger::FlowProgress,
    plan::FlowPlan,
    session::Change,
    settings::{Objective, Settings},
    target::Load,
};

/// Scouts go out for this share of the run, and for longer where they have told nothing by then.
const SCOUTS_END: f64 = 0.5;
const LAST_SCOUTS: f64 = 0.75;
/// So many rounds later a running mean holds a twentieth of what came before.
const FORGETTING_ROUNDS: f64 = 14.0;

#[derive(Debug)]
pub(super) struct ByLoss {
    settings: Settings,
    values: Vec<f64>,
    widen: Widen,
    silences: Silences,
    ports: Ports,
    /// How many targets followed the rule at the last look.
    adapting: usize,
}

impl ByLoss {
    pub(super) fn new(loads: &[Load], flows: &[FlowPlan], settings: Settings) -> Self {
        Self {
            settings,
            values: loads.iter().map(|load| load.value).collect(),
            widen: Widen::new(loads),
            silences: Silences::new(loads.len(), true),
            ports: Ports::new(flows),
            adapting: 0,
        }
    }

    pub(super) fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        let (counts, mut changes) = (by_target(counts, self.values.len()), Vec::new());
        let progress = time / self.settings.duration;
        if self.settings.objective == Objective::Proportional {
            changes.extend(kelly::steer(time, &self.values, &counts, &self.settings));
        }
        self.silences.steer(time, &counts, &mut self.ports, &mut changes);
        let is_loaded = progress < OPENING_ENDS || self.is_past_low_load(time, &counts);
        if progress >= OPENING_ENDS {
            self.widen.end_opening();
        }
        for (target, counts) in counts.iter().enumerate() {
            let ends = if self.widen.is_untold(target) { LAST_SCOUTS } else { SCOUTS_END };
            let is_due = self.settings.additions.has(Addition::Scouts)
                && progress < ends
                && counts.adapts_at(time)
                && !self.silences.is_guarded(target);
            if is_due && is_loaded {
                self.widen.steer(target, counts, &mut changes);
            } else {
                self.widen.stop(target, &mut changes);
            }
            if is_due {
                self.widen.open(target, time, counts, &mut self.ports, &mut changes);
            }
        }
        let adapting = counts.iter().filter(|counts| counts.adapts_at(time)).count();
        // Scouts were compared on links that the target which stopped helped to fill.
        if adapting < std::mem::replace(&mut self.adapting, adapting) {
            self.widen.begin_again();
        }
        changes
    }

    /// Whether the running means describe the full load after the low-load phase.
    fn is_past_low_load(&self, time: f64, counts: &[TargetCounts]) -> bool {
        let most = |figure: fn(&FlowProgress) -> f64| {
            counts.iter().map(|counts| counts.most(figure)).fold(0.0, f64::max)
        };
        let ended = most(|flow| flow.low_load_until).max(OPENING_ENDS * self.settings.duration);
        time > ended
            + 2.0 * most(|flow| flow.cycle)
            + FORGETTING_ROUNDS * most(|flow| flow.round_seconds)
    }

    /// What was found in a run that lasted until `time`.
    pub(super) fn finish(self, time: f64) -> Survey {
        let (blocks, reopenings) = self.silences.finish();
        let scouting = self.widen.finish(time);
        Survey {
            sent_scouts: self.settings.additions.has(Addition::Scouts),
            may_share_a_bundle: scouting.len() > 1
                && scouting.iter().any(|scouts| scouts.spared > 0),
            scouting,
            blocks,
            reopenings,
            ..Survey::default()
        }
    }
}
