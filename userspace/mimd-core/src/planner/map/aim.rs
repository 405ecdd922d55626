//! The rates that the user wants to see: the largest total, fair shares, or contracts.

use super::{
    known::{load_on, squeeze},
    outcome::Offer,
    prober::Prober,
};
use crate::{
    packing::Constraint,
    proportional,
    settings::{Objective, Settings},
    target::Load,
};

/// A contract is sent this much faster, and with so many packets a second more, so that no short stall
/// and no edge of a trial leaves it short.
const MARGIN: f64 = 0.015;
const EDGE_PPS: f64 = 3.0;
/// Beside contracts a link is filled to this share. On a full one the rule would take from them too.
const BESIDE_CONTRACTS: f64 = 0.995;

/// The rate to send to `target` for a contract of `pps`.
pub(super) fn with_margin(prober: &Prober, target: usize, pps: f64) -> f64 {
    let loss = prober.tester.background[target].measured().map_or(0.0, |loss| loss.highest(2.0));
    with_margin_over(pps) / (1.0 - loss.min(0.5))
}

/// The same on a path that loses nothing.
pub(super) fn with_margin_over(pps: f64) -> f64 {
    pps * (1.0 + MARGIN) + EDGE_PPS
}

#[derive(Debug, Clone)]
pub(super) struct Aim {
    /// Those that are to hold all at once, and those that are to hold one at a time.
    pub(super) contracts: Offer,
    pub(super) alone: Offer,
    /// See [`FrameSize::spread`](crate::units::FrameSize::spread).
    pub(super) frame_spread: f64,
    objective: Objective,
    /// Whether the largest total is to be bounded, and not only the links in the contracts' way found.
    pub(super) seeks_bound: bool,
    /// Whether each target is to be tried alone, however long that takes.
    pub(super) tries_all_alone: bool,
    /// Whether a trial has shown that rates other than the largest total's pass.
    pub(super) fits: bool,
}

impl Aim {
    pub(super) fn new(loads: &[Load], settings: &Settings) -> Self {
        let contract =
            |(target, load): (usize, &Load)| Some((target, load.expect?.pps(settings.frame_size)));
        let contracts: Offer = loads.iter().enumerate().filter_map(contract).collect();
        let of_one = |(target, load)| Some((target, settings.contract_alone(load)?));
        let alone: Offer = loads.iter().enumerate().filter_map(of_one).collect();
        let tries_all_alone = settings.map || !alone.is_empty();
        Self {
            seeks_bound: tries_all_alone || settings.expect.is_some() || contracts.is_empty(),
            tries_all_alone,
            fits: false,
            alone,
            frame_spread: settings.frame_size.spread(),
            contracts,
            objective: if loads.len() > 1 { settings.objective } else { Objective::Total },
        }
    }

    pub(super) fn is_the_largest_total(&self) -> bool {
        self.contracts.is_empty() && self.objective == Objective::Total
    }

    /// The wanted rates within `links` and our own limits. None if those leave some target unbounded.
    pub(super) fn rates(&self, prober: &Prober, links: &[&Constraint]) -> Option<Offer> {
        let within = || links.iter().copied().chain(prober.known.limits());
        if self.contracts.is_empty() {
            return self.best(prober, &Vec::from_iter(within()));
        }
        let sent = |(&target, &pps): (&usize, &f64)| (target, with_margin(prober, target, pps));
        let mut rates =
            squeeze(self.contracts.iter().map(sent).collect(), within(), |link| link.pps);
        let left = |known: &Constraint| Constraint {
            targets: known.targets.clone(),
            pps: (BESIDE_CONTRACTS * known.pps - load_on(known, &rates)).max(0.0),
        };
        let room =
            Vec::from_iter(prober.known.constraints().filter(|_| self.seeks_bound).map(left));
        for (target, pps) in self.best(prober, &Vec::from_iter(&room)).unwrap_or_default() {
            *rates.entry(target).or_default() += pps;
        }
        Some(rates)
    }

    fn best(&self, prober: &Prober, constraints: &[&Constraint]) -> Option<Offer> {
        if self.objective == Objective::Proportional {
            let shared = |known: &&Constraint| {
                (known.targets.iter().map(|&target| (target, 1.0)).collect(), known.pps)
            };
            let rates = proportional::solve(
                &prober.values,
                &Vec::from_iter(constraints.iter().map(shared)),
            );
            return Some(rates?.into_iter().enumerate().collect());
        }
        prober.largest_total(constraints)
    }
}
