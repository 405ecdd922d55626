//! Turns a survey into a result's findings and checks.

use super::{Observed, dual::CONFIDENCE};
use crate::{
    evidence::{Discovery, Scouting, Survey},
    result::{Checks, FairLoss, Finding, RunResult, TargetResult},
    words,
};

/// A long list's findings of one kind are told for so many targets.
const MOST_OF_A_KIND: usize = 10;
/// Twice the flows get about twice as much where each is limited, and far less where they only take
/// from other targets that double too.
const REAL_GAIN: f64 = 1.4;
/// A target with less than this share of the total may go without scouts. If it is small for sharing
/// a full link, those of the others on that link tell.
const MATTERS: f64 = 0.05;

pub(super) fn findings(run: &Observed, result: &RunResult) -> Vec<Finding> {
    let discoveries =
        run.survey.as_ref().map(|survey| discoveries(survey, result)).unwrap_or_default();
    worded(run, result, &discoveries)
}

pub(super) fn worded(
    run: &Observed,
    result: &RunResult,
    discoveries: &[Discovery],
) -> Vec<Finding> {
    let at_ends = [super::nic::discoveries(run), super::hosts::discoveries(run)].concat();
    // Loss that comes and goes with another run's load, or that copies hide, says nothing of the network's kind.
    let is_misled =
        run.met_other_run() || result.targets.iter().any(|target| target.counts_duplicates);
    let discoveries = if is_misled { &[] } else { discoveries };
    let blocks = run.survey.iter().flat_map(|survey| &survey.blocks);
    let guards = Vec::from_iter(
        blocks.filter(|block| block.is_guard && !is_misled).copied().map(Discovery::FloodGuard),
    );
    let own = discoveries
        .iter()
        .chain(&guards)
        .chain(&at_ends)
        .map(|discovery| words::finding(discovery, result));
    let mut findings: Vec<Finding> = run.earlier_findings.iter().cloned().chain(own).collect();
    findings.sort_by(|a, b| a.kind.cmp(&b.kind));
    findings.chunk_by(|a, b| a.kind == b.kind).flat_map(fold).collect()
}

/// Findings of one kind, with the last few as one.
fn fold(findings: &[Finding]) -> Vec<Finding> {
    if findings.len() <= MOST_OF_A_KIND {
        return findings.to_vec();
    }
    let (told, rest) = findings.split_at(MOST_OF_A_KIND - 1);
    [told, &[words::further_findings(rest)]].concat()
}

fn discoveries(survey: &Survey, result: &RunResult) -> Vec<Discovery> {
    let (mut found, mut queued) = (Vec::new(), Vec::new());
    for (target, scouting) in
        survey.scouting.iter().enumerate().filter(|(_, scouting)| scouting.spared > 0)
    {
        let (flows, pps) =
            (result.targets[target].flows, result.targets[target].rates.delivered_pps);
        let Scouting { one_flow_pps, .. } = *scouting;
        // Behind a queue for each flow, more flows take from other targets, and every scout is spared.
        if scouting.is_open() && scouting.last_gain.is_some_and(|gain| gain < REAL_GAIN) {
            queued.push(target);
        } else if scouting.promoted > 0 {
            found.push(Discovery::MoreFlows {
                target,
                one_flow_pps,
                flows,
                pps,
                is_open: scouting.is_open(),
            });
        } else {
            found.push(Discovery::FewFlows { target, flows, pps });
        }
    }
    found.extend((!queued.is_empty()).then_some(Discovery::FlowQueues(queued)));
    found
}

pub(super) fn checks(run: &Observed, result: &RunResult) -> Option<Checks> {
    let Some(survey) = &run.survey else { return run.earlier_checks };
    let tried = survey.scouting.iter().zip(&result.targets);
    let least_tried = tried
        .filter(|(_, target)| matters(target, result))
        .map(
            |(scouting, target)| if scouting.is_open() { 0 } else { scouting.alike + target.flows },
        )
        .min();
    let is_alone = result.targets.len() == 1 && run.settings.start_at.is_none();
    Some(Checks {
        fair_loss: if is_alone { FairLoss::NotNeeded } else { FairLoss::NotChecked },
        bundle_members: widest_bundle(
            least_tried
                .unwrap_or_else(|| survey.scouting.iter().map(|scouting| scouting.alike).sum()),
        ),
        scouted: survey.sent_scouts && untold(survey, result).next().is_none(),
        more_flows_may_get_more: survey
            .scouting
            .iter()
            .any(|scouting| scouting.is_open() && !(is_alone && scouting.gains_nothing())),
    })
}

fn matters(target: &TargetResult, result: &RunResult) -> bool {
    target.value * target.rates.delivered_pps >= MATTERS * result.weighted_pps
}

/// The targets that matter, and of which too few scouts have told anything.
fn untold<'a>(
    survey: &Survey,
    result: &'a RunResult,
) -> impl Iterator<Item = (usize, &'a TargetResult)> {
    let told = |target: usize| survey.scouting.get(target).map_or(0, Scouting::told);
    let all = result.targets.iter().enumerate();
    all.filter(move |&(index, target)| matters(target, result) && told(index) < Scouting::FEWEST)
}

/// A target that matters, and whose scouts had no time to tell anything.
pub(super) fn unscouted<'a>(survey: &Survey, result: &'a RunResult) -> Option<&'a TargetResult> {
    let was_tried = |index: usize| survey.sent_scouts && !survey.scouting[index].was_refused;
    untold(survey, result).find(|&(index, _)| was_tried(index)).map(|(_, target)| target)
}

/// The most members of a bundle that so many `ports` all reach, at the bound's confidence.
pub(super) fn widest_bundle(ports: usize) -> u32 {
    let misses_one =
        |members: u32| f64::from(members) * (1.0 - 1.0 / f64::from(members)).powf(ports as f64);
    (2..).take_while(|&members| misses_one(members) <= 1.0 - CONFIDENCE).last().unwrap_or(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_ports_rule_out_wider_bundles() {
        // 2 / 2^8 is under 1%, and so is 9 (8/9)^65, but not 10 (9/10)^65.
        assert_eq!([0, 7, 8, 65].map(widest_bundle), [1, 1, 2, 9]);
    }
}
