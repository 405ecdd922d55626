//! Contracts that each target is to meet when it alone is loaded.
//!
//! What one gets alone is measured in a moment, which a token bucket or a peak could pass. So each contract
//! that fits the links found is also sent for a second, beside as many others as those have room for.

use std::collections::VecDeque;

use super::Course;
use crate::{
    packing::Constraint,
    planner::map::{
        aim::with_margin,
        known::load_on,
        outcome::{Offer, total},
        running::Halt,
    },
    summary::SHORTEST_PROMISE,
};

/// Contracts that are sent together fill no more than this share of a link that they share.
const PACKED: f64 = 0.95;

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
                let has_room = |known: &Constraint| {
                    let load = load_on(known, &offer);
                    !known.has(target) || load == 0.0 || load + pps <= PACKED * known.pps
                };
                let joins = has_company
                    && may_join
                    && total(&offer) + pps <= prober.tester.most_sent
                    && prober.known.constraints().all(has_room);
                offer.extend(joins.then_some((target, pps)));
                !joins
            });
            // Its halves are rounded to whole rounds.
            let stretch = 0.52 * SHORTEST_PROMISE / prober.tester.half_seconds(&offer);
            let outcome = prober.trial(&offer, stretch.max(1.0)).await?;
            let spread = self.aim.frame_spread - 1.0;
            for (&target, passage) in &outcome.targets {
                // A reflector counts packets, so of a mix the lost ones may all have been the largest.
                let least = passage.arrived.min(passage.sent)
                    - spread * (passage.sent - passage.arrived).max(0.0);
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
