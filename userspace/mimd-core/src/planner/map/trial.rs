//! Runs a trial until its outcome is steady: queues and token buckets have filled, and the sender kept up.

use super::{
    attempt::Attempt,
    flows::Flows,
    outcome::{BEYOND_CHANCE, Offer, Outcome, Passage, total},
    running::{Halt, Running},
};
use crate::background::Background;

/// The longest wait for token buckets to run empty.
pub(super) const LONGEST_CREDIT: f64 = 3.0;
/// A trial whose halves differ is run up to so many times.
const TRIES: usize = 4;
/// Halves that differ by this share, besides chance, are the same.
const STEADY: f64 = 0.01;
/// A sender that is held up for this share of a trial spoils it, and so does one that sheds this share.
const STALLED: f64 = 0.1;
const SHED: f64 = 0.02;
#[derive(Debug)]
pub(super) struct Tester {
    pub(super) running: Running,
    pub(super) flows: Flows,
    /// By target.
    pub(super) background: Vec<Background>,
    /// No trial begins that would end after this.
    pub(super) deadline: f64,
    /// For how long token buckets have been seen to hide an overload.
    pub(super) credit: f64,
    /// When queues are rid of the last trial.
    pub(super) drained_at: f64,
    /// The highest total that the sender has kept up.
    pub(super) most_sent: f64,
    pub(super) trials: usize,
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
    pub(super) fn new(running: Running, flows: Flows, targets: usize, deadline: f64) -> Self {
        let background = vec![Background::default(); targets];
        Self {
            running,
            flows,
            background,
            deadline,
            credit: 0.0,
            drained_at: 0.0,
            most_sent: 0.0,
            trials: 0,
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
            } else if now >= self.deadline {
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
            if attempt.shed > SHED {
                shed += 1;
                // The same total may have passed before, on a machine that had less else to do.
                if shed == if total(offer) > self.most_sent { 2 } else { 2 * TRIES } {
                    return Err(Halt::Sender(total(offer) * (1.0 - attempt.shed)));
                }
                continue;
            }
            let (drift, Attempt { whole, .. }) = (attempt.drift(), attempt);
            if drift == 0.0 && whole.stalled < STALLED {
                self.most_sent = self.most_sent.max(total(offer));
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
