//! Has the rule fill some targets' lines, and finds what holds each of them back.

use super::{
    Gentle,
    line::Use,
    swing::{self, Count, LinkShare, Reading},
};
use crate::{
    control::{Adjustment, Restraint, STRAINED},
    evidence::OwnLimit,
    ledger::FlowProgress,
    planner::map::{flows::Flows, outcome::Offer, running::Halt, ways::Lulls},
};

/// The goal stays at each of its levels for so many lags, in which a queue just follows it.
const LEVEL_LAGS: f64 = 7.0;
/// It swings so often at least, and for so many seconds at most.
const FEWEST_SWINGS: usize = 2;
const LONGEST_GAUGE: f64 = 3.5;
/// A share of a link that is known this closely needs no more swings.
const CLOSE: f64 = 0.007;

/// On a line that takes as long for a packet as the lower goal, a share may read so much too low.
const EMPTIED: f64 = 0.2;
/// A queue does not follow the goal if over this share of its changes is noise.
const PINNED: f64 = 0.5;
/// A rate is still growing if it does by this factor in half a swing.
const GROWN: f64 = 1.25;
/// Swings at a full link differ by no more than this share.
const STEADY: f64 = 0.01;
/// Others make way if our own packets explain under this share of the changes in delay, and each adds under this share of
/// what it would on an idle line.
const EXPLAINED: f64 = 0.6;
const ABSORBED: f64 = 0.35;
/// On a link of its own they explain this share.
const STEADILY_EXPLAINED: f64 = 0.85;
/// Clocks may drift apart by a part of the goal that matters in so many seconds.
const STALE: f64 = 1.5;
/// A rate has reached a cap at this share of it.
const REACHED: f64 = 0.97;
/// Filling takes up to this share of the time that is left, and so many seconds.
const FILL_SHARE: f64 = 0.7;
const LONGEST_FILL: f64 = 15.0;

/// What held a target back in one swing.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Hindrance {
    Queue,
    Own(OwnLimit),
    Loss,
    None,
}

/// What one target met in a gauge.
#[derive(Debug, Default)]
struct Log {
    weights: Vec<f64>,
    swings: Vec<(Hindrance, Vec<Count>)>,
    has_dropped_first: bool,
    /// Those of the swing that goes on.
    counts: Vec<Count>,
    waits: Vec<f64>,
}

impl Log {
    fn new(flows: &Flows, target: usize) -> Self {
        Self { weights: weights(flows, target), ..Self::default() }
    }

    fn look(&mut self, flows: &Flows, target: usize) {
        let count = count(flows, target, &self.weights);
        if self.counts.last().is_none_or(|last| last.sent_at < count.sent_at) {
            self.counts.push(count);
            self.waits.push(flows.mean(target, |flow| flow.wait));
        }
    }

    /// Ends a swing, and returns those in which the same held it back.
    fn close(&mut self, hindrance: Hindrance, goal: f64) -> Vec<Vec<Count>> {
        let (waits, mut counts) =
            (std::mem::take(&mut self.waits), std::mem::take(&mut self.counts));
        if hindrance == Hindrance::Queue {
            // Packets add no delay while the link has room, which would look like a faster one.
            let stalls = swing::stalls(&counts, goal);
            let stands = |place: &usize| {
                let near = &waits[place.saturating_sub(2)..waits.len().min(place + 3)];
                !stalls[*place] && near.iter().sum::<f64>() > goal / 4.0 * near.len() as f64
            };
            let places = Vec::from_iter(0..counts.len());
            let longest = places.split(|place| !stands(place)).max_by_key(|places| places.len());
            counts = longest.into_iter().flatten().map(|&place| counts[place]).collect();
        }
        // The rule may not have filled the link for all of the first.
        let pps = pps_over(std::slice::from_ref(&counts));
        let is_short = |(own, first): &(Hindrance, Vec<Count>)| {
            *own == Hindrance::Queue && pps_over(std::slice::from_ref(first)) < (1.0 - STEADY) * pps
        };
        let mut earlier = self.swings.iter_mut().filter(|swing| swing.0 == hindrance);
        if let (Some(first), None, false) = (earlier.next(), earlier.next(), self.has_dropped_first)
            && is_short(first)
        {
            (first.0, self.has_dropped_first) = (Hindrance::None, true);
        }
        self.swings.push((hindrance, counts));
        self.swings
            .iter()
            .filter(|swing| swing.0 == hindrance)
            .map(|swing| swing.1.clone())
            .collect()
    }
}

/// The rate at which packets arrived over some `swings`.
fn pps_over(swings: &[impl AsRef<[Count]>]) -> f64 {
    let each = swings
        .iter()
        .map(AsRef::as_ref)
        .filter_map(|counts| Some(counts.last()?.pps_since(*counts.first()?)));
    each.sum::<f64>() / swings.len() as f64
}

/// Each carrying flow's share of the rate of `target`.
pub(super) fn weights(flows: &Flows, target: usize) -> Vec<f64> {
    let rate = |flow: &FlowProgress| flow.rate.max(1.0);
    let total = flows.sum(target, rate);
    flows.carrying(target).iter().map(|&index| rate(&flows.get(index).progress) / total).collect()
}

pub(super) fn count(flows: &Flows, target: usize, weights: &[f64]) -> Count {
    let own = flows.carrying(target).iter().map(|&index| flows.get(index));
    Count::of(own.zip(weights.iter().copied()))
}

/// Whether anything has kept `target` from growing since it was last set free, at time `since`.
pub(super) fn is_held(flows: &Flows, target: usize, since: f64) -> bool {
    let is_held = |flow: &FlowProgress| flow.strain > STRAINED || flow.is_policed;
    let is_fresh = flows.mean(target, |flow| flow.until - flow.cycle) > since;
    is_fresh
        && (flows.mean(target, |flow| is_held(flow).into()) >= 0.5
            || flows.sum(target, |flow| flow.rate) >= flows.cap(target))
}

impl Gentle {
    /// Waits until something holds each of `targets` back.
    pub(super) async fn fill(&mut self, targets: &[usize]) -> Result<(), Halt> {
        let began = self.now();
        let seconds = (FILL_SHARE * (self.tester.deadline - began)).min(LONGEST_FILL);
        let is_full = |course: &Self| {
            let flows = &course.tester.flows;
            let is_gone = |target| course.now() - flows.mean(target, |flow| flow.until) > STALE;
            course
                .still_ours(targets)
                .all(|target| is_held(flows, target, began) || is_gone(target))
        };
        self.wait(seconds, is_full).await.map(drop)
    }

    /// Those of `targets` that have not been left to others.
    pub(super) fn still_ours(&self, targets: &[usize]) -> impl Iterator<Item = usize> {
        targets.iter().copied().filter(|&target| self.lines[target].usage != Use::Overrun)
    }

    /// Whether it is long since `target` saw its base delay.
    pub(super) fn is_stale(&self, target: usize) -> bool {
        self.now() - self.lines[target].based_at > STALE
    }

    /// Has a lull show `targets` their base delays, if that is due.
    pub(super) async fn rebase(&mut self, targets: &[usize]) -> Result<(), Halt> {
        let (now, goal) = (self.now(), self.goal());
        if targets.iter().any(|&target| self.is_stale(target)) {
            targets.iter().for_each(|&target| self.lines[target].based_at = now);
            self.set_lulls(Lulls::From(now));
            let round = self.tester.flows.most(|flow| flow.round_seconds);
            self.pause(goal.lull_seconds(round)).await?;
        }
        Ok(())
    }

    /// Swings the goal for the queues of `targets`, which the rule has filled, for as long as that is of use.
    pub(super) async fn gauge(&mut self, targets: &[usize]) -> Result<(), Halt> {
        self.set_goal(false);
        let mut level = LEVEL_LAGS * self.lag();
        self.pause(2.0 * self.lag()).await?;
        self.rebase(targets).await?;
        self.pause(level / 2.0).await?;
        self.set_lulls(Lulls::None);
        let ends = self.now() + self.seconds_for(targets).min(LONGEST_GAUGE);
        let mut logs = Vec::from_iter(targets.iter().map(|&own| Log::new(&self.tester.flows, own)));
        loop {
            for is_high in [true, false] {
                self.set_goal(is_high);
                let began = self.now();
                while self.now() < began + level && self.still_ours(targets).next().is_some() {
                    self.look().await?;
                    level = LEVEL_LAGS * self.lag();
                    let each = logs.iter_mut().zip(targets);
                    each.for_each(|(log, &target)| log.look(&self.tester.flows, target));
                }
            }
            self.tester.trials += 1;
            let total: f64 =
                logs.iter().map(|log| pps_over(std::slice::from_ref(&log.counts))).sum();
            let (mut is_open, goal) = (false, self.goal().wait());
            for (log, &target) in logs.iter_mut().zip(targets) {
                if self.lines[target].usage != Use::Overrun {
                    let hindrance = self.hindrance(target, log, total, goal);
                    is_open |= !self.judge(target, hindrance, &log.close(hindrance, goal), goal);
                    let last =
                        log.swings.iter().rev().take(FEWEST_SWINGS).map(|swing| swing.1.clone());
                    self.lines[target].last_pps = pps_over(&Vec::from_iter(last));
                }
            }
            // No line is called busy in haste, and the deadline still holds.
            let is_accused = matches!(targets, &[target] if self.lines[target].usage == Use::Busy);
            let is_late = self.now() + 2.0 * level > ends
                && !is_accused
                && logs.iter().any(|log| log.swings.len() >= FEWEST_SWINGS);
            if !is_open || is_late {
                return Ok(());
            }
        }
    }

    /// The seconds that a gauge of `targets` may take, and leave the others theirs.
    fn seconds_for(&self, targets: &[usize]) -> f64 {
        let Self { tester, live, lines, .. } = self;
        let rate = |&target: &usize| (target, tester.flows.sum(target, |flow| flow.acked_rate));
        let affordable =
            tester.allowance.seconds_of(&tester.flows, &Offer::from_iter(targets.iter().map(rate)));
        let left = (tester.deadline - self.now()).min(affordable);
        let open = live.iter().filter(|&&target| !lines[target].is_alone_known).count() as f64;
        // All that are gauged together have as long as a few would one by one.
        (left - open * self.check_seconds()) * (targets.len() as f64 / (open + 1.0)).min(0.7)
    }

    /// Has every target steer for the higher goal, or else the lower. On a slow line that allows for the time of a
    /// packet, so that the queue never runs empty.
    pub(super) fn set_goal(&self, is_high: bool) {
        let (flows, goal) = (&self.tester.flows, self.goal().wait());
        let low =
            |target| 1.0 + (0.5 / (goal * flows.sum(target, |flow| flow.delivered_rate))).min(0.5);
        let worth = |target| if is_high { Restraint::MOST_VALUE } else { low(target) };
        self.tester.tell(Adjustment::Worth((0..self.loads.len()).map(worth).collect()));
    }

    /// What held `target` back in the last swing of its `log`, where all that are gauged got this `total`.
    fn hindrance(&self, target: usize, log: &Log, total: f64, goal: f64) -> Hindrance {
        let (flows, way) = (&self.tester.flows, self.way_of(target));
        let has =
            |flag: fn(&FlowProgress) -> bool| flows.mean(target, |flow| flag(flow).into()) >= 0.5;
        let reaches =
            |pps: f64, cap: f64| pps > REACHED * cap * (1.0 - self.tester.background_loss(target));
        let stands = |waits: &[f64]| waits.iter().sum::<f64>() > goal / 2.0 * waits.len() as f64;
        // A buffer that is too short for the swings is as good as a policer.
        let is_pinned = || {
            has(|flow| flow.is_policed)
                && swing::read(std::slice::from_ref(&log.counts))
                    .is_some_and(|swing| swing.noise > PINNED)
        };
        let (high, low) = log.counts.split_at(log.counts.len() / 2);
        // A slow flow's delay is noisy, but none grows towards the lower goal while a queue holds it.
        let has_grown = pps_over(&[low]) > GROWN * pps_over(&[high]);
        if stands(&log.waits)
            && stands(&log.waits[..log.waits.len().div_ceil(3)])
            && !has_grown
            && !is_pinned()
        {
            Hindrance::Queue
        } else if reaches(pps_over(std::slice::from_ref(&log.counts)), flows.cap(target))
            || way.max_rate.is_some_and(|cap| reaches(total, cap.pps(way.frame_size)))
        {
            Hindrance::Own(OwnLimit::Cap)
        } else if has(|flow| flow.is_shedding) {
            Hindrance::Own(OwnLimit::Sender)
        } else if has(|flow| flow.is_policed) {
            Hindrance::Loss
        } else {
            Hindrance::None
        }
    }

    /// Reads the `swings` in which `hindrance` held `target` back. Returns whether more would tell nothing new.
    fn judge(
        &mut self,
        target: usize,
        hindrance: Hindrance,
        swings: &[Vec<Count>],
        goal: f64,
    ) -> bool {
        let (line, pps) = (&mut self.lines[target], pps_over(swings));
        line.is_policed = self.tester.flows.sum(target, |flow| flow.is_policed.into()) > 0.0;
        let mut is_unsteady = false;
        (line.pps, line.usage) = match hindrance {
            Hindrance::Queue
                if let Some(Reading { pps, low_pps, share, explained, noise }) =
                    swing::read(swings) =>
            {
                is_unsteady = explained < STEADILY_EXPLAINED;
                line.others_make_way = explained < EXPLAINED && share.value < ABSORBED;
                // A queue of a packet or two runs empty now and then, which passes for a faster link.
                let value = share.value + noise + EMPTIED * (1.0 / (pps * goal)).min(1.0);
                match Use::of(LinkShare { value, ..share }) {
                    Use::Busy => (low_pps, Use::Busy),
                    _ => (pps, Use::Full(share)),
                }
            }
            Hindrance::Own(limit) => (pps, Use::Own(limit)),
            // A token bucket adds to the first.
            Hindrance::Loss => (pps_over(&swings[swings.len().min(2) - 1..]), Use::Policed),
            Hindrance::Queue | Hindrance::None => {
                (pps_over(&swings[swings.len() - 1..]), Use::Unknown)
            }
        };
        match line.usage {
            Use::Unknown => false,
            // Where targets share a link, only gauges of each alone will tell more.
            Use::Full(_) if is_unsteady && self.loaded.len() > 1 => swings.len() > FEWEST_SWINGS,
            Use::Full(share) => share.deviation <= CLOSE && swings.len() >= FEWEST_SWINGS,
            // Among two swings, one that was disturbed does not show.
            Use::Busy => swings.len() > FEWEST_SWINGS,
            _ => swings.len() >= FEWEST_SWINGS,
        }
    }
}
