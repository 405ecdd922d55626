//! A backend that hands each step to several hosts, and gathers their counts.
//!
//! A [`Coordinator`] stands beside the planner. On each host a [`Follower`] stands in for it, beside a backend
//! of that host's own. They talk in [`Order`]s and [`Report`]s, over [`Channels`] that this crate knows nothing of.

mod account;
mod clock;
mod coordinator;
mod follower;
mod line;
mod message;
mod remote;

pub use coordinator::{Channels, Coordinator, HEARTBEAT, News, Seat, WATCHDOG};
pub use follower::Follower;
pub use line::{LONGEST_LINE, decode, encode};
pub use message::{Assignment, Order, Report};
