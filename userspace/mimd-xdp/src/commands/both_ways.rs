//! Keeps the planners of two directions in step, so that neither measures while the other is idle.

use mimd_core::{
    ledger::FlowProgress,
    plan::FlowPlan,
    result::RunResult,
    session::{Change, Planner, Purpose, Step},
    settings::{Direction, Settings},
    summary::Observed,
};

use crate::sender::Gate;

/// The most bytes in the frame of an ack, and in that of an order.
const ACK_BYTES: f64 = 84.0;
const ORDER_BYTES: f64 = 114.0;

/// How far a planner has come. Of two that differ, the lesser goes on.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Place {
    frame_sizes: usize,
    is_replay: bool,
    seconds: f64,
}

/// A planner that repeats its last load, and learns nothing from that, while it is ahead of the other.
pub(super) struct InStep<'a, P> {
    planner: &'a mut P,
    gate: Gate<Option<Place>>,
    next: Option<(Step, Place)>,
    last: Option<(Step, Place)>,
    is_repeating: bool,
}

impl<'a, P: Planner> InStep<'a, P> {
    pub(super) fn new(planner: &'a mut P, gate: Gate<Option<Place>>) -> Self {
        Self { planner, gate, next: None, last: None, is_repeating: false }
    }

    fn place_of(&self, step: &Step) -> Place {
        let sizes_after = |(last, place): &(Step, Place)| {
            place.frame_sizes + usize::from(last.settings.frame_size != step.settings.frame_size)
        };
        Place {
            frame_sizes: self.last.as_ref().map_or(0, sizes_after),
            is_replay: matches!(step.purpose, Purpose::Replay { .. }),
            seconds: step.settings.duration,
        }
    }
}

impl<P: Planner> Planner for InStep<'_, P> {
    fn next_step(&mut self) -> Option<Step> {
        if !self.is_repeating {
            self.next = self.planner.next_step().map(|step| (step.clone(), self.place_of(&step)));
        }
        let own = self.next.as_ref().map(|next| next.1);
        // The other direction has ended by a fault if it does not answer.
        let behind = self.gate.pass(own)?.filter(|other| own.is_none_or(|own| *other < own));
        self.is_repeating = behind.is_some();
        let Some(other) = behind else {
            self.last = self.next.take();
            return Some(self.last.as_ref()?.0.clone());
        };
        let mut step = self.last.as_ref().or(self.next.as_ref())?.0.clone();
        (step.purpose, step.steer_every, step.settings.duration) =
            (Purpose::Check, None, other.seconds);
        // Its budget is for its own steps.
        step.settings.max_bytes = step.settings.max_bytes.map(|_| 0.0);
        Some(step)
    }

    fn learn(&mut self, observed: Observed) {
        if !self.is_repeating {
            self.planner.learn(observed);
        }
    }

    fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        self.planner.steer(time, counts)
    }
}

/// Raises the upper bounds of `results`, which were run with `settings`, by what the acks or orders of
/// the `other` direction took of the same links.
pub(super) fn allow_for_feedback(
    results: &mut [RunResult],
    settings: &Settings,
    other: &[RunResult],
) {
    let bps = |run: &RunResult| {
        let bytes = if run.direction == Direction::Forward { ACK_BYTES } else { ORDER_BYTES };
        let packets = run.sender.as_ref().filter(|_| run.elapsed_s > 0.0)?.acks;
        Some(8.0 * bytes * packets as f64 / run.elapsed_s)
    };
    for (result, other) in results.iter_mut().zip(other) {
        bps(other).into_iter().for_each(|bps| result.allow_for_feedback(bps, settings.expect));
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    /// Measures for each of these times, and counts what it learns.
    struct Tries(std::vec::IntoIter<f64>, usize);

    impl Planner for Tries {
        fn next_step(&mut self) -> Option<Step> {
            let mut settings = Settings::default();
            settings.duration = self.0.next()?;
            Some(Step::measure(settings, Vec::new()))
        }

        fn learn(&mut self, _: Observed) {
            self.1 += 1;
        }
    }

    #[test]
    fn the_direction_that_is_ahead_keeps_the_other_company() {
        let run = |seconds: Vec<f64>, gate| {
            let (mut tries, mut steps) = (Tries(seconds.into_iter(), 0), Vec::new());
            let mut planner = InStep::new(&mut tries, gate);
            while let Some(step) = planner.next_step() {
                steps.push((step.settings.duration, step.purpose == Purpose::Measure));
                planner.learn(Observed::new(step.settings, Vec::new()));
            }
            (steps, tries.1)
        };
        let [first, second] = Gate::pair();
        let other = thread::spawn(move || run(vec![4.0, 26.0, 80.0], second));
        assert_eq!(
            run(vec![4.0, 10.0, 26.0], first),
            (vec![(4.0, true), (10.0, true), (26.0, true), (80.0, false)], 3)
        );
        assert_eq!(
            other.join().unwrap(),
            (vec![(4.0, true), (10.0, false), (26.0, true), (80.0, true)], 3)
        );
    }
}
