//! Findings as sentences, and what a bound rests on.

use super::{hosts, nic};
use crate::{
    evidence::{Block, Discovery, End, Soft, Softness, Varying},
    input::quote,
    result::{FairLoss, Finding, Method, RunResult, State},
    units::format_rate,
};

/// A sentence names so many targets, and counts the rest.
const MOST_NAMES: usize = 4;

pub(super) fn list(names: &[String]) -> String {
    list_of(names, MOST_NAMES)
}

pub(super) fn list_of(names: &[String], most: usize) -> String {
    let named: Vec<String> = names.iter().take(most).map(|name| quote(name)).collect();
    match names.len().saturating_sub(most) {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

pub(crate) fn finding(discovery: &Discovery, result: &RunResult) -> Finding {
    let rate = |pps: f64| format_rate(pps * result.settings.frame_size.bits(), "bit/s");
    let about = |kind: &str, targets: &[usize], sentence: &dyn Fn(String) -> String| {
        let targets: Vec<String> =
            targets.iter().map(|&target| result.targets[target].name.clone()).collect();
        Finding {
            kind: kind.into(),
            sentence: sentence(list(&targets)),
            targets,
            ..Finding::default()
        }
    };
    let behind = |end: &End| match end {
        End::Sender => Vec::new(),
        End::Reflector(targets) => targets.clone(),
    };
    match *discovery {
        Discovery::Paused { ref end, frames, sends } => {
            about(Finding::PAUSE_FRAMES, &behind(end), &|names| {
                nic::paused(end, &names, frames, sends)
            })
        }
        Discovery::OverAllowance(ref end, events) => {
            about(Finding::CLOUD_ALLOWANCE, &behind(end), &|names| {
                nic::over_allowance(end, &names, events)
            })
        }
        Discovery::OwnHost(ref targets) => about(Finding::OWN_HOST, targets, &|names| {
            let has_load = |&target: &usize| result.targets[target].state != State::Unreachable;
            hosts::own_host(&names, targets.iter().any(has_load))
        }),
        Discovery::OwnPort(ref port) => Finding {
            delivered_pps: Some(port.pps),
            ..about("own-port", &[], &|_| hosts::own_port(port.shaper.as_ref(), &rate(port.pps)))
        },
        Discovery::OtherRun(ref targets) => {
            about(Finding::OTHER_RUN, targets, &|names| hosts::other_run(&names))
        }
        Discovery::ShaperBypassed(ref end, ref shaper) => Finding {
            shaper_pps: shaper.as_ref().and_then(|shaper| shaper.pps(result.settings.frame_size)),
            ..about(Finding::SHAPER_BYPASSED, &behind(end), &|names| match shaper {
                Some(shaper) => hosts::own_shaper_bypassed(shaper),
                None => hosts::far_shaper_bypassed(&names),
            })
        },
        Discovery::MoreFlows { target, one_flow_pps, flows, pps, is_open } => Finding {
            one_flow_pps: Some(one_flow_pps),
            flows: Some(flows),
            delivered_pps: Some(pps),
            ..about("per-flow-limit", &[target], &|name| {
                let more = if is_open { ", and more may get more still (flows=)" } else { "" };
                format!(
                    "One flow to {name} gets {}; {flows} flows get {}{more}. A bundle of links, or a limit or a queue for each flow, is on its path, so a single connection will not get the total.",
                    rate(one_flow_pps),
                    rate(pps)
                )
            })
        },
        Discovery::Soft(target, Soft { kind, lossless_pps, pps }) => {
            let (lossless, most) = (rate(lossless_pps), rate(pps));
            let found = match kind {
                Softness::Shared => about(Finding::OTHER_TRAFFIC, &[target], &|name| {
                    format!(
                        "Other traffic shares a queue on the path of {name}. It leaves about {lossless} spare, and a brief push took {most}. The link itself carries more than either."
                    )
                }),
                Softness::Filled => {
                    return about(Finding::OTHER_TRAFFIC, &[target], &|name| {
                        format!(
                            "Other traffic, such as a download, keeps a queue full on the path of {name}. The run took its share by force, and the link itself carries more than was delivered."
                        )
                    });
                }
                _ => about(Finding::UNEVEN_PATHS, &[target], &|name| {
                    let more = if kind == Softness::Rising { " or more" } else { "" };
                    format!(
                        "Packets to {name} begin to wait or be lost at about {lossless}, yet a harder push delivers {most}{more}. They take turns on links of unequal speed, come to a short queue in bursts, or share one with other traffic."
                    )
                }),
            };
            Finding { lossless_pps: Some(lossless_pps), delivered_pps: Some(pps), ..found }
        }
        Discovery::Busy(target, pps) => Finding {
            lossless_pps: Some(pps),
            ..about(Finding::OTHER_TRAFFIC, &[target], &|name| {
                format!(
                    "The line of {name} was busy: other traffic left about {} spare, and the link itself carries more. A radio, or a line on which one frame takes milliseconds, can look the same; a higher --max-delay then tells.",
                    rate(pps)
                )
            })
        },
        Discovery::WiderUnused(target, [pps, wider_pps]) => Finding {
            one_flow_pps: Some(pps / result.targets[target].flows.max(1) as f64),
            delivered_pps: Some(wider_pps),
            ..about("per-flow-limit", &[target], &|name| {
                format!(
                    "{name} gets {}, and more flows got {} or more. A bundle of links, or a limit or a queue for each flow, is on its path. More flows could take from others there, so the run kept to its own (flows= adds some).",
                    rate(pps),
                    rate(wider_pps)
                )
            })
        },
        Discovery::Varying(Varying { ref targets, ref pps }) => Finding {
            lowest_pps: Some(pps.start),
            highest_pps: Some(pps.end),
            ..about(Finding::VARYING_CAPACITY, targets, &|names| {
                format!(
                    "What the link of {names} carries varied between {} and {}, as on a radio or beside traffic that comes and goes.",
                    rate(pps.start),
                    rate(pps.end)
                )
            })
        },
        Discovery::FewFlows { target, flows, pps } => Finding {
            one_flow_pps: Some(pps / flows.max(1) as f64),
            flows: Some(flows),
            delivered_pps: Some(pps),
            ..about("per-flow-limit", &[target], &|name| {
                format!(
                    "With flows={flows}, {name} gets {}, but other flows to it found room, as over a bundle of links or under a limit for each flow. Leave out flows= to see what more of them get.",
                    rate(pps)
                )
            })
        },
        Discovery::FlowQueues(ref targets) => about("unfair-loss", targets, &|names| {
            format!(
                "Light flows to {names} lose nothing at a full link, and more flows get no more: each flow has a queue of its own there."
            )
        }),
        Discovery::FloodGuard(Block { target, pps, lifted_at, .. }) => Finding {
            blocked_at_pps: Some(pps),
            ..about("flood-guard", &[target], &|name| {
                let (at, pps) = (rate(pps), format_rate(pps, "pps"));
                match lifted_at {
                    Some(time) => format!(
                        "{name} fell silent as its rate rose to {at} ({pps}), and answered again at {time:.1} s, as behind a flood guard. The run then stayed below that rate."
                    ),
                    None => format!(
                        "{name} fell silent as its rate rose to {at} ({pps}), and stayed so. A flood guard may have blocked it; wait, and try --max-rate at half that rate."
                    ),
                }
            })
        },
    }
}

/// A part's `sentence` in a merged result.
pub(crate) fn from_sender(sender: &str, sentence: &str) -> String {
    format!("From {}: {sentence}", quote(sender))
}

/// One finding in place of `findings`, which are of one kind.
pub(crate) fn further_findings(findings: &[Finding]) -> Finding {
    let targets: Vec<String> =
        findings.iter().flat_map(|finding| finding.targets.clone()).collect();
    let sentence = format!("The same was found for {}.", list(&targets));
    Finding { kind: findings[0].kind.clone(), targets, sentence, ..Finding::default() }
}

impl RunResult {
    /// What the upper bound rests on, as a clause that reads on from "with 99% confidence".
    pub fn grounds(&self) -> Option<String> {
        let bound = self.upper_bound.as_ref()?;
        let fair = format!("if loss is fair to {:.1}%", 100.0 * bound.unfairness_allowance);
        Some(match (bound.method, self.checks.map(|checks| checks.fair_loss)) {
            (Method::Plateau, _) => "since the total stayed flat as more was offered".into(),
            (Method::Map, _) => "from the links that the run filled".into(),
            (_, Some(FairLoss::Passed)) => format!("{fair}, as it was seen to be"),
            (_, Some(FairLoss::NotNeeded)) => "from the losses of its one target".into(),
            (_, Some(_)) if self.merged.is_some() => {
                format!("{fair}, which cannot be checked between senders")
            }
            (_, Some(_)) => format!("{fair}, which was not checked"),
            (_, None) => fair,
        })
    }

    /// What the run did to test its assumptions, in one line.
    pub fn checked(&self) -> Option<String> {
        let checks = self.checks?;
        let flows = match checks.bundle_members {
            _ if checks.more_flows_may_get_more => "more flows may get more".into(),
            ..=1 => "whether more flows would get more is unknown".into(),
            members => format!(
                "more flows got no more, which rules out spare room in a bundle of up to {members} links"
            ),
        };
        let loss = match checks.fair_loss {
            FairLoss::Passed => "; loss is fair between targets",
            FairLoss::Failed => "; loss is not fair between targets",
            FairLoss::NotChecked => "; fair loss was not checked",
            FairLoss::NotNeeded => "",
        };
        Some(flows + loss)
    }
}
