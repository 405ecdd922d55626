//! The strategies that decide a session's steps, a file each.

mod auto;
mod by_loss;
mod confirm;
mod counts;
mod engine;
mod goal;
mod kelly;
mod map;
mod measure;
mod ports;
mod prefix;
mod reopen;
mod silence;
mod spending;
mod staff;
mod sweep;
mod widen;

pub use map::is_needed as needs_map;
pub use measure::Measure;
pub use sweep::Sweep;
