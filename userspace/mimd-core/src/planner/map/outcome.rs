//! What became of the rates of one trial.

use std::{collections::BTreeMap, ops::Range};

/// Rates by target.
pub(super) type Offer = BTreeMap<usize, f64>;

/// Totals that differ by this share, besides chance, are the same: so much the edges of a trial jitter.
const JITTER: f64 = 0.006;
/// Differences count from so many standard deviations. A map makes thousands of comparisons.
pub(super) const BEYOND_CHANCE: f64 = 4.0;

pub(super) fn total(offer: &Offer) -> f64 {
    offer.values().sum()
}

pub(super) fn scaled(offer: &Offer, factor: f64) -> Offer {
    offer.iter().map(|(&target, pps)| (target, pps * factor)).collect()
}

/// One flow's rates in a trial.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct FlowRates {
    pub(super) index: usize,
    pub(super) sent: f64,
    pub(super) arrived: f64,
    /// Whether it met no queue while others of its target did. That suggests room, and proves nothing.
    pub(super) is_unqueued: bool,
}

/// One target's rates in a trial. What arrived is taken over the receiver's time, so a queue that is
/// still filling shows as much as one that overflows.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Passage {
    pub(super) offered: f64,
    pub(super) sent: f64,
    pub(super) arrived: f64,
    /// The same with its background loss made good: what full links let through.
    pub(super) passed: f64,
    /// That of `passed`.
    pub(super) variance: f64,
    /// The deviation of the part of it that is due to jitter, which all flows behind a link share.
    pub(super) timing: f64,
    /// Those whose fate is known, and the lost ones among them.
    pub(super) packets: f64,
    pub(super) lost: f64,
    /// The packets that passed before those, beyond what the rate accounts for: a token bucket's.
    pub(super) head_start: f64,
    /// The mean seconds that they waited in queues, where delay is a price. It suggests, and proves nothing.
    pub(super) wait: f64,
    pub(super) flows: Vec<FlowRates>,
}

impl Passage {
    /// The rate that full links held back.
    pub(super) fn deficit(&self) -> f64 {
        self.sent - self.passed
    }

    /// The same as a share.
    pub(super) fn shortfall(&self) -> f64 {
        if self.sent > 0.0 { self.deficit() / self.sent } else { 0.0 }
    }

    /// The least share that they can have held back.
    pub(super) fn sure_shortfall(&self) -> f64 {
        let surely = self.deficit() - BEYOND_CHANCE * self.variance.sqrt();
        if surely > 0.0 { surely / self.sent } else { 0.0 }
    }

    /// Whether `flow` lost far less than the others, over so many `seconds`, and so has room to spare.
    fn spares(&self, flow: &FlowRates, seconds: f64) -> bool {
        let (usual, lossless) = (self.shortfall(), self.arrived / self.passed);
        let (expected, lost) =
            (usual * flow.sent * seconds, (flow.sent - flow.arrived / lossless) * seconds);
        lost < expected / 4.0
            && expected - lost > BEYOND_CHANCE * (expected * (1.0 - usual) + 1.0).sqrt()
    }

    /// Its mean with `other`, which counts for `weight`.
    fn pool(&mut self, other: &Self, weight: f64) {
        for (own, other) in [
            (&mut self.sent, other.sent),
            (&mut self.arrived, other.arrived),
            (&mut self.passed, other.passed),
        ] {
            *own += weight * (other - *own);
        }
        self.variance = (1.0 - weight).powi(2) * self.variance + weight.powi(2) * other.variance;
        self.timing = ((1.0 - weight) * self.timing).hypot(weight * other.timing);
        (self.packets, self.lost) = (self.packets + other.packets, self.lost + other.lost);
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Outcome {
    pub(super) targets: BTreeMap<usize, Passage>,
    /// The part of the step that counts.
    pub(super) time: Range<f64>,
    /// The share of that for which the sender was held up.
    pub(super) stalled: f64,
    /// By how much the total wavered, where it would not hold still.
    pub(super) wavering: f64,
}

impl Outcome {
    pub(super) fn rates(&self, figure: impl Fn(&Passage) -> f64) -> Offer {
        self.targets.iter().map(|(&target, passage)| (target, figure(passage))).collect()
    }

    pub(super) fn offer(&self) -> Offer {
        self.rates(|passage| passage.offered)
    }

    pub(super) fn sum(&self, figure: impl Fn(&Passage) -> f64) -> f64 {
        self.targets.values().map(figure).sum()
    }

    /// What full links let through.
    pub(super) fn total(&self) -> f64 {
        self.sum(|passage| passage.passed)
    }

    /// The share of all that they held back.
    pub(super) fn shortfall(&self) -> f64 {
        self.sum(Passage::deficit) / self.sum(|passage| passage.sent).max(f64::MIN_POSITIVE)
    }

    pub(super) fn weighted(&self, values: &[f64], figure: impl Fn(&Passage) -> f64) -> f64 {
        self.targets.iter().map(|(&target, passage)| values[target] * figure(passage)).sum()
    }

    /// The standard deviation of the total.
    pub(super) fn deviation(&self) -> f64 {
        let own = self.sum(|passage| passage.variance - passage.timing.powi(2));
        (own + self.sum(|passage| passage.timing).powi(2) + self.wavering.powi(2)).sqrt()
    }

    /// How far the total may be from that of another trial, with the same link full in both.
    pub(super) fn tolerance(&self) -> f64 {
        JITTER * self.total() + BEYOND_CHANCE * self.deviation()
    }

    /// The share that full links surely held back of the target that fared worst, or of all.
    pub(super) fn overload(&self) -> f64 {
        let of_all = self.sum(Passage::deficit) - BEYOND_CHANCE * self.deviation();
        let of_all = of_all / self.sum(|passage| passage.sent).max(f64::MIN_POSITIVE);
        self.targets.values().map(Passage::sure_shortfall).fold(of_all.max(0.0), f64::max)
    }

    pub(super) fn has_spared_flow(&self) -> bool {
        let seconds = self.time.end - self.time.start;
        self.targets.values().any(|own| own.flows.iter().any(|flow| own.spares(flow, seconds)))
    }

    pub(super) fn has_unqueued_flow(&self) -> bool {
        self.targets.values().flat_map(|own| &own.flows).any(|flow| flow.is_unqueued)
    }

    /// The same as if flows with room to spare had delivered `factor` times as much.
    pub(super) fn favouring_spared(&self, factor: f64) -> Self {
        let (mut favoured, seconds) = (self.clone(), self.time.end - self.time.start);
        for (own, seen) in favoured.targets.values_mut().zip(self.targets.values()) {
            own.flows
                .iter_mut()
                .filter(|flow| flow.is_unqueued || seen.spares(flow, seconds))
                .for_each(|flow| flow.arrived *= factor);
        }
        favoured
    }

    /// The same for some of its targets.
    pub(super) fn of(&self, is_wanted: impl Fn(usize) -> bool) -> Self {
        let wanted = self.targets.iter().filter(|&(&target, _)| is_wanted(target));
        let targets = wanted.map(|(&target, passage)| (target, passage.clone())).collect();
        let part = Self { targets, time: self.time.clone(), ..*self };
        Self {
            wavering: self.wavering * part.total() / self.total().max(f64::MIN_POSITIVE),
            ..part
        }
    }

    /// Takes in a further trial of the same rates, which is the `count`th.
    pub(super) fn pool(&mut self, other: &Self, count: usize) {
        for (own, other) in self.targets.values_mut().zip(other.targets.values()) {
            own.pool(other, 1.0 / count as f64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(passed: &[f64], deviation: f64) -> Outcome {
        let passage = |&passed| Passage {
            sent: 100.0,
            passed,
            variance: deviation.powi(2),
            ..Passage::default()
        };
        Outcome { targets: passed.iter().map(passage).enumerate().collect(), ..Outcome::default() }
    }

    #[test]
    fn an_overload_is_what_chance_cannot_explain_of_one_target_or_of_all() {
        assert_eq!(outcome(&[80.0, 100.0], 1.0).overload(), 0.16);
        assert_eq!(outcome(&[90.0], 3.0).overload(), 0.0);
        // Sixteen deviations of 3 add up to one of 12.
        assert_eq!(outcome(&[90.0; 16], 3.0).overload(), (160.0 - 48.0) / 1600.0);
    }
}
