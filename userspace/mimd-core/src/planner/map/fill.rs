//! From an overload to rates that fill one link and no other, and so to its capacity.

use super::{
    outcome::{Offer, Outcome, Passage, scaled, total},
    prober::{OVERLOADED, Prober, TELLING},
    running::Halt,
};
use crate::session::Change;

/// A link is measured at so many times its capacity.
pub(super) const PUSH: f64 = 1.2;
/// The same for a bundle, whose members with few flows on them fill late.
const HARD_PUSH: f64 = 2.0;
/// The same where another link is little wider, with so many times as much for flows that then lose nothing.
const SOFT_PUSH: (f64, f64) = (1.06, 1.5);
/// Targets are left out for as long as the overload stays above this share, or this much of what it was.
const CLEAR: (f64, f64) = (0.08, 0.7);
/// The most trials in which a total may go on rising as flows are rebalanced.
const MOST_RISES: usize = 12;
/// The flows on which a link is tried next: so many more, or so many times as many.
pub(super) const MORE_PORTS: usize = 16;
const TIMES_THE_PORTS: usize = 4;
/// The chance with which a bundle may have a member that no flow is on.
const MISSED: f64 = 0.002;
/// More flows have got more if the total rose by this share, besides its tolerance.
const GAIN: f64 = 0.01;

/// A link that some targets fill.
#[derive(Debug)]
pub(super) struct Filled {
    pub(super) outcome: Outcome,
    /// The mean total of the trials that agreed, and the highest.
    pub(super) pps: f64,
    pub(super) highest_pps: f64,
    /// On how many flows of one target it was tried.
    pub(super) ports: usize,
    /// Whether more flows than may be used would get more.
    pub(super) is_open: bool,
}

/// Leaves targets out of an overload until each is needed for it. All of those then cross every link
/// that is full, and what they deliver is the capacity of the narrowest.
pub(super) async fn shrink(prober: &mut Prober, mut overload: Outcome) -> Result<Outcome, Halt> {
    // In a shared queue, targets that lose nothing are on no full link.
    let losers = overload.of(|target| overload.targets[&target].sure_shortfall() > OVERLOADED);
    if let Some(fewer) = keep_only(prober, &overload, losers.offer()).await? {
        overload = fewer;
    }
    let mut chunk = overload.targets.len();
    while chunk > 1 {
        chunk = chunk.div_ceil(2);
        let mut order: Vec<usize> = overload.targets.keys().copied().collect();
        order.sort_by(|a, b| {
            overload.targets[a].shortfall().total_cmp(&overload.targets[b].shortfall())
        });
        for left_out in order.chunks(chunk) {
            let mut rest = overload.offer();
            rest.retain(|target, _| !left_out.contains(target));
            if let Some(fewer) = keep_only(prober, &overload, rest).await? {
                overload = fewer;
            }
        }
        chunk = chunk.min(overload.targets.len());
    }
    Ok(overload)
}

/// The outcome of `rest`, if that is a part of `overload` which overloads a link too.
async fn keep_only(
    prober: &mut Prober,
    overload: &Outcome,
    rest: Offer,
) -> Result<Option<Outcome>, Halt> {
    let has_passed =
        |(&target, &pps): (&usize, &f64)| pps <= prober.reached[target] * (1.0 + OVERLOADED);
    if rest.len() == overload.targets.len() || (rest.len() <= 1 && rest.iter().all(has_passed)) {
        return Ok(None);
    }
    let outcome = prober.trial(&rest, 1.0).await?;
    let least = CLEAR.0.min(CLEAR.1 * overload.overload()).max(OVERLOADED);
    Ok((outcome.overload() >= least).then_some(outcome))
}

/// The link that the targets of a shrunk `overload` fill. None if it went away as their flows were
/// rebalanced or widened.
pub(super) async fn measure(
    prober: &mut Prober,
    overload: Outcome,
    may_widen: impl Fn(usize) -> bool,
) -> Result<Option<Filled>, Halt> {
    prober.rebalance(&overload);
    prober.sample_background(&overload).await?;
    let Some((mut outcome, mut pps)) = saturate(prober, overload).await? else { return Ok(None) };
    let largest = outcome.targets.iter().max_by(|a, b| a.1.passed.total_cmp(&b.1.passed));
    let Some((&target, _)) = largest else { return Ok(None) };
    loop {
        let ceiling = prober.known.ceilings(prober.values.len())[target];
        if outcome.targets.len() == 1 && pps + outcome.tolerance() >= ceiling {
            prober.targets[target].alone_pps =
                Some(outcome.sum(|passage| passage.arrived).min(ceiling));
            return Ok(None);
        }
        let ports = prober.tester.flows.carrying(target).len();
        let filled = |outcome: Outcome, highest: f64, ports, is_open| {
            let highest_pps = highest.max(2.0 * pps - outcome.total()).max(outcome.total());
            Ok((outcome.overload() >= TELLING).then_some(Filled {
                outcome,
                pps,
                highest_pps,
                ports,
                is_open,
            }))
        };
        // What one flow got tells how many members a bundle can have.
        let members = prober.targets[target].widened.map(|(narrow, _)| pps / narrow);
        if members.is_some_and(|members| ports as f64 >= members * (members / MISSED).ln()) {
            return filled(outcome, pps, ports, false);
        }
        let wanted = (ports + MORE_PORTS).max(ports * TIMES_THE_PORTS);
        let more = open_flows(prober, target, wanted).await?;
        if more <= ports {
            return filled(outcome, pps, ports, prober.tester.flows.is_widened(target));
        }
        let shares = prober.tester.flows.widen(target, more);
        let wider = saturate(prober, outcome.clone()).await;
        let gained = match &wider {
            Ok(Some((wider, _))) => wider.total() > (1.0 + GAIN) * pps + wider.tolerance(),
            Ok(None) => true,
            Err(_) => false,
        };
        if !gained || !may_widen(target) {
            prober.tester.flows.restore(target, shares);
            let same = wider?.filter(|_| !gained).map_or(pps, |(wider, _)| wider.total());
            return filled(outcome, same, more, gained);
        }
        let (narrow, wide) = prober.targets[target].widened.get_or_insert((pps, pps));
        let Some(wider) = wider? else { return Ok(None) };
        *wide = wider.1.max(*narrow);
        (outcome, pps) = wider;
    }
}

/// Opens flows until `target` has `wanted`, and returns how many it got.
pub(super) async fn open_flows(
    prober: &mut Prober,
    target: usize,
    wanted: usize,
) -> Result<usize, Halt> {
    let tester = &mut prober.tester;
    let (had, spares) = (tester.flows.open(target).len(), tester.flows.spares(target, wanted));
    spares.iter().for_each(|&plan| tester.running.tell(Change::Open(plan)));
    let delay = tester.flows.get(tester.flows.open(target)[0]).progress.least_delay;
    tester
        .wait(1.0 + 4.0 * delay, |flows, _| flows.open(target).len() >= had + spares.len())
        .await?;
    Ok(tester.flows.open(target).len().min(wanted))
}

/// Tries the targets of `last` again until two totals in a row agree, and returns the last outcome
/// with their mean. None if the total of several targets rose: they may be at other links now.
async fn saturate(prober: &mut Prober, mut last: Outcome) -> Result<Option<(Outcome, f64)>, Halt> {
    let alone = last.targets.keys().next().copied().filter(|_| last.targets.len() == 1);
    let ceiling =
        alone.map_or(f64::INFINITY, |target| prober.known.ceilings(prober.values.len())[target]);
    let is_widened = alone.is_some_and(|target| prober.tester.flows.is_widened(target));
    // The first trial on more flows is gentle, since they usually get no more.
    let mut is_hard =
        is_widened && last.targets.values().any(|passage| passage.flows.len() > MORE_PORTS);
    let (mut hard_pps, first) = (None, last.total());
    for _ in 0..MOST_RISES {
        let push = if is_hard || last.overload() < OVERLOADED { HARD_PUSH } else { PUSH };
        let factor = push * last.total().min(ceiling) / total(&last.offer());
        let offer = scaled(&last.offer(), if alone.is_some() { factor } else { factor.min(1.0) });
        let next = prober.trial(&offer, 1.0).await?;
        let (rise, tolerance) =
            (next.total() - last.total(), next.tolerance().max(last.tolerance()));
        prober.rebalance(&next);
        // Behind another full link, a bundle's members come into balance by ever smaller steps.
        let most_rise =
            if prober.is_bundle(&next) && (alone.is_none() || is_hard || hard_pps.is_some()) {
                tolerance / 3.0
            } else {
                tolerance
            };
        let mut is_flat = (-tolerance..=most_rise).contains(&rise)
            && !(alone.is_some() && next.has_spared_flow());
        // A hard push ends with a gentle one: behind a queue for each flow, only that lets rates differ.
        if is_hard && is_flat {
            (is_hard, hard_pps, is_flat) = (false, Some(next.total()), false);
        } else {
            is_hard |= is_widened && hard_pps.is_none() && !is_flat;
        }
        if next.overload() >= OVERLOADED && (is_flat || next.total() >= (1.0 - GAIN) * ceiling) {
            // A bundle alone would pass no less for being pushed harder.
            if hard_pps.is_some_and(|pps| pps + tolerance < next.total())
                && let Some(fuller) = coax(prober, &next).await?
            {
                let pps = fuller.total();
                return Ok(Some((fuller, pps)));
            }
            let pps = next.total() - if is_flat { rise / 2.0 } else { 0.0 };
            return Ok((alone.is_some() || pps <= first + tolerance).then_some((next, pps)));
        } else if next.overload() < OVERLOADED
            && (alone.is_none() || total(&next.offer()) < 0.99 * total(&offer))
        {
            return Ok(None);
        }
        last = next;
    }
    Ok(None)
}

/// Pushes the one target of `full` too softly to fill another link, which may have kept its flows from
/// filling some member of a bundle. Returns the outcome if that got more.
async fn coax(prober: &mut Prober, full: &Outcome) -> Result<Option<Outcome>, Halt> {
    let mut last = full.clone();
    for _ in 0..MOST_RISES {
        last = prober.trial(&last.rates(|passage| SOFT_PUSH.0 * passage.passed), 3.0).await?;
        if last.overload() >= TELLING && !last.has_spared_flow() {
            break;
        }
        prober.rebalance(&last.favouring_spared(SOFT_PUSH.1));
    }
    Ok((last.total() > full.total() + full.tolerance()).then_some(last))
}

/// Whether some targets of `filled` get just what the others give up, as on one link. Short queues
/// that lose a little at a load near their capacity do not pass this.
pub(super) async fn trades(prober: &mut Prober, filled: &Filled) -> Result<bool, Halt> {
    let outcome = &filled.outcome;
    if outcome.targets.len() == 1 {
        return Ok(true);
    }
    let mut order: Vec<(&usize, &Passage)> = outcome.targets.iter().collect();
    order.sort_by(|a, b| a.1.shortfall().total_cmp(&b.1.shortfall()));
    let worst = order[order.len() - 1].1.shortfall();
    let spared = order.iter().filter(|(_, passage)| passage.shortfall() < worst / 2.0).count();
    let givers = &order[..if spared > 0 { spared } else { order.len() / 2 }];
    let gives = |target| givers.iter().any(|giver| *giver.0 == target);
    let (giving, taking) = (outcome.of(gives), outcome.of(|target| !gives(target)));

    let least = 3.0 * outcome.tolerance();
    let mut offer = taking.offer();
    let lacking = (2.0 * least - taking.sum(Passage::deficit)).max(0.0);
    let more = scaled(&offer, lacking / total(&offer));
    let more = prober.known.fitted(more, &outcome.offer(), 1.0, 0.0);
    offer.iter_mut().for_each(|(target, pps)| *pps += more[target]);
    let given = (0.6 * (total(&offer) - taking.total())).min(0.6 * giving.total());
    offer.extend(scaled(&giving.rates(|passage| passage.passed), 1.0 - given / giving.total()));
    let traded = prober.trial(&offer, 2.0).await?;
    let tolerance = traded.tolerance().max(given / 10.0);
    Ok(given > 1.5 * traded.tolerance() && (traded.total() - filled.pps).abs() < tolerance)
}
