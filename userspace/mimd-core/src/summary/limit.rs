//! Names what kept the rates from being higher.

use super::{Observed, span::Span};
use crate::{
    control::{STRAINED, ScheduledRule},
    ledger::FlowRecord,
    result::{Limit, TargetResult},
    settings::Direction,
};

/// A sender that was held up for more than this share of the window left the network idle.
const STALLED: f64 = 0.05;
/// Of the loss at which a path settles, the share that our own limits may account for.
const OWN_LOSS: f64 = 0.25;

pub(super) fn limited_by(run: &Observed, targets: &[TargetResult], span: &Span) -> Limit {
    let live = run.flows.iter().filter(|flow| flow.silent_from.is_none());
    let limits: Vec<Limit> = live.filter_map(|flow| flow_limit(run, flow, span)).collect();

    // One slow sender's drops would be lost among all the others' losses.
    let mut parts = run.merged.iter().flat_map(|merged| &merged.parts);
    if parts.any(|part| part.limited_by == Limit::Sender) {
        return Limit::Sender;
    }
    if driver_dropped(run) && limits.contains(&Limit::Network) {
        return Limit::Sender;
    }
    if limits.contains(&Limit::Network)
        && !limits.contains(&Limit::Sender)
        && targets.iter().any(reflector_dropped)
    {
        return Limit::Reflector;
    }
    // One path that the network did not hold back is enough for the total to say less than it could.
    [of_source(run), Limit::None, Limit::Cap, Limit::Network]
        .into_iter()
        .find(|limit| limits.contains(limit))
        .unwrap_or(Limit::None)
}

/// The limit of whichever end sends the load.
pub(super) fn of_source(run: &Observed) -> Limit {
    if run.settings.direction == Direction::Forward { Limit::Sender } else { Limit::Reflector }
}

/// Whether the sender's driver is behind a part of the loss that matters. To a flow its drops look like
/// the network's.
pub(super) fn driver_dropped(run: &Observed) -> bool {
    let lost: f64 = run.flows.iter().map(|flow| flow.totals.lost).sum();
    match run.settings.direction {
        // A full port drops as any link does.
        _ if run.chart.as_ref().is_some_and(|chart| chart.own_port.is_some()) => false,
        Direction::Forward => run.dropped_by_driver() as f64 > 0.01 * lost,
        Direction::Reverse => explains(run.dropped_by_driver(), lost as u64),
    }
}

/// Whether `drops` on the way into a host may be a part of what was `lost` that matters. An interface
/// also counts the odd frame of a protocol that it does not know.
pub(super) fn explains(drops: u64, lost: u64) -> bool {
    // A run that delay steers may lose only a handful.
    drops.min(lost) > (lost / 100).max(10).min(lost / 2)
}

/// Whether the target's reflector may be behind a part of its loss that matters.
pub(super) fn reflector_dropped(target: &TargetResult) -> bool {
    target.reflector_drops.is_some_and(|drops| explains(drops, target.packets.lost))
}

/// The loss at which the flow's rate would hold, at the end of `span`.
fn settles_at(run: &Observed, flow: &FlowRecord, span: &Span) -> f64 {
    ScheduledRule::at(&run.settings, span.window.end_s).rule.epsilon * flow.worth
}

/// A rate grows by beta times what its loss falls short of the loss at which it holds.
pub(super) fn is_growing(run: &Observed, flow: &FlowRecord, span: &Span) -> bool {
    let z = if run.settings.fluid { 0.0 } else { 3.5 };
    let most_loss = span.sum(flow).loss().highest(z) - flow.background.estimate().lowest(z);
    most_loss < settles_at(run, flow, span) / 2.0
}

/// Whether the flow's only cap is the one that the run set itself, when its target fell silent.
fn is_kept_under_a_block(run: &Observed, flow: &FlowRecord) -> bool {
    let contact = &run.targets[flow.plan.target];
    let blocks = run.survey.as_ref().map_or(&[][..], |survey| &survey.blocks);
    blocks.binary_search_by_key(&flow.plan.target, |block| block.target).is_ok()
        && run.settings.max_rate.or(contact.load.max).is_none()
        && contact.reflector_max_pps.is_none()
}

fn flow_limit(run: &Observed, flow: &FlowRecord, span: &Span) -> Option<Limit> {
    let sums = span.sum(flow);
    if sums.loaded_seconds <= 0.0 {
        return None;
    }

    let share = |seconds: f32| f64::from(seconds / sums.loaded_seconds);

    Some(
        if sums.shed_share() > OWN_LOSS * settles_at(run, flow, span)
            || sums.stalled_share() > STALLED
        {
            of_source(run)
        } else if share(sums.capped_seconds) > 0.1 {
            if is_kept_under_a_block(run, flow) { Limit::Network } else { Limit::Cap }
        } else if flow.plan.fixed.is_some() {
            if sums.lost > 0.001 * sums.sent { Limit::Network } else { Limit::Cap }
        } else if flow.strain.map_or_else(
            || flow.totals.lost <= 0.0 || is_growing(run, flow, span),
            |strain| strain < STRAINED,
        ) {
            Limit::None
        } else {
            Limit::Network
        },
    )
}
