//! A run from its first packet to its last. The rule gives the scale of the rates, trials find the links,
//! and the rule holds the best rates.

mod alone;
mod bloat;
mod hold;
mod mesh;
mod plan;
mod pursuit;
mod recheck;
mod settle;
mod silent;

pub(super) use hold::{BIN_SHARE, LAST_LOOK};

use std::collections::BTreeSet;

use mesh::Mesh;

use super::{
    aim::Aim,
    allowance::Allowance,
    attempt::PATIENCE,
    explore::{Explorer, Prior},
    flows::Flows,
    outcome::Offer,
    prober::Prober,
    running::{Halt, Running},
    trial::Tester,
};
use crate::{
    control::Adjustment,
    evidence::{Chart, ChartedLink, ChartedTarget, MapGap, OwnLimit, SENDER_SHARE, Varying},
    packing::{self, Constraint},
    plan::FlowPlan,
    session::Change,
    settings::Settings,
    target::Load,
    units::Rate,
};

/// Trials leave this share of the run to the hold.
const HOLD_SHARE: f64 = 0.18;
/// A light rate is this share of a target's own rate under the rule, and as much of the mean.
const LIGHT: f64 = 0.25;
/// How often trials begin again on a network that changed.
const MOST_CHANGES: usize = 2;
/// No error of measuring makes one capacity so many times another.
const VARIES: f64 = 1.1;
/// Once the bounds have met, targets are tried alone for up to so many seconds, or this share of a set duration.
const SPARE_SECONDS: f64 = 1.0;
const SPARE_SHARE: f64 = 0.2;

#[derive(Debug)]
pub(super) struct Course {
    explorer: Explorer,
    aim: Aim,
    loads: Vec<Load>,
    /// Those of the first direction, and then those of each with its targets.
    settings: Settings,
    ways: Vec<(Settings, Vec<usize>)>,
    chart: Chart,
    changes: usize,
    /// Those of the network before each change.
    earlier_links: Vec<Constraint>,
    /// The targets that have come back from a silence.
    fell_silent: BTreeSet<usize>,
    mesh: Option<Mesh>,
}

impl Course {
    pub(super) fn new(
        running: Running,
        loads: &[Load],
        flows: &[FlowPlan],
        ways: &[Settings],
    ) -> Self {
        let (settings, each) = (ways[0], loads.len() / ways.len());
        let with_targets = |(&way, place): (&Settings, usize)| {
            (way, Vec::from_iter(place * each..(place + 1) * each))
        };
        let mut tester = Tester::new(running, Flows::new(flows, loads.len()), loads.len());
        tester.allowance = Allowance::new(loads, ways);
        let ways = Vec::from_iter(ways.iter().zip(0..).map(with_targets));
        let stays = |load: &Load| load.stop.is_none_or(|stop| stop >= settings.duration);
        let value = |load: &Load| if stays(load) { load.value } else { 0.0 };
        let mut prober = Prober::new(tester, loads.iter().map(value).collect());
        for (way, targets) in &ways {
            let all =
                |cap: Rate| Constraint { targets: targets.clone(), pps: cap.pps(way.frame_size) };
            prober.known.own_limits.extend(way.max_rate.map(|cap| (all(cap), OwnLimit::Cap)));
        }
        prober.is_mesh = settings.is_mesh;
        let prior = |load: &Load| {
            let listed = load.mesh.as_ref().map_or(load, |path| &path.hosts[path.to]);
            Prior { pps: 0.0, may_widen: listed.flows.is_none() }
        };
        let (aim, priors) = (Aim::new(loads, &settings), loads.iter().map(prior).collect());
        let mut explorer = Explorer::new(prober, priors, settings.frame_size);
        explorer.is_exacting = settings.map || !aim.contracts.is_empty();
        Self {
            explorer,
            aim,
            loads: loads.to_vec(),
            settings,
            ways,
            chart: Chart { gap: Some(MapGap::OutOfTime), ..Chart::default() },
            changes: 0,
            earlier_links: Vec::new(),
            fell_silent: BTreeSet::new(),
            mesh: Mesh::new(loads),
        }
    }

    pub(super) async fn run(mut self) -> Chart {
        let events = self.loads.iter().flat_map(|load| load.stop.into_iter().chain([load.start]));
        let mut from = events.filter(|&time| time < self.settings.duration).fold(0.0, f64::max);
        while self.changes <= MOST_CHANGES && self.settle(from).await.is_ok() {
            self.tell(Adjustment::PauseRule);
            (self.chart.gap, self.chart.held_until) = (None, None);
            if self.make_trials().await.is_err() {
                self.chart.gap.get_or_insert(self.explorer.prober.tester.shortage());
            }
            self.show_bound();
            let held =
                if self.settings.bufferbloat { self.bloat().await } else { self.hold().await };
            if held != Err(Halt::Changed) {
                break;
            }
            self.show_bound();
            from = self.now();
        }
        // Without time for trials, the rule still has the rest of the run.
        let tester = &mut self.explorer.prober.tester;
        (tester.deadline, tester.allowance.kept) = (f64::INFINITY, 0.0);
        let is_slow =
            matches!(self.chart.gap, Some(MapGap::TooSlow | MapGap::Own(OwnLimit::Sender)));
        let ends = if self.settings.auto {
            2.0 * tester.running.now() * f64::from(is_slow)
        } else {
            f64::INFINITY
        };
        // Whatever ends this ends the run.
        let _ = tester.wait(f64::INFINITY, |_, now| now >= ends).await;
        self.finish()
    }

    fn now(&self) -> f64 {
        self.explorer.prober.tester.running.now()
    }

    /// A contract that the rule has delivered needs a whole hold more than it needs a bound.
    fn may_be_met(&self) -> bool {
        let Settings { expect, frame_size, .. } = self.settings;
        let ruled = self.explorer.mean_prior() * self.ways[0].1.len() as f64;
        expect.is_some_and(|rate| ruled >= rate.pps(frame_size))
    }

    fn trials_end(&self) -> f64 {
        let duration = self.settings.duration;
        if self.settings.bufferbloat {
            return bloat::TRIALS_SHARE * duration;
        }
        duration
            - (HOLD_SHARE * duration).max(if self.may_be_met() { hold::HOLD_SECONDS } else { 0.0 })
    }

    fn tell(&self, adjustment: Adjustment) {
        self.explorer.prober.tester.tell(adjustment);
    }

    /// Both directions together have a bound that is neither's.
    fn show_bound(&self) {
        let prober = &self.explorer.prober;
        let links = Vec::from_iter(prober.sure_links().iter().map(ChartedLink::at_most));
        let is_shown = self.ways.len() == 1 && !prober.is_mesh;
        let bound = is_shown.then(|| packing::solve(&prober.values, &links)).flatten();
        prober.tester.running.tell(Change::Bound(bound.map(|bound| bound.weighted_pps)));
    }

    /// Makes trials until the run's questions are answered.
    async fn make_trials(&mut self) -> Result<(), Halt> {
        if self.mesh.is_none() {
            self.hear_the_silent().await?;
        }
        loop {
            self.explorer.prober.tester.deadline = self.trials_end();
            match self.answer().await {
                Ok(()) => return Ok(()),
                Err(Halt::OutOfTime) => return Err(Halt::OutOfTime),
                Err(halt) => self.give_way(halt).await?,
            }
        }
    }

    async fn answer(&mut self) -> Result<(), Halt> {
        if let Some(mut mesh) = self.mesh.take() {
            let surveyed = self.survey(&mut mesh).await;
            self.mesh = Some(mesh);
            return surveyed;
        } else if self.explorer.prober.light.is_empty() {
            self.count_in().await?;
            self.find_light_rates().await?;
        }
        self.look_beyond_contracts().await?;
        while self.aim.seeks_bound && !self.explorer.is_explained && self.explorer.advance().await?
        {
        }
        if self.aim.tries_all_alone {
            while self.explorer.advance().await? {}
        } else if self.aim.seeks_bound && !self.settings.bufferbloat {
            self.use_spare_time().await?;
        }
        self.keep_contracts_alone().await?;
        self.make_way().await
    }

    /// Tries targets alone for a moment. One that takes less of a link for each packet than the others do,
    /// as outside their tunnel, gets more than the link allows, and so refutes it.
    async fn use_spare_time(&mut self) -> Result<(), Halt> {
        let duration = if self.settings.auto { 0.0 } else { self.settings.duration };
        let ends = self.now() + SPARE_SECONDS.max(SPARE_SHARE * duration);
        while !self.explorer.is_explained || self.now() < ends {
            match self.explorer.advance().await {
                Ok(true) => {}
                Err(Halt::OutOfTime) if self.explorer.is_explained => break,
                end => return end.map(drop),
            }
        }
        Ok(())
    }

    /// Leaves out the targets that have no flows, and takes note of the others' caps.
    async fn count_in(&mut self) -> Result<(), Halt> {
        let prober = &mut self.explorer.prober;
        let is_heard = |flows: &Flows, _| flows.iter().any(|flow| flow.progress.until > 0.0);
        let has_answered = prober.tester.wait(PATIENCE, is_heard).await?;
        for target in Vec::from_iter(prober.live()) {
            let flows = &prober.tester.flows;
            if flows.open(target).is_empty() || !has_answered {
                prober.values[target] = 0.0;
                self.chart.gap.get_or_insert(MapGap::Missing(self.loads[target].name.clone()));
                continue;
            }
            let cap = Constraint { targets: vec![target], pps: flows.cap(target) };
            let is_new = cap.pps.is_finite() && !prober.known.limits().any(|known| *known == cap);
            prober.known.own_limits.extend(is_new.then_some((cap, OwnLimit::Cap)));
        }
        Ok(())
    }

    async fn find_light_rates(&mut self) -> Result<(), Halt> {
        let (mean, priors) = (self.explorer.mean_prior(), &self.explorer.priors);
        let prober = &mut self.explorer.prober;
        let light = |target: usize| (target, LIGHT * (priors[target].pps + mean));
        let light: Offer = prober.live().map(light).collect();
        if light.iter().any(|(&target, &pps)| pps > priors[target].pps) {
            return prober.find_light_rates(light).await;
        }
        // The rule has just delivered more to each.
        prober.take_light_rates(light);
        Ok(())
    }

    /// Takes what halted an experiment into account.
    async fn give_way(&mut self, halt: Halt) -> Result<(), Halt> {
        let now = self.now();
        let prober = &mut self.explorer.prober;
        self.explorer.is_explained = false;
        match halt {
            Halt::OutOfTime | Halt::Refuted => {}
            Halt::Sender(..) if let Some(mesh) = self.mesh.take() => {
                self.limit_senders(&mesh);
                self.mesh = Some(mesh);
            }
            Halt::Sender(pps, ends) => {
                let ways = self
                    .ways
                    .iter()
                    .map(|way| &way.1)
                    .filter(|way| ends.iter().any(|end| way.contains(end)));
                let all = Constraint {
                    targets: ways.flatten().copied().collect(),
                    pps: SENDER_SHARE * pps,
                };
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
                (self.chart.changed_at, self.changes) = (Some(now), self.changes + 1);
                self.chart.gap.get_or_insert(MapGap::Changed);
            }
        }
        Ok(())
    }

    /// The links that were measured at different capacities, in a network that changed more than once.
    fn varying(&self) -> Vec<Varying> {
        let mut found: Vec<Varying> = Vec::new();
        let links = self.earlier_links.iter().chain(self.explorer.prober.known.measured());
        for Constraint { targets, pps } in links.filter(|_| self.changes > 1) {
            match found.iter_mut().find(|known| known.targets == *targets) {
                Some(known) => known.pps = known.pps.start.min(*pps)..known.pps.end.max(*pps),
                None => found.push(Varying { targets: targets.clone(), pps: *pps..*pps }),
            }
        }
        found.retain(|link| link.pps.end > VARIES * link.pps.start);
        found
    }

    fn finish(self) -> Chart {
        let varying = self.varying();
        let Explorer { prober, fewest_ports, is_explained, .. } = self.explorer;
        let (ports, even_pps) =
            self.mesh.map(|mesh| mesh.finish(&prober.witnesses)).unwrap_or_default();
        let is_alone_known = match prober.is_mesh {
            true => ports.iter().all(|port| port.upper_pps.is_some()),
            false => prober.live().all(|target| prober.targets[target].alone_pps.is_some()),
        };
        let gaps = [
            self.chart.gap,
            prober.known.hindrance(prober.values.len()).map(MapGap::Own),
            (!self.aim.seeks_bound).then_some(MapGap::ContractsOnly),
            (is_explained && !is_alone_known && !self.aim.tries_all_alone && !prober.is_mesh)
                .then_some(MapGap::BoundsMet),
            (!is_explained || !is_alone_known || prober.costs_differ)
                .then_some(MapGap::Unexplained),
        ];
        let target = |(target, charted): (usize, ChartedTarget)| ChartedTarget {
            flows: prober.tester.flows.carrying(target).len(),
            outage: prober.tester.outages.get(&target).cloned(),
            ..charted
        };
        let best_pps = prober.best.weighted(&prober.values, |passage| passage.passed);
        let optimum = packing::solve(&prober.values, prober.known.constraints());
        Chart {
            proven: optimum.map_or(0.0, |optimum| best_pps / optimum.weighted_pps),
            links: prober.sure_links(),
            own_limits: prober.known.own_limits,
            targets: prober.targets.into_iter().enumerate().map(target).collect(),
            fewest_ports,
            varying,
            ports,
            even_pps,
            gap: gaps.into_iter().flatten().next(),
            trials: prober.tester.trials,
            ..self.chart
        }
    }
}
