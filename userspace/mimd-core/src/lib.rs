//! Garg and Young's Linear MIMD protocol, with no sockets and no clock.
//!
//! Two paths share a link of 20 kpps. A planner decides what to send, a backend (here the
//! simulator) sends it, and the result brackets what the network can carry:
//!
//! ```
//! use mimd_core::{planner::Measure, scenario::Scenario, session, settings::Settings, sim::Simulation};
//!
//! let scenario = Scenario::parse(
//!     "link = [{ name = 'uplink', capacity = '20kpps' }]
//!      path = [{ name = 'a', links = ['uplink'] }, { name = 'b', links = ['uplink'] }]",
//! )?;
//! let mut planner = Measure::new(&scenario.loads(), Settings::default(), 1)?;
//! session::run(&mut planner, &mut Simulation::default().backend(&scenario, |_| false))?;
//!
//! let result = planner.finish().expect("the simulator runs every step");
//! assert!(result.rates.delivered_pps > 19_000.0);
//! assert!(result.upper_bound_pps.is_some_and(|most| (20_000.0..25_000.0).contains(&most)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Data flows one way. A [`planner`] turns [`target`]s into the steps of a [`session`], each a
//! [`plan`] of flows. In a backend, a [`control::Controller`] turns acked counts into packets per
//! round, [`pacing`] orders and times them, and each flow's [`ledger`] keeps what happened.
//! [`summary`] reads the ledgers and the other [`evidence`] into a [`result`]. [`sim`] is the backend
//! that plays a [`scenario`], and [`mesh`] the one that hands a step to several hosts. The paper's rule itself is in `rule.rs`.
//!
//! Times are `f64` seconds since the start of the step, and rates are packets a second, wherever no
//! type from [`units`] says otherwise.

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod additions;
pub mod archive;
mod background;
pub mod control;
pub mod evidence;
mod frame_size;
pub mod input;
pub mod ledger;
mod limits;
pub mod mesh;
mod optimum;
pub mod pacing;
mod packing;
pub mod plan;
pub mod planner;
mod proportional;
mod random;
pub mod result;
mod rule;
pub mod samples;
pub mod saved;
pub mod scenario;
pub mod session;
pub mod settings;
pub mod sim;
mod statistics;
pub mod summary;
pub mod target;
pub mod units;
mod words;
