//! The load of one step: a pinned worker for each ring, and the rounds and packets within it.
//! In reverse, one thread and its orders.

pub mod clock;
mod counts;
pub mod orders;
pub mod start;
mod trains;
pub mod transmit;
pub mod worker;
pub mod workers;
