//! What is known of each target's line, and the chart that follows from that.

use super::{Gentle, swing::LinkShare};
use crate::{
    control::{Goal, Restraint},
    evidence::{Chart, ChartedLink, ChartedTarget, LinkKind, MapGap, OwnLimit},
    ledger::FlowProgress,
    packing::Constraint,
    planner::map::flows::Flows,
};

/// Two rates that differ by this share are the same.
pub(super) const SAME: f64 = 0.025;
/// A share of a link is sure to within so many standard deviations: 99% confidence, for a few links together.
const SURE: f64 = 3.0;
/// A line is busy if others surely have this share of it, and quiet if they surely have under this one.
const BUSY: f64 = 0.05;
const QUIET: f64 = 0.15;
/// In the hold a line that was found quiet may carry so many times as much, so that one which has grown shows. Any
/// other gets this share, at which no queue stands, or this one if others keep one standing.
const HEADROOM: f64 = 1.06;
const UNDER: f64 = 0.985;
const TRICKLE: f64 = 0.02;

/// A queue is not ours if it stays so many times as deep as the higher goal, and keeps this share of its depth, for so
/// many lags and so many seconds.
const OVERRUN: f64 = 1.5;
const UNDRAINED: f64 = 0.7;
const OVERRUN_LAGS: f64 = 5.0;
const OVERRUN_SECONDS: f64 = 0.25;
/// The same for one that is restless.
const RESTLESS_SECONDS: f64 = 1.0;

/// What holds a target back.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum Use {
    #[default]
    Unknown,
    Own(OwnLimit),
    /// It loses packets, and no queue stands.
    Policed,
    /// A link is full, and the target has this share of that.
    Full(LinkShare),
    /// Others use the link.
    Busy,
    /// Others keep its queue standing, or would use all that we leave.
    Overrun,
}

impl Use {
    pub(super) fn of(share: LinkShare) -> Self {
        let is_busy = share.value + SURE * share.deviation < 1.0 - BUSY;
        if is_busy { Self::Busy } else { Self::Full(share) }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Line {
    /// When its flows last saw their base delay.
    pub(super) based_at: f64,
    /// What it delivered when it was last gauged, and what held it back.
    pub(super) pps: f64,
    pub(super) usage: Use,
    /// What it delivered in the last swings, and what it did in those in which all had load.
    pub(super) last_pps: f64,
    pub(super) together_pps: Option<f64>,
    /// Whether `pps` and `usage` are known to hold when it alone has load.
    pub(super) is_alone_known: bool,
    /// On how many flows it got no more.
    pub(super) ports: Option<usize>,
    /// What more flows got, where that was more.
    pub(super) wider_pps: Option<f64>,
    /// Whether its flows have a queue each, which hides others' traffic from them.
    pub(super) has_own_queue: bool,
    pub(super) is_policed: bool,
    /// Whether others take up the swings of its load, as downloads do. What it gets is then theirs.
    pub(super) others_make_way: bool,
    pub(super) kept_alone: bool,
    /// Whether it delivered far less in the hold.
    pub(super) has_given_less: bool,
    /// Since when its queue has been too deep, and how deep it was then.
    deep_since: Option<(f64, f64)>,
    /// The same for a delay that varies by more than the higher goal.
    restless_since: Option<(f64, f64)>,
}

impl Line {
    /// Takes the last counts of its `target`. Returns whether they are the first to show a queue that is not ours.
    pub(super) fn sees_others_queue(&mut self, flows: &Flows, target: usize, goal: &Goal) -> bool {
        let figures: [fn(&FlowProgress) -> f64; 3] =
            [|flow| flow.until, |flow| flow.wait, |flow| flow.jitter];
        let [time, wait, jitter] = figures.map(|figure| flows.mean(target, figure));
        let higher_goal = Restraint::MOST_VALUE * goal.wait();
        if self.usage == Use::Overrun {
            return false;
        }
        let lasted = |since: &mut Option<(f64, f64)>, figure: f64, most: f64| {
            let kept = since.filter(|&(_, first)| figure > UNDRAINED * first);
            *since = (figure > most).then(|| kept.unwrap_or((time, figure)));
            since.map_or(0.0, |(since, _)| time - since)
        };
        // No queue of ours swings further than it is deep.
        lasted(&mut self.restless_since, jitter, higher_goal) > RESTLESS_SECONDS
            || lasted(&mut self.deep_since, wait, OVERRUN * higher_goal)
                > OVERRUN_SECONDS.max(OVERRUN_LAGS * goal.lag)
    }

    /// Takes note that it has load again, after a rest in which nothing was read of its queue.
    pub(super) fn resume(&mut self) {
        (self.deep_since, self.restless_since) = (None, None);
    }

    /// Whether loss holds it back.
    pub(super) fn loses(&self) -> bool {
        self.is_policed || self.usage == Use::Policed
    }

    /// Whether it gets less beside the other targets.
    pub(super) fn is_crowded(&self) -> bool {
        self.usage != Use::Overrun
            && self.together_pps.is_some_and(|pps| pps < (1.0 - 2.0 * SAME) * self.pps)
    }

    /// The most that it may send in the hold of a run that `is_gentle`.
    pub(super) fn cap(&self, is_gentle: bool) -> f64 {
        match self.usage {
            Use::Overrun if is_gentle => TRICKLE * self.pps,
            Use::Busy if is_gentle => UNDER * self.pps,
            _ if self.is_policed && self.is_alone_known && is_gentle => UNDER * self.pps,
            Use::Full(_) if self.is_alone_known => HEADROOM * self.pps,
            _ => f64::INFINITY,
        }
    }

    /// The least share of a full link that it can have, as its last gauge tells.
    fn least_share(&self) -> f64 {
        let Use::Full(LinkShare { value, deviation }) = self.usage else { return 0.0 };
        (value.min(1.0) - SURE * deviation).min(1.0 - SAME)
    }

    pub(super) fn seems_quiet(&self) -> bool {
        self.least_share() > 1.0 - QUIET
    }

    /// The most that its link can carry, if that is known.
    fn upper_pps(&self) -> Option<f64> {
        (self.ports.is_some() && self.least_share() > 0.5).then(|| self.pps / self.least_share())
    }

    /// Whether others were using it, if that is known.
    fn is_busy(&self) -> Option<bool> {
        let is_quiet = self.seems_quiet() && self.ports.is_some();
        match self.usage {
            Use::Overrun | Use::Busy if self.is_alone_known => Some(true),
            _ => (is_quiet && !self.has_own_queue && !self.has_given_less).then_some(false),
        }
    }
}

impl Gentle {
    /// The link of the targets that get less beside each other, if each of them fills it alone. Each then crosses a
    /// full link that carries the whole of their total, and so all of their load.
    fn shared_link(&self, own_links: &[ChartedLink]) -> Option<ChartedLink> {
        let targets = Vec::from_iter(
            self.live.iter().copied().filter(|&target| self.lines[target].is_crowded()),
        );
        let lines = || targets.iter().map(|&target| &self.lines[target]);
        let pps = lines().map(|line| line.together_pps).sum::<Option<f64>>()?;
        let fills = |line: &Line| {
            (line.pps / pps - 1.0).abs() < SAME
                && line.together_pps > Some(pps / 4.0 / targets.len() as f64)
                && line.upper_pps().is_some()
        };
        let own = own_links.iter().filter(|link| targets.contains(&link.measured.targets[0]));
        let upper_pps = own.map(|link| link.upper_pps).reduce(f64::min)?.max((1.0 + SAME) * pps);
        let is_one = lines().all(fills);
        let measured = Constraint { targets, pps };
        is_one.then_some(ChartedLink { measured, upper_pps, kind: LinkKind::Plain })
    }

    pub(super) fn chart(self) -> Chart {
        let mut chart = Chart { was_capped: true, trials: self.tester.trials, ..Chart::default() };
        for (target, line) in self.lines.iter().enumerate() {
            let own = Constraint { targets: vec![target], pps: line.pps };
            let limit = match line.usage {
                Use::Own(limit) => Some(limit),
                _ => line.wider_pps.map(|_| OwnLimit::Flows),
            };
            chart.own_limits.extend(limit.map(|limit| (own.clone(), limit)));
            let link = |upper_pps| ChartedLink { measured: own, upper_pps, kind: LinkKind::Plain };
            chart.links.extend(line.upper_pps().map(link));
            let spare_pps = line.pps.min(line.cap(self.ways[0].gentle) / UNDER);
            chart.targets.push(ChartedTarget {
                alone_pps: (line.is_alone_known && line.usage != Use::Unknown).then_some(spare_pps),
                kept_alone: line.kept_alone,
                flows: line.ports.unwrap_or(self.tester.flows.carrying(target).len()),
                wider_pps: line.wider_pps,
                is_busy: line.is_busy(),
                ..ChartedTarget::default()
            });
        }
        if let Some(shared) = self.shared_link(&chart.links) {
            chart.links.retain(|link| !shared.measured.has(link.measured.targets[0]));
            chart.links.push(shared);
        }
        let lines = || self.live.iter().map(|&target| &self.lines[target]);
        chart.was_held = !self.live.is_empty() && lines().all(|line| line.usage != Use::Unknown);
        chart.fewest_ports = lines().filter_map(|line| line.ports).min();
        let own_limit = chart.own_limits.first().map(|limit| MapGap::Own(limit.1));
        let is_explained = |&target: &usize| {
            let is_on = |link: &&ChartedLink| link.measured.has(target);
            let link = chart.links.iter().find(is_on).map(|link| link.measured.targets.len());
            link.is_some_and(|targets| targets > 1 || !self.lines[target].is_crowded())
        };
        let unexplained = (!self.live.iter().all(is_explained)).then_some(MapGap::Gentle);
        chart.gap = self.gap.or(own_limit).or(unexplained);
        chart
    }
}
