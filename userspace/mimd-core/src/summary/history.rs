//! The time series and the bound's terms that a saved result keeps.

use std::ops::Range;

use super::window::{Span, Timeline};
use crate::{
    ledger::{Bin, FlowRecord},
    result::{FlowTerms, Series},
};

/// Flows times bins. Beyond this, bins are merged, down to one for the whole run.
const MOST_CELLS: usize = 200_000;

pub(super) struct History {
    spans: Vec<Span>,
    pub(super) bin_seconds: f64,
}

impl History {
    pub(super) fn new(timeline: &Timeline, flows: usize) -> Self {
        let used = timeline.used();
        let merged = (flows * used).div_ceil(MOST_CELLS).next_power_of_two();
        let bins = |start: usize| -> Range<usize> { start..(start + merged).min(used) };
        Self {
            spans: (0..used).step_by(merged).map(|start| timeline.span(bins(start))).collect(),
            bin_seconds: timeline.width * merged as f64,
        }
    }

    pub(super) fn series(&self, flows: &[FlowRecord]) -> Series {
        let mut series = Series::default();
        for span in self.spans.iter().filter(|_| !flows.is_empty()) {
            let rates = super::rates(flows, span, Default::default());
            series.sent_pps.push(rates.sent_pps as f32);
            series.delivered_pps.push(rates.delivered_pps as f32);
            series.loss.push(rates.loss as f32);
        }
        series
    }

    pub(super) fn terms(&self, flow: &FlowRecord) -> FlowTerms {
        let bins: Vec<Bin> = self.spans.iter().map(|span| span.sum(flow)).collect();
        let column = |field: fn(&Bin) -> f32| bins.iter().map(field).collect();
        let background = flow.background.estimate();
        FlowTerms {
            target: flow.plan.target,
            background_loss: background.value,
            background_samples: background.samples,
            sent: column(|bin| bin.sent),
            lost: column(|bin| bin.lost),
            observed_s: column(|bin| bin.observed_seconds),
            loss_integral_s: column(|bin| bin.loss_seconds),
            exposure: column(|bin| bin.exposure),
        }
    }
}
