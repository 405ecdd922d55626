//! Whether each target gets the rate of its contract when it alone is loaded.

use std::collections::HashMap;

use super::{
    hosts,
    verdict::{doubt_on_links, doubt_on_quiet, own_port_pps},
};
use crate::{
    evidence::{Chart, Doubt, WindowFlaw},
    result::{Finding, RunResult, State, TargetResult, Verdict},
};

/// Gives each target with such a contract its verdict. The result must have its map and its findings.
pub(super) fn judge_each(result: &mut RunResult, chart: &Chart) {
    let mut most = HashMap::new();
    for link in result.map.iter().flat_map(|map| &map.links).filter(|link| !link.own_port) {
        for name in &link.targets {
            let pps = most.entry(name.as_str()).or_insert(f64::INFINITY);
            *pps = link.upper_bound_pps.min(*pps);
        }
    }
    let may_accuse = doubt_on_links(result).is_none();
    let verdict = |(target, was_kept): (&TargetResult, bool)| {
        let pps = target.expect_alone_pps?;
        Some(if was_kept && doubt_on_delivery(result, target).is_none() {
            Verdict::Met
        } else if may_accuse
            && doubt_on_quiet(result, [target]).is_none()
            && most.get(&*target.name).is_some_and(|&most| most < pps)
        {
            Verdict::NotMet
        } else {
            Verdict::Inconclusive
        })
    };
    let kept = chart.targets.iter().map(|target| target.kept_alone);
    let verdicts = Vec::from_iter(result.targets.iter().zip(kept).map(verdict));
    result.targets.iter_mut().zip(verdicts).for_each(|(target, verdict)| target.verdict = verdict);
}

/// Why it would promise nothing that the contract of `target` was delivered.
fn doubt_on_delivery(result: &RunResult, target: &TargetResult) -> Option<Doubt> {
    let pps = target.expect_alone_pps?;
    let falls_short = |link: &Finding| {
        link.lowest_pps.is_some_and(|lowest| lowest < pps) && link.targets.contains(&target.name)
    };
    if target.state != State::Ok {
        Some(Doubt::Missing(target.name.clone()))
    } else if target.counts_duplicates {
        Some(Doubt::Window(WindowFlaw::Duplicates))
    } else if result.findings.iter().any(falls_short) {
        Some(Doubt::Varying)
    } else {
        hosts::doubt_on(result, pps)
    }
}

/// The worst of the targets' verdicts, and why the first that is inconclusive is so. None if none has one.
pub(super) fn judge(result: &RunResult) -> Option<(Verdict, Option<Doubt>)> {
    result.targets.iter().find(|target| target.expect_alone_pps.is_some())?;
    let is_open = |target: &&TargetResult| {
        target.expect_alone_pps.is_some()
            && target.verdict.is_none_or(|verdict| verdict == Verdict::Inconclusive)
    };
    let doubt = result.targets.iter().find(is_open).map(|target| {
        let caps = [target.max_pps, target.reflector_max_pps, result.settings.max_rate_pps];
        let is_capped = caps.into_iter().flatten().any(|cap| Some(cap) < target.expect_alone_pps);
        let is_short = target
            .alone_pps
            .zip(target.expect_alone_pps)
            .is_some_and(|(pps, expected)| pps < expected);
        let partial = result.map.as_ref().and_then(|map| map.partial_reason.clone());
        doubt_on_delivery(result, target)
            .or(is_capped.then_some(Doubt::Capped))
            .or((Some(own_port_pps(result)) < target.expect_alone_pps).then_some(Doubt::OwnPort))
            .or_else(|| doubt_on_links(result).filter(|_| is_short))
            .or_else(|| doubt_on_quiet(result, [target]).filter(|_| is_short))
            .or(partial.filter(|_| !is_short).map(Doubt::NoBound))
            .unwrap_or(Doubt::TooClose)
    });
    let is_broken = result.targets.iter().any(|target| target.verdict == Some(Verdict::NotMet));
    let verdict = match doubt {
        _ if is_broken => Verdict::NotMet,
        Some(_) => Verdict::Inconclusive,
        None => Verdict::Met,
    };
    Some((verdict, doubt))
}
