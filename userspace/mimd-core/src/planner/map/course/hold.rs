//! The rule after the trials. It goes on from the best rates, which measures their links once more.

use super::{
    Course,
    plan::{HEADROOM, Plan},
};
use crate::{
    control::Adjustment,
    evidence::{OwnLimit, Softness},
    packing::Constraint,
    planner::map::{
        fill::{ask_for_flows, more_than, open_flows},
        known::load_on,
        outcome::{Offer, total},
        running::Halt,
    },
    settings::Settings,
    summary::SHORTEST_PROMISE,
};

/// A hold has so many seconds and so many feedback delays at least. A result's bins grow with the run, and
/// one of them may be lost to the trials, so it has this share of the time so far too.
pub(super) const HOLD_SECONDS: f64 = 1.15 * SHORTEST_PROMISE;
const HOLD_CYCLES: f64 = 10.0;
/// One that promises nothing gives way to the second measure of its links, down to so many seconds.
const SHORTEST_HOLD: f64 = 0.8;
pub(in crate::planner::map) const BIN_SHARE: f64 = 0.05;
/// From this share of the run on, its rates may be the result's.
const LAST_PART: f64 = 0.72;
/// The last look at what it delivers is so many seconds before the run ends.
pub(in crate::planner::map) const LAST_LOOK: f64 = 0.03;
/// A target that no trial has pushed is worth more flows from this share of the total on.
const WORTH_FLOWS: f64 = 0.05;

impl Course {
    /// Has the rule go on from the best rates: to the end of the run or, if that is open, for long enough
    /// to measure them. It is halted if the network has changed since the trials.
    pub(super) async fn hold(&mut self) -> Result<(), Halt> {
        let tester = &mut self.explorer.prober.tester;
        (tester.deadline, tester.allowance.kept) = (f64::INFINITY, 0.0);
        let mut plan = self.plan();
        if !plan.is_proven {
            self.widen_untried(&plan.rates).await?;
        }
        let is_blocked = self.resume_rule(&plan);
        let tester = &mut self.explorer.prober.tester;
        tester.wait(tester.flows.relay().lead, |_, _| false).await?;

        let (now, cycle) = (tester.running.now(), tester.flows.most(|flow| flow.cycle));
        let seconds = HOLD_SECONDS.max(HOLD_CYCLES * cycle);
        // A budget that ends before long sets the run's duration.
        let last = now + tester.allowance.seconds_of(&tester.flows, &plan.rates);
        let auto = self.settings.auto && last > now + 2.0 * seconds;
        let duration = self.settings.duration.min(last);
        let is_promise = auto || self.may_be_met() || !self.aim.contracts.is_empty();
        let shortest = now + if is_promise { seconds } else { SHORTEST_HOLD } + BIN_SHARE * now;
        // The hosts of a mesh end at different times, so the result stops short of its last bin.
        let shortest = shortest + if self.mesh.is_some() { BIN_SHARE / 2.0 * now } else { 0.0 };
        let caps = plan.last_caps.as_ref().or(plan.caps.as_ref());
        // The links of a mesh have been filled twice already.
        let unwatched = if self.mesh.is_some() {
            Vec::new()
        } else {
            self.pack(self.unwatched(&plan.rates, caps))
        };
        self.chart.awaits_recheck = !unwatched.is_empty();
        let ends = match auto {
            // A guard may lift within a usual run.
            true if is_blocked => shortest.max(Settings::default().duration),
            true => shortest,
            false if unwatched.is_empty() => duration - LAST_LOOK,
            false => shortest,
        };
        if plan.last_caps.is_some() {
            if !auto {
                self.watch(&mut plan, LAST_PART * duration, seconds / 4.0).await?;
            }
            if plan.caps.is_some() {
                plan.caps = plan.last_caps.take();
                self.cap(plan.caps.as_ref());
                self.restart(&plan.rates);
            }
        }
        self.watch(&mut plan, ends, seconds / 4.0).await?;
        if unwatched.is_empty() {
            self.chart.held_until = self.mesh.as_ref().map(|_| self.now());
            return Ok(());
        } else if !auto {
            // Only now are the rule's rounds known.
            self.watch(&mut plan, duration - self.recheck_seconds(&unwatched), seconds / 4.0)
                .await?;
        }
        let checked = self.recheck(&unwatched).await;
        self.cap(plan.caps.as_ref().filter(|_| checked.is_ok()));
        self.tell(Adjustment::ResumeRule);
        if let Err(halt) = checked {
            self.give_way(halt).await?;
        }
        checked
    }

    /// Returns whether some target is still blocked.
    fn resume_rule(&mut self, plan: &Plan) -> bool {
        self.cap(plan.caps.as_ref());
        for index in self.explorer.prober.tester.flows.drop_spares() {
            self.tell(Adjustment::Retire { index });
        }
        self.restart(&plan.rates);
        self.tell(Adjustment::ResumeRule);
        let prober = &self.explorer.prober;
        let mut kinds = prober.targets.iter().filter_map(|target| Some(target.soft?.kind));
        let mut exchange = prober.tester.running.exchange();
        // After the long trials of a mesh its base delays are out of date, and its caps keep queues short.
        let is_capped_mesh = self.mesh.is_some() && plan.is_proven && plan.caps.is_some();
        exchange.wishes.insists = is_capped_mesh || kinds.any(|kind| kind == Softness::Filled);
        exchange
            .wishes
            .blocks
            .extend(self.chart.blocks.extract_if(.., |block| block.lifted_at.is_none()));
        !exchange.wishes.blocks.is_empty()
    }

    /// Compares what is delivered with `plan` every so many `seconds`, `until` then.
    async fn watch(&mut self, plan: &mut Plan, until: f64, seconds: f64) -> Result<(), Halt> {
        let (mut was_amiss, mut has_grown) = (false, false);
        while let left @ 0.001.. = if has_grown { seconds } else { until - self.now() } {
            let delivered = match self
                .explorer
                .prober
                .tester
                .delivered_over(left / (left / seconds).ceil())
                .await
            {
                // The run has ended before it could tell growth from a burst.
                Err(_) if has_grown => return self.start_over(seconds).await,
                delivered => delivered?,
            };
            let prober = &self.explorer.prober;
            let got = |target: usize| delivered.get(&target).copied().unwrap_or(0.0);
            let passed = |(&target, pps): (&usize, &f64)| {
                (target, pps / (1.0 - prober.tester.background_loss(target)))
            };
            let passed: Offer = delivered.iter().map(passed).collect();
            let mut links = prober.known.links.iter().map(|link| &link.charted);
            has_grown = links.any(|link| {
                load_on(&link.measured, &passed) > link.upper_pps.midpoint(link.measured.pps)
            });
            let is_short = |(target, pps): (&usize, &f64)| {
                plan.rates.get(target).is_some_and(|planned| planned > pps)
                    && got(*target) < (1.0 - HEADROOM) * pps
            };
            let has_fallen =
                prober.worth(&passed) < plan.least || self.aim.contracts.iter().any(is_short);
            // A token bucket, or a host that stalls, does either once.
            let is_amiss = std::mem::replace(&mut was_amiss, has_grown || has_fallen) && was_amiss;
            // What was measured still bounds a network that has shrunk, unless there is time to do better.
            let has_time = plan.is_proven && self.now() + plan.made_at < self.trials_end();
            if is_amiss && (has_grown || has_time) {
                return self.start_over(seconds).await;
            } else if has_fallen && (is_amiss || !plan.is_proven) && self.aim.contracts.is_empty() {
                self.chart.fell_at = plan.is_proven.then(|| self.now() - 2.0 * seconds);
                (plan.caps, plan.least) = (None, 0.0);
                self.cap(None);
                if !plan.is_proven {
                    let between =
                        |(&target, pps): (&usize, &f64)| (target, pps.midpoint(got(target)));
                    self.restart(&plan.ruled.iter().map(between).collect());
                }
            }
        }
        Ok(())
    }

    /// Forgets the links of a network that changed so many seconds `ago`.
    async fn start_over(&mut self, ago: f64) -> Result<(), Halt> {
        self.cap(None);
        self.give_way(Halt::Changed).await?;
        self.chart.changed_at = Some(self.now() - ago);
        Err(Halt::Changed)
    }

    /// Where more flows got more, gives some to the other targets that have a part in `rates`.
    async fn widen_untried(&mut self, rates: &Offer) -> Result<(), Halt> {
        let (prober, priors) = (&mut self.explorer.prober, &self.explorer.priors);
        let least = if prober.has_widened() { WORTH_FLOWS * total(rates) } else { f64::INFINITY };
        let is_due = |&target: &usize| {
            priors[target].may_widen
                && !prober.tester.flows.is_widened(target)
                && rates.get(&target).is_some_and(|&pps| pps >= least)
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
    pub(super) fn cap(&mut self, caps: Option<&Offer>) {
        let prober = &self.explorer.prober;
        let mut most: Offer =
            (0..prober.values.len()).map(|target| (target, f64::INFINITY)).collect();
        let binds = |(limit, kind): &&(Constraint, OwnLimit)| {
            limit.targets.len() == 1 && matches!(kind, OwnLimit::Cap | OwnLimit::Guard)
        };
        for (limit, _) in prober.known.own_limits.iter().filter(binds) {
            most.entry(limit.targets[0]).and_modify(|pps| *pps = pps.min(limit.pps));
        }
        // A target that fell silent is kept down by whoever watches for that.
        most.retain(|&target, _| prober.values[target] > 0.0);
        if let Some(caps) = caps {
            for (target, pps) in &mut most {
                *pps = pps.min(caps.get(target).map_or(0.0, |&pps| pps));
            }
        }
        prober.tester.cap(&most);
        self.chart.was_capped |= caps.is_some();
        prober.tester.running.exchange().wishes.is_sorted = caps.is_some();
    }

    fn restart(&self, rates: &Offer) {
        let prober = &self.explorer.prober;
        let mut all: Offer = (0..prober.values.len()).map(|target| (target, 0.0)).collect();
        all.extend(rates);
        prober.tester.restart(&all);
    }
}
