//! What a run's trials found.

use std::ops::Range;

use super::Block;
use crate::packing::Constraint;

/// Targets go by their places in the list.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Chart {
    pub(crate) links: Vec<ChartedLink>,
    /// Limits that are not the network's.
    pub(crate) own_limits: Vec<(Constraint, OwnLimit)>,
    pub(crate) targets: Vec<ChartedTarget>,
    /// Whether the rule was kept near the optimum of the links at any time after the trials.
    pub(crate) was_capped: bool,
    /// When the hold ended, where links were measured again after it.
    pub(crate) held_until: Option<f64>,
    /// The most value that full links let through in any trial.
    pub(crate) best_pps: f64,
    /// The fewest ports on which any link was filled.
    pub(crate) fewest_ports: Option<usize>,
    pub(crate) blocks: Vec<Block>,
    pub(crate) changed_at: Option<f64>,
    pub(crate) varying: Vec<Varying>,
    /// Why it is partial, if it is.
    pub(crate) gap: Option<MapGap>,
    pub(crate) trials: usize,
}

impl Chart {
    /// What is left of it once the network has changed.
    pub(crate) fn outdated(&self) -> Self {
        let target = |target: &ChartedTarget| ChartedTarget {
            alone_pps: None,
            kept_alone: false,
            ..target.clone()
        };
        let targets = self.targets.iter().map(target).collect();
        Self { links: Vec::new(), targets, gap: Some(MapGap::Changed), ..self.clone() }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ChartedLink {
    pub(crate) measured: Constraint,
    /// The capacity with the allowance for measuring error.
    pub(crate) upper_pps: f64,
}

impl ChartedLink {
    pub(crate) fn at_most(&self) -> Constraint {
        Constraint { pps: self.upper_pps, ..self.measured.clone() }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct ChartedTarget {
    pub(crate) alone_pps: Option<f64>,
    /// Whether its contract for that was delivered for long enough.
    pub(crate) kept_alone: bool,
    /// How many carried its load in the end.
    pub(crate) flows: usize,
    /// Where more flows got more: what its first ones got, and what they all did.
    pub(crate) widened: Option<(f64, f64)>,
    pub(crate) soft: Option<Soft>,
}

/// A path that delivers more the harder it is overloaded.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Soft {
    pub(crate) kind: Softness,
    /// About the rate at which the overload begins, and the most that arrived.
    pub(crate) lossless_pps: f64,
    pub(crate) pps: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Softness {
    /// The total came to a level.
    Uneven,
    /// It rose as a share of a queue does that others fill too.
    Shared,
    /// Others keep that queue standing, and make way only for loss.
    Filled,
    /// It was still rising, and not so.
    Rising,
}

/// A link that carried more at some times than at others.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Varying {
    /// Those that were on it each time, in order.
    pub(crate) targets: Vec<usize>,
    pub(crate) pps: Range<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnLimit {
    /// The user's, or a reflector's.
    Cap,
    Sender,
    Guard,
    /// More flows would get more, and may not be used.
    Flows,
    /// Trials met it, and others passed it.
    Doubtful,
}

/// Why a map is partial.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum MapGap {
    /// In reverse, a reflector did not keep up with a trial.
    SlowReflector,
    OutOfTime,
    /// Too few packets pass for a trial.
    TooSlow,
    Interrupted,
    ContractsOnly,
    /// No more links were needed.
    BoundsMet,
    Changed,
    /// The name of a target that was not measured throughout.
    Missing(String),
    /// Some load was lost that no link accounts for.
    Unexplained,
    /// The network could not be filled.
    Own(OwnLimit),
    /// A reflector dropped packets itself, so a link may be that.
    Reflector,
    OtherRun,
}
