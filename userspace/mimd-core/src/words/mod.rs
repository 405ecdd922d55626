//! Every sentence of a result, made from [`crate::evidence`].

mod conclusions;
mod faults;
mod findings;
mod map;
mod notes;

pub(crate) use conclusions::{different_expectations, statement};
pub(crate) use faults::clauses;
pub(crate) use findings::{finding, from_sender, further_findings};
pub(crate) use notes::on_target;
