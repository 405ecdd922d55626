//! Whether the network carries the expected rate.

use super::{
    alone, contracts, hosts, mesh, nic,
    notes::{least_delivered_pps, window_flaw},
};
use crate::{
    evidence::{ContractJudgement, Doubt, Judgement, NoBound},
    result::{Checks, FairLoss, Finding, Method, RunResult, TargetResult, Verdict},
    units::Rate,
    words,
};

/// The seconds for which a rate must hold to be met.
pub(crate) const SHORTEST_PROMISE: f64 = 1.0;

impl RunResult {
    /// Gives the verdict on `expected`, in place of any that the result has.
    pub fn judge(&mut self, expected: Rate) {
        self.settings.expect_pps = Some(expected.pps(self.settings.frame_size));
        self.conclude(Some(expected));
    }

    /// Gives the worst of the verdicts on an `expected` total and on the targets' own contracts, if there
    /// is any.
    pub(super) fn conclude(&mut self, expected: Option<Rate>) {
        let on_total = expected.map(|expected| {
            let judgement = judge(self, expected.pps(self.settings.frame_size));
            let verdict = match judgement {
                Judgement::Met => Verdict::Met,
                Judgement::NotMet { .. } => Verdict::NotMet,
                Judgement::Between { .. } | Judgement::Unsettled(_) => Verdict::Inconclusive,
            };
            (verdict, words::statement(self, expected, &judgement))
        });
        let on_contracts = contracts::judge(self).map(|judgement| {
            let verdict = match judgement {
                ContractJudgement::Met => Verdict::Met,
                ContractJudgement::NotMet { .. } => Verdict::NotMet,
                ContractJudgement::Unsettled { .. } => Verdict::Inconclusive,
            };
            (verdict, words::on_contracts(self, &judgement))
        });
        let on_each = alone::judge(self)
            .map(|(verdict, doubt)| (verdict, words::on_each(self, doubt.as_ref())));
        let [on_ports, on_hosts] = [mesh::judge_ports(self), mesh::judge_totals(self)];
        let mut all: Vec<(Verdict, String)> =
            [on_contracts, on_hosts, on_each, on_ports, on_total].into_iter().flatten().collect();
        all.sort_by_key(|(verdict, _)| (*verdict != Verdict::NotMet, *verdict == Verdict::Met));
        self.verdict = all.first().map(|worst| worst.0);
        self.statement = all
            .into_iter()
            .map(|(_, sentence)| sentence)
            .reduce(|first, second| format!("{first} {second}"));
    }

    /// Gives a merged result the verdict that its `parts` asked for, each after its sender's name.
    /// Where they did not ask for the same, it is inconclusive and says so.
    pub fn judge_for_parts(&mut self, parts: &[(String, RunResult)]) {
        let asked: Vec<(&str, Option<f64>)> =
            parts.iter().map(|(name, part)| (name.as_str(), part.settings.expect_pps)).collect();
        if asked.windows(2).any(|pair| pair[0].1 != pair[1].1) {
            self.verdict = Some(Verdict::Inconclusive);
            self.statement = Some(words::different_expectations(self, &asked));
        } else if let Some(&(_, Some(pps))) = asked.first() {
            self.judge(Rate::Packets(pps));
        }
    }
}

fn judge(result: &RunResult, expected: f64) -> Judgement {
    if let Some(target) = result.targets.iter().find(|target| target.hops.is_some()) {
        return Judgement::Unsettled(Doubt::NoBound(
            NoBound::Prefix(target.name.clone()).to_string(),
        ));
    }
    if let Some(doubt) =
        window_flaw(result).map(Doubt::Window).or_else(|| too_close(result, expected))
    {
        return Judgement::Unsettled(doubt);
    }
    if result.rates.delivered_pps >= expected {
        let doubt = hosts::doubt_on(result, expected).or_else(|| is_a_peak(result, expected));
        return doubt.map_or(Judgement::Met, Judgement::Unsettled);
    }
    match proven_most(result) {
        Ok((most_pps, confidence)) if most_pps < expected => {
            let blamed = super::map::blamed(result, expected);
            match blamed.is_empty() && own_port_pps(result).is_finite() {
                true => Judgement::Unsettled(Doubt::OwnPort),
                false => Judgement::NotMet { most_pps, confidence, blamed },
            }
        }
        Ok((most_pps, _)) => Judgement::Between { most_pps },
        Err(doubt) => Judgement::Unsettled(doubt),
    }
}

/// The most that this host's port carries, if the run filled it. The network is not to blame for that.
pub(super) fn own_port_pps(result: &RunResult) -> f64 {
    let mut links = result.map.iter().flat_map(|map| &map.links);
    links.find(|link| link.own_port).map_or(f64::INFINITY, |link| link.upper_bound_pps)
}

/// Why the links of the map cannot be held against the network.
pub(super) fn doubt_on_links(result: &RunResult) -> Option<Doubt> {
    match result.map.as_ref().and_then(|map| map.doubt.clone()) {
        _ if result.interrupted => Some(Doubt::Interrupted),
        Some(reason) => Some(Doubt::NoBound(reason)),
        None if let Some(doubt) = doubt_from_findings(result) => Some(doubt),
        None => result.checks.is_none_or(|checks| !checks.scouted).then_some(Doubt::Unchecked),
    }
}

/// Why a bound that holds may yet not be the network's doing.
pub(super) fn doubt_from_findings(result: &RunResult) -> Option<Doubt> {
    let doubts =
        [(Finding::CLOUD_ALLOWANCE, Doubt::CloudAllowance), (Finding::UNEVEN_PATHS, Doubt::Uneven)];
    doubts.into_iter().find(|(kind, _)| nic::has(&result.findings, kind)).map(|(_, doubt)| doubt)
}

/// Names one of `targets` whose line may have been busy, where the run could only take what was spare.
pub(super) fn doubt_on_quiet<'a>(
    result: &RunResult,
    targets: impl IntoIterator<Item = &'a TargetResult>,
) -> Option<Doubt> {
    result.settings.max_delay_s?;
    let open = targets.into_iter().find(|target| target.busy != Some(false))?;
    Some(Doubt::MaybeBusy(open.name.clone()))
}

/// Why a total that was delivered may not be kept up.
pub(super) fn is_a_peak(result: &RunResult, expected: f64) -> Option<Doubt> {
    let above_lowest = |link: &Finding| {
        let lowest = link.lowest_pps?;
        let crossing = result.targets.iter().filter(|target| link.targets.contains(&target.name));
        Some((crossing.map(|target| target.rates.delivered_pps).sum::<f64>() - lowest).max(0.0))
    };
    if result.rates.delivered_pps - result.findings.iter().filter_map(above_lowest).sum::<f64>()
        < expected
    {
        return Some(Doubt::Varying);
    }
    let is_brief = result.held_s.is_some_and(|seconds| seconds < SHORTEST_PROMISE);
    is_brief.then_some(Doubt::Brief)
}

/// Why a total just above `expected` does not show that it was delivered.
fn too_close(result: &RunResult, expected: f64) -> Option<Doubt> {
    let (least, seconds) =
        (least_delivered_pps(result, &result.rates), result.window.end_s - result.window.start_s);
    // Windows that are shifted against each other span that much more time together.
    let skew = result.merged.as_ref().map_or(0.0, |merged| merged.clock_skew_s);
    if result.rates.delivered_pps < expected {
        None
    } else if least < expected {
        Some(Doubt::Mix)
    } else {
        (least * seconds < expected * (seconds + skew)).then_some(Doubt::Skew)
    }
}

/// The bound on plain throughput and its confidence, if it may be held against the network.
fn proven_most(result: &RunResult) -> Result<(f64, f64), Doubt> {
    if result.interrupted {
        return Err(Doubt::Interrupted);
    }
    if let Some(reason) = &result.no_upper_bound_reason {
        return Err(Doubt::NoBound(reason.clone()));
    }
    if let Some(doubt) =
        doubt_from_findings(result).or_else(|| doubt_on_quiet(result, &result.targets))
    {
        return Err(doubt);
    }
    // Trials may leave a target with no load in the end.
    let is_mapped = result.upper_bound.as_ref().is_some_and(|bound| bound.method == Method::Map);
    // Older results do not say when a target was to stop.
    let stopped = |target: &&TargetResult| {
        target.stop_s.is_some_and(|stop| stop < result.elapsed_s)
            || (target.series.sent_pps.last() == Some(&0.0) && !is_mapped)
    };
    if let Some(target) = result.targets.iter().find(stopped) {
        return Err(Doubt::Stopped(target.name.clone()));
    }
    // Several senders cannot check that loss is fair, and their sentence says so.
    let is_unchecked = |checks: Checks| {
        !checks.scouted || (checks.fair_loss == FairLoss::NotChecked && result.merged.is_none())
    };
    if result.checks.is_some_and(is_unchecked) {
        return Err(Doubt::Unchecked);
    }
    let confidence = result.upper_bound.as_ref().map(|bound| bound.confidence);
    result.upper_bound_pps.zip(confidence).ok_or(Doubt::UnequalValues)
}
