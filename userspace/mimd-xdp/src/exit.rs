//! Exit statuses, and the errors that choose them.

use std::{fmt, io::Write, process::ExitCode};

use mimd_core::input::{InputError, printable};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Measured,
    Failure,
    BadInput,
    NoAnswer,
    NotMet,
    Inconclusive,
    BelowBaseline,
    Signal(u8),
}

impl Exit {
    pub fn status(self) -> u8 {
        match self {
            Self::Measured => 0,
            Self::Failure => 1,
            Self::BadInput => 2,
            Self::NoAnswer => 3,
            Self::NotMet => 4,
            Self::Inconclusive => 5,
            Self::BelowBaseline => 6,
            Self::Signal(number) => 128 + number,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        exit.status().into()
    }
}

/// An error in what the user asked for, rather than in carrying it out.
#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// Returns a [`Usage`] error from the enclosing function.
macro_rules! bad_usage {
    ($($message:tt)*) => { return Err($crate::exit::Usage(format!($($message)*)).into()) };
}
pub(crate) use bad_usage;

/// Prints `error` on one line, and returns the status that goes with it.
pub fn report(error: &anyhow::Error) -> Exit {
    // Nothing more can be done where standard error is closed.
    let _ = writeln!(std::io::stderr(), "mimd-xdp: {}", printable(&format!("{error:#}")));
    if error.is::<Usage>() || error.is::<InputError>() { Exit::BadInput } else { Exit::Failure }
}
