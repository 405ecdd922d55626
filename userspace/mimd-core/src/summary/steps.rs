//! Finds where the total that was delivered changed for good, and where it only dipped.

use std::ops::Range;

use super::{
    Observed,
    window::{SHORTEST_SECONDS, Timeline},
};
use crate::control::ScheduledRule;

/// A step of this size in the total means that the network has changed.
pub(super) const STEP: f64 = 0.04;
/// A sender that sheds this share of its packets is at its limit.
const SHEDDING: f64 = 0.005;
/// A fall that lasts longer is a change of the network, and no dip.
const LONGEST_DIP: f64 = 0.6;

/// A short fall of the total, too near the end of the run to leave a window after it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Dip {
    pub(super) at: f64,
    pub(super) recovered: bool,
}

impl Timeline {
    /// The dip that the `last` step of the run begins or ends, if it does, after its first bin.
    pub(super) fn dip_before(
        &self,
        (last, fell): (usize, bool),
        run: &Observed,
    ) -> Option<(usize, Dip)> {
        let (used, longest) = (self.used(), (LONGEST_DIP / self.width).ceil() as usize);
        let level = |bins: Range<usize>| self.span(bins).level(&run.flows);
        // A step is seen for as long as one of its sides has it.
        let earliest = last
            .checked_sub(longest + self.fewest_bins + 1)
            .filter(|&bin| bin > 0 && used - last < used / 5)?;
        let usual = level(
            earliest.checked_sub(used / 10).filter(|&bin| bin >= self.steady_from)?..earliest,
        );
        let is_low = |bin: usize| level(bin..bin + 1) * (1.0 + STEP) < usual;
        // Without a goal the rule climbs slowly late in a run, and a network that has recovered shows it by losing nothing.
        let is_climbing = |bin: usize| {
            !run.settings.has_goal
                && self.sum(bin..bin + 1).lost <= 0.0
                && level(bin..bin + 1) > level(bin - 1..bin)
        };
        let (first, end) = (
            (earliest..used).find(|&bin| is_low(bin))?,
            (earliest..used).rfind(|&bin| is_low(bin) && !is_climbing(bin))? + 1,
        );
        let recovered = end < used && level(end..used) < usual * (1.0 + STEP);
        let is_dip =
            end <= first + longest && first > earliest && (recovered || (fell && end == used));
        is_dip.then(|| (first - 1, Dip { at: self.time(first), recovered }))
    }

    /// The steady bins of each fall after which the total soon came back.
    pub(super) fn passing_dips(&self, run: &Observed) -> Vec<Range<usize>> {
        let (bins, side) = (self.calm_bins(), self.side());
        let longest = (LONGEST_DIP / self.width).ceil() as usize;
        let (mut dips, mut first) = (Vec::new(), side);
        while first < bins.len() {
            let is_low = |&at: &usize| {
                self.step(&bins[first - side..first], &bins[at..=at], run) == Some(true)
            };
            let end = (first..bins.len()).take(longest + 1).find(|at| !is_low(at));
            match end.filter(|&end| end > first) {
                Some(end) => {
                    // The bin before may hold the start of the fall.
                    dips.push(bins[first] - 1..bins[end - 1] + 1);
                    first = end + side;
                }
                None => first += 1,
            }
        }
        dips
    }

    /// The first bin after the last step in the total value delivered, and whether it fell. Single flows drift by
    /// chance, but the total of full links does not.
    pub(super) fn last_step(&self, run: &Observed) -> Option<(usize, bool)> {
        let (bins, side) = (self.calm_bins(), self.side());
        // One bin between the two sides may hold the step itself.
        (side + 1..=bins.len().saturating_sub(side / 2)).rev().find_map(|at| {
            let (before, after) =
                (&bins[at - side - 1..at - 1], &bins[at..bins.len().min(at + side)]);
            Some((bins[at], self.step(before, after, run)?))
        })
    }

    /// The bins on each side of a step.
    fn side(&self) -> usize {
        ((SHORTEST_SECONDS / self.width).ceil() as usize).max(2)
    }

    /// Whether the total fell from the bins `before` to those `after`, if it changed at all.
    fn step(&self, before: &[usize], after: &[usize], run: &Observed) -> Option<bool> {
        let epsilon =
            |bin: usize| ScheduledRule::at(&run.settings, bin as f64 * self.width).rule.epsilon;
        let [before, after] =
            [before, after].map(|bins| self.calm_span(bins[0]..bins[bins.len() - 1] + 1));
        // A run that is cut short may end in a sliver of a bin, too short for the receiver to time.
        if after.seconds() < self.width.min(SHORTEST_SECONDS) / 2.0 {
            return None;
        }
        let step = 1.0 + STEP + epsilon(before.bins.start) - epsilon(after.bins.end);
        // A sender at its limit wavers, and that says nothing of the network.
        let is_ours =
            [&before, &after].iter().all(|span| self.sum_over(span).shed_share() > SHEDDING);
        let [before, after] = [before, after].map(|span| {
            let (value, sums) = (span.level(&run.flows), self.sum_over(&span));
            let noise =
                if run.settings.fluid { 0.0 } else { 1.0 / f64::from(sums.sent).max(1.0).sqrt() };
            // A trickle may have no packet in the span.
            let most = (value * (1.0 + noise)).max(noise / span.seconds().max(self.width));
            // A stall may have cost all of its time, or nothing.
            (value * (1.0 - noise), most / (1.0 - sums.stalled_share()).max(0.01))
        });
        let fell = before.0 > after.1 * step;
        (!is_ours && (fell || after.0 > before.1 * step)).then_some(fell)
    }
}
