//! The second measure of the links that a bound rests on. For most of them the hold is that: had one grown, its
//! targets would have taken the room. Where other links hold all of those back too, it takes a trial.

use super::Course;
use crate::{
    control::Adjustment,
    packing::{self, Constraint},
    planner::map::{known::Link, outcome::Offer, prober::OVERLOADED, running::Halt},
};

/// Flows with a feedback delay of under so many seconds take new room at once.
const QUICK_CYCLE: f64 = 0.03;
/// Each trial is allowed so many times as long as the earlier ones took on average.
const SLACK: f64 = 1.3;

impl Course {
    /// The links that could grow unseen in a hold of `rates`, which may rise to `caps`.
    pub(super) fn unwatched(&self, rates: &Offer, caps: Option<&Offer>) -> Vec<usize> {
        let prober = &self.explorer.prober;
        let links = Vec::from_iter(prober.known.links.iter().map(|link| link.charted.at_most()));
        let full_links = prober.known.full_links(rates, prober.values.len());
        let is_quick = prober.tester.flows.most(|flow| flow.cycle) < QUICK_CYCLE;
        let is_watched = |link: &Constraint| {
            let most = |target: &usize| match (full_links[*target] > 1, caps) {
                (true, _) => rates.get(target).copied(),
                (false, Some(caps)) => caps.get(target).copied(),
                (false, None) => Some(f64::INFINITY),
            };
            // A flow that loses at random may stay under its cap.
            let is_clean = link
                .targets
                .iter()
                .all(|&target| prober.tester.background_loss(target) < OVERLOADED);
            is_quick && is_clean && link.targets.iter().filter_map(most).sum::<f64>() > link.pps
        };
        let bound = packing::solve(&prober.values, &links).map(|optimum| optimum.weighted_pps);
        let mut due = bound
            .and_then(|bound| packing::essential(&prober.values, &links, 1.001 * bound))
            .unwrap_or_default();
        due.retain(|&link| !is_watched(&links[link]));
        due
    }

    /// Groups of `links` that one trial can fill, since their hosts are out of each other's way.
    pub(super) fn pack(&self, links: Vec<usize>) -> Vec<(Vec<usize>, Offer)> {
        let (known, mut groups) = (&self.explorer.prober.known, Vec::<(Vec<usize>, Offer)>::new());
        for link in links {
            let filler = known.allowed(&known.links[link].filler);
            let fits = |(_, offer): &&mut (_, Offer)| {
                filler.iter().all(|(&host, &pps)| {
                    !offer.contains_key(&host) && known.has_room(offer, host, pps)
                })
            };
            match groups.iter_mut().find(fits) {
                Some((group, offer)) => {
                    group.push(link);
                    offer.extend(filler);
                }
                None => groups.push((vec![link], filler)),
            }
        }
        groups
    }

    /// The time that the trials of `groups` take, after those that `began` then.
    pub(super) fn recheck_seconds(&self, groups: &[(Vec<usize>, Offer)], began: f64) -> f64 {
        let tester = &self.explorer.prober.tester;
        let usual = (self.now() - began) / tester.trials.max(1) as f64;
        let overhead = 2.0 * tester.flows.most(|flow| flow.cycle);
        groups
            .iter()
            .map(|(_, offer)| SLACK * usual.max(2.0 * tester.half_seconds(offer) + overhead))
            .sum()
    }

    /// Measures `groups` of links again while time lasts. The result describes the hold before that.
    pub(super) async fn recheck(&mut self, groups: &[(Vec<usize>, Offer)]) -> Result<(), Halt> {
        self.chart.held_until = Some(self.now());
        self.cap(None);
        self.tell(Adjustment::PauseRule);
        let prober = &mut self.explorer.prober;
        prober.tester.deadline = self.settings.duration;
        for (links, offer) in groups {
            prober.prime(offer);
            let mut has_grown = None;
            // A token bucket passes more for a while.
            for stretch in [1.0, 3.0] {
                let Ok(outcome) = prober.tester.trial(offer, stretch).await else { break };
                has_grown = Some(links.iter().any(|&link| {
                    let Link { charted, filler, .. } = &prober.known.links[link];
                    let hosts = outcome.of(|target| filler.contains_key(&target));
                    hosts.total() > charted.upper_pps + hosts.tolerance() / 4.0
                }));
                if has_grown == Some(false) {
                    break;
                }
            }
            prober.tester.drop_primer();
            if has_grown == Some(true) {
                return Err(Halt::Changed);
            } else if has_grown.is_none() && self.changes > 0 {
                // A network that has changed once is not trusted unseen.
                self.explorer.begin_again();
                break;
            }
        }
        Ok(())
    }
}
