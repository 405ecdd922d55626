//! The options of a run.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    additions::Additions,
    target::Load,
    units::{FrameSize, Rate},
};

/// How epsilon and beta are chosen.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Schedule {
    /// Epsilon starts high, so that rates grow and sort themselves quickly, and ends low, so that
    /// they settle near the optimum.
    Falling,
    /// The paper's protocol, which Theorem 1 covers.
    Constant {
        /// A path settles where its loss is epsilon times its value.
        epsilon: f64,
        /// How much of its loss a path takes off its rate.
        beta: f64,
    },
    /// The paper's special case: for each packet received, send 1 + epsilon.
    OnePlusEpsilon(f64),
}

/// What a run makes the most of.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Objective {
    /// The sum of value times rate, which starves paths that cross many full links.
    #[default]
    Total,
    /// The sum of value times the logarithm of each target's rate, which starves none.
    Proportional,
}

/// What tells a path that a link is full.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Pricing {
    /// Loss alone, as in the paper. Results that do not say were so.
    #[default]
    Loss,
    /// Queueing delay, and loss where queues are too short for that.
    Auto,
}

/// Which way the load goes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    /// To the targets.
    #[default]
    Forward,
    /// From the targets, whose reflectors send on orders.
    Reverse,
}

impl Direction {
    /// What stands between the load and its targets in a sentence: "to" or "from".
    pub fn preposition(self) -> &'static str {
        if self == Self::Forward { "to" } else { "from" }
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(if *self == Self::Forward { "forward" } else { "reverse" })
    }
}

/// The options of a run that hold for every target.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// Seconds of load.
    pub duration: f64,
    /// Whether to go on until the result is clear, in place of `duration`.
    pub auto: bool,
    /// Whether to go on until every target has been tried alone, within `duration` or, with `auto`, two minutes.
    pub map: bool,
    /// What to make the most of.
    pub objective: Objective,
    /// Which way the load goes.
    pub direction: Direction,
    /// The size of every data frame.
    pub frame_size: FrameSize,
    /// How epsilon and beta are chosen.
    pub schedule: Schedule,
    /// What steers the rates. The paper's protocols, and runs with `start_at` or `max_loss`, go by loss whatever this says.
    pub price: Pricing,
    /// A cap on the total over all targets.
    pub max_rate: Option<Rate>,
    /// A cap on the falling schedule's epsilon.
    pub max_loss: Option<f64>,
    /// Whether to take only what others leave spare.
    pub gentle: bool,
    /// A cap on the seconds that the run adds to queues. A gentle run has one of 5 ms unless this says otherwise.
    pub max_delay: Option<f64>,
    /// A cap on the bytes that the run puts on the wire, both ways. In a step, what is left of that.
    pub max_bytes: Option<f64>,
    /// Whether to fill buffers on purpose, and report round trips with and without that load.
    pub bufferbloat: bool,
    /// The total to give a verdict on.
    pub expect: Option<Rate>,
    /// What each target is to get when it alone is loaded, unless it has a figure of its own.
    pub expect_each: Option<Rate>,
    /// How much more than its fair share a flow may lose without the upper bound failing.
    pub unfairness: f64,
    /// Whether to look for a no-drop rate afterwards.
    pub confirm: bool,
    /// When the load begins, in seconds since 1970, for a run that is one part of a test from
    /// several senders.
    pub start_at: Option<f64>,
    /// What is added to the paper's rule.
    #[doc(hidden)]
    pub additions: Additions,
    pub(crate) fluid: bool,
    /// Whether a planner gives all flows one goal. Without one, as where several senders cannot tell each
    /// other theirs, the rule goes by loss on a falling epsilon, and Lemma 2 gives the upper bound.
    pub(crate) has_goal: bool,
    /// A trial of `confirm`, which must never send faster than its rates.
    pub(crate) replay: bool,
    /// Whether each of several hosts runs the rule for its own flows, under one planner.
    pub(crate) is_mesh: bool,
}

impl Settings {
    /// With `auto`: the most runs under the rule.
    pub(crate) const MOST_TRIES: usize = 4;
    /// With `auto`: the seconds of the longest of them.
    pub const LONGEST_TRY: f64 = 80.0;

    /// With `auto`: the seconds of all of them together, or of a run with trials.
    pub(crate) const LONGEST_RUN: f64 = 120.0;

    /// The most seconds that the run may add to queues, if it has such a cap.
    pub(crate) fn delay_cap(&self) -> Option<f64> {
        const GENTLE: f64 = 0.005;
        self.max_delay.or(self.gentle.then_some(GENTLE))
    }

    /// The cap on epsilon. Under a cap on delay, loss is capped flow by flow instead.
    pub(crate) fn epsilon_cap(&self) -> Option<f64> {
        self.max_loss.filter(|_| self.delay_cap().is_none())
    }

    /// Whether queueing delay is a price.
    pub(crate) fn heeds_delay(&self) -> bool {
        self.has_goal && self.price == Pricing::Auto
    }

    /// What `load` is to get when it alone is loaded, if it has such a contract. In a mesh hosts do, and paths do not.
    pub fn contract_alone(&self, load: &Load) -> Option<f64> {
        let rate = load.alone.or(self.expect_each).filter(|_| load.mesh.is_none());
        rate.map(|rate| rate.pps(self.frame_size))
    }

    /// The seconds that the stages of the default schedule are shares of. With a goal, a longer run has more time
    /// for trials, and opens no more slowly.
    pub(crate) fn scheduled_seconds(&self) -> f64 {
        const WITH_A_GOAL: f64 = 5.0;
        if self.has_goal { self.duration.min(WITH_A_GOAL) } else { self.duration }
    }

    /// How many runs share the risk that an upper bound is too low.
    pub(crate) fn tries(&self) -> usize {
        if self.auto { Self::MOST_TRIES } else { 1 }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            duration: 10.0,
            auto: false,
            map: false,
            objective: Objective::Total,
            direction: Direction::Forward,
            frame_size: FrameSize::default(),
            schedule: Schedule::Falling,
            price: Pricing::Auto,
            max_rate: None,
            max_loss: None,
            gentle: false,
            max_delay: None,
            max_bytes: None,
            bufferbloat: false,
            expect: None,
            expect_each: None,
            unfairness: 0.015,
            confirm: false,
            start_at: None,
            additions: Additions::default(),
            fluid: false,
            has_goal: false,
            replay: false,
            is_mesh: false,
        }
    }
}
