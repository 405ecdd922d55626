//! Verdicts as sentences, and reasons as clauses that read on from "since".

use std::fmt::{self, Display};

use super::findings::list_of;
use crate::{
    evidence::{Doubt, Judgement, NoBound, NoConfirmation, WindowFlaw},
    input::quote,
    result::{RunResult, State},
    settings::Direction,
    target::Proto,
    units::{Rate, format_rate},
};

const SHARES: &str = "a path's share of this total is not that path's own capacity";
/// A verdict names so many of the targets that it does not cover, and counts the rest.
const MOST_LEFT_OUT: usize = 12;

/// The verdict on `expected` in one sentence, in the unit of `expected`.
pub(crate) fn statement(result: &RunResult, expected: Rate, judgement: &Judgement) -> String {
    let frame = result.settings.frame_size;
    let show = |pps: f64| match expected {
        Rate::Packets(_) => format_rate(pps, "pps"),
        Rate::Bits(_) => format_rate(pps * frame.bits(), "bit/s"),
    };
    let (got, wanted) = (show(result.rates.delivered_pps), show(expected.pps(frame)));
    let load = load(result);
    let delivered = format!("the network delivered {got} {load}, against {wanted} expected");
    match judgement {
        Judgement::Met => {
            let held = result.held_s.map(|seconds| format!(", and that held for {seconds:.1} s"));
            format!("Met: {delivered}{}; {SHARES}.", held.unwrap_or_default())
        }
        Judgement::NotMet { most_pps, confidence, blamed } => format!(
            "Not met: with {:.0}% confidence, {}, at most {} was available to this test {load} ({got} was \
             delivered), against {wanted} expected; what other traffic took from the same links is not \
             counted, and {SHARES}.{}",
            100.0 * confidence,
            result.grounds().unwrap_or_default(),
            show(*most_pps),
            super::map::blame(result, blamed, show),
        ),
        Judgement::Between { most_pps } => format!(
            "Inconclusive: {delivered}, but up to {} may be possible{}; {SHARES}.",
            show(*most_pps),
            match &result.map {
                _ if result.suggested_duration_s.is_some() => ", and a longer run narrows that gap",
                Some(map) if map.links.iter().any(|link| link.both_ways) =>
                    " while the other direction is idle",
                _ => "",
            }
        ),
        Judgement::Unsettled(doubt) => {
            format!("Inconclusive: {delivered}, but that settles nothing, since {doubt}; {SHARES}.")
        }
    }
}

/// The statement of a merged result whose senders, each named, did not expect the same packet rate.
pub(crate) fn different_expectations(
    result: &RunResult,
    senders: &[(&str, Option<f64>)],
) -> String {
    let expectation = |&(name, pps): &(&str, Option<f64>)| {
        format!("{} {}", quote(name), pps.map_or("none".into(), |pps| format_rate(pps, "pps")))
    };
    format!(
        "Inconclusive: the network delivered {} {}, but the senders were not given the same --expect ({}); give 'mimd-xdp report' the total with --expect.",
        format_rate(result.rates.delivered_pps, "pps"),
        load(result),
        senders.iter().map(expectation).collect::<Vec<_>>().join(", ")
    )
}

fn load(result: &RunResult) -> String {
    let frames = result.settings.frame_size.frames();
    let to = result.direction.preposition();
    let in_state = |state: State| -> Vec<String> {
        let targets = result.targets.iter().filter(|target| target.state == state);
        targets.map(|target| target.name.clone()).collect()
    };
    let mut load = match result.targets.iter().filter(|target| target.state == State::Ok).count() {
        1 => format!("in {frames} {to} 1 target"),
        count => format!("in {frames} {to} {count} targets at once"),
    };
    if let Some(merged) = result.merged.as_ref().filter(|merged| merged.parts.len() > 1) {
        load += &match result.direction {
            Direction::Forward => format!(", from {} senders", merged.parts.len()),
            Direction::Reverse => format!(", to {} receivers", merged.parts.len()),
        };
    }
    if result.targets.iter().any(|target| target.proto == Proto::Stamp) {
        load += " (round-trip, for STAMP targets)";
    }
    let left_out = [
        (in_state(State::Unreachable), "could not be measured"),
        (in_state(State::FrameTooBig), "cannot take such frames"),
        (in_state(State::Lost), "stopped answering"),
        (
            result.merged.as_ref().map_or(Vec::new(), |merged| merged.missing.clone()),
            "gave no result",
        ),
    ];
    let clauses = left_out.iter().filter(|(names, _)| !names.is_empty());
    let clauses: Vec<String> =
        clauses.map(|(names, what)| format!("{} {what}", list_of(names, MOST_LEFT_OUT))).collect();
    if !clauses.is_empty() {
        load += &format!(" ({})", clauses.join("; "));
    }
    load
}

impl Display for NoBound {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&match self {
            Self::Missing(name) => format!("{} was not measured throughout", quote(name)),
            Self::Part => "one sender's losses say nothing of a test from several".into(),
            Self::Disturbed(cause) => cause.clone(),
            Self::TargetDisturbed { name, cause } => format!("{} was disturbed ({cause})", quote(name)),
            Self::DropsUnread(name) => format!("what the reflector of {} dropped itself is unknown", quote(name)),
            Self::Paused => "PAUSE frames held load back, which no loss shows".into(),
            Self::OtherRun => "another run loaded a reflector at the same time".into(),
            Self::OwnHost => "the load never left this machine".into(),
            Self::RoundTrip(name) => format!("the loss of {} is round-trip, and may be on the way back or in its STAMP reflector", quote(name)),
            Self::Classes => "targets differ in DSCP, so their loss need not be fair".into(),
            Self::Fixed(name) => format!("{} has a fixed rate", quote(name)),
            Self::Sender => "the sender was the limit".into(),
            Self::Reflector => "a reflector was the limit".into(),
            Self::Cap => "a cap held rates down".into(),
            Self::Unsettled => "rates had not settled".into(),
            Self::LateChange => "the load or the network changed at the very end of the run".into(),
            Self::Contradiction => "the losses seen do not fit a fair network that stays the same".into(),
            Self::ShortQueue => "far more was delivered earlier, at high loss: a queue is very short, other traffic gives way, or the network slowed late in the run".into(),
            Self::FewLosses(name) => format!("{} lost too few packets to tell congestion from background loss", quote(name)),
            Self::Unscouted(name) => format!("the run was too short to check that more flows to {} get no more", quote(name)),
            Self::Prefix(name) => format!("only a sample of the load to {} goes all the way (hops=)", quote(name)),
            Self::Unmapped(name) => format!("no link on the path of {} was filled and measured", quote(name)),
            Self::Objective => "the run sought fair rates, and not the largest total".into(),
            Self::OtherTraffic => "other traffic took a part of a link".into(),
            Self::Varying => "a link's capacity kept changing".into(),
            Self::OutOfBytes => "--max-bytes left too little to measure the links".into(),
            Self::MeasuredOnce => "the run ended before a link could be measured a second time, so it may have grown".into(),
            Self::Collapses(name) => format!("the path of {} delivered less the more it was sent, as where packets are cut into fragments", quote(name)),
            Self::MoreFlows => "more flows may get more".into(),
            Self::Guarded(name) => format!("{} may be behind a flood guard", quote(name)),
            Self::TooShort => "the run was too short".into(),
        })
    }
}

impl Display for WindowFlaw {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Duplicates => "duplicates count as delivered, and hide loss",
            Self::BurstAllowance => "the run was too short to tell capacity from a burst allowance",
            Self::Change => "the network changed within the measured window, or just after it",
        })
    }
}

impl Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Window(flaw) => flaw.fmt(f),
            Self::Mix => f.write_str("the lost frames may have been the largest of the mix"),
            Self::Skew => {
                f.write_str("the senders' clocks may differ by enough to account for the margin")
            }
            Self::Interrupted => f.write_str("the run was interrupted"),
            Self::NoBound(reason) => f.write_str(reason),
            Self::Stopped(name) => write!(f, "{} stopped before the end", quote(name)),
            Self::Capped => {
                f.write_str("--max-rate, max= or a reflector's limit is under the contracts")
            }
            Self::Uneven => f.write_str("a path delivered more the harder it was pushed, so other traffic may have taken a part of it"),
            Self::CloudAllowance => {
                f.write_str("a machine of the test was over its own cloud allowance")
            }
            Self::NoLinkOverfilled => {
                f.write_str("no link was shown to carry less than its targets were promised")
            }
            Self::Unchecked => f.write_str("the run could not check what its upper bound assumes"),
            Self::OwnHost => NoBound::OwnHost.fmt(f),
            Self::Varying => {
                f.write_str("a link's capacity varied, and at its lowest it carried less")
            }
            Self::Missing(name) => NoBound::Missing(name.clone()).fmt(f),
            Self::TooClose => {
                f.write_str("what arrived is within the error of measuring of the contract")
            }
            Self::OwnPort => f.write_str("this machine's own port, or a shaper on it, carries less than is expected, and the network beyond may carry more"),
            Self::Brief => f.write_str("that rate held for under a second"),
            Self::MaybeBusy(name) => write!(f, "other traffic may have been using the line of {}", quote(name)),
            Self::Shaper => {
                f.write_str("the load passed by a shaper that may give ordinary traffic less")
            }
            Self::UnequalValues => {
                f.write_str("the run maximised unequal values, not plain throughput")
            }
        }
    }
}

impl Display for NoConfirmation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::RunInterrupted => "the run was interrupted",
            Self::TargetMissing => "a target did not answer",
            Self::BackgroundLoss => "a path loses packets whatever the load",
            Self::ReplayInterrupted => "the replay was interrupted",
            Self::TargetFellSilent => "a target stopped answering",
            Self::OutOfBytes => "--max-bytes left too little for the replays",
            Self::AlwaysLoses => "even a third of the rates could not be sent without loss",
        })
    }
}
