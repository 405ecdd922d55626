//! The rates that the rule goes on from after the trials, and the caps that keep it near them.

use super::Course;
use crate::{
    evidence::{FALL, OwnLimit},
    packing::Constraint,
    planner::map::{
        explore::Explorer,
        known::{Link, load_on},
        outcome::{Offer, scaled},
        trial::PRIMER,
    },
    settings::Settings,
};

/// Caps leave room for this share more than any link can carry, so that one which has grown shows.
pub(super) const HEADROOM: f64 = 0.03;
/// Caps that leave no room are this share over the rates, for the error of measuring.
const SNUG: f64 = 0.003;

/// A token bucket of so many seconds would pass the headroom for long enough to look like growth.
const LARGE_BUCKET: f64 = 0.02;

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) made_at: f64,
    pub(super) rates: Offer,
    /// Whether a trial has shown that they pass.
    pub(super) is_proven: bool,
    /// Without these, fair queues or priorities would lead the rule away.
    pub(super) caps: Option<Offer>,
    /// Those for the time that the result describes, where the rule would waste a part of the headroom.
    pub(super) last_caps: Option<Offer>,
    /// Under this total value, it does better without caps.
    pub(super) least: f64,
    /// What it had found by itself.
    pub(super) ruled: Offer,
}

impl Course {
    /// Where `links` carry both ways, the cap on one way that leaves the other the total that is expected of it.
    fn cap_on_one_way(&self, links: &[&Constraint]) -> Option<Constraint> {
        let prober = &self.explorer.prober;
        let expected = |(way, targets): &(Settings, Vec<usize>)| {
            let pps = way.expect.map_or(0.0, |rate| rate.pps(way.frame_size));
            Constraint { targets: targets.clone(), pps: (1.0 + 2.0 * HEADROOM) * pps }
        };
        let [forward, reverse] = &self.ways[..] else { return None };
        let (mut ways, even) =
            ([expected(forward), expected(reverse)], self.aim.rates(prober, links)?);
        let spare = |way: &Constraint| load_on(way, &even) - way.pps;
        ways.sort_by(|a, b| spare(a).total_cmp(&spare(b)));
        let [short, other] = ways;
        let given = spare(&other).min(-spare(&short));
        let cap = Constraint { pps: load_on(&other, &even) - given, ..other };
        let capped = self.aim.rates(prober, &[links, &[&cap]].concat())?;
        (given > 0.0 && load_on(&short, &capped) > load_on(&short, &even) + given / 2.0)
            .then_some(cap)
    }

    pub(super) fn plan(&self) -> Plan {
        let Explorer { prober, priors, is_explained, .. } = &self.explorer;
        let (known, is_total) = (&prober.known, self.aim.is_the_largest_total());
        let ruled = priors.iter().map(|prior| prior.pps).enumerate().collect();
        // A target that was starved still shows what it got before that.
        let ruled = known.within_widest(known.allowed(&ruled));
        let by_rule = prober.worth(&ruled);
        let is_proven = if is_total { *is_explained } else { self.aim.fits };
        let free = Plan {
            made_at: self.now(),
            rates: ruled.clone(),
            is_proven,
            caps: None,
            last_caps: None,
            least: 0.0,
            ruled,
        };

        // A target on no known link is taken to get what it has been seen to, and has no cap.
        let ceilings = known.ceilings(priors.len());
        let seen = |target: usize| Constraint {
            targets: vec![target],
            pps: prober.reached[target].max(priors[target].pps),
        };
        let seen = Vec::from_iter(
            prober.live().filter(|&target| is_total && ceilings[target].is_infinite()).map(seen),
        );
        let widest = |link: &Link| Constraint {
            pps: (1.0 + HEADROOM) * link.charted.upper_pps,
            ..link.charted.measured.clone()
        };
        let widest = Vec::from_iter(known.links.iter().map(widest));
        let mut links = Vec::from_iter(known.measured().chain(&seen));
        let turns = self.cap_on_one_way(&links);
        links.extend(&turns);
        let rates = self.aim.rates(prober, &links);
        let caps =
            self.aim.rates(prober, &Vec::from_iter(widest.iter().chain(&seen).chain(&turns)));
        // Trials stay well under what the sender can send, and the rule finds all of that.
        let is_at_sender = |rates: &Offer| {
            let mut limits = known.own_limits.iter().filter(|limit| limit.1 == OwnLimit::Sender);
            limits.any(|(limit, _)| load_on(limit, rates) > (1.0 - HEADROOM) * limit.pps)
        };
        // The optimum shares evenly, and so is held wherever it is no worse.
        let is_due = |(rates, caps): &(Offer, Offer)| match (is_total, is_proven) {
            (true, _) if is_at_sender(rates) => false,
            (true, true) => prober.worth(caps) > by_rule,
            (true, false) => {
                !prober.has_met_others() && prober.worth(rates) > (1.0 + HEADROOM) * by_rule
            }
            (false, _) => is_proven || !self.aim.contracts.is_empty(),
        };
        let Some((mut rates, mut caps)) = rates.zip(caps).filter(is_due) else { return free };
        let tried = prober.best.rates(|passage| passage.passed.min(passage.offered));
        if is_total && !is_proven && prober.worth(&tried) > (1.0 - HEADROOM) * prober.worth(&rates)
        {
            let room =
                known.links.iter().map(|link| link.charted.upper_pps / link.charted.measured.pps);
            (caps, rates) = (scaled(&tried, (1.0 + HEADROOM) * room.fold(1.0, f64::max)), tried);
        }
        caps.extend(seen.iter().map(|seen| (seen.targets[0], f64::INFINITY)));
        // Where links are missing, their optimum may overload others.
        let least = match is_proven || !is_total {
            true => (1.0 - FALL) * prober.worth(&rates),
            false => ((1.0 - HEADROOM) * prober.worth(&rates)).min((1.0 + FALL) * by_rule),
        };

        let mut snug = known.allowed(&scaled(&rates, 1.0 + SNUG));
        snug.extend(seen.iter().map(|seen| (seen.targets[0], f64::INFINITY)));
        let is_large = |link: &Link| PRIMER * link.priming + prober.tester.credit > LARGE_BUCKET;
        // Nearly every path of a mesh crosses two full ports.
        let is_mesh = prober.is_mesh && is_proven && self.aim.contracts.is_empty();
        if is_mesh || known.links.iter().any(is_large) {
            return Plan { rates, caps: Some(snug), least, ..free };
        }
        // What one full link drops, or serves first, is lost to another. Only the rule can balance a bundle.
        let full_links = known.full_links(&rates, priors.len());
        let is_wasteful =
            rates.keys().any(|&target| full_links[target] > 1) && !prober.has_widened();
        let last_caps = (is_wasteful && is_proven && self.aim.contracts.is_empty()).then_some(snug);
        Plan { rates, caps: Some(caps), last_caps, least, ..free }
    }
}
