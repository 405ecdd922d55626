//! What a map says, in words.

use std::fmt::{self, Display};

use super::findings::list;
use crate::{
    evidence::{MapGap, OwnLimit},
    input::quote,
    result::RunResult,
};

/// A sentence names so many links, and counts the rest.
const MOST_LINKS: usize = 5;

/// A sentence, after a space, on the `blamed` links of the map. Nothing if there are none.
pub(super) fn blame(result: &RunResult, blamed: &[usize], show: impl Fn(f64) -> String) -> String {
    let Some(map) = result.map.as_ref().filter(|_| !blamed.is_empty()) else {
        return String::new();
    };
    let one = |&place: &usize| {
        let link = &map.links[place];
        let rate = show(link.capacity_pps);
        match &link.ends {
            Some(ends) => format!("{} carries {rate}", ends.name),
            None => format!("link {} carries {rate} to {}", place + 1, list(&link.targets)),
        }
    };
    let mut clauses: Vec<String> = blamed.iter().take(MOST_LINKS).map(one).collect();
    clauses.extend(
        (blamed.len() > MOST_LINKS).then(|| format!("and {} more", blamed.len() - MOST_LINKS)),
    );
    let count = if blamed.len() == 1 {
        "one link".into()
    } else {
        format!("{} links together", blamed.len())
    };
    format!(" The limit is {count}: {}.", clauses.join("; "))
}

/// A clause that reads on from "since".
impl Display for MapGap {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Missing(name) => return write!(f, "{} was not measured throughout", quote(name)),
            Self::OutOfTime => "time ran out",
            Self::OutOfBytes => "--max-bytes left no more for trials",
            Self::Gentle => {
                "a run with a cap on delay measures only quiet links that one target can fill"
            }
            Self::TooSlow => {
                "too few packets a second get through; smaller frames (--frame-size) make more"
            }
            Self::BoundsMet => "no other link limits the total (--map finds them all)",
            Self::ContractsOnly => "only links in the way of the contracts were looked for",
            Self::Interrupted => "the run was interrupted",
            Self::Changed => "the network changed, and the map is of the time after that",
            Self::Reflector => "a reflector dropped packets itself, which passes for a link",
            Self::OwnPort => "this machine's own port is too narrow to fill what lies beyond it",
            Self::OtherRun => "another run took a part of the links",
            Self::SlowReflector => "a reflector could not send enough to fill the network",
            Self::Own(OwnLimit::Sender) => {
                "the sender could not fill the network, or dropped packets itself"
            }
            Self::Own(OwnLimit::Cap) => "a cap held rates down",
            Self::Own(OwnLimit::Guard) => "trials kept under a flood guard",
            Self::Own(OwnLimit::Flows) => "more flows than it may use would get more",
            Self::Unexplained | Self::Own(OwnLimit::Doubtful) => {
                "some loss fits no link that could be measured"
            }
        })
    }
}
