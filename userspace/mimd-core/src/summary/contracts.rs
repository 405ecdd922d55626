//! Whether every target got the rate of its own contract, all at once.

use super::{
    hosts,
    notes::{least_delivered_pps, window_flaw},
    verdict,
};
use crate::{
    evidence::{ContractJudgement, Doubt},
    result::{RunResult, State, TargetResult},
};

/// None if no target has a contract.
pub(super) fn judge(result: &RunResult) -> Option<ContractJudgement> {
    result.targets.iter().find(|target| target.expect_pps.is_some())?;
    let is_short = |&(_, target): &(usize, &TargetResult)| {
        let least = least_delivered_pps(result, &target.rates);
        target.expect_pps.is_some_and(|pps| target.state != State::Ok || least < pps)
    };
    let short: Vec<usize> =
        result.targets.iter().enumerate().filter(is_short).map(|(place, _)| place).collect();
    let links = result.map.iter().flat_map(|map| map.links.iter().enumerate());
    let overfilled: Vec<usize> = links
        .filter(|(_, link)| link.promised_pps > link.upper_bound_pps && !link.own_port)
        .map(|(place, _)| place)
        .collect();
    let promised: f64 = result.targets.iter().filter_map(|target| target.expect_pps).sum();
    let is_over_its_cap = |target: &TargetResult| {
        [target.max_pps, target.reflector_max_pps]
            .into_iter()
            .flatten()
            .any(|cap| Some(cap) < target.expect_pps)
    };
    let is_capped = result.settings.max_rate_pps.is_some_and(|cap| cap < promised)
        || result.targets.iter().any(is_over_its_cap);
    let is_accused = |target: &&TargetResult| {
        let mut links =
            result.map.iter().flat_map(|map| overfilled.iter().map(|&place| &map.links[place]));
        if overfilled.is_empty() {
            target.busy == Some(true)
        } else {
            links.any(|link| link.targets.contains(&target.name))
        }
    };
    let accused = result.targets.iter().filter(is_accused);
    let doubt = match verdict::doubt_on_links(result)
        .or_else(|| verdict::doubt_on_quiet(result, accused))
    {
        _ if overfilled.is_empty() && verdict::own_port_pps(result) < promised => {
            Some(Doubt::OwnPort)
        }
        None | Some(Doubt::Unchecked) if overfilled.is_empty() => {
            Some(if is_capped { Doubt::Capped } else { Doubt::NoLinkOverfilled })
        }
        doubt => doubt,
    };
    Some(match (window_flaw(result), doubt) {
        (Some(flaw), _) => ContractJudgement::Unsettled { short, doubt: Doubt::Window(flaw) },
        _ if short.is_empty() => match hosts::doubt_on(result, promised)
            .or_else(|| verdict::is_a_peak(result, promised))
        {
            Some(doubt) => ContractJudgement::Unsettled { short, doubt },
            None => ContractJudgement::Met,
        },
        (_, Some(doubt)) => ContractJudgement::Unsettled { short, doubt },
        (_, None) => ContractJudgement::NotMet { overfilled },
    })
}
