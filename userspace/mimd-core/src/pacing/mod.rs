//! When a round's packets leave, and in which order.
//!
//! Spacing each flow evenly locks flows in phase with a drop-tail queue, and one of them takes all
//! the loss. So the order is shuffled anew each round: any two packets of a round are then
//! interchangeable, and a queue cannot favour a flow. Flows that reach the queue after different
//! delays need more, since a smooth large flow would make a small one's packets the ones too many.
//! So packets also leave at random times.

mod order;
mod spacer;
mod timing;

pub use order::Order;
pub use spacer::{Spacer, Spacers};
/// The name under which [`Action`] was released.
pub use timing::Action as Step;
pub use timing::{Action, LARGEST_BATCH, Pacer, SPARE_TIME};
