//! Reads what a map's trials found into a result.

use std::collections::{HashMap, HashSet};

use super::{
    Observed, alone, bound, dual::CONFIDENCE, findings, limit, nic, notes, window::Timeline,
};
use crate::{
    evidence::{Chart, ChartedLink, Discovery, MapGap, NoBound, OwnLimit, RunNote, Scouting},
    packing::{self, Constraint},
    plan::FlowPlan,
    result::{
        Checks, FairLoss, Finding, Limit, Map, MapLink, Method, Rates, RunResult, State,
        TargetResult, UpperBound, Window,
    },
    settings::Direction,
};

/// A link is full from this share of its capacity on, and rates explain an optimum from that one.
const FULL: f64 = 0.96;
const EXPLAINED: f64 = 0.95;
/// A price is taken over an upgrade by this share. A smaller one would price measuring error.
const UPGRADE: f64 = 0.05;
/// Our own limits hold the total down if they take this share off the optimum.
const HELD_DOWN: f64 = 0.01;

pub(super) fn summarize(mut run: Observed, mut chart: Chart) -> RunResult {
    // Trials try a silent target alone, where nobody starves it.
    run.sift(&mut chart.blocks, false);
    if let Some(block) = chart.blocks.iter().find(|block| !block.is_guard) {
        chart.gap = Some(MapGap::Missing(run.targets[block.target].load.name.clone()));
    }
    chart.gap = run.met_other_run().then_some(MapGap::OtherRun).or(chart.gap);
    let chart = &chart;
    let mut rates = vec![(0.0, 0.0); run.targets.len()];
    let carrying: HashSet<usize> =
        chart.targets.iter().flat_map(|target| target.flows.iter().copied()).collect();
    let mut has_flow = vec![false; run.targets.len()];
    for flow in &mut run.flows {
        let (target, index) = (flow.plan.target, flow.plan.index);
        let (sent, arrived) = chart
            .replay
            .as_ref()
            .and_then(|replay| replay.rates.get(&index).copied())
            .unwrap_or_default();
        rates[target] = (rates[target].0 + sent, rates[target].1 + arrived);
        // Flows that only tried for more room count as scouts do.
        flow.plan.is_scout = !carrying.contains(&index) && !chart.targets[target].flows.is_empty();
        if !flow.plan.is_scout && !std::mem::replace(&mut has_flow[target], true) {
            flow.background = chart.targets[target].background;
        }
        // Trials starve flows on purpose.
        flow.silent_from.take_if(|_| flow.totals.acked >= flow.totals.sent);
    }
    run.align();
    let mut result = run.measurements(&Timeline::new(&run));
    take_rates(&mut result, chart, &rates);

    let values = values(&result);
    result.limited_by = nic::allow_for_pauses(&run, limited_by(&run, &result, chart, &values));
    result.settled = result.limited_by != Limit::None;
    result.map = Some(map(&run, &result, chart, &values));
    result.checks = Some(checks(chart));
    result.findings = findings::worded(&run, &result, &discoveries(&run, chart));
    result.set_upper_bound(upper_bound(&run, &result, chart, &values));
    result.weigh_fairness();
    let largest = optimum(chart, &values, |_| true);
    if let Some(fair) =
        result.proportional.as_mut().filter(|_| chart.best_pps >= EXPLAINED * largest)
    {
        fair.cost = Some((1.0 - result.weighted_pps / largest).max(0.0));
    }
    alone::judge_each(&mut result, chart);
    result.conclude(run.settings.expect);
    let notes = notes::on_run(&run, &result, None).into_iter().chain([RunNote::Replayed]);
    result.notes.extend(notes.map(|note| note.to_string()));
    result
}

/// By target. One that was not measured has none.
pub(super) fn values(result: &RunResult) -> Vec<f64> {
    let value = |target: &TargetResult| if target.state == State::Ok { target.value } else { 0.0 };
    result.targets.iter().map(value).collect()
}

pub(super) fn checks(chart: &Chart) -> Checks {
    Checks {
        fair_loss: FairLoss::NotNeeded,
        bundle_members: findings::widest_bundle(chart.fewest_ports.unwrap_or(0)),
        scouted: chart.fewest_ports.is_some_and(|ports| ports > Scouting::FEWEST),
        more_flows_may_get_more: chart.own_limits.iter().any(|limit| limit.1 == OwnLimit::Flows),
    }
}

/// Puts the replay's `rates`, sent and arrived for each target, in place of those of the step's end.
fn take_rates(result: &mut RunResult, chart: &Chart, rates: &[(f64, f64)]) {
    let frame = result.settings.frame_size;
    let of = |(sent, arrived): (f64, f64)| {
        if sent > 0.0 {
            Rates::new(sent, arrived, 1.0 - arrived / sent, frame)
        } else {
            Rates::default()
        }
    };
    // A queue that drains adds nothing.
    let rates = || rates.iter().map(|&(sent, arrived)| (sent, arrived.min(sent)));
    for ((target, charted), rates) in result.targets.iter_mut().zip(&chart.targets).zip(rates()) {
        (target.rates, target.alone_pps) = (of(rates), charted.alone_pps);
    }
    result.rates = of(rates().fold((0.0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1)));
    result.weighted_pps =
        result.targets.iter().map(|target| target.value * target.rates.delivered_pps).sum();
    let time = chart
        .replay
        .as_ref()
        .map_or(result.elapsed_s..result.elapsed_s, |replay| replay.time.clone());
    result.window = Window { start_s: time.start, end_s: time.end };
    result.held_s =
        (result.weighted_pps > 0.0).then_some(time.end - chart.held_from.unwrap_or(time.start));
    (result.shed_share, result.changed_at_s) = (0.0, chart.changed_at);
    result.stalled_share = chart.replay.as_ref().map_or(0.0, |replay| replay.stalled);
}

/// Each flow that had load in the replay, with the rate that it delivered.
pub(super) fn delivered_rates(run: &Observed, chart: &Chart) -> Vec<(FlowPlan, f64)> {
    let rate = |plan: FlowPlan| {
        chart
            .replay
            .as_ref()?
            .rates
            .get(&plan.index)
            .map(|(sent, arrived)| (plan, arrived.min(*sent)))
    };
    run.flows.iter().filter_map(|flow| rate(flow.plan)).collect()
}

fn measured(chart: &Chart) -> impl Iterator<Item = &Constraint> {
    chart.links.iter().map(|link| &link.measured)
}

/// The optimum of the links, and of those of our own limits that `count`.
fn optimum(chart: &Chart, values: &[f64], counts: impl Fn(OwnLimit) -> bool) -> f64 {
    let limits = chart.own_limits.iter().filter(|limit| counts(limit.1)).map(|limit| &limit.0);
    packing::solve(values, measured(chart).chain(limits))
        .map_or(f64::INFINITY, |optimum| optimum.weighted_pps)
}

pub(super) fn limited_by(
    run: &Observed,
    result: &RunResult,
    chart: &Chart,
    values: &[f64],
) -> Limit {
    let allowed = optimum(chart, values, |_| true);
    let holds_down =
        |kind| optimum(chart, values, |other| other != kind) > (1.0 + HELD_DOWN) * allowed;
    if limit::driver_dropped(run) {
        Limit::Sender
    } else if holds_down(OwnLimit::Sender) {
        limit::of_source(run)
    } else if result.targets.iter().any(limit::reflector_dropped) {
        Limit::Reflector
    } else if holds_down(OwnLimit::Cap) {
        Limit::Cap
    } else if chart.gap == Some(MapGap::ContractsOnly) {
        let is_full = |link: &Constraint| {
            link.targets.iter().map(|&target| result.targets[target].rates.sent_pps).sum::<f64>()
                >= FULL * link.pps
        };
        if measured(chart).any(is_full) { Limit::Network } else { Limit::Cap }
    } else if chart.best_pps.max(result.weighted_pps) < EXPLAINED * allowed || allowed <= 0.0 {
        Limit::None
    } else {
        Limit::Network
    }
}

pub(super) fn map(run: &Observed, result: &RunResult, chart: &Chart, values: &[f64]) -> Map {
    let allowed = optimum(chart, values, |_| true);
    let link = |(place, charted): (usize, &ChartedLink)| {
        let Constraint { targets, pps } = &charted.measured;
        let crossing = || targets.iter().map(|&target| &result.targets[target]);
        let upgraded = Constraint { targets: targets.clone(), pps: pps * (1.0 + UPGRADE) };
        let links = measured(chart)
            .enumerate()
            .map(|(at, link)| if at == place { &upgraded } else { link });
        let gained =
            packing::solve(values, links.chain(chart.own_limits.iter().map(|limit| &limit.0)));
        let price = gained.map(|gained| (gained.weighted_pps - allowed) / (UPGRADE * pps));
        MapLink {
            targets: crossing().map(|target| target.name.clone()).collect(),
            capacity_pps: *pps,
            capacity_bps: pps * result.settings.frame_size.bits(),
            upper_bound_pps: charted.upper_pps,
            price: price.map(|price| (price * 1e3).round().max(0.0) / 1e3),
            load_pps: crossing().map(|target| target.rates.delivered_pps).sum(),
            promised_pps: crossing()
                .filter_map(|target| target.expect_pps)
                .fold(0.0, |sum, pps| sum + pps),
            full: crossing().map(|target| target.rates.sent_pps).sum::<f64>() >= FULL * pps,
        }
    };
    let mut links: Vec<(usize, &ChartedLink)> = chart.links.iter().enumerate().collect();
    links.sort_by_key(|(_, link)| {
        (std::cmp::Reverse(link.measured.targets.len()), &link.measured.targets)
    });
    let missing = result.targets.iter().find(|target| target.state != State::Ok);
    let is_reverse = run.settings.direction == Direction::Reverse;
    let charted = chart.gap.clone().map(|gap| match gap {
        MapGap::Own(OwnLimit::Sender) if is_reverse => MapGap::SlowReflector,
        // Waiting for it took the time.
        MapGap::OutOfTime if let Some(target) = missing => MapGap::Missing(target.name.clone()),
        gap => gap,
    });
    let gap = charted.or(match result.limited_by {
        _ if limit::driver_dropped(run) => Some(MapGap::Own(OwnLimit::Sender)),
        Limit::Reflector => Some(MapGap::Reflector),
        Limit::None => Some(MapGap::Unexplained),
        _ => missing.map(|target| MapGap::Missing(target.name.clone())),
    });
    Map {
        links: links.into_iter().map(link).collect(),
        complete: gap.is_none(),
        partial_reason: gap.map(|gap| gap.to_string()),
        doubt: check_links(run, result, chart).err().map(|reason| reason.to_string()),
        trials: chart.trials,
        elapsed_s: result.elapsed_s,
    }
}

pub(super) fn discoveries(run: &Observed, chart: &Chart) -> Vec<Discovery> {
    let mut found: Vec<Discovery> = chart
        .blocks
        .iter()
        .copied()
        .filter(|block| block.is_guard)
        .map(Discovery::FloodGuard)
        .collect();
    found.extend(chart.varying.iter().cloned().map(Discovery::Varying));
    let open = chart.own_limits.iter().filter(|limit| limit.1 == OwnLimit::Flows);
    let open: HashMap<usize, f64> = open
        .flat_map(|(limit, _)| limit.targets.iter().map(|&target| (target, limit.pps)))
        .collect();
    for (target, charted) in chart.targets.iter().enumerate() {
        found.extend(charted.soft.map(|soft| Discovery::Soft(target, soft)));
        let (flows, held_to) = (charted.flows.len(), open.get(&target));
        found.extend(match (charted.widened, held_to) {
            (Some((one_flow_pps, pps)), _) if pps > one_flow_pps => Some(Discovery::MoreFlows {
                target,
                one_flow_pps,
                flows,
                pps,
                is_open: held_to.is_some(),
            }),
            (_, Some(&pps)) if run.targets[target].load.flows.is_some() => {
                Some(Discovery::FewFlows { target, flows, pps: charted.alone_pps.unwrap_or(pps) })
            }
            _ => None,
        });
    }
    found
}

/// Checks that the links found are the network's, and were so to the end.
fn check_links(run: &Observed, result: &RunResult, chart: &Chart) -> Result<(), NoBound> {
    bound::check_hosts(result)?;
    bound::check_counts(run, result)?;
    if nic::has(&result.findings, Finding::OTHER_TRAFFIC) {
        return Err(NoBound::OtherTraffic);
    } else if !chart.varying.is_empty() {
        return Err(NoBound::Varying);
    }
    if let Some(MapGap::Missing(name)) = &chart.gap {
        return Err(NoBound::Missing(name.clone()));
    } else if limit::driver_dropped(run) {
        return Err(NoBound::Sender);
    } else if result.targets.iter().any(limit::reflector_dropped) {
        return Err(NoBound::Reflector);
    }
    bound::check_drops_read(result)?;
    if chart.is_rechecked || chart.links.is_empty() { Ok(()) } else { Err(NoBound::NotRechecked) }
}

/// The optimum of the links alone, each at its highest. It holds whatever our own limits were, and however
/// many links are missing.
pub(super) fn upper_bound(
    run: &Observed,
    result: &RunResult,
    chart: &Chart,
    values: &[f64],
) -> Result<(f64, UpperBound), NoBound> {
    check_links(run, result, chart)?;
    let name = |target: usize| result.targets[target].name.clone();
    if let Some(target) =
        (0..values.len()).find(|&target| !measured(chart).any(|link| link.has(target)))
    {
        let own = chart
            .own_limits
            .iter()
            .filter(|limit| limit.0.has(target))
            .min_by(|a, b| a.0.pps.total_cmp(&b.0.pps));
        return Err(match own.map(|limit| limit.1) {
            Some(OwnLimit::Cap) => NoBound::Cap,
            Some(OwnLimit::Sender) if result.direction == Direction::Reverse => NoBound::Reflector,
            Some(OwnLimit::Sender) => NoBound::Sender,
            Some(OwnLimit::Guard) => NoBound::Guarded(name(target)),
            Some(OwnLimit::Flows) => NoBound::MoreFlows,
            None if chart.hold.is_some() && chart.gap == Some(MapGap::Changed) => {
                NoBound::LateChange
            }
            Some(OwnLimit::Doubtful) | None => NoBound::Unmapped(name(target)),
        });
    }
    let links: Vec<Constraint> = chart.links.iter().map(ChartedLink::at_most).collect();
    let bound = packing::solve(values, &links).ok_or(NoBound::Contradiction)?;
    if bound.weighted_pps < result.weighted_pps {
        return Err(NoBound::Contradiction);
    }
    let widest = links.iter().max_by(|a, b| a.pps.total_cmp(&b.pps));
    let details = UpperBound {
        method: Method::Map,
        confidence: CONFIDENCE,
        unfairness_allowance: 0.0,
        short_queue_allowance: 0.0,
        short_run_allowance: 0.0,
        skew_allowance: 0.0,
        feedback_allowance: 0.0,
        window: Window { start_s: chart.changed_at.unwrap_or(0.0), end_s: result.elapsed_s },
        set_by: widest.map(|link| name(link.targets[0])).unwrap_or_default(),
    };
    Ok((bound.weighted_pps, details))
}

/// The places in the map of some links that alone keep the total under `expected`, with none to spare.
pub(super) fn blamed(result: &RunResult, expected: f64) -> Vec<usize> {
    let places: HashMap<&str, usize> =
        result.targets.iter().map(|target| &*target.name).zip(0..).collect();
    let constraint = |link: &MapLink| {
        let mut targets: Vec<usize> =
            link.targets.iter().filter_map(|name| places.get(&**name).copied()).collect();
        targets.sort_unstable();
        targets.dedup();
        Constraint { targets, pps: link.upper_bound_pps }
    };
    let links: Vec<Constraint> =
        result.map.iter().flat_map(|map| &map.links).map(constraint).collect();
    packing::essential(&vec![1.0; result.targets.len()], &links, expected).unwrap_or_default()
}

/// The result of a map's trials or, with their map, that of the run before them if its bounds are closer.
pub(crate) fn closer_of(mut first: RunResult, mut mapped: RunResult) -> RunResult {
    if let Some(map) = &mut mapped.map {
        map.elapsed_s += first.elapsed_s;
    }
    mapped.settings.duration_s += first.settings.duration_s;
    let gap = |result: &RunResult| {
        result.upper_bound_weighted_pps.map_or(f64::INFINITY, |bound| bound / result.weighted_pps)
    };
    let is_closer = match first.proportional.zip(mapped.proportional) {
        _ if mapped
            .targets
            .iter()
            .any(|target| target.expect_pps.or(target.expect_alone_pps).is_some()) =>
        {
            false
        }
        Some((own, fair)) => {
            fair.cost.is_none() && own.geometric_mean_pps > fair.geometric_mean_pps
        }
        None => {
            gap(&first) < gap(&mapped)
                || (gap(&mapped).is_infinite() && first.weighted_pps > mapped.weighted_pps)
        }
    };
    let names =
        |result: &RunResult, kind: &str| result.findings.iter().any(|found| found.kind == kind);
    // Trials that saw more, or saw it change, know better.
    let stands = mapped.changed_at_s.is_none()
        && mapped.findings.iter().all(|found| names(&first, &found.kind))
        && first
            .findings
            .iter()
            .all(|found| found.blocked_at_pps.is_none() || names(&mapped, &found.kind))
        && first.upper_bound_weighted_pps.is_none_or(|bound| bound >= mapped.weighted_pps)
        && first
            .targets
            .iter()
            .zip(&mapped.targets)
            .all(|(before, after)| before.state == after.state);
    if !is_closer || !stands {
        return mapped;
    }
    first
        .targets
        .iter_mut()
        .zip(&mapped.targets)
        .for_each(|(own, mapped)| own.alone_pps = mapped.alone_pps);
    let delivered: HashMap<&str, f64> =
        first.targets.iter().map(|target| (&*target.name, target.rates.delivered_pps)).collect();
    for link in mapped.map.iter_mut().flat_map(|map| &mut map.links) {
        link.load_pps = link.targets.iter().map(|name| delivered[&**name]).sum();
        link.full = link.load_pps >= FULL * link.capacity_pps;
    }
    first.notes.push(RunNote::BeforeMap.to_string());
    RunResult { map: mapped.map, interrupted: mapped.interrupted, ..first }
}
