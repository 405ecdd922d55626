//! Scouts: light flows on fresh ports, which show whether more flows would get more.
//!
//! A scout that loses far less than its target's flows is on another member of a bundle, or under a
//! limit or in a queue of its own. It then becomes a full flow. Scouts go on until none is spared.

use std::collections::BTreeMap;

use super::{counts::TargetCounts, ports::Ports};
use crate::{
    control::Adjustment, evidence::Scouting, ledger::FlowProgress, session::Change, target::Load,
};

/// Targets share so many while none of their scouts is spared.
const USUAL_SCOUTS: usize = 256;
/// So many scouts miss a member of a bundle of eight once in 600 runs.
const MOST_A_TARGET: usize = 64;
/// The most that a target has waiting or sending at once.
const WAVE: usize = 16;
/// A scout that has not opened after so many seconds never will.
const OPENING_SECONDS: f64 = 2.5;
/// A slower target has too few packets for scouts, and their handshakes would fill its link.
const SLOWEST_PPS: f64 = 100.0;
/// Scouts tell nothing while their target loses less.
const LEAST_LOSS: f64 = 0.005;
/// A look that should have met fewer losses gives no share of its own.
const FEWEST_LOSSES: f64 = 4.0;
/// Scouts are given the rate at which a test takes this long, or two feedback delays.
const TEST_SECONDS: f64 = 0.06;
/// All of a target's scouts add as much to its load as it loses, but between these shares. Each stays
/// under the second share of what a flow delivers.
const LIGHTEST: f64 = 0.1;
const LIGHT: f64 = 0.25;
/// A spared scout loses this share of what its target does, besides background loss.
const SPARED: f64 = 0.2;
/// The logarithms of the odds at which a scout is called spared, and not. The first keeps false alarms
/// to one in 60,000 scouts; a spared one that is missed has many fellows.
const ODDS_SPARED: f64 = 11.0;
const ODDS_ALIKE: f64 = -3.0;

/// Wald's sequential test of whether one scout is spared.
#[derive(Debug, Clone, Copy, Default)]
struct Test {
    /// The scout's counts when they were last looked at.
    acked: f64,
    lost: f64,
    log_odds: f64,
    /// What it sends just now.
    pps: f64,
    is_over: bool,
}

impl Test {
    fn is_sending(&self) -> bool {
        self.pps > 0.0
    }

    /// Takes the scout's counts, after a time in which its target lost `loss`, of which `background`
    /// does not depend on load.
    fn weigh(&mut self, now: &FlowProgress, loss: f64, background: f64) {
        let (packets, lost) = (now.acked - self.acked, now.lost - self.lost);
        (self.acked, self.lost) = (now.acked, now.lost);
        if loss >= background + LEAST_LOSS {
            let if_spared = background + SPARED * (loss - background);
            self.log_odds += lost * (if_spared / loss).ln() + packets * (loss - if_spared);
        }
    }
}

#[derive(Debug, Default)]
struct TargetScouts {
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

#[derive(Debug)]
pub(super) struct Widen {
    targets: Vec<TargetScouts>,
    /// The scouts that each target gets while none is spared.
    share: usize,
}

impl Widen {
    pub(super) fn new(loads: &[Load]) -> Self {
        let scouts = |load: &Load| TargetScouts {
            may_widen: load.flows.is_none(),
            ..TargetScouts::default()
        };
        let share = (USUAL_SCOUTS / loads.len()).clamp(Scouting::FEWEST + 1, MOST_A_TARGET);
        Self { targets: loads.iter().map(scouts).collect(), share }
    }

    /// Weighs what the scouts of `target` have met, and sends out more. Some are kept back
    /// `in_opening`: most paths then lose at several links, which hides a scout's luck at one.
    pub(super) fn steer(
        &mut self,
        target: usize,
        time: f64,
        counts: &TargetCounts,
        in_opening: bool,
        ports: &mut Ports,
    ) -> Vec<Change> {
        let (target, mut changes) = (&mut self.targets[target], Vec::new());
        target.judge(counts, &mut changes);
        if !target.is_ready(counts) {
            target.rest(&mut changes);
            return changes;
        }
        target.dispatch(counts, &mut changes);
        let allowed = match target.found.spared {
            0 if in_opening => self.share * 3 / 4,
            0 => self.share,
            _ => MOST_A_TARGET + if target.may_widen { MOST_A_TARGET / 2 } else { 0 },
        };
        let waiting = target.opening.len();
        target.opening.retain(|_, since| time - *since < OPENING_SECONDS);
        target.found.was_refused |= target.opening.len() < waiting;
        let at_work =
            target.opening.len() + target.tests.values().filter(|test| !test.is_over).count();
        let wave = WAVE.min((counts.sum(|flow| flow.delivered_rate) / SLOWEST_PPS) as usize);
        for _ in 0..wave.saturating_sub(at_work).min(allowed.saturating_sub(target.asked)) {
            target.asked += 1;
            let scout = ports.scout(&counts.flows[0].0);
            target.found.was_refused |= scout.is_none();
            target.opening.extend(scout.map(|scout| (scout.index, time)));
            changes.extend(scout.map(Change::Open));
        }
        changes
    }

    /// Whether every target has had all the scouts that it gets.
    pub(super) fn is_done(&self) -> bool {
        let is_done = |target: &TargetScouts| {
            target.asked >= self.share
                && target.opening.is_empty()
                && target.tests.values().all(|test| test.is_over)
        };
        self.targets.iter().all(is_done)
    }

    /// Whether too few scouts of `target` have told anything.
    pub(super) fn is_untold(&self, target: usize) -> bool {
        let found = self.targets[target].found;
        found.alike + found.spared < Scouting::FEWEST
    }

    /// Forgets the scouts that found nothing, and allows as many again.
    pub(super) fn begin_again(&mut self) {
        for target in &mut self.targets {
            (target.asked, target.found.alike) =
                (target.asked.saturating_sub(target.found.alike), 0);
        }
    }

    /// Calls the scouts of `target` back.
    pub(super) fn stop(&mut self, target: usize) -> Vec<Change> {
        let (target, mut changes) = (&mut self.targets[target], Vec::new());
        target.rest(&mut changes);
        target.looked = None;
        changes
    }

    pub(super) fn finish(self) -> Vec<Scouting> {
        let finish = |target: TargetScouts| Scouting {
            one_flow_pps: target.first.pps().unwrap_or(0.0),
            last_gain: last_gain(&target.stages),
            alike: target.found.alike + target.alike_together(),
            // A reflector that has opened none by the end is not going to.
            was_refused: target.found.was_refused || (target.asked > 0 && target.tests.is_empty()),
            ..target.found
        };
        self.targets.into_iter().map(finish).collect()
    }
}

/// What a target delivered at its limit with one number of flows.
#[derive(Debug, Clone, Copy, Default)]
struct Stage {
    flows: usize,
    packets: f64,
    seconds: f64,
}

impl Stage {
    fn pps(&self) -> Option<f64> {
        (self.seconds > 0.0).then(|| self.packets / self.seconds)
    }
}

/// What the most flows delivered, over what half as many or fewer had.
fn last_gain(stages: &[Stage]) -> Option<f64> {
    let flows = stages.iter().rfind(|stage| stage.seconds > 0.0)?.flows;
    let fewer = stages.iter().rposition(|stage| stage.seconds > 0.0 && 2 * stage.flows <= flows)?;
    let mean = |stages: &[Stage]| {
        let sum = |figure: fn(&Stage) -> f64| stages.iter().map(figure).sum::<f64>();
        sum(|stage| stage.packets) / sum(|stage| stage.seconds)
    };
    Some(mean(&stages[fewer + 1..]) / mean(&stages[..=fewer]))
}

impl TargetScouts {
    /// Whether all its flows are at their limits, so that a scout can be compared with them.
    fn is_ready(&self, counts: &TargetCounts) -> bool {
        let all_lose = counts.flows.iter().all(|(_, flow)| flow.lost > 0.0);
        all_lose && self.filling.is_empty() && counts.loss() >= LEAST_LOSS
    }

    /// How many scouts that were found alike the unfinished tests are worth between them.
    fn alike_together(&self) -> usize {
        let unfinished = self.tests.values().filter(|test| !test.is_over);
        (unfinished.map(|test| test.log_odds).sum::<f64>() / ODDS_ALIKE) as usize
    }

    fn judge(&mut self, counts: &TargetCounts, changes: &mut Vec<Change>) {
        let cap =
            *self.cap.get_or_insert_with(|| counts.flows.iter().map(|(plan, _)| plan.max).sum());
        let background = counts.most(|flow| flow.background.estimate().value);
        let loss = self.loss_since_last_look(counts);
        for (plan, flow) in &counts.flows {
            if self.filling.get(&plan.index).is_some_and(|&lost| {
                flow.lost > lost || flow.rate >= 0.99 * cap / counts.flows.len() as f64
            }) {
                self.filling.remove(&plan.index);
            }
        }

        let mut spared = Vec::new();
        for (plan, scout) in &counts.scouts {
            if self.opening.remove(&plan.index).is_some() {
                self.tests.insert(plan.index, Test::default());
            }
            let Some(test) = self.tests.get_mut(&plan.index) else { continue };
            test.weigh(scout, loss, background);
            if !test.is_over && !(ODDS_ALIKE..ODDS_SPARED).contains(&test.log_odds) {
                (test.is_over, test.pps) = (true, 0.0);
                changes.push(Change::Adjust(Adjustment::Scout { index: plan.index, pps: 0.0 }));
                match test.log_odds > 0.0 {
                    true => spared.push((plan.index, scout.lost)),
                    // One that got nothing through has met a narrower MTU or a filter, not a full link.
                    false => {
                        self.found.alike += usize::from(scout.lost < scout.acked || loss > 0.3)
                    }
                }
            }
        }
        if !spared.is_empty() {
            self.widen(counts, spared, changes);
        }
    }

    /// The share that its flows have lost since then, or none while some have yet to fill what they
    /// found. It also notes what they delivered at their limit.
    fn loss_since_last_look(&mut self, counts: &TargetCounts) -> f64 {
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
            return 0.0;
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
        if acked * counts.loss() >= FEWEST_LOSSES { lost / acked } else { counts.loss() }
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
            self.tests.values_mut().for_each(|test| test.log_odds = 0.0);
        }
        self.filling.extend(spared);
    }

    /// Has as many scouts send as the target's load allows for.
    fn dispatch(&mut self, counts: &TargetCounts, changes: &mut Vec<Change>) {
        let together = counts.loss().clamp(LIGHTEST, LIGHT) * counts.sum(|flow| flow.rate);
        let lighter_than_a_flow =
            LIGHT * counts.sum(|flow| flow.delivered_rate) / counts.flows.len() as f64;
        let packets = ODDS_SPARED / (1.0 - SPARED) / counts.loss();
        let pps = (packets / TEST_SECONDS.max(2.0 * counts.most(|flow| flow.cycle)))
            .min(lighter_than_a_flow)
            // Several at once, or each would wait for the last one's acks.
            .min(together / (Scouting::FEWEST + 1) as f64);
        let sending = self.tests.values().filter(|test| test.is_sending()).count();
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
        match self.tests.values().any(|test| test.is_sending()) {
            true => {
                self.making_room = counts.indices().collect();
                self.share_cap(self.tests.values().map(|test| test.pps).sum(), changes);
            }
            false => self.rest(changes),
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

#[cfg(test)]
mod tests {
    use super::*;

    fn odds(packets: f64, lost: f64, loss: f64, background: f64) -> f64 {
        let mut test = Test::default();
        test.weigh(
            &FlowProgress { acked: packets, lost, ..FlowProgress::default() },
            loss,
            background,
        );
        test.log_odds
    }

    #[test]
    fn a_scout_is_spared_after_thirty_whole_packets_and_alike_after_a_few_lost() {
        assert!(odds(27.0, 0.0, 0.5, 0.0) < ODDS_SPARED && odds(28.0, 0.0, 0.5, 0.0) > ODDS_SPARED);
        assert!(odds(8.0, 4.0, 0.5, 0.0) < ODDS_ALIKE);
    }

    #[test]
    fn background_loss_neither_hides_a_spared_scout_nor_makes_one() {
        assert!(odds(1000.0, 50.0, 0.15, 0.05) > ODDS_SPARED);
        assert_eq!(odds(1000.0, 0.0, 0.052, 0.05), 0.0);
    }

    #[test]
    fn a_gain_is_measured_against_half_the_flows() {
        let gain = |rates: &[(usize, f64)]| {
            last_gain(
                &rates
                    .iter()
                    .map(|&(flows, packets)| Stage { flows, packets, seconds: 1.0 })
                    .collect::<Vec<_>>(),
            )
        };
        assert_eq!(gain(&[(1, 100.0), (9, 100.0), (17, 99.0), (20, 103.0)]), Some(1.01));
        assert_eq!(gain(&[(1, 100.0), (9, 900.0), (17, 1700.0), (20, 1800.0)]), Some(3.5));
        assert_eq!(gain(&[(2, 100.0), (3, 150.0)]), None);
    }
}
