//! `--objective proportional`: Kelly's rule, as Figure 1 with values that follow the rates.
//!
//! Figure 1 adds `alpha * rate` and takes off `beta * loss * rate`. Kelly's rule adds a constant instead.
//! That is the same as a value of `value * scale / rate`, with one scale for all. The rate is the whole
//! target's, so its flows together add no more than one would.

use super::counts::TargetCounts;
use crate::{
    control::Adjustment, proportional::geometric_mean, session::Change, settings::Settings,
};

/// Where loss is capped, a usual target settles at this share of epsilon, so that slower ones have room
/// to lose more.
const UNDER_A_CAP: f64 = 0.3;
/// No target counts as slower than this share of a usual one.
const SLOWEST: f64 = 0.01;

/// The values at which targets with these `counts` settle at fair rates, if any has a rate yet.
pub(super) fn steer(
    time: f64,
    values: &[f64],
    counts: &[TargetCounts],
    settings: &Settings,
) -> Option<Change> {
    let delivered =
        |counts: &TargetCounts| counts.sum(|flow| flow.rate * (1.0 - flow.loss.clamp(0.0, 0.9)));
    let rates: Vec<f64> = counts.iter().map(delivered).collect();
    let adapting =
        (0..values.len()).filter(|&target| counts[target].adapts_at(time) && rates[target] > 0.0);
    let usual =
        geometric_mean(adapting.map(|target| (values[target], rates[target] / values[target])));
    let scale = usual * if settings.max_loss.is_some() { UNDER_A_CAP } else { 1.0 };
    let worth = |(value, pps): (&f64, f64)| scale / (pps / value).max(SLOWEST * usual);
    (usual > 0.0)
        .then(|| Change::Adjust(Adjustment::Worth(values.iter().zip(rates).map(worth).collect())))
}
