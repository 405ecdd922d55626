//! The one hard push that a link gets before a bound rests on it. It is short, and on more flows.
//!
//! A plain link passes no more for it. A bundle or a limit for each flow passes more for the flows, and
//! members of unequal speed that take packets in turn pass more for the load. So does a queue that other
//! people's traffic shares. A path that fragments passes less.

use super::{
    fill::{CLEAR_GAIN, FIRM_PUSH},
    outcome::{Offer, Outcome},
    prober::{OVERLOADED, Prober},
    running::Halt,
};
use crate::evidence::{Soft, Softness};

/// The push is so many times the capacity, and this share of a usual trial long. One member in eight that
/// still has room then adds 4% to the total.
const PUSH: f64 = 1.35;
const STRETCH: f64 = 0.6;
/// This share of what a link carries passes it unhindered, unless others fill it.
const LIGHT: f64 = 0.7;
/// A total has risen if it did by this share, besides half its tolerance. A false alarm only costs a trial.
const RISE: f64 = 0.01;
/// It has fallen by this share, which is a third of what packets of two fragments lose by the push.
const COLLAPSE: f64 = 0.05;
/// A total whose tolerance is over this share may hide a rise.
const COARSE: f64 = 0.025;
/// A member may be so many times slower than its link, and take as much longer to drain.
const SLOWEST_MEMBER: f64 = 4.0;
/// A total that rises with the load is measured at up to so many loads.
const MOST_POINTS: usize = 7;

/// What a push found.
#[derive(Debug)]
pub(super) enum Pushed {
    /// No more passed than this total.
    Plain(f64),
    /// More flows passed more, in this trial.
    ByFlows(Outcome),
    /// More load did, and in this trial the most.
    ByLoad(Outcome),
    /// More load passed less, so no overload shows the capacity.
    Collapsed,
}

fn has_risen(outcome: &Outcome, from: f64) -> bool {
    outcome.overload() < OVERLOADED
        || outcome.total() > (1.0 + RISE) * from + outcome.tolerance() / 2.0
}

/// Pushes the link that `target` has filled alone in `full`, on so many `ports`.
pub(super) async fn push(
    prober: &mut Prober,
    target: usize,
    full: &Outcome,
    ports: usize,
) -> Result<Pushed, Halt> {
    let pps = full.total() + full.tolerance() / 2.0;
    let offer = |pps: f64| Offer::from([(target, pps)]);
    let harder = FIRM_PUSH * full.sum(|own| own.offered);
    let hard = offer((PUSH * pps).max(pps + 4.0 * full.tolerance()).max(harder));
    // Among few packets the push may not show that others share the queue.
    let is_coarse = full.tolerance() > COARSE * pps;
    let is_untried = prober.unhindered[target] < LIGHT * pps;
    if is_untried && is_coarse && !passes_light(prober, target, full).await? {
        return Ok(Pushed::ByLoad(full.clone()));
    }
    prober.fit_primer(full);
    let shares = prober.tester.flows.widen(target, ports);
    let wide = push_wide(prober, &hard, pps).await;
    prober.tester.flows.restore(target, shares);
    let wide = wide?;
    if wide.total() + wide.tolerance() < (1.0 - COLLAPSE) * full.total() {
        prober.tester.drop_primer();
        // Or else the link has shrunk meanwhile, or a token bucket had added to the first total.
        if after_draining(prober, &offer(full.total()), &wide).await?.overload() >= OVERLOADED {
            return Err(Halt::Refuted);
        }
        let soft = Soft {
            kind: Softness::Falling,
            lossless_pps: prober.reached[target],
            pps: wide.total(),
        };
        prober.targets[target].soft = Some(soft);
        return Ok(Pushed::Collapsed);
    } else if !has_risen(&wide, pps) {
        return Ok(Pushed::Plain(wide.total()));
    }
    let mut last = after_draining(prober, &hard, &wide).await?;
    let beyond_chance = (wide.tolerance() + last.tolerance()).min(CLEAR_GAIN * pps);
    if wide.total() > (1.0 + RISE) * last.total().max(pps) + beyond_chance {
        return Ok(Pushed::ByFlows(wide));
    } else if !has_risen(&last, pps) {
        return Ok(Pushed::Plain(wide.total()));
    }

    // A link that has grown meanwhile passes more too, and then does so at the first load.
    let gentle = after_draining(prober, &full.offer(), &last).await?;
    if is_untried && !is_coarse && !passes_light(prober, target, full).await? {
        return Ok(Pushed::ByLoad(full.clone()));
    }
    if has_risen(&gentle, pps) {
        return match passes_light(prober, target, full).await? {
            true => Err(Halt::Changed),
            false => Ok(Pushed::ByLoad(last)),
        };
    }
    let mut points = Vec::from([&gentle, &last].map(point));
    let mut kind = Softness::Rising;
    while kind == Softness::Rising && points.len() < MOST_POINTS {
        let offered = last.sum(|own| own.offered);
        let next = after_draining(prober, &offer(PUSH * offered), &last).await?;
        points.push(point(&next));
        if next.sum(|own| own.offered) <= offered {
            break;
        } else if !has_risen(&next, pps) {
            // The token bucket of a limit for each flow had filled while the others carried the load.
            return Ok(Pushed::ByFlows(wide));
        } else if is_shared(&points, next.tolerance()) {
            kind = Softness::Shared;
        } else if !has_risen(&next, last.total()) {
            kind = Softness::Uneven;
        }
        last = if next.total() > last.total() { next } else { last };
    }
    // Members are as they were, while senders that heed loss have made way.
    if kind != Softness::Shared {
        let again = after_draining(prober, &full.offer(), &last).await?;
        if (again.total() - gentle.total()).abs() > again.tolerance() + gentle.tolerance() {
            kind = Softness::Filled;
        } else if kind == Softness::Uneven
            && last.total() < again.total() + last.tolerance() + again.tolerance()
        {
            return Ok(Pushed::Plain(last.total().max(wide.total())));
        }
    }
    let [[low, least], [high, more]] = [points[0], points[1]];
    let slope = ((more - least) / (high - low)).clamp(0.0, 0.9);
    let lossless_pps = ((least - slope * low) / (1.0 - slope)).clamp(0.0, least);
    prober.targets[target].soft = Some(Soft { kind, lossless_pps, pps: last.total() });
    Ok(Pushed::ByLoad(last))
}

/// Tries the `hard` push on a link of `pps`. A host that froze may have kept it from being sent or counted, which
/// looks like a link that passes no more. So it gets a second chance to pass, unless it was surely held back.
async fn push_wide(prober: &mut Prober, hard: &Offer, pps: f64) -> Result<Outcome, Halt> {
    let first = prober.trial(hard, STRETCH).await?;
    let halfway = pps.midpoint(first.sum(|own| own.offered));
    let was_held =
        first.sum(|own| own.sent) > halfway && first.total() + first.tolerance() < halfway;
    if was_held || first.total() > halfway {
        return Ok(first);
    }
    let second = prober.trial(hard, STRETCH).await?;
    Ok(if second.total() > halfway { second } else { first })
}

/// Tries `offer` once all queues can be rid of the trial `before`. Where members take packets in turn, acks
/// come by the fastest, and show nothing of the others' queues.
async fn after_draining(
    prober: &mut Prober,
    offer: &Offer,
    before: &Outcome,
) -> Result<Outcome, Halt> {
    let excess = before.shortfall() * (before.time.end - before.time.start);
    prober.tester.wait(SLOWEST_MEMBER * excess, |_, _| false).await?;
    prober.trial(offer, 1.0).await
}

/// Whether a good deal less than what arrived in `full` is not held back. Where others keep a queue standing,
/// as TCP does, any load lengthens it.
async fn passes_light(prober: &mut Prober, target: usize, full: &Outcome) -> Result<bool, Halt> {
    let offer = Offer::from([(target, LIGHT * full.total())]);
    let primer = std::mem::take(&mut prober.tester.primer);
    let mut is_held = true;
    // One such trial may have met a host that froze.
    for _ in 0..2 {
        is_held = is_held && prober.trial(&offer, STRETCH).await?.overload() >= OVERLOADED;
    }
    prober.tester.primer = primer;
    let soft = Soft { kind: Softness::Filled, lossless_pps: 0.0, pps: full.total() };
    prober.targets[target].soft = is_held.then_some(soft);
    Ok(!is_held)
}

/// The rates that were sent and that passed.
fn point(outcome: &Outcome) -> [f64; 2] {
    [outcome.sum(|own| own.sent), outcome.total()]
}

/// Whether `points` are those of a queue that others fill too, and not of a line that may end in a level.
/// Each then gets the link in proportion to its load, so the time that a packet takes to pass is linear in the
/// time between two that are sent.
fn is_shared(points: &[[f64; 2]], tolerance: f64) -> bool {
    let [.., first, middle, last] = *points else { return false };
    let between = |scale: fn(f64) -> f64| {
        let part = (scale(middle[0]) - scale(first[0])) / (scale(last[0]) - scale(first[0]));
        scale(scale(first[1]) + part * (scale(last[1]) - scale(first[1])))
    };
    let [by_line, by_share] =
        [|pps| pps, f64::recip].map(|scale| (between(scale) - middle[1]).abs());
    by_share < by_line && by_share < tolerance / 2.0 && last[1] - middle[1] > tolerance / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_of_a_queue_is_told_from_members_that_fill_one_by_one() {
        let points = |passed: fn(f64) -> f64| [9e3, 12e3, 16e3].map(|sent| [sent, passed(sent)]);
        assert!(is_shared(&points(|sent| 12e3 * sent / (sent + 4e3)), 200.0));
        assert!(!is_shared(&points(|sent| 4e3 + sent / 2.0), 200.0));
        assert!(!is_shared(&points(|sent| 4e3 + (sent / 2.0).min(6e3)), 200.0));
    }
}
