//! What a run found out about the assumptions that its upper bound rests on.

use std::ops::Range;

use crate::{
    result::{NicEvents, Shaper},
    statistics::{Share, deviations},
};

/// The share of runs in which, by chance alone, some target's scouts seem to lose less than it, or more.
const FALSE_ALARMS: f64 = 0.002;

/// Targets go by their places in the list.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Survey {
    /// Whether the run's options allowed for scouts.
    pub(crate) sent_scouts: bool,
    /// One for each target, where there were any.
    pub(crate) scouting: Vec<Scouting>,
    /// Whether there are several targets and a scout of any was spared.
    pub(crate) may_share_a_bundle: bool,
    /// With a goal: when all rates were lowered to empty the queues, and the last epsilon.
    pub(crate) lulls: Vec<Range<f64>>,
    pub(crate) epsilon: Option<f64>,
    /// The last time for which trials paused the rule before its hold. It has no end if the run ended in it.
    pub(crate) pause: Option<Range<f64>>,
    /// The targets that fell silent as their rate rose, in their order.
    pub(crate) blocks: Vec<Block>,
    pub(crate) reopenings: Vec<Reopening>,
}

impl Survey {
    /// How many times the loss of its flows some target's scouts surely met; at least 1. Members of a
    /// bundle then differ by that much, and another target may be on the dearer one.
    pub(crate) fn spread_between_members(&self) -> f64 {
        let beyond_chance = deviations(FALSE_ALARMS / self.scouting.len() as f64);
        let surely = |scouting: &Scouting| {
            let ScoutLosses { lost, if_alike, .. } = scouting.counted_losses;
            Share { value: lost / if_alike, samples: if_alike }.lowest(beyond_chance)
        };
        let others = self
            .scouting
            .iter()
            .filter(|scouting| self.scouting.len() > 1 && scouting.counted_losses.if_alike > 0.0);
        others.map(surely).fold(1.0, f64::max)
    }

    /// The share of their flows' loss that more flows to `target` would meet.
    ///
    /// No single scout is called spared where the links that it finds are only less full, so the bounds
    /// take the loss of them all. It counts once it is lower beyond chance. Where targets may share a
    /// bundle, others may well keep its members less full, and it counts in any case.
    pub(crate) fn loss_on_fresh_ports(&self, target: usize) -> f64 {
        const MARGIN: f64 = -1.0;
        let Some(&Scouting { losses, later_losses, .. }) = self.scouting.get(target) else {
            return 1.0;
        };
        let beyond_chance = deviations(FALSE_ALARMS / self.scouting.len() as f64);
        let lower = [losses, later_losses].into_iter().filter(|own| own.are_fewer(beyond_chance));
        // Where ports matter, half of the scouts may be on the flows' own member, and hide as much again.
        let lower = lower.map(|losses| (2.0 * losses.ratio(MARGIN) - 1.0).max(0.0));
        lower.chain(self.may_share_a_bundle.then(|| later_losses.ratio(MARGIN))).fold(1.0, f64::min)
    }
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
    /// What they lost together since then, and the part of that after the opening.
    pub(crate) losses: ScoutLosses,
    pub(crate) later_losses: ScoutLosses,
    /// The part of that in which its flows lost enough to be counted. Their running mean lags as they fade.
    pub(crate) counted_losses: ScoutLosses,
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

    /// The scouts that have told something.
    pub(crate) fn told(&self) -> usize {
        self.alike + self.spared
    }

    pub(crate) fn gains_nothing(&self) -> bool {
        self.last_gain.is_some_and(|gain| gain < Self::NO_GAIN)
    }

    /// Whether there may be room that no flow has found.
    pub(crate) fn is_open(&self) -> bool {
        self.spared > self.promoted || (self.spared > 0 && self.alike < Self::CONVINCING)
    }
}

/// The packets that some scouts lost, and would have lost at their target's loss and at its background loss.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct ScoutLosses {
    pub(crate) lost: f64,
    pub(crate) if_alike: f64,
    pub(crate) in_background: f64,
}

impl ScoutLosses {
    pub(crate) fn add(&mut self, more: Self) {
        self.lost += more.lost;
        self.if_alike += more.if_alike;
        self.in_background += more.in_background;
    }

    /// Whether they lost fewer than their target would have, by so many standard `deviations`. The root
    /// of a count has a deviation of one half, however small the count.
    fn are_fewer(self, deviations: f64) -> bool {
        (self.lost.max(0.0) + 1.0).sqrt() + deviations / 2.0 < self.if_alike.sqrt()
    }

    /// What full links drop on a fresh port, over what they drop on the target's flows; at most 1. It is
    /// taken so many standard `deviations` above its estimate.
    pub(crate) fn ratio(self, deviations: f64) -> f64 {
        let lost = self.lost + deviations * self.if_alike.sqrt();
        let if_alike = self.if_alike - self.in_background;
        if if_alike > 0.0 { ((lost - self.in_background) / if_alike).clamp(0.0, 1.0) } else { 1.0 }
    }
}

/// A target that fell silent as its rate rose, as it would behind a flood guard.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Block {
    pub(crate) target: usize,
    /// The lowest rate at which that happened.
    pub(crate) pps: f64,
    /// When it last answered again, if it did.
    pub(crate) lifted_at: Option<f64>,
    /// Whether it was silent while no other target had load, so that none can have starved it.
    pub(crate) was_alone: bool,
    /// Whether the hosts at both ends have been ruled out, which they can be only after the load.
    pub(crate) is_guard: bool,
}

impl Block {
    /// A guard drops all that is sent into its silence, and no full link drops this share.
    const LOSS: f64 = 0.8;

    pub(crate) fn new(target: usize, pps: f64, lifted_at: Option<f64>) -> Self {
        Self { target, pps, lifted_at, was_alone: false, is_guard: false }
    }

    /// Whether a silence in which so many packets were `sent` and `lost` can have been a block. Where they
    /// arrived after all, a queue or a reflector only held them up.
    pub(crate) fn may_explain(sent: f64, lost: f64) -> bool {
        lost > Self::LOSS * sent
    }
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
    Soft(usize, super::Soft),
    /// Others use the line of this target, and leave it so much.
    Busy(usize, f64),
    /// This target gets so much, and more flows got the second figure. They were not kept.
    WiderUnused(usize, [f64; 2]),
    Varying(super::Varying),
    FloodGuard(Block),
    /// A NIC counted enough PAUSE frames to matter. It `sends` the load, or else receives it.
    Paused {
        end: End,
        frames: u64,
        sends: bool,
    },
    OverAllowance(End, NicEvents),
    /// These targets are the machine that runs the test.
    OwnHost(Vec<usize>),
    /// The reflectors of these targets had another run's load too.
    OtherRun(Vec<usize>),
    /// A reflector tells only that there is one.
    ShaperBypassed(End, Option<Shaper>),
    OwnPort(super::OwnPort),
}

/// A machine at one end of the load.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum End {
    /// The one that runs the test.
    Sender,
    /// That of these targets.
    Reflector(Vec<usize>),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scouts_that_lose_less_together_lower_a_targets_price() {
        let price = |lost: f64, may_share_a_bundle| {
            let losses = ScoutLosses { lost, if_alike: 400.0, in_background: 0.0 };
            let scouting = vec![Scouting { losses, later_losses: losses, ..Scouting::default() }];
            Survey { scouting, may_share_a_bundle, ..Survey::default() }.loss_on_fresh_ports(0)
        };
        // One standard deviation is 20 packets.
        assert_eq!([price(360.0, false), price(320.0, false)], [1.0, 0.5]);
        assert_eq!([price(360.0, true), price(440.0, true)], [0.85, 1.0]);
    }
}
