//! The part of a map that pursues contracts or fair shares.

use super::{Course, REPLAY};
use crate::planner::map::{
    balance,
    explore::Explorer,
    fill::PUSH,
    outcome::scaled,
    prober::{Prober, TELLING},
    running::Halt,
};

/// An aim is sent at this share of the room on known links, and is tried up to so many times in vain.
const LEVEL: f64 = 0.995;
const MOST_TRIES: usize = 3;

impl Course {
    /// Charts the links that the aim overloads, until it fits those that are known.
    pub(super) async fn make_way(&mut self) -> Result<(), Halt> {
        let mut failures = 0;
        while failures < MOST_TRIES {
            let (offer, ports) =
                (self.aim.offer(&self.explorer.prober, LEVEL), self.explorer.ports_in_use());
            let Explorer { prober, priors, .. } = &mut self.explorer;
            balance::even_out(prober, &offer, |target| priors[target].may_widen).await?;
            let outcome = prober.trial(&offer, 1.0).await?;
            if outcome.overload() < TELLING {
                break;
            }
            let is_new = self.explorer.explain(outcome).await?;
            failures += usize::from(!is_new && self.explorer.ports_in_use() == ports);
        }
        Ok(())
    }

    /// Sends the aim for as long as a replay or, where contracts are to hold, for the rest of the step.
    pub(super) async fn replay_aim(&mut self, may_explore: bool) -> Result<(), Halt> {
        // The last of the time is for the links.
        let tries = if may_explore { MOST_TRIES } else { usize::from(self.replay.is_none()) };
        for _ in 0..tries {
            if may_explore {
                self.explorer.prober.tester.deadline = self.duration - self.reserve();
                self.make_way().await?;
            }
            let (seconds, ends) = (self.replay_seconds(), self.duration - self.reserve());
            let prober = &mut self.explorer.prober;
            prober.tester.deadline = self.duration;
            let offer = self.aim.offer(prober, LEVEL);
            let lasting = |prober: &Prober, seconds: f64| {
                (seconds / 2.0 / prober.tester.half_seconds(&offer)).max(1.0)
            };
            let is_hopeless = prober.known.constraints().any(|known| self.aim.overfills(known));
            let mut pushed = None;
            if !self.aim.contracts.is_empty() && !is_hopeless {
                // A full token bucket would pass a contract that its rate does not.
                pushed = Some(prober.trial(&scaled(&offer, PUSH), lasting(prober, seconds)).await?);
            }
            let mut outcome = prober.trial(&offer, lasting(prober, seconds)).await?;
            self.chart.held_from = Some(outcome.time.start);
            while self.aim.holds
                && self.aim.is_met_by(&outcome)
                && prober.tester.running.now() + seconds < ends
            {
                // In parts, which leaves time to chart a link that falls.
                let part = (ends - prober.tester.running.now()).min(REPLAY.1 * self.duration);
                let stretch = lasting(prober, part);
                self.replay = Some(outcome);
                outcome = prober.trial(&offer, stretch).await?;
            }
            let is_done =
                outcome.overload() < TELLING && (is_hopeless || self.aim.is_met_by(&outcome));
            self.chart.held_from.take_if(|_| !self.aim.is_met_by(&outcome));
            if outcome.overload() >= TELLING {
                prober.tester.allow_for_credit(seconds / 2.0);
                pushed = None;
            }
            self.replay = Some(outcome);
            if is_done {
                break;
            }
            // The contracts' own loss may be too slight to trace.
            if let Some(pushed) =
                pushed.filter(|pushed| may_explore && pushed.overload() >= TELLING)
            {
                prober.tester.deadline = ends;
                self.explorer.explain(pushed).await?;
            }
        }
        Ok(())
    }
}
