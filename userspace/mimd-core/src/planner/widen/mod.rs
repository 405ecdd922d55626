//! Scouts: light flows on fresh ports, which show whether more flows would get more.
//!
//! A scout that loses far less than its target's flows is on another member of a bundle, or under a
//! limit or in a queue of its own. It then becomes a full flow. Scouts go on until none is spared.

mod gain;
mod odds;
mod target;

use target::{AT_ONCE, MOST_A_TARGET, TargetScouts};

use super::{counts::TargetCounts, ports::Ports};
use crate::{evidence::Scouting, session::Change, target::Load};

/// Targets share so many while none of their scouts is spared.
const USUAL_SCOUTS: usize = 256;

#[derive(Debug)]
pub(super) struct Widen {
    targets: Vec<TargetScouts>,
    /// The scouts that each target gets while none is spared.
    share: usize,
    in_opening: bool,
}

impl Widen {
    pub(super) fn new(loads: &[Load]) -> Self {
        Self {
            targets: loads.iter().map(TargetScouts::new).collect(),
            share: (USUAL_SCOUTS / loads.len()).clamp(AT_ONCE, MOST_A_TARGET),
            in_opening: true,
        }
    }

    /// In the opening all targets lose alike whatever their values, and most at several links. That
    /// hides a scout's luck at one, so some are kept back until it has ended.
    pub(super) fn end_opening(&mut self) {
        if std::mem::take(&mut self.in_opening) {
            self.targets.iter_mut().for_each(TargetScouts::end_opening);
        }
    }

    /// Opens more scouts to `target`, if it is due any.
    pub(super) fn open(
        &mut self,
        target: usize,
        time: f64,
        counts: &TargetCounts,
        ports: &mut Ports,
        changes: &mut Vec<Change>,
    ) {
        let (is_alone, target) = (self.targets.len() == 1, &mut self.targets[target]);
        let allowed = target.allowed(self.share);
        let keeps_back = self.in_opening && !(is_alone && allowed > self.share);
        let allowed = if keeps_back { allowed * 3 / 4 } else { allowed };
        target.open(time, counts, allowed, ports, changes);
    }

    /// Weighs what the scouts of `target` have met, and has those send that have yet to tell.
    pub(super) fn steer(
        &mut self,
        target: usize,
        counts: &TargetCounts,
        changes: &mut Vec<Change>,
    ) {
        self.targets[target].steer(counts, self.share, changes);
    }

    /// Calls the scouts of `target` back.
    pub(super) fn stop(&mut self, target: usize, changes: &mut Vec<Change>) {
        self.targets[target].stop(changes);
    }

    /// Whether too few scouts of `target` have told anything.
    pub(super) fn is_untold(&self, target: usize) -> bool {
        self.targets[target].is_untold()
    }

    /// Forgets the scouts that found nothing, and allows as many again.
    pub(super) fn begin_again(&mut self) {
        self.targets.iter_mut().for_each(TargetScouts::begin_again);
    }

    /// What was found in a run that lasted until `time`.
    pub(super) fn finish(self, time: f64) -> Vec<Scouting> {
        self.targets.into_iter().map(|target| target.finish(time)).collect()
    }
}
