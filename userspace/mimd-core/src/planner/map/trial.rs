//! Runs a trial until its outcome is steady: queues and token buckets have filled, and the sender kept up.

use std::{collections::BTreeMap, ops::Range};

use super::{
    allowance::Allowance,
    attempt::Attempt,
    flows::{Flow, Flows},
    outcome::{BEYOND_CHANCE, Offer, Outcome, Passage, total},
    running::{Halt, Running},
};
use crate::{background::Background, control::Adjustment, evidence::MapGap, session::Change};

/// The longest wait for token buckets to run empty.
pub(super) const LONGEST_CREDIT: f64 = 3.0;
/// A primer is this share of what its targets delivered, for at least so many seconds.
pub(super) const PRIMER: f64 = 0.5;
const PRIMING: f64 = 0.012;
/// From so many on, it is not lengthened on suspicion.
const LONGEST_PRIMING: f64 = 0.1;
/// A trial whose halves differ is run up to so many times.
pub(super) const TRIES: usize = 4;
/// Halves that differ by this share, besides chance, are the same.
const STEADY: f64 = 0.01;
/// A search for a rate that fills a link makes trials of this share of the usual length.
pub(super) const SEARCH_STRETCH: f64 = 0.4;
/// A sender that is held up for this share of a trial spoils it.
const STALLED: f64 = 0.01;
/// A sender that is held up time and again is allowed so many times as much with each try, up to this share.
const MORE_STALLED: f64 = 4.0;
const MOST_STALLED: f64 = 0.1;
/// One that sheds this share of a trial spoils it.
const SHED: f64 = 0.02;
/// No token bucket that runs empty leaves a second half under this share of the first.
const BLOCKED: f64 = 0.02;
/// Fewer packets than these may all be in a slow link's queue.
const FEWEST_BLOCKED: f64 = 50.0;
#[derive(Debug)]
pub(super) struct Tester {
    pub(super) running: Running,
    pub(super) flows: Flows,
    /// By target.
    pub(super) background: Vec<Background>,
    /// No trial begins that would end after this.
    pub(super) deadline: f64,
    pub(super) allowance: Allowance,
    /// For how long token buckets have been seen to hide an overload.
    pub(super) credit: f64,
    /// The targets whose trials open with more load, and how much more. That empties a token bucket and
    /// starts a queue, for which a slight overload would take the whole trial.
    pub(super) primer: Offer,
    /// For how many seconds they do.
    pub(super) priming: f64,
    /// When queues are rid of the last trial.
    pub(super) drained_at: f64,
    /// The highest total that the sender has kept up.
    pub(super) most_sent: f64,
    /// The same by target.
    most_sent_to: Vec<f64>,
    /// See [`ChartedTarget::outage`](crate::evidence::ChartedTarget::outage).
    pub(super) outages: BTreeMap<usize, Range<f64>>,
    pub(super) trials: usize,
    /// The last trial that the sender could not keep up with.
    pub(super) last_shed: Outcome,
}

impl Attempt {
    /// How much more the second half fell short than the first, beyond what is steady.
    fn drift(&self) -> f64 {
        let [first, second] = &self.halves;
        let by_deficit = second.sum(Passage::deficit) - first.sum(Passage::deficit);
        let by_total = first.total() - second.total();
        // A full link's total stays as it is when the sender wavers, and an idle one's deficit does.
        let least = if by_deficit.abs() < by_total.abs() { by_deficit } else { by_total };
        let steady = STEADY * self.whole.total()
            + BEYOND_CHANCE * first.deviation().hypot(second.deviation());
        least - least.clamp(-steady, steady)
    }
}

impl Tester {
    pub(super) fn new(running: Running, flows: Flows, targets: usize) -> Self {
        let background = vec![Background::default(); targets];
        Self {
            running,
            flows,
            background,
            deadline: f64::INFINITY,
            allowance: Allowance::default(),
            credit: 0.0,
            primer: Offer::new(),
            priming: PRIMING,
            drained_at: 0.0,
            most_sent: 0.0,
            most_sent_to: vec![0.0; targets],
            outages: BTreeMap::new(),
            trials: 0,
            last_shed: Outcome::default(),
        }
    }

    /// Waits until `is_done`, or for `seconds`. Returns which.
    pub(super) async fn wait(
        &mut self,
        seconds: f64,
        is_done: impl Fn(&Flows, f64) -> bool,
    ) -> Result<bool, Halt> {
        let until = self.running.now() + seconds;
        loop {
            let now = self.running.now();
            if is_done(&self.flows, now) {
                return Ok(true);
            } else if now >= until {
                return Ok(false);
            } else if now >= self.deadline
                || !self.allowance.allows(&self.flows, &Offer::new(), 0.0)
            {
                return Err(Halt::OutOfTime);
            }
            self.look().await?;
        }
    }

    pub(super) async fn look(&mut self) -> Result<(), Halt> {
        let counts = self.running.look().await?;
        self.flows.update(self.running.now(), counts);
        Ok(())
    }

    /// What a course that was halted has run out of.
    pub(super) fn shortage(&self) -> MapGap {
        if self.allowance.has_run_out { MapGap::OutOfBytes } else { MapGap::OutOfTime }
    }

    pub(super) fn tell(&self, adjustment: Adjustment) {
        self.running.tell(Change::Adjust(adjustment));
    }

    /// Caps the flows of each target of `caps` at its rate there, within the caps that they began with.
    pub(super) fn cap(&self, caps: &Offer) {
        self.flows
            .share_out(caps)
            .into_iter()
            .for_each(|(index, pps)| self.tell(Adjustment::Cap { index, pps }));
    }

    /// Has the rule go on from `rates`, for the targets that have one.
    pub(super) fn restart(&self, rates: &Offer) {
        self.flows
            .share_out(rates)
            .into_iter()
            .for_each(|(index, pps)| self.tell(Adjustment::Restart { index, pps }));
    }

    /// What each target delivers of the packets that are counted in the next `seconds`.
    pub(super) async fn delivered_over(&mut self, seconds: f64) -> Result<Offer, Halt> {
        let before = Vec::from_iter(self.flows.iter().copied());
        self.wait(seconds, |_, _| false).await?;
        Ok(self.delivered_since(before, seconds))
    }

    /// The same since the flows stood as `before`, so many `seconds` ago.
    pub(super) fn delivered_since(&self, before: Vec<Flow>, seconds: f64) -> Offer {
        let mut delivered = Offer::new();
        for flow in before {
            let (then, now) = (flow.progress, self.flows.get(flow.plan.index).progress);
            // Neither a queue that fills nor one that drains adds to it.
            let over = (now.until - then.until).max(now.arrived_at - then.arrived_at);
            *delivered.entry(flow.plan.target).or_default() +=
                (now.acked - now.lost - then.acked + then.lost) / over.max(seconds / 2.0);
        }
        delivered
    }

    pub(super) fn drop_primer(&mut self) {
        (self.primer, self.priming) = (Offer::new(), PRIMING);
    }

    /// Lengthens the primer, since a token bucket has hidden a whole trial's overload. Returns whether it could.
    pub(super) fn prime_longer(&mut self) -> bool {
        let may_grow = !self.primer.is_empty() && self.priming < LONGEST_PRIMING;
        self.priming *= if may_grow { 3.0 } else { 1.0 };
        may_grow
    }

    /// Has the primer last long enough for the token bucket that ran empty in the first half of `attempt`.
    fn prime_for(&mut self, attempt: &Attempt) {
        let [first, second] = &attempt.halves;
        let half = (first.time.end - first.time.start) / 2.0;
        let hidden = (first.total() - second.total()) * half;
        self.priming =
            (self.priming + 2.0 * hidden / (PRIMER * second.total())).min(LONGEST_CREDIT);
    }

    /// Cuts the primer down to the token bucket that showed in `outcome`. More would be lost or, behind
    /// priorities, starve other targets for long. One that `is_large` shows only what it gained between two trials.
    pub(super) fn fit_primer(&mut self, outcome: &Outcome, is_large: bool) {
        let bucket = outcome.sum(|passage| passage.head_start).max(0.0);
        self.priming = match is_large {
            true => self.priming.max(LONGEST_PRIMING),
            false => self.priming.min(bucket / total(&self.primer) + PRIMING / 6.0),
        };
    }

    /// Has later trials wait for longer, since one of `seconds` hid an overload.
    pub(super) fn allow_for_credit(&mut self, seconds: f64) {
        self.credit = (self.credit + seconds).min(LONGEST_CREDIT);
    }

    /// Sends `offer`, for `stretch` times as long as usual, until that gives a steady outcome.
    pub(super) async fn trial(&mut self, offer: &Offer, stretch: f64) -> Result<Outcome, Halt> {
        let dealt = self.flows.deal(offer);
        let (mut unsteady, mut fell, mut shed) = (Vec::<(f64, Outcome)>::new(), false, 0);
        while unsteady.len() < TRIES {
            let attempt = self.attempt(&dealt, stretch).await?;
            let [first, second] = &attempt.halves;
            if second.total() < BLOCKED * second.sum(|own| own.offered) {
                for &target in offer.keys() {
                    self.outages.entry(target).or_insert(attempt.whole.time.clone());
                }
            }
            if let Some((&target, &pps)) = offer.first_key_value().filter(|_| offer.len() == 1)
                && pps > self.most_sent_to[target]
                && second.total() <= BLOCKED * first.total()
                && second.sum(|own| own.sent) * (second.time.end - second.time.start)
                    > FEWEST_BLOCKED
                && attempt.whole.stalled + attempt.shed < STALLED
            {
                return Err(Halt::Blocked(target, pps));
            }
            if attempt.shed > SHED {
                shed += 1;
                // The same total may have passed before, on a machine that had less else to do.
                if shed == if total(offer) > self.most_sent { 2 } else { 2 * TRIES } {
                    let ends = [dealt[0].0, dealt[dealt.len() - 1].0];
                    self.last_shed = attempt.whole;
                    return Err(Halt::Sender(total(offer) * (1.0 - attempt.shed), ends));
                }
                continue;
            }
            let drift = attempt.drift();
            let is_alone = offer.len() == 1 && attempt.whole.stalled < STALLED;
            if is_alone && drift > 0.0 && attempt.halves[1].overload() > 0.0 {
                self.prime_for(&attempt);
                // A search only needs to know that a link is full.
                if stretch <= SEARCH_STRETCH {
                    let [_, second] = attempt.halves;
                    return Ok(second);
                }
            }
            let whole = attempt.whole;
            let stalled = STALLED * MORE_STALLED.powi(unsteady.len() as i32);
            if drift == 0.0 && whole.stalled < stalled.min(MOST_STALLED) {
                self.most_sent = self.most_sent.max(total(offer));
                offer.iter().for_each(|(&target, &pps)| {
                    self.most_sent_to[target] = self.most_sent_to[target].max(pps)
                });
                return Ok(whole);
            }
            if std::mem::replace(&mut fell, drift > 0.0) && fell && self.credit < LONGEST_CREDIT {
                self.allow_for_credit((whole.time.end - whole.time.start) / stretch);
                (unsteady, fell) = (Vec::new(), false);
            } else {
                unsteady.push((drift.abs().max(whole.stalled * total(offer)), whole));
            }
        }
        let calmest = unsteady.into_iter().min_by(|a, b| a.0.total_cmp(&b.0));
        Ok(calmest
            .map(|(drift, outcome)| Outcome { wavering: drift / 2.0, ..outcome })
            .unwrap_or_default())
    }
}
