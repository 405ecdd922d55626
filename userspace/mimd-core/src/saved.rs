//! The JSON documents that runs save, and how they are read back.

mod both_ways;

pub use both_ways::{BothWays, Document};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::IgnoredAny};

use crate::{
    input::{InputError, printable},
    result::{RunResult, SCHEMA, Verdict},
    settings::Direction,
    units::FrameSize,
};

/// The runs of a sweep over frame sizes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Sweep {
    /// The version of this document: 1.
    pub schema: u32,
    /// One for each size, in the order run.
    pub sweep: Vec<RunResult>,
    /// The sizes that a signal or a fault kept from being run.
    pub skipped: Vec<String>,
}

/// The results of one direction.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[serde(untagged)]
pub enum Saved {
    /// One run, or several senders' merged.
    Run(Box<RunResult>),
    /// A sweep.
    Sweep(Sweep),
}

impl Saved {
    /// The sweep over `sizes`, the first of which gave `runs`.
    pub fn sweep(runs: Vec<RunResult>, sizes: &[FrameSize]) -> Self {
        let skipped = sizes.iter().skip(runs.len()).map(FrameSize::to_string).collect();
        Self::Sweep(Sweep { schema: SCHEMA, sweep: runs, skipped })
    }

    /// The sizes of a sweep that were not run.
    pub fn skipped(&self) -> &[String] {
        if let Self::Sweep(sweep) = self { &sweep.skipped } else { &[] }
    }

    /// The worst verdict of its runs. A size that was not run is inconclusive.
    pub fn verdict(&self) -> Option<Verdict> {
        let worst = worst(self.runs().iter().filter_map(|run| run.verdict))?;
        Some(if worst == Verdict::Met && !self.skipped().is_empty() {
            Verdict::Inconclusive
        } else {
            worst
        })
    }

    /// Which way the load of its runs went.
    pub fn direction(&self) -> Direction {
        self.runs().first().map(|run| run.direction).unwrap_or_default()
    }

    /// Its runs.
    pub fn runs(&self) -> &[RunResult] {
        match self {
            Self::Run(run) => std::slice::from_ref(run),
            Self::Sweep(sweep) => &sweep.sweep,
        }
    }

    /// The same, to be changed.
    pub fn runs_mut(&mut self) -> &mut [RunResult] {
        match self {
            Self::Run(run) => std::slice::from_mut(run),
            Self::Sweep(sweep) => &mut sweep.sweep,
        }
    }

    /// The JSON Schema of every [`Document`].
    pub fn json_schema() -> String {
        format!("{:#}\n", schemars::schema_for!(Document).as_value())
    }

    /// Reads the JSON of this or an earlier release. Keys that it does not know are skipped.
    pub fn parse(text: &str) -> Result<Self, InputError> {
        #[derive(Deserialize)]
        struct Outline {
            schema: u32,
            sweep: Option<IgnoredAny>,
            forward: Option<IgnoredAny>,
        }
        let malformed = |error: serde_json::Error| fault(&error.to_string());
        let Outline { schema, sweep, forward } = serde_json::from_str(text).map_err(malformed)?;
        check_schema(schema)?;
        if forward.is_some() {
            return Err(InputError::new("it is of both directions, not one run"));
        }
        let parsed = match sweep {
            Some(_) => serde_json::from_str(text).map(Self::Sweep),
            None => serde_json::from_str(text).map(Self::Run),
        };
        let mut saved = parsed.map_err(malformed)?;
        if saved.runs().is_empty() {
            return Err(fault("the sweep is empty"));
        }
        saved.runs_mut().iter_mut().try_for_each(restore)?;
        Ok(saved)
    }
}

/// Reads the JSON of one run.
pub fn parse_result(text: &str) -> Result<RunResult, InputError> {
    match Saved::parse(text)? {
        Saved::Run(run) => Ok(*run),
        Saved::Sweep(_) => Err(InputError::new("it is a sweep, not one run")),
    }
}

fn worst(verdicts: impl Iterator<Item = Verdict>) -> Option<Verdict> {
    verdicts.min_by_key(|&verdict| (verdict != Verdict::NotMet, verdict == Verdict::Met))
}

pub(crate) fn check_schema(schema: u32) -> Result<(), InputError> {
    if schema == SCHEMA {
        return Ok(());
    }
    Err(InputError::new(format!(
        "the result has schema {schema}, and this version reads schema {SCHEMA}; upgrade mimd-xdp"
    )))
}

pub(crate) fn fault(cause: &str) -> InputError {
    InputError::new(format!("not a result of mimd-xdp: {}", printable(cause)))
}

/// Brings back what JSON does not hold, and checks what its types do not.
fn restore(result: &mut RunResult) -> Result<(), InputError> {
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
    let details = result.flows.iter().filter_map(|flow| flow.detail.as_ref()).flat_map(|detail| {
        [
            &detail.loaded_s,
            &detail.shed_s,
            &detail.stalled_s,
            &detail.capped_s,
            &detail.acked_s,
            &detail.received,
            &detail.receiver_s,
            &detail.postponed,
        ]
    });
    let rtts = result.targets.iter().flat_map(|target| {
        target.series.rtt_ms.iter().chain(&target.series.bystander_rtt_ms).flatten()
    });
    if !columns.chain(details).flatten().chain(rtts).all(|figure| figure.is_finite()) {
        return Err(fault("a figure in a series is out of range"));
    }
    Ok(())
}
