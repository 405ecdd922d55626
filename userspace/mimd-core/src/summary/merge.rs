//! Several senders' results as one run, on one axis of time.
//!
//! Lemma 2 needs the losses of all flows over the same window. So the flows' records are rebuilt, and
//! summed up as if one sender had driven them all.

mod clocks;
mod compare;

use super::{Contact, Observed, observed::driver_drops};
use crate::{
    background::Background,
    control::JOINT_SKEW,
    evidence::RunFault,
    input::InputError,
    ledger::{Bin, FlowRecord, Ledger},
    plan::{FlowPlan, Settings},
    result::{
        Checks, FairLoss, Finding, FlowDetail, FlowTerms, Merged, Part, RunResult, TargetResult,
    },
    target::Load,
    words,
};

/// Refuses `runs` that [`merge`] would refuse, by the names that stand before them.
pub fn check_parts(runs: &[(String, RunResult)], skew: f64) -> Result<(), InputError> {
    compare::common_settings(runs, skew).map(drop)
}

/// Merges the results of senders that were given a common start, each after its sender's name.
///
/// `missing` names the senders that gave no result, and `skew` is how many seconds their clocks may
/// differ. The result has no verdict yet; see [`RunResult::judge_for_parts`].
pub fn merge(
    runs: &[(String, RunResult)],
    missing: &[String],
    skew: f64,
) -> Result<RunResult, InputError> {
    let settings = compare::common_settings(runs, skew)?;
    let start = |run: &RunResult| run.settings.start_at_unix_s.unwrap_or(0.0);
    let starts = runs.iter().map(|(_, run)| start(run));
    let (earliest, origin) =
        (starts.clone().fold(f64::INFINITY, f64::min), starts.fold(0.0, f64::max));
    let end = |run: &RunResult| (start(run) - origin + run.elapsed_s).max(0.0);
    let whole = runs.iter().map(|(_, run)| run).filter(|run| run.elapsed_s >= settings.duration);
    let longest = runs.iter().map(|(_, run)| end(run)).fold(0.0, f64::max);

    let mut observed = Observed::new(settings, Vec::new());
    (observed.started, observed.elapsed) = (Some(origin), whole.map(end).fold(longest, f64::min));
    let flows = runs.iter().map(|(_, run)| run.flows.len()).sum();
    for (name, run) in runs {
        let offset = TimeOffset {
            seconds: origin - start(run),
            bin: run.bin_s,
            run_ends: run.elapsed_s,
            ends: observed.elapsed,
        };
        add(&mut observed, name, run, offset, flows);
    }
    observed.interrupted = runs.iter().any(|(_, run)| run.interrupted);
    observed.faults = missing.iter().cloned().map(RunFault::SenderMissing).collect();
    observed.faults.extend(runs.iter().filter_map(|(name, run)| failure(name.clone(), run)));
    if origin - earliest + skew > JOINT_SKEW + 1e-6
        && observed.flows.iter().any(|flow| flow.background.lost > 0.0)
    {
        observed.faults.push(RunFault::OutOfStep);
    }
    observed.earlier_findings = runs
        .iter()
        .flat_map(|(name, run)| run.findings.iter().map(move |finding| of_sender(name, finding)))
        .collect();
    observed.earlier_checks = runs.iter().map(|(_, run)| run.checks).reduce(weaker).flatten();
    let parts = runs.iter().map(|(name, run)| Part {
        name: name.clone(),
        elapsed_s: run.elapsed_s,
        delivered_pps: run.rates.delivered_pps,
        limited_by: run.limited_by,
        driver_drops: run.sender.as_ref().map_or(0, driver_drops),
    });
    observed.merged =
        Some(Merged { parts: parts.collect(), missing: missing.to_vec(), clock_skew_s: skew });
    Ok(observed.summarize())
}

fn of_sender(sender: &str, finding: &Finding) -> Finding {
    let targets = finding.targets.iter().map(|target| format!("{sender}/{target}")).collect();
    Finding { targets, sentence: words::from_sender(sender, &finding.sentence), ..finding.clone() }
}

/// What two senders have both checked. One of an earlier version has checked nothing.
fn weaker(a: Option<Checks>, b: Option<Checks>) -> Option<Checks> {
    let nothing = Checks {
        fair_loss: FairLoss::NotChecked,
        bundle_members: 1,
        scouted: false,
        more_flows_may_get_more: false,
    };
    let [a, b] = [a, b].map(|checks| checks.unwrap_or(nothing));
    Some(Checks {
        bundle_members: a.bundle_members.min(b.bundle_members),
        scouted: a.scouted && b.scouted,
        more_flows_may_get_more: a.more_flows_may_get_more || b.more_flows_may_get_more,
        ..nothing
    })
}

fn failure(name: String, run: &RunResult) -> Option<RunFault> {
    match run.disturbance.clone() {
        Some(cause) => Some(RunFault::SenderDisturbed { name, cause }),
        None if run.flows.is_empty() => Some(RunFault::SenderIdle(name)),
        None => {
            run.interrupted.then_some(RunFault::SenderInterrupted { name, seconds: run.elapsed_s })
        }
    }
}

/// From one run's time to that of the merged one.
#[derive(Clone, Copy)]
struct TimeOffset {
    /// How much earlier the run began.
    seconds: f64,
    /// The width of its bins, and its end on its own clock.
    bin: f64,
    run_ends: f64,
    /// The end of the merged run.
    ends: f64,
}

fn add(observed: &mut Observed, name: &str, run: &RunResult, offset: TimeOffset, flows: usize) {
    let first = observed.targets.len();
    observed.targets.extend(run.targets.iter().map(|target| contact(name, target, offset)));
    let mut terms: Vec<_> =
        run.flows.iter().filter_map(|flow| Some((flow, flow.detail.as_deref()?))).collect();
    terms.sort_by_key(|(flow, _)| flow.target);
    for (terms, detail) in terms.into_iter().filter(|_| offset.ends > 0.0) {
        let target = first + terms.target;
        let load = &mut observed.targets[target].load;
        load.start = (detail.start_s - offset.seconds).max(0.0);
        let plan = FlowPlan {
            is_echoed: false,
            is_bystander: false,
            thinning: 1,
            target,
            worker: 0,
            index: observed.flows.len(),
            value: load.value,
            fixed: detail.fixed_pps,
            max: f64::INFINITY,
            start: load.start,
            stop: load.stop.unwrap_or(f64::INFINITY),
            is_scout: false,
        };
        let [sent, lost, unscathed] = detail.background;
        observed.flows.push(FlowRecord {
            totals: detail.totals,
            silent_from: detail.silent_from_s.map(|time| time - offset.seconds),
            surplus: detail.surplus,
            background: Background { sent, lost, unscathed },
            low_load_until: (detail.quiet_until_s - offset.seconds).max(0.0),
            delay: detail.delay_s,
            round_seconds: detail.round_s,
            ..FlowRecord::new(plan, ledger(terms, detail, offset, &observed.settings, flows))
        });
    }
}

fn contact(sender: &str, target: &TargetResult, offset: TimeOffset) -> Contact {
    let cut_short = Some(offset.run_ends - offset.seconds).filter(|&end| end < offset.ends - 1e-6);
    let stop = target
        .stop_s
        .map(|stop| stop - offset.seconds)
        .into_iter()
        .chain(cut_short)
        .reduce(f64::min);
    let load = Load {
        value: target.value,
        stop,
        proto: target.proto,
        dscp: target.dscp,
        hops: target.hops,
        ..Load::named(format!("{sender}/{}", target.name))
    };
    let middle = |bin: usize| ((bin as f64 + 0.5) * offset.bin - offset.seconds) as f32;
    let rtts = target.series.rtt_ms.iter().enumerate();
    Contact {
        address: target.address.as_ref().and_then(|address| address.parse().ok()),
        rtt: target.handshake_rtt_ms.map(|ms| ms / 1e3),
        refusal: target.refusal.clone(),
        reflector_drops: target.reflector_drops,
        reflector_nic: target.reflector_nic,
        reflector_instance: target.reflector_instance,
        reflector_max_pps: target.reflector_max_pps,
        max_frame_size: target.max_frame_size,
        samples: target.samples,
        round_trips: rtts.filter_map(|(bin, &ms)| Some((middle(bin), ms? / 1e3))).collect(),
        disturbance: target.disturbance.clone(),
        ..Contact::from(load)
    }
}

/// A bin that lies across two of the merged run's is shared out by time.
fn ledger(
    terms: &FlowTerms,
    detail: &FlowDetail,
    offset: TimeOffset,
    settings: &Settings,
    flows: usize,
) -> Ledger {
    let mut ledger = Ledger::new(settings.duration, flows);
    ledger.fit(offset.ends, offset.bin);
    for index in 0..terms.sent.len() {
        let at = |column: &[f32]| column.get(index).copied().unwrap_or(0.0);
        let bin = Bin {
            loaded_seconds: at(&detail.loaded_s),
            shed_seconds: at(&detail.shed_s),
            stalled_seconds: at(&detail.stalled_s),
            capped_seconds: at(&detail.capped_s),
            acked_seconds: at(&detail.acked_s),
            extra_seconds: 0.0,
            received: at(&detail.received),
            receiver_seconds: at(&detail.receiver_s),
            sent: at(&terms.sent),
            lost: at(&terms.lost),
            postponed: at(&detail.postponed),
            observed_seconds: at(&terms.observed_s),
            loss_seconds: at(&terms.loss_integral_s),
            exposure: at(&terms.exposure),
        };
        let [start, end] = [index, index + 1]
            .map(|edge| (edge as f64 * offset.bin).min(offset.run_ends) - offset.seconds);
        let (from, to) = (start.max(0.0), end.min(offset.ends));
        if to > from {
            let mut inside = Bin::default();
            inside.add(&bin, ((to - from) / (end - start)) as f32);
            ledger.add(from, to, &inside);
        }
    }
    ledger
}
