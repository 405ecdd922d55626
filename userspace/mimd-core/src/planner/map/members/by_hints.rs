//! The gentle way to a link's targets, where there are few: those that wait or lose beside the hosts are
//! likely to cross it. Each is then taken in only by counts, so a wrong hint costs time and nothing else.

use super::{GUEST, Search};
use crate::planner::map::{
    outcome::{Outcome, Passage},
    running::Halt,
};

/// The share of the capacity that all guests take at most.
const ALL_GUESTS: f64 = 0.3;
/// Hosts keep the link full at so many times its capacity, once its queue is primed.
const FULL: f64 = 1.02;

impl Search<'_> {
    fn hosts_wait(&self, outcome: &Outcome) -> f64 {
        let hosts = outcome.targets.iter().filter(|(target, _)| self.is_host(**target));
        hosts.map(|(_, host)| host.wait).fold(0.0, f64::max)
    }

    /// Whether `guest` waited as the hosts did in `outcome`, or lost packets.
    pub(super) fn is_hinted(&self, outcome: &Outcome, guest: usize) -> bool {
        let Some(Passage { wait, lost, packets, .. }) = outcome.targets.get(&guest) else {
            return false;
        };
        let tester = &self.prober.tester;
        let by_chance = packets * tester.background[guest].estimate().value;
        *wait > (self.hosts_wait(outcome) / 2.0).max(tester.wait_noise())
            || *lost > 0.5 + by_chance + 2.0 * by_chance.sqrt()
    }
    /// Takes in those of `others` that the hints and then the counts agree on. Returns those left in doubt.
    pub(super) async fn by_hints(&mut self, others: Vec<usize>) -> Result<Vec<usize>, Halt> {
        let pps = self.filled.pps * GUEST.min(ALL_GUESTS / others.len() as f64);
        let light = |&guest: &usize| (guest, self.prober.light[&guest].min(pps));
        let offer = self.with(self.hosts(FULL), others.iter().map(light).collect());
        let outcome = self.prober.trial(&offer, 1.0).await?;

        let (tester, hosts) = (&self.prober.tester, outcome.of(|target| self.is_host(target)));
        let queue = self.hosts_wait(&outcome);
        let (mut hinted, rest): (Vec<usize>, Vec<usize>) =
            others.into_iter().partition(|&guest| self.is_hinted(&outcome, guest));
        let shortfall = |guest: &usize| outcome.targets[guest].shortfall().min(hosts.shortfall());
        hinted.sort_by(|a, b| shortfall(b).total_cmp(&shortfall(a)));
        let is_shared = hinted.iter().any(|guest| outcome.targets[guest].wait > queue / 2.0)
            && queue > 2.0 * tester.wait_noise();
        self.admit(hinted).await?;
        if is_shared && !self.members.is_empty() {
            return Ok(Vec::new());
        }
        // What the link carried besides is that of guests which gave no hint, as behind fair queues.
        let unseen = self.filled.pps - outcome.of(|target| self.has(target)).total();
        let tolerance = outcome.tolerance();
        let may_hide = |guest: &usize| offer.get(guest).is_none_or(|&pps| pps < unseen + tolerance);
        Ok(rest.into_iter().filter(may_hide).collect())
    }
}
