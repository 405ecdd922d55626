//! Each target with no other loaded. Only that shows by counts that a link is its own, and that one flow can fill it.

use super::{
    Gentle, HOLD_SECONDS,
    gauge::{count, is_held, weights},
    line::{SAME, Use},
    swing::{self, Count, LinkShare},
};
use crate::{
    control::{Adjustment, Restraint},
    evidence::OwnLimit,
    ledger::FlowProgress,
    plan::FlowPlan,
    planner::map::{
        fill::MORE_PORTS,
        flows::Flows,
        outcome::{BEYOND_CHANCE, Offer, Outcome},
        prober::OVERLOADED,
        running::Halt,
        trial::TRIES,
        ways::Lulls,
    },
    settings::Settings,
    summary::SHORTEST_PROMISE,
};

/// The share of a target's rate that further flows take over.
const HANDED_OVER: f64 = 0.25;
/// The total then begins this share higher, so that it takes a full link to keep it the same.
const EXCESS: f64 = 0.05;
/// A total that is this share higher has risen, and need not be measured.
const RISEN: f64 = 0.12;
/// A total is measured after so many lags at a full link, over so many lags, and over so many packets.
const SETTLING_LAGS: f64 = 4.0;
const COUNTED_LAGS: f64 = 8.0;
const COUNTED_PACKETS: f64 = 200.0;
/// None takes more seconds than these to be measured, or to come to its link.
const LONGEST_COUNT: f64 = 1.0;
const LONGEST_RISE: f64 = 1.0;

/// Flows that come this share of its wait sooner than a target's own are not in its queue.
const OWN_QUEUE: f64 = 0.3;
/// A policer is offered so many times its rate, if the run then stays within this share of its cap on loss.
const PUSH: f64 = 1.15;
const PLANNED_LOSS: f64 = 0.8;

/// What came of handing load over to further flows.
enum Widened {
    Same,
    Rose(f64),
    Unknown,
}

/// The far end's clock less ours, for the last packet that `flow` timed. That was the first of its round, in which each has any place.
fn delay(flow: &FlowProgress) -> f64 {
    flow.arrived_at
        - flow.until
        - flow.round_seconds / (1.0 + (flow.rate * flow.round_seconds).max(1.0))
}

/// Our share of a policer that had `passed` so many packets a second of those `sent`, and was then `pushed`. Of each
/// packet more that is offered, the share that others had gets through.
fn share_of(pushed: &Outcome, sent: f64, passed: f64) -> LinkShare {
    let more = (pushed.sum(|own| own.sent) - sent).max(f64::MIN_POSITIVE) * passed / sent;
    LinkShare {
        value: 1.0 - PUSH * (pushed.total() - passed) / more,
        deviation: PUSH * pushed.tolerance() / BEYOND_CHANCE / more,
    }
}

impl Gentle {
    /// About how long the check of a target takes that needs no gauge of its own.
    pub(super) fn check_seconds(&self) -> f64 {
        (2.0 * SETTLING_LAGS + COUNTED_LAGS + 6.0) * self.lag() + 0.1
    }

    pub(super) async fn try_each_alone(&mut self) -> Result<(), Halt> {
        let (mut order, is_only) = (self.live.clone(), self.live.len() == 1);
        // Those that seem to have their links to themselves are quick to check, and so are others' queues.
        let lines = &self.lines;
        order.sort_by_key(|&target| {
            (!lines[target].seems_quiet(), lines[target].usage != Use::Overrun)
        });
        for target in order {
            let mut is_gauged_alone = is_only;
            loop {
                let line = &self.lines[target];
                let is_at_cap = line.pps > (1.0 - SAME) * self.tester.flows.cap(target);
                let is_known = match line.usage {
                    Use::Full(_) if !is_gauged_alone && !line.seems_quiet() => false,
                    Use::Full(_) | Use::Policed => self.check(target, is_gauged_alone).await?,
                    Use::Own(OwnLimit::Cap) if is_at_cap => true,
                    Use::Overrun => line.is_alone_known,
                    _ => is_gauged_alone,
                };
                if is_known {
                    break;
                }
                is_gauged_alone = true;
                self.lines[target].usage = Use::Unknown;
                self.load_only(target, self.lines[target].pps, f64::INFINITY);
                self.fill(&[target]).await?;
                self.gauge(&[target]).await?;
                self.keep_contract(target).await?;
            }
            let line = &mut self.lines[target];
            line.is_alone_known = true;
            if line.usage == Use::Busy && line.others_make_way {
                line.usage = Use::Overrun;
            }
        }
        Ok(())
    }

    /// Has the others rest, and `target` grow from `pps` up to `most`.
    fn load_only(&mut self, target: usize, pps: f64, most: f64) {
        self.loaded = vec![target];
        self.lines[target].resume();
        let cap = |&other: &usize| (other, if other == target { most } else { 0.0 });
        self.tester.cap(&self.live.iter().map(cap).collect());
        self.tester.restart(&Offer::from([(target, pps)]));
    }

    /// Lets `target`, which alone has load, go on for as long as a promise takes, if it has room for its contract.
    async fn keep_contract(&mut self, target: usize) -> Result<(), Halt> {
        let line = &self.lines[target];
        if self.contract_alone(target).is_some_and(|pps| line.pps >= pps) {
            self.deliver_for(SHORTEST_PROMISE).await?;
        }
        Ok(())
    }

    /// Checks that `target` gets no more alone and on more flows. Returns whether it need not be gauged again.
    async fn check(&mut self, target: usize, is_gauged_alone: bool) -> Result<bool, Halt> {
        // Right after a push, a policer has no tokens that would pass for room.
        if is_gauged_alone && self.lines[target].usage == Use::Policed {
            let has_policer = self.push(target).await?;
            if !has_policer || !matches!(self.lines[target].usage, Use::Full(_)) {
                return Ok(has_policer);
            }
        }
        let plans = self.tester.flows.scouts(target, MORE_PORTS);
        plans.iter().for_each(|&plan| self.open(plan));
        let widened = self.widen(target, &plans).await;
        plans.iter().for_each(|plan| self.tester.tell(Adjustment::Retire { index: plan.index }));
        let line = &mut self.lines[target];
        match widened? {
            _ if line.usage == Use::Overrun => return Ok(true),
            Widened::Same => {
                line.ports = Some(plans.len() + self.tester.flows.carrying(target).len());
                return Ok(line.usage != Use::Policed || self.push(target).await?);
            }
            Widened::Rose(pps) if is_gauged_alone => line.wider_pps = Some(pps),
            Widened::Rose(_) | Widened::Unknown => {}
        }
        Ok(is_gauged_alone)
    }

    /// Hands a part of the load of `target` to `scouts`, and has the rule fill its link again beside them.
    async fn widen(&mut self, target: usize, scouts: &[FlowPlan]) -> Result<Widened, Halt> {
        let (pps, lag) = (self.lines[target].pps, self.goal_of(target).lag);
        let are_open = |flows: &Flows, _| scouts.iter().all(|plan| flows.is_open(plan.index));
        if scouts.is_empty() || !self.tester.wait(LONGEST_RISE + 4.0 * lag, are_open).await? {
            return Ok(Widened::Unknown);
        }
        self.set_goal(true);
        let (handed, kept) = (HANDED_OVER * pps, (1.0 - HANDED_OVER) * pps);
        for plan in scouts {
            self.tester
                .tell(Adjustment::Scout { index: plan.index, pps: handed / scouts.len() as f64 });
        }
        let room = self.tester.flows.cap(target) - handed;
        // After a rest, the drift of the clocks could pass for a queue.
        if self.is_stale(target) {
            self.load_only(target, kept, kept);
            self.rebase(&[target]).await?;
        }
        self.set_lulls(Lulls::None);
        self.load_only(target, kept + EXCESS * pps, room.min(kept + 1.25 * RISEN * pps));
        self.tester.trials += 1;

        let began = self.now();
        let has_risen =
            |flows: &Flows| flows.sum(target, |flow| flow.delivered_rate) > kept + RISEN * pps;
        let is_over = |flows: &Flows, _| is_held(flows, target, began) || has_risen(flows);
        if !self.tester.wait(LONGEST_RISE + SETTLING_LAGS * lag, is_over).await? {
            return Ok(Widened::Unknown);
        }
        let seconds = (COUNTED_PACKETS / pps).min(LONGEST_COUNT).max(COUNTED_LAGS * lag);
        let error = 2.0 / (seconds * pps);
        for _ in 0..TRIES {
            self.pause(SETTLING_LAGS * lag).await?;
            let Some((total, was_full)) = self.count_with(target, scouts, handed, seconds).await?
            else {
                continue;
            };
            return Ok(match total / pps - 1.0 {
                // Where loss steers, the rule may have left the link that much under its rate.
                rise if rise > EXCESS + SAME + error && !self.lines[target].loses() => {
                    Widened::Rose(total)
                }
                rise if was_full && (-RISEN..SAME + error).contains(&rise) => Widened::Same,
                _ => Widened::Unknown,
            });
        }
        Ok(Widened::Unknown)
    }

    /// What `target` delivers over so many `seconds` with `scouts`, which send `handed` together, and whether its link
    /// was full; or nothing, if the sender was held up. Notes whether they wait in its queue.
    async fn count_with(
        &mut self,
        target: usize,
        scouts: &[FlowPlan],
        handed: f64,
        seconds: f64,
    ) -> Result<Option<(f64, bool)>, Halt> {
        let is_policed = self.lines[target].loses();
        if is_policed {
            self.next_loss(target).await?;
        }
        let each = |flows: &Flows| {
            Vec::from_iter(scouts.iter().map(|plan| flows.get(plan.index).progress))
        };
        let (weights, before) = (weights(&self.tester.flows, target), each(&self.tester.flows));
        let mut counts = vec![count(&self.tester.flows, target, &weights)];
        let (ends, mut waits, mut sooner) = (self.now() + seconds, 0.0, Vec::new());
        let mut last = before.clone();
        while self.now() < ends {
            self.look().await?;
            let flows = &self.tester.flows;
            let own = flows.mean(target, delay);
            for (_, now) in
                last.iter().zip(each(flows)).filter(|(then, now)| now.until > then.until)
            {
                sooner.push(own - delay(&now));
                waits += flows.mean(target, |flow| flow.wait);
            }
            last = each(flows);
            counts.push(count(flows, target, &weights));
        }
        if is_policed {
            self.next_loss(target).await?;
        }
        let goal = self.goal().wait();
        counts.dedup_by(|later, earlier| later.sent_at <= earlier.sent_at);
        if swing::stalls(&counts, goal).contains(&true) {
            return Ok(None);
        }
        let (goals, is_apart) =
            (waits / sooner.len() as f64 / goal, sooner.iter().sum::<f64>() > OWN_QUEUE * waits);
        self.lines[target].has_own_queue = goals > 1.0 && is_apart;
        // A flow waits for a packet on a link that has room, and for two among its own.
        let packets = Restraint::MOST_VALUE * goal * self.lines[target].pps;
        let has_stood = goals > 0.5 && packets > if is_apart { 2.0 } else { 1.0 };
        let [sent, lost] = before.iter().zip(&last).fold([0.0; 2], |[sent, lost], (then, now)| {
            [sent + now.acked - then.acked, lost + now.lost - then.lost]
        });
        let own = count(&self.tester.flows, target, &weights).pps_since(counts[0]);
        Ok(Some((own + handed * (1.0 - lost / sent.max(1.0)), is_policed || has_stood)))
    }

    /// Offers the policer of `target` more for a moment. It passes no more, unless others have to give some up. Returns
    /// whether there may be one.
    async fn push(&mut self, target: usize) -> Result<bool, Halt> {
        let pps = self.lines[target].pps;
        if !self.may_push(target, PUSH * pps, pps) {
            return Ok(true);
        }
        let Some(first) = self.next_loss(target).await? else { return Ok(false) };
        self.pause(COUNTED_LAGS * self.lag()).await?;
        let Some(last) = self.next_loss(target).await? else { return Ok(false) };
        let pps = last.pps_since(first);
        let pushed = self.offer(target, PUSH * pps).await?;
        let sent = pushed.sum(|own| own.sent);
        self.lines[target].is_policed = sent > pps && pushed.overload() > OVERLOADED;
        if !self.lines[target].is_policed {
            return Ok(false);
        }
        let share = share_of(&pushed, pps, pps);
        (self.lines[target].usage, self.lines[target].pps) =
            (Use::Full(share), pps.min(pushed.total()));
        // More also gets through where the rule had left room, as it does for a bad cable's loss. No such room is left now.
        if Use::of(share) == Use::Busy && self.may_push(target, PUSH * sent, pushed.total()) {
            let harder = self.offer(target, PUSH * sent).await?;
            if Use::of(share_of(&harder, sent, pushed.total())) == Use::Busy {
                self.lines[target].usage = Use::Busy;
            }
        }
        Ok(true)
    }

    /// Whether the caps allow a push of `target` to `pps`, of which so many may have `passed`.
    fn may_push(&self, target: usize, pps: f64, passed: f64) -> bool {
        let way = self.way_of(target);
        let most = way.max_rate.map_or(f64::INFINITY, |cap| cap.pps(way.frame_size));
        let seconds = 2.0 * self.tester.half_seconds(&Offer::from([(target, passed)])) + self.lag();
        pps <= most.min(self.tester.flows.cap(target)) && self.may_lose((pps - passed) * seconds)
    }

    /// Sends `pps` to `target` for one trial.
    async fn offer(&mut self, target: usize, pps: f64) -> Result<Outcome, Halt> {
        self.tester.tell(Adjustment::PauseRule);
        self.tester.cap(&Offer::from([(target, f64::INFINITY)]));
        let dealt = self.tester.flows.deal(&Offer::from([(target, pps)]));
        let attempt = self.tester.attempt(&dealt, 1.0).await;
        self.tester.tell(Adjustment::ResumeRule);
        Ok(attempt?.whole)
    }

    /// The counts of `target` once it has lost another packet, unless that takes long. A token bucket is empty then, and so
    /// adds nothing between two such counts.
    async fn next_loss(&mut self, target: usize) -> Result<Option<Count>, Halt> {
        let lost = |course: &Self| course.tester.flows.sum(target, |flow| flow.lost);
        let (before, flows) = (lost(self), &self.tester.flows);
        let even = vec![1.0 / flows.carrying(target).len() as f64; flows.carrying(target).len()];
        let has_lost = self.wait(LONGEST_RISE, |course| lost(course) > before).await?;
        Ok(has_lost.then(|| count(&self.tester.flows, target, &even)))
    }

    /// Whether the run stays under its cap on loss if it loses so many `packets` more.
    fn may_lose(&self, packets: f64) -> bool {
        let Some(most) = Restraint::loss_cap(&self.ways[0]) else { return true };
        let Settings { duration, auto, .. } = self.ways[0];
        let counted = self.live.iter().map(|&target| self.tester.flows.counted(target));
        let [sent, lost] = counted.fold([0.0; 2], |sum, own| [sum[0] + own[0], sum[1] + own[1]]);
        let together: f64 = self.lines.iter().filter_map(|line| line.together_pps).sum();
        let is_last =
            self.live.iter().filter(|&&target| !self.lines[target].is_alone_known).count() == 1;
        let held = if is_last && !auto { duration - self.now() } else { HOLD_SECONDS };
        lost + packets < PLANNED_LOSS * most * (sent + together * held)
    }
}
