//! The trials of a default run in the simulator: their bounds, links, findings and verdicts. Runs are seeded.

use std::fmt::Write;

use mimd_core::{
    result::{Limit, RunResult, Verdict},
    scenario::Scenario,
    settings::{Pricing, Settings},
    sim::{Simulation, Stalls},
    target::parse_targets,
    units::Rate,
};
use mimd_testkit::{
    MapFaults, PARKING_LOT, RandomCase, falsehoods, one_link, real_network, reference_scenarios,
    with_every_link,
};

fn run_until(
    toml: &str,
    until: f64,
    options: impl FnOnce(&mut Settings, &mut Simulation),
) -> RunResult {
    let (mut settings, mut simulation): (Settings, Simulation) = Default::default();
    settings.price = Pricing::Auto;
    options(&mut settings, &mut simulation);
    let scenario = Scenario::parse(toml).unwrap();
    let result = simulation.run_until(&scenario, &settings, |time| time >= until).unwrap();
    assert_eq!(falsehoods(&scenario, &result), [""; 0], "{toml}");
    result
}

fn run(toml: &str, options: impl FnOnce(&mut Settings)) -> RunResult {
    run_until(toml, f64::INFINITY, |settings, _| options(settings))
}

fn plain(toml: &str) -> RunResult {
    run(toml, |_| {})
}

fn kinds(result: &RunResult) -> Vec<&str> {
    result.findings.iter().map(|finding| &*finding.kind).collect()
}

fn verdict(mut result: RunResult, pps: f64) -> Verdict {
    result.judge(Rate::Packets(pps));
    result.verdict.unwrap()
}

/// Checks that both bounds are there, and within `shares` of the optimum.
#[track_caller]
fn assert_between(name: &str, result: &RunResult, [least, most]: [f64; 2]) {
    let optimum = result.optimum_weighted_pps.unwrap();
    let bounds = [Some(result.weighted_pps), result.upper_bound_weighted_pps];
    let [lower, upper] = bounds.map(|pps| pps.map_or(f64::INFINITY, |pps| pps / optimum));
    assert!(
        lower >= least && upper <= most,
        "{name}: {lower} to {upper}, {:?}",
        result.no_upper_bound_reason
    );
}

fn small_scenarios() -> impl Iterator<Item = (String, String)> {
    let small = reference_scenarios().into_iter().filter(|reference| reference.fits_lab());
    small.map(|reference| (reference.name, with_every_link(&reference.toml, "queue = 64")))
}

/// Eight branches of 5 kpps behind an uplink of 30 kpps. The third carries only 3.5 kpps.
fn branches() -> String {
    let mut toml = "[[link]]\nname = 'uplink'\ncapacity = '30kpps'\n".to_owned();
    for branch in 1..=8 {
        let pps = if branch == 3 { 3500 } else { 5000 };
        writeln!(toml, "[[link]]\nname = 'b{branch}'\ncapacity = '{pps}pps'").unwrap();
        writeln!(toml, "[[path]]\nname = 'p{branch}'\nlinks = ['uplink', 'b{branch}']").unwrap();
    }
    with_every_link(&toml, "queue = 64")
}

#[test]
fn an_open_duration_ends_in_seconds_with_close_bounds_and_the_links_that_limit() {
    for (name, toml) in small_scenarios() {
        let result = run(&toml, |settings| settings.auto = true);
        assert_between(&name, &result, [0.985, 1.04]);
        assert!(
            result.elapsed_s < 6.0 && result.held_s >= Some(1.0),
            "{name}: {}",
            result.elapsed_s
        );
        let faults = MapFaults::of(&Scenario::parse(&toml).unwrap(), &result, 0.02);
        assert_eq!(faults.missed, [""; 0], "{name}");
        assert!(result.notes.is_empty() && !result.interrupted, "{name}: {:?}", result.notes);
    }
}

#[test]
fn trials_lose_little_even_behind_short_queues() {
    let lost = |result: RunResult| result.packets.lost as f64 / result.packets.sent as f64;
    for (name, toml) in small_scenarios() {
        let lost = lost(plain(&toml));
        assert!(lost < 0.015, "{name}: {lost}");
    }
    let fast = with_every_link(&PARKING_LOT.replace("15kpps", "100Gbit"), "queue = '200us'");
    assert!(lost(plain(&fast)) < 0.05);
}

#[test]
fn a_map_is_the_same_run_carried_on() {
    for (name, toml) in small_scenarios() {
        let result = run(&toml, |settings| (settings.map, settings.auto) = (true, true));
        assert_eq!(
            MapFaults::of(&Scenario::parse(&toml).unwrap(), &result, 0.02),
            MapFaults::default()
        );
        assert!(result.map.unwrap().complete && result.elapsed_s < 8.0, "{name}");
    }
}

#[test]
fn fair_queues_and_priorities_do_not_lead_the_rule_away_from_the_optimum() {
    for discipline in ["per-flow", "per-destination", "priority"] {
        let keys = format!("queue = 64\ndiscipline = '{discipline}'");
        let result = plain(&with_every_link(PARKING_LOT, &keys));
        assert_between(discipline, &result, [0.985, 1.04]);
        assert_eq!(result.limited_by, Limit::Network, "{discipline}");
    }
}

#[test]
fn bundles_are_filled_and_policers_and_satellites_bounded() {
    let bundle = plain(&real_network("Bundle of 4").toml);
    assert_between("a bundle", &bundle, [0.98, 1.1]);
    assert_eq!(kinds(&bundle), ["per-flow-limit"]);
    for keys in ["burst = 5", "burst = 200", "flow_limit = '2500pps'"] {
        assert_between(keys, &plain(&(one_link("10kpps", &["", ""]) + keys)), [0.98, 1.1]);
    }
    let satellite = one_link("20Mbit", &["delay = '280ms'"]) + "delay = '280ms'\nqueue = '100ms'";
    assert_between("a satellite", &plain(&satellite), [0.98, 1.1]);
}

#[test]
fn links_of_100_gbit_with_little_buffer_get_the_same_bounds() {
    let fast = with_every_link(&PARKING_LOT.replace("15kpps", "100Gbit"), "queue = '200us'");
    let result = run(&fast, |settings| settings.auto = true);
    assert_between("100 Gbit/s", &result, [0.985, 1.04]);
}

#[test]
fn a_thousand_targets_behind_one_uplink_get_a_bound() {
    let result = plain(&(one_link("200kpps", &[""; 1000]) + "queue = 2000"));
    assert_between("1,000 targets", &result, [0.985, 1.05]);
}

#[test]
fn equal_targets_share_evenly_even_behind_priorities() {
    for discipline in ["fifo", "priority"] {
        let keys = format!("queue = 64\ndiscipline = '{discipline}'");
        for target in plain(&(one_link("10kpps", &[""; 4]) + &keys)).targets {
            assert!(
                (1900.0..2700.0).contains(&target.rates.delivered_pps),
                "{discipline}: {:?}",
                target.rates
            );
        }
    }
}

#[test]
fn a_home_line_with_a_long_buffer_is_decided_in_seconds() {
    for buffer in ["200ms", "1s"] {
        let toml = one_link("20Mbit", &["delay = '10ms'"]) + &format!("queue = '{buffer}'");
        let result = run(&toml, |settings| settings.auto = true);
        assert!(result.elapsed_s < 5.0 && result.suggested_duration_s.is_none(), "{buffer}");
        let verdicts = [1600.0, 1680.0, 3300.0].map(|pps| verdict(result.clone(), pps));
        assert_eq!(verdicts, [Verdict::Met, Verdict::Inconclusive, Verdict::NotMet], "{buffer}");
    }
}

#[test]
fn tcp_beside_the_test_is_named_and_neither_keeps_the_link_nor_brings_an_accusation() {
    for (keys, seed) in
        ["queue = '200ms'\nother = { tcp = 4 }", "queue = '50ms'\nother = { tcp = 2 }"]
            .into_iter()
            .flat_map(|keys| [0, 1, 2].map(|seed| (keys, seed)))
    {
        let toml = one_link("10kpps", &["delay = '20ms'"]) + keys;
        let result = run_until(&toml, f64::INFINITY, |_, simulation| simulation.seed = seed);
        assert_eq!(kinds(&result), ["other-traffic"], "{keys}, seed {seed}");
        assert!(result.rates.delivered_pps > 7000.0, "{keys}, seed {seed}: {:?}", result.rates);
        assert_eq!(verdict(result, 20e3), Verdict::Inconclusive);
    }
}

#[test]
fn a_steady_user_is_named_with_what_it_leaves() {
    let result =
        plain(&(one_link("10kpps", &[""]) + "queue = '200ms'\nother = { rate = '4kpps' }"));
    assert_eq!((kinds(&result), result.upper_bound_pps), (vec!["other-traffic"], None));
    assert!(
        (5800.0..6200.0).contains(&result.findings[0].lossless_pps.unwrap()),
        "{:?}",
        result.findings
    );
}

#[test]
fn packets_sprayed_over_unequal_members_get_no_bound_under_a_harder_push() {
    let result =
        plain(&(one_link("12kpps", &[""]) + "members = ['8kpps', '4kpps']\nspread = 'packet'"));
    assert_eq!(kinds(&result), ["uneven-paths"]);
    let rates = [result.findings[0].lossless_pps, result.findings[0].delivered_pps];
    assert_eq!(rates.map(|pps| (pps.unwrap() / 500.0).round() * 500.0), [8000.0, 12_000.0]);
    assert_between("sprayed", &result, [0.66, 1.04]);
}

#[test]
fn a_capacity_that_alternates_is_named_with_its_range_and_its_peaks_meet_nothing() {
    let change =
        |second: u32| format!("{{ at = '{second}s', capacity = '{}kpps' }}", 10 - 5 * (second % 2));
    let changes = Vec::from_iter((1..12).map(change)).join(", ");
    // It ends at a peak.
    let toml = one_link("10kpps", &[""]) + &format!("queue = 64\nchanges = [{changes}]");
    let result = run(&toml, |settings| settings.duration = 11.0);
    assert_eq!((kinds(&result), result.upper_bound_pps), (vec!["varying-capacity"], None));
    let range = [result.findings[0].lowest_pps, result.findings[0].highest_pps];
    assert_eq!(range.map(|pps| (pps.unwrap() / 500.0).round() * 500.0), [5000.0, 10_000.0]);
    assert!(result.rates.delivered_pps > 7000.0, "{:?}", result.rates);
    assert_eq!(verdict(result, 7000.0), Verdict::Inconclusive);
}

#[test]
fn a_link_that_changes_once_is_measured_anew() {
    for capacity in ["4kpps", "25kpps"] {
        let change = format!("queue = 64\nchanges = [{{ at = '4s', capacity = '{capacity}' }}]");
        let result =
            run(&(one_link("10kpps", &["", ""]) + &change), |settings| settings.duration = 20.0);
        assert_between(capacity, &result, [0.985, 1.04]);
        assert_eq!(kinds(&result), [""; 0]);
    }
}

#[test]
fn a_fall_at_the_end_leaves_the_bound_and_lists_no_link_that_is_gone() {
    for at in ["8s", "9.85s"] {
        let change = format!("queue = 64\nchanges = [{{ at = '{at}', capacity = '4kpps' }}]");
        let result = plain(&(one_link("10kpps", &["", ""]) + &change));
        assert!((10_000.0..10_400.0).contains(&result.upper_bound_pps.unwrap()), "{at}");
    }
}

#[test]
fn a_rate_that_held_for_under_a_second_is_not_met() {
    let result = run(&one_link("10kpps", &[""]), |settings| settings.duration = 1.0);
    assert!(result.rates.delivered_pps > 9000.0, "{:?}", result.rates);
    assert_eq!(verdict(result, 5000.0), Verdict::Inconclusive);
}

#[test]
fn a_run_that_is_interrupted_in_its_trials_reports_the_rule() {
    for until in [1.5, 2.0, 2.5] {
        let result = run_until(&with_every_link(PARKING_LOT, "queue = 64"), until, |_, _| {});
        // An even split gets 22,500, and no trial but the last gets as much.
        assert!(
            result.interrupted && result.rates.delivered_pps > 20e3,
            "{until}: {:?}",
            result.rates
        );
    }
}

#[test]
fn freezes_cost_neither_the_bound_nor_much_of_the_total() {
    for seed in 0..10 {
        let result = run_until(
            &with_every_link(PARKING_LOT, "queue = 64"),
            f64::INFINITY,
            |_, simulation| {
                (simulation.seed, simulation.stalls) =
                    (seed, Stalls { share: 0.005, seconds: 0.015 });
            },
        );
        assert_between(&format!("seed {seed}"), &result, [0.98, 1.05]);
    }
}

#[test]
fn no_trial_passes_a_cap() {
    let toml = one_link("10kpps", &["max = '3kpps'", ""]) + "queue = 64";
    let result = run(&toml, |settings| settings.max_rate = Some(Rate::Packets(10_500.0)));
    let [capped, free] = [0, 1].map(|target| &result.targets[target].series.sent_pps);
    assert!(capped.iter().all(|&pps| pps < 3050.0), "{capped:?}");
    assert!(capped.iter().zip(free).all(|(a, b)| a + b < 10_600.0), "{capped:?} {free:?}");
}

#[test]
fn a_longer_run_is_suggested_where_trials_ran_out_of_time_and_helps() {
    let short = run(&branches(), |settings| settings.duration = 5.0);
    let seconds = short.suggested_duration_s.unwrap();
    let long = run(&branches(), |settings| settings.duration = seconds);
    assert_between("the suggested duration", &long, [0.985, 1.04]);
    assert_eq!(long.suggested_duration_s, None);
}

#[test]
fn each_branch_is_judged_alone_and_the_short_one_is_named() {
    for price in [Pricing::Auto, Pricing::Loss] {
        let result = run(&branches(), |settings| {
            (settings.expect_each, settings.auto) = (Some(Rate::Packets(4500.0)), true);
            settings.price = price;
        });
        for target in &result.targets {
            let (pps, verdict) = if target.name == "p3" {
                (3500.0, Verdict::NotMet)
            } else {
                (5000.0, Verdict::Met)
            };
            assert_eq!(target.verdict, Some(verdict), "{}", target.name);
            assert!((target.alone_pps.unwrap() / pps - 1.0).abs() < 0.02, "{:?}", target.alone_pps);
        }
        assert_eq!(result.verdict, Some(Verdict::NotMet));
        assert!(result.statement.unwrap().contains("'p3' gets 42."));
        assert!(price == Pricing::Loss || result.elapsed_s < 12.0, "{}", result.elapsed_s);
    }
    let usual = run(&branches(), |settings| settings.expect_each = Some(Rate::Packets(4500.0)));
    assert_eq!(usual.targets[2].verdict, Some(Verdict::NotMet));
    assert!(usual.targets.iter().all(|target| target.alone_pps.is_some()), "{:?}", usual.targets);
}

#[test]
fn a_targets_own_figure_counts_and_the_worst_verdict_is_the_runs() {
    let verdicts = |keys: [&str; 2], total: Option<f64>| {
        let result = run(&(one_link("10kpps", &keys) + "queue = 64"), |settings| {
            (settings.expect_each, settings.auto) = (Some(Rate::Packets(9000.0)), true);
            settings.expect = total.map(Rate::Packets);
        });
        [result.targets[0].verdict, result.targets[1].verdict, result.verdict].map(Option::unwrap)
    };
    let [met, not_met, open] = [Verdict::Met, Verdict::NotMet, Verdict::Inconclusive];
    assert_eq!(verdicts(["", ""], None), [met; 3]);
    assert_eq!(verdicts(["", ""], Some(12e3)), [met, met, not_met]);
    assert_eq!(verdicts(["", "alone = '11kpps'"], None), [met, not_met, not_met]);
    assert_eq!(verdicts(["", "alone = '10.1kpps'"], None), [met, open, open]);
    assert_eq!(verdicts(["", "max = '5kpps'"], None), [met, open, open]);
}

#[test]
fn burst_credit_keeps_no_contract_alone() {
    let result = run(&(one_link("10kpps", &[""]) + "burst = 500"), |settings| {
        (settings.expect_each, settings.auto) = (Some(Rate::Packets(10_400.0)), true);
    });
    assert_ne!(result.verdict, Some(Verdict::Met));
}

#[test]
fn alone_is_a_key_and_still_a_name() {
    let targets = parse_targets("198.19.0.1 alone=5Mbit\n198.19.0.2 alone").unwrap();
    assert_eq!(targets[0].load.alone, Some("5Mbit".parse().unwrap()));
    assert_eq!(parse_targets(&targets[0].to_string()).unwrap()[0], targets[0]);
    assert_eq!(targets[1].load.alone, None);
}

#[test]
fn random_networks_get_close_bounds_on_the_right_side() {
    let mut bounds = Vec::new();
    for seed in 2000..2080 {
        let mut case = if seed % 2 == 0 {
            RandomCase::new(seed)
        } else {
            RandomCase::new(seed).with_real_links()
        };
        case.settings.price = Pricing::Auto;
        let result = case.run();
        let bound = result.upper_bound_weighted_pps.zip(result.optimum_weighted_pps);
        let share = bound.map(|(bound, optimum)| bound / optimum);
        assert!(share.is_none_or(|share| share >= 1.0), "seed {seed}: {share:?}");
        bounds.extend(case.is_undisturbed().then_some(share.unwrap_or(f64::INFINITY)));
    }
    bounds.sort_by(f64::total_cmp);
    assert!(bounds[bounds.len() * 2 / 3] < 1.08, "{bounds:?}");
}

#[test]
fn targets_that_take_less_of_a_link_for_each_packet_leave_no_bound_too_low() {
    for seed in [200_841, 201_324, 201_779, 202_002, 202_130, 202_877, 203_074] {
        let case = RandomCase::new(seed).with_enemies_of_delay();
        let result = case.run();
        assert!(case.toml.contains("use = "), "{seed}");
        let bound = result.upper_bound_weighted_pps.unwrap_or(f64::INFINITY);
        assert!(Some(bound) >= result.optimum_weighted_pps, "{seed}");
    }
}

#[test]
fn a_link_that_grows_in_the_last_second_leaves_no_bound_too_low() {
    for at in [9.0, 9.3, 9.6, 9.8] {
        let grows = format!("queue = 64\nchanges = [{{ at = '{at}s', capacity = '25kpps' }}]");
        // Over a long round trip the hold would not show it, and a second trial does.
        for delay in ["", "delay = '40ms'"] {
            let result = plain(&(one_link("10kpps", &[delay]) + &grows));
            let bound = result.upper_bound_weighted_pps.unwrap_or(f64::INFINITY);
            assert!(Some(bound) >= result.optimum_weighted_pps, "{at} {delay}");
        }
    }
}
