//! Rates that the user wants to see in place of the largest total: contracts, or fair shares.

use super::{
    known::load_on,
    outcome::{Offer, Outcome, scaled},
    prober::Prober,
};
use crate::{
    packing::{self, Constraint},
    proportional,
    settings::{Objective, Settings},
    target::Load,
};

/// A contract is sent this much faster, and with so many packets a second more, so that no short stall
/// and no edge of a trial leaves it short.
const MARGIN: f64 = 0.015;
const EDGE_PPS: f64 = 3.0;

/// The rate to send to `target` for a contract of `pps`.
pub(super) fn with_margin(prober: &Prober, target: usize, pps: f64) -> f64 {
    let loss = prober.tester.background[target].measured().map_or(0.0, |loss| loss.highest(2.0));
    (pps * (1.0 + MARGIN) + EDGE_PPS) / (1.0 - loss.min(0.5))
}

#[derive(Debug)]
pub(super) struct Aim {
    /// Those that are to hold all at once, and those that are to hold one at a time.
    pub(super) contracts: Offer,
    pub(super) alone: Offer,
    /// See [`FrameSize::spread`](crate::units::FrameSize::spread).
    pub(super) frame_spread: f64,
    objective: Objective,
    /// Whether all links are wanted, and not only those in the contracts' way.
    pub(super) maps_all: bool,
    /// Whether contracts are to hold for the rest of the step.
    pub(super) holds: bool,
}

impl Aim {
    pub(super) fn new(loads: &[Load], settings: &Settings) -> Self {
        let contract =
            |(target, load): (usize, &Load)| Some((target, load.expect?.pps(settings.frame_size)));
        let contracts: Offer = loads.iter().enumerate().filter_map(contract).collect();
        let of_one = |(target, load)| Some((target, settings.contract_alone(load)?));
        let alone: Offer = loads.iter().enumerate().filter_map(of_one).collect();
        Self {
            maps_all: settings.map
                || settings.expect.is_some()
                || contracts.is_empty()
                || !alone.is_empty(),
            alone,
            frame_spread: settings.frame_size.spread(),
            holds: !settings.auto && !contracts.is_empty(),
            contracts,
            objective: settings.objective,
        }
    }

    pub(super) fn is_the_largest_total(&self) -> bool {
        self.contracts.is_empty() && self.objective == Objective::Total
    }

    /// Whether every contract arrived in `outcome`.
    pub(super) fn is_met_by(&self, outcome: &Outcome) -> bool {
        let arrived =
            |target| outcome.targets.get(target).map_or(0.0, |own| own.arrived.min(own.sent));
        self.contracts.iter().all(|(target, &pps)| arrived(target) >= pps)
    }

    pub(super) fn overfills(&self, constraint: &Constraint) -> bool {
        load_on(constraint, &self.contracts) > constraint.pps
    }

    /// The contracts, as far as they fit a `level` of what is known, and with a whole map the best use of
    /// the room that they leave.
    pub(super) fn offer(&self, prober: &Prober, level: f64) -> Offer {
        let sent = |(&target, &pps): (&usize, &f64)| (target, with_margin(prober, target, pps));
        let mut offer =
            prober.known.fitted(self.contracts.iter().map(sent).collect(), &Offer::new(), 1.0, 0.0);
        let left = |known: &Constraint| Constraint {
            targets: known.targets.clone(),
            pps: (known.pps - load_on(known, &offer)).max(0.0),
        };
        let room: Vec<Constraint> =
            prober.known.constraints().filter(|_| self.maps_all).map(left).collect();
        let more = match self.objective {
            Objective::Total => packing::solve_evenly(&prober.values, &Vec::from_iter(&room))
                .map(|optimum| optimum.spread()),
            Objective::Proportional => {
                let shared = |known: &Constraint| {
                    (known.targets.iter().map(|&target| (target, 1.0)).collect(), known.pps)
                };
                proportional::solve(&prober.values, &Vec::from_iter(room.iter().map(shared)))
                    .map(|rates| rates.into_iter().enumerate().collect())
            }
        };
        scaled(&more.unwrap_or_default(), level)
            .into_iter()
            .for_each(|(target, pps)| *offer.entry(target).or_default() += pps);
        offer
    }
}
