//! Saved results over time: what little of each a comparison or a history needs, and the comparison itself.

mod baseline;
mod outline;

use std::io::Read;

pub use baseline::Baselines;

use crate::{
    input::InputError,
    result::{Subject, Verdict},
    settings::Direction,
};

/// One run, without its series.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Digest {
    /// When its load began, in seconds since 1970; absent in a simulation.
    pub started_unix_s: Option<f64>,
    /// What it must have in common with a run that it is compared with.
    pub kind: Kind,
    /// What `--label` gave.
    pub labels: Vec<(String, String)>,
    /// The total that arrived, in bits of Ethernet frames.
    pub delivered_bps: f64,
    /// The upper bound on that.
    pub upper_bound_bps: Option<f64>,
    /// The worst of its verdicts.
    pub verdict: Option<Verdict>,
    /// The kind of each finding, with the targets or hosts that it is about.
    pub findings: Vec<(String, Vec<String>)>,
    /// Its targets or, in a mesh, its hosts, each with whether it answered throughout.
    pub answers: Vec<(String, bool)>,
    /// The total, each link that several targets share, and each target or port alone.
    pub figures: Vec<Figure>,
    /// Tells apart the totals of different targets and values.
    list: u64,
}

/// Runs of one kind can be compared.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Kind {
    /// Which way the load went.
    pub direction: Direction,
    /// Whether the other way had load too.
    pub is_bidirectional: bool,
    /// The bytes in a frame, or their mean in a mix.
    pub frame_bytes: f64,
}

/// What a run found one thing to carry.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Figure {
    /// What it is of.
    pub of: Subject,
    /// Its targets in order, or its host. A link of a mesh has its own name, and the total none.
    pub names: Vec<String>,
    /// What arrived.
    pub pps: f64,
    /// Whether others were seen to use it.
    pub is_busy: bool,
    /// Whether the run showed that it carries little more: it was full, and quiet.
    pub is_capacity: bool,
}

impl Digest {
    /// Those of the runs in a result of this or an earlier release. Memory does not grow with its series or flows.
    pub fn read(json: impl Read) -> Result<Vec<Self>, InputError> {
        outline::read(json)
    }
}

impl Kind {
    /// That of a run with frames of so many bytes.
    pub fn new(direction: Direction, is_bidirectional: bool, frame_bytes: f64) -> Self {
        Self { direction, is_bidirectional, frame_bytes }
    }

    /// Whether it is that of `other`. A mix's mean may have been rounded.
    pub fn is_like(self, other: Self) -> bool {
        (self.direction, self.is_bidirectional) == (other.direction, other.is_bidirectional)
            && (self.frame_bytes - other.frame_bytes).abs() < 0.01
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let both = if self.is_bidirectional { " of both ways" } else { "" };
        write!(f, "{}{both}, {:.0}-byte frames", self.direction, self.frame_bytes)
    }
}
