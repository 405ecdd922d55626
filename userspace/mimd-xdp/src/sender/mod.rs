//! The backend that sends real packets, from [`session`] down. In each [`step`], [`connect`] opens
//! the flows, [`load`] drives them while [`supervise`] watches, and a [`transport`] carries the packets.
//! In reverse the same parts send orders, and count what the reflectors send.

mod connect;
mod gate;
mod job;
mod live_counts;
mod load;
mod placement;
mod session;
mod step;
mod supervise;
mod transport;

pub use connect::fall_back;
pub use gate::Gate;
pub use job::{Job, Member, Needs, Options, Tuning, XskMode};
pub use live_counts::LiveCounts;
pub use load::transmit::Clock;
pub(crate) use load::transmit::{Sending, Stage, Transmitter};
pub use load::{
    clock::{RunClock, SHORTEST_SLEEP},
    start,
    worker::{WireFlow, Worker},
    workers::Progress,
};
pub use session::Session;
pub use step::Observer;
pub use transport::{
    Ring,
    af_xdp::{Attached, CAPABILITIES, RingSetup, Xsk, umem_bytes},
    socket::{Outlet, SocketRing},
};
