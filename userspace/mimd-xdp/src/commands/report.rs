//! `mimd-xdp report`

use anyhow::Result;
use mimd_core::saved::parse_result;

use crate::{cli::ReportArgs, exit::Exit, signals::Signals, view::Output};

/// A result for the longest list that a run can hold is smaller.
const LARGEST_RESULT: u64 = 2 << 30;

/// Ends with the status of the run's own verdict.
pub(super) fn run(args: &ReportArgs) -> Result<Exit> {
    let result = super::input::read_up_to(&args.result, LARGEST_RESULT, parse_result)?;
    super::conclude(&result, None, &Output::prepare(&args.output)?, &Signals::default())
}
