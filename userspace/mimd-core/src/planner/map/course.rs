//! A map from its first trial to its last: exploring while time lasts, the replay, and the check that
//! the links are still what they were.

mod alone;
mod between;
mod hold;
mod pursuit;

use super::{
    aim::Aim,
    attempt::PATIENCE,
    explore::{EXPLAINED, Explorer},
    manner::Manner,
    outcome::{Offer, Outcome, scaled},
    prober::TELLING,
    running::Halt,
};
use crate::{
    evidence::{Block, Chart, ChartedTarget, MapGap, OwnLimit, Replay},
    packing::{self, Constraint},
};

/// The seconds that the replay counts for, and the share of the step that it may take.
const REPLAY: (f64, f64) = (1.5, 0.1);
/// The share of the step that is kept for the replay and the last check, at most.
const MOST_RESERVED: f64 = 0.4;
/// A light rate is this share of a target's own rate under the rule, and as much of the mean.
const LIGHT: f64 = 0.25;
/// How often a map begins again on a network that changed.
const MOST_CHANGES: usize = 2;

#[derive(Debug)]
pub(super) struct Course {
    explorer: Explorer,
    aim: Aim,
    names: Vec<String>,
    duration: f64,
    chart: Chart,
    replay: Option<Outcome>,
    changes: usize,
    /// Those of the network before each change.
    earlier_links: Vec<Constraint>,
}

impl Course {
    /// For a step of up to `duration`, after a run in which guards may have caused `blocks`.
    pub(super) fn new(
        explorer: Explorer,
        aim: Aim,
        names: Vec<String>,
        duration: f64,
        blocks: Vec<Block>,
    ) -> Self {
        Self {
            explorer,
            aim,
            names,
            duration,
            chart: Chart { blocks, ..Chart::default() },
            replay: None,
            changes: 0,
            earlier_links: Vec::new(),
        }
    }

    pub(super) async fn run(mut self) -> Chart {
        let mut is_last_call = false;
        loop {
            let halt = match self.proceed(is_last_call).await {
                Ok(()) => break,
                Err(halt) => halt,
            };
            self.replay.take_if(|_| halt == Halt::Changed);
            if halt == Halt::OutOfTime || self.give_way(halt).await.is_err() {
                self.chart.gap.get_or_insert(MapGap::OutOfTime);
                if std::mem::replace(&mut is_last_call, true) {
                    break;
                }
            }
        }
        self.finish()
    }

    async fn proceed(&mut self, is_last_call: bool) -> Result<(), Halt> {
        if self.explorer.prober.light.is_empty() {
            self.begin().await?;
        }
        let may_explore = !is_last_call && self.changes <= MOST_CHANGES;
        if may_explore && !self.aim.contracts.is_empty() {
            self.explorer.prober.tester.deadline = self.duration - self.reserve();
            self.make_way().await?;
        }
        loop {
            while may_explore && self.aim.maps_all {
                self.explorer.prober.tester.deadline = self.duration - self.reserve();
                if !self.explorer.advance().await? {
                    break;
                }
            }
            if may_explore {
                self.keep_contracts_alone().await?;
            }
            if !self.aim.is_the_largest_total() {
                self.replay_aim(may_explore).await?;
                break;
            }
            self.explorer.prober.tester.deadline = self.duration;
            let Some(overload) = self.replay().await?.filter(|_| !is_last_call) else { break };
            let tester = &mut self.explorer.prober.tester;
            // Shorter trials passed these rates.
            tester.allow_for_credit((overload.time.end - overload.time.start) / 2.0);
            self.explorer.prober.best = Outcome::default();
            self.explorer.prober.tester.deadline = self.duration - self.reserve();
            self.explorer.explain_optimum(overload).await?;
        }
        self.recheck().await
    }

    async fn begin(&mut self) -> Result<(), Halt> {
        let prober = &mut self.explorer.prober;
        prober
            .tester
            .wait(PATIENCE, |flows, _| flows.iter().any(|flow| flow.progress.until > 0.0))
            .await?;
        for target in Vec::from_iter(prober.live()) {
            let flows = &prober.tester.flows;
            if flows.open(target).is_empty() || flows.iter().all(|flow| flow.progress.until <= 0.0)
            {
                prober.values[target] = 0.0;
                self.chart.gap.get_or_insert(MapGap::Missing(self.names[target].clone()));
                continue;
            }
            let cap = Constraint { targets: vec![target], pps: flows.cap(target) };
            let is_new = cap.pps.is_finite() && !prober.known.limits().any(|known| *known == cap);
            prober.known.own_limits.extend(is_new.then_some((cap, OwnLimit::Cap)));
        }
        let (mean, priors) = (self.explorer.mean_prior(), &self.explorer.priors);
        let prober = &mut self.explorer.prober;
        let found: Offer = prober.live().map(|target| (target, priors[target].pps)).collect();
        let light: Offer =
            found.iter().map(|(&target, pps)| (target, LIGHT * (pps + mean))).collect();
        if !prober.tester.manner.is_brief {
            prober.find_light_rates(light).await?;
            prober.trial(&found, 1.0).await?;
        } else if light.iter().any(|(target, &pps)| pps > found[target]) {
            prober.find_light_rates(light).await?;
        } else {
            // The rule has just delivered more to each.
            prober.take_light_rates(light);
        }
        Ok(())
    }

    /// Takes what halted an experiment into account.
    async fn give_way(&mut self, halt: Halt) -> Result<(), Halt> {
        let prober = &mut self.explorer.prober;
        let now = prober.tester.running.now();
        self.explorer.is_explained = false;
        match halt {
            Halt::OutOfTime | Halt::Refuted => {}
            Halt::Sender(pps) => {
                let all =
                    Constraint { targets: (0..prober.values.len()).collect(), pps: 0.9 * pps };
                prober.known.own_limits.push((all, OwnLimit::Sender));
            }
            Halt::Silent(target) => self.wait_for(target, false).await?,
            Halt::Blocked(target, pps) => {
                prober.highest[target] = pps;
                self.wait_for(target, true).await?;
            }
            Halt::Changed => {
                self.earlier_links.extend(prober.known.measured().cloned());
                self.explorer.begin_again();
                (self.chart.is_rechecked, self.chart.held_from) = (false, None);
                (self.chart.changed_at, self.changes) = (Some(now), self.changes + 1);
                self.chart.gap.get_or_insert(MapGap::Changed);
            }
        }
        Ok(())
    }

    /// Waits for a silent target. One that comes back may have met a guard, and is kept under what it survived.
    async fn wait_for(&mut self, target: usize, has_lost_all: bool) -> Result<(), Halt> {
        let prober = &mut self.explorer.prober;
        let (now, first) = (prober.tester.running.now(), prober.tester.flows.open(target)[0]);
        let before = prober.tester.flows.counted(target);
        let Manner { longest_block, .. } = prober.tester.manner;
        let is_back = prober
            .tester
            .wait(
                longest_block + prober.tester.flows.get(first).progress.least_delay,
                |flows, _| flows.get(first).progress.until > now,
            )
            .await;
        let [sent, lost] = prober.tester.flows.counted(target);
        if is_back == Ok(true)
            && !has_lost_all
            && !Block::may_explain(sent - before[0], lost - before[1])
        {
            return Ok(());
        }
        let pps = std::mem::take(&mut prober.highest[target]);
        if pps > 0.0 {
            let safe =
                Some(prober.survived[target]).filter(|&safe| safe > 0.0).unwrap_or(pps / 2.0);
            prober.survived[target] = safe / 2.0;
            prober
                .known
                .own_limits
                .push((Constraint { targets: vec![target], pps: safe }, OwnLimit::Guard));
            let lifted_at = (is_back == Ok(true)).then(|| prober.tester.running.now());
            self.chart.blocks.retain(|block| block.target != target);
            self.chart.blocks.push(Block::new(target, pps, lifted_at));
        }
        if is_back != Ok(true) {
            prober.values[target] = 0.0;
            self.chart.gap = Some(MapGap::Missing(self.names[target].clone()));
        }
        is_back.map(drop)
    }

    fn replay_seconds(&self) -> f64 {
        REPLAY.0.min(REPLAY.1 * self.duration)
    }

    /// The time to keep for the end.
    fn reserve(&self) -> f64 {
        let prober = &self.explorer.prober;
        let usual = prober.tester.running.now() / prober.tester.trials.max(1) as f64;
        let trials = 2 + 2 * prober.known.links.len().min(prober.values.len());
        (2.0 * self.replay_seconds() + 1.2 * usual * trials as f64)
            .min(MOST_RESERVED * self.duration)
    }

    /// Sends the best rates that are known. Returns an overload that the links found do not account for.
    async fn replay(&mut self) -> Result<Option<Outcome>, Halt> {
        let (seconds, explorer) = (self.replay_seconds(), &mut self.explorer);
        let prober = &mut explorer.prober;
        let optimum =
            packing::solve_evenly(&prober.values, &Vec::from_iter(prober.known.constraints()))
                .filter(|_| explorer.is_explained);
        let level = explorer.level.midpoint(1.0);
        let best = prober.best.rates(|passage| passage.passed.min(passage.offered));
        let mut overload = None;
        for offer in optimum.iter().map(|optimum| scaled(&optimum.spread(), level)).chain([best]) {
            let stretch = (seconds / 2.0 / prober.tester.half_seconds(&offer)).max(1.0);
            let outcome = prober.trial(&offer, stretch).await?;
            let passed = outcome.weighted(&prober.values, |passage| passage.passed);
            let falls_short = optimum
                .as_ref()
                .is_some_and(|optimum| passed < EXPLAINED * level * optimum.weighted_pps);
            let delivered =
                |outcome: &Outcome| outcome.weighted(&prober.values, |passage| passage.arrived);
            overload = (falls_short && outcome.overload() >= TELLING).then(|| outcome.clone());
            // An earlier replay may have been of another network.
            let is_stale = |replay: &Outcome| replay.time.end < outcome.time.start - 3.0 * seconds;
            if self
                .replay
                .as_ref()
                .is_none_or(|replay| is_stale(replay) || delivered(replay) < delivered(&outcome))
            {
                self.replay = Some(outcome);
            }
            if !falls_short {
                break;
            }
        }
        Ok(overload)
    }

    /// Measures again the links that a verdict or the upper bound rests on, and then the others while time lasts.
    async fn recheck(&mut self) -> Result<(), Halt> {
        let mut checked: Vec<usize> = Vec::new();
        loop {
            let prober = &self.explorer.prober;
            let links: Vec<Constraint> =
                prober.known.links.iter().map(|link| link.charted.at_most()).collect();
            let bound = packing::solve(&prober.values, &links).map(|optimum| optimum.weighted_pps);
            let essential =
                bound.and_then(|bound| packing::essential(&prober.values, &links, bound * 1.001));
            let mut due = essential.unwrap_or_default();
            due.extend((0..links.len()).filter(|&link| self.aim.overfills(&links[link])));
            due.sort_unstable();
            due.dedup();
            due.retain(|link| !checked.contains(link));
            if due.is_empty() {
                break;
            }
            for link in due {
                let outcome = self.explorer.prober.measure_again(link).await?;
                self.explorer.prober.crowd(link).await?;
                self.explorer.prober.leave_to_guests(link).await?;
                let upper_pps =
                    self.explorer.upper_pps(&links[link].targets, outcome.total(), &outcome);
                let charted = &mut self.explorer.prober.known.links[link].charted;
                charted.upper_pps = charted.upper_pps.max(upper_pps);
                checked.push(link);
            }
        }
        self.chart.is_rechecked = true;
        for link in
            (0..self.explorer.prober.known.links.len()).filter(|link| !checked.contains(link))
        {
            match self.explorer.prober.measure_again(link).await {
                Err(Halt::OutOfTime) => break,
                outcome => outcome.map(drop)?,
            }
        }
        Ok(())
    }

    fn finish(self) -> Chart {
        let Explorer { prober, fewest_ports, is_explained, .. } = self.explorer;
        let is_alone_known = prober.live().all(|target| prober.targets[target].alone_pps.is_some());
        let gap =
            self.chart.gap.or_else(|| prober.known.hindrance(prober.values.len()).map(MapGap::Own));
        let gap = gap.or((!self.aim.maps_all).then_some(MapGap::ContractsOnly));
        let best_pps = prober.best.weighted(&prober.values, |passage| passage.passed);
        let replay = self.replay.unwrap_or(prober.best);
        let flows = replay.targets.values().flat_map(|passage| &passage.flows);
        let rates = flows.map(|flow| (flow.index, (flow.sent, flow.arrived))).collect();
        let target = |(target, charted): (usize, ChartedTarget)| ChartedTarget {
            background: prober.tester.background[target],
            flows: prober.tester.flows.carrying(target).to_vec(),
            ..charted
        };
        Chart {
            links: prober.known.links.into_iter().map(|link| link.charted).collect(),
            own_limits: prober.known.own_limits,
            targets: prober.targets.into_iter().enumerate().map(target).collect(),
            replay: (!replay.targets.is_empty()).then(|| Replay {
                time: replay.time.clone(),
                rates,
                stalled: replay.stalled,
            }),
            fewest_ports,
            best_pps,
            gap: gap.or((!is_explained || !is_alone_known).then_some(MapGap::Unexplained)),
            trials: prober.tester.trials,
            ..self.chart
        }
    }
}
