//! When a round's packets leave, and in which order.
//!
//! A worker's packets leave evenly spaced, in an order that is shuffled anew each round. Any two
//! packets of a round are then interchangeable, so a drop-tail queue cannot favour a flow: loss is
//! fair by symmetry. Spacing each flow evenly instead locks flows in phase with the queue.

mod order;
mod timing;

pub use order::Order;
pub use timing::{Pacer, Step};
