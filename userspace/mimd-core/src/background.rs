//! What a flow has seen of loss that does not depend on load, such as a bad cable's.

use serde::{Deserialize, Serialize};

use crate::statistics::Share;

/// Fewer packets than this say nothing worth reporting.
const FEWEST_REPORTED: f64 = 50.0;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Background {
    /// Packets of the low-load phase.
    pub(crate) sent: f64,
    pub(crate) lost: f64,
    /// Other packets, before the flow's first loss. They limit it too, whatever the load was.
    pub(crate) unscathed: f64,
}

impl Background {
    /// The loss in the low-load phase, if there was any.
    pub(crate) fn measured(&self) -> Option<Share> {
        (self.lost > 0.0 && self.sent > 0.0)
            .then(|| Share { value: (self.lost / self.sent).min(1.0), samples: self.sent })
    }

    pub(crate) fn estimate(&self) -> Share {
        self.measured().unwrap_or(Share { value: 0.0, samples: self.sent + self.unscathed })
    }

    pub(crate) fn sum(flows: impl Iterator<Item = Self>) -> Self {
        flows.fold(Self::default(), |a, b| Self {
            sent: a.sent + b.sent,
            lost: a.lost + b.lost,
            unscathed: a.unscathed + b.unscathed,
        })
    }

    /// The figure for several flows together, where there are samples enough.
    pub(crate) fn pooled(flows: impl Iterator<Item = Self>) -> Option<f64> {
        let all = Self::sum(flows);
        // Without a low-load phase, only a long run without loss tells.
        let known = all.sent >= FEWEST_REPORTED || all.unscathed >= 20.0 * FEWEST_REPORTED;
        known.then(|| all.estimate().value)
    }
}
