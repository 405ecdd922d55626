//! Contracts that each target is to meet when it alone is loaded.
//!
//! What one gets alone is measured in a moment, which a token bucket or a peak could pass. So each contract
//! that fits the links found is also sent for a second, beside as many others as those have room for.

use std::collections::VecDeque;

use super::Course;
use crate::{
    planner::map::{
        aim::with_margin,
        outcome::{Offer, total},
        running::Halt,
    },
    summary::{SHORTEST_PROMISE, least_of_a_mix},
};

impl Course {
    pub(super) async fn keep_contracts_alone(&mut self) -> Result<(), Halt> {
        let prober = &mut self.explorer.prober;
        let ceilings = prober.known.ceilings(prober.values.len());
        let is_due = |&(&target, &pps): &(&usize, &f64)| {
            prober.values[target] > 0.0
                && pps <= ceilings[target]
                && !prober.targets[target].kept_alone
        };
        let due = self.aim.alone.iter().filter(is_due);
        // With whether it may have company.
        let mut due = VecDeque::from_iter(due.map(|(&target, _)| (target, true)));
        while let Some((first, has_company)) = due.pop_front() {
            let sent = |target: usize| with_margin(prober, target, self.aim.alone[&target]);
            let mut offer = Offer::from([(first, sent(first))]);
            due.retain(|&(target, may_join)| {
                let pps = sent(target);
                let joins = has_company
                    && may_join
                    && total(&offer) + pps <= prober.tester.most_sent
                    && prober.known.has_room(&offer, target, pps);
                offer.extend(joins.then_some((target, pps)));
                !joins
            });
            let stretch = prober.tester.stretch_to(SHORTEST_PROMISE, &offer);
            let outcome = prober.trial(&offer, stretch).await?;
            for (&target, passage) in &outcome.targets {
                let least = least_of_a_mix(passage.sent, passage.arrived, self.aim.frame_spread);
                prober.targets[target].kept_alone = least >= self.aim.alone[&target];
                due.extend(
                    (!prober.targets[target].kept_alone && offer.len() > 1)
                        .then_some((target, false)),
                );
            }
        }
        Ok(())
    }
}
