//! Spreads rates that fit a bundle over its members, so that none of them loses.

use super::{
    fill::{MORE_PORTS, open_flows},
    outcome::{Offer, Passage},
    prober::Prober,
    running::Halt,
};

/// The most trials that this may take.
const MOST_TRIALS: usize = 12;

/// Moves load off the flows that lose at `offer`. Where the network is known to give more flows more,
/// a target that loses is first given more.
pub(super) async fn even_out(
    prober: &mut Prober,
    offer: &Offer,
    may_widen: impl Fn(usize) -> bool,
) -> Result<(), Halt> {
    if !prober.has_widened() {
        return Ok(());
    }
    let mut before = 0.0;
    for _ in 0..MOST_TRIALS {
        let outcome = prober.trial(offer, 1.0).await?;
        let loses = |(_, passage): &(&usize, &Passage)| passage.sure_shortfall() > 0.0;
        let losers: Vec<usize> =
            outcome.targets.iter().filter(loses).map(|(&target, _)| target).collect();
        let is_stuck = outcome.total() < std::mem::replace(&mut before, outcome.total());
        if losers.is_empty() || is_stuck {
            break;
        }
        prober.rebalance(&outcome);
        for target in losers {
            if may_widen(target) && !prober.tester.flows.is_widened(target) {
                let wanted = prober.tester.flows.carrying(target).len() + MORE_PORTS;
                let ports = open_flows(prober, target, wanted).await?;
                prober.tester.flows.widen(target, ports);
            }
        }
    }
    Ok(())
}
