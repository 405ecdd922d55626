//! From an overload to rates that fill one link and no other, and so to its capacity.

use super::{
    outcome::{Offer, Outcome, Passage, scaled, total},
    prober::{MOST_STRETCH, OVERLOADED, Prober, TELLING},
    push::{Pushed, push},
    running::Halt,
    trial::SEARCH_STRETCH,
};
use crate::session::Change;

/// A link is measured at so many times its capacity, which fills most queues by a few milliseconds.
pub(super) const PUSH: f64 = 1.07;
/// An overload that must show at once, in one target's loss or through a token bucket, is so many times.
pub(super) const FIRM_PUSH: f64 = 1.2;
/// A bundle is pushed harder still, since members with few flows on them fill late.
const BUNDLE_PUSH: f64 = 1.6;
/// Rates that overload nothing on more flows are raised by this factor.
const GROWTH: f64 = 2.0;
/// Offer 6% over capacity where a second link is nearly as narrow, so that only this one overflows.
const SOFT_PUSH: f64 = 1.06;
/// A flow that then loses nothing is given so many times its share.
const FOR_SPARED: f64 = 1.5;
/// Targets are left out for as long as the overload stays above this share, or this much of what it was.
const CLEAR_OVERLOAD: f64 = 0.08;
const KEPT_OVERLOAD: f64 = 0.7;
const FEW: usize = 8;
/// The most trials in which a total may go on rising as flows are rebalanced.
const MOST_RISES: usize = 12;
/// The flows on which a link is tried next: so many more, or so many times as many.
pub(super) const MORE_PORTS: usize = 16;
const TIMES_THE_PORTS: usize = 4;
/// The chance with which a bundle may have a member that no flow is on.
const MISSED: f64 = 0.002;
/// More flows have got more if the total rose by this share, besides its tolerance.
const GAIN: f64 = 0.01;
/// A total is known closely if its tolerance is under this share.
const CLOSE: f64 = 0.02;
/// No error of counting adds this share to a total.
pub(super) const CLEAR_GAIN: f64 = 0.15;

/// The share of a trial's usual length that shows an `overload`, and keeps a hard one brief.
pub(super) fn stretch_for(overload: f64) -> f64 {
    ((PUSH - 1.0) * 1.5 / overload).clamp(SEARCH_STRETCH, 1.0)
}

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
    let (mut chunk, mut sifted) = (usize::MAX, 0);
    loop {
        // In a shared queue, targets that lose nothing are on no full link.
        if std::mem::replace(&mut sifted, overload.targets.len()) != sifted {
            let losers = overload.of(|target| overload.targets[&target].shortfall() > OVERLOADED);
            overload = keep_only(prober, &overload, losers.offer()).await?.unwrap_or(overload);
        }
        chunk = chunk.min(overload.targets.len());
        if chunk <= 1 {
            return Ok(overload);
        }
        // Each of a few must be left out by itself anyway.
        chunk = if overload.targets.len() <= FEW { 1 } else { chunk.div_ceil(2) };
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
    }
}

/// The outcome of `rest`, if that is a part of `overload` which overloads a link too.
async fn keep_only(
    prober: &mut Prober,
    overload: &Outcome,
    rest: Offer,
) -> Result<Option<Outcome>, Halt> {
    // As a bundle's guest it may have passed on borrowed flows.
    let has_passed = |(&target, &pps): (&usize, &f64)| {
        pps <= prober.reached[target] * (1.0 + OVERLOADED)
            && (prober.tester.flows.is_widened(target) || !prober.has_widened())
    };
    if rest.len() == overload.targets.len() || (rest.len() <= 1 && rest.iter().all(has_passed)) {
        return Ok(None);
    }
    let outcome = prober.trial(&rest, stretch_for(overload.overload())).await?;
    let least = CLEAR_OVERLOAD.min(KEPT_OVERLOAD * overload.overload()).max(OVERLOADED);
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
    prober.keep_light_under(&overload);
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
        // A hard push shows the overload of a single target once more.
        let is_pushed = outcome.targets.len() == 1;
        let least = if is_pushed { OVERLOADED } else { TELLING };
        let filled = |outcome: Outcome, highest: f64, ports, is_open| {
            let highest_pps = highest.max(2.0 * pps - outcome.total()).max(outcome.total());
            // More arrives than was sent while an earlier trial's queue drains, whatever is full.
            Ok((outcome.overload() >= least && outcome.shortfall() > 0.0).then_some(Filled {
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
        let mut more = open_flows(prober, target, more_than(ports)).await?;
        if more <= ports {
            return filled(outcome, pps, ports, prober.tester.flows.is_widened(target));
        }
        let is_first = is_pushed && !prober.tester.flows.is_widened(target);
        let mut from = outcome.clone();
        if is_first {
            match push(prober, target, &outcome, more).await? {
                Pushed::Plain(highest) => return filled(outcome, highest, more, false),
                Pushed::ByFlows(_) if !may_widen(target) => {
                    return filled(outcome, pps, more, true);
                }
                Pushed::ByFlows(wider) => {
                    // It takes more still to fill a bundle.
                    let wanted = more_than(more) + MORE_PORTS;
                    (more, from) = (open_flows(prober, target, wanted).await?, wider);
                }
                Pushed::Collapsed => return Ok(None),
                Pushed::ByLoad(outcome) => {
                    let (pps, highest_pps) = (outcome.total(), outcome.total());
                    return Ok(Some(Filled {
                        outcome,
                        pps,
                        highest_pps,
                        ports: more,
                        is_open: false,
                    }));
                }
            }
        }
        let shares = prober.tester.flows.widen(target, more);
        let wider = saturate(prober, from).await;
        let gained = match &wider {
            // Many flows are counted less closely, which must not undo a gain that fewer have shown.
            Ok(Some((wider, _))) if is_first => {
                let tolerance = wider.tolerance().min(CLEAR_GAIN * pps) + outcome.tolerance();
                wider.total() > (1.0 + GAIN) * pps + tolerance
            }
            Ok(Some((wider, _))) => wider.total() > (1.0 + GAIN) * pps + wider.tolerance(),
            Ok(None) if !is_first => true,
            _ => is_first && prober.reached[target] > (1.0 + CLEAR_GAIN) * pps,
        };
        if !gained || !may_widen(target) {
            prober.tester.flows.restore(target, shares);
            let same = wider?.filter(|_| !gained).map_or(pps, |(wider, _)| wider.total());
            return filled(outcome, same, more, gained);
        }
        let seen = if is_first { prober.reached[target] } else { pps };
        prober.keep_light_under(&outcome);
        let (narrow, wide) = prober.targets[target].widened.get_or_insert((pps, seen));
        let Some(wider) = wider? else { return Ok(None) };
        *wide = wider.1.max(*narrow);
        (outcome, pps) = wider;
    }
}

/// Measures the link of `filled` for longer, if its total is not known closely.
pub(super) async fn refine(prober: &mut Prober, filled: &mut Filled) -> Result<(), Halt> {
    let coarse = filled.outcome.tolerance() / (CLOSE * filled.pps);
    if coarse > 1.0 {
        let longer =
            prober.trial(&filled.outcome.offer(), (2.0 * coarse).min(MOST_STRETCH)).await?;
        // A lower total is the better one, since token buckets add less to a longer trial.
        if longer.overload() >= OVERLOADED
            && longer.total() < filled.pps + filled.outcome.tolerance()
        {
            (filled.pps, filled.highest_pps) =
                (longer.total(), filled.highest_pps.max(longer.total()));
            filled.outcome = longer;
        }
    }
    Ok(())
}

/// The flows on which a link is tried after so many `ports`.
pub(super) fn more_than(ports: usize) -> usize {
    (ports + MORE_PORTS).max(ports * TIMES_THE_PORTS)
}

/// Asks for the flows that `target` lacks of `wanted`.
pub(super) fn ask_for_flows(prober: &mut Prober, target: usize, wanted: usize) {
    for plan in prober.tester.flows.spares(target, wanted) {
        prober.tester.running.tell(Change::Open(plan));
    }
}

/// Opens flows until `target` has `wanted`, and returns how many it got.
pub(super) async fn open_flows(
    prober: &mut Prober,
    target: usize,
    wanted: usize,
) -> Result<usize, Halt> {
    ask_for_flows(prober, target, wanted);
    let tester = &mut prober.tester;
    let expected = tester.flows.take_expected(target);
    let delay = tester.flows.get(tester.flows.open(target)[0]).progress.least_delay;
    tester.wait(1.0 + 4.0 * delay, |flows, _| flows.open(target).len() >= expected).await?;
    Ok(tester.flows.open(target).len().min(wanted))
}

/// Tries the targets of `last` again until two totals in a row agree, and returns the last outcome
/// with its total. None if the total of several targets rose: they may be at other links now.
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
        // The overload must show through the noise of the counts.
        let push = PUSH.max(1.0 + TELLING + last.tolerance() / last.total()).min(BUNDLE_PUSH);
        let (push, stretch) = match is_hard {
            _ if last.overload() < OVERLOADED && last.shortfall() < OVERLOADED => {
                (if is_widened { GROWTH } else { FIRM_PUSH }, SEARCH_STRETCH)
            }
            true => (BUNDLE_PUSH, 1.0),
            false => (push, 1.0),
        };
        let factor = push * last.total().min(ceiling) / total(&last.offer());
        let offer = scaled(&last.offer(), if alone.is_some() { factor } else { factor.min(1.0) });
        let next = prober.trial(&offer, stretch).await?;
        let was_hidden = last.overload() >= OVERLOADED && next.overload() < OVERLOADED;
        if was_hidden && alone.is_some() && !is_widened && prober.tester.prime_longer() {
            continue;
        }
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
            && stretch >= 1.0
            && !(alone.is_some() && next.has_spared_flow());
        // The hard push tells whether a total fell for a token bucket that ran empty, or for the load.
        // Neither takes half of it, as an outage does.
        if (-last.total() / 2.0..-tolerance).contains(&rise)
            && stretch >= 1.0
            && alone.is_some()
            && !is_widened
            && next.overload() >= TELLING
        {
            let pps = next.total();
            return Ok(Some((next, pps)));
        }
        // A hard push ends with a gentle one: behind a queue for each flow, only that lets rates differ.
        if is_hard && is_flat {
            (is_hard, hard_pps, is_flat) = (false, Some(next.total()), false);
        } else {
            is_hard |= is_widened && hard_pps.is_none() && !is_flat;
        }
        if next.overload() >= OVERLOADED && (is_flat || next.total() >= (1.0 - GAIN) * ceiling) {
            // A bundle alone would pass no less for being pushed harder.
            if hard_pps
                .is_some_and(|pps| pps + tolerance < next.total() || next.has_unqueued_flow())
                && let Some(fuller) = coax(prober, &next).await?
            {
                let pps = fuller.total();
                return Ok(Some((fuller, pps)));
            }
            // A search's trial is too short to count beside a whole one.
            let pps = next.total();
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
        prober.rebalance(&last.favouring_spared(FOR_SPARED));
        let before = last.total() + last.tolerance() / 2.0;
        last = prober.trial(&last.rates(|passage| SOFT_PUSH * passage.passed), 3.0).await?;
        let may_gain =
            last.has_spared_flow() || (last.has_unqueued_flow() && last.total() > before);
        if last.overload() >= TELLING && !may_gain {
            break;
        }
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
