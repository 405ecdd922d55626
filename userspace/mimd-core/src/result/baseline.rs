//! What a result holds of its comparison with earlier ones.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How a run compares with earlier ones.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Baseline {
    /// How many it was compared with.
    pub runs: usize,
    /// The share by which a figure may fall under its median.
    pub tolerance: f64,
    /// Each figure that earlier runs have.
    pub figures: Vec<Compared>,
}

/// One figure against its median over earlier runs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Compared {
    /// What it is of.
    pub of: Subject,
    /// The targets or hosts that it is about; none for the total.
    pub names: Vec<String>,
    /// The median.
    pub median_pps: f64,
    /// This run's; null where it is low, and other traffic or the run's own limits may be why.
    pub pps: Option<f64>,
    /// Whether that is further under the median than the tolerance.
    pub fell: bool,
}

/// What a figure is of.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Subject {
    /// All targets together, weighted by their values.
    Total,
    /// A link that several targets share.
    Link,
    /// One target alone.
    Target,
    /// What the port of a host of a mesh sends.
    PortOut,
    /// What it receives.
    PortIn,
}
