//! What a run's trials found.

use std::ops::Range;

use super::{Block, ChartedPort};
use crate::{packing::Constraint, result::Shaper};

/// Trials keep to this share of a total that the sender could not exceed.
pub(crate) const SENDER_SHARE: f64 = 0.9;
/// A total that falls by this share under rates that had passed is that of another network.
pub(crate) const FALL: f64 = 0.1;

/// Targets go by their places in the list.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Chart {
    pub(crate) links: Vec<ChartedLink>,
    /// Limits that are not the network's.
    pub(crate) own_limits: Vec<(Constraint, OwnLimit)>,
    pub(crate) targets: Vec<ChartedTarget>,
    /// Whether the rule was kept near the optimum of the links at any time after the trials.
    pub(crate) was_capped: bool,
    /// Whether every target was seen to be held back, where that does not follow from the links.
    pub(crate) was_held: bool,
    /// When the hold ended, where links were measured again after it.
    pub(crate) held_until: Option<f64>,
    /// When the hold fell short of rates that had passed, if that was too late for new trials.
    pub(crate) fell_at: Option<f64>,
    /// The share of the optimum of the links and limits that the best trial delivered.
    pub(crate) proven: f64,
    /// Set where the run filled it.
    pub(crate) own_port: Option<OwnPort>,
    /// The fewest ports on which any link was filled.
    pub(crate) fewest_ports: Option<usize>,
    pub(crate) blocks: Vec<Block>,
    pub(crate) changed_at: Option<f64>,
    pub(crate) varying: Vec<Varying>,
    /// See [`NoBound::MeasuredOnce`](super::NoBound::MeasuredOnce).
    pub(crate) awaits_recheck: bool,
    /// Why it is partial, if it is.
    pub(crate) gap: Option<MapGap>,
    pub(crate) trials: usize,
    /// In a mesh: its hosts' ports, and the most that every path got at the same time.
    pub(crate) ports: Vec<ChartedPort>,
    pub(crate) even_pps: Option<f64>,
}

impl Chart {
    /// Its part on `targets`, which are those of one direction.
    pub(crate) fn of(&self, targets: Range<usize>) -> Self {
        let own = |all: &[usize]| {
            let own = all.iter().filter(|target| targets.contains(target));
            Some(Vec::from_iter(own.map(|target| target - targets.start)))
                .filter(|own| !own.is_empty())
        };
        let part = |of: &Constraint| Some(Constraint { targets: own(&of.targets)?, pps: of.pps });
        let link = |link: &ChartedLink| {
            let measured = part(&link.measured)?;
            let is_shared = measured.targets.len() < link.measured.targets.len();
            Some(ChartedLink {
                measured,
                kind: if is_shared { LinkKind::BothWays } else { link.kind },
                ..*link
            })
        };
        let block = |block: &Block| Some(Block { target: own(&[block.target])?[0], ..*block });
        let varying =
            |link: &Varying| Some(Varying { targets: own(&link.targets)?, ..link.clone() });
        Self {
            links: self.links.iter().filter_map(link).collect(),
            own_limits: self
                .own_limits
                .iter()
                .filter_map(|(limit, kind)| Some((part(limit)?, *kind)))
                .collect(),
            blocks: self.blocks.iter().filter_map(block).collect(),
            varying: self.varying.iter().filter_map(varying).collect(),
            targets: self.targets[targets.clone()].to_vec(),
            ..self.clone()
        }
    }
    /// What is left of it once the network has changed.
    pub(crate) fn outdated(&self) -> Self {
        let target = |target: &ChartedTarget| ChartedTarget {
            alone_pps: None,
            kept_alone: false,
            ..target.clone()
        };
        let targets = self.targets.iter().map(target).collect();
        let port =
            |port: &ChartedPort| ChartedPort { upper_pps: None, is_kept: false, ..port.clone() };
        let ports = self.ports.iter().map(port).collect();
        Self { links: Vec::new(), targets, ports, gap: Some(MapGap::Changed), ..self.clone() }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ChartedLink {
    pub(crate) measured: Constraint,
    /// The capacity with the allowance for measuring error.
    pub(crate) upper_pps: f64,
    pub(crate) kind: LinkKind,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum LinkKind {
    #[default]
    Plain,
    /// The load of the other direction crosses it too.
    BothWays,
    OwnPort,
}

/// This host's port, with the rate of its line or else of its `shaper`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct OwnPort {
    pub(crate) pps: f64,
    pub(crate) shaper: Option<Shaper>,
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
    /// What more flows got, where that was more and they were not kept.
    pub(crate) wider_pps: Option<f64>,
    /// Under a cap on delay: whether others were using its line, if that is known.
    pub(crate) is_busy: Option<bool>,
    pub(crate) bloat: Option<Bloat>,
    pub(crate) soft: Option<Soft>,
    /// The first trial at whose end nothing arrived, neither for it nor for any other.
    pub(crate) outage: Option<Range<f64>>,
}

/// The times in which a target had no load, had its buffer filled, and had that of the other direction filled too.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Bloat {
    pub(crate) idle: Range<f64>,
    pub(crate) alone: Option<Range<f64>>,
    pub(crate) both: Option<Range<f64>>,
}

/// A path whose total depends on how hard it is overloaded.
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
    /// It fell, as where a packet is lost with any of its fragments.
    Falling,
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
    OutOfBytes,
    /// Within a cap on delay, some link could not be measured.
    Gentle,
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
    /// This host's port is too narrow to fill what lies beyond it.
    OwnPort,
}
