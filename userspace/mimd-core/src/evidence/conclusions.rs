//! Verdicts, and why a bound or a verdict cannot be given. Strings are targets' names unless noted.

/// Why there is no upper bound.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum NoBound {
    Missing(String),
    /// The run is one sender's part of a test.
    Part,
    /// Holds the result's own words for the fault.
    Disturbed(String),
    TargetDisturbed {
        name: String,
        cause: String,
    },
    /// What its reflector dropped itself is unknown.
    DropsUnread(String),
    RoundTrip(String),
    /// PAUSE frames held load back, which loss does not show.
    Paused,
    OtherRun,
    /// The load never left the machine.
    OwnHost,
    Classes,
    Fixed(String),
    Sender,
    Reflector,
    Cap,
    Unsettled,
    LateChange,
    /// Some window's losses allow less than was delivered.
    Contradiction,
    ShortQueue,
    FewLosses(String),
    TooShort,
    MoreFlows,
    /// The path of this target delivers less for being overloaded.
    Collapses(String),
    /// This target had too few scouts in the time that there was.
    Unscouted(String),
    /// This target was kept under a flood guard.
    Guarded(String),
    /// Only a sample of this target's load goes all the way.
    Prefix(String),
    /// No link of the map holds this target.
    Unmapped(String),
    /// The run sought fair rates.
    Objective,
    OtherTraffic,
    Varying,
    /// The budget ended before the links were measured.
    OutOfBytes,
    /// A link could have grown since it was measured.
    MeasuredOnce,
}

/// Why the delivered rates may be more than the network can keep up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum WindowFlaw {
    Duplicates,
    BurstAllowance,
    Change,
}

/// A verdict with its grounds.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Judgement {
    Met,
    NotMet {
        most_pps: f64,
        confidence: f64,
        /// The places in the map of links that keep the total under the expected one.
        blamed: Vec<usize>,
    },
    /// The expected rate lies between the bounds.
    Between {
        most_pps: f64,
    },
    Unsettled(Doubt),
}

/// A verdict on the targets' own contracts. Targets and links go by their places in the result.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum ContractJudgement {
    Met,
    NotMet { overfilled: Vec<usize> },
    Unsettled { short: Vec<usize>, doubt: Doubt },
}

/// Why the figures settle nothing.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Doubt {
    Window(WindowFlaw),
    /// The margin is within what a mix's largest frames could account for.
    Mix,
    /// The margin is within what the senders' clocks could account for.
    Skew,
    Interrupted,
    /// Holds the result's own words for it.
    NoBound(String),
    Stopped(String),
    UnequalValues,
    /// No link was shown to carry less than its targets were promised.
    NoLinkOverfilled,
    /// A cap is under the contracts.
    Capped,
    /// A machine of the test's own was over its cloud's allowance.
    CloudAllowance,
    /// Steady traffic of others can pass for uneven paths.
    Uneven,
    /// The run's options or a full reflector kept it from testing what its bound rests on.
    Unchecked,
    /// The load never left the machine.
    OwnHost,
    /// This host's port, or a shaper on it, carries less than is expected.
    OwnPort,
    /// It passed by a shaper that may let ordinary traffic have less than is expected.
    Shaper,
    /// A link was seen to carry too little at other times.
    Varying,
    /// The name of a target whose line a gentle run did not show to be quiet.
    MaybeBusy(String),
    /// The rate was delivered for under a second.
    Brief,
    /// The name of a target that was not measured throughout.
    Missing(String),
    /// What a target gets alone is within the error of its contract.
    TooClose,
}

/// Why there is no no-drop rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NoConfirmation {
    RunInterrupted,
    TargetMissing,
    BackgroundLoss,
    ReplayInterrupted,
    TargetFellSilent,
    AlwaysLoses,
    OutOfBytes,
}
