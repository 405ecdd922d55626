//! What a result says of the hosts of a mesh.

use std::fmt::{self, Display};

use super::findings::list;
use crate::{
    evidence::{Doubt, HostTrouble, PortDoubt, RunNote},
    input::quote,
    result::{Finding, HostResult, RunResult, TargetResult, Verdict},
    target::{Side, fold_names},
    units::format_rate,
};

/// A sentence gives the figures of so many hosts, and counts the rest.
const MOST_HOSTS: usize = 5;
/// One side of a link is spelt out in up to so many characters.
const LONGEST_SIDE: usize = 60;

fn way(side: Side) -> &'static str {
    if side == Side::Out { "out" } else { "in" }
}

fn rate(result: &RunResult, pps: f64) -> String {
    format_rate(pps * result.settings.frame_size.bits(), "bit/s")
}

pub(crate) fn port(host: &str, side: Side) -> String {
    format!("the port of {host}, {}", way(side))
}

pub(crate) fn trunk(from: &[String], to: &[String]) -> String {
    let side = |hosts: &[String], other: &[String]| match fold_names(hosts) {
        names if names.len() <= LONGEST_SIDE => names,
        _ if hosts.len() > other.len() => format!("{} other hosts", hosts.len()),
        _ => format!("{} and {} more", hosts[0], hosts.len() - 1),
    };
    format!("the link from {} to {}", side(from, to), side(to, from))
}

pub(crate) fn on_host(name: &str, trouble: &HostTrouble) -> String {
    let name = quote(name);
    match trouble {
        HostTrouble::Absent(cause) => format!("{name} took no part: {cause}."),
        HostTrouble::Lost { at, cause } => format!("{name} was lost after {at:.1} s: {cause}."),
        HostTrouble::Closed { port, cause } => {
            format!(
                "{name} got no load from any host: {cause}. Does a firewall keep UDP port {port} of it closed?"
            )
        }
        HostTrouble::CutOff(cause) => {
            format!(
                "{name} reached none of the hosts that others reach: {cause}. Does a firewall keep its UDP in?"
            )
        }
        HostTrouble::Silent => format!("All paths to or from {name} fell silent during the run."),
    }
}

pub(crate) fn at_host(name: &str, note: &RunNote) -> String {
    format!("At {}: {note}", quote(name))
}

/// For a host that is slow on these sides, each with its rate and the median.
pub(crate) fn slow_host(result: &RunResult, name: &str, sides: &[(Side, f64, f64)]) -> Finding {
    let clause = |&(side, pps, usual): &(Side, f64, f64)| {
        let share = 100.0 * pps / usual;
        format!(
            "{} {}, which is {share:.0}% of the median host's {}",
            rate(result, pps),
            way(side),
            rate(result, usual)
        )
    };
    let clauses = Vec::from_iter(sides.iter().map(clause)).join(", and ");
    Finding {
        kind: Finding::SLOW_HOST.into(),
        hosts: vec![name.into()],
        sentence: format!("The port of {} is slow: it carries {clauses}.", quote(name)),
        delivered_pps: sides.iter().map(|own| own.1).reduce(f64::min),
        ..Finding::default()
    }
}

/// A clause that reads on from "since".
impl Display for PortDoubt {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Trouble => f.write_str("it was not measured throughout"),
            Self::Unfilled => f.write_str(
                "its port was not filled: a host's processor, a cap or the time was the limit",
            ),
            Self::Unkept => f.write_str(
                "its port carried enough for a moment, but no trial delivered that for a second",
            ),
            Self::Beyond => {
                f.write_str("its partners' ports, or a link on the way, carry no more than it did")
            }
            Self::OwnDrops => {
                f.write_str("it dropped packets itself, which passes for a slow port")
            }
            Self::Disturbed(cause) => f.write_str(cause),
            Self::Run(doubt) => doubt.fmt(f),
        }
    }
}

/// On the ports' contracts. Either end of the path `pair` is short, if there is one.
pub(crate) fn on_ports(
    result: &RunResult,
    verdict: Verdict,
    pair: Option<&TargetResult>,
) -> String {
    let those =
        |verdict| Vec::from_iter(result.hosts.iter().filter(|host| host.verdict == Some(verdict)));
    let [met, short, open] = [Verdict::Met, Verdict::NotMet, Verdict::Inconclusive].map(those);
    let shortfall = |host: &&HostResult| {
        let expected = host.expect_alone_pps.unwrap_or_default();
        let sides = [
            (Side::Out, host.out_pps, host.out_upper_bound_pps),
            (Side::In, host.in_pps, host.in_upper_bound_pps),
        ];
        let short = sides.into_iter().filter(|side| side.2.is_some_and(|most| most < expected));
        let rates = short.map(|(side, pps, _)| {
            format!("{} {}", rate(result, pps.unwrap_or_default()), way(side))
        });
        let rates = Vec::from_iter(rates).join(" and ");
        format!(
            "the port of {} carries {rates}, of the {} expected",
            quote(&host.name),
            rate(result, expected)
        )
    };
    let mut clauses = Vec::from_iter(short.iter().take(MOST_HOSTS).map(shortfall));
    clauses.extend(
        (short.len() > MOST_HOSTS).then(|| format!("{} more fall short", short.len() - MOST_HOSTS)),
    );
    if let Some(path) = pair {
        clauses.push(format!(
            "a port at one end of {}, or a link between, carries less than is expected",
            quote(&path.name)
        ));
    } else if let Some(first) = open.first() {
        let alike =
            open.iter().filter(|host| host.doubt == first.doubt).map(|host| host.name.clone());
        let (names, doubt) = (Vec::from_iter(alike), first.doubt.as_deref().unwrap_or_default());
        clauses.push(format!("nothing is settled for {}, since {doubt}", list(&names)));
        clauses.extend(
            (open.len() > names.len())
                .then(|| format!("nor for {} more", open.len() - names.len())),
        );
    }
    let all = met.len() + short.len() + open.len();
    let some =
        if met.len() == all { format!("all {all}") } else { format!("{} of {all}", met.len()) };
    clauses.extend(
        (!met.is_empty())
            .then(|| format!("{some} hosts' ports carried their contracts for a second")),
    );
    format!(
        "{} in {}, {}.",
        opening(verdict),
        result.settings.frame_size.frames(),
        clauses.join("; ")
    )
}

fn opening(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::NotMet => "Not met: with 99% confidence and",
        Verdict::Inconclusive => "Inconclusive:",
        Verdict::Met => "Met:",
    }
}

/// On the totals that hosts were `promised`. A `judgement` that they are not met holds the most that fits.
pub(crate) fn on_totals(
    result: &RunResult,
    promised: f64,
    short: &[String],
    judgement: Result<Option<f64>, Doubt>,
) -> String {
    let frames = result.settings.frame_size.frames();
    let contracts = format!("the hosts' contracts of {} together", rate(result, promised));
    match judgement {
        Ok(None) => {
            format!("Met: in {frames}, the network delivered {contracts}, all at the same time.")
        }
        Ok(Some(most)) => format!(
            "{} in {frames}, the links carry at most {} of {contracts}; {} got less.",
            opening(Verdict::NotMet),
            rate(result, most),
            list(short)
        ),
        Err(doubt) => format!("Inconclusive: nothing is settled of {contracts}, since {doubt}."),
    }
}
