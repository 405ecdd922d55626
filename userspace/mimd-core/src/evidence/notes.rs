//! What a reader should know besides the figures.

use super::WindowFlaw;
use crate::{result::Shaper, settings::Direction};

/// A note on one target. Strings are its result's own words for a refusal or a fault.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum TargetNote {
    Refused(String),
    ReflectorDropped(u64),
    ReflectorDropsUnknown,
    NeverAcked,
    /// The same in reverse.
    NeverSent,
    FellSilent {
        at: f64,
        cause: Option<String>,
        direction: Direction,
    },
    Disturbed(String),
    ReflectorLimit {
        pps: f64,
    },
    BackgroundLoss(f64),
    NoLowLoadPhase,
    PartlyActive,
    Reordered(f64),
    /// Its load reached the reflector with the TTL that should have ended it.
    TooFewHops(u8),
    /// Even the thinnest sample filled a link beyond the router.
    SampleHeldBack,
}

/// A note on the whole run.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum RunNote {
    /// So many notes on targets.
    LeftOut(usize),
    Disturbed(String),
    Part,
    Merged {
        senders: Vec<String>,
        skew: f64,
    },
    RoundTrip,
    Mix {
        least_bps: f64,
    },
    VlanTag(u16),
    OwnDrops(u64, Direction),
    /// So many PAUSE frames, which were too few to matter.
    FewPauses(u64),
    HypervisorDrops,
    /// Sockets were the limit. Holds the command for AF_XDP, where there is one.
    SocketsTooSlow(Option<String>, Direction),
    /// Holds why those sockets sent one packet at a time.
    NoTrains(String),
    /// This machine's cgroup held the run back, at so many cores.
    CpuQuota(f64),
    /// Sockets were the limit where the load passed this shaper, which AF_XDP would pass by.
    Shaped(Shaper),
    /// Holds why this host could not open all the flows that were wanted.
    NoMoreFlows(String),
    Flaw(WindowFlaw),
    Changed {
        at: f64,
    },
    Dip {
        at: f64,
        recovered: bool,
    },
    /// The times of dips that the run went on after.
    PassedDips(Vec<f64>),
    LossCapped {
        most: f64,
        updates: f64,
    },
    TryLonger {
        seconds: f64,
        settled: bool,
    },
    /// Shorter runs of so many seconds came before this one.
    EarlierTries {
        seconds: f64,
    },
    /// The budget ended the load at this time, before the answer was complete.
    OutOfBytes(f64),
    /// The run started over, in the end with so many workers.
    MoreWorkers(usize),
    /// The names of the additions that were turned off.
    Without(Vec<&'static str>),
}
