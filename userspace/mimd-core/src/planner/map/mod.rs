//! Short trials at fixed rates between two stretches of the rule, which find the links that targets share.
//! `docs/method.md` gives the method.

mod aim;
mod attempt;
mod balance;
mod course;
mod explore;
mod fill;
mod fit;
mod flows;
mod known;
mod members;
mod outcome;
mod prober;
mod push;
mod running;
mod trial;
mod ways;

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use course::Course;
pub(super) use flows::MOST_SPARES;
use running::Running;
pub(super) use ways::Seat;

use crate::{
    control::Adjustment,
    evidence::Chart,
    input::{InputError, quote},
    ledger::FlowProgress,
    plan::FlowPlan,
    session::Change,
    settings::{Schedule, Settings},
    target::{Load, hosts_of},
};

/// Whether the run cannot do without trials: for a map, for a mesh, or for its targets' own contracts.
pub fn is_needed(loads: &[Load], settings: &Settings) -> bool {
    settings.map
        || hosts_of(loads).is_some()
        || loads.iter().any(|load| load.expect.is_some() || settings.contract_alone(load).is_some())
}

pub(super) fn has_trials(loads: &[Load], settings: &Settings) -> bool {
    obstacle(loads, settings).is_none()
}

/// The option or the key that leaves trials no freedom, if any does. They can wait until all targets have
/// started or stopped, but an answer for each target needs them all at once.
fn obstacle(loads: &[Load], settings: &Settings) -> Option<String> {
    let needs_all = is_needed(loads, settings);
    let key = |load: &Load| {
        let keys = [
            ("rate", load.rate.is_some()),
            ("start", needs_all && load.start > 0.0),
            ("stop", needs_all && load.stop.is_some()),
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

/// Refuses a run that needs trials, and whose options leave them no freedom.
pub(super) fn check(loads: &[Load], settings: &Settings) -> Result<(), InputError> {
    match obstacle(loads, settings).filter(|_| is_needed(loads, settings)) {
        Some(obstacle) => Err(InputError::new(format!(
            "{} sets every rate itself, and overloads links for moments; leave out {obstacle}",
            match loads.iter().any(|load| load.expect.is_some()) {
                _ if hosts_of(loads).is_some() => "a mesh",
                _ if settings.map => "--map",
                true => "a run with expect=",
                false => "a run with --expect-each or alone=",
            }
        ))),
        None => Ok(()),
    }
}

struct Mapper {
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
    /// For a step under the rule on `flows`. Each of the `ways` has as many of the `loads`.
    fn new(loads: &[Load], flows: &[FlowPlan], ways: &[Settings]) -> Self {
        let running = Running::default();
        let course = Course::new(running.clone(), loads, flows, ways);
        Self { running, course: Box::pin(course.run()), chart: None }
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

    fn steer(&mut self, time: f64, counts: Vec<(FlowPlan, FlowProgress)>) -> Vec<Change> {
        {
            let mut exchange = self.running.exchange();
            (exchange.time, exchange.counts) = (time, counts);
        }
        self.resume();
        std::mem::take(&mut self.running.exchange().changes)
    }

    fn has_ended(&self) -> bool {
        self.chart.is_some()
    }

    /// Makes no more trials, and returns what they have found.
    fn chart(&mut self) -> &Chart {
        self.running.exchange().is_over = true;
        self.resume();
        self.chart.as_ref().expect("no trial waits once the step is over")
    }
}
