//! `--map`: one step of short trials at fixed rates, which finds the links that targets share.
//! `docs/map.md` gives the method.

mod aim;
mod attempt;
mod balance;
mod course;
mod explore;
mod fill;
mod flows;
mod known;
mod members;
mod outcome;
mod prober;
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
    settings::{Schedule, Settings},
    summary::{Observed, reflector_dropped},
    target::Load,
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
    settings.map || loads.iter().any(|load| load.expect.is_some())
}

/// Refuses a run whose options leave trials no freedom.
pub(super) fn check(loads: &[Load], settings: &Settings) -> Result<(), InputError> {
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
    match option.or_else(|| loads.iter().find_map(key)) {
        Some(obstacle) => Err(InputError::new(format!(
            "{} sets every rate itself, and overloads links for moments; leave out {obstacle}",
            if settings.map { "--map" } else { "a run with expect=" }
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

impl Mapper {
    /// With its step on `flows`, after a run under the rule that gave `first`, and `survey`.
    pub(super) fn new(
        loads: &[Load],
        mut flows: Vec<FlowPlan>,
        settings: Settings,
        first: &RunResult,
        survey: &Survey,
    ) -> (Self, Step) {
        flows.iter_mut().for_each(|flow| flow.fixed = Some(0.0));
        let running = Running::default();
        let tester = Tester::new(
            running.clone(),
            Flows::new(&flows, loads.len()),
            loads.len(),
            settings.duration,
        );
        let mut prober = Prober::new(tester, loads.iter().map(|load| load.value).collect());
        let limits = &mut prober.known.own_limits;
        let all = |cap| Constraint { targets: (0..loads.len()).collect(), pps: cap };
        limits.extend(
            settings.max_rate.map(|cap| (all(cap.pps(settings.frame_size)), OwnLimit::Cap)),
        );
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
        let explorer = Explorer::new(prober, priors, POLL_BITS / settings.frame_size.bits());
        let names = loads.iter().map(|load| load.name.clone()).collect();
        let course = Box::pin(
            Course::new(explorer, Aim::new(loads, &settings), names, settings.duration, blocks)
                .run(),
        );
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

    /// Adds what the trials found to what their step observed.
    pub(super) fn finish(mut self, observed: &mut Observed) {
        observed.interrupted &= self.chart.is_none();
        self.running.exchange().is_over = true;
        self.resume();
        let mut chart = self.chart.expect("no trial waits once the step is over");
        if observed.interrupted {
            chart.gap = Some(MapGap::Interrupted);
        }
        observed.chart = Some(chart);
    }
}
