//! Tests what the verdict rests on, while the rule runs: when scouts go out, and when the challenge comes.

use std::ops::Range;

use super::{
    challenge::Challenge,
    counts::{TargetCounts, by_target},
    kelly,
    ports::Ports,
    silence::Silences,
    widen::Widen,
};
use crate::{
    additions::Addition,
    control::{Adjustment, OPENING_ENDS, SORTING_ENDS, ScheduledRule},
    evidence::{Fairness, Survey},
    ledger::FlowProgress,
    plan::FlowPlan,
    session::Change,
    settings::{Objective, Schedule, Settings},
    target::Load,
};

/// The share of the run that the challenge may take.
const CHALLENGE_SHARE: f64 = 0.12;
/// Scouts that have told nothing by the time of the challenge may go on for this share of the run.
const LAST_SCOUTS: f64 = 0.75;
/// The challenge waits for every target to lose this share of what it would settle at, but ends with the sorting.
const AT_ITS_LIMIT: f64 = 0.5;
/// A cap on loss under this rules the challenge out, in which a target may lose that much.
const CHALLENGE_LOSS: f64 = 0.6;
/// The feedback delays that must be left after the challenge.
const WINDOW_CYCLES: f64 = 4.0;
/// So many rounds later a running mean holds a twentieth of what came before.
const FORGETTING_ROUNDS: f64 = 14.0;

#[derive(Debug)]
pub(super) struct Checks {
    settings: Settings,
    values: Vec<f64>,
    widen: Widen,
    silences: Silences,
    ports: Ports,
    may_challenge: bool,
    challenge: Option<Challenge>,
    /// Whether that is known to stand, and when one ran that settled nothing.
    challenge_stands: bool,
    spoilt: Option<Range<f64>>,
    /// How many targets followed the rule at the last look.
    adapting: usize,
    /// The most that each target has delivered, and the longest feedback delay so far.
    peaks: Vec<f64>,
    longest_cycle: f64,
    even_from: Option<f64>,
    /// Whether the challenge has shown that no flow's rate depends on fair loss.
    needs_no_fairness: Option<bool>,
}

impl Checks {
    /// None for the paper's own protocols, which run undisturbed.
    pub(super) fn new(loads: &[Load], flows: &[FlowPlan], settings: Settings) -> Option<Self> {
        // These give no upper bound anyway.
        let is_bounded = loads.iter().all(Load::may_be_bounded);
        (settings.schedule == Schedule::Falling).then(|| Self {
            settings,
            values: loads.iter().map(|load| load.value).collect(),
            widen: Widen::new(loads),
            silences: Silences::new(loads.len(), true),
            ports: Ports::new(flows),
            // Other senders would take what these targets give up, and give nothing up in turn.
            may_challenge: is_bounded
                && settings.start_at.is_none()
                && settings.max_loss.is_none_or(|most| most >= CHALLENGE_LOSS)
                && settings.additions.has(Addition::Challenge),
            challenge: None,
            challenge_stands: false,
            spoilt: None,
            adapting: 0,
            peaks: vec![0.0; loads.len()],
            longest_cycle: 0.0,
            even_from: None,
            needs_no_fairness: None,
        })
    }

    /// The seconds between two looks at `flows` flows, which then take a small part of a core.
    pub(super) fn steer_every(flows: usize) -> f64 {
        (flows as f64 * 20e-6).max(0.02)
    }

    pub(super) fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        let (counts, mut changes) = (by_target(counts, self.values.len()), Vec::new());
        let (progress, additions) = (time / self.settings.duration, self.settings.additions);
        let has = |addition| additions.has(addition);
        for (peak, counts) in self.peaks.iter_mut().zip(&counts) {
            *peak = peak.max(counts.sum(|flow| flow.delivered_rate));
            self.longest_cycle = self.longest_cycle.max(counts.most(|flow| flow.cycle));
        }
        if self.settings.objective == Objective::Proportional {
            changes.extend(kelly::steer(time, &self.values, &counts, &self.settings));
        }
        self.silences.steer(time, &counts, &mut self.ports, &mut changes);
        let (in_opening, is_late) =
            (progress < OPENING_ENDS, progress >= SORTING_ENDS - CHALLENGE_SHARE);
        let is_loaded = in_opening || self.is_past_low_load(time, &counts);
        self.drop_a_spoilt_challenge(time);
        let is_challenged =
            self.challenge.as_ref().is_some_and(|challenge| !challenge.is_counted(time));
        if !in_opening {
            self.widen.end_opening();
        }
        let may_scout = !is_challenged && has(Addition::Scouts);
        for (target, counts) in counts.iter().enumerate() {
            let has_time = !is_late || (progress < LAST_SCOUTS && self.widen.is_untold(target));
            let is_due = may_scout
                && has_time
                && self.even_from.is_none()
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
        let is_due = self.may_challenge
            && self.challenge.is_none()
            && adapting > 1
            && !in_opening
            && progress < SORTING_ENDS
            && self.none_starts_or_stops_soon(time, &counts)
            && self.leaves_a_window(time)
            && ((is_late && counts.iter().all(|counts| counts.is_held_back(time)))
                || (is_loaded && self.all_are_at_their_limits(time, &counts)));
        match &mut self.challenge {
            Some(challenge) => challenge.watch(time, &counts),
            None if is_due => {
                let times = [CHALLENGE_SHARE * self.settings.duration, self.longest_cycle];
                let is_repeat = self.spoilt.is_some();
                self.challenge = Some(Challenge::begin(
                    time,
                    times,
                    is_repeat,
                    &counts,
                    &self.peaks,
                    &mut changes,
                ));
            }
            None => {}
        }
        // Scouts need fair loss too.
        let is_scouted = is_late || (is_loaded && !in_opening && self.widen.is_done());
        if self.even_from.is_none()
            && is_scouted
            && has(Addition::EvenSpacing)
            && self.needs_no_fairness(time)
        {
            self.even_from = Some(time);
            changes.push(Change::Adjust(Adjustment::SpaceEvenly));
        }
        changes
    }

    /// Makes way for one more challenge, if the first ended in doubt, or a stall cost it a trial.
    fn drop_a_spoilt_challenge(&mut self, time: f64) {
        let Some(challenge) =
            self.challenge.as_ref().filter(|challenge| challenge.is_counted(time))
        else {
            return;
        };
        let has_time = self.spoilt.is_none() && time < SORTING_ENDS * self.settings.duration;
        if !self.challenge_stands && has_time && challenge.judge().0 == Fairness::Unfinished {
            self.spoilt = self.challenge.take().map(|challenge| challenge.time());
        } else {
            self.challenge_stands = true;
        }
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

    /// Whether the same targets have load throughout a challenge that begins at `time`.
    fn none_starts_or_stops_soon(&self, time: f64, counts: &[TargetCounts]) -> bool {
        let soon = time..time + CHALLENGE_SHARE * self.settings.duration + 2.0 * self.longest_cycle;
        let mut plans = counts.iter().filter_map(|counts| counts.flows.first());
        plans.all(|(plan, _)| !soon.contains(&plan.start) && !soon.contains(&plan.stop))
    }

    /// Whether the run goes on for long enough to measure its rates, after a challenge from `time`.
    fn leaves_a_window(&self, time: f64) -> bool {
        time + WINDOW_CYCLES * self.longest_cycle < (1.0 - CHALLENGE_SHARE) * self.settings.duration
    }

    fn all_are_at_their_limits(&self, time: f64, counts: &[TargetCounts]) -> bool {
        let epsilon = ScheduledRule::at(&self.settings, time).rule.epsilon;
        let is_at_limit = |(counts, value): (&TargetCounts, &f64)| {
            let has_started = counts.flows.first().is_none_or(|(plan, _)| plan.start <= time);
            let is_silent = counts.most(|flow| flow.until + 3.0 * flow.cycle) < time;
            has_started
                && (!counts.adapts_at(time)
                    || is_silent
                    || counts.loss() > AT_ITS_LIMIT * epsilon * value)
        };
        counts.iter().zip(&self.values).all(is_at_limit)
    }

    /// Whether it does not matter who loses: each full link has targets of one value, and no others.
    fn needs_no_fairness(&mut self, time: f64) -> bool {
        if self.values.len() == 1 {
            return self.settings.start_at.is_none();
        } else if self.settings.objective == Objective::Proportional {
            return false;
        }
        let Some(challenge) =
            self.challenge.as_ref().filter(|challenge| challenge.is_counted(time))
        else {
            return false;
        };
        let is_level = |link: &Vec<usize>| {
            link.iter().all(|&target| self.values[target] == self.values[link[0]])
        };
        *self.needs_no_fairness.get_or_insert_with(|| {
            let links = challenge.judge().1.unwrap_or_default();
            links.iter().map(Vec::len).sum::<usize>() == self.values.len()
                && links.iter().all(is_level)
        })
    }

    /// What was found in a run that lasted until `time`, with `active` targets at its end.
    pub(super) fn finish(self, time: f64, active: Vec<usize>) -> Survey {
        let challenge = self.challenge.as_ref();
        let (fairness, links) = match challenge.filter(|challenge| challenge.time().end <= time) {
            _ if active.len() == 1 && self.settings.start_at.is_none() => {
                (Fairness::Alone, Some(vec![active]))
            }
            Some(challenge) => challenge.judge_for(&active),
            None if self.may_challenge => (Fairness::Unfinished, None),
            None => (Fairness::NotChallenged, None),
        };
        let (blocks, reopenings) = self.silences.finish();
        let scouting = self.widen.finish(time);
        let is_spared = scouting.iter().any(|scouts| scouts.spared > 0);
        let is_split = links.as_ref().is_some_and(|links| links.len() > 1);
        let values_differ = self.values.iter().any(|&value| value != self.values[0]);
        Survey {
            sent_scouts: self.settings.additions.has(Addition::Scouts),
            may_share_a_bundle: (scouting.len() > 1 && is_spared) || (is_split && values_differ),
            scouting,
            fairness,
            links,
            challenged: self
                .spoilt
                .into_iter()
                .chain(challenge.map(Challenge::time))
                .reduce(|first, last| first.start..last.end),
            even_from: self.even_from,
            blocks,
            reopenings,
            ..Survey::default()
        }
    }
}
