//! What a run found besides its figures, as data. The module `words` makes the sentences.

mod conclusions;
mod faults;
mod notes;
mod survey;

pub(crate) use conclusions::{Doubt, Judgement, NoBound, NoConfirmation, WindowFlaw};
pub use faults::{Refusal, RunFault, TargetFault};
pub(crate) use notes::{RunNote, TargetNote};
pub(crate) use survey::{Block, Discovery, Fairness, Reopening, ScoutLosses, Scouting, Survey};
