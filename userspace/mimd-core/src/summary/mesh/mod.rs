//! Reads the paths of a mesh, and its trials, into what a result says of its hosts.

mod trouble;
mod verdict;

use std::collections::BTreeSet;

use super::{Observed, limit, observed::driver_drops, port};
use crate::{
    evidence::{Chart, ChartedPort, Doubt, HostTrouble, PortDoubt},
    packing::{self, Constraint},
    result::{Finding, HostResult, LinkEnds, RunResult, State, Verdict},
    statistics::median,
    target::{Load, Side, paths_by_host},
    words,
};
pub(super) use trouble::{is_explained, troubles};
pub(super) use verdict::{judge_ports, judge_totals};

/// A host is slow if its port carries under this share of the median.
pub(crate) const SLOW_HOST: f64 = 0.9;
/// A port is the limit of its paths if the other links leave them so many times as much.
const OWN: f64 = 1.05;

fn hosts(run: &Observed) -> Option<&[Load]> {
    Some(&run.targets.first()?.load.mesh.as_ref()?.hosts)
}

/// By host, what it dropped on its way out. A full port drops as any link does, and that is left out.
pub(super) fn own_drops(run: &Observed) -> impl Iterator<Item = u64> {
    run.hosts.iter().enumerate().map(|(host, contact)| {
        let Some(sender) = &contact.sender else { return 0 };
        let mut ports = run.chart.iter().flat_map(|chart| &chart.ports);
        let pps = ports
            .find(|port| (port.host, port.side) == (host, Side::Out))
            .and_then(|port| port.pps);
        let line = port::narrowest(sender, run.settings.frame_size);
        let is_full =
            pps.zip(line).is_some_and(|(pps, line)| pps >= port::REACHED.start * line.pps);
        if is_full { 0 } else { driver_drops(sender) }
    })
}

/// Where the link of these `paths` lies, if they are a mesh's.
pub(super) fn link_ends(run: &Observed, chart: &Chart, paths: &[usize]) -> Option<LinkEnds> {
    let hosts = hosts(run)?;
    let ends = |side: Side| {
        let own = paths.iter().filter_map(|&path| run.targets[path].load.mesh.as_ref());
        BTreeSet::from_iter(own.map(|path| path.host(side)))
    };
    let [from, to] = [Side::Out, Side::In].map(ends);
    let is_its_port = |port: &&ChartedPort| {
        let own = if port.side == Side::Out { &from } else { &to };
        own.iter().eq([&port.host])
            && port.upper_pps.is_some()
            && 2 * paths.len() > port.paths.len()
    };
    let port = chart.ports.iter().find(is_its_port);
    let [from, to] =
        [from, to].map(|own| Vec::from_iter(own.iter().map(|&host| hosts[host].name.clone())));
    let name = match port {
        Some(port) => words::port(&hosts[port.host].name, port.side),
        None => words::trunk(&from, &to),
    };
    Some(LinkEnds { name, from, to, is_port: port.is_some() })
}

/// One port, with what may be said of it.
struct Judged<'a> {
    port: &'a ChartedPort,
    /// Why its upper bound may not be held against its host.
    doubt: Option<PortDoubt>,
}

/// Whether `port` itself held its paths back. Where links beyond it did, its own capacity has no bound.
fn is_the_limit(port: &ChartedPort, chart: &Chart) -> bool {
    port.trades && !is_implied(port, chart)
}

/// Whether the other links leave the paths of `port` no more than it carried.
fn is_implied(port: &ChartedPort, chart: &Chart) -> bool {
    let part = |(targets, pps): (&[usize], f64)| {
        let own = targets.iter().filter_map(|path| port.paths.binary_search(path).ok());
        Some(Constraint { targets: own.collect(), pps }).filter(|part| !part.targets.is_empty())
    };
    let is_its_own = |link: &&Constraint| link.targets.iter().all(|path| port.paths.contains(path));
    let links = chart.links.iter().map(|link| &link.measured).filter(|link| !is_its_own(link));
    let opposite =
        chart.ports.iter().filter(|other| other.side != port.side && other.upper_pps.is_some());
    let others = links
        .map(|link| (&link.targets[..], link.pps))
        .chain(opposite.filter_map(|other| Some((&other.paths[..], other.pps?))));
    let most =
        packing::solve(&vec![1.0; port.paths.len()], &Vec::from_iter(others.filter_map(part)));
    most.zip(port.pps).is_some_and(|(most, pps)| most.weighted_pps < OWN * pps)
}

fn doubt_on(
    run: &Observed,
    result: &RunResult,
    port: &ChartedPort,
    drops: &[u64],
) -> Option<PortDoubt> {
    let paths = || port.paths.iter().map(|&path| (&run.targets[path], &result.targets[path]));
    let lost = paths().map(|(_, path)| path.packets.lost).sum();
    let senders = paths().filter_map(|(contact, _)| Some(contact.load.mesh.as_ref()?.from));
    let dropped = match port.side {
        Side::Out => drops[port.host],
        Side::In => paths().filter_map(|(_, path)| path.reflector_drops).sum(),
    };
    let faults = paths()
        .filter(|(_, path)| path.state == State::Ok)
        .map(|(contact, _)| &contact.disturbance);
    let fault = faults.chain(senders.map(|host| &run.hosts[host].disturbance)).flatten().next();
    let copies = paths().any(|(_, path)| path.counts_duplicates);
    Some(match fault {
        _ if result.interrupted => PortDoubt::Run(Doubt::Interrupted),
        _ if limit::explains(dropped, lost) => PortDoubt::OwnDrops,
        _ if port.upper_pps.is_none() => PortDoubt::Unfilled,
        Some(cause) => PortDoubt::Disturbed(cause.clone()),
        None if copies => PortDoubt::Run(Doubt::Window(crate::evidence::WindowFlaw::Duplicates)),
        None => match super::bound::check_hosts(result) {
            Err(reason) => PortDoubt::Run(Doubt::NoBound(reason.to_string())),
            Ok(()) => return None,
        },
    })
}

/// Adds the hosts to the `result` of a mesh, which must have its map and its findings.
pub(super) fn conclude(run: &Observed, result: &mut RunResult) {
    let Some(loads) = hosts(run) else { return };
    let outdated =
        run.chart.as_ref().filter(|_| result.map.as_ref().is_some_and(|map| map.links.is_empty()));
    let chart = outdated.map(Chart::outdated).or_else(|| run.chart.clone()).unwrap_or_default();
    let (drops, frame) = (Vec::from_iter(own_drops(run)), run.settings.frame_size);
    let judged = |port| Judged { port, doubt: doubt_on(run, result, port, &drops) };
    let ports = Vec::from_iter(chart.ports.iter().map(judged));
    let host = |(host, (load, trouble)): (usize, (&Load, Option<HostTrouble>))| {
        let own = Vec::from_iter(ports.iter().filter(|own| own.port.host == host));
        let of = |side| own.iter().find(|own| own.port.side == side);
        let pps = |side| of(side)?.port.pps;
        let is_bound = |own: &&&Judged| {
            own.doubt.is_none() && (own.port.paths.len() == 1 || is_the_limit(own.port, &chart))
        };
        let upper = |side| of(side).filter(is_bound)?.port.upper_pps;
        let expected = run.settings.contract_alone(load);
        let judgement = expected.map(|pps| judge(result, &chart, &own, pps, trouble.is_some()));
        let contact = run.hosts.get(host).cloned().unwrap_or_default();
        HostResult {
            name: load.name.clone(),
            address: contact.address.map(|address| address.to_string()),
            state: match trouble {
                None => State::Ok,
                Some(HostTrouble::Lost { .. } | HostTrouble::Silent) => State::Lost,
                Some(_) => State::Unreachable,
            },
            trouble: trouble.map(|trouble| words::on_host(&load.name, &trouble)),
            out_pps: pps(Side::Out),
            in_pps: pps(Side::In),
            out_bps: pps(Side::Out).map(|pps| pps * frame.bits()),
            in_bps: pps(Side::In).map(|pps| pps * frame.bits()),
            out_upper_bound_pps: upper(Side::Out),
            in_upper_bound_pps: upper(Side::In),
            expect_alone_pps: expected,
            verdict: judgement.clone().map(|judgement| judgement.unwrap_or(Verdict::Inconclusive)),
            doubt: judgement.and_then(Result::err).map(|doubt| doubt.to_string()),
            expect_pps: load.expect.map(|rate| rate.pps(frame)),
            sender: contact.sender,
        }
    };
    let hosts = Vec::from_iter(loads.iter().zip(troubles(run)).enumerate().map(host));
    let slow = slow_hosts(result, loads, &chart, &ports);
    name_hosts(result);
    result.findings.splice(..0, slow);
    result.notes.splice(..0, trouble::notes(run, &hosts));
    (result.even_pps, result.even_bps) =
        (chart.even_pps, chart.even_pps.map(|pps| pps * frame.bits()));
    result.hosts = hosts;
}

/// The verdict on a host whose `ports` are each to carry `pps`, or why there is none.
fn judge(
    result: &RunResult,
    chart: &Chart,
    ports: &[&Judged],
    pps: f64,
    is_troubled: bool,
) -> Result<Verdict, PortDoubt> {
    let of_port = |&&Judged { port, ref doubt }: &&Judged| match (port.is_kept, doubt.clone()) {
        (true, Some(doubt @ PortDoubt::Run(Doubt::Window(_)))) => Err(doubt),
        (true, _) => super::hosts::doubt_on(result, pps)
            .map_or(Ok(Verdict::Met), |doubt| Err(PortDoubt::Run(doubt))),
        (_, Some(doubt)) => Err(doubt),
        _ if port.pps > Some(OWN * pps) => Err(PortDoubt::Unkept),
        _ if port.upper_pps >= Some(pps) => Err(PortDoubt::Run(Doubt::TooClose)),
        _ if !is_the_limit(port, chart) => Err(PortDoubt::Beyond),
        _ => super::verdict::doubt_from_findings(result)
            .map_or(Ok(Verdict::NotMet), |doubt| Err(PortDoubt::Run(doubt))),
    };
    let verdicts = Vec::from_iter(ports.iter().map(of_port));
    if is_troubled {
        Err(PortDoubt::Trouble)
    } else if verdicts.contains(&Ok(Verdict::NotMet)) {
        Ok(Verdict::NotMet)
    } else {
        let first = if ports.is_empty() { Err(PortDoubt::Unfilled) } else { Ok(Verdict::Met) };
        verdicts.into_iter().fold(first, Result::and)
    }
}

/// One finding for each host that is slow either way, the slowest first.
fn slow_hosts(result: &RunResult, hosts: &[Load], chart: &Chart, ports: &[Judged]) -> Vec<Finding> {
    let usual = [Side::Out, Side::In].map(|side| {
        median(chart.ports.iter().filter(|port| port.side == side).filter_map(|port| port.pps))
    });
    let slow = |&Judged { port, ref doubt }: &Judged| {
        let (pps, usual) = port.pps.zip(usual[port.side as usize])?;
        let is_slow = pps < SLOW_HOST * usual && doubt.is_none() && is_the_limit(port, chart);
        is_slow.then_some((port.side, pps, usual))
    };
    let of_host = |(host, load): (usize, &Load)| {
        let own = Vec::from_iter(ports.iter().filter(|own| own.port.host == host).filter_map(slow));
        let share = own.iter().map(|(_, pps, usual)| pps / usual).reduce(f64::min)?;
        Some((share, words::slow_host(result, &load.name, &own)))
    };
    let mut found = Vec::from_iter(hosts.iter().enumerate().filter_map(of_host));
    found.sort_by(|a, b| a.0.total_cmp(&b.0));
    found.into_iter().map(|(_, finding)| finding).collect()
}

/// Gives each finding on paths the hosts at their ends.
fn name_hosts(result: &mut RunResult) {
    for finding in &mut result.findings {
        let hosts = finding.targets.iter().flat_map(|path| path.split('>')).map(String::from);
        finding.hosts = BTreeSet::from_iter(hosts).into_iter().collect();
    }
}

/// The places of each host's paths, out and in.
fn paths_of_hosts(run: &Observed) -> [Vec<Vec<usize>>; 2] {
    [Side::Out, Side::In]
        .map(|side| paths_by_host(run.targets.iter().map(|contact| &contact.load), side))
}
