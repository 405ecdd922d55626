//! What a result says of a known network that is not so.

use mimd_core::{
    result::{RunResult, TargetResult, Verdict},
    scenario::{Discipline, Link, Path, Scenario, Spread},
};

use crate::{MapFaults, contracts};

/// A lab link's token bucket lets a window have this much more than the link's rate.
const BUCKET: f64 = 1.02;
/// A link on a map may be off by this share.
const LINK_ERROR: f64 = 0.06;

/// Each bound, verdict, finding and link of `result` that `scenario` refutes. Figures that are only
/// loose or missing are none of these.
pub fn falsehoods(scenario: &Scenario, result: &RunResult) -> Vec<String> {
    let scenario = &scenario.facing(result.direction);
    let mut found = on_the_total(scenario, result);
    let is_judged = result.settings.expect_pps.is_none()
        && result.targets.iter().all(|target| target.expect_alone_pps.is_none());
    found.extend(on_each_alone(scenario, result));
    if is_judged && contracts::is_false(scenario, result) {
        found.push("the verdict on the contracts".into());
    }
    let unfounded = result
        .findings
        .iter()
        .filter(|finding| !scenario.links.iter().any(|link| gives_rise_to(link, &finding.kind)));
    found.extend(unfounded.map(|finding| format!("the finding {}", finding.kind)));
    if result.map.is_some() {
        let unreal = MapFaults::of(scenario, result, LINK_ERROR).unreal;
        found.extend(unreal.iter().map(|link| format!("the link of {link}")));
    }
    found
}

fn on_the_total(scenario: &Scenario, result: &RunResult) -> Vec<String> {
    let mut known = result.clone();
    scenario.add_optima(&mut known).unwrap();
    let Some(most) = known.optimum_weighted_pps else { return Vec::new() };
    let passes = |path: &Path| -> f64 {
        path.hops.iter().map(|hop| 1.0 - scenario.links[hop.link].loss).product()
    };
    let least = most * scenario.paths.iter().map(passes).fold(1.0, f64::min);
    let verdict = result.verdict.zip(result.settings.expect_pps);
    let claims = [
        ("the lower bound", result.weighted_pps > BUCKET * most),
        ("the upper bound", result.upper_bound_weighted_pps.is_some_and(|pps| pps < least)),
        ("\"met\"", matches!(verdict, Some((Verdict::Met, pps)) if pps > BUCKET * most)),
        ("\"not met\"", matches!(verdict, Some((Verdict::NotMet, pps)) if pps < least)),
    ];
    let wrong = claims.into_iter().filter(|&(_, is_wrong)| is_wrong);
    wrong.map(|(claim, _)| format!("{claim}, as the optimum is {most:.0}")).collect()
}

fn on_each_alone(scenario: &Scenario, result: &RunResult) -> Vec<String> {
    let is_false = |(path, target): &(&Path, &TargetResult)| {
        let links = || path.hops.iter().map(|hop| (&scenario.links[hop.link], hop.share));
        let carried = |(link, share): (&Link, f64)| {
            link.capacity_at(result.window.start_s).pps(result.settings.frame_size) / share
        };
        let most = links().map(carried).fold(f64::INFINITY, f64::min);
        let least = most * links().map(|(link, _)| 1.0 - link.loss).product::<f64>();
        match target.verdict.zip(target.expect_alone_pps) {
            Some((Verdict::Met, pps)) => pps > BUCKET * most,
            Some((Verdict::NotMet, pps)) => pps < least,
            _ => false,
        }
    };
    let wrong = scenario.paths.iter().zip(&result.targets).filter(is_false);
    wrong.map(|(_, target)| format!("the verdict on {} alone", target.name)).collect()
}

fn gives_rise_to(link: &Link, finding: &str) -> bool {
    match finding {
        "per-flow-limit" => {
            link.members > 1
                || link.flow_limit.is_some()
                || (link.discipline == Discipline::PerFlow && link.other.is_some())
        }
        "unfair-loss" => link.discipline != Discipline::Fifo,
        "uneven-paths" => link.spread == Spread::Packet || link.jitter > 0.0,
        "other-traffic" => link.other.is_some(),
        "varying-capacity" => link.changes.len() > 1 || link.other.is_some(),
        "flood-guard" => link.guard.is_some(),
        _ => false,
    }
}
