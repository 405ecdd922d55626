//! What the project adds to the paper's rule and bound. Each can be turned off, so that a benchmark
//! can show what it earns. They are for experiments, and may change in any release.

use std::str::FromStr;

use crate::input::{InputError, quote};

/// One addition. `docs/method.md` says what each is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the code that asks for each explains it")]
pub enum Addition {
    EvenOpening,
    FreeGrowth,
    ProbingFloor,
    Blending,
    LowLoadPhase,
    LowLoadRetry,
    LowLoadExtension,
    RoundLength,
    OverloadRounds,
    SheddingDiscount,
    SkippedStalls,
    RandomTimes,
    Spacers,
    CalmWindow,
    ShortRunAllowance,
    TakeOffCheck,
    Scouts,
}

impl Addition {
    /// Each with its name on the command line.
    pub const ALL: &[(Self, &str)] = &[
        (Self::EvenOpening, "even-opening"),
        (Self::FreeGrowth, "free-growth"),
        (Self::ProbingFloor, "probing-floor"),
        (Self::Blending, "blending"),
        (Self::LowLoadPhase, "low-load-phase"),
        (Self::LowLoadRetry, "low-load-retry"),
        (Self::LowLoadExtension, "low-load-extension"),
        (Self::RoundLength, "round-length"),
        (Self::OverloadRounds, "overload-rounds"),
        (Self::SheddingDiscount, "shedding-discount"),
        (Self::SkippedStalls, "skipped-stalls"),
        (Self::RandomTimes, "random-times"),
        (Self::Spacers, "spacers"),
        (Self::CalmWindow, "calm-window"),
        (Self::ShortRunAllowance, "short-run-allowance"),
        (Self::TakeOffCheck, "take-off-check"),
        (Self::Scouts, "scouts"),
    ];
}

impl FromStr for Addition {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let found = Self::ALL.iter().find(|(_, name)| *name == text);
        found.map(|&(addition, _)| addition).ok_or_else(|| {
            let names: Vec<&str> = Self::ALL.iter().map(|&(_, name)| name).collect();
            InputError::new(format!("{} is none of {}", quote(text), names.join(", ")))
        })
    }
}

/// The additions that are in force: by default, all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Additions {
    turned_off: u32,
}

impl Additions {
    /// The same but for `addition`.
    pub fn without(self, addition: Addition) -> Self {
        Self { turned_off: self.turned_off | 1 << addition as u32 }
    }

    pub(crate) fn has(self, addition: Addition) -> bool {
        self.turned_off & 1 << addition as u32 == 0
    }

    /// The names of those that are turned off.
    pub(crate) fn missing(self) -> Vec<&'static str> {
        let missing = Addition::ALL.iter().filter(|(addition, _)| !self.has(*addition));
        missing.map(|&(_, name)| name).collect()
    }
}
