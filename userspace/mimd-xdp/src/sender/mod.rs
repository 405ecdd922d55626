//! The backend that sends real packets, from [`session`] down. In each [`step`], [`connect`] opens
//! the flows, [`load`] drives them while [`supervise`] watches, and a [`transport`] carries the packets.

mod connect;
mod job;
mod live_counts;
mod load;
mod placement;
mod session;
mod step;
mod supervise;
mod transport;

pub use job::{Job, Needs, Options, Tuning, XskMode};
pub use live_counts::LiveCounts;
pub use load::transmit::Clock;
pub use load::{
    clock::RunClock,
    start,
    worker::{WireFlow, Worker},
    workers::Progress,
};
pub use session::Session;
pub use step::Observer;
pub use transport::{
    Ring,
    af_xdp::{CAPABILITIES, RingSetup, Xsk, umem_bytes},
};
