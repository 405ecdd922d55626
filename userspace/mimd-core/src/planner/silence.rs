//! What to do when a target falls silent: keep under a flood guard, or open its flows anew.
//!
//! A guard has a bucket, so the rate that set it off is well above its own. After the first block the
//! target starts over at a third of that rate and creeps up. A second block, met so slowly, tells the guard's
//! rate closely, and the target stays under it.

use super::{counts::TargetCounts, ports::Ports, reopen::Reopener};
use crate::{
    control::Adjustment,
    evidence::{Block, Reopening},
    session::Change,
};

/// A target is silent once no ack has come for this long, for so many feedback delays, and for so
/// many packets.
pub(super) const SILENT_SECONDS: f64 = 0.3;
const SILENT_CYCLES: f64 = 4.0;
const SILENT_PACKETS: f64 = 50.0;
/// A silence follows a rise if the rate was at its highest, and had grown by this much in so long.
const RISE: f64 = 1.05;
const RISE_SECONDS: f64 = 0.25;
/// The shares of the rate that set a guard off at which a target goes on: the first time, and later.
const FIRST_RETREAT: f64 = 1.0 / 3.0;
const LATER_RETREAT: f64 = 0.84;
/// How fast the logarithm of its cap then creeps up, each second.
const CREEP: f64 = 0.5;

/// Whether `quiet` seconds without an ack are too many for a flow with this feedback `cycle`.
pub(super) fn is_overdue(quiet: f64, cycle: f64) -> bool {
    quiet > SILENT_SECONDS.max(SILENT_CYCLES * cycle)
}

#[derive(Debug, Clone, Default)]
struct Watch {
    /// The time up to which its packets are counted, and when that last moved.
    until: f64,
    heard_at: f64,
    /// Its rate at each look while it answered, over the last feedback delays and [`RISE_SECONDS`].
    rates: Vec<(f64, f64)>,
    highest: f64,
    is_silent: bool,
    /// The packets whose fate was known when it was last heard, and the lost ones among them.
    counted: [f64; 2],
    /// The block and the cap from before this silence, which may yet turn out to be none.
    earlier: (Option<Block>, f64),
    reopener: Reopener,
    blocks: u32,
    block: Option<Block>,
    /// The cap that we set, and the one that it had.
    cap: f64,
    own_cap: f64,
}

#[derive(Debug)]
pub(super) struct Silences {
    watches: Vec<Watch>,
    /// Trials tell guards from starvation better, where a run has any.
    suspects_guards: bool,
}

impl Silences {
    pub(super) fn new(targets: usize, suspects_guards: bool) -> Self {
        Self { watches: vec![Watch::default(); targets], suspects_guards }
    }

    pub(super) fn steer(
        &mut self,
        time: f64,
        counts: &[TargetCounts],
        ports: &mut Ports,
        changes: &mut Vec<Change>,
    ) {
        for (target, watch, counts) in answered(&mut self.watches, time, counts) {
            let (until, cycle, old_cap) =
                (counts.most(|flow| flow.until), counts.most(|flow| flow.cycle), watch.cap);
            let quiet = time - watch.heard_at;
            if until > std::mem::replace(&mut watch.until, until) {
                watch.heard(time, cycle, counts, changes);
            } else if !watch.is_silent
                && is_overdue(quiet, cycle)
                && quiet * counts.sum(|flow| flow.rate) > SILENT_PACKETS
            {
                watch.is_silent = true;
                if counts.adapts_at(time) && (self.suspects_guards || watch.blocks > 0) {
                    watch.suspect_a_guard(target, counts);
                }
            }
            if watch.cap != old_cap {
                watch.tell_cap(counts, changes);
            }
        }
        self.reopen(time, counts, ports, changes);
    }

    /// The part of that which goes on while trials pause the rule.
    pub(super) fn reopen(
        &mut self,
        time: f64,
        counts: &[TargetCounts],
        ports: &mut Ports,
        changes: &mut Vec<Change>,
    ) {
        for (_, watch, counts) in answered(&mut self.watches, time, counts) {
            if !watch.reopener.steer(time, watch.is_silent, counts, ports, changes) {
                continue;
            }
            // No guard lets new flows through to a destination that it blocks.
            if watch.block.is_some_and(|block| block.lifted_at.is_none()) {
                *watch =
                    Watch { reopener: std::mem::take(&mut watch.reopener), ..Watch::default() };
            }
            (watch.heard_at, watch.is_silent) = (time, false);
        }
    }

    /// Takes over a `block` that trials have met, and that has not lifted.
    pub(super) fn keep_under(
        &mut self,
        block: Block,
        counts: &TargetCounts,
        changes: &mut Vec<Change>,
    ) {
        let watch = &mut self.watches[block.target];
        (watch.is_silent, watch.until) = (true, counts.most(|flow| flow.until));
        watch.counted = [counts.sum(|flow| flow.acked), counts.sum(|flow| flow.lost)];
        watch.retreat(block, counts);
        watch.tell_cap(counts, changes);
    }

    /// Whether `target` may be behind a guard, so that nothing should push it.
    pub(super) fn is_guarded(&self, target: usize) -> bool {
        self.watches[target].block.is_some()
    }

    /// When the target that fell silent last was last heard, if any is silent.
    pub(super) fn latest(&self) -> Option<f64> {
        self.watches
            .iter()
            .filter(|watch| watch.is_silent)
            .map(|watch| watch.heard_at)
            .reduce(f64::max)
    }

    pub(super) fn have_reopened(&self) -> bool {
        self.watches.iter().any(|watch| watch.reopener.reopened.is_some())
    }

    /// Goes on watching at `time`, after rates that were not the rule's.
    pub(super) fn resume(&mut self, time: f64) {
        self.watches
            .iter_mut()
            .for_each(|watch| (watch.heard_at, watch.rates) = (time, Vec::new()));
    }

    pub(super) fn finish(self) -> (Vec<Block>, Vec<Reopening>) {
        let watches = || self.watches.iter();
        (
            watches().filter_map(|watch| watch.block).collect(),
            watches().filter_map(|watch| watch.reopener.reopened).collect(),
        )
    }
}

/// The targets that have load at `time`, and have been heard before.
fn answered<'a>(
    watches: &'a mut [Watch],
    time: f64,
    counts: &'a [TargetCounts],
) -> impl Iterator<Item = (usize, &'a mut Watch, &'a TargetCounts<'a>)> {
    let all =
        watches.iter_mut().zip(counts).enumerate().map(|(target, own)| (target, own.0, own.1));
    all.filter(move |(.., counts)| counts.is_active_at(time) && counts.sum(|flow| flow.acked) > 0.0)
}

impl Watch {
    fn heard(&mut self, time: f64, cycle: f64, counts: &TargetCounts, changes: &mut Vec<Change>) {
        let (rate, since) = (
            counts.sum(|flow| flow.acked_rate),
            time - std::mem::replace(&mut self.heard_at, time),
        );

        let counted = [counts.sum(|flow| flow.acked), counts.sum(|flow| flow.lost)];
        let [sent, lost] = std::mem::replace(&mut self.counted, counted);
        let was_dropped = Block::may_explain(counted[0] - sent, counted[1] - lost);
        match (&mut self.block, std::mem::take(&mut self.is_silent)) {
            (Some(block), true) if block.lifted_at.is_none() && !was_dropped => {
                (self.block, self.cap) = self.earlier;
                self.blocks -= 1;
            }
            (Some(block), true) if block.lifted_at.is_none() => {
                block.lifted_at = Some(time);
                (self.rates, self.highest) = (Vec::new(), 0.0);
                // The rule has just heard of a whole block's loss.
                let pps = self.cap / counts.flows.len() as f64;
                changes.extend(counts.flows.iter().map(|(plan, _)| {
                    Change::Adjust(Adjustment::Restart { index: plan.index, pps })
                }));
                return;
            }
            // It stays under the rate of the first block, and creeps only while the cap holds it back.
            (Some(block), false) if self.blocks == 1 && rate > 0.9 * self.cap => {
                self.cap = (self.cap * (CREEP * since).exp())
                    .min(LATER_RETREAT * block.pps)
                    .min(self.own_cap);
            }
            _ => {}
        }
        let recent =
            self.rates.partition_point(|&(then, _)| then < time - RISE_SECONDS - 2.0 * cycle);
        self.rates.drain(..recent);
        self.rates.push((time, rate));
        self.highest = self.highest.max(rate);
    }

    fn suspect_a_guard(&mut self, target: usize, counts: &TargetCounts) {
        let (before, last) = match self.rates[..] {
            [(_, before), .., (_, last)] => (before, last),
            _ if self.blocks == 0 => return,
            _ => (self.cap, self.cap),
        };
        // A full link may have turned the rate down again while the guard's bucket ran out.
        let peak = self.rates.iter().map(|&(_, rate)| rate).fold(last, f64::max);
        // Once a guard has shown itself, any silence is its doing.
        if self.blocks == 0 && (last <= 0.0 || peak <= RISE * before || peak * RISE < self.highest)
        {
            return;
        }
        self.retreat(
            Block::new(target, if self.blocks == 0 { last } else { self.cap }, None),
            counts,
        );
    }

    fn retreat(&mut self, block: Block, counts: &TargetCounts) {
        if self.blocks == 0 {
            self.own_cap = counts.flows.iter().map(|(plan, _)| plan.max).sum();
            self.cap = self.own_cap;
        }
        self.earlier = (self.block, self.cap);
        let retreat = if self.blocks == 0 { FIRST_RETREAT } else { LATER_RETREAT };
        self.cap = (block.pps * retreat).min(self.own_cap);
        let was_alone = block.was_alone || self.block.is_some_and(|earlier| earlier.was_alone);
        (self.blocks, self.block) = (self.blocks + 1, Some(Block { was_alone, ..block }));
    }

    fn tell_cap(&self, counts: &TargetCounts, changes: &mut Vec<Change>) {
        let pps = self.cap / counts.flows.len() as f64;
        changes
            .extend(counts.indices().map(|index| Change::Adjust(Adjustment::Cap { index, pps })));
    }
}
