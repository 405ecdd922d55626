//! The lines between the asker and an agent, around those of the coordinator.

use std::io::{self, BufRead, Read};

use mimd_core::{
    mesh::{LONGEST_LINE, Order, Report},
    units::FrameSize,
};
use serde::{Deserialize, Serialize};

use crate::sender::Tuning;

/// Both ends must agree on this. Its last number goes up whenever a message changes within a version.
pub const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "-1");
/// An agent's first line. A login may print anything before it.
pub const GREETING: &str = "mimd-xdp is ready";

/// What holds for every host of a run.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Setup {
    pub iface: Option<String>,
    pub vlan: Option<u16>,
    pub tuning: Tuning,
    /// By which reflectors know the hosts for one run.
    pub run: u32,
    /// The key of the agents' reflectors, and that of the others.
    pub secret: Vec<u8>,
    pub other_secret: Option<Vec<u8>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// With the UDP port to reflect on, unless it only sends.
    Listen(Box<Setup>, Option<u16>),
    /// Its targets as lines of a list, each with whether an agent answers there; and the frame sizes, as options.
    Open {
        targets: Vec<(String, bool)>,
        sizes: Vec<String>,
        is_size_free: bool,
    },
    Order(Order),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Listening {
        port: Option<u16>,
        cores: usize,
    },
    /// With the largest frame that its routes carry, if that was asked.
    Opened(Option<FrameSize>),
    Report(Report),
    Failed(String),
}

/// The next line without its end, or none at the end of the input.
pub fn read_line(input: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    input.take(LONGEST_LINE as u64).read_until(b'\n', &mut line)?;
    match line.pop() {
        Some(b'\n') => Ok(Some(line)),
        _ if line.len() + 1 < LONGEST_LINE => Ok(None),
        _ => Err(io::Error::other(format!("a line of over {} MiB", LONGEST_LINE >> 20))),
    }
}
