//! How large a run may be.

use crate::input::InputError;

/// The most flows, and so the most targets, in a run.
pub const MOST_FLOWS: usize = 1 << 20;

pub(crate) fn too_many_flows() -> InputError {
    InputError::new(format!("a run holds at most {MOST_FLOWS} flows; lower flows= or --queues"))
}
