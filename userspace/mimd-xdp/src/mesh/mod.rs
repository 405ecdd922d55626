//! A mesh on the wire. The asker [logs in](login) to its hosts and starts an [`agent`] on each, which reflects and
//! sends. [`Hosts`] are the channels to those, as `mimd-core`'s coordinator uses them.

pub mod agent;
mod channel;
mod hosts;
mod login;
mod message;
mod program;

pub use hosts::{Hosts, Site};
pub use login::{RemoteShell, Start};
pub use message::Setup;
