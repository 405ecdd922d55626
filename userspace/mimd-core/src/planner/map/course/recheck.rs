//! The second measure of the links that a bound rests on. For most of them the hold is that: had one grown, its
//! targets would have taken the room. Where other links hold all of those back too, it takes a trial.

use super::Course;
use crate::{
    control::Adjustment,
    evidence::FALL,
    packing::{self, Constraint},
    planner::map::{
        attempt::Attempt, known::Link, outcome::Offer, prober::OVERLOADED, running::Halt,
        trial::TRIES,
    },
};

/// Flows with a feedback delay of under so many seconds take new room at once.
const QUICK_CYCLE: f64 = 0.03;
/// Trials are allowed so many times their length more, up to so many seconds, to make one again that a stall spoils.
const SLACK: f64 = 1.5;
const MOST_SLACK: f64 = 0.3;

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

    /// The time to leave for the trials of `groups`.
    pub(super) fn recheck_seconds(&self, groups: &[(Vec<usize>, Offer)]) -> f64 {
        let prober = &self.explorer.prober;
        let tester = &prober.tester;
        let of_group = |(_, offer): &(_, Offer)| {
            let primed = tester.credit + prober.priming(offer).unwrap_or(0.0);
            let delays = offer
                .keys()
                .map(|&host| tester.flows.get(tester.flows.open(host)[0]).progress.cycle);
            2.0 * tester.half_seconds(offer) + primed + delays.fold(0.0, f64::max)
        };
        let needed: f64 = groups.iter().map(of_group).sum();
        self.draining_seconds() + needed + (SLACK * needed).min(MOST_SLACK)
    }

    /// The time after a pause by which queues are empty, and acks show the short rounds that trials are timed by.
    fn draining_seconds(&self) -> f64 {
        self.explorer
            .prober
            .tester
            .flows
            .most(|flow| flow.cycle - flow.least_delay + flow.round_seconds)
    }

    /// Measures `groups` of links again while time lasts. The result describes the hold before that.
    pub(super) async fn recheck(&mut self, groups: &[(Vec<usize>, Offer)]) -> Result<(), Halt> {
        self.chart.held_until = Some(self.now());
        self.cap(None);
        self.tell(Adjustment::PauseRule);
        let drained_at = self.now() + self.draining_seconds();
        let prober = &mut self.explorer.prober;
        (prober.tester.drained_at, prober.tester.deadline) = (drained_at, self.settings.duration);
        for (links, offer) in groups {
            prober.prime(offer);
            let (dealt, mut has_changed) = (prober.tester.flows.deal(offer), None);
            for _ in 0..TRIES {
                // A token bucket passes more for a while.
                let stretch = if has_changed.is_some() { 3.0 } else { 1.0 };
                let Ok(Attempt { whole: outcome, shed, .. }) =
                    prober.tester.attempt(&dealt, stretch).await
                else {
                    break;
                };
                if outcome.stalled + shed > FALL / 2.0 {
                    continue;
                }
                has_changed = Some(links.iter().any(|&link| {
                    let Link { charted, filler, .. } = &prober.known.links[link];
                    let hosts = outcome.of(|target| filler.contains_key(&target));
                    // Links that are filled together may meet in one that is unknown, and so get less.
                    let is_filled =
                        links.len() == 1 && offer.values().sum::<f64>() > charted.measured.pps;
                    let least = if is_filled { (1.0 - FALL) * charted.measured.pps } else { 0.0 }
                        - hosts.tolerance();
                    !(least..charted.upper_pps + hosts.tolerance() / 4.0).contains(&hosts.total())
                }));
                if has_changed == Some(false) || stretch > 1.0 {
                    break;
                }
            }
            prober.tester.drop_primer();
            match has_changed {
                Some(true) => return Err(Halt::Changed),
                Some(false) => {}
                None => return Ok(()),
            }
        }
        self.chart.awaits_recheck = false;
        Ok(())
    }
}
