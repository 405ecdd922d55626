//! What a run found of the hosts of a mesh.

use crate::target::Side;

/// Why a host was not measured throughout. Each cause is a clause.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum HostTrouble {
    /// It never took part.
    Absent(String),
    Lost {
        at: f64,
        cause: String,
    },
    /// No path to it got load, at this UDP port.
    Closed {
        port: u16,
        cause: String,
    },
    /// None of its packets reached hosts that others reach.
    CutOff(String),
    /// Its paths to or from all others fell silent.
    Silent,
}

/// One way through a host's port.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ChartedPort {
    pub(crate) host: usize,
    pub(crate) side: Side,
    pub(crate) paths: Vec<usize>,
    /// What they carried together, if they were tried.
    pub(crate) pps: Option<f64>,
    /// The most that they can, once they have filled it at two times.
    pub(crate) upper_pps: Option<f64>,
    /// Whether that total stayed the same as their shares moved, so that one link holds them all.
    pub(crate) trades: bool,
    /// Whether its contract was delivered for long enough.
    pub(crate) is_kept: bool,
}

/// Why a port's figure settles nothing.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum PortDoubt {
    Trouble,
    Unfilled,
    /// It carries more than its contract, which was not delivered for long enough.
    Unkept,
    /// Its partners' ports, or a trunk, carry no more.
    Beyond,
    OwnDrops,
    Disturbed(String),
    Run(super::Doubt),
}
