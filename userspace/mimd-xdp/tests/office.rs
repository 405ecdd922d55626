//! Gentle runs, budgets and latency under load, in the simulator.

use mimd_core::{
    archive::Baselines,
    result::{Finding, Limit, RunResult, Verdict},
    scenario::Scenario,
    settings::Settings,
    sim::{Simulation, Stalls},
    units::Rate,
};
use mimd_testkit::{Hour, falsehoods, one_link, real_networks};

const FRAME_BYTES: f64 = 1518.0;
const DEEP: &str = "queue = '200ms'\n";

/// A run over one link with further `keys`, which must say nothing false.
#[track_caller]
fn run(capacity: &str, rtt_ms: u32, keys: &str, options: impl FnOnce(&mut Settings)) -> RunResult {
    let toml = one_link(capacity, &[&format!("delay = '{rtt_ms}ms'")]) + keys;
    let (scenario, mut settings) = (Scenario::parse(&toml).unwrap(), Settings::default());
    options(&mut settings);
    let result = Simulation::default().run(&scenario, &settings).unwrap();
    let mut wrong = falsehoods(&scenario, &result);
    // A token bucket did pass that much, and the run says so.
    let is_warned = result.notes.concat().contains("burst allowance") && keys.contains("burst");
    wrong.retain(|claim| !(is_warned && claim.starts_with("the lower bound")));
    assert_eq!(wrong, [""; 0], "{toml}");
    result
}

#[track_caller]
fn gentle(keys: &str) -> RunResult {
    run("5kpps", 10, keys, |settings| settings.gentle = true)
}

#[track_caller]
fn within(bytes: f64, capacity: &str, rtt_ms: u32, keys: &str) -> RunResult {
    let result = run(capacity, rtt_ms, keys, |settings| {
        (settings.max_bytes, settings.auto) = (Some(bytes), true);
    });
    let (load, used) =
        (result.packets.sent as f64 * FRAME_BYTES, result.used_bytes.unwrap() as f64);
    assert!(load < used && used <= bytes, "{load} of load, and {used} of {bytes}");
    result
}

#[track_caller]
fn assert_near(figure: f64, truth: f64, share: f64) {
    assert!((figure / truth - 1.0).abs() <= share, "{figure} is not within {share} of {truth}");
}

fn lost(result: &RunResult) -> f64 {
    result.packets.lost as f64 / result.packets.sent as f64
}

#[test]
fn a_gentle_run_gives_both_bounds_of_an_idle_line_and_loses_nothing() {
    for keys in [DEEP, "queue = 64"] {
        let result = gentle(keys);
        assert_near(result.rates.delivered_pps, 5000.0, 0.02);
        assert_near(result.upper_bound_pps.unwrap(), 5000.0, 0.05);
        assert_eq!((result.targets[0].busy, result.packets.lost), (Some(false), 0));
    }
}

#[test]
fn clocks_that_drift_apart_are_not_taken_for_another_users_queue() {
    for drift in [-300, 130, 200, 300] {
        let toml = one_link("5kpps", &[&format!("drift = {drift}")]) + DEEP;
        let mut settings = Settings::default();
        (settings.gentle, settings.duration) = (true, 20.0);
        let result =
            Simulation::default().run(&Scenario::parse(&toml).unwrap(), &settings).unwrap();
        assert_near(result.rates.delivered_pps, 5000.0, 0.02);
        assert_eq!(result.targets[0].busy, Some(false));
    }
}

#[test]
fn it_takes_what_a_steady_user_leaves_and_never_calls_a_busy_line_short() {
    for share in [0.2, 0.4, 0.7] {
        let keys = format!("{DEEP}other = {{ rate = '{}pps' }}", share * 5000.0);
        let result = run("5kpps", 10, &keys, |settings| {
            (settings.gentle, settings.expect) = (true, Some(Rate::Packets(4800.0)));
        });
        assert_near(result.rates.delivered_pps, (1.0 - share) * 5000.0, 0.05);
        assert_eq!((result.targets[0].busy, result.upper_bound_pps), (Some(true), None));
        assert_eq!((result.verdict, result.packets.lost), (Some(Verdict::Inconclusive), 0));
        assert_eq!(result.findings[0].kind, Finding::OTHER_TRAFFIC);
    }
}

#[test]
fn it_gives_way_to_a_download_that_had_filled_the_buffer() {
    let result = gentle(&format!("{DEEP}other = {{ tcp = 1 }}"));
    assert!(result.packets.sent as f64 / result.elapsed_s < 0.1 * 5000.0, "{:?}", result.packets);
    assert_eq!((result.targets[0].busy, result.upper_bound_pps), (Some(true), None));
}

/// What a gentle run says of `toml` that is not so. With an odd `seed` its sender is held up for 2% of the time.
fn gentle_falsehoods(toml: &str, seed: u64) -> Vec<String> {
    let (mut settings, mut simulation) = (Settings::default(), Simulation::default());
    (settings.gentle, settings.auto, simulation.seed) = (true, true, seed);
    simulation.stalls = Stalls { share: 0.02 * (seed % 2) as f64, seconds: 0.02 };
    let scenario = Scenario::parse(toml).unwrap();
    falsehoods(&scenario, &simulation.run(&scenario, &settings).unwrap())
}

#[test]
fn no_short_queue_stall_or_target_of_its_own_passes_for_other_traffic_or_for_a_limit() {
    for network in real_networks() {
        for seed in 0..4 {
            assert_eq!(gentle_falsehoods(&network.toml, seed), [""; 0], "{}, {seed}", network.name);
        }
    }
}

#[test]
fn one_member_of_a_bundle_is_never_its_bound() {
    for (capacity, keys) in [("800pps", "discipline = 'per-flow'"), ("900pps", ""), ("17kpps", "")]
    {
        let toml = one_link(capacity, &["delay = '10ms'"]) + DEEP + "members = 4\n" + keys;
        for seed in 0..12 {
            let wrong = gentle_falsehoods(&toml, seed).concat();
            assert!(!wrong.contains("bound"), "{wrong}: {seed} of {toml}");
        }
    }
}

#[test]
fn it_fills_a_policer_and_loses_little() {
    for (burst, rtt_ms) in [(64, 0), (64, 10), (64, 25), (400, 10), (400, 25)] {
        let result =
            run("5kpps", rtt_ms, &format!("burst = {burst}"), |settings| settings.gentle = true);
        assert_near(result.rates.delivered_pps, 5000.0, 0.03);
        assert!(
            lost(&result) < 0.005 && result.targets[0].busy != Some(true),
            "{:?}",
            result.packets
        );
    }
}

#[test]
fn it_offers_a_contract_and_no_more_and_tells_when_an_idle_line_falls_short() {
    let promising = |pps| {
        run("5kpps", 10, DEEP, |settings| {
            (settings.gentle, settings.expect) = (true, Some(Rate::Packets(pps)));
        })
    };
    let kept = promising(2000.0);
    assert_eq!(kept.verdict, Some(Verdict::Met));
    assert_near(kept.rates.sent_pps, 2000.0, 0.02);
    assert_eq!(promising(6000.0).verdict, Some(Verdict::NotMet));
}

#[test]
fn a_line_too_slow_for_five_milliseconds_is_measured_under_a_higher_cap() {
    let result = run("2Mbit", 10, "queue = '500ms'", |settings| {
        (settings.gentle, settings.auto, settings.max_delay) = (true, true, Some(0.03));
    });
    assert_near(result.rates.delivered_bps, 2e6, 0.04);
}

#[test]
fn fifty_megabits_are_measured_within_ten_megabytes() {
    for keys in ["", "queue = 64", DEEP] {
        let result = within(10e6, "50Mbit", 1, keys);
        assert_near(result.rates.delivered_bps, 50e6, 0.02);
        assert_near(result.upper_bound_bps.unwrap(), 50e6, 0.06);
    }
}

#[test]
fn three_seconds_worth_gives_both_bounds_as_the_advice_says() {
    for (mbit, rtt_ms) in [(20.0, 5), (50.0, 20), (200.0, 10), (1000.0, 1)] {
        for keys in ["", "queue = '20ms'"] {
            let result = within(3.0 * mbit * 1e6 / 8.0, &format!("{mbit}Mbit"), rtt_ms, keys);
            assert_near(result.rates.delivered_bps, mbit * 1e6, 0.04);
            assert_near(result.upper_bound_bps.unwrap_or(0.0), mbit * 1e6, 0.1);
            assert_eq!(result.targets[0].background_loss.unwrap_or(0.0), 0.0);
        }
    }
}

#[test]
fn no_budget_is_passed_or_leads_to_a_false_word() {
    for capacity in ["5Mbit", "50Mbit", "1Gbit"] {
        for keys in [DEEP, "burst = 200", "queue = 64\nloss = 0.02"] {
            for bytes in [6e4, 2e5, 1e6, 1e7] {
                within(bytes, capacity, 5, keys);
            }
        }
    }
    let short = within(1e7, "1Gbit", 1, "");
    assert_eq!((short.limited_by, short.upper_bound_pps), (Limit::Cap, None));
    assert!(short.notes.concat().contains("--max-bytes ended the run"), "{:?}", short.notes);
}

#[test]
fn bufferbloat_measures_the_buffer_and_tells_a_queue_for_each_flow() {
    let latency = |keys: &str| {
        let result = run("5kpps", 10, keys, |settings| settings.bufferbloat = true);
        let latency = result.targets[0].latency.unwrap();
        assert_near(latency.idle_ms, 10.0, 0.05);
        [latency.loaded_ms, latency.bystander_ms.unwrap()].map(|ms| ms - latency.idle_ms)
    };
    for buffer in [20.0, 200.0, 1000.0] {
        for added in latency(&format!("queue = '{buffer}ms'")) {
            assert_near(added, buffer, 0.05);
        }
    }
    let [loaded, beside] = latency("discipline = 'per-flow'\naqm = 'codel'");
    assert!(loaded > 4.0 && beside < 1.0, "{loaded} and {beside}");
}

#[test]
fn an_aqm_on_a_slow_line_does_not_drive_the_load_away() {
    let result = run("500pps", 2, "discipline = 'per-flow'\naqm = 'codel'", |settings| {
        settings.bufferbloat = true
    });
    assert_near(result.rates.delivered_pps, 500.0, 0.03);
}

#[test]
fn bufferbloat_keeps_near_the_capacity_where_many_flows_are_heard_at_different_times() {
    let scenario =
        Scenario::parse(&(one_link("5kpps", &[""]) + "members = 4\nqueue = '10ms'")).unwrap();
    let (mut settings, mut simulation) = (Settings::default(), Simulation::default());
    settings.bufferbloat = true;
    for seed in 0..12 {
        simulation.seed = seed;
        let sent = &simulation.run(&scenario, &settings).unwrap().targets[0].series.sent_pps;
        assert!(sent.iter().all(|&pps| pps < 3.0 * 5000.0), "{sent:?}");
    }
}

#[test]
fn a_buffer_that_has_drained_is_filled_again() {
    // The line gains more than the load's surplus, as if the sender had fallen behind.
    let keys = "queue = 1000\nchanges = [{ at = '5s', capacity = '6250pps' }]";
    let result = run("5kpps", 10, keys, |settings| settings.bufferbloat = true);
    assert_near(result.targets[0].latency.unwrap().loaded_ms, 170.0, 0.05);
}

#[test]
fn a_buffer_that_overflowed_is_the_networks_limit_though_trials_had_no_time() {
    let result =
        run("5Mbit", 40, DEEP, |settings| (settings.bufferbloat, settings.duration) = (true, 3.0));
    assert_eq!(result.limited_by, Limit::Network);
}

#[test]
fn hourly_runs_name_each_line_that_fell_and_none_that_was_only_busy() {
    let (mut settings, mut earlier, mut named) = (Settings::default(), Baselines::default(), 0);
    (settings.gentle, settings.auto) = (true, true);
    for number in 0..32 {
        let mut hour = Hour::run(number, (number >= 24).then_some(number as usize % 8), &settings);
        hour.file_under(&mut earlier);
        assert!(
            !hour.has_false_alarm() && !hour.misses_the_fall(),
            "{number}: {:?}",
            hour.alarms()
        );
        named += usize::from(!hour.alarms().is_empty());
    }
    assert!(named >= 6, "{named}");
}
