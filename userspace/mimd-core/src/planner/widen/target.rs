//! One target's scouts: their opening, their rates, and their promotion to full flows.

use std::collections::BTreeMap;

use super::{
    gain::{Stage, last_gain},
    odds::{LEAST_LOSS, Test},
};
use crate::{
    control::Adjustment,
    evidence::{ScoutLosses, Scouting},
    ledger::FlowProgress,
    planner::{counts::TargetCounts, ports::Ports},
    session::Change,
    target::Load,
};

/// So many scouts miss a member of a bundle of eight once in 600 runs.
pub(super) const MOST_A_TARGET: usize = 64;
/// The fewest that a target has at work at once, or each would wait for the last one's acks; and the most.
pub(super) const AT_ONCE: usize = Scouting::FEWEST + 1;
const WAVE: usize = 16;
/// A scout that has not opened after so many seconds never will.
const OPENING_SECONDS: f64 = 2.5;
/// A slower target has too few packets for scouts, and their handshakes would fill its link.
const SLOWEST_PPS: f64 = 100.0;
/// A look that should have met fewer losses gives no share of its own.
const FEWEST_LOSSES: f64 = 4.0;
/// Scouts are given the rate at which a test takes this long, or two feedback delays.
const TEST_SECONDS: f64 = 0.06;
/// All of a target's scouts add as much to its load as it loses, but between these shares; the
/// second until a few have told. Each stays under that share of what a flow delivers.
const LIGHTEST: f64 = 0.1;
const LIGHT: f64 = 0.25;
/// Scouts that were all found alike go on with this share of the load, if that gives each this rate.
const LINGERING: (f64, f64) = (0.05, 10.0);

#[derive(Debug, Default)]
pub(super) struct TargetScouts {
    found: Scouting,
    /// Whether the user left the number of its flows open.
    may_widen: bool,
    asked: usize,
    /// When each was asked for that has not opened, by index.
    opening: BTreeMap<usize, f64>,
    tests: BTreeMap<usize, Test>,
    /// Its flows' number, their packets, those of them that were lost, the time up to which they
    /// were counted, and all that was delivered, at the last look.
    looked: Option<(usize, [f64; 4])>,
    /// Scouts that were promoted and have yet to fill what they found, with their losses until then.
    filling: BTreeMap<usize, f64>,
    /// Its cap over all flows.
    cap: Option<f64>,
    /// Its flows, while they leave a part of that cap to scouts.
    making_room: Vec<usize>,
    stages: Vec<Stage>,
    /// What its first flows delivered at their limit, over the time of them all.
    first: Stage,
}

impl TargetScouts {
    pub(super) fn new(load: &Load) -> Self {
        Self { may_widen: load.flows.is_none(), ..Self::default() }
    }

    /// Weighs what its scouts have met, and has more of them send if its flows are at their limits.
    pub(super) fn steer(&mut self, counts: &TargetCounts, share: usize, changes: &mut Vec<Change>) {
        self.judge(counts, changes);
        if has_lost(counts) && self.filling.is_empty() && counts.loss() >= LEAST_LOSS {
            self.dispatch(counts, share, changes);
        } else {
            self.rest(changes);
        }
    }

    /// The scouts that it gets in all: `share` while none is spared.
    pub(super) fn allowed(&self, share: usize) -> usize {
        match self.found.spared {
            0 => share,
            _ => MOST_A_TARGET + if self.may_widen { MOST_A_TARGET / 2 } else { 0 },
        }
    }

    /// Opens scouts ahead of need, once its flows have lost, and until it has had those `allowed`.
    pub(super) fn open(
        &mut self,
        time: f64,
        counts: &TargetCounts,
        allowed: usize,
        ports: &mut Ports,
        changes: &mut Vec<Change>,
    ) {
        self.note_opened(counts);
        let waiting = self.opening.len();
        self.opening.retain(|_, since| time - *since < OPENING_SECONDS);
        self.found.was_refused |= self.opening.len() < waiting;
        let pps = counts.sum(|flow| flow.delivered_rate);
        if !has_lost(counts) || !self.filling.is_empty() || pps < SLOWEST_PPS {
            return;
        }
        let at_work = self.opening.len() + self.tests.values().filter(|test| !test.is_over).count();
        let wave = ((pps / SLOWEST_PPS) as usize).clamp(AT_ONCE, WAVE);
        for _ in 0..wave.saturating_sub(at_work).min(allowed.saturating_sub(self.asked)) {
            self.asked += 1;
            let scout = ports.scout(&counts.flows[0].0);
            self.found.was_refused |= scout.is_none();
            self.opening.extend(scout.map(|scout| (scout.index, time)));
            changes.extend(scout.map(Change::Open));
        }
    }

    /// Whether it has had its `share` of scouts.
    fn is_done(&self, share: usize) -> bool {
        self.asked >= share
            && self.opening.is_empty()
            && self.tests.values().all(|test| test.is_over)
    }

    /// Whether too few of its scouts have told anything.
    pub(super) fn is_untold(&self) -> bool {
        self.found.told() < Scouting::FEWEST
    }

    /// Forgets the scouts that found nothing, and allows as many again.
    pub(super) fn begin_again(&mut self) {
        (self.asked, self.found.alike) = (self.asked.saturating_sub(self.found.alike), 0);
        self.forget_losses();
    }

    pub(super) fn end_opening(&mut self) {
        (self.found.later_losses, self.found.counted_losses) = Default::default();
    }

    /// Calls its scouts back.
    pub(super) fn stop(&mut self, changes: &mut Vec<Change>) {
        self.rest(changes);
        self.looked = None;
    }

    /// What they found in a run that lasted until `time`.
    pub(super) fn finish(self, time: f64) -> Scouting {
        let unfinished: f64 = self.tests.values().map(Test::alike_so_far).sum();
        // A reflector that has opened none in all that time is not going to.
        let is_ignored = self.tests.is_empty()
            && self.opening.values().any(|since| time - since >= OPENING_SECONDS);
        Scouting {
            one_flow_pps: self.first.pps().unwrap_or(0.0),
            last_gain: last_gain(&self.stages),
            alike: self.found.alike + unfinished as usize,
            was_refused: self.found.was_refused || is_ignored,
            ..self.found
        }
    }

    fn forget_losses(&mut self) {
        self.found.losses = ScoutLosses::default();
        self.end_opening();
    }

    fn note_opened(&mut self, counts: &TargetCounts) {
        for (plan, _) in &counts.scouts {
            if self.opening.remove(&plan.index).is_some() {
                self.tests.insert(plan.index, Test::default());
            }
        }
    }

    fn judge(&mut self, counts: &TargetCounts, changes: &mut Vec<Change>) {
        let cap =
            *self.cap.get_or_insert_with(|| counts.flows.iter().map(|(plan, _)| plan.max).sum());
        let background = counts.most(|flow| flow.background.estimate().value);
        let (loss, is_counted) = self.loss_since_last_look(counts, background);
        for (plan, flow) in &counts.flows {
            if self.filling.get(&plan.index).is_some_and(|&lost| {
                flow.lost > lost || flow.rate >= 0.99 * cap / counts.flows.len() as f64
            }) {
                self.filling.remove(&plan.index);
            }
        }

        self.note_opened(counts);
        let mut spared = Vec::new();
        for (plan, scout) in &counts.scouts {
            let Some(test) = self.tests.get_mut(&plan.index) else { continue };
            let met = test.weigh(scout, loss, background);
            self.found.losses.add(met);
            self.found.later_losses.add(met);
            if is_counted {
                self.found.counted_losses.add(met);
            }
            let Some(is_spared) = test.conclude() else { continue };
            changes.push(Change::Adjust(Adjustment::Scout { index: plan.index, pps: 0.0 }));
            if is_spared {
                spared.push((plan.index, scout.lost));
            } else {
                // One that got nothing through has met a narrower MTU or a filter, not a full link.
                self.found.alike += usize::from(scout.lost < scout.acked || loss > 0.3);
            }
        }
        if !spared.is_empty() {
            self.widen(counts, spared, changes);
        }
    }

    /// The share that its flows have lost since then, or none while some have yet to fill what they
    /// found, and whether they lost enough to count that. It also notes what they delivered at their limit.
    fn loss_since_last_look(&mut self, counts: &TargetCounts, background: f64) -> (f64, bool) {
        let (flows, delivered) = (counts.flows.len(), |flow: &FlowProgress| flow.acked - flow.lost);
        let now = [
            counts.sum(|flow| flow.acked),
            counts.sum(|flow| flow.lost),
            counts.sum(|flow| flow.until) / flows as f64,
            counts.sum(delivered)
                + counts.scouts.iter().map(|(_, scout)| delivered(scout)).sum::<f64>(),
        ];
        let looked = self.looked.replace((flows, now));
        let Some((_, then)) =
            looked.filter(|&(count, _)| count == flows && self.filling.is_empty())
        else {
            return (0.0, false);
        };
        let [acked, lost, seconds, delivered] =
            [0, 1, 2, 3].map(|figure| now[figure] - then[figure]);
        if self.found.promoted == 0 && lost > 0.0 {
            self.first.packets += acked - lost;
            self.first.seconds += seconds * flows as f64;
        }
        if self.stages.last().is_none_or(|stage| stage.flows != flows) {
            self.stages.push(Stage { flows, packets: 0.0, seconds: 0.0 });
        }
        if let Some(stage) =
            self.stages.last_mut().filter(|_| self.tests.values().any(|test| test.is_sending()))
        {
            (stage.packets, stage.seconds) = (stage.packets + delivered, stage.seconds + seconds);
        }
        // Few packets often lose none, which would hide what scouts lost then. Their running mean stands in.
        if acked * counts.loss() >= FEWEST_LOSSES {
            (lost / acked, true)
        } else {
            (counts.loss() + background, false)
        }
    }

    /// Makes full flows of the `spared` scouts, each given with its losses so far.
    fn widen(
        &mut self,
        counts: &TargetCounts,
        mut spared: Vec<(usize, f64)>,
        changes: &mut Vec<Change>,
    ) {
        let flows = counts.flows.len() as f64;
        (self.found.spared, self.found.alike) = (self.found.spared + spared.len(), 0);
        spared.truncate(if self.may_widen { MOST_A_TARGET - self.found.promoted } else { 0 });
        self.found.promoted += spared.len();
        // Together they begin with no more than the others have, in case they share a link after all.
        let pps = counts.sum(|flow| flow.delivered_rate) / flows.max(spared.len() as f64);
        changes.extend(
            spared.iter().map(|&(index, _)| Change::Adjust(Adjustment::Restart { index, pps })),
        );
        if !spared.is_empty() {
            self.making_room =
                counts.indices().chain(spared.iter().map(|&(index, _)| index)).collect();
            self.rest(changes);
            // What the others have met says nothing of the network with the new flows on it.
            self.tests.values_mut().for_each(Test::forget);
            self.forget_losses();
        }
        self.filling.extend(spared);
    }

    /// Has as many scouts send as the target's load allows for.
    fn dispatch(
        &mut self,
        counts: &TargetCounts,
        share_of_scouts: usize,
        changes: &mut Vec<Change>,
    ) {
        let share = if self.is_untold() { LIGHT } else { counts.loss().clamp(LIGHTEST, LIGHT) };
        let together = share * counts.sum(|flow| flow.rate);
        let lighter_than_a_flow =
            LIGHT * counts.sum(|flow| flow.delivered_rate) / counts.flows.len() as f64;
        let pps = (Test::packets(counts.loss())
            / TEST_SECONDS.max(2.0 * counts.most(|flow| flow.cycle)))
        .min(lighter_than_a_flow)
        .min(together / AT_ONCE as f64);
        let sending = self.tests.values().filter(|test| test.is_sending() && !test.is_over).count();
        let waiting = counts.scouts.iter().map(|(plan, _)| plan.index).filter(|index| {
            self.tests.get(index).is_some_and(|test| !test.is_sending() && !test.is_over)
        });
        for index in waiting
            .take(((together / pps + 1e-6) as usize).saturating_sub(sending))
            .collect::<Vec<_>>()
        {
            self.tests.entry(index).or_default().pps = pps;
            changes.push(Change::Adjust(Adjustment::Scout { index, pps }));
        }
        if self.is_done(share_of_scouts) {
            self.linger(counts, changes);
        }
        match self.tests.values().any(|test| test.is_sending()) {
            true => {
                self.making_room = counts.indices().collect();
                self.share_cap(self.tests.values().map(|test| test.pps).sum(), changes);
            }
            false => self.rest(changes),
        }
    }

    /// Keeps scouts at work that were all found alike. Many packets show a member that is only less full.
    fn linger(&mut self, counts: &TargetCounts, changes: &mut Vec<Change>) {
        let pps = LINGERING.0 * counts.sum(|flow| flow.rate) / self.tests.len() as f64;
        let are_idle = !self.tests.values().any(Test::is_sending);
        if are_idle && self.found.spared == 0 && pps >= LINGERING.1 {
            for (&index, test) in &mut self.tests {
                test.pps = pps;
                changes.push(Change::Adjust(Adjustment::Scout { index, pps }));
            }
        }
    }

    /// Splits its cap, less `for_scouts` packets a second, between the flows that make room.
    fn share_cap(&self, for_scouts: f64, changes: &mut Vec<Change>) {
        let Some(cap) = self.cap.filter(|cap| cap.is_finite()) else { return };
        let pps = (cap - for_scouts).max(0.0) / self.making_room.len() as f64;
        changes.extend(
            self.making_room.iter().map(|&index| Change::Adjust(Adjustment::Cap { index, pps })),
        );
    }

    fn rest(&mut self, changes: &mut Vec<Change>) {
        self.share_cap(0.0, changes);
        self.making_room.clear();
        for (&index, test) in self.tests.iter_mut().filter(|(_, test)| test.is_sending()) {
            test.pps = 0.0;
            changes.push(Change::Adjust(Adjustment::Scout { index, pps: 0.0 }));
        }
    }
}

/// Whether each of a target's flows has lost a packet.
fn has_lost(counts: &TargetCounts) -> bool {
    counts.flows.iter().all(|(_, flow)| flow.lost > 0.0)
}
