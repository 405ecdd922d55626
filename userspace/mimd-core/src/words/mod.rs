//! Every sentence of a result, made from [`crate::evidence`].

mod conclusions;
mod faults;
mod notes;

pub(crate) use conclusions::{different_expectations, statement};
pub(crate) use faults::clauses;
pub(crate) use notes::on_target;
