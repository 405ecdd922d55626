//! Garg and Young's Linear MIMD protocol, with no sockets and no clock.
//!
//! Data flows one way: [`target`]s become a [`plan`], a [`control::Controller`] turns acked counts
//! into packets per round, [`pacing`] orders and times them, each flow's [`ledger`] keeps what
//! happened, and [`summary`] reads the ledgers into a [`result`]. [`sim`] plays a [`scenario`]
//! to the same controller.
//!
//! Times are `f64` seconds since the start of the run, and rates are packets a second, wherever no
//! type from [`units`] says otherwise.

#![forbid(unsafe_code)]

mod background;
pub mod control;
mod frame_size;
pub mod input;
pub mod ledger;
mod limits;
mod optimum;
pub mod pacing;
pub mod plan;
mod random;
pub mod result;
pub mod samples;
pub mod saved;
pub mod scenario;
pub mod sim;
mod statistics;
pub mod summary;
pub mod target;
pub mod units;
