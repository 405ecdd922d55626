//! Whole summaries of ledgers that are written by hand.

use super::*;
use crate::{
    evidence::{Block, RunFault, Scouting, Survey, TargetFault},
    ledger::{Bin, Ledger},
    plan::plan_flows,
    result::{DropCounters, NicEvents, SenderInfo, Verdict},
    settings::Settings,
    target::Load,
    units::Rate,
};

/// A tenth of a second in which `pps` arrived, and `loss` of what was sent did not.
fn slice(pps: f32, loss: f32) -> Bin {
    let sent = 0.1 * pps / (1.0 - loss);
    Bin {
        loaded_seconds: 0.1,
        acked_seconds: 0.1,
        received: 0.1 * pps,
        receiver_seconds: 0.1,
        sent,
        lost: sent * loss,
        observed_seconds: 0.1,
        loss_seconds: 0.1 * loss,
        exposure: 0.01 / sent,
        ..Bin::default()
    }
}

/// `tenths` tenths of a second of a run of ten seconds, from what each flow did in each.
fn observed(flows: usize, tenths: u32, did: impl Fn(usize, u32) -> Bin) -> Observed {
    let settings = Settings::default();
    let loads: Vec<Load> = (0..flows).map(|flow| Load::named(flow.to_string())).collect();
    let record = |plan: FlowPlan| {
        let mut record = FlowRecord::new(plan, Ledger::new(settings.duration, flows));
        (record.background.sent, record.round_seconds) = (1e6, 0.01);
        for tenth in 0..tenths {
            let (bin, start) = (did(plan.index, tenth), 0.1 * f64::from(tenth));
            record.ledger.add(start, (start + 0.1).min(0.1 * f64::from(tenths)), &bin);
            record.count(bin.sent.into(), bin.lost.into(), false);
        }
        record
    };
    let records = plan_flows(&loads, &settings, 1).unwrap().into_iter().map(record).collect();
    let mut observed = Observed::new(settings, loads.into_iter().map(Into::into).collect());
    (observed.flows, observed.elapsed) = (records, 0.1 * f64::from(tenths));
    observed
}

fn full_link() -> Observed {
    observed(2, 100, |_, _| slice(1e6, 0.1))
}

fn reason(observed: Observed) -> String {
    observed.summarize().no_upper_bound_reason.unwrap_or_default()
}

#[test]
fn a_full_link_is_bracketed() {
    let result = full_link().summarize();
    assert!(
        (result.rates.delivered_pps / 2e6 - 1.0).abs() < 1e-4
            && result.limited_by == Limit::Network
    );
    // (0.1 / 0.9) / -ln(0.9) = 1.055, with 1.5% for unfairness, 0.5% for queues and 0.4% for chance.
    assert!(
        (result.upper_bound_pps.unwrap() / 2e6 - 1.08).abs() < 0.003,
        "{:?}",
        result.upper_bound_pps
    );
    assert!((7.9..8.0).contains(&result.window.start_s));
}

#[test]
fn a_verdict_needs_the_expected_rate_outside_the_bounds() {
    let verdict = |pps| {
        let mut result = full_link().summarize();
        result.judge(Rate::Packets(pps));
        result.verdict.unwrap()
    };
    assert_eq!(
        [1.99e6, 2.1e6, 2.2e6].map(verdict),
        [Verdict::Met, Verdict::Inconclusive, Verdict::NotMet]
    );
}

#[test]
fn a_window_that_allows_less_than_was_delivered_leaves_no_bound_from_any() {
    // Growth of 0.5% a tenth is no step, and the last windows alone would give a bound.
    let creeping = observed(1, 100, |_, tenth| slice(1e6 * 1.005_f32.powi(tenth as i32), 0.1));
    assert_eq!(reason(creeping), NoBound::Contradiction.to_string());
}

#[test]
fn loss_is_not_the_networks_until_every_reflector_has_told_its_drops() {
    let with = |drops: Option<u64>| {
        let mut run = full_link();
        run.sender = Some(SenderInfo::default());
        (run.targets[0].reflector_drops, run.targets[1].reflector_drops) = (Some(0), drops);
        reason(run)
    };
    assert_eq!(with(None), NoBound::DropsUnread("1".into()).to_string());
    assert_eq!(with(Some(1_000_000)), NoBound::Reflector.to_string());
    assert_eq!(with(Some(0)), "");
}

/// A full link as the wire saw it, where the sender `shed` that share and the two NICs counted `events`.
fn between_nics(shed: f32, [own, far]: [[u64; 4]; 2]) -> RunResult {
    let loss = if shed > 0.0 { 0.0 } else { 0.1 };
    let mut run = observed(2, 100, |_, _| Bin { shed_seconds: 0.1 * shed, ..slice(1e6, loss) });
    run.sender =
        Some(SenderInfo { nic: NicEvents::new(DropCounters::Counted, own), ..Default::default() });
    run.flows.iter_mut().for_each(|flow| flow.totals.sent = flow.totals.acked);
    for target in &mut run.targets {
        (target.reflector_drops, target.reflector_instance) = (Some(0), Some(1));
        target.reflector_nic = NicEvents::new(DropCounters::Counted, far);
    }
    let mut result = run.summarize();
    result.judge(Rate::Packets(3e6));
    result
}

#[test]
fn a_sender_that_the_link_paused_is_not_blamed_and_proves_no_bound() {
    // 2e7 frames of 12,304 bits are 7,334 longest pauses: 74 may have held back 1%, and 1,834 all that was shed.
    let [few, some, many] =
        [73, 1800, 1850].map(|frames| between_nics(0.2, [[frames, 0, 0, 0], [0; 4]]));
    assert_eq!((few.limited_by, few.findings.len()), (Limit::Sender, 0));
    assert!(few.notes.concat().contains("73 PAUSE frames"));
    assert_eq!((some.limited_by, &*some.findings[0].kind), (Limit::Sender, "pause-frames"));
    assert_eq!((many.limited_by, many.verdict), (Limit::Network, Some(Verdict::Inconclusive)));
    assert_eq!(many.no_upper_bound_reason, Some(NoBound::Paused.to_string()));
    assert!(many.findings[0].sentence.contains("received 1850 PAUSE frames"));
}

#[test]
fn drops_that_a_reflector_cannot_read_leave_no_bound_in_a_merged_result_either() {
    let mut run = full_link();
    run.targets[1].reflector_nic.drops = DropCounters::Unknown;
    let result = run.summarize();
    assert_eq!(result.no_upper_bound_reason, Some(NoBound::DropsUnread("1".into()).to_string()));
    assert!(result.notes.concat().contains("dropped itself is unknown"));
}

#[test]
fn a_reflector_that_pauses_the_link_is_the_limit() {
    for (shed, own) in [(0.0, 0), (0.2, 5000)] {
        let result = between_nics(shed, [[own, 0, 0, 0], [5000, 0, 0, 0]]);
        assert_eq!((result.limited_by, result.upper_bound_pps), (Limit::Reflector, None));
        assert_eq!(result.findings.last().unwrap().targets, ["0", "1"]);
    }
}

#[test]
fn a_clouds_allowance_is_a_finding_and_no_accusation() {
    assert_eq!(between_nics(0.0, [[0, 100, 0, 0], [0; 4]]).verdict, Some(Verdict::NotMet));
    for events in [[[0, 0, 900_000, 0], [0; 4]], [[0; 4], [0, 0, 900_000, 0]]] {
        let result = between_nics(0.0, events);
        assert_eq!(
            (result.verdict, &*result.findings[0].kind),
            (Some(Verdict::Inconclusive), "cloud-allowance")
        );
        assert!(
            result.upper_bound_pps.is_some()
                && result.findings[0].sentence.contains("packet rate (900000")
        );
    }
}

#[test]
fn a_target_whose_packets_a_host_lost_has_no_limit_for_each_flow() {
    let findings = |harm: fn(&mut Contact)| {
        let (mut run, spared) = (full_link(), Scouting { spared: 1, ..Scouting::default() });
        run.survey =
            Some(Survey { scouting: vec![Scouting::default(), spared], ..Survey::default() });
        harm(&mut run.targets[1]);
        run.summarize().findings.len()
    };
    assert_eq!(findings(|_| {}), 1);
    assert_eq!(findings(|contact| contact.faults.push(TargetFault::ReflectorSilent)), 0);
    assert_eq!(findings(|contact| contact.reflector_drops = Some(1 << 20)), 0);
}

#[test]
fn a_silence_is_no_guard_where_other_targets_may_have_starved_it() {
    let is_guard = |targets, lifted_at| {
        let mut run = observed(targets, 100, |_, _| slice(1e6, 0.1));
        let (blocks, scouting) =
            (vec![Block::new(0, 2e6, lifted_at)], vec![Default::default(); targets]);
        run.survey = Some(Survey { blocks, scouting, ..Survey::default() });
        run.summarize().findings.iter().any(|finding| finding.kind == "flood-guard")
    };
    assert_eq!([is_guard(1, None), is_guard(2, Some(3.0)), is_guard(2, None)], [true, true, false]);
}

#[test]
fn any_fault_leaves_no_bound() {
    let (mut ours, mut theirs) = (full_link(), full_link());
    ours.faults.push(RunFault::LinkDown("eth0".into()));
    theirs.targets[1].faults.push(TargetFault::ReflectorRestarted);
    assert_eq!(reason(ours), "the link of eth0 went down during the run");
    assert_eq!(reason(theirs), "'1' was disturbed (its reflector was restarted)");
}

#[test]
fn a_run_that_ends_just_past_what_its_ledgers_hold_is_summarized() {
    // At 2.5 s the 64 bins are full, and the next round would have merged them.
    let mut run = observed(1, 25, |_, _| slice(1e6, 0.1));
    run.elapsed = 2.51;
    let result = run.summarize();
    assert!(result.elapsed_s == 2.51 && (result.rates.delivered_pps / 1e6 - 1.0).abs() < 0.01);
}

#[test]
fn the_limit_is_ours_if_one_flow_was_shed_capped_or_still_growing() {
    let full = slice(1e6, 0.1);
    for (bin, limit) in [
        (Bin { shed_seconds: 0.001, ..full }, Limit::Sender),
        (Bin { stalled_seconds: 0.01, ..full }, Limit::Sender),
        (Bin { capped_seconds: 0.05, ..full }, Limit::Cap),
        (slice(1e6, 0.005), Limit::None),
    ] {
        assert_eq!(observed(2, 100, |flow, _| [full, bin][flow]).summarize().limited_by, limit);
    }
}

#[test]
fn a_step_in_the_total_is_a_change_and_the_bound_comes_from_after_it() {
    let result =
        observed(1, 100, |_, tenth| slice(if tenth < 50 { 2e6 } else { 1e6 }, 0.1)).summarize();
    assert!((5.0..5.4).contains(&result.changed_at_s.unwrap()));
    assert!(result.upper_bound.unwrap().window.start_s >= 5.0);
}

#[test]
fn the_window_moves_away_from_a_stall() {
    let stalled = Bin { stalled_seconds: 0.08, ..slice(2e5, 0.1) };
    let result = observed(1, 100, |_, tenth| if tenth == 95 { stalled } else { slice(1e6, 0.1) })
        .summarize();
    assert!(
        result.window.end_s <= 9.6 && result.rates.delivered_pps > 0.99e6,
        "{:?}",
        result.window
    );
}

#[test]
fn the_window_leaves_out_what_a_token_bucket_gained_in_a_stall() {
    let did = |_, tenth| match tenth {
        82 => Bin { stalled_seconds: 0.08, ..slice(2e5, 0.1) },
        83 | 84 => slice(1.1e6, 0.0),
        _ => slice(1e6, 0.1),
    };
    let result = observed(1, 100, did).summarize();
    assert!(result.rates.delivered_pps < 1.005e6, "{:?}", result.window);
}

#[test]
fn a_queue_that_drains_does_not_add_to_the_rate() {
    let pps = |receiver_seconds| {
        let bin = Bin { receiver_seconds, ..slice(1e6, 0.1) };
        (observed(1, 100, |_, _| bin).summarize().rates.delivered_pps / 1e3).round()
    };
    assert_eq!([0.05, 0.2].map(pps), [1000.0, 500.0]);
}
