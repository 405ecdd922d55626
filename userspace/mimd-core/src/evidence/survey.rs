//! What a run found out about the assumptions that its upper bound rests on.

use std::ops::Range;

/// Targets go by their places in the list.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Survey {
    /// Whether the run's options allowed for scouts.
    pub(crate) sent_scouts: bool,
    /// One for each target.
    pub(crate) scouting: Vec<Scouting>,
    pub(crate) fairness: Fairness,
    /// Groups of targets, each of which shares one full link and no other, where that was shown.
    pub(crate) links: Option<Vec<Vec<usize>>>,
    /// When the challenge had the rates, and the rule did not.
    pub(crate) challenged: Option<Range<f64>>,
    /// From when packets were evenly spaced.
    pub(crate) even_from: Option<f64>,
    /// The targets that fell silent as their rate rose.
    pub(crate) blocks: Vec<Block>,
    pub(crate) reopenings: Vec<Reopening>,
}

/// What one target's scouts met.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Scouting {
    /// Scouts that lost far less than the target's flows.
    pub(crate) spared: usize,
    /// Those of them that became full flows.
    pub(crate) promoted: usize,
    /// Scouts that lost as its flows did, since the last one that was spared.
    pub(crate) alike: usize,
    /// What one of its flows delivered before any scout was promoted.
    pub(crate) one_flow_pps: f64,
    /// What its flows delivered in the end, over what half as many or fewer had.
    pub(crate) last_gain: Option<f64>,
    /// Whether its reflector, or the budget of ports, had no room for some scout.
    pub(crate) was_refused: bool,
}

impl Scouting {
    /// So many scouts in a row that are not spared show that the flows have found most of the room.
    const CONVINCING: usize = 8;

    /// Fewer scouts than this tell nothing. So many all miss a second member once in eight runs at
    /// worst, and one of four once in 64.
    pub(crate) const FEWEST: usize = 3;
    /// A doubling of the flows that gains less than this has gained nothing but noise.
    const NO_GAIN: f64 = 1.05;

    pub(crate) fn gains_nothing(&self) -> bool {
        self.last_gain.is_some_and(|gain| gain < Self::NO_GAIN)
    }

    /// Whether there may be room that no flow has found.
    pub(crate) fn is_open(&self) -> bool {
        self.spared > self.promoted || (self.spared > 0 && self.alike < Self::CONVINCING)
    }
}

/// The outcome of the challenge to fair loss.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum Fairness {
    /// The run's options rule a challenge out.
    #[default]
    NotChallenged,
    /// One target takes nothing from another.
    Alone,
    /// The run ended first, or its counts left doubt.
    Unfinished,
    Passed,
    /// These targets were held back by others that lost nothing, or were starved.
    Unfair(Vec<usize>),
}

/// A target that fell silent as its rate rose, as it would behind a flood guard.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Block {
    pub(crate) target: usize,
    /// The lowest rate at which that happened.
    pub(crate) pps: f64,
    /// When it last answered again, if it did.
    pub(crate) lifted_at: Option<f64>,
}

/// A target whose flows fell silent, and got new ones in their places.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Reopening {
    pub(crate) target: usize,
    pub(crate) silent_from: f64,
    pub(crate) at: f64,
    /// Whether any packet of the new flows is known to have arrived.
    pub(crate) was_answered: bool,
}

/// Something about the network that a user should know of.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Discovery {
    /// More flows got more. With `is_open`, still more might.
    MoreFlows {
        target: usize,
        one_flow_pps: f64,
        flows: usize,
        pps: f64,
        is_open: bool,
    },
    /// More flows might get more, and the user fixed their number.
    FewFlows {
        target: usize,
        flows: usize,
        pps: f64,
    },
    /// Light flows to these targets lost nothing at a full link, and more flows got no more.
    FlowQueues(Vec<usize>),
    UnfairLoss(Vec<usize>),
    FloodGuard(Block),
}
