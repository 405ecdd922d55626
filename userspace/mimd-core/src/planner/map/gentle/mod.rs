//! The course of a run whose delay is capped. Trials at fixed rates could pass the cap, so here the rule keeps every
//! queue, and the course only says which targets have load, and what each is worth. `docs/gentle.md` gives the method.

mod alone;
mod gauge;
mod line;
mod swing;

use line::{Line, Use};

use super::{
    aim::with_margin_over,
    allowance::{Allowance, HOLD_BYTES},
    attempt::PATIENCE,
    course::{BIN_SHARE, LAST_LOOK},
    flows::Flows,
    outcome::Offer,
    running::{Halt, Running},
    trial::Tester,
    ways::Lulls,
};
use crate::{
    background::Background,
    control::{Adjustment, Goal, OPENING_ENDS, Restraint},
    evidence::{Chart, MapGap},
    ledger::FlowProgress,
    plan::FlowPlan,
    session::Change,
    settings::Settings,
    summary::{SHORTEST_PROMISE, least_of_a_mix},
    target::Load,
};

/// The hold has so many seconds and so many lags at least.
const HOLD_SECONDS: f64 = 1.2 * SHORTEST_PROMISE;
const HOLD_LAGS: f64 = 10.0;
/// It begins with a lull of about so many.
const LULL_SECONDS: f64 = 0.1;
/// A line that gives under this share of what it did may have been taken by others meanwhile.
const TAKEN: f64 = 0.85;
/// A lag of up to so many times the median is waited for.
const USUAL_LAGS: f64 = 1.5;

#[derive(Debug)]
pub(super) struct Gentle {
    tester: Tester,
    loads: Vec<Load>,
    ways: Vec<Settings>,
    /// By target.
    lines: Vec<Line>,
    /// The targets that answer.
    live: Vec<usize>,
    /// Those of them that have load just now.
    loaded: Vec<usize>,
    gap: Option<MapGap>,
}

impl Gentle {
    pub(super) fn new(
        running: Running,
        loads: &[Load],
        flows: &[FlowPlan],
        ways: &[Settings],
    ) -> Self {
        let mut tester = Tester::new(running, Flows::new(flows, loads.len()), loads.len());
        tester.allowance = Allowance::new(loads, ways);
        let lines = vec![Line::default(); loads.len()];
        Self {
            tester,
            loads: loads.to_vec(),
            ways: ways.to_vec(),
            lines,
            live: Vec::new(),
            loaded: Vec::new(),
            gap: None,
        }
    }

    pub(super) async fn run(mut self) -> Chart {
        let Settings { duration, auto, .. } = self.ways[0];
        self.tester.deadline = (duration - HOLD_SECONDS - LULL_SECONDS) / (1.0 + BIN_SHARE);
        self.tester.allowance.kept = HOLD_BYTES;
        if self.survey().await.is_err() {
            self.gap.get_or_insert(self.tester.shortage());
        }
        (self.tester.deadline, self.tester.allowance.kept) = (f64::INFINITY, 0.0);
        if self.hold().await.is_ok() && !auto {
            // Only the end of the run ends this.
            let _ = self.pause(f64::INFINITY).await;
        }
        self.chart()
    }

    async fn survey(&mut self) -> Result<(), Halt> {
        let opening_ends = OPENING_ENDS * self.ways[0].scheduled_seconds();
        let has_answered = |flows: &Flows, _| flows.iter().any(|flow| flow.progress.until > 0.0);
        self.tester.wait(PATIENCE, has_answered).await?;
        let (live, missing): (Vec<usize>, _) =
            (0..self.loads.len()).partition(|&target| !self.tester.flows.open(target).is_empty());
        self.gap = missing.first().map(|&target| MapGap::Missing(self.loads[target].name.clone()));
        (self.live, self.loaded) = (live.clone(), live.clone());
        self.set_lulls(Lulls::None);
        // The low-load phase gives the flows their base delays.
        let is_based = |course: &Self| {
            let flows = &course.tester.flows;
            course.now()
                > flows
                    .most(|flow| flow.low_load_until)
                    .max(opening_ends + flows.most(|flow| flow.cycle))
        };
        self.wait(f64::INFINITY, is_based).await?;

        self.fill(&live).await?;
        self.gauge(&live).await?;
        for &target in &live {
            self.lines[target].together_pps = Some(self.lines[target].last_pps);
        }
        self.try_each_alone().await
    }

    /// Has every target take what it was found to have spare, for long enough to measure that.
    async fn hold(&mut self) -> Result<(), Halt> {
        self.tester.tell(Adjustment::Worth(self.loads.iter().map(|load| load.value).collect()));
        self.set_lulls(Lulls::AsDue);
        self.loaded = self.live.clone();
        self.lines.iter_mut().for_each(Line::resume);
        let (mut caps, mut rates) = (Offer::new(), Offer::new());
        for (target, line) in self.live.iter().map(|&target| (target, &self.lines[target])) {
            let cap = line.cap(self.ways[0].gentle);
            caps.insert(target, cap);
            rates.extend(
                line.together_pps
                    .filter(|_| line.usage != Use::Overrun)
                    .map(|pps| (target, pps.min(cap))),
            );
        }
        self.tester.cap(&caps);
        self.tester.restart(&rates);
        let began = self.now();
        self.rebase(&self.live.clone()).await?;
        // The last counts of a target that has rested are from before its load.
        let is_counted = |course: &Self| {
            course
                .still_ours(&course.live)
                .all(|target| course.tester.flows.mean(target, |flow| flow.until) > began)
        };
        self.wait(LULL_SECONDS + self.lag(), is_counted).await?;
        // The result describes what follows the last pause.
        self.tester.tell(Adjustment::PauseRule);
        self.tester.tell(Adjustment::ResumeRule);
        let Settings { duration, auto, .. } = self.ways[0];
        let seconds = HOLD_SECONDS.max(HOLD_LAGS * self.lag()) + BIN_SHARE * self.now();
        let left = if auto { seconds } else { duration - LAST_LOOK - self.now() };
        self.pause((left - seconds).max(0.0)).await?;
        let delivered = self.deliver_for(left.min(seconds)).await?;
        let is_shared = self.live.iter().any(|&target| self.lines[target].is_crowded());
        for (target, planned) in rates {
            self.lines[target].has_given_less = delivered[&target] < TAKEN * planned && !is_shared;
        }
        Ok(())
    }

    /// What each target delivers in the next `seconds`, which may keep its contract.
    async fn deliver_for(&mut self, seconds: f64) -> Result<Offer, Halt> {
        let before = Vec::from_iter(self.tester.flows.iter().copied());
        self.pause(seconds).await?;
        let delivered = self.tester.delivered_since(before, seconds);
        for (&target, &pps) in delivered.iter().filter(|_| seconds >= SHORTEST_PROMISE) {
            let least = least_of_a_mix(
                pps / (1.0 - self.tester.background_loss(target)),
                pps,
                self.ways[0].frame_size.spread(),
            );
            self.lines[target].kept_alone |=
                self.contract_alone(target).is_some_and(|own| least >= own);
        }
        Ok(delivered)
    }

    fn way_of(&self, target: usize) -> &Settings {
        &self.ways[target * self.ways.len() / self.loads.len()]
    }

    fn contract_alone(&self, target: usize) -> Option<f64> {
        self.way_of(target).contract_alone(&self.loads[target])
    }

    fn now(&self) -> f64 {
        self.tester.running.now()
    }

    /// Waits for the next counts, and leaves each line whose queue others keep standing.
    async fn look(&mut self) -> Result<(), Halt> {
        let then = self.now();
        self.tester.wait(f64::INFINITY, |_, now| now > then).await?;
        for &target in &self.loaded {
            let goal = self.goal_of(target);
            let (line, flows) = (&mut self.lines[target], &self.tester.flows);
            let own =
                flows.carrying(target).iter().map(|&index| flows.get(index).progress.background);
            let Background { sent, lost, unscathed } = Background::sum(own);
            self.tester.background[target] = Background {
                sent: if lost > 0.0 { sent } else { sent + unscathed },
                lost,
                unscathed,
            };
            if line.sees_others_queue(flows, target, &goal) {
                // It may be that of another target of ours, unless the two are known to share no link.
                line.is_alone_known =
                    self.loaded.len() == 1 || (line.is_alone_known && !line.is_crowded());
                line.usage = Use::Overrun;
                line.pps = flows.sum(target, |flow| flow.rate);
                self.tester.cap(&Offer::from([(target, line.cap(self.ways[0].gentle))]));
            }
        }
        Ok(())
    }

    /// Waits until `is_done`, or for `seconds`. Returns which.
    async fn wait(&mut self, seconds: f64, is_done: impl Fn(&Self) -> bool) -> Result<bool, Halt> {
        let until = self.now() + seconds;
        while !is_done(self) {
            if self.now() >= until {
                return Ok(false);
            }
            self.look().await?;
        }
        Ok(true)
    }

    async fn pause(&mut self, seconds: f64) -> Result<(), Halt> {
        self.wait(seconds, |_| false).await.map(drop)
    }

    /// The goal that `target` steers for, as the rule has it once queues are gone.
    fn goal_of(&self, target: usize) -> Goal {
        let cycle =
            |flow: &FlowProgress| flow.least_delay.max(flow.round_seconds) + flow.round_seconds;
        let [cycle, pps] = [cycle, |flow: &FlowProgress| flow.rate]
            .map(|figure| self.tester.flows.mean(target, figure));
        // A target that is parked, or still rising, has not shown its line's rate.
        let known = self.lines[target].pps;
        Goal::first(
            if known > 0.0 { cycle.max(Restraint::lag_at(known.max(pps))) } else { cycle },
            &self.ways[0],
        )
    }

    /// That of most targets with load. The few whose feedback takes far longer would hold up the rest.
    fn goal(&self) -> Goal {
        let mut goals =
            Vec::from_iter(self.still_ours(&self.loaded).map(|target| self.goal_of(target)));
        goals.sort_by(|a, b| a.lag.total_cmp(&b.lag));
        let usual = goals.get(goals.len().saturating_sub(1) / 2).map_or(0.0, |goal| goal.lag);
        let slowest = goals.into_iter().rfind(|goal| goal.lag <= USUAL_LAGS * usual);
        slowest.unwrap_or(Goal::first(0.0, &self.ways[0]))
    }

    fn lag(&self) -> f64 {
        self.goal().lag
    }

    fn set_lulls(&self, lulls: Lulls) {
        self.tester.running.exchange().wishes.lulls = lulls;
    }

    fn open(&self, plan: FlowPlan) {
        self.tester.running.tell(Change::Open(plan));
    }
}

/// Has a gentle run offer what its contracts promise, and no more.
pub(in crate::planner) fn cap_at_contracts(loads: &mut [Load], settings: &mut Settings) {
    let capped = |cap: Option<crate::units::Rate>, contract: Option<f64>| {
        let most = cap.map_or(f64::INFINITY, |cap| cap.pps(settings.frame_size));
        contract.map(|pps| crate::units::Rate::Packets(with_margin_over(pps).min(most))).or(cap)
    };
    let (mut promised, total) = (0.0, settings.expect.map(|rate| rate.pps(settings.frame_size)));
    for load in loads {
        let own = load.expect.map(|rate| rate.pps(settings.frame_size));
        let contract = own.into_iter().chain(settings.contract_alone(load)).reduce(f64::max);
        promised += contract.unwrap_or(0.0);
        // A total may need more of a target than its own contract does.
        load.max = capped(load.max, contract.filter(|_| total.is_none()));
    }
    settings.max_rate = capped(settings.max_rate, total.map(|pps| pps.max(promised)));
}
