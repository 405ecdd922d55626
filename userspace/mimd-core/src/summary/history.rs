//! The time series and the bound's terms that a saved result keeps.

use std::ops::Range;

use super::{Contact, latency::median_ms, span::Span, window::Timeline};
use crate::{
    ledger::{Bin, FlowRecord},
    result::{FlowDetail, FlowTerms, Series},
};

/// Flows times bins. Beyond this, bins are merged, down to one for the whole run.
const MOST_CELLS: usize = 200_000;

pub(super) struct History {
    spans: Vec<Span>,
    pub(super) bin_seconds: f64,
}

impl History {
    pub(super) fn new(timeline: &Timeline, flows: usize) -> Self {
        let used = timeline.all_bins;
        let merged = (flows * used).div_ceil(MOST_CELLS).next_power_of_two();
        let bins = |start: usize| -> Range<usize> { start..(start + merged).min(used) };
        Self {
            spans: (0..used)
                .step_by(merged)
                .map(|start| timeline.whole_span(bins(start)))
                .collect(),
            bin_seconds: timeline.width * merged as f64,
        }
    }

    pub(super) fn series(&self, flows: &[FlowRecord], contact: &Contact) -> Series {
        let mut series = Series::default();
        for span in self.spans.iter().filter(|_| !flows.is_empty()) {
            let rates = super::rates(flows, span, Default::default());
            series.sent_pps.push(rates.sent_pps as f32);
            series.delivered_pps.push(rates.delivered_pps as f32);
            series.loss.push(rates.loss as f32);
        }
        let medians = |round_trips: &[(f32, f32)]| {
            let spans = self.spans.iter().filter(|_| !round_trips.is_empty());
            spans
                .map(|span| {
                    median_ms(round_trips, span.window.start_s..span.window.end_s)
                        .map(|ms| ms as f32)
                })
                .collect()
        };
        series.rtt_ms = medians(&contact.round_trips);
        series.bystander_rtt_ms = medians(&contact.bystander_round_trips);
        series
    }

    pub(super) fn terms(&self, flow: &FlowRecord, with_detail: bool) -> FlowTerms {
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
            detail: with_detail.then(|| {
                Box::new(FlowDetail {
                    start_s: flow.plan.start,
                    fixed_pps: flow.plan.fixed,
                    silent_from_s: flow.silent_from,
                    quiet_until_s: flow.low_load_until,
                    delay_s: flow.delay,
                    round_s: flow.round_seconds,
                    reflector_clock_s: flow.reflector_clock,
                    totals: flow.totals,
                    surplus: flow.surplus,
                    background: [
                        flow.background.sent,
                        flow.background.lost,
                        flow.background.unscathed,
                    ],
                    loaded_s: column(|bin| bin.loaded_seconds),
                    shed_s: column(|bin| bin.shed_seconds),
                    stalled_s: column(|bin| bin.stalled_seconds),
                    capped_s: column(|bin| bin.capped_seconds),
                    acked_s: column(|bin| bin.acked_seconds),
                    received: column(|bin| bin.received),
                    receiver_s: column(|bin| bin.receiver_seconds),
                    postponed: Some(column(|bin| bin.postponed))
                        .filter(|bins| bins.iter().any(|&packets| packets != 0.0))
                        .unwrap_or_default(),
                })
            }),
        }
    }
}
