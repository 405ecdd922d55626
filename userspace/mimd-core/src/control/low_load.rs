//! The low-load phase, in which any loss is loss that does not depend on load.
//!
//! It comes after the opening, when each flow knows a rate that the network delivered. A fraction
//! of that fills no link, and gives far more samples than a rate that is safe on any network.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use super::schedule::OPENING_ENDS;
use crate::background::Background;

/// The share of its delivered rate that a flow sends.
const LOAD: f64 = 0.5;
/// So much loss at that load may be congestion still: other traffic gave way in the opening, and is
/// back. The flow then starts over at half the load, where only background loss remains.
const SUSPECT: f64 = 0.02;
/// Fewer lost packets than this may be chance.
const FEWEST_SUSPECT: f64 = 3.0;
/// Shares of the run: for samples, for samples once loss is seen, and the most for the whole phase.
const SHORT: f64 = 0.08;
const LONG: f64 = 0.18;
const LONGEST: f64 = 0.25;

/// The whole phase where several senders run together. They cannot tell each other when to end it.
const JOINT: f64 = 0.15;
/// Their clocks may differ by this many seconds, which the samples keep clear of at both ends.
pub const JOINT_SKEW: f64 = 0.05;

/// Which packets measure background loss.
#[derive(Debug, Clone, Default)]
pub(super) struct SampleTime {
    time: Range<f64>,
    /// How long queues take to empty.
    drain: f64,
    /// After this, too little of the phase is left to start over.
    retry_by: f64,
}

/// One flow's attempt to measure its background loss.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Attempt {
    /// When its second try begins to count.
    retry: Option<f64>,
}

impl Attempt {
    /// The share of its delivered rate that the flow sends.
    pub(super) fn load(self) -> f64 {
        if self.retry.is_some() { LOAD / 2.0 } else { LOAD }
    }

    /// Whether packets that were sent during `sent` count.
    pub(super) fn counts(self, sent: Range<f64>, sampling: &SampleTime) -> bool {
        sent.start >= self.retry.unwrap_or(sampling.time.start) && sent.end <= sampling.time.end
    }

    pub(super) fn review(&mut self, background: &mut Background, now: f64, sampling: &SampleTime) {
        let suspect =
            background.lost >= FEWEST_SUSPECT && background.lost > SUSPECT * background.sent;
        if suspect && self.retry.is_none() && now < sampling.retry_by {
            self.retry = Some(now + sampling.drain);
            *background = Background::default();
        }
    }

    pub(super) fn has_retried(self) -> bool {
        self.retry.is_some()
    }
}

/// One worker's view of the phase. All workers end it together, or one's load would be the other's
/// background loss.
#[derive(Debug, Clone)]
pub(super) struct LowLoadPhase {
    duration: f64,
    is_joint: bool,
    /// The feedback delay when this worker entered the phase.
    delay: Option<f64>,
    /// The bits of a positive `f64`, which order as the numbers do.
    ends: Arc<AtomicU64>,
}

impl LowLoadPhase {
    pub(super) fn new(duration: f64, is_joint: bool) -> Self {
        let ends = if is_joint { (OPENING_ENDS + JOINT) * duration } else { 0.0 };
        Self { duration, is_joint, delay: None, ends: Arc::new(ends.to_bits().into()) }
    }

    pub(super) fn begins(&self) -> f64 {
        OPENING_ENDS * self.duration
    }

    pub(super) fn ends(&self) -> f64 {
        f64::from_bits(self.ends.load(Relaxed))
    }

    /// Whether a round that starts at `now` belongs to the phase. `delay` is the longest feedback delay.
    pub(super) fn holds(&mut self, now: f64, delay: f64) -> bool {
        if now < self.begins() {
            return false;
        }
        if self.delay.is_none() {
            self.delay = Some(delay);
            // A run too short to drain the queues has no such phase.
            if 3.0 * delay < (LONGEST - SHORT) * self.duration {
                self.last_for(SHORT);
            }
        }
        now < self.ends()
    }

    /// The time whose packets count. Queues first drain, which takes up to two delays, and the last
    /// packets could meet the load that follows.
    pub(super) fn sampling(&self) -> SampleTime {
        let Some(delay) = self.delay else { return SampleTime::default() };
        let skew = if self.is_joint { JOINT_SKEW } else { 0.0 };
        let from = self.begins() + 2.0 * delay + skew;
        SampleTime {
            time: from..self.ends() - delay - skew,
            drain: 2.0 * delay,
            retry_by: from + SHORT * self.duration,
        }
    }

    /// Loss was seen, and measuring it takes more samples than finding none.
    pub(super) fn lengthen(&self, now: f64) {
        if now < self.ends() {
            self.last_for(LONG);
        }
    }

    fn last_for(&self, share: f64) {
        if self.is_joint {
            return;
        }
        let guards = 3.0 * self.delay.unwrap_or(0.0);
        let ends = self.begins() + (guards + share * self.duration).min(LONGEST * self.duration);
        self.ends.fetch_max(ends.to_bits(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_phase_follows_the_opening_and_its_samples_keep_clear_of_both_ends() {
        let mut phase = LowLoadPhase::new(10.0, false);
        assert!(!phase.holds(1.1, 0.125) && phase.holds(1.2, 0.125));
        // Three delays and 8% of the run.
        assert!((phase.ends() - 2.375).abs() < 1e-9);
        let time = phase.sampling().time;
        assert!((time.start - 1.45).abs() < 1e-9 && (time.end - 2.25).abs() < 1e-9);
        phase.lengthen(2.0);
        assert!((phase.ends() - 3.375).abs() < 1e-9);
    }

    #[test]
    fn a_run_too_short_to_drain_its_queues_has_no_phase() {
        assert!(!LowLoadPhase::new(10.0, false).holds(1.2, 0.6));
    }

    #[test]
    fn a_flow_that_loses_much_starts_over_once_at_half_the_load() {
        let sampling = SampleTime { time: 1.0..3.0, drain: 0.25, retry_by: 2.0 };
        let (mut attempt, lossy) =
            (Attempt::default(), Background { sent: 100.0, lost: 5.0, unscathed: 0.0 });
        let mut background = lossy;
        attempt.review(&mut background, 1.5, &sampling);
        assert_eq!((attempt.load(), background), (0.25, Background::default()));
        assert!(!attempt.counts(1.7..1.8, &sampling) && attempt.counts(1.75..1.8, &sampling));
        background = lossy;
        attempt.review(&mut background, 1.9, &sampling);
        assert_eq!(background, lossy);
    }
}
