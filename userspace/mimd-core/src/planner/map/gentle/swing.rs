//! What a target's counts say while the goal for its queue swings between two levels.
//!
//! To deepen a queue by some time takes as many packets as its link sends in that time. So the delay that each of our
//! packets adds gives the link's capacity, whoever else uses it, and without ever overloading it.

use crate::{
    planner::map::{
        fit::{TIMING, bends},
        flows::Flow,
    },
    statistics::median,
};

/// A swing whose delays scatter so many times as much as those of most has met a host that froze.
const DISTURBED: f64 = 4.0;
/// Fewer counts than these give no line to measure a swing against.
const FEWEST_COUNTS: usize = 6;

/// Where a target's flows stood at one look.
#[derive(Debug, Clone, Copy)]
pub(super) struct Count {
    /// The sender's clock and the receiver's, as means over its flows.
    pub(super) sent_at: f64,
    pub(super) arrived_at: f64,
    /// The packets up to then.
    pub(super) sent: f64,
    pub(super) arrived: f64,
}

impl Count {
    /// Each of `flows` has its weight.
    pub(super) fn of<'a>(flows: impl Iterator<Item = (&'a Flow, f64)>) -> Self {
        let mut sum = Self { sent_at: 0.0, arrived_at: 0.0, sent: 0.0, arrived: 0.0 };
        for (Flow { progress, .. }, weight) in flows {
            sum.sent_at += weight * progress.until;
            sum.arrived_at += weight * progress.arrived_at;
            sum.sent += progress.acked;
            sum.arrived += progress.acked - progress.lost;
        }
        sum
    }

    /// The rate at which packets arrived since the `earlier` one.
    pub(super) fn pps_since(self, earlier: Self) -> f64 {
        (self.arrived - earlier.arrived) / (self.arrived_at - earlier.arrived_at).max(1e-6)
    }
}

/// The share of its link that a target has, which is 1 where no one else uses that.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct LinkShare {
    pub(super) value: f64,
    pub(super) deviation: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Reading {
    /// What arrived in the median swing, and in one of the worse.
    pub(super) pps: f64,
    pub(super) low_pps: f64,
    pub(super) share: LinkShare,
    /// The share of the changes in delay that our own packets explain.
    pub(super) explained: f64,
    /// The share of the changes in our backlog that is noise. So much too low does `share` read on an idle line, as where
    /// the buffer is too short for the queue to swing.
    pub(super) noise: f64,
}

/// One swing's series, each less its trend over time.
struct Swing {
    pps: f64,
    delay: Vec<f64>,
    /// The packets, in seconds at the swing's rate.
    backlog: Vec<f64>,
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn centred(figures: impl Iterator<Item = f64>) -> Vec<f64> {
    let figures = Vec::from_iter(figures);
    let mean = figures.iter().sum::<f64>() / figures.len() as f64;
    figures.into_iter().map(|figure| figure - mean).collect()
}

/// `figures` less their part that is in proportion to `other`.
fn without(figures: &[f64], other: &[f64]) -> Vec<f64> {
    let slope = dot(figures, other) / dot(other, other).max(f64::MIN_POSITIVE);
    figures.iter().zip(other).map(|(figure, other)| figure - slope * other).collect()
}

impl Swing {
    fn new(counts: &[Count]) -> Option<Self> {
        let (first, last) = (*counts.first()?, *counts.last()?);
        let pps = Some(last.pps_since(first)).filter(|&pps| pps > 0.0)?;
        let times = centred(counts.iter().map(|count| count.sent_at));
        let delay = centred(counts.iter().map(|count| count.arrived_at - count.sent_at));
        let backlog = centred(counts.iter().map(|count| count.arrived / pps));
        let [delay, backlog] = [delay, backlog].map(|series| without(&series, &times));
        (counts.len() >= FEWEST_COUNTS).then_some(Self { pps, delay, backlog })
    }

    fn noise(&self) -> f64 {
        let least = (TIMING / 2.0).powi(2) * self.backlog.len() as f64;
        (bends(&self.backlog).max(least) / dot(&self.backlog, &self.backlog)).min(1.0)
    }

    fn scatter(&self) -> f64 {
        let rest = without(&self.delay, &self.backlog);
        dot(&rest, &rest) / rest.len() as f64
    }
}

/// For each of `counts`, whether the sender was held up for over `seconds` just before it.
pub(super) fn stalls(counts: &[Count], seconds: f64) -> Vec<bool> {
    let steps = || {
        counts.windows(2).map(|two| (two[1].sent_at - two[0].sent_at, two[1].sent - two[0].sent))
    };
    let pps = median(steps().map(|(time, sent)| sent / time)).unwrap_or(0.0);
    // The rule takes no quarter off a rate from one count to the next.
    let is_stall = |(time, sent): (f64, f64)| time - (sent + 1.0) / pps > seconds.max(time / 4.0);
    std::iter::once(false).chain(steps().map(is_stall)).collect()
}

/// Reads `swings`, unless none has counts enough.
pub(super) fn read(swings: &[Vec<Count>]) -> Option<Reading> {
    let mut swings = Vec::from_iter(swings.iter().filter_map(|counts| Swing::new(counts)));
    let usual = median(swings.iter().map(Swing::scatter))?;
    swings.retain(|swing| swing.scatter() <= DISTURBED * usual);
    swings.sort_by(|a, b| a.pps.total_cmp(&b.pps));
    let joined =
        |series: fn(&Swing) -> &Vec<f64>| Vec::from_iter(swings.iter().flat_map(series).copied());
    let [delay, backlog] = [joined(|own| &own.delay), joined(|own| &own.backlog)];

    // Counts are exact and clocks are noisy, so the delay is fitted to the backlog.
    let spread = dot(&backlog, &backlog).max(f64::MIN_POSITIVE);
    let rest = without(&delay, &backlog);
    let squares = dot(&rest, &rest).max(f64::MIN_POSITIVE);
    // Errors that last from one count to the next average out more slowly.
    let lasting = (dot(&rest, &rest[1..]) / squares).clamp(0.0, 0.9);
    let variance = squares / (rest.len() - 2 * swings.len() - 1) as f64 / spread;
    let share = LinkShare {
        value: dot(&delay, &backlog) / spread,
        deviation: (variance * (1.0 + lasting) / (1.0 - lasting)).sqrt(),
    };

    Some(Reading {
        noise: median(swings.iter().map(Swing::noise))?,
        pps: swings[swings.len() / 2].pps,
        low_pps: swings[swings.len() / 4].pps,
        share,
        explained: 1.0 - squares / dot(&delay, &delay).max(squares),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three swings of 0.2 s on a link of 10 kpps, of which others leave `spare`.
    fn swings(spare: f64) -> Reading {
        let (mut sent, mut queue) = (0.0, 0.002);
        let count = |look: u32| {
            let sent_at = f64::from(look) / 100.0;
            let next = 0.002 - 0.001 * (std::f64::consts::TAU * sent_at / 0.2).cos();
            sent += 1e4 * (next - queue) + spare / 100.0;
            queue = next;
            Count { sent_at, arrived_at: 77.0 + sent_at + queue, sent, arrived: sent }
        };
        let counts = Vec::from_iter((0..60).map(count));
        read(&Vec::from_iter(counts.chunks(20).map(<[Count]>::to_vec))).unwrap()
    }

    #[test]
    fn a_stall_shows_as_time_in_which_little_was_sent() {
        let count = |(ms, sent): (f64, f64)| Count {
            sent_at: ms / 1e3,
            arrived_at: 0.0,
            sent,
            arrived: sent,
        };
        let counts =
            [(0.0, 0.0), (12.0, 120.0), (24.0, 224.0), (42.0, 332.0), (54.0, 452.0), (66.0, 572.0)];
        assert_eq!(stalls(&counts.map(count), 0.0015), [false, false, false, true, false, false]);
    }

    #[test]
    fn the_delay_that_our_packets_add_tells_our_share_of_the_link() {
        for spare in [1e4, 6e3, 2e3] {
            let Reading { pps, share, explained, .. } = swings(spare);
            assert!(explained > 0.99, "{explained}");
            assert!((pps / spare - 1.0).abs() < 0.005, "{pps}");
            assert!((share.value - spare / 1e4).abs() < 0.005 && share.deviation < 0.001);
        }
    }
}
