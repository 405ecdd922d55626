//! The gentle way to a link's targets, where there are few: those that wait or lose beside the hosts are
//! likely to cross it. Each is then taken in only by counts, so a wrong hint costs time and nothing else.

use super::{GUEST, Search};
use crate::planner::map::{outcome::Passage, running::Halt};

/// The share of the capacity that all guests take at most.
const ALL_GUESTS: f64 = 0.3;
/// Hosts keep the link full at so many times its capacity, once its queue is primed.
const FULL: f64 = 1.02;

impl Search<'_> {
    /// Takes in those of `others` that the hints and then the counts agree on. Returns those left in doubt.
    pub(super) async fn by_hints(&mut self, others: Vec<usize>) -> Result<Vec<usize>, Halt> {
        let pps = self.filled.pps * GUEST.min(ALL_GUESTS / others.len() as f64);
        let light = |&guest: &usize| (guest, self.prober.light[&guest].min(pps));
        let offer = self.with(self.hosts(FULL), others.iter().map(light).collect());
        let outcome = self.prober.trial(&offer, 1.0).await?;

        let (tester, hosts) = (&self.prober.tester, outcome.of(|target| self.is_host(target)));
        let queue = hosts.targets.values().map(|host| host.wait).fold(0.0, f64::max);
        let is_hinted = |&guest: &usize| {
            let Some(Passage { wait, lost, packets, .. }) = outcome.targets.get(&guest) else {
                return false;
            };
            let by_chance = packets * tester.background[guest].estimate().value;
            *wait > (queue / 2.0).max(tester.wait_noise())
                || *lost > 0.5 + by_chance + 2.0 * by_chance.sqrt()
        };
        let (mut hinted, rest): (Vec<usize>, Vec<usize>) = others.into_iter().partition(is_hinted);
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
