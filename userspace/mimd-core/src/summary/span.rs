//! Sums and rates over some of a run's bins.

use std::ops::Range;

use crate::{
    ledger::{Bin, FlowRecord},
    result::Window,
};

/// Whole bins in a row, less any that are left out.
#[derive(Debug, Clone)]
pub(super) struct Span {
    pub(super) bins: Range<usize>,
    pub(super) window: Window,
    /// The bins that count.
    pub(super) parts: Vec<Range<usize>>,
    seconds: f64,
}

impl Span {
    /// Those of `bins` that `count`, where `time` says when a bin begins.
    pub(super) fn new(
        bins: Range<usize>,
        count: impl Fn(usize) -> bool,
        time: impl Fn(usize) -> f64,
    ) -> Self {
        let mut parts: Vec<Range<usize>> = Vec::new();
        for bin in bins.clone().filter(|&bin| count(bin)) {
            match parts.last_mut().filter(|part| part.end == bin) {
                Some(part) => part.end += 1,
                None => parts.push(bin..bin + 1),
            }
        }
        Self {
            window: Window { start_s: time(bins.start), end_s: time(bins.end) },
            seconds: parts.iter().fold(0.0, |sum, part| sum + time(part.end) - time(part.start)),
            parts,
            bins,
        }
    }

    pub(super) fn seconds(&self) -> f64 {
        self.seconds
    }

    pub(super) fn sum(&self, flow: &FlowRecord) -> Bin {
        self.parts.iter().map(|bins| flow.ledger.sum(bins.clone())).sum()
    }

    pub(super) fn weighted_pps(&self, flows: &[FlowRecord]) -> f64 {
        flows.iter().map(|flow| flow.plan.value * self.delivered_pps(flow)).sum()
    }

    /// The same for telling whether the total has changed. Behind a long queue the last packets of a run
    /// arrive after its end, and are not timed. That they arrived is still no fall.
    pub(super) fn level(&self, flows: &[FlowRecord]) -> f64 {
        let pps = |flow: &FlowRecord| match self.sum(flow) {
            sums if sums.receiver_seconds > 0.0 => self.delivered_pps(flow),
            sums => {
                f64::from(sums.sent - sums.lost).max(0.0) / self.seconds().max(f64::MIN_POSITIVE)
            }
        };
        flows.iter().map(|flow| flow.plan.value * pps(flow)).sum()
    }

    /// A flow's delivered rate, over the receiver's time or the sender's, whichever is longer. So
    /// neither a queue that fills nor one that drains adds to it.
    pub(super) fn delivered_pps(&self, flow: &FlowRecord) -> f64 {
        let sums = self.sum(flow);
        let sending_seconds = sums.acked_seconds + sums.extra_seconds;
        if sending_seconds <= 0.0 || sums.receiver_seconds <= 0.0 {
            return 0.0;
        }
        let rate = ((sums.sent - sums.lost + sums.postponed.min(0.0)) / sending_seconds)
            .min(sums.received / sums.receiver_seconds)
            .max(0.0);
        f64::from(rate) * (f64::from(sums.acked_seconds) / self.seconds()).min(1.0)
    }
}
