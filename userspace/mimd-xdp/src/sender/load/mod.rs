//! The load of one step: a pinned worker for each ring, and the rounds and packets within it.

pub mod clock;
pub mod start;
pub mod transmit;
pub mod worker;
pub mod workers;
