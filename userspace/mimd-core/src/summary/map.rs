//! Reads what a run's trials found into its result.

use std::collections::HashMap;

use super::{
    Observed, SHORTEST_PROMISE, alone, bound, dual::CONFIDENCE, findings, latency, limit, nic,
    port, window::Timeline,
};
use crate::{
    evidence::{
        Chart, ChartedLink, ChartedTarget, Discovery, FALL, LinkKind, MapGap, NoBound, OwnLimit,
        Scouting, Softness,
    },
    packing::{self, Constraint},
    result::{
        Checks, FairLoss, Finding, Limit, Map, MapLink, Method, RunResult, State, TargetResult,
        UpperBound, Window,
    },
    settings::Direction,
};

/// A link is full from this share of its capacity on.
const FULL: f64 = 0.96;
/// Rates explain an optimum from this share of it on.
const EXPLAINED: f64 = 0.95;
/// A price is taken over an upgrade by this share. A smaller one would price measuring error.
const UPGRADE: f64 = 0.05;
/// Our own limits hold the total down if they take this share off the optimum.
const HELD_DOWN: f64 = 0.01;
/// Bounds this close need no longer run, and others one that is so many times as long.
const CLOSE: f64 = 1.06;
const LONGER: f64 = 3.0;

/// Adds to the rates of `result` what follows from the trials that `measured` its links.
pub(super) fn conclude(
    run: &Observed,
    measured: &Chart,
    timeline: &Timeline,
    result: &mut RunResult,
) {
    let values = values(result);
    // Links that have shrunk since their trials are no longer the network's, but they still bound it.
    let stayed_low =
        |_: &f64| result.weighted_pps < (1.0 - FALL) * optimum(measured, &values, |_| true);
    let fell_at = measured.fell_at.filter(stayed_low);
    let has_shrunk = fell_at.is_some()
        || (timeline.fell && timeline.changed_at.is_some() && timeline.dip.is_none());
    // A load that fills buffers does not start over as a hold does.
    let has_grown = run.settings.bufferbloat
        && (1.0 - FALL) * result.weighted_pps > optimum(measured, &values, |_| true);
    let outdated = (has_shrunk || has_grown).then(|| measured.outdated());
    let chart = outdated.as_ref().unwrap_or(measured);
    for (target, charted) in result.targets.iter_mut().zip(&chart.targets) {
        (target.alone_pps, target.busy) = (charted.alone_pps, charted.is_busy);
    }
    // Under the planner's caps a flow need not push, so the links tell what held it back.
    let charted = nic::allow_for_pauses(run, limited_by(run, result, chart, &values));
    result.limited_by = match result.limited_by {
        Limit::Cap if chart.was_capped => charted,
        Limit::None => charted,
        Limit::Sender
            if chart
                .own_port
                .as_ref()
                .is_some_and(|own| result.rates.delivered_pps >= port::REACHED.start * own.pps) =>
        {
            Limit::Network
        }
        ruled => ruled,
    };
    result.settled = result.limited_by != Limit::None;
    result.changed_at_s = result.changed_at_s.or(fell_at).or(chart.changed_at);
    result.checks = Some(checks(chart));
    result.findings = findings::worded(run, result, &discoveries(run, chart));
    result.map = Some(map(run, result, chart, &values));
    result.set_upper_bound(upper_bound(run, result, measured, &values));
    result.suggested_duration_s = suggested_duration(result, chart);
    let largest = optimum(chart, &values, |_| true);
    let is_proven = chart.proven >= EXPLAINED && largest.is_finite();
    if let Some(fair) = result.proportional.as_mut().filter(|_| is_proven) {
        fair.cost = Some((1.0 - result.weighted_pps / largest).max(0.0));
    }
    alone::judge_each(result, chart);
    latency::add(run, measured, result);
}

/// By target. One that was not measured to the end has none.
fn values(result: &RunResult) -> Vec<f64> {
    let counts = |target: &TargetResult| {
        target.state == State::Ok && target.stop_s.is_none_or(|stop| stop >= result.elapsed_s)
    };
    result.targets.iter().map(|target| if counts(target) { target.value } else { 0.0 }).collect()
}

/// A longer duration, where the trials ran out of time before the bounds had met.
fn suggested_duration(result: &RunResult, chart: &Chart) -> Option<f64> {
    let is_close =
        result.upper_bound_weighted_pps.is_some_and(|bound| bound <= CLOSE * result.weighted_pps);
    let would_help = chart.gap == Some(MapGap::OutOfTime)
        && matches!(result.limited_by, Limit::Network | Limit::None)
        && result.map.as_ref().is_some_and(|map| map.doubt.is_none())
        && !is_close;
    would_help.then(|| (LONGER * result.elapsed_s / 10.0).ceil() * 10.0)
}

fn checks(chart: &Chart) -> Checks {
    Checks {
        fair_loss: FairLoss::NotNeeded,
        bundle_members: findings::widest_bundle(chart.fewest_ports.unwrap_or(0)),
        scouted: chart
            .fewest_ports
            .map_or(chart.own_port.is_some(), |ports| ports > Scouting::FEWEST),
        more_flows_may_get_more: chart.own_limits.iter().any(|limit| limit.1 == OwnLimit::Flows),
    }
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

fn limited_by(run: &Observed, result: &RunResult, chart: &Chart, values: &[f64]) -> Limit {
    let allowed = optimum(chart, values, |_| true);
    let holds_down = |kind| {
        chart.own_limits.iter().any(|limit| limit.1 == kind)
            && optimum(chart, values, |other| other != kind) > (1.0 + HELD_DOWN) * allowed
    };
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
    } else if !chart.was_held
        && (chart.proven.max(result.weighted_pps / allowed) < EXPLAINED
            || allowed.is_infinite()
            || allowed <= 0.0)
    {
        Limit::None
    } else {
        Limit::Network
    }
}

fn map(run: &Observed, result: &RunResult, chart: &Chart, values: &[f64]) -> Map {
    let allowed = optimum(chart, values, |_| true);
    let link = |(place, charted): (usize, &ChartedLink)| {
        let Constraint { targets, pps } = &charted.measured;
        let crossing = || targets.iter().map(|&target| &result.targets[target]);
        let upgraded = Constraint { targets: targets.clone(), pps: pps * (1.0 + UPGRADE) };
        let links = measured(chart)
            .enumerate()
            .map(|(at, link)| if at == place { &upgraded } else { link });
        let links = links.chain(chart.own_limits.iter().map(|limit| &limit.0));
        let is_weighed = !run.settings.is_mesh || chart.links.len() <= packing::MOST_WEIGHED;
        let gained = is_weighed.then(|| packing::solve(values, links)).flatten();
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
            own_port: charted.kind == LinkKind::OwnPort,
            both_ways: charted.kind == LinkKind::BothWays,
            ends: super::mesh::link_ends(run, chart, targets),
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
    let gap =
        run.met_other_run().then_some(MapGap::OtherRun).or(charted).or(match result.limited_by {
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

fn discoveries(run: &Observed, chart: &Chart) -> Vec<Discovery> {
    let mut found = Vec::from_iter(chart.varying.iter().cloned().map(Discovery::Varying));
    found.extend(chart.own_port.clone().map(Discovery::OwnPort));
    let open = chart.own_limits.iter().filter(|limit| limit.1 == OwnLimit::Flows);
    let open: HashMap<usize, f64> = open
        .flat_map(|(limit, _)| limit.targets.iter().map(|&target| (target, limit.pps)))
        .collect();
    for (target, charted) in chart.targets.iter().enumerate() {
        let alone_pps = charted.alone_pps.unwrap_or(0.0);
        found.extend((charted.is_busy == Some(true)).then_some(Discovery::Busy(target, alone_pps)));
        if let Some(pps) = charted.wider_pps {
            found.push(Discovery::WiderUnused(target, [alone_pps, pps]));
            continue;
        }
        let rises = charted.soft.filter(|soft| soft.kind != Softness::Falling);
        found.extend(rises.map(|soft| Discovery::Soft(target, soft)));
        let (flows, held_to) = (charted.flows, open.get(&target));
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
    // The links were measured at other times than a mere outage under the rule, and each target was heard then.
    bound::check_counts(run, result, |target| {
        let contact = &run.targets[target];
        !contact.faults.is_empty()
            || contact.disturbance.is_some()
            || result.targets[target].counts_duplicates
    })?;
    // Under a cap on delay, a busy line has no link, and takes nothing from what was measured of the others.
    if nic::has(&result.findings, Finding::OTHER_TRAFFIC) && run.settings.delay_cap().is_none() {
        return Err(NoBound::OtherTraffic);
    } else if !chart.varying.is_empty() {
        return Err(NoBound::Varying);
    }
    let falls =
        |charted: &ChartedTarget| charted.soft.is_some_and(|soft| soft.kind == Softness::Falling);
    if let Some(target) = chart.targets.iter().position(falls) {
        return Err(NoBound::Collapses(result.targets[target].name.clone()));
    }
    if let Some(MapGap::Missing(name)) = &chart.gap {
        let is_guarded =
            |found: &Finding| found.blocked_at_pps.is_some() && found.targets.contains(name);
        let reason = if result.findings.iter().any(is_guarded) {
            NoBound::Guarded
        } else {
            NoBound::Missing
        };
        return Err(reason(name.clone()));
    } else if limit::driver_dropped(run) {
        return Err(NoBound::Sender);
    } else if result.targets.iter().any(limit::reflector_dropped) {
        return Err(NoBound::Reflector);
    }
    bound::check_drops_read(result)
}

/// The optimum of the links alone, each at its highest. It holds whatever our own limits were, and however
/// many links are missing.
fn upper_bound(
    run: &Observed,
    result: &RunResult,
    chart: &Chart,
    values: &[f64],
) -> Result<(f64, UpperBound), NoBound> {
    check_links(run, result, chart)?;
    let name = |target: usize| result.targets[target].name.clone();
    if let Some(target) = (0..values.len())
        .find(|&target| values[target] > 0.0 && !measured(chart).any(|link| link.has(target)))
    {
        let own = chart
            .own_limits
            .iter()
            .filter(|limit| limit.0.has(target))
            .min_by(|a, b| a.0.pps.total_cmp(&b.0.pps));
        return Err(match own.map(|limit| limit.1) {
            _ if chart.targets[target].is_busy == Some(true) => NoBound::OtherTraffic,
            Some(OwnLimit::Cap) => NoBound::Cap,
            Some(OwnLimit::Sender) if result.direction == Direction::Reverse => NoBound::Reflector,
            Some(OwnLimit::Sender) => NoBound::Sender,
            Some(OwnLimit::Guard) => NoBound::Guarded(name(target)),
            Some(OwnLimit::Flows) => NoBound::MoreFlows,
            None if result.limited_by == Limit::Sender => NoBound::Sender,
            None if chart.gap == Some(MapGap::OutOfBytes) => NoBound::OutOfBytes,
            None if chart.gap == Some(MapGap::Changed) => NoBound::LateChange,
            Some(OwnLimit::Doubtful) | None => NoBound::Unmapped(name(target)),
        });
    }
    // Only the hold shows that the links are still what they were.
    let pause = run.survey.as_ref().and_then(|survey| survey.pause.as_ref());
    let shortest = if result.interrupted { SHORTEST_PROMISE / 2.0 } else { 0.0 };
    let latest = (result.window.start_s + result.bin_s / 2.0).min(result.window.end_s - shortest);
    if pause.is_some_and(|pause| pause.end > latest) {
        return Err(NoBound::TooShort);
    } else if chart.awaits_recheck {
        return Err(NoBound::MeasuredOnce);
    }
    let links: Vec<Constraint> = chart.links.iter().map(ChartedLink::at_most).collect();
    let bound = packing::solve(values, &links).ok_or(NoBound::Contradiction)?;
    // The rule may since have delivered more than one of the links allows.
    let mut listed = result.map.iter().flat_map(|map| &map.links);
    if bound.weighted_pps < result.weighted_pps
        || listed.any(|link| link.load_pps > link.upper_bound_pps)
    {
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
    // The optimum of no target at all is a negative zero.
    Ok((bound.weighted_pps.abs(), details))
}

/// The places in the map of some links that alone keep the total under `expected`, with none to spare. This host's
/// own port is never among them.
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
    let listed =
        result.map.iter().flat_map(|map| &map.links).enumerate().filter(|(_, link)| !link.own_port);
    let (places, links): (Vec<usize>, Vec<Constraint>) =
        listed.map(|(place, link)| (place, constraint(link))).unzip();
    let essential = packing::essential(&vec![1.0; result.targets.len()], &links, expected);
    essential.into_iter().flatten().map(|link| places[link]).collect()
}
