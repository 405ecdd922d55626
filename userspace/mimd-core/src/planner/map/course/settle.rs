//! The rule before the trials, which gives them the scale of the rates.

use super::{Course, hold::HOLD_SECONDS, silent::is_silent};
use crate::{
    background::Background,
    control::{MOST_BACKGROUND, OPENING_ENDS, STRAINED},
    evidence::{MapGap, OwnLimit},
    ledger::FlowProgress,
    packing::Constraint,
    planner::map::{
        allowance::HOLD_BYTES,
        attempt::{HALF_ROUNDS, HALF_SECONDS},
        flows::{Flow, Flows},
        is_needed,
        running::Halt,
        trial::Tester,
    },
    settings::Settings,
};

/// The rule has found its scale once all flows are strained, so many feedback delays after the low-load phase.
const SETTLING_CYCLES: f64 = 10.0;
/// Trials begin by this share of a usual run if one flow in so many is, and by twice that in any case. Among
/// thousands, some always are by chance.
const FIRST_SHARE: f64 = 0.25;
const ONE_IN: usize = 20;
/// A budget that lasts for under so many seconds at the rates found is tight. Trials then begin once the rule has spent
/// the first of these shares and has filled the network, or else the second.
const TIGHT: f64 = 5.0;
const OPENING_BYTES: [f64; 2] = [0.1, 0.3];
/// The hold keeps so many seconds' worth of a budget at least.
const HOLD_WORTH: f64 = 0.4;
/// No link is found in fewer.
const FEWEST_TRIALS: f64 = 3.0;
/// On a slower link each would take many seconds.
const SLOWEST_PPS: f64 = 20.0;

/// The seconds of the two halves of a trial whose rounds have so many.
fn shortest_trial(round: f64) -> f64 {
    2.0 * HALF_SECONDS.max(HALF_ROUNDS * round)
}

impl Course {
    /// Waits until the rule, which has had the same load since `from`, has filled the network, and takes over
    /// what it found.
    pub(super) async fn settle(&mut self, from: f64) -> Result<(), Halt> {
        let (deadline, settings) = (self.trials_end(), self.settings);
        let prober = &mut self.explorer.prober;
        let opening_ends = OPENING_ENDS * settings.scheduled_seconds();
        let patience = FIRST_SHARE * settings.duration.min(Settings::default().duration);
        let is_held =
            |flow: &Flow| flow.progress.strain > STRAINED || flow.progress.rate >= flow.plan.max;
        let is_hurried = |Tester { allowance, flows, running, .. }: &Tester| {
            let spent = allowance.spent(flows);
            spent > OPENING_BYTES[0]
                && running.now() > flows.most(|flow| flow.low_load_until + flow.cycle)
                && TIGHT * allowance.a_second_of(flows, &flows.rates()) > 1.0
                && (spent > OPENING_BYTES[1] || flows.carriers().all(is_held))
        };
        let is_settled = |flows: &Flows, now: f64| {
            let loaded = || flows.carriers().filter(|flow| flow.plan.stop > now);
            let loaded_from = flows.most(|flow| flow.low_load_until).max(opening_ends).max(from);
            let cycles = (now - loaded_from) / flows.most(|flow| flow.cycle);
            let is_any_full =
                ONE_IN * loaded().filter(|flow| is_held(flow)).count() >= loaded().count().max(1);
            let is_late = now > from + patience * if is_any_full { 1.0 } else { 2.0 };
            cycles > 2.0
                && (is_late
                    || loaded().any(|flow| is_silent(flow, now))
                    || (cycles > SETTLING_CYCLES && loaded().all(is_held)))
        };
        prober.tester.deadline = deadline;
        while !is_settled(&prober.tester.flows, prober.tester.running.now())
            && !is_hurried(&prober.tester)
        {
            prober.tester.look().await?;
            for (target, highest) in prober.highest.iter_mut().enumerate() {
                *highest = highest.max(prober.tester.flows.sum(target, |flow| flow.acked_rate));
            }
        }
        let tester = &mut prober.tester;
        // Many slow flows have long rounds, and so long trials.
        let trial =
            shortest_trial(tester.round_seconds()) + tester.flows.most(|flow| flow.least_delay);
        if tester.running.now() + FEWEST_TRIALS * trial > tester.deadline && !settings.bufferbloat {
            return Err(Halt::OutOfTime);
        } else if tester.flows.carriers().map(|flow| flow.progress.delivered_rate).sum::<f64>()
            < SLOWEST_PPS
            && !tester.flows.carriers().any(|flow| is_silent(flow, tester.running.now()))
        {
            self.chart.gap = Some(MapGap::TooSlow);
            return Err(Halt::OutOfTime);
        }
        // No link is shared by enough targets to fill up before the sender does, so each would need its own trials.
        let slowest = shortest_trial(tester.flows.most(|flow| flow.round_seconds));
        let needed = self.loads.len() as f64 * FEWEST_TRIALS * slowest;
        let left = deadline.min(Settings::default().duration) - tester.running.now();
        let is_sender_full = tester.flows.carriers().all(|flow| flow.progress.is_shedding);
        if is_sender_full
            && needed > left
            && self.loads.len() > 1
            && !is_needed(&self.loads, &settings)
            && !settings.bufferbloat
        {
            let pps = tester.flows.carriers().map(|flow| flow.progress.delivered_rate).sum();
            let all = Constraint { targets: (0..self.loads.len()).collect(), pps };
            prober.known.own_limits.push((all, OwnLimit::Sender));
            self.chart.gap = Some(MapGap::Own(OwnLimit::Sender));
            return Err(Halt::OutOfTime);
        }
        for (target, prior) in self.explorer.priors.iter_mut().enumerate() {
            // The running mean lags behind a rate that has only just grown.
            let passed = |flow: &FlowProgress| match flow.lost > 0.0 {
                true => flow.delivered_rate,
                false => flow.delivered_rate.max(flow.rate.min(flow.acked_rate) / 2.0),
            };
            let has_stopped = self.loads[target].stop.is_some_and(|stop| stop <= from);
            prior.pps = if has_stopped { 0.0 } else { tester.flows.sum(target, passed) };
            let own = tester.flows.carrying(target).iter().map(|&index| tester.flows.get(index));
            let background = Background::sum(own.map(|flow| flow.progress.background));
            if background.lost <= MOST_BACKGROUND * background.sent {
                tester.background[target] = background;
            }
        }
        tester.drained_at = tester.running.now() + tester.flows.most(|flow| flow.cycle) / 2.0;
        let seconds = if self.may_be_met() { HOLD_SECONDS } else { HOLD_WORTH };
        let Tester { allowance, flows, .. } = &mut self.explorer.prober.tester;
        allowance.kept = HOLD_BYTES.max(seconds * allowance.a_second_of(flows, &flows.rates()));
        // Trials that cannot be finished would only take from the hold.
        if !allowance.allows(flows, &flows.rates(), FEWEST_TRIALS * trial) {
            allowance.kept = 1.0;
        }
        Ok(())
    }
}
