//! The rule after the trials. It goes on from the best rates, which measures their links once more.

use super::Course;
use crate::{
    control::Adjustment,
    evidence::{OwnLimit, Softness},
    packing::Constraint,
    planner::map::{
        explore::Explorer,
        fill::{ask_for_flows, more_than, open_flows},
        known::load_on,
        outcome::{Offer, total},
        prober::Prober,
        running::Halt,
    },
    summary::SHORTEST_PROMISE,
};

/// Where the duration is open, a hold has so many seconds and so many feedback delays at least. A result's
/// bins grow with the run, and one of them may be lost to the trials, so it has this share of the time so far too.
const HOLD_SECONDS: f64 = 1.15 * SHORTEST_PROMISE;
const BIN_SHARE: f64 = 0.05;
const HOLD_CYCLES: f64 = 10.0;
/// The rule's own rates stand unless the trials know of this share more.
const GAIN: f64 = 0.01;
/// A target that no trial has pushed is taken to have room for so many times its rate under the rule.
const UNTRIED: f64 = 2.0;
/// It is worth more flows from this share of the total on.
const WORTH_FLOWS: f64 = 0.05;
/// Caps leave room for this share more than any link can carry, so that one which has grown shows.
const HEADROOM: f64 = 0.03;
/// A total that falls by this share under its caps is that of another network.
const FALL: f64 = 0.1;

/// How the rule is to go on.
struct Plan {
    rates: Offer,
    /// These keep it near them, where fair queues or priorities would lead it away.
    caps: Option<Offer>,
    /// Under this total value, it does better without.
    least: f64,
}

impl Course {
    /// Has the rule go on from the best rates: to the end of the run or, if that `is_open`, for long enough
    /// to measure them. It is halted if the network has changed.
    pub(super) async fn hold(&mut self, is_open: bool) -> Result<(), Halt> {
        self.explorer.prober.tester.deadline = f64::INFINITY;
        let Plan { rates, caps, least } = self.plan();
        if !self.explorer.is_explained {
            self.widen_untried(&rates).await?;
        }
        self.cap(caps.as_ref());
        self.resume_rule(&rates);

        let Prober { tester, targets, .. } = &self.explorer.prober;
        let mut kinds = targets.iter().filter_map(|target| Some(target.soft?.kind));
        tester.running.exchange().insists = kinds.any(|kind| kind == Softness::Filled);
        let began = tester.running.now();
        let seconds = HOLD_SECONDS.max(HOLD_CYCLES * tester.flows.most(|flow| flow.cycle));
        let mut was_amiss = false;
        let ends = if is_open { began + seconds + BIN_SHARE * began } else { f64::INFINITY };
        while let left @ 0.001.. = ends - self.explorer.prober.tester.running.now() {
            let delivered = self.delivered_over(left.min(seconds / 4.0)).await?;
            let prober = &self.explorer.prober;
            for block in self.chart.blocks.iter_mut().filter(|block| delivered[&block.target] > 0.0)
            {
                block.lifted_at.get_or_insert(prober.tester.running.now());
            }
            let has_grown =
                prober.known.links.iter().any(|link| {
                    load_on(&link.charted.measured, &delivered) > link.charted.upper_pps
                });
            let has_fallen = self.worth(&delivered) < least;
            // A token bucket, or a host that stalls, does either once.
            if std::mem::replace(&mut was_amiss, has_grown || has_fallen) && was_amiss {
                self.cap(None);
                // What was measured still bounds a network that has shrunk, unless there is time to do better.
                let now = self.explorer.prober.tester.running.now();
                let has_time = self.explorer.is_explained && now + began < self.trials_end();
                if has_grown || has_time {
                    self.give_way(Halt::Changed).await?;
                    return Err(Halt::Changed);
                }
            }
        }
        Ok(())
    }

    fn worth(&self, rates: &Offer) -> f64 {
        rates.iter().map(|(&target, pps)| self.explorer.prober.values[target] * pps).sum()
    }

    fn plan(&self) -> Plan {
        let Explorer { prober, priors, is_explained, .. } = &self.explorer;
        let ruled = priors.iter().map(|prior| prior.pps).enumerate().collect();
        // A target that was starved still shows what it got before that.
        let ruled = prober.known.within_widest(prober.known.allowed(&ruled));
        // Where links are missing, no target is taken to get much more than it has been seen to.
        let seen = |(target, reached): (usize, &f64)| Constraint {
            targets: vec![target],
            pps: reached.max(UNTRIED * priors[target].pps),
        };
        let seen =
            Vec::from_iter(prober.reached.iter().enumerate().map(seen).filter(|_| !is_explained));
        let widest = Vec::from_iter(prober.known.links.iter().map(|link| Constraint {
            pps: (1.0 + HEADROOM) * link.charted.upper_pps,
            ..link.charted.measured.clone()
        }));
        let has_news = (!widest.is_empty() || prober.has_widened()) && !prober.has_met_others();
        let best = prober.rates_to_hold(prober.known.measured().chain(&seen));
        let caps = prober.rates_to_hold(widest.iter().chain(&seen));
        // The optimum shares evenly, and so is held wherever it is no worse.
        let is_better = |(rates, caps): &(Offer, Offer)| match is_explained {
            true => self.worth(caps) > (1.0 + GAIN) * self.worth(&ruled),
            false => has_news && self.worth(rates) > (1.0 + GAIN) * self.worth(&ruled),
        };
        let Some((rates, mut caps)) = best.zip(caps).filter(is_better) else {
            return Plan { rates: ruled, caps: None, least: 0.0 };
        };
        if *is_explained {
            return Plan { least: (1.0 - FALL) * self.worth(&rates), rates, caps: Some(caps) };
        }
        // Only those that lose out on a known link are kept down, and the rule sorts out the rest.
        for target in prober.live() {
            let gives_way = |pps: f64| {
                pps < priors[target].pps && prober.known.measured().any(|link| link.has(target))
            };
            let cap = caps.entry(target).or_default();
            *cap = if gives_way(*cap) { *cap } else { f64::INFINITY };
        }
        Plan { least: self.worth(&ruled), rates, caps: Some(caps) }
    }

    /// Where more flows got more, gives some to the other targets that have a part in `rates`.
    async fn widen_untried(&mut self, rates: &Offer) -> Result<(), Halt> {
        let (prober, priors) = (&mut self.explorer.prober, &self.explorer.priors);
        let is_due = |&target: &usize| {
            prober.has_widened()
                && priors[target].may_widen
                && !prober.tester.flows.is_widened(target)
                && rates.get(&target).is_some_and(|&pps| pps >= WORTH_FLOWS * total(rates))
        };
        let wanted = |target| (target, more_than(prober.tester.flows.carrying(target).len()));
        let due = Vec::from_iter(prober.live().filter(is_due).map(wanted));
        for &(target, wanted) in &due {
            ask_for_flows(prober, target, wanted);
        }
        for (target, wanted) in due {
            let ports = open_flows(prober, target, wanted).await?;
            prober.tester.flows.widen(target, ports);
        }
        Ok(())
    }

    /// Caps each target's flows at its rate in `caps`, or else at what our own limits allow it.
    fn cap(&mut self, caps: Option<&Offer>) {
        let prober = &self.explorer.prober;
        let mut most: Offer =
            (0..prober.values.len()).map(|target| (target, f64::INFINITY)).collect();
        let binds = |(limit, kind): &&(Constraint, OwnLimit)| {
            limit.targets.len() == 1 && matches!(kind, OwnLimit::Cap | OwnLimit::Guard)
        };
        for (limit, _) in prober.known.own_limits.iter().filter(binds) {
            most.entry(limit.targets[0]).and_modify(|pps| *pps = pps.min(limit.pps));
        }
        if let Some(caps) = caps {
            for (target, pps) in most.iter_mut().filter(|&(&target, _)| prober.values[target] > 0.0)
            {
                *pps = pps.min(caps.get(target).map_or(0.0, |&pps| pps));
            }
        }
        for (index, pps) in prober.tester.flows.share_out(&most) {
            self.tell(Adjustment::Cap { index, pps });
        }
        self.chart.hold.iter_mut().for_each(|hold| hold.was_capped |= caps.is_some());
    }

    fn resume_rule(&mut self, rates: &Offer) {
        for index in self.explorer.prober.tester.flows.drop_spares() {
            self.tell(Adjustment::Retire { index });
        }
        let prober = &self.explorer.prober;
        let mut all: Offer = (0..prober.values.len()).map(|target| (target, 0.0)).collect();
        all.extend(rates);
        for (index, pps) in prober.tester.flows.share_out(&all) {
            self.tell(Adjustment::Restart { index, pps });
        }
        self.tell(Adjustment::ResumeRule);
    }

    /// What each target delivers of the packets that are counted in the next `seconds`.
    async fn delivered_over(&mut self, seconds: f64) -> Result<Offer, Halt> {
        let tester = &mut self.explorer.prober.tester;
        let before = Vec::from_iter(tester.flows.iter().copied());
        tester.wait(seconds, |_, _| false).await?;
        let mut delivered = Offer::new();
        for flow in before {
            let (then, now) = (flow.progress, tester.flows.get(flow.plan.index).progress);
            // Neither a queue that fills nor one that drains adds to it.
            let over = (now.until - then.until).max(now.arrived_at - then.arrived_at);
            *delivered.entry(flow.plan.target).or_default() +=
                (now.acked - now.lost - then.acked + then.lost) / over.max(seconds / 2.0);
        }
        Ok(delivered)
    }
}
