//! One result: a run under the rule with its checks, longer ones where the duration is left open, and
//! the steps that `--map`, `hops=` and `--confirm` add.

use super::{
    auto,
    checks::Checks,
    confirm::Confirm,
    map::{self, Mapper},
    prefix::Prefixes,
    priced::Priced,
};
use crate::{
    evidence::{RunNote, Survey},
    input::InputError,
    ledger::FlowProgress,
    plan::{FlowPlan, check_flows, plan_flows},
    result::RunResult,
    session::{Change, Planner, Step},
    settings::{Direction, Objective, Schedule, Settings},
    summary::{Observed, closer_of},
    target::Load,
};

/// The plan for one result.
#[derive(Debug)]
pub struct Measure {
    loads: Vec<Load>,
    workers: usize,
    /// Those of the next run under the rule, or of the last.
    settings: Settings,
    is_run_due: bool,
    steering: Option<Steering>,
    result: Option<RunResult>,
    /// The seconds for a map's trials, and whether that is only the most, until they begin.
    map_seconds: Option<(f64, bool)>,
    /// With its step, until that begins.
    mapper: Option<(Mapper, Option<Step>)>,
    prefixes: Option<Prefixes>,
    confirm: Option<Confirm>,
    /// Seconds of load in runs whose results were not kept.
    spent: f64,
}

/// What steers a run under the rule, by its price.
#[derive(Debug)]
enum Steering {
    ByLoss(Box<Checks>),
    ByDelay(Box<Priced>),
}

impl Measure {
    /// For `loads`, sent by `workers` workers.
    pub fn new(loads: &[Load], mut settings: Settings, workers: usize) -> Result<Self, InputError> {
        let mut map_seconds = None;
        if settings.objective == Objective::Proportional
            && (settings.start_at.is_some() || settings.schedule != Schedule::Falling)
        {
            return Err(InputError::new(
                "--objective proportional needs one sender and the default schedule; leave out --start-at, --epsilon and --one-plus-epsilon",
            ));
        }
        if map::runs_between_rules(loads, &settings) {
            settings.duration =
                if settings.auto { Settings::LONGEST_RUN } else { settings.duration };
        } else if map::is_needed(loads, &settings) {
            map::check(loads, &settings)?;
            let whole = if settings.auto { Settings::LONGEST_RUN } else { settings.duration };
            let first = map::first_run(whole, loads.len());
            map_seconds = Some((whole - first, settings.auto));
            (settings.auto, settings.duration) = (false, first);
        } else if settings.auto {
            // A try is long enough for every target to start, and to settle after that.
            let last_start = loads.iter().map(|load| load.start).fold(0.0, f64::max);
            let fits = auto::TRIES.into_iter().find(|&seconds| seconds >= 2.0 * last_start);
            settings.duration = fits.unwrap_or(Settings::LONGEST_TRY);
        }
        let prefixes = Prefixes::new(loads);
        if prefixes.is_some() && (settings.start_at.is_some() || settings.confirm) {
            return Err(InputError::new(
                "hops= gives an estimate from one sender's sample; leave out --start-at and --confirm",
            ));
        }
        if prefixes.is_some() && settings.direction == Direction::Reverse {
            return Err(InputError::new(
                "hops= is for load that leaves this machine; leave it out, or --reverse and --bidirectional",
            ));
        }
        check_flows(loads, &settings, workers)?;
        Ok(Self {
            loads: loads.to_vec(),
            workers,
            settings,
            is_run_due: true,
            steering: None,
            result: None,
            map_seconds,
            mapper: None,
            prefixes,
            confirm: None,
            spent: 0.0,
        })
    }

    /// The result, unless its first step could not begin.
    pub fn finish(self) -> Option<RunResult> {
        let mut result = self.result?;
        if map::is_needed(&self.loads, &self.settings) && result.map.is_none() {
            result.map = Some(map::not_begun(&result));
        }
        self.prefixes.into_iter().for_each(|prefixes| prefixes.finish(&mut result));
        result.confirm = self.confirm.map(Confirm::finish);
        result.notes.extend(
            (self.spent > 0.0).then(|| RunNote::EarlierTries { seconds: self.spent }.to_string()),
        );
        Some(result)
    }

    fn flows(&self) -> Vec<FlowPlan> {
        plan_flows(&self.loads, &self.settings, self.workers)
            .expect("they were checked for no longer a run")
    }

    fn survey(&mut self, observed: &mut Observed) -> Survey {
        let is_active =
            |&target: &usize| self.loads[target].is_active(observed.elapsed * (1.0 - 1e-9));
        let active: Vec<usize> = (0..self.loads.len()).filter(is_active).collect();
        match self.steering.take() {
            Some(Steering::ByLoss(checks)) => checks.finish(observed.elapsed, active),
            Some(Steering::ByDelay(priced)) => priced.finish(observed),
            None => {
                Survey { scouting: vec![Default::default(); self.loads.len()], ..Survey::default() }
            }
        }
    }

    fn learn_from_rule(&mut self, mut observed: Observed) {
        let survey = self.survey(&mut observed);
        observed.survey = Some(survey.clone());
        let confirm = Confirm::after(&mut observed);
        let found = self.prefixes.as_ref().map(|_| observed.delivered_rates());
        let result = observed.summarize();
        let is_repeated =
            self.settings.auto && !map::runs_between_rules(&self.loads, &self.settings);
        let longer = is_repeated.then(|| auto::next_try(&result, self.result.as_ref())).flatten();
        (self.is_run_due, self.settings.duration) =
            (longer.is_some(), longer.unwrap_or(self.settings.duration));
        self.confirm = confirm.filter(|_| !self.is_run_due);
        if let Some((prefixes, found)) =
            self.prefixes.as_mut().zip(found).filter(|_| longer.is_none())
        {
            prefixes.ran(found, &result);
        }
        if let Some((duration, auto)) =
            self.map_seconds.take().filter(|_| result.packets.delivered > 0)
        {
            let settings = Settings { duration, auto, ..self.settings };
            let (mapper, step) = Mapper::new(&self.loads, self.flows(), settings, &result, &survey);
            self.mapper = Some((mapper, Some(step)));
        }
        self.spent += self.result.replace(result).map_or(0.0, |earlier| earlier.elapsed_s);
    }
}

impl Planner for Measure {
    fn next_step(&mut self) -> Option<Step> {
        if let Some(check) = self
            .prefixes
            .as_ref()
            .and_then(|prefixes| prefixes.next_step(self.settings, || self.flows()))
        {
            return Some(check);
        } else if let Some((_, step)) = &mut self.mapper {
            return step.take();
        } else if !self.is_run_due {
            return self.confirm.as_ref()?.next_step();
        }
        self.is_run_due = false;
        let mut flows = self.flows();
        if let Some(prefixes) = &self.prefixes {
            flows.iter_mut().for_each(|flow| *flow = prefixes.thin(*flow));
        }
        let (every, settings) = (Checks::steer_every(flows.len()), self.settings);
        let steer_every;
        (self.steering, steer_every) = if settings.prices_delay() {
            let priced = Priced::new(&self.loads, &flows, settings);
            (Some(Steering::ByDelay(priced.into())), Some(every / 2.0))
        } else {
            let checks = Checks::new(&self.loads, &flows, settings);
            checks.map(|checks| (Steering::ByLoss(checks.into()), every)).unzip()
        };
        Some(Step { steer_every, ..Step::measure(self.settings, flows) })
    }

    fn learn(&mut self, mut observed: Observed) {
        if let Some(prefixes) = self.prefixes.as_mut().filter(|prefixes| prefixes.is_checking()) {
            self.is_run_due = prefixes.learn(&observed);
            // A run that is cut short before it begins has this to show.
            if observed.interrupted && self.result.is_none() {
                self.result = Some(observed.summarize());
            }
        } else if let Some((mapper, _)) = self.mapper.take() {
            mapper.finish(&mut observed);
            self.confirm = Confirm::after(&mut observed);
            self.result = self.result.take().map(|first| closer_of(first, observed.summarize()));
        } else if let Some(confirm) = &mut self.confirm {
            confirm.learn((!observed.interrupted).then_some(&observed.flows));
        } else {
            self.learn_from_rule(observed);
        }
    }

    fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        match (&mut self.mapper, &mut self.steering) {
            (Some((mapper, _)), _) => mapper.steer(time, counts),
            (_, Some(Steering::ByLoss(checks))) => checks.steer(time, counts),
            (_, Some(Steering::ByDelay(priced))) => priced.steer(time, counts),
            _ => Vec::new(),
        }
    }
}
