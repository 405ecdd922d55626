//! `--map` and `hops=`, in the simulator. Runs are seeded.

use mimd_core::{
    result::{Limit, Map, Method, RunResult, Verdict},
    scenario::Scenario,
    settings::Settings,
    sim::{Simulation, Stalls},
    units::Rate,
};
use mimd_testkit::{
    Finished, MapFaults, PARKING_LOT, RandomCase, Run, judges, number, one_link, racks,
    real_network, reference_scenarios, with_every_link, with_first_link,
};

fn mapped(toml: &str, options: impl FnOnce(&mut Settings, &mut Simulation)) -> RunResult {
    let (mut settings, mut simulation) = (Settings::default(), Simulation::default());
    (settings.map, settings.auto) = (true, true);
    options(&mut settings, &mut simulation);
    simulation.run(&Scenario::parse(toml).unwrap(), &settings).unwrap()
}

fn map(result: &RunResult) -> &Map {
    result.map.as_ref().unwrap()
}

fn shares(result: &RunResult) -> (f64, Option<f64>) {
    let optimum = result.optimum_weighted_pps.unwrap();
    (result.weighted_pps / optimum, result.upper_bound_weighted_pps.map(|upper| upper / optimum))
}

/// Checks for a complete and true map, and bounds that are `within` a share of the optimum.
#[track_caller]
fn assert_mapped(toml: &str, result: &RunResult, within: f64) {
    assert_eq!(map(result).partial_reason, None, "{toml}");
    assert_eq!(
        MapFaults::of(&Scenario::parse(toml).unwrap(), result, within),
        MapFaults::default(),
        "{toml}"
    );
    let (lower, upper) = shares(result);
    let is_close = upper.is_some_and(|upper| (1.0..1.01 + within).contains(&upper));
    assert!(is_close && (1.0 - within..1.005).contains(&lower), "{lower} {upper:?}\n{toml}");
}

fn command(args: &str, input: &str) -> Finished {
    Run::words(env!("CARGO_BIN_EXE_mimd-xdp"), args, input)
}

#[test]
fn reference_networks_are_mapped_and_their_scenarios_have_the_same_optimum() {
    for reference in reference_scenarios() {
        let result = mapped(&reference.toml, |_, _| {});
        let scenario = Scenario::parse(&reference.toml).unwrap();
        let faults = MapFaults::of(&scenario, &result, 0.03);
        assert!(
            map(&result).complete && faults.unreal.is_empty() && faults.alone.is_empty(),
            "{}: {faults:?}",
            reference.name
        );
        let (lower, upper) = shares(&result);
        assert!(
            lower > 0.98 && (1.0..1.04).contains(&upper.unwrap()),
            "{}: {lower} {upper:?}",
            reference.name
        );
        if reference.fits_lab() {
            assert!(
                faults.missed.is_empty() && map(&result).elapsed_s < 30.0,
                "{}",
                reference.name
            );
        }
        let written = Scenario::parse(&result.scenario().unwrap()).unwrap();
        let optimum = written.optimum(result.settings.frame_size, 0.0).unwrap();
        assert!((optimum / reference.optimum - 1.0).abs() < 0.02, "{}: {optimum}", reference.name);
    }
}

#[test]
fn every_kind_of_queue_and_link_is_mapped() {
    let keys = [
        "discipline = 'per-flow'",
        "discipline = 'per-destination'\nqueue = '100ms'",
        "discipline = 'priority'",
        "queue = 16",
        "queue = '300ms'",
        "delay = '60ms'",
        "burst = 5",
        "burst = 2000",
        "members = 4",
        "flow_limit = '2kpps'",
    ];
    for (keys, seed) in keys.into_iter().flat_map(|keys| [(keys, 0), (keys, 1)]) {
        let toml = with_every_link(PARKING_LOT, keys);
        let result = mapped(&toml, |_, simulation| simulation.seed = seed);
        let is_wide = keys.contains("members") || keys.contains("flow_limit");
        // Two targets' packets reach each policer at random times, which costs a small bucket 4%.
        assert_mapped(&toml, &result, if is_wide || keys == "burst = 5" { 0.06 } else { 0.03 });
        assert_eq!(
            result.findings.iter().any(|found| found.kind == "per-flow-limit"),
            is_wide,
            "{keys}"
        );
    }
}

#[test]
fn background_loss_and_a_sender_that_is_held_up_make_no_links() {
    let toml = with_first_link(PARKING_LOT, "loss = 0.03");
    assert_mapped(&toml, &mapped(&toml, |_, _| {}), 0.05);
    for seed in 0..3 {
        let stalls = Stalls { share: 0.02, seconds: 0.01 };
        let result = mapped(PARKING_LOT, |_, simulation| {
            (simulation.seed, simulation.stalls) = (seed, stalls)
        });
        assert_mapped(PARKING_LOT, &result, 0.05);
    }
}

#[test]
fn a_price_is_what_more_capacity_adds() {
    let toml = "link = [{ name = 'up', capacity = '20kpps' }, { name = 'x', capacity = '5kpps' }, { name = 'y', capacity = '9kpps' }]
                path = [{ name = 'a', links = ['up', 'x'] }, { name = 'b', links = ['up'], value = 0.4 }, { name = 'c', links = ['up', 'y'], value = 0.2 }]";
    let result = mapped(toml, |_, _| {});
    let links = map(&result)
        .links
        .iter()
        .map(|link| (link.targets.concat(), link.price.unwrap(), link.full));
    assert_eq!(
        Vec::from_iter(links),
        [("abc".into(), 0.4, true), ("a".into(), 0.6, true), ("c".into(), 0.0, false)]
    );
}

#[test]
fn a_cap_is_no_link_and_no_ground_for_an_accusation() {
    let toml = one_link("10kpps", &["max = '2kpps'", "max = '3kpps'"]);
    let result = mapped(&toml, |settings, _| settings.expect = Some(Rate::Packets(8000.0)));
    assert!(map(&result).links.is_empty() && map(&result).complete);
    assert_eq!((result.limited_by, result.verdict), (Limit::Cap, Some(Verdict::Inconclusive)));

    let result =
        mapped(PARKING_LOT, |settings, _| settings.max_rate = Some(Rate::Packets(20_000.0)));
    assert_eq!((map(&result).links.len(), result.limited_by), (2, Limit::Cap));
    assert!(result.upper_bound_pps.is_some_and(|upper| upper >= 30_000.0));
    let sent =
        |bin: usize| result.targets.iter().map(|target| target.series.sent_pps[bin]).sum::<f32>();
    assert!((0..result.targets[0].series.sent_pps.len()).all(|bin| sent(bin) < 20_200.0));
}

#[test]
fn one_member_of_a_bundle_is_no_link_where_flows_are_fixed() {
    let result = mapped(&real_network("Bundle of 4, flows=1").toml, |_, _| {});
    assert!(map(&result).links.is_empty() && !map(&result).complete);
    assert_eq!((result.upper_bound_pps, &*result.findings[0].kind), (None, "per-flow-limit"));
}

#[test]
fn trials_keep_under_a_guard() {
    let toml = one_link("10kpps", &["", ""]) + "guard = { above = '7kpps', blocks = '3s' }";
    let result = mapped(&toml, |_, _| {});
    assert_eq!(result.findings[0].kind, "flood-guard");
    assert!(!map(&result).complete && shares(&result).1.is_none_or(|upper| upper >= 1.0));
}

#[test]
fn a_map_that_is_cut_short_is_partial_and_one_of_a_changing_network_is_made_anew() {
    let hidden = reference_scenarios()
        .into_iter()
        .find(|reference| reference.name == "hidden-switch")
        .unwrap()
        .toml;
    let scenario = Scenario::parse(&hidden).unwrap();
    let assert_partial = |result: &RunResult, words: &str| {
        assert!(
            map(result).partial_reason.as_ref().is_some_and(|reason| reason.contains(words)),
            "{:?}",
            map(result)
        );
        let (lower, upper) = shares(result);
        assert!(lower < 1.01 && upper.is_none_or(|upper| upper >= 1.0), "{lower} {upper:?}");
    };
    for duration in [0.1, 1.0, 2.0, 3.0] {
        let result =
            mapped(&hidden, |settings, _| (settings.auto, settings.duration) = (false, duration));
        assert_partial(&result, "time ran out");
        assert!(map(&result).elapsed_s <= duration + 1e-6 && !result.interrupted);
        assert!(MapFaults::of(&scenario, &result, 0.03).unreal.is_empty());
    }
    let mut settings = Settings::default();
    (settings.map, settings.auto) = (true, true);
    for at in [0.5, 2.0] {
        let result =
            Simulation::default().run_until(&scenario, &settings, |time| time > at).unwrap();
        assert!(result.interrupted);
        assert_partial(&result, "interrupted");
    }
    for capacity in ["8kpps", "25kpps"] {
        let toml = with_first_link(
            PARKING_LOT,
            &format!("changes = [{{ at = '3.2s', capacity = '{capacity}' }}]"),
        );
        let result = mapped(&toml, |_, _| {});
        assert_mapped(&toml, &result, 0.03);
        assert!(result.changed_at_s >= Some(3.2), "{:?}", result.changed_at_s);
    }
}

#[test]
fn every_rack_that_can_fill_is_found_among_many_targets() {
    let toml = racks(10, 20);
    let result = mapped(&toml, |_, _| {});
    assert_mapped(&toml, &result, 0.03);
    assert_eq!(map(&result).links.len(), 1 + 8);
}

#[test]
fn random_networks_get_real_links_and_bounds_that_hold() {
    let (mut links, mut unreal, mut complete) = (0, 0, 0);
    for case in (0..40).map(RandomCase::to_map) {
        let result = case.run();
        let (lower, upper) = shares(&result);
        assert!(
            lower < 1.01 && upper.is_none_or(|upper| upper > 0.99),
            "{lower} {upper:?}\n{}",
            case.toml
        );
        links += map(&result).links.len();
        unreal += MapFaults::of(&Scenario::parse(&case.toml).unwrap(), &result, 0.03).unreal.len();
        complete += usize::from(map(&result).complete);
    }
    assert!(links > 80 && unreal <= 2 && complete >= 24, "{links} {unreal} {complete}");
}

#[test]
fn a_bundle_in_a_row_with_a_link_of_about_its_size_gives_no_low_bound() {
    // The other link starves a guest, is overloaded by a guest's one flow, and masks a member.
    for case in [364, 708, 990].map(RandomCase::to_map) {
        let (_, upper) = shares(&case.run());
        assert!(upper.is_none_or(|upper| upper >= 1.0), "{upper:?}\n{}", case.toml);
    }
}

#[test]
fn targets_that_were_all_blocked_in_the_first_run_are_still_searched() {
    assert!(map(&RandomCase::to_map(1552).run()).trials > 10);
}

#[test]
fn two_like_bundles_in_a_row_are_not_taken_for_one() {
    let (_, upper) = shares(&RandomCase::to_map(1528).run());
    assert!(upper.is_some_and(|upper| upper >= 1.0), "{upper:?}");
}

#[test]
fn not_met_names_the_links_to_blame_and_an_upgrade_can_be_tried() {
    let toml = PARKING_LOT.replace("\"left\"", "'a \"b\" \\ <c>'");
    let saved = command("sim - --map --json --expect 32kpps", &toml);
    let result = saved.json(4);
    assert_eq!(result["upper_bound"]["method"], "map");
    let statement = result["statement"].as_str().unwrap();
    assert!(
        statement.contains("2 links together: link 1 carries 15.00 kpps to 'long', "),
        "{statement}"
    );
    assert_eq!(judges::validate(&saved.stdout), (true, String::new()));
    let shown = command("report - --prometheus /dev/stderr", &saved.stdout);
    assert!(shown.stdout.contains("long, right") && shown.stdout.contains("complete"), "{shown:?}");
    judges::assert_metrics(&shown.stderr);
    assert!(
        shown.stderr.contains("link_target{frame_size=\"1518\",link=\"2\",target=\"right\"} 1")
    );

    let written = command("report - --json --scenario /dev/stderr", &saved.stdout).stderr;
    let upgraded = written.replacen("capacity = \"1", "capacity = \"2", 1);
    let result = command("sim - --json", &upgraded).json(0);
    assert!((39_500.0..40_500.0).contains(&number(&result, "/optimum_weighted_pps")), "{upgraded}");
    assert_eq!(result["targets"][1]["name"], "a \"b\" \\ <c>");
}

#[test]
fn a_no_drop_rate_follows_a_map() {
    let result =
        mapped(&real_network("Parking lot, priority").toml, |settings, _| settings.confirm = true);
    assert_eq!(result.upper_bound.unwrap().method, Method::Map);
    assert!(
        result.confirm.unwrap().no_drop_pps.is_some_and(|pps| (22_000.0..24_100.0).contains(&pps))
    );
}

#[test]
fn what_a_map_cannot_do_is_refused() {
    for key in ["rate = '1kpps'", "stop = '3s'", "hops = 2"] {
        let name = format!("{}= from 'p0'", &key[..4]);
        command("sim - --map", &one_link("5kpps", &[key])).assert_refused(2, &["--map", &name]);
    }
    let plain = command("sim - --json --max-loss 5%", PARKING_LOT).stdout;
    command("report - --scenario /dev/stdout", &plain).assert_refused(2, &["no map", "--map"]);
    command("sim -", &one_link("5kpps", &["hops = 0"])).assert_refused(2, &["hops '0'", "1 to 63"]);
}

fn prefix(first: &str, second: &str, keys: &str) -> RunResult {
    let toml = format!(
        "link = [{{ name = 'a', capacity = '{first}', queue = 64 }}, {{ name = 'b', capacity = '{second}', queue = 64 }}]
         path = [{{ name = 'far', links = ['a', 'b'], {keys} }}]"
    );
    let mut settings = Settings::default();
    settings.expect = Some(Rate::Packets(10.0));
    Simulation::default().run(&Scenario::parse(&toml).unwrap(), &settings).unwrap()
}

#[test]
fn a_prefix_is_measured_through_a_far_end_that_is_much_slower() {
    for (second, hops, truth) in [("20kpps", 2, 1e5), ("2kpps", 2, 1e5), ("20kpps", 3, 2e4)] {
        let result = prefix("100kpps", second, &format!("hops = {hops}"));
        let (pps, error) =
            result.targets[0].prefix_pps.zip(result.targets[0].prefix_error_pps).unwrap();
        assert!(
            (pps - truth).abs() <= error && error < 0.05 * truth,
            "{second}, {hops}: {pps} {error}"
        );
        assert!(result.rates.delivered_pps <= pps / 19.9);
        assert_eq!((result.upper_bound_pps, result.verdict), (None, Some(Verdict::Inconclusive)));
    }
}

#[test]
fn a_prefix_keeps_to_its_cap_and_says_where_it_tells_nothing() {
    let capped = prefix("100kpps", "20kpps", "hops = 2, max = '40kpps'");
    assert!(capped.targets[0].prefix_pps.is_some_and(|pps| (38e3..40.2e3).contains(&pps)));

    let too_far = prefix("100kpps", "20kpps", "hops = 4");
    assert!(
        too_far.targets[0].prefix_pps.is_none()
            && too_far.notes.concat().contains("fewer than 4 routers")
    );
    assert!((19e3..20.1e3).contains(&too_far.rates.delivered_pps));
    assert!(prefix("1Mpps", "1kpps", "hops = 2").notes.concat().contains("filled a link beyond"));
}

#[test]
fn rare_random_networks_give_no_low_bound_and_no_false_guard() {
    let real = |seed| RandomCase::new(seed).with_real_links().with_enemies_of_delay();
    let plain = |seed| RandomCase::new(seed).with_enemies_of_delay();
    for case in [
        // A member with few flows, behind a link that is barely wider.
        real(50_579),
        // A starved target that a lull lets through.
        real(51_178),
        // A trial that meets the queue of the one before.
        RandomCase::new(100_359).with_real_links().with_drift(200.0),
        // A link grows: before an interruption, behind random loss, after another did, and as time runs out.
        plain(51_424),
        plain(100_947),
        plain(103_558),
        RandomCase::new(103_256).with_jitter(5.0),
    ] {
        let result = case.run();
        assert!(shares(&result).1.is_none_or(|upper| upper >= 1.0), "{}", case.toml);
        assert!(result.findings.iter().all(|found| found.kind != "flood-guard"), "{}", case.toml);
    }
}
