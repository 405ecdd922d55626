//! The strategies that decide a session's steps, a file each.

mod confirm;
mod measure;
mod sweep;

pub use measure::Measure;
pub use sweep::Sweep;
