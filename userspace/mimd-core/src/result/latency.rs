//! What a result holds of latency under load.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A target's median round trips in a run that filled buffers on purpose.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Latency {
    /// Without load.
    pub idle_ms: f64,
    /// In the load's own queue, while this direction alone was loaded.
    pub loaded_ms: f64,
    /// On a light flow beside it, at the same time.
    pub bystander_ms: Option<f64>,
    /// With `--bidirectional`: in the load's own queue while both directions were loaded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub both_loaded_ms: Option<f64>,
    /// On the light flow then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub both_bystander_ms: Option<f64>,
}
