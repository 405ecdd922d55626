//! The challenge to fair loss: each group of targets in turn pushes, while the others send first a
//! little and then nearly what they delivered.
//!
//! Where loss is fair, a target that loses nothing holds nobody back: every link on its path has
//! room. Fair queues and priorities break that. The same trials show who shares a link with whom.

mod judge;

use std::{ops::Range, sync::Arc};

use judge::{DOUBT, Outcome, Pair, SURE};

use super::counts::TargetCounts;
use crate::{
    background::Background,
    control::{Adjustment, FixedRates, Trials},
    evidence::Fairness,
    session::Change,
};

/// What a target sends in a trial, over what it delivered before: as it pushes, and as it does not.
const PUSH: f64 = 2.5;
const LEVELS: [f64; 2] = [0.3, 0.9];
/// The most groups, whatever the time allows.
const MOST_GROUPS: usize = 16;
/// A trial counts for at least this long, and longer where a middling target has too few packets in that.
const SHORTEST_COUNT: f64 = 0.05;
const PACKETS: f64 = 150.0;
/// A target that is starved has delivered nothing to go by, and is tried with this rate.
const TRICKLE_PPS: f64 = 200.0;
/// A target is starved if it delivers under this share of what it does while the others back off.
const STARVED: f64 = 0.1;
const FEWEST_SERVED: f64 = 20.0;

#[derive(Debug)]
pub(super) struct Challenge {
    trials: Arc<Trials>,
    /// Those that take part, each with the indices of its flows. A target's group is its place here,
    /// modulo `groups`.
    targets: Vec<(usize, Vec<usize>)>,
    /// The background loss that each of them surely has.
    background: Vec<f64>,
    groups: usize,
    /// What they delivered together before it.
    usual_pps: f64,
    /// The longest feedback delay.
    delay: f64,
    /// What each target had delivered at the start, at the end, and as long after that again.
    delivered: Vec<Vec<f64>>,
    /// Whether each had load and lost most of it, or was not heard of, at the last of those times.
    is_choked: Vec<bool>,
}

impl Challenge {
    /// Begins soon after `time`, and takes up to `budget` seconds. `delay` is the longest feedback
    /// delay with full queues, and `peaks` holds the most that each target has delivered.
    /// One that `is_repeat` takes the whole budget, to settle what the first left open.
    pub(super) fn begin(
        time: f64,
        [budget, delay]: [f64; 2],
        is_repeat: bool,
        counts: &[TargetCounts],
        peaks: &[f64],
        changes: &mut Vec<Change>,
    ) -> Self {
        let taking_part: Vec<usize> =
            (0..counts.len()).filter(|&target| counts[target].adapts_at(time)).collect();
        let mut rates: Vec<f64> = taking_part
            .iter()
            .map(|&target| counts[target].sum(|flow| flow.delivered_rate))
            .collect();
        rates.sort_by(f64::total_cmp);
        let counting = (PACKETS / rates[rates.len() / 2].max(1.0)).max(SHORTEST_COUNT);

        let wanted = delay + counting;
        let groups =
            ((budget / (2.0 * wanted)) as usize).min(MOST_GROUPS).min(taking_part.len()).max(2);
        let longest = budget / (2 * groups) as f64;
        let seconds = if is_repeat { longest } else { wanted.min(longest) };
        // The workers have planned their next round already.
        let begins = time
            + 2.0
                * counts
                    .iter()
                    .map(|counts| counts.most(|flow| flow.round_seconds))
                    .fold(0.0, f64::max);

        let targets: Vec<(usize, Vec<usize>)> = taking_part
            .iter()
            .map(|&target| (target, counts[target].indices().collect()))
            .collect();
        let flows =
            targets.iter().flat_map(|(_, indices)| indices).max().map_or(0, |index| index + 1);
        let trial = |number: usize| {
            let mut rates = vec![0.0; flows];
            for (place, &target) in taking_part.iter().enumerate() {
                let level = if place % groups == number / 2 { PUSH } else { LEVELS[number % 2] };
                let is_starved = is_choked(&counts[target], time, 2.0 * wanted);
                for (plan, flow) in &counts[target].flows {
                    let trickle =
                        TRICKLE_PPS.min(peaks[target]) / counts[target].flows.len() as f64;
                    // The running mean of a flow that has just begun is still near zero.
                    let delivers = flow.delivered_rate.max(0.5 * flow.rate * (1.0 - flow.loss));
                    rates[plan.index] = if is_starved { trickle } else { level * delivers } as f32;
                }
            }
            let start = begins + number as f64 * seconds;
            FixedRates {
                time: start..start + seconds,
                counts_from: start + delay * (seconds / wanted).min(1.0),
                rates,
            }
        };
        let trials = Arc::new(Trials::new((0..2 * groups).map(trial).collect()));
        let background = |&target: &usize| {
            let flows = counts[target].flows.iter().map(|(_, flow)| flow.background);
            Background::sum(flows).estimate().lowest(1.0)
        };
        changes.push(Change::Adjust(Adjustment::Trials(trials.clone())));
        Self {
            trials,
            targets,
            background: taking_part.iter().map(background).collect(),
            groups,
            usual_pps: rates.iter().sum(),
            delay,
            delivered: Vec::new(),
            is_choked: Vec::new(),
        }
    }

    /// When the rule does not set the rates, and queues return to what it had made of them.
    pub(super) fn time(&self) -> Range<f64> {
        let time = self.trials.time();
        time.start..time.end + self.delay
    }

    /// Whether all its counts are back at `time`.
    pub(super) fn is_counted(&self, time: f64) -> bool {
        time >= self.time().end + self.delay
    }

    /// Notes what the targets have delivered, if `time` is one of those at which that matters.
    pub(super) fn watch(&mut self, time: f64, counts: &[TargetCounts]) {
        let Range { start, end } = self.time();
        let marks = [start, end + self.delay, 2.0 * (end + self.delay) - start];
        if marks.get(self.delivered.len()).is_some_and(|&mark| time >= mark) {
            self.is_choked =
                counts.iter().map(|counts| is_choked(counts, time, 4.0 * self.delay)).collect();
            self.delivered.push(
                counts.iter().map(|counts| counts.sum(|flow| flow.acked - flow.lost)).collect(),
            );
        }
    }

    /// Whether loss was fair, and the targets on each full link if they share nothing else.
    pub(super) fn judge(&self) -> (Fairness, Option<Vec<Vec<usize>>>) {
        let outcomes = |trial: usize| {
            let of_flows = |((_, flows), &background): (&(usize, Vec<usize>), &f64)| {
                Outcome::of(flows.iter().map(|&flow| self.trials.counted(trial, flow)), background)
            };
            self.targets.iter().zip(&self.background).map(of_flows).collect()
        };
        let pairs: Vec<Pair> = (0..self.groups)
            .map(|group| Pair {
                pushes: (0..self.targets.len()).map(|place| place % self.groups == group).collect(),
                low: outcomes(2 * group),
                high: outcomes(2 * group + 1),
            })
            .collect();
        let targets = |places: Vec<usize>| {
            places.into_iter().map(|place| self.targets[place].0).collect::<Vec<_>>()
        };
        let held_back =
            |deviations| pairs.iter().flat_map(move |pair| pair.held_back_unfairly(deviations));
        let mut wronged = targets(held_back(SURE).collect());
        wronged.extend(self.starved());
        wronged.sort_unstable();
        wronged.dedup();
        if !wronged.is_empty() {
            (Fairness::Unfair(wronged), None)
        } else if pairs.iter().all(Pair::was_counted) && held_back(DOUBT).next().is_none() {
            let links = judge::links(&pairs)
                .filter(|links| links.len() > 1 || judge::keep_the_total(&pairs, self.usual_pps));
            (Fairness::Passed, links.map(|links| links.into_iter().map(targets).collect()))
        } else {
            (Fairness::Unfinished, None)
        }
    }

    /// The same for a run at whose end the targets `active` had load, which need not be those tried.
    pub(super) fn judge_for(&self, active: &[usize]) -> (Fairness, Option<Vec<Vec<usize>>>) {
        let tried: Vec<usize> = self.targets.iter().map(|&(target, _)| target).collect();
        match self.judge() {
            (Fairness::Passed, _)
                if active.iter().any(|target| tried.binary_search(target).is_err()) =>
            {
                (Fairness::Unfinished, None)
            }
            (fairness, links) => (fairness, links.filter(|_| tried == active)),
        }
    }

    /// The targets that were served only while the others backed off.
    fn starved(&self) -> Vec<usize> {
        let [before, after, later] = &self.delivered[..] else { return Vec::new() };
        let is_starved = |&target: &usize| {
            let served = after[target] - before[target];
            self.is_choked[target]
                && served >= FEWEST_SERVED
                && later[target] - after[target] < STARVED * served
        };
        self.targets.iter().map(|&(target, _)| target).filter(is_starved).collect()
    }
}

/// Whether a target has load at `time` and loses nearly all of it, or has had no ack for `patience` seconds.
fn is_choked(counts: &TargetCounts, time: f64, patience: f64) -> bool {
    counts.is_active_at(time)
        && (counts.loss() > 1.0 - STARVED || counts.most(|flow| flow.until) < time - patience)
}
