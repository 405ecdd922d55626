//! The verdict on the targets' own contracts.

use super::findings::list;
use crate::{evidence::ContractJudgement, result::RunResult, units::format_rate};

/// A sentence names so many links, and counts the rest.
const MOST_LINKS: usize = 5;

pub(crate) fn statement(result: &RunResult, judgement: &ContractJudgement) -> String {
    let frame = result.settings.frame_size;
    let show = |pps: f64| {
        format!("{} ({})", format_rate(pps * frame.bits(), "bit/s"), format_rate(pps, "pps"))
    };
    let promised: Vec<f64> = result.targets.iter().filter_map(|target| target.expect_pps).collect();
    let contracts = match promised.len() {
        1 => format!("the contract of {} in {}", show(promised[0]), frame.frames()),
        count => format!(
            "{count} contracts of {} together, in {}",
            show(promised.iter().sum()),
            frame.frames()
        ),
    };
    match judgement {
        ContractJudgement::Met => format!(
            "Met: the network delivered {contracts}{}, and that held for {:.1} s.",
            if promised.len() > 1 { ", all at the same time" } else { "" },
            result.held_s.unwrap_or_default()
        ),
        ContractJudgement::NotMet { overfilled } => {
            let links = result
                .map
                .iter()
                .flat_map(|map| overfilled.iter().map(|&place| (place, &map.links[place])));
            let mut clauses: Vec<String> = links
                .take(MOST_LINKS)
                .map(|(place, link)| {
                    let is_promised = |name: &&String| {
                        result
                            .targets
                            .iter()
                            .any(|target| target.name == **name && target.expect_pps.is_some())
                    };
                    format!(
                        "link {} carries {} to {}, who were promised {}, which is {} short",
                        place + 1,
                        show(link.capacity_pps),
                        list(&Vec::from_iter(link.targets.iter().filter(is_promised).cloned())),
                        show(link.promised_pps),
                        show(link.promised_pps - link.capacity_pps)
                    )
                })
                .collect();
            clauses.extend(
                (overfilled.len() > MOST_LINKS)
                    .then(|| format!("and {} more links", overfilled.len() - MOST_LINKS)),
            );
            format!(
                "Not met: with 99% confidence, the network cannot deliver {contracts}: {}; what other traffic took from the same links is not counted.",
                clauses.join("; ")
            )
        }
        ContractJudgement::Unsettled { short, doubt } => {
            let names: Vec<String> =
                short.iter().map(|&place| result.targets[place].name.clone()).collect();
            let outcome = if short.is_empty() {
                "all arrived".into()
            } else {
                format!("{} got less", list(&names))
            };
            format!(
                "Inconclusive: of {contracts}, {outcome}, but that settles nothing, since {doubt}."
            )
        }
    }
}
