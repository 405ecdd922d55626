//! The verdicts on the contracts of a mesh's hosts, from what its result holds.

use std::collections::HashMap;

use crate::{
    evidence::Doubt,
    packing::{self, Constraint},
    result::{HostResult, RunResult, TargetResult, Verdict},
    summary::{
        hosts,
        notes::{least_delivered_pps, window_flaw},
        verdict::{doubt_on_links, is_a_peak},
    },
    words,
};

/// The worst of the verdicts on their ports, and its sentence. None if none has a contract.
pub(in crate::summary) fn judge_ports(result: &RunResult) -> Option<(Verdict, String)> {
    let verdicts = Vec::from_iter(result.hosts.iter().filter_map(|host| host.verdict));
    verdicts.first()?;
    // Where a sender and its only receiver both fall short, one of them is slow, and no trial can tell which.
    let is_short = |name: &Option<String>, upper: fn(&HostResult) -> Option<f64>| {
        let host = result.hosts.iter().find(|host| Some(&host.name) == name.as_ref());
        host.is_some_and(|host| {
            host.verdict == Some(Verdict::Inconclusive)
                && upper(host).is_some_and(|pps| Some(pps) < host.expect_alone_pps)
        })
    };
    let is_pair = |path: &&TargetResult| {
        is_short(&path.from, |host| host.out_upper_bound_pps)
            && is_short(&path.to, |host| host.in_upper_bound_pps)
    };
    let pair = result.targets.iter().find(is_pair).filter(|_| doubt_on_links(result).is_none());
    let verdict =
        [Verdict::NotMet, Verdict::Inconclusive].into_iter().find(|worst| verdicts.contains(worst));
    let verdict = pair.map(|_| Verdict::NotMet).or(verdict).unwrap_or(Verdict::Met);
    Some((verdict, words::on_ports(result, verdict, pair)))
}

/// The verdict on the totals that hosts are to get all at once, and its sentence. None if none has one.
pub(in crate::summary) fn judge_totals(result: &RunResult) -> Option<(Verdict, String)> {
    let total = |host: &HostResult| {
        let (pps, name) = (host.expect_pps?, Some(&host.name));
        let at = |end: fn(&TargetResult) -> Option<&String>| {
            Vec::from_iter(
                (0..result.targets.len()).filter(|&path| end(&result.targets[path]) == name),
            )
        };
        let inbound = at(|path| path.to.as_ref());
        let targets = if inbound.is_empty() { at(|path| path.from.as_ref()) } else { inbound };
        Some((host.name.clone(), Constraint { targets, pps }))
    };
    let totals = Vec::from_iter(result.hosts.iter().filter_map(total));
    totals.first()?;
    let got = |total: &Constraint| -> f64 {
        total
            .targets
            .iter()
            .map(|&path| least_delivered_pps(result, &result.targets[path].rates))
            .sum()
    };
    let short = Vec::from_iter(
        totals.iter().filter(|(_, own)| got(own) < own.pps).map(|own| own.0.clone()),
    );
    let promised: f64 = totals.iter().map(|(_, total)| total.pps).sum();
    let most = most_of(result, Vec::from_iter(totals.into_iter().map(|own| own.1)))
        .filter(|&most| most < 0.9999 * promised);
    let judgement = match window_flaw(result) {
        Some(flaw) => Err(Doubt::Window(flaw)),
        None if short.is_empty() => {
            let least = result.hosts.iter().filter_map(|host| host.expect_pps).fold(0.0, f64::max);
            hosts::doubt_on(result, least)
                .or_else(|| is_a_peak(result, least))
                .map_or(Ok(None), Err)
        }
        None => doubt_on_links(result).map_or(most.map(Some).ok_or(Doubt::NoLinkOverfilled), Err),
    };
    let verdict = match judgement {
        Ok(None) => Verdict::Met,
        Ok(Some(_)) => Verdict::NotMet,
        Err(_) => Verdict::Inconclusive,
    };
    Some((verdict, words::on_totals(result, promised, &short, judgement)))
}

/// The most of `totals` that the links of the map let through together.
fn most_of(result: &RunResult, mut totals: Vec<Constraint>) -> Option<f64> {
    let places: HashMap<&str, usize> =
        result.targets.iter().map(|path| &*path.name).zip(0..).collect();
    let mut values = vec![0.0; result.targets.len()];
    totals.iter().flat_map(|total| &total.targets).for_each(|&path| values[path] += 1.0);
    for link in &result.map.as_ref()?.links {
        let mut targets =
            Vec::from_iter(link.targets.iter().filter_map(|name| places.get(&**name).copied()));
        targets.sort_unstable();
        targets.dedup();
        totals.push(Constraint { targets, pps: link.upper_bound_pps });
    }
    Some(packing::solve(&values, &totals)?.weighted_pps)
}
