//! Short trials at fixed rates, which find the links that targets share: in a step of their own, or
//! between two stretches of the rule.
//! `docs/map.md` gives the method.

mod aim;
mod attempt;
mod balance;
mod course;
mod explore;
mod fill;
mod fit;
mod flows;
mod known;
mod manner;
mod members;
mod outcome;
mod prober;
mod push;
mod running;
mod trial;

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use aim::Aim;
use course::Course;
use explore::{Explorer, Prior};
use flows::Flows;
pub(super) use flows::MOST_SPARES;
use manner::Manner;
use prober::Prober;
use running::Running;
use trial::Tester;

use super::checks::Checks;
use crate::{
    control::Adjustment,
    evidence::{Block, Chart, Fairness, MapGap, OwnLimit, Survey},
    input::{InputError, quote},
    ledger::FlowProgress,
    packing::Constraint,
    plan::FlowPlan,
    result::{Map, RunResult, TargetResult},
    session::{Change, Step},
    settings::{Objective, Schedule, Settings},
    summary::{Observed, reflector_dropped},
    target::Load,
    units::Rate,
};

/// The seconds of the run under the rule that comes first, for a list of up to so many targets and for a
/// longer one, and the share of the whole time that it may take.
const FIRST_RUN: (f64, usize, f64) = (4.0, 64, 10.0);
const FIRST_SHARE: f64 = 0.25;
/// Trials keep under this share of a rate at which a guard may have blocked a target.
const UNDER_GUARD: f64 = 0.7;
/// A target that still loses this share at the end is starved, and not under a guard.
const STARVED: f64 = 0.2;
const POLL_BITS: f64 = 64.0 * 8.0;

/// Whether the run has trials: for a map, or for its targets' own contracts.
pub fn is_needed(loads: &[Load], settings: &Settings) -> bool {
    settings.map
        || loads.iter().any(|load| load.expect.is_some() || settings.contract_alone(load).is_some())
}

/// Whether its trials interrupt one run under the rule, which then holds the best rates.
pub(super) fn runs_between_rules(loads: &[Load], settings: &Settings) -> bool {
    settings.prices_delay()
        && loads.iter().all(|load| load.expect.is_none())
        && (settings.objective == Objective::Total || loads.len() == 1)
        && obstacle(loads, settings).is_none()
}

/// The option or the key that leaves trials no freedom, if any does.
fn obstacle(loads: &[Load], settings: &Settings) -> Option<String> {
    let key = |load: &Load| {
        let keys = [
            ("rate", load.rate.is_some()),
            ("start", load.start > 0.0),
            ("stop", load.stop.is_some()),
            ("hops", load.hops.is_some()),
        ];
        keys.into_iter()
            .find(|key| key.1)
            .map(|(key, _)| format!("{key}= from {}", quote(&load.name)))
    };
    let options = [
        ("--max-loss", settings.max_loss.is_some()),
        ("--start-at", settings.start_at.is_some()),
        ("the paper's own protocol", settings.schedule != Schedule::Falling),
    ];
    let option = options.into_iter().find(|option| option.1).map(|(option, _)| option.to_owned());
    option.or_else(|| loads.iter().find_map(key))
}

/// Refuses a run whose options leave trials no freedom.
pub(super) fn check(loads: &[Load], settings: &Settings) -> Result<(), InputError> {
    match obstacle(loads, settings) {
        Some(obstacle) => Err(InputError::new(format!(
            "{} sets every rate itself, and overloads links for moments; leave out {obstacle}",
            match loads.iter().any(|load| load.expect.is_some()) {
                _ if settings.map => "--map",
                true => "a run with expect=",
                false => "a run with --expect-each or alone=",
            }
        ))),
        None => Ok(()),
    }
}

/// The seconds under the rule, of the `whole` time for so many `targets`.
pub(super) fn first_run(whole: f64, targets: usize) -> f64 {
    (FIRST_SHARE * whole).min(if targets <= FIRST_RUN.1 { FIRST_RUN.0 } else { FIRST_RUN.2 })
}

/// The map of a run that ended with its `first` part.
pub(super) fn not_begun(first: &RunResult) -> Map {
    let missing =
        first.targets.first().filter(|_| !first.interrupted && first.packets.delivered == 0);
    let gap = missing.map_or(MapGap::Interrupted, |target| MapGap::Missing(target.name.clone()));
    Map {
        links: Vec::new(),
        complete: false,
        partial_reason: Some(gap.to_string()),
        doubt: Some(gap.to_string()),
        trials: 0,
        elapsed_s: first.elapsed_s,
    }
}

pub(super) struct Mapper {
    running: Running,
    course: Pin<Box<dyn Future<Output = Chart> + Send>>,
    chart: Option<Chart>,
}

impl fmt::Debug for Mapper {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Mapper").field("chart", &self.chart).finish_non_exhaustive()
    }
}

fn prober(loads: &[Load], flows: &[FlowPlan], settings: &Settings, manner: Manner) -> Prober {
    let flows = Flows::new(flows, loads.len());
    let tester = Tester::new(Running::default(), flows, loads.len(), settings.duration, manner);
    let mut prober = Prober::new(tester, loads.iter().map(|load| load.value).collect());
    let all = |cap: Rate| Constraint {
        targets: (0..loads.len()).collect(),
        pps: cap.pps(settings.frame_size),
    };
    prober.known.own_limits.extend(settings.max_rate.map(|cap| (all(cap), OwnLimit::Cap)));
    prober
}

fn course(
    loads: &[Load],
    settings: &Settings,
    prober: Prober,
    priors: Vec<Prior>,
    blocks: Vec<Block>,
) -> Course {
    let explorer = Explorer::new(prober, priors, POLL_BITS / settings.frame_size.bits());
    let names = loads.iter().map(|load| load.name.clone()).collect();
    Course::new(explorer, Aim::new(loads, settings), names, settings.duration, blocks)
}

impl Mapper {
    /// For a step under the rule on `flows`; see [`runs_between_rules`].
    pub(super) fn between_rules(loads: &[Load], flows: &[FlowPlan], settings: Settings) -> Self {
        let prober = prober(loads, flows, &settings, Manner::GENTLE);
        let running = prober.tester.running.clone();
        let prior = |load: &Load| Prior { pps: 0.0, may_widen: load.flows.is_none() };
        let course =
            course(loads, &settings, prober, loads.iter().map(prior).collect(), Vec::new());
        Self { running, course: Box::pin(course.run_between_rules(settings)), chart: None }
    }

    /// With its step on `flows`, after a run under the rule that gave `first`, and `survey`.
    pub(super) fn new(
        loads: &[Load],
        mut flows: Vec<FlowPlan>,
        settings: Settings,
        first: &RunResult,
        survey: &Survey,
    ) -> (Self, Step) {
        flows.iter_mut().for_each(|flow| flow.fixed = Some(0.0));
        let mut prober = prober(loads, &flows, &settings, Manner::THOROUGH);
        let (running, limits) = (prober.tester.running.clone(), &mut prober.known.own_limits);
        // A target that others starve falls silent too, and gets little afterwards.
        let rates = |block: &Block| first.targets[block.target].rates;
        let is_guard = |block: &&Block| {
            survey.fairness == Fairness::Alone
                || (rates(block).delivered_pps > block.pps / 2.0 && rates(block).loss < STARVED)
        };
        let is_undisturbed = |block: &&Block| {
            let target = &first.targets[block.target];
            target.disturbance.is_none() && !reflector_dropped(target)
        };
        let blocks =
            Vec::from_iter(survey.blocks.iter().filter(is_undisturbed).filter(is_guard).copied());
        for block in &blocks {
            let pps = rates(block).sent_pps.max(UNDER_GUARD * block.pps);
            limits.push((Constraint { targets: vec![block.target], pps }, OwnLimit::Guard));
        }
        let prior = |(load, target): (&Load, &TargetResult)| Prior {
            // A guard may have blocked it throughout the window, and a search cannot double nothing.
            pps: match target.rates.delivered_pps {
                0.0 => target.packets.delivered as f64 / first.elapsed_s,
                pps => pps,
            },
            may_widen: load.flows.is_none(),
        };
        let priors = loads.iter().zip(&first.targets).map(prior).collect();
        let course = Box::pin(course(loads, &settings, prober, priors, blocks).run());
        let step = Step {
            steer_every: Some(Checks::steer_every(flows.len()) / 2.0),
            ..Step::measure(settings, flows)
        };
        (Self { running, course, chart: None }, step)
    }

    fn resume(&mut self) {
        if self.chart.is_none()
            && let Poll::Ready(chart) =
                self.course.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            self.chart = Some(chart);
            self.running.tell(Change::Adjust(Adjustment::End));
        }
    }

    pub(super) fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        {
            let mut exchange = self.running.exchange();
            (exchange.time, exchange.counts) = (time, counts.to_vec());
        }
        self.resume();
        std::mem::take(&mut self.running.exchange().changes)
    }

    /// Whether others keep a queue standing, so that a rule which heeds delay would get next to nothing.
    pub(super) fn insists(&self) -> bool {
        self.running.exchange().insists
    }

    /// Whether it has ended the load itself.
    pub(super) fn has_ended(&self) -> bool {
        self.chart.is_some()
    }

    /// Makes no more trials, and returns what they have found.
    pub(super) fn into_chart(mut self) -> Chart {
        self.running.exchange().is_over = true;
        self.resume();
        self.chart.expect("no trial waits once the step is over")
    }

    /// Adds what the trials found to what their step observed.
    pub(super) fn finish(self, observed: &mut Observed) {
        observed.interrupted &= !self.has_ended();
        let mut chart = self.into_chart();
        if observed.interrupted {
            chart.gap = Some(MapGap::Interrupted);
        }
        observed.chart = Some(chart);
    }
}
