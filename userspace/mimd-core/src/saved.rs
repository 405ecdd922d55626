//! Reads a result that a run saved.

use serde::Deserialize;

use crate::{
    input::{InputError, printable},
    result::{RunResult, SCHEMA},
    units::FrameSize,
};

#[derive(Deserialize)]
struct Versioned {
    schema: u32,
}

/// Reads the JSON of this or an earlier release. Keys that it does not know are skipped.
pub fn parse_result(text: &str) -> Result<RunResult, InputError> {
    let fault =
        |cause: &str| InputError::new(format!("not a result of mimd-xdp: {}", printable(cause)));
    let malformed = |error: serde_json::Error| fault(&error.to_string());
    let Versioned { schema } = serde_json::from_str(text).map_err(malformed)?;
    if schema != SCHEMA {
        return Err(InputError::new(format!(
            "the result has schema {schema}, and this version reads schema {SCHEMA}; upgrade mimd-xdp"
        )));
    }
    let mut result: RunResult = serde_json::from_str(text).map_err(malformed)?;
    if let Some(mix) = result.settings.frame_mix {
        let smallest = FrameSize::try_from(u32::from(mix[0].frame_size))?;
        let known = FrameSize::IMIX.at_least(smallest).filter(|known| known.mix() == Some(mix));
        result.settings.frame_size = known.ok_or_else(|| fault("its frame_mix is not IMIX"))?;
    }
    if result.flows.iter().any(|flow| flow.target >= result.targets.len()) {
        return Err(fault("a flow belongs to no target"));
    }
    let series = result.targets.iter().map(|target| &target.series);
    let columns = series
        .flat_map(|series| [&series.sent_pps, &series.delivered_pps, &series.loss])
        .chain(result.flows.iter().flat_map(|flow| {
            [&flow.sent, &flow.lost, &flow.observed_s, &flow.loss_integral_s, &flow.exposure]
        }));
    if !columns.flatten().all(|figure| figure.is_finite()) {
        return Err(fault("a figure in a series is out of range"));
    }
    Ok(result)
}
