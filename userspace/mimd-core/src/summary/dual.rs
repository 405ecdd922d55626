//! Lemma 2 over one window.

use super::queue;
use crate::{
    ledger::Bin,
    plan::{FlowPlan, Settings},
    statistics::{Share, deviations},
};

pub(super) const CONFIDENCE: f64 = 0.99;

/// How far confidence limits lie from their estimates.
#[derive(Clone, Copy)]
pub(super) struct Deviations {
    window: f64,
    background: f64,
}

impl Deviations {
    /// Half of the risk is shared by the claims on each flow's background loss, and half by those
    /// on each flow's loss, and on the packets lost, in each window.
    pub(super) fn new(flows: usize, windows: usize, settings: &Settings) -> Self {
        let limit = |claims: usize| {
            let risk = (1.0 - CONFIDENCE) / 2.0 / (claims * settings.tries()) as f64;
            if settings.fluid { 0.0 } else { deviations(risk) }
        };
        Self { window: limit(windows * (flows + 1)), background: limit(flows) }
    }
}

/// The two sides of Lemma 2 over one window, each at its unfavourable confidence limit.
pub(super) struct Dual {
    /// Packets that full links dropped.
    lost: f64,
    /// The least, over flows, of the time integral of the links' loss, per unit of value.
    least_price: f64,
    /// That flow's target.
    pub(super) weakest: usize,
    pub(super) mean_loss: f64,
}

impl Dual {
    /// The bound, and the share of it that allows for queues of `queue` packets.
    pub(super) fn bound(&self, settings: &Settings, queue: f64) -> (f64, f64) {
        let idle = if settings.fluid { 0.0 } else { queue::idle_share(queue, self.mean_loss) };
        (self.lost / self.least_price * (1.0 + settings.unfairness) / (1.0 - idle), idle)
    }

    /// Takes each flow with its sums over the window, and its background loss. `price_share` gives
    /// the share of a target's price that any further flow to it would pay.
    pub(super) fn over<'a>(
        flows: impl Iterator<Item = (&'a FlowPlan, Bin, Share)>,
        price_share: impl Fn(usize) -> f64,
        z: Deviations,
    ) -> Option<Self> {
        let (mut sent, mut lost, mut variance) = (0.0, 0.0, 0.0);
        let mut least: Option<(f64, usize)> = None;
        for (plan, sums, background) in flows {
            let (own_sent, passes) = (f64::from(sums.sent), (1.0 - background.value).max(1e-9));
            sent += own_sent;
            // A packet that a full link dropped cannot also be lost in the background.
            lost += (f64::from(sums.lost) - own_sent * background.value) / passes;
            if background.value > 0.0 {
                variance += background.value * own_sent * (1.0 + own_sent / background.samples)
                    / passes.powi(2);
            }

            let loss = sums.loss();
            let error = (loss.value - loss.lowest(z.window))
                .hypot(background.highest(z.background) - background.value);
            let congestive =
                ((loss.value - background.value - error) / passes).clamp(0.0, 1.0 - 1e-9);
            let price = (1.0 - congestive).recip().ln()
                * f64::from(sums.observed_seconds)
                * price_share(plan.target)
                / plan.value;
            if least.is_none_or(|(least, _)| price < least) {
                least = Some((price, plan.target));
            }
        }
        let (least_price, weakest) = least.filter(|_| lost > 0.0)?;
        Some(Self {
            lost: lost + z.window * variance.sqrt(),
            least_price,
            weakest,
            mean_loss: lost / sent,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{plan::plan_flows, target::Load};

    const EXACT: Deviations = Deviations { window: 0.0, background: 0.0 };

    /// Two seconds of flows, each with its value, rate, loss and background loss.
    fn dual(flows: &[(f64, f32, f32, f64)], z: Deviations) -> Option<Dual> {
        let loads: Vec<Load> =
            flows.iter().map(|flow| Load { value: flow.0, ..Load::named("") }).collect();
        let plans = plan_flows(&loads, &Settings::default(), 1).unwrap();
        let terms = plans.iter().zip(flows).map(|(plan, &(_, pps, loss, background))| {
            let (sent, exposure) = (2.0 * pps, 2.0 / pps);
            let bin = Bin {
                sent,
                lost: sent * loss,
                observed_seconds: 2.0,
                loss_seconds: 2.0 * loss,
                exposure,
                ..Bin::default()
            };
            (plan, bin, Share { value: background, samples: 1e9 })
        });
        Dual::over(terms, |_| 1.0, z)
    }

    fn plain(dual: &Dual) -> f64 {
        dual.lost / dual.least_price
    }

    #[test]
    fn one_link_gives_its_capacity_plus_about_half_the_loss() {
        // 250 pps are lost, at a price of -ln(0.75).
        let dual = dual(&[(1.0, 600.0, 0.25, 0.0), (1.0, 400.0, 0.25, 0.0)], EXACT).unwrap();
        assert!((plain(&dual) - 869.015).abs() < 0.01);
        let fluid = Settings { fluid: true, unfairness: 0.1, ..Settings::default() };
        assert!((dual.bound(&fluid, 16.0).0 - 955.916).abs() < 0.01);
    }

    #[test]
    fn the_flow_with_the_least_loss_for_its_value_sets_the_bound() {
        // The prices are -ln(0.75) / 0.25 = 1.15 and -ln(0.5) = 0.69, and 750 pps are lost.
        let dual = dual(&[(0.25, 1000.0, 0.25, 0.0), (1.0, 1000.0, 0.5, 0.0)], EXACT).unwrap();
        assert!(dual.weakest == 1 && (plain(&dual) - 1082.02).abs() < 0.01);
    }

    #[test]
    fn background_loss_is_taken_off_both_sides() {
        // A link that drops 25% before a cable that loses half.
        let dual = dual(&[(1.0, 1000.0, 0.625, 0.5)], EXACT).unwrap();
        assert!((plain(&dual) - 869.015).abs() < 0.01);
    }

    #[test]
    fn few_samples_raise_the_bound_and_no_loss_gives_none() {
        let over_exact = |pps| {
            let [loose, exact] = [Deviations::new(1, 1, &Settings::default()), EXACT]
                .map(|z| plain(&dual(&[(1.0, pps, 0.25, 0.0)], z).unwrap()));
            loose / exact
        };
        assert!(over_exact(100.0) > 1.5 && (1.0..1.01).contains(&over_exact(1e6)));
        assert!(dual(&[(1.0, 1000.0, 0.0, 0.0)], EXACT).is_none());
    }
}
