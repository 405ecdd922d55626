//! Results of both directions at once, and the document that may hold either kind.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Saved, check_schema, fault, worst};
use crate::{
    input::InputError,
    result::{RunResult, SCHEMA, Verdict},
    settings::Direction,
};

/// What `--bidirectional` measured.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct BothWays {
    /// The version of this document: 1.
    pub schema: u32,
    /// The load to the targets.
    pub forward: Saved,
    /// The load from them.
    pub reverse: Saved,
}

/// What `--json` prints.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(title = "mimd-xdp result")]
#[non_exhaustive]
pub enum Document {
    /// Of one direction.
    OneWay(Saved),
    /// Of both at once.
    BothWays(BothWays),
}

impl From<Saved> for Document {
    fn from(saved: Saved) -> Self {
        Self::OneWay(saved)
    }
}

impl Document {
    /// The document of two directions that were loaded at once.
    pub fn both_ways(forward: Saved, reverse: Saved) -> Self {
        Self::BothWays(BothWays { schema: SCHEMA, forward, reverse })
    }

    /// One for each direction that it has, forward first.
    pub fn ways(&self) -> Vec<&Saved> {
        match self {
            Self::OneWay(saved) => vec![saved],
            Self::BothWays(both) => vec![&both.forward, &both.reverse],
        }
    }

    /// The runs of all of those.
    pub fn runs(&self) -> Vec<&RunResult> {
        self.ways().into_iter().flat_map(Saved::runs).collect()
    }

    /// The same, to be changed.
    pub fn runs_mut(&mut self) -> Vec<&mut RunResult> {
        match self {
            Self::OneWay(saved) => saved.runs_mut().iter_mut().collect(),
            Self::BothWays(both) => {
                both.forward.runs_mut().iter_mut().chain(both.reverse.runs_mut()).collect()
            }
        }
    }

    /// The worst verdict of its directions.
    pub fn verdict(&self) -> Option<Verdict> {
        worst(self.ways().into_iter().filter_map(Saved::verdict))
    }

    /// Reads the JSON of this or an earlier release. Keys that it does not know are skipped.
    pub fn parse(text: &str) -> Result<Self, InputError> {
        #[derive(Deserialize)]
        struct Outline<'a> {
            schema: u32,
            #[serde(borrow)]
            forward: Option<&'a RawValue>,
            #[serde(borrow)]
            reverse: Option<&'a RawValue>,
        }
        let Outline { schema, forward, reverse } =
            serde_json::from_str(text).map_err(|error| fault(&error.to_string()))?;
        check_schema(schema)?;
        let way = |json: Option<&RawValue>, direction: Direction| {
            let saved = json.map(|json| Saved::parse(json.get())).transpose()?;
            saved
                .filter(|saved| saved.direction() == direction)
                .ok_or_else(|| fault(&format!("it lacks the {direction} direction")))
        };
        match forward.or(reverse) {
            None => Saved::parse(text).map(Self::OneWay),
            Some(_) => Ok(Self::both_ways(
                way(forward, Direction::Forward)?,
                way(reverse, Direction::Reverse)?,
            )),
        }
    }
}
