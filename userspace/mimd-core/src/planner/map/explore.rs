//! Where to push next: at targets on no known link, then where the links found promise the most, and
//! last at each target alone.

use fastrand::Rng;

use super::{
    attempt::HALF_SECONDS,
    fill::{self, Filled, PUSH, stretch_for},
    known::{Link, refutes},
    members,
    outcome::{BEYOND_CHANCE, Offer, Outcome, scaled},
    prober::{Prober, TELLING},
    running::Halt,
    trial::{PRIMER, SEARCH_STRETCH},
};
use crate::{
    evidence::{ChartedLink, LinkKind, OwnLimit},
    packing::Constraint,
    units::FrameSize,
};

/// The optimum of the links found is tried at this share. Each time that its loss fits no link it is tried
/// one step lower.
const FIRST_LEVEL: f64 = 0.99;
const LEVEL_STEP: f64 = 0.02;
const LAST_LEVEL: f64 = 0.92;
/// Delivering this share of what is tried explains the optimum.
const EXPLAINED: f64 = 0.995;
/// One that promises far more than the rule found is first approached by this share of what that did.
const FIRST_STEP: f64 = 0.08;
/// The allowance on a capacity for clocks, and the edges of a trial.
const ALLOWANCE: f64 = 0.015;
/// The share of a bundle that flows may leave unused, however well they are balanced.
const IMBALANCE: f64 = 0.04;
/// An idle flow's polls in a second, and the bits of each.
const POLLS: f64 = 2.0;
const POLL_BITS: f64 = 64.0 * 8.0;
/// The search for a rate that fills a link begins at so many times a target's rate under the rule.
const FIRST_PUSH: f64 = 1.25;
/// It should take so many seconds, in steps between these factors.
const SEARCH_SECONDS: f64 = 0.3;
const LEAST_GROWTH: f64 = 1.3;
const MOST_GROWTH: f64 = 2.0;
/// An overload that this many searches have not explained is left.
const MOST_SEARCHES: usize = 3;

/// What the rule found, and what the user chose, for one target.
#[derive(Debug, Clone, Copy)]
pub(super) struct Prior {
    pub(super) pps: f64,
    pub(super) may_widen: bool,
}

#[derive(Debug)]
pub(super) struct Explorer {
    pub(super) prober: Prober,
    pub(super) priors: Vec<Prior>,
    /// The share of a data frame that a poll is.
    poll_size: f64,
    /// Whether a close capacity is worth more time.
    pub(super) is_exacting: bool,
    /// The share of the known links' optimum that is tried, and whether it has passed.
    pub(super) level: f64,
    pub(super) is_explained: bool,
    /// Whether a trial has delivered more than the rule did, which so is no guide to the optimum.
    beats_the_rule: bool,
    /// The order in which targets are tried alone. Neighbours in a list often share their links.
    order: Vec<usize>,
    /// By target, how often it was pushed alone.
    pushes: Vec<usize>,
    pub(super) fewest_ports: Option<usize>,
}

impl Explorer {
    pub(super) fn new(prober: Prober, priors: Vec<Prior>, frame: FrameSize) -> Self {
        let mut order: Vec<usize> = (0..priors.len()).collect();
        Rng::with_seed(0).shuffle(&mut order);
        let pushes = vec![0; priors.len()];
        Self {
            prober,
            priors,
            poll_size: POLL_BITS / frame.bits(),
            level: FIRST_LEVEL,
            is_exacting: false,
            is_explained: false,
            beats_the_rule: false,
            order,
            pushes,
            fewest_ports: None,
        }
    }

    /// Forgets what was found of a network that has changed.
    pub(super) fn begin_again(&mut self) {
        let prober = &mut self.prober;
        (prober.known.links, prober.witnesses, prober.best) = Default::default();
        prober
            .known
            .own_limits
            .retain(|(_, kind)| !matches!(kind, OwnLimit::Flows | OwnLimit::Doubtful));
        prober.targets.iter_mut().for_each(|target| {
            (target.alone_pps, target.soft, target.kept_alone) = (None, None, false)
        });
        prober.reached.fill(0.0);
        prober.unhindered.fill(0.0);
        prober.light.clear();
        self.pushes.fill(0);
        (self.level, self.is_explained) = (FIRST_LEVEL, false);
    }

    pub(super) fn mean_prior(&self) -> f64 {
        self.priors.iter().map(|prior| prior.pps).sum::<f64>() / self.priors.len() as f64
    }

    /// Makes the next experiment, and returns whether there was one.
    pub(super) async fn advance(&mut self) -> Result<bool, Halt> {
        let prober = &self.prober;
        if prober.has_met_others() {
            return Ok(false);
        }
        let ceilings = prober.known.ceilings(self.priors.len());
        let worth = |&target: &usize| prober.values[target] * self.priors[target].pps;
        let unknown = prober.live().filter(|&target| ceilings[target].is_infinite());
        if let Some(target) = unknown.max_by(|a, b| worth(a).total_cmp(&worth(b))) {
            self.is_explained = false;
            let pps = prober.reached[target].max(self.priors[target].pps).max(self.mean_prior());
            // Its link will be tried on more ports, whose handshakes need not be waited for.
            let wanted = prober.tester.flows.carrying(target).len() + fill::MORE_PORTS;
            fill::ask_for_flows(&mut self.prober, target, wanted);
            self.push_alone(target, FIRST_PUSH * pps).await?;
        } else if prober.costs_differ && self.try_alone(&ceilings).await? {
            // No link's capacity holds for all of its targets until each has been tried.
            self.is_explained = false;
        } else if !self.is_explained && self.level >= LAST_LEVEL {
            self.try_optimum().await?;
        } else {
            return self.try_alone(&ceilings).await;
        }
        Ok(true)
    }

    /// The factor by which `target` is raised from `pps`. Small steps overshoot little, and each takes a
    /// round trip, so they are as small as reaches the rule's total in time.
    fn growth(&self, target: usize, pps: f64) -> f64 {
        let tester = &self.prober.tester;
        let delay = tester.flows.get(tester.flows.open(target)[0]).progress.least_delay;
        let trial = 3.0 * SEARCH_STRETCH * HALF_SECONDS + delay;
        let all: f64 = self.priors.iter().map(|prior| prior.pps).sum();
        let in_time = (2.0 * all / pps).powf(trial / SEARCH_SECONDS);
        in_time.clamp(LEAST_GROWTH, MOST_GROWTH)
    }

    async fn primed(&mut self, offer: &Offer, stretch: f64) -> Result<Outcome, Halt> {
        self.prober.prime(offer);
        let outcome = self.prober.trial(offer, stretch).await;
        self.prober.tester.drop_primer();
        outcome
    }

    /// Raises the rate of `target` from `pps` until a link is full.
    async fn push_alone(&mut self, target: usize, mut pps: f64) -> Result<(), Halt> {
        self.pushes[target] += 1;
        let growth = self.growth(target, pps);
        loop {
            let outcome = self.primed(&Offer::from([(target, pps)]), SEARCH_STRETCH).await?;
            let (offered, arrived) =
                (outcome.sum(|own| own.offered), outcome.sum(|own| own.arrived));
            let ceiling = self.prober.known.ceilings(self.priors.len())[target];
            let is_at_ceiling =
                outcome.total() + outcome.tolerance() / 2.0 >= (1.0 - TELLING) * ceiling;
            if is_at_ceiling && (outcome.shortfall() >= TELLING || offered < 0.99 * pps) {
                // One that costs a little less than its link's hosts shows that only in a whole trial.
                if outcome.total() > (1.0 + 2.0 * ALLOWANCE) * ceiling {
                    let whole = self.primed(&outcome.offer(), 2.0).await?;
                    if whole.total() > (1.0 + ALLOWANCE) * ceiling {
                        self.prober.known.allow_for(target, whole.total() + whole.tolerance());
                    }
                }
                // Its link was measured for longer than a search's trial lasts.
                self.prober.targets[target].alone_pps = Some(arrived / outcome.total() * ceiling);
            } else if outcome.overload() >= TELLING && self.pushes[target] > MOST_SEARCHES {
                let limit = Constraint { targets: vec![target], pps: outcome.total() };
                self.prober.known.own_limits.push((limit, OwnLimit::Doubtful));
            } else if outcome.overload() >= TELLING {
                self.explain(outcome).await?;
            } else if offered < 0.99 * pps {
                // Some of its flows are at caps of their own.
                self.prober
                    .known
                    .own_limits
                    .push((Constraint { targets: vec![target], pps: offered }, OwnLimit::Cap));
            } else {
                // A link that has begun to hold load back needs little more.
                pps *= if is_at_ceiling || outcome.overload() > 0.0 { PUSH } else { growth };
                continue;
            }
            return Ok(());
        }
    }

    /// Tries the very rates that the rule is to go on from.
    async fn try_optimum(&mut self) -> Result<(), Halt> {
        let prober = &mut self.prober;
        let Some(best) = prober.largest_total(&Vec::from_iter(prober.known.constraints())) else {
            self.level = 0.0;
            return Ok(());
        };
        let (worth, offer) = (prober.worth(&best), scaled(&best, self.level));
        // What they promise beyond the rule's rates may all be overload.
        let ruled = prober.worth(&self.priors.iter().map(|prior| prior.pps).enumerate().collect());
        let beyond = (worth - ruled).max(0.0);
        if !self.beats_the_rule && beyond > 1.5 * FIRST_STEP * ruled {
            let step = FIRST_STEP * ruled / beyond;
            let mut part = scaled(&offer, step);
            for target in prober.live() {
                *part.entry(target).or_default() += (1.0 - step) * self.priors[target].pps;
            }
            // The rule's rates may not fit all together, where it starved some targets by turns.
            let outcome =
                prober.trial(&prober.known.fitted(part, &Offer::new(), 1.0, 0.0), 1.0).await?;
            if outcome.overload() >= 2.0 * TELLING {
                return self.explain_optimum(outcome).await;
            }
            self.beats_the_rule = true;
        }
        let has_passed =
            offer.len() == 1 && offer.iter().all(|(&target, &pps)| pps <= prober.reached[target]);
        if !has_passed {
            // A brief trial keeps a large overload short, and a long one shows a slight one.
            for stretch in [stretch_for(beyond / worth), 2.0] {
                let outcome = prober.trial(&offer, stretch).await?;
                if outcome.weighted(&prober.values, |passage| passage.passed)
                    >= EXPLAINED * self.level * worth
                {
                    break;
                } else if outcome.overload() >= TELLING {
                    return self.explain_optimum(outcome).await;
                }
            }
        }
        self.is_explained = true;
        Ok(())
    }

    /// Looks for the link that the optimum of the known ones overloads.
    async fn explain_optimum(&mut self, overload: Outcome) -> Result<(), Halt> {
        let gained =
            |prober: &Prober| prober.best.weighted(&prober.values, |passage| passage.passed);
        let (before, ports) = (gained(&self.prober), self.ports_in_use());
        self.is_explained = false;
        let losers = overload.targets.iter().filter(|(target, _)| self.pushes[**target] == 0);
        let worst = losers.max_by(|a, b| a.1.shortfall().total_cmp(&b.1.shortfall()));
        let suspect = worst
            .filter(|(_, own)| own.shortfall() >= TELLING)
            .map(|(&target, own)| (target, own.offered));
        let is_new = self.explain(overload).await?;
        if !is_new && self.ports_in_use() == ports && gained(&self.prober) < 1.005 * before {
            match suspect {
                // A token bucket of its own may have passed it in each trial of fewer targets.
                Some((target, pps)) => self.push_alone(target, MOST_GROWTH * pps).await?,
                None => self.level -= LEVEL_STEP,
            }
        }
        Ok(())
    }

    pub(super) fn ports_in_use(&self) -> usize {
        self.prober.live().map(|target| self.prober.tester.flows.carrying(target).len()).sum()
    }

    /// Checks that targets get alone what the known links allow them, several at once where those let them.
    /// Returns whether any was left to check.
    async fn try_alone(&mut self, ceilings: &[f64]) -> Result<bool, Halt> {
        let prober = &mut self.prober;
        let is_due = |&&target: &&usize| {
            prober.values[target] > 0.0
                && prober.targets[target].alone_pps.is_none()
                && self.pushes[target] <= MOST_SEARCHES + 1
        };
        let mut due = self.order.iter().filter(is_due).copied().peekable();
        let Some(&first) = due.peek() else { return Ok(false) };
        let (mut offer, mut sum) = (Offer::new(), 0.0);
        for target in due.filter(|&target| self.pushes[target] == 0) {
            let pps = PUSH * ceilings[target];
            if sum + pps <= prober.tester.most_sent && prober.known.has_room(&offer, target, pps) {
                offer.insert(target, pps);
                sum += pps;
            }
        }
        if offer.len() < 2 || !offer.contains_key(&first) {
            self.push_alone(first, PUSH * ceilings[first]).await?;
            return Ok(true);
        }
        let outcome = self.primed(&offer, 1.0).await?;
        for (&target, passage) in &outcome.targets {
            self.pushes[target] += 1;
            let is_held = passage.shortfall() >= TELLING || passage.offered < 0.99 * offer[&target];
            if is_held && passage.passed >= (1.0 - TELLING) * ceilings[target] {
                self.prober.targets[target].alone_pps = Some(passage.arrived.min(ceilings[target]));
            }
        }
        Ok(true)
    }

    /// Charts a link that is full in `overload`, and returns whether that was a new one.
    pub(super) async fn explain(&mut self, overload: Outcome) -> Result<bool, Halt> {
        let overload = fill::shrink(&mut self.prober, overload).await?;
        let more = overload.rates(|passage| PRIMER * passage.arrived);
        self.prober.tester.primer = self.prober.known.spare(more, &overload.offer());
        let is_new = self.chart_link(overload).await;
        self.prober.tester.drop_primer();
        is_new
    }

    /// The same where each target of `overload` is needed for it.
    async fn chart_link(&mut self, overload: Outcome) -> Result<bool, Halt> {
        let (prober, priors) = (&mut self.prober, &self.priors);
        let Some(mut filled) =
            fill::measure(prober, overload, |target| priors[target].may_widen).await?
        else {
            return Ok(false);
        };
        if self.is_exacting {
            fill::refine(prober, &mut filled).await?;
        }
        prober.fit_primer(&filled.outcome);
        let hosts: Vec<usize> = filled.outcome.targets.keys().copied().collect();
        let tolerance = filled.outcome.tolerance()
            + if prober.is_bundle(&filled.outcome) { IMBALANCE * filled.pps } else { 0.0 };
        if let [host] = hosts[..] {
            let is_own = !prober.has_met_others();
            prober.targets[host].alone_pps =
                is_own.then(|| filled.outcome.sum(|passage| passage.arrived));
        }
        let explains = |known: &Constraint| {
            known.pps <= filled.pps + tolerance && hosts.iter().all(|&host| known.has(host))
        };
        // Several targets' flows on a bundle lose a little long before it is full.
        let is_faint = hosts.len() > 1
            && prober.is_bundle(&filled.outcome)
            && filled.outcome.shortfall() < 1.5 * IMBALANCE;
        if is_faint
            || prober.known.constraints().any(explains)
            || !fill::trades(prober, &filled).await?
        {
            return Ok(false);
        }
        let of_hosts = Constraint { targets: hosts, pps: filled.pps };
        if filled.is_open {
            prober.known.own_limits.push((of_hosts, OwnLimit::Flows));
            return Ok(true);
        }
        if of_hosts.targets.iter().any(|&host| prober.targets[host].soft.is_some()) {
            // No total stays the same on such a link, so nothing shows who else is on it, or on any behind it.
            self.level = 0.0;
            return if prober.has_met_others() {
                Ok(false)
            } else {
                self.take(of_hosts, &filled).await
            };
        }
        let of_all = Constraint { targets: members::find(prober, &filled).await?, pps: filled.pps };
        // A target that has had more takes less of the link for each packet than the others do.
        let has_had_more = |&target: &usize| {
            prober.targets[target].alone_pps > Some(filled.highest_pps + 2.0 * tolerance)
        };
        let stands = |link: &Constraint| {
            !prober.witnesses.iter().any(|witness| refutes(witness, link))
                && (link.targets.len() == 1 || !link.targets.iter().any(has_had_more))
        };
        let Some(measured) = [of_all, of_hosts.clone()].into_iter().find(stands) else {
            prober.known.own_limits.push((of_hosts, OwnLimit::Doubtful));
            return Ok(true);
        };
        self.take(measured, &filled).await
    }

    async fn take(&mut self, measured: Constraint, filled: &Filled) -> Result<bool, Halt> {
        // A link that shrank looks like a new one in front of the old.
        let is_wider_twin = |known: &Constraint| known.targets == measured.targets;
        let twin = self.prober.known.measured().position(is_wider_twin);
        if let Some(twin) = twin {
            self.prober.measure_again(twin).await?;
        }
        // As a bundle's flows are rebalanced its total goes up and down, and it carries the most that was seen.
        let hosts = filled
            .outcome
            .targets
            .keys()
            .filter(|&&host| self.prober.tester.flows.is_widened(host));
        let highest_pps =
            hosts.map(|&host| self.prober.reached[host]).fold(filled.highest_pps, f64::max);
        // One of its targets may take a little less of it for each packet than the others do.
        let alone =
            measured.targets.iter().filter_map(|&target| self.prober.targets[target].alone_pps);
        let highest_pps = alone.fold(highest_pps, f64::max);
        let upper_pps = self.upper_pps(&measured.targets, highest_pps, &filled.outcome);
        let prober = &mut self.prober;
        if refutes(&prober.best, &measured) {
            prober.best = Outcome::default();
        }
        self.fewest_ports =
            Some(self.fewest_ports.map_or(filled.ports, |ports| ports.min(filled.ports)));
        let link = Link {
            charted: ChartedLink { measured, upper_pps, kind: LinkKind::Plain },
            filler: filled.outcome.offer(),
            priming: prober.tester.priming,
        };
        Ok(prober.known.add(link, filled.outcome.tolerance()))
    }

    /// The most that a link of `targets` can carry, if `outcome` filled it with `pps`.
    pub(super) fn upper_pps(&self, targets: &[usize], pps: f64, outcome: &Outcome) -> f64 {
        let ports: usize =
            targets.iter().map(|&target| self.prober.tester.flows.open(target).len()).sum();

        let unused =
            outcome.stalled + if self.prober.is_bundle(outcome) { IMBALANCE / 2.0 } else { 0.0 };
        pps * (1.0 + ALLOWANCE + unused)
            + BEYOND_CHANCE * outcome.deviation()
            + POLLS * self.poll_size * ports as f64
    }
}
