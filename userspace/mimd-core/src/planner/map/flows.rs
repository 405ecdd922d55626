//! How each target's rate is dealt out to its flows. Over a bundle that decides which members are full.

use super::outcome::{Offer, Passage};
use crate::{
    ledger::{FlowProgress, Relay},
    plan::FlowPlan,
};

/// Over all targets, the most flows that a map opens besides the first ones.
pub(in crate::planner) const MOST_SPARES: usize = 2048;
/// No flow's share falls under this much of an even one, so that each can still be counted.
const LEAST_SHARE: f64 = 0.2;

/// For each target, its flows' indices and rates.
pub(super) type Dealt = Vec<(usize, Vec<(usize, f64)>)>;

#[derive(Debug, Clone, Copy)]
pub(super) struct Flow {
    pub(super) plan: FlowPlan,
    pub(super) progress: FlowProgress,
    /// When its reflector was last known to consent.
    pub(super) heard_at: f64,
}

#[derive(Debug, Clone, Default)]
struct TargetFlows {
    /// The indices of those that are open, and how many of them it began with.
    open: Vec<usize>,
    first: usize,
    /// How many are open once those that were asked for are.
    expected: usize,
    /// The shares of those that carry its load, which are the first of the open ones.
    shares: Vec<f64>,
    /// A rate that its first flows are known to carry.
    narrow_pps: f64,
}

#[derive(Debug)]
pub(super) struct Flows {
    /// By index; none until it is open.
    all: Vec<Option<Flow>>,
    targets: Vec<TargetFlows>,
    spares: usize,
    workers: usize,
}

impl Flows {
    /// For a step to `targets` targets that begins with `plans`.
    pub(super) fn new(plans: &[FlowPlan], targets: usize) -> Self {
        let mut targets = vec![TargetFlows::default(); targets];
        plans.iter().for_each(|plan| targets[plan.target].first += 1);
        targets.iter_mut().for_each(|own| own.shares = vec![1.0 / own.first as f64; own.first]);
        let workers = plans.iter().map(|plan| plan.worker + 1).max().unwrap_or(1);
        let indices = plans.iter().map(|plan| plan.index + 1).max().unwrap_or(0);
        Self { all: vec![None; indices], targets, spares: 0, workers }
    }

    /// The packets to `target` whose fate is known, and the lost ones among them.
    pub(super) fn counted(&self, target: usize) -> [f64; 2] {
        let own = || self.open(target).iter().map(|&index| self.get(index).progress);
        [own().map(|flow| flow.acked).sum(), own().map(|flow| flow.lost).sum()]
    }

    pub(super) fn update(&mut self, time: f64, counts: Vec<(FlowPlan, FlowProgress)>) {
        for (plan, progress) in counts {
            // Bystanders, and those that take the places of silent ones, are no trial's.
            let Some(flow) = self.all.get_mut(plan.index) else { continue };
            let flow = flow.get_or_insert_with(|| {
                self.targets[plan.target].open.extend((!plan.is_scout).then_some(plan.index));
                Flow { plan, progress, heard_at: time }
            });
            if progress.until > flow.progress.until {
                flow.heard_at = time;
            }
            flow.progress = progress;
        }
    }

    pub(super) fn get(&self, index: usize) -> &Flow {
        self.all[index].as_ref().expect("only open flows are given load")
    }

    pub(super) fn is_open(&self, index: usize) -> bool {
        self.all[index].is_some()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Flow> {
        self.all.iter().flatten().filter(|flow| !flow.plan.is_scout)
    }

    /// The flows that carry load, target by target.
    pub(super) fn carriers(&self) -> impl Iterator<Item = &Flow> {
        let indices = (0..self.targets.len()).flat_map(|target| self.carrying(target));
        indices.map(|&index| self.get(index))
    }

    /// The highest of a figure over those.
    pub(super) fn most(&self, figure: impl Fn(&FlowProgress) -> f64) -> f64 {
        self.carriers().map(|flow| figure(&flow.progress)).fold(0.0, f64::max)
    }

    /// What is to be allowed for where other hosts drive them.
    pub(super) fn relay(&self) -> Relay {
        self.iter().next().map(|flow| flow.progress.relay).unwrap_or_default()
    }

    /// Its sum over those of `target`.
    pub(super) fn sum(&self, target: usize, figure: impl Fn(&FlowProgress) -> f64) -> f64 {
        self.carrying(target).iter().map(|&index| figure(&self.get(index).progress)).sum()
    }

    pub(super) fn mean(&self, target: usize, figure: impl Fn(&FlowProgress) -> f64) -> f64 {
        self.sum(target, figure) / self.carrying(target).len() as f64
    }

    /// What the rule has lately delivered to each target.
    pub(super) fn rates(&self) -> Offer {
        (0..self.targets.len())
            .map(|target| (target, self.sum(target, |flow| flow.delivered_rate)))
            .collect()
    }

    /// One more than the highest index.
    pub(super) fn indices(&self) -> usize {
        self.all.len()
    }

    pub(super) fn open(&self, target: usize) -> &[usize] {
        &self.targets[target].open
    }

    /// Those that carry the load of `target`.
    pub(super) fn carrying(&self, target: usize) -> &[usize] {
        let own = &self.targets[target];
        &own.open[..own.shares.len().min(own.open.len())]
    }

    pub(super) fn is_widened(&self, target: usize) -> bool {
        self.targets[target].shares.len() > self.targets[target].first
    }

    /// What the caps on its first flows add up to.
    pub(super) fn cap(&self, target: usize) -> f64 {
        let own = &self.targets[target];
        own.open.iter().take(own.first).map(|&index| self.get(index).plan.max).sum()
    }

    /// Whether most ports are left for targets that fill links.
    pub(super) fn has_ports_to_lend(&self) -> bool {
        self.spares < MOST_SPARES / 2
    }

    /// Plans for the flows that `target` lacks of `wanted`, as far as ports are left.
    pub(super) fn spares(&mut self, target: usize, wanted: usize) -> Vec<FlowPlan> {
        let own = &mut self.targets[target];
        let had = own.expected.max(own.open.len());
        let count = wanted.saturating_sub(had).min(MOST_SPARES - self.spares);
        own.expected = had + count;
        let first = FlowPlan {
            max: self.cap(target),
            fixed: Some(0.0),
            ..self.get(self.open(target)[0]).plan
        };
        let indices = self.all.len()..self.all.len() + count;
        self.spares += count;
        self.all.resize(indices.end, None);
        indices.map(|index| FlowPlan { index, worker: index % self.workers, ..first }).collect()
    }

    /// Plans for so many scouts to `target`, which send only what they are told to.
    pub(super) fn scouts(&mut self, target: usize, count: usize) -> Vec<FlowPlan> {
        let plans = self.spares(target, self.open(target).len() + count);
        self.take_expected(target);
        plans.into_iter().map(|plan| FlowPlan { fixed: None, is_scout: true, ..plan }).collect()
    }

    /// How many flows `target` is to have. Those that do not open may then be asked for again.
    pub(super) fn take_expected(&mut self, target: usize) -> usize {
        std::mem::take(&mut self.targets[target].expected)
    }

    /// Has up to `count` flows carry the load of `target`, the new ones with even shares. Returns the
    /// shares that it had.
    pub(super) fn widen(&mut self, target: usize, count: usize) -> Vec<f64> {
        let own = &mut self.targets[target];
        let (before, count) = (own.shares.clone(), count.min(own.open.len()));
        own.shares.iter_mut().for_each(|share| *share *= before.len() as f64 / count as f64);
        own.shares.resize(count, 1.0 / count as f64);
        before
    }

    pub(super) fn restore(&mut self, target: usize, shares: Vec<f64>) {
        self.targets[target].shares = shares;
    }

    /// Gives up the flows that carry no load, and returns them.
    pub(super) fn drop_spares(&mut self) -> Vec<usize> {
        let spares = |own: &mut TargetFlows| {
            own.expected = 0;
            own.open.split_off(own.shares.len().min(own.open.len()))
        };
        self.targets.iter_mut().flat_map(spares).collect()
    }

    /// Notes that the first flows of `target` carry `pps`.
    pub(super) fn note_narrow(&mut self, target: usize, pps: f64) {
        self.targets[target].narrow_pps = pps;
    }

    /// Sets shares by what each flow delivered, which fills a bundle's members alike.
    pub(super) fn rebalance(&mut self, target: usize, passage: &Passage) {
        let shares = &mut self.targets[target].shares;
        if passage.flows.len() != shares.len() || passage.arrived <= 0.0 {
            return;
        }
        let least = LEAST_SHARE * passage.arrived / shares.len() as f64;
        shares
            .iter_mut()
            .zip(&passage.flows)
            .for_each(|(share, flow)| *share = flow.arrived.max(least));
        let sum: f64 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= sum);
    }

    /// For each target of `offer`, the rates of its flows by index.
    pub(super) fn deal(&self, offer: &Offer) -> Dealt {
        self.deal_above(offer, |own| own.narrow_pps)
    }

    /// The same over all flows that carry load, however light that is.
    pub(super) fn share_out(&self, offer: &Offer) -> Vec<(usize, f64)> {
        self.deal_above(offer, |_| -1.0).into_iter().flat_map(|(_, flows)| flows).collect()
    }

    fn deal_above(&self, offer: &Offer, narrow_pps: impl Fn(&TargetFlows) -> f64) -> Dealt {
        let of_target = |(&target, &pps): (&usize, &f64)| {
            let own = &self.targets[target];
            // A light load on many flows would leave each too few packets to count.
            let even = vec![1.0 / own.first as f64; own.first];
            let shares = if pps <= narrow_pps(own) { &even } else { &own.shares };
            let wanted = || {
                own.open
                    .iter()
                    .zip(shares)
                    .map(|(&index, share)| (index, pps * share, self.get(index).plan.max))
            };
            // What one flow's cap cuts goes to those that are under theirs.
            let cut: f64 = wanted().map(|(_, pps, max)| (pps - max).max(0.0)).sum();
            let room: f64 = wanted().map(|(_, pps, max)| (max - pps).max(0.0)).sum();
            let rate = |(index, pps, max): (usize, f64, f64)| {
                let more = if cut > 0.0 && pps < max && room.is_finite() {
                    cut * (max - pps) / room
                } else {
                    0.0
                };
                (index, max.min(pps + more))
            };
            (target, wanted().map(rate).collect())
        };
        offer.iter().map(of_target).collect()
    }
}
