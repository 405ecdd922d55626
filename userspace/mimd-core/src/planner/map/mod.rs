//! Short trials at fixed rates between two stretches of the rule, which find the links that targets share.
//! `docs/method.md` gives the method.

mod aim;
mod allowance;
mod attempt;
mod balance;
mod course;
mod explore;
mod fill;
mod fit;
mod flows;
mod gentle;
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
use gentle::Gentle;
pub(super) use gentle::cap_at_contracts;
use running::Running;
pub(super) use ways::{Lulls, Seat};

use crate::{
    control::Adjustment,
    evidence::Chart,
    input::{InputError, quote},
    ledger::FlowProgress,
    plan::FlowPlan,
    session::Change,
    settings::{Pricing, Schedule, Settings},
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
    let needs_all = needed_by(loads, settings).is_some();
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
        ("--max-loss", settings.epsilon_cap().is_some()),
        ("--price loss", settings.delay_cap().is_some() && settings.price == Pricing::Loss),
        ("--start-at", settings.start_at.is_some()),
        ("the paper's own protocol", settings.schedule != Schedule::Falling),
    ];
    let option = options.into_iter().find(|option| option.1).map(|(option, _)| option.to_owned());
    option.or_else(|| loads.iter().find_map(key))
}

/// What keeps a run from doing without trials, if anything does.
fn needed_by(loads: &[Load], settings: &Settings) -> Option<&'static str> {
    let reasons = [
        (hosts_of(loads).is_some(), "a mesh"),
        (settings.map, "--map"),
        (settings.bufferbloat, "--bufferbloat"),
        (settings.gentle, "--gentle"),
        (settings.max_delay.is_some(), "--max-delay"),
        (loads.iter().any(|load| load.expect.is_some()), "a run with expect="),
        (is_needed(loads, settings), "a run with --expect-each or alone="),
    ];
    reasons.into_iter().find(|reason| reason.0).map(|reason| reason.1)
}

/// Refuses a run that needs trials, and whose options leave them no freedom.
pub(super) fn check(loads: &[Load], settings: &Settings) -> Result<(), InputError> {
    let Some(needed_by) = needed_by(loads, settings) else { return Ok(()) };
    let (is_mesh, is_restrained) = (hosts_of(loads).is_some(), settings.delay_cap().is_some());
    let is_clash = is_restrained && (is_mesh || settings.map || settings.bufferbloat);
    let restraint = if settings.gentle { "--gentle" } else { "--max-delay" };
    let how = if is_restrained && !is_clash {
        "by the delay that it sees"
    } else {
        "and overloads links for moments"
    };
    let obstacle = obstacle(loads, settings)
        .or(is_clash.then(|| restraint.into()))
        .or((is_mesh && settings.bufferbloat).then(|| "--bufferbloat".into()));
    obstacle.map_or(Ok(()), |obstacle| {
        Err(InputError::new(format!(
            "{needed_by} sets every rate itself, {how}; leave out {obstacle}"
        )))
    })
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
        let course: Pin<Box<dyn Future<Output = Chart> + Send>> = match ways[0].delay_cap() {
            Some(_) => Box::pin(Gentle::new(running.clone(), loads, flows, ways).run()),
            None => Box::pin(Course::new(running.clone(), loads, flows, ways).run()),
        };
        Self { running, course, chart: None }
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
