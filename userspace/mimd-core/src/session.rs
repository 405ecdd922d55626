//! A run is a session of steps: a [`Planner`] decides on each, and a [`Backend`] carries it out.

use crate::{
    control::Adjustment, ledger::FlowProgress, plan::FlowPlan, settings::Settings,
    summary::Observed,
};

/// One stretch of load.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Step {
    /// What it is for.
    pub purpose: Purpose,
    /// Its length, frame size, schedule and caps.
    pub settings: Settings,
    /// Each under the rule or at a fixed rate. A flow keeps its index, and so its ports, from step
    /// to step.
    pub flows: Vec<FlowPlan>,
    /// The seconds between two calls of [`Planner::steer`], if it is to be called.
    pub steer_every: Option<f64>,
}

/// What a step is for. Every backend must know every purpose, so this is no stable interface.
#[derive(Debug, Clone, Copy, PartialEq)]
#[doc(hidden)]
pub enum Purpose {
    /// It becomes a result. The backend checks consent and frame size before it, samples round
    /// trips during it, and asks the reflectors for their drops after it.
    Measure,
    /// It tells the planner something, and is not shown. The backend checks consent and frame size before it.
    Check,
    /// It follows at once on flows that were just measured, at `scale` times their rates.
    Replay {
        /// Up to 1.
        scale: f64,
    },
}

impl Step {
    /// A step that measures, and is left alone while it runs.
    pub fn measure(settings: Settings, flows: Vec<FlowPlan>) -> Self {
        Self { purpose: Purpose::Measure, settings, flows, steer_every: None }
    }
}

/// A change to a step that is running. Like [`Purpose`], it gains kinds.
#[derive(Debug, Clone)]
#[doc(hidden)]
pub enum Change {
    /// Opens one more flow, with an index that is new. It gets load once its reflector has
    /// consented, and none if that refuses.
    Open(FlowPlan),
    /// Changes what open flows send.
    Adjust(Adjustment),
    /// Shows the upper bound of the links found so far, which lacks the checks that the result's has to pass.
    Bound(Option<f64>),
}

/// Decides what to try, from what was observed. It has no sockets and no clock.
pub trait Planner: Send {
    /// The next step, or `None` when there is nothing more to learn.
    fn next_step(&mut self) -> Option<Step>;

    /// Takes what the last step observed.
    fn learn(&mut self, observed: Observed);

    /// Looks at the counts of the open flows, `time` seconds into a step that asked for this.
    fn steer(&mut self, _time: f64, _counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        Vec::new()
    }
}

/// How a step ended. A fault in the middle of it leaves both.
#[derive(Debug)]
pub struct Outcome<Fault> {
    /// What it observed, unless it could not begin.
    pub observed: Option<Observed>,
    /// What keeps the backend from going on.
    pub fault: Option<Fault>,
}

impl<Fault> From<Result<Observed, Fault>> for Outcome<Fault> {
    fn from(outcome: Result<Observed, Fault>) -> Self {
        match outcome {
            Ok(observed) => Self { observed: Some(observed), fault: None },
            Err(fault) => Self { observed: None, fault: Some(fault) },
        }
    }
}

/// Sends packets and returns counts.
pub trait Backend {
    /// What can go wrong.
    type Fault;

    /// Carries out `step`, and the changes that `planner` makes to it on the way.
    fn run(&mut self, step: Step, planner: &mut dyn Planner) -> Outcome<Self::Fault>;

    /// Whether the user wants no further step.
    fn is_interrupted(&self) -> bool;
}

/// Runs steps back to back until the planner is done, or a fault or the user ends the session. The
/// planner keeps what was learnt up to then.
pub fn run<B: Backend>(planner: &mut impl Planner, backend: &mut B) -> Result<(), B::Fault> {
    while let Some(step) = planner.next_step() {
        let Outcome { observed, fault } = backend.run(step, planner);
        if let Some(observed) = observed {
            planner.learn(observed);
        }
        fault.map_or(Ok(()), Err)?;
        if backend.is_interrupted() {
            break;
        }
    }
    Ok(())
}
