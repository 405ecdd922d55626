//! How far a budget of bytes goes. Workers enforce it, and the course plans so that they need not.

use super::{flows::Flows, outcome::Offer};
use crate::{control::Costs, settings::Settings, target::Load};

/// Counts lag behind the load by a feedback delay, and a change takes so many seconds more to be made.
const REACTION: f64 = 0.02;
/// The share of a budget that is kept for the hold.
pub(super) const HOLD_BYTES: f64 = 0.25;

/// The budget of one direction, or of one host of a mesh.
#[derive(Debug)]
struct Purse {
    bytes: f64,
    costs: Costs,
    targets: Vec<usize>,
}

#[derive(Debug, Default)]
pub(super) struct Allowance {
    purses: Vec<Purse>,
    /// The share of each that is kept for later.
    pub(super) kept: f64,
    /// Whether it has refused anything.
    pub(super) has_run_out: bool,
}

impl Allowance {
    /// Each of the `ways` has as many of the `loads`.
    pub(super) fn new(loads: &[Load], ways: &[Settings]) -> Self {
        let (each, mut purses) = (loads.len() / ways.len(), Vec::new());
        for (place, way) in ways.iter().enumerate() {
            let Some(bytes) = way.max_bytes else { continue };
            let sender = |target: usize| loads[target].mesh.as_ref().map(|path| path.from);
            let mut targets = Vec::from_iter(place * each..(place + 1) * each);
            targets.sort_by_key(|&target| sender(target));
            purses.extend(targets.chunk_by(|&a, &b| sender(a) == sender(b)).map(|own| Purse {
                bytes: bytes * own.len() as f64 / each as f64,
                costs: Costs::of(way),
                targets: own.to_vec(),
            }));
        }
        Self { purses, ..Self::default() }
    }

    /// The largest share of any purse that `flows` have spent.
    pub(super) fn spent(&self, flows: &Flows) -> f64 {
        self.purses.iter().map(|purse| purse.spent(flows) / purse.bytes).fold(0.0, f64::max)
    }

    /// The largest share of any purse that a second of `rates` takes.
    pub(super) fn a_second_of(&self, flows: &Flows, rates: &Offer) -> f64 {
        let share = |purse: &Purse| purse.a_second_of(flows, rates) / purse.bytes;
        self.purses.iter().map(share).fold(0.0, f64::max)
    }

    /// For how many seconds more `rates` can be sent.
    pub(super) fn seconds_of(&self, flows: &Flows, rates: &Offer) -> f64 {
        let seconds = |purse: &Purse| match (1.0 - self.kept) * purse.bytes - purse.spent(flows) {
            ..=0.0 => 0.0,
            left => left / purse.a_second_of(flows, rates),
        };
        self.purses.iter().map(seconds).fold(f64::INFINITY, f64::min)
    }

    /// Whether that is so many `seconds` at least.
    pub(super) fn allows(&mut self, flows: &Flows, rates: &Offer, seconds: f64) -> bool {
        let allows = self.seconds_of(flows, rates) > seconds;
        self.has_run_out |= !allows;
        allows
    }
}

impl Purse {
    fn spent(&self, flows: &Flows) -> f64 {
        let open = self.targets.iter().flat_map(|&target| flows.open(target));
        let spent = |&index: &usize| {
            let (plan, flow) = (&flows.get(index).plan, &flows.get(index).progress);
            let unseen = flow.acked_rate * (flow.cycle + flow.relay.lead + REACTION);
            (flow.acked + unseen) * self.costs.usual_packet(plan) + self.costs.handshakes()
        };
        open.map(spent).sum()
    }

    fn a_second_of(&self, flows: &Flows, rates: &Offer) -> f64 {
        let bytes = |target: &usize| {
            let plan = &flows.get(*flows.open(*target).first()?).plan;
            Some(rates.get(target)? * self.costs.usual_packet(plan))
        };
        self.targets.iter().filter_map(bytes).fold(0.0, |sum, bytes| sum + bytes)
    }
}
