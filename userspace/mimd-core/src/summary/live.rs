//! Rates and provisional bounds while a run goes on.

use std::collections::VecDeque;

use super::{
    dual::{Deviations, Dual},
    queue,
};
use crate::{
    ledger::{Bin, FlowProgress},
    plan::{FlowPlan, Settings},
};

/// The upper bound is the lowest over the last so many updates, for each of these.
const WINDOWS: [usize; 3] = [2, 4, 8];

/// A target's rates since the update before.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct TargetNow {
    /// Packets a second that left the sender.
    pub sent_pps: f64,
    /// Packets a second that arrived.
    pub delivered_pps: f64,
}

impl TargetNow {
    /// The share that did not arrive, if any was sent.
    pub fn loss(self) -> Option<f64> {
        (self.sent_pps > 0.0).then(|| (1.0 - self.delivered_pps / self.sent_pps).max(0.0))
    }

    fn add(&mut self, other: Self) {
        self.sent_pps += other.sent_pps;
        self.delivered_pps += other.delivered_pps;
    }
}

/// A run as it stands.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Snapshot {
    /// In file order.
    pub targets: Vec<TargetNow>,
    /// What each worker carries.
    pub workers: Vec<TargetNow>,
    /// All together.
    pub total: TargetNow,
    /// The sum of value times delivered rate: the lower bound.
    pub weighted_pps: f64,
    /// Lemma 2 over the last few seconds. It lacks the checks that the result's bound has to pass.
    pub upper_bound_weighted_pps: Option<f64>,
}

/// Turns flows' running totals into snapshots.
#[derive(Debug)]
pub struct Tracker {
    settings: Settings,
    targets: usize,
    plans: Vec<FlowPlan>,
    last: Vec<FlowProgress>,
    /// For each of the last updates, newest first, what each flow did since the one before.
    slices: VecDeque<Vec<Bin>>,
}

impl Tracker {
    /// For the flows `plans` of a list of `targets` targets.
    pub fn new(settings: Settings, targets: usize, plans: Vec<FlowPlan>) -> Self {
        Self {
            settings,
            targets,
            last: vec![FlowProgress::default(); plans.len()],
            plans,
            slices: VecDeque::new(),
        }
    }

    /// Takes one more flow, which follows the others in the order of the plans.
    pub fn add_flow(&mut self, plan: FlowPlan) {
        self.plans.push(plan);
        self.last.push(FlowProgress::default());
        self.slices.iter_mut().for_each(|slice| slice.push(Bin::default()));
    }

    /// Takes each flow's totals, in the order of the plans.
    pub fn update(&mut self, now: impl Iterator<Item = FlowProgress>) -> Snapshot {
        let slice =
            now.zip(&mut self.last).map(|(now, last)| since(std::mem::replace(last, now), now));
        self.slices.truncate(WINDOWS[2] - 1);
        self.slices.push_front(slice.collect());

        let workers = self.plans.iter().map(|plan| plan.worker + 1).max().unwrap_or(0);
        let [targets, workers] =
            [self.targets, workers].map(|count| vec![TargetNow::default(); count]);
        let mut snapshot = Snapshot { targets, workers, ..Snapshot::default() };
        for (plan, bin) in self.plans.iter().zip(&self.slices[0]).filter(|(_, bin)| bin.sent > 0.0)
        {
            let [sent_pps, delivered_pps] = [bin.sent, bin.sent - bin.lost]
                .map(|packets| f64::from(packets / bin.observed_seconds));
            let rates = TargetNow { sent_pps, delivered_pps };
            for sum in [
                &mut snapshot.targets[plan.target],
                &mut snapshot.workers[plan.worker],
                &mut snapshot.total,
            ] {
                sum.add(rates);
            }
            snapshot.weighted_pps += plan.value * delivered_pps;
        }
        // A window that allows less than is being delivered saw another network.
        let bounds = WINDOWS.into_iter().filter_map(|slices| self.bound_over(slices));
        snapshot.upper_bound_weighted_pps = bounds
            .filter(|&bound| bound >= snapshot.weighted_pps && bound.is_finite())
            .reduce(f64::min);
        snapshot
    }

    fn bound_over(&self, slices: usize) -> Option<f64> {
        let sums = |flow: usize| self.slices.iter().take(slices).map(|slice| slice[flow]).sum();
        let flows = self.plans.iter().zip(&self.last).enumerate();
        let flows = flows.filter(|(_, (plan, last))| !plan.is_scout || last.is_promoted);
        let flows =
            flows.map(|(flow, (plan, last))| (plan, sums(flow), last.background.estimate()));
        let dual = Dual::over(
            flows,
            |_| 1.0,
            Deviations::new(self.plans.len(), WINDOWS.len(), &self.settings),
        )?;
        Some(dual.bound(&self.settings, queue::ASSUMED).0)
    }
}

fn since(then: FlowProgress, now: FlowProgress) -> Bin {
    let (seconds, sent, lost) =
        (now.until - then.until, now.acked - then.acked, now.lost - then.lost);
    if seconds <= 0.0 || sent <= 0.0 {
        return Bin::default();
    }
    Bin {
        sent: sent as f32,
        lost: lost as f32,
        observed_seconds: seconds as f32,
        loss_seconds: (seconds * lost / sent) as f32,
        exposure: (seconds * seconds / sent) as f32,
        ..Bin::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{background::Background, plan::plan_flows, target::Load};

    #[test]
    fn two_flows_that_overload_a_link_alike_bracket_it() {
        let settings = Settings::default();
        let plans = plan_flows(&[Load::named("a"), Load::named("b")], &settings, 1).unwrap();
        let mut tracker = Tracker::new(settings, 2, plans);
        let background = Background { sent: 1e6, ..Background::default() };
        let mut update = |until: f64, loss: f64| {
            tracker.update(
                [3e5, 1e5]
                    .map(|pps| FlowProgress {
                        until,
                        acked: pps * until,
                        lost: loss * pps * until,
                        background,
                        ..FlowProgress::default()
                    })
                    .into_iter(),
            )
        };
        assert_eq!(update(0.0, 0.0).upper_bound_weighted_pps, None);
        let snapshot = update(2.0, 0.1);
        assert_eq!(
            (
                snapshot.weighted_pps,
                snapshot.targets[1].delivered_pps,
                snapshot.workers[0].sent_pps
            ),
            (3.6e5, 9e4, 4e5)
        );
        assert!((3.6e5..4.2e5).contains(&snapshot.upper_bound_weighted_pps.unwrap()));
    }
}
