//! Round trips with and without a load that fills buffers.

use std::ops::Range;

use super::Observed;
use crate::{
    evidence::Chart,
    result::{Latency, RunResult},
    statistics::median,
};

/// A load has filled its buffer, and an AQM has caught up with it, before this last share of its time.
const SETTLED: f64 = 0.4;

/// The median of those `round_trips` that were sent in some `time`.
pub(super) fn median_ms(round_trips: &[(f32, f32)], time: Range<f64>) -> Option<f64> {
    let within = round_trips.iter().filter(|(sent_at, _)| time.contains(&f64::from(*sent_at)));
    median(within.map(|&(_, rtt)| f64::from(1e3 * rtt)))
}

/// Gives each target whose buffer `chart` filled its figures.
pub(super) fn add(run: &Observed, chart: &Chart, result: &mut RunResult) {
    let settled = |time: &Option<Range<f64>>| {
        let Range { start, end } = time.clone()?;
        // A load that was cut short may not have filled its buffer.
        (end <= run.elapsed + SETTLED / 2.0 * (end - start))
            .then_some(end - SETTLED * (end - start)..end)
    };
    for ((contact, charted), target) in
        run.targets.iter().zip(&chart.targets).zip(&mut result.targets)
    {
        let Some(bloat) = &charted.bloat else { continue };
        let (own, beside) = (&contact.round_trips, &contact.bystander_round_trips);
        let during = |round_trips, time| median_ms(round_trips, settled(time)?);
        let figures = median_ms(own, bloat.idle.clone()).zip(during(own, &bloat.alone));
        target.latency = figures.map(|(idle_ms, loaded_ms)| Latency {
            idle_ms,
            loaded_ms,
            bystander_ms: during(beside, &bloat.alone),
            both_loaded_ms: during(own, &bloat.both),
            both_bystander_ms: during(beside, &bloat.both),
        });
    }
}
