//! What a run found besides its figures, as data. The module `words` makes the sentences.

mod chart;
mod conclusions;
mod faults;
mod mesh;
mod notes;
mod survey;

pub(crate) use chart::{
    Bloat, Chart, ChartedLink, ChartedTarget, FALL, LinkKind, MapGap, OwnLimit, OwnPort,
    SENDER_SHARE, Soft, Softness, Varying,
};
pub(crate) use conclusions::{
    ContractJudgement, Doubt, Judgement, NoBound, NoConfirmation, WindowFlaw,
};
pub use faults::{Refusal, RunFault, SendError, TargetFault};
pub(crate) use mesh::{ChartedPort, HostTrouble, PortDoubt};
pub(crate) use notes::{RunNote, TargetNote};
pub(crate) use survey::{Block, Discovery, End, Reopening, ScoutLosses, Scouting, Survey};
