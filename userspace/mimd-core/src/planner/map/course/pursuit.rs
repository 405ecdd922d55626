//! The trials for contracts that are to hold all at once, and for fair shares.

use super::Course;
use crate::{
    planner::map::{
        balance,
        explore::Explorer,
        fill::FIRM_PUSH,
        outcome::{Offer, scaled},
        prober::{Prober, TELLING},
        running::Halt,
    },
    summary::SHORTEST_PROMISE,
};

/// Rates are tried at this share of the known links, and up to so many times in vain.
const LEVEL: f64 = 0.99;
const MOST_TRIES: usize = 3;

impl Course {
    /// Charts the links that the contracts overfill or nearly fill. Their own overload may be too slight to
    /// trace, and a full token bucket would pass it.
    pub(super) async fn look_beyond_contracts(&mut self) -> Result<(), Halt> {
        let wanted = scaled(&self.aim.contracts, FIRM_PUSH);
        let pushed =
            |prober: &Prober| prober.known.fitted(wanted.clone(), &Offer::new(), LEVEL, 0.0);
        if !wanted.is_empty() && self.chart_until_passed(pushed).await? {
            let prober = &mut self.explorer.prober;
            let offer = pushed(prober);
            let stretch = prober.tester.stretch_to(SHORTEST_PROMISE, &offer);
            if prober.trial(&offer, stretch).await?.overload() >= TELLING {
                prober.tester.allow_for_credit(SHORTEST_PROMISE / 2.0);
                self.chart_until_passed(pushed).await?;
            }
        }
        Ok(())
    }

    /// Charts the links that the aim overloads, until it fits those that are known.
    pub(super) async fn make_way(&mut self) -> Result<(), Halt> {
        if !self.aim.is_the_largest_total() {
            let aim = self.aim.clone();
            let offer = |prober: &Prober| {
                let rates = aim.rates(prober, &Vec::from_iter(prober.known.measured()));
                prober.known.fitted(rates.unwrap_or_default(), &Offer::new(), LEVEL, 0.0)
            };
            self.aim.fits = self.chart_until_passed(offer).await?;
        }
        Ok(())
    }

    /// Returns whether an `offer`, which follows from what is known, passed in the end.
    async fn chart_until_passed(&mut self, offer: impl Fn(&Prober) -> Offer) -> Result<bool, Halt> {
        let mut failures = 0;
        while failures < MOST_TRIES {
            let (offer, ports) = (offer(&self.explorer.prober), self.explorer.ports_in_use());
            let Explorer { prober, priors, .. } = &mut self.explorer;
            balance::even_out(prober, &offer, |target| priors[target].may_widen).await?;
            let outcome = prober.trial(&offer, 1.0).await?;
            if outcome.overload() < TELLING {
                return Ok(!offer.is_empty());
            }
            let is_new = self.explorer.explain(outcome).await?;
            failures += usize::from(!is_new && self.explorer.ports_in_use() == ports);
        }
        Ok(false)
    }
}
