//! Every sentence of a result, made from [`crate::evidence`].

mod alone;
mod baseline;
mod conclusions;
mod contracts;
mod faults;
mod findings;
mod hosts;
mod map;
mod mesh;
mod nic;
mod notes;

pub(crate) use alone::statement as on_each;
pub(crate) use baseline::below_baseline;
pub(crate) use conclusions::{different_expectations, statement};
pub(crate) use contracts::statement as on_contracts;
pub(crate) use faults::clauses;
pub(crate) use findings::{finding, from_sender, further_findings};
pub(crate) use mesh::{at_host, on_host, on_ports, on_totals, port, slow_host, trunk};
pub(crate) use notes::on_target;
