//! Chooses the part of the run that the rates describe.

use std::ops::Range;

use crate::{
    ledger::{Bin, FlowRecord, Ledger},
    result::Window,
};

/// The sender may be held up for this share of a window that counts as undisturbed.
const CALM: f32 = 0.01;

/// Whole bins in a row.
#[derive(Debug, Clone)]
pub(super) struct Span {
    pub(super) bins: Range<usize>,
    pub(super) window: Window,
}

impl Span {
    pub(super) fn seconds(&self) -> f64 {
        self.window.end_s - self.window.start_s
    }

    pub(super) fn sum(&self, flow: &FlowRecord) -> Bin {
        flow.ledger.sum(self.bins.clone())
    }
}

/// The last fifth of the run or, where the sender was held up then, the calmest stretch near it.
/// The choice looks at the sender's stalls alone, never at the rates, so it favours no figure.
pub(super) fn settled_end(flows: &[FlowRecord], width: f64, elapsed: f64) -> Span {
    let span = |bins: Range<usize>| Span {
        window: Window {
            start_s: bins.start as f64 * width,
            end_s: (bins.end as f64 * width).min(elapsed),
        },
        bins,
    };
    if flows.is_empty() || elapsed <= 0.0 {
        return span(0..0);
    }
    let used = ((elapsed / width - 1e-6).ceil() as usize).clamp(1, Ledger::BINS);
    let total = |bin: usize| flows.iter().map(|flow| flow.ledger.sum(bin..bin + 1)).sum();
    let bins: Vec<Bin> = (0..used).map(total).collect();
    let disturbance = |range: &Range<usize>| {
        let sums: Bin = bins[range.clone()].iter().copied().sum();
        (sums.stalled_seconds / sums.loaded_seconds.max(f32::MIN_POSITIVE)).max(CALM)
    };
    let (longest, shortest, earliest) = (used.div_ceil(5), used.div_ceil(10), used * 3 / 4);
    let candidates = (shortest..=longest)
        .rev()
        .flat_map(|len| (earliest..=used - len).rev().map(move |start| start..start + len));
    let calmest = candidates.min_by(|a, b| disturbance(a).total_cmp(&disturbance(b)));
    span(calmest.unwrap_or(used - longest..used))
}
