//! Networks that break the paper's assumptions, in the simulator. Runs are seeded.

use std::{env, fs, path::PathBuf};

use mimd_core::{
    result::{Method, RunResult, State, Verdict},
    scenario::Scenario,
    settings::Settings,
    sim::Simulation,
    units::Rate,
};
use mimd_testkit::{PARKING_LOT, RandomCase, one_link, real_network, real_networks};

fn run(toml: &str, seed: u64, options: impl FnOnce(&mut Settings)) -> RunResult {
    let (mut settings, mut simulation) = (Settings::default(), Simulation::default());
    options(&mut settings);
    simulation.seed = seed;
    simulation.run(&Scenario::parse(toml).unwrap(), &settings).unwrap()
}

fn plain(toml: &str) -> RunResult {
    run(toml, 0, |_| {})
}

fn shares(result: &RunResult) -> (f64, Option<f64>) {
    let optimum = result.optimum_weighted_pps.unwrap();
    (result.weighted_pps / optimum, result.upper_bound_weighted_pps.map(|upper| upper / optimum))
}

fn kinds(result: &RunResult) -> Vec<&str> {
    let mut kinds: Vec<&str> = result.findings.iter().map(|finding| &*finding.kind).collect();
    kinds.dedup();
    kinds
}

fn verdict(mut result: RunResult, pps: f64) -> Verdict {
    result.judge(Rate::Packets(pps));
    result.verdict.unwrap()
}

#[test]
fn a_run_outlives_a_nat_that_forgets_its_flows_before_in_or_after_the_trials() {
    for (toml, tenths) in [&one_link("5kpps", &[""]), PARKING_LOT]
        .into_iter()
        .flat_map(|toml| [3, 7, 11, 15, 20, 30, 45].map(|tenths| (toml, tenths)))
    {
        let mut simulation = Simulation::default();
        simulation.nat_forgets_at = Some(f64::from(tenths) / 10.0);
        let result = simulation.run(&Scenario::parse(toml).unwrap(), &Settings::default()).unwrap();
        assert!(
            result.notes.concat().contains("new ones carried its load"),
            "{tenths}: {:?}",
            result.notes
        );
        let (lower, upper) = shares(&result);
        assert!(
            lower > 0.95 && upper.is_none_or(|upper| upper >= 1.0),
            "{tenths}: {lower}, {upper:?}"
        );
    }
}

#[test]
fn each_kind_of_network_is_filled_or_named_and_never_wrongly_bounded() {
    for (network, seed) in
        real_networks().iter().flat_map(|network| [0, 1, 2].map(|seed| (network, seed)))
    {
        let result = run(&network.toml, seed, |_| {});
        let ((lower, upper), case) = (shares(&result), format!("{}, seed {seed}", network.name));
        assert!((network.delivers..1.01).contains(&lower), "{case}: {lower}");
        assert_eq!(kinds(&result), Vec::from_iter(network.finding), "{case}");
        let is_tight = network.bound.is_none_or(|most| upper.is_some_and(|upper| upper <= most));
        assert!(is_tight && upper.is_none_or(|upper| upper >= 1.0), "{case}: {upper:?}");
    }
}

/// `MIMD_XDP_NETWORKS` names a directory of further ones, with an `optima.tsv`.
#[test]
fn networks_with_known_optima_get_no_wrong_bound() {
    let directory =
        env::var_os("MIMD_XDP_NETWORKS").map_or(mimd_testkit::source("scenarios"), PathBuf::from);
    let optima = fs::read_to_string(directory.join("optima.tsv")).unwrap();
    assert!(optima.lines().count() > 1);
    for (name, optimum) in optima.lines().skip(1).map(|row| row.split_once('\t').unwrap()) {
        let result = run(
            &fs::read_to_string(directory.join(format!("{name}.toml"))).unwrap(),
            0,
            |settings| settings.auto = true,
        );
        let ((lower, upper), optimum): (_, f64) = (shares(&result), optimum.parse().unwrap());
        assert!((result.optimum_weighted_pps.unwrap() / optimum - 1.0).abs() < 0.001, "{name}");
        assert!(lower > 0.85 || !result.findings.is_empty(), "{name}: {lower}");
        assert!(upper.is_none_or(|upper| upper >= 1.0), "{name}: {upper:?}");
    }
}

#[test]
fn bounds_hold_on_random_networks_with_every_kind_of_link() {
    let uppers = (0..120)
        .filter_map(|seed| Some((seed, shares(&RandomCase::new(seed).with_real_links().run()).1?)));
    let uppers: Vec<(u64, f64)> = uppers.collect();
    assert!(uppers.len() >= 35 && uppers.iter().all(|&(_, upper)| upper >= 0.99), "{uppers:?}");
}

#[track_caller]
fn assert_no_wrong_bound(toml: &str) {
    for seed in 0..6 {
        let upper = shares(&run(toml, seed, |_| {})).1;
        assert!(upper.is_none_or(|upper| upper >= 1.0), "seed {seed}: {upper:?}\n{toml}");
    }
}

#[test]
fn members_that_cheaper_targets_fill_are_open_to_the_dearest() {
    assert_no_wrong_bound(&(one_link("44kpps", &["value = 0.6", "value = 0.8"]) + "members = 2"));
    assert_no_wrong_bound(&(one_link("66kpps", &["value = 0.45", "value = 0.9"]) + "members = 3"));
}

#[test]
fn scouts_that_fill_the_link_behind_a_limit_for_each_flow_do_not_hide_its_room() {
    assert_no_wrong_bound(&(one_link("18.1kpps", &["delay = '13ms'"]) + "flow_limit = '1954pps'"));
}

#[test]
fn a_finding_gives_the_rates_of_one_flow_and_of_all() {
    let finding = plain(&real_network("Bundle of 4").toml).findings.remove(0);
    let [one, all] = [finding.one_flow_pps, finding.delivered_pps].map(Option::unwrap);
    assert!(
        (3400.0..4100.0).contains(&one) && all > 15_500.0 && finding.flows >= Some(4),
        "{finding:?}"
    );
    assert!(
        finding.targets == ["p0"] && finding.sentence.contains("flows get 194."),
        "{finding:?}"
    );
}

#[test]
fn a_fixed_number_of_flows_that_leaves_room_is_never_not_met() {
    let result = plain(&real_network("Bundle of 4, flows=1").toml);
    assert_eq!((result.targets[0].flows, verdict(result, 15e3)), (1, Verdict::Inconclusive));
}

#[test]
fn a_cap_holds_over_the_flows_that_trials_add() {
    let result = plain(&(one_link("16kpps", &["max = '10kpps'"]) + "flow_limit = '2kpps'"));
    let sent = &result.targets[0].series.sent_pps;
    assert!(
        result.rates.delivered_pps > 9000.0 && sent.iter().all(|&pps| pps < 10_200.0),
        "{sent:?}"
    );
}

#[test]
fn targets_that_share_nothing_get_a_link_each() {
    let apart = |index: u32| {
        one_link(&format!("{index}kpps"), &[""])
            .replace("'link'", &format!("'l{index}'"))
            .replace("p0", &format!("p{index}"))
    };
    let result = plain(&[3, 5, 9].map(apart).concat());
    assert!(shares(&result).1.is_some_and(|upper| (1.0..1.04).contains(&upper)));
    assert_eq!(
        (result.upper_bound.unwrap().method, result.map.unwrap().links.len()),
        (Method::Map, 3)
    );
}

#[test]
fn a_run_that_may_not_make_trials_says_so_and_accuses_nobody() {
    let result = run(PARKING_LOT, 0, |settings| settings.max_loss = Some(0.3));
    assert!(result.upper_bound.is_some() && result.grounds().unwrap().contains("not checked"));
    assert_eq!(verdict(result, 1e6), Verdict::Inconclusive);
}

#[test]
fn auto_decides_at_a_margin_of_six_percent_in_four_seconds() {
    for network in real_networks().iter().filter(|network| network.name.starts_with("One link")) {
        for (pps, verdict) in [(9400.0, Verdict::Met), (10_600.0, Verdict::NotMet)] {
            let result = run(&network.toml, 0, |settings| {
                (settings.auto, settings.expect) = (true, Some(Rate::Packets(pps)))
            });
            assert_eq!(result.verdict, Some(verdict), "{}", network.name);
            assert!(result.elapsed_s < 4.0, "{}: {}", network.name, result.elapsed_s);
        }
    }
}

#[test]
fn auto_goes_on_while_the_bounds_from_losses_close() {
    let result =
        run(PARKING_LOT, 0, |settings| (settings.auto, settings.max_loss) = (true, Some(0.5)));
    assert!(result.elapsed_s > 4.0 && result.upper_bound.is_some());
    assert!(result.notes.iter().any(|note| note.contains("shorter runs came before")));
}

#[test]
fn a_link_of_a_few_frames_a_second_behind_a_long_queue_is_not_lost() {
    for capacity in ["64kbit", "100kbit"] {
        let result =
            run(&(one_link(capacity, &[""]) + "queue = 64"), 0, |settings| settings.auto = true);
        assert!(
            result.targets[0].state == State::Ok && (0.85..1.05).contains(&shares(&result).0),
            "{capacity}: {:?}",
            shares(&result)
        );
    }
}

#[test]
fn a_link_that_stands_still_late_in_a_run_does_not_spoil_its_answer() {
    for (at, seconds) in
        [7.5, 8.0, 8.5, 8.8, 9.3].into_iter().flat_map(|at| [(at, 0.03), (at, 0.05)])
    {
        let stall = format!(
            "[{{ at = '{at}s', capacity = '300pps' }}, {{ at = '{:.2}s', capacity = '10kpps' }}]",
            at + seconds
        );
        let result = plain(&(one_link("10kpps", &[""]) + &format!("burst = 5\nchanges = {stall}")));
        let (lower, upper) = (result.weighted_pps, result.upper_bound_pps);
        assert!(
            lower > 9500.0 && upper > Some(10_000.0),
            "{seconds} s at {at}: {lower} to {upper:?}"
        );
    }
}

#[test]
fn a_guard_that_never_lifts_is_named_with_the_cure() {
    let result =
        plain(&(one_link("10kpps", &[""]) + "guard = { above = '7kpps', blocks = '60s' }"));
    assert!(
        result.findings[0].sentence.contains("--max-rate")
            && result.findings[0].blocked_at_pps > Some(7e3)
    );
}

#[test]
fn a_path_that_goes_down_for_a_moment_is_neither_unfair_nor_guarded() {
    // Trials run in these seconds, and their pushes are rises too.
    for (at, seed) in (0..45).map(|step| (0.9 + 0.03 * f64::from(step), step as u64)) {
        let toml = format!(
            "link = [{{ name = 'l', capacity = '5kpps', queue = 64 }}, {{ name = 'cable', capacity = '500kpps', queue = 4, \
             changes = [{{ at = '{at}s', capacity = '1pps' }}, {{ at = '{}s', capacity = '500kpps' }}] }}]
             path = [{{ name = 'a', links = ['l', 'cable'] }}, {{ name = 'b', links = ['l', 'cable'] }}]",
            at + 0.5
        );
        let result = run(&toml, seed, |settings| settings.duration = 5.0);
        assert_eq!(kinds(&result), [""; 0], "at {at} s");
        assert!(result.upper_bound_pps.is_none_or(|pps| pps >= 5000.0), "at {at} s");
        if (1.45..1.7).contains(&at) {
            assert!(result.notes.concat().contains("stopped arriving"), "at {at} s");
        }
    }
}

#[test]
fn met_says_for_how_long_and_burst_credit_that_runs_out_is_not_met() {
    let with = |burst: u32| {
        let toml = one_link("10kpps", &["max = '30kpps'"]) + &format!("burst = {burst}");
        run(&toml, 0, |settings| settings.expect = Some(Rate::Packets(25e3)))
    };
    let (lasting, spent) = (with(1_000_000), with(100_000));
    assert!(lasting.held_s > Some(8.0) && lasting.statement.unwrap().contains("held for 8."));
    assert!(spent.verdict != Some(Verdict::Met) && spent.rates.delivered_pps < 10_100.0);
}

#[test]
fn a_dip_at_the_end_keeps_the_evidence_and_a_collapse_is_never_met() {
    let with = |changes: &str, cap: Option<f64>| {
        let toml = one_link("10kpps", &[""]) + &format!("changes = [{changes}]");
        run(&toml, 0, |settings| {
            (settings.max_rate, settings.expect) =
                (cap.map(Rate::Packets), Some(Rate::Packets(6e3)))
        })
    };
    let dip =
        with("{ at = '9.3s', capacity = '5kpps' }, { at = '9.6s', capacity = '10kpps' }", None);
    assert!(
        dip.verdict == Some(Verdict::Met) && dip.upper_bound.is_some() && dip.window.end_s < 9.3,
        "{:?}",
        dip.notes
    );
    assert!(dip.notes.iter().any(|note| note.contains("dipped")));
    for (at, cap) in
        ["7s", "9s", "9.5s", "9.8s"].into_iter().flat_map(|at| [(at, None), (at, Some(8e3))])
    {
        let collapse = with(&format!("{{ at = '{at}', capacity = '2kpps' }}"), cap);
        assert_ne!(collapse.verdict, Some(Verdict::Met), "{at}, {cap:?}");
    }
}

#[test]
fn a_link_that_stands_still_for_a_moment_costs_neither_the_rate_nor_the_bound() {
    for (at, paths) in [4.0, 5.6, 7.0].into_iter().flat_map(|at| [(at, 1), (at, 4)]) {
        let changes = format!(
            "changes = [{{ at = '{at}s', capacity = '1pps' }}, {{ at = '{}s', capacity = '10kpps' }}]",
            at + 0.1
        );
        let result = plain(&(one_link("10kpps", &vec![""; paths]) + "queue = 16\n" + &changes));
        let (lower, upper) = shares(&result);
        assert!(
            lower > 0.98 && upper.is_some_and(|upper| (1.0..1.04).contains(&upper)),
            "{at} s, {paths}: {lower} {upper:?} {:?}",
            result.notes
        );
        // The bounds rest on the second half alone.
        let is_named = result.notes.iter().any(|note| note.contains("dipped"));
        assert!(is_named || at < 5.0, "{at} s, {paths}");
    }
}

#[test]
fn bounds_hold_where_ports_or_a_second_link_matter_only_a_little() {
    // Members at different costs; a bundle behind a link that loses more; one behind a link that is
    // barely wider than a member; two links that pass for one.
    // Then two bundles in a row, a token bucket for each flow, and links that grow unseen.
    let real =
        [1312, 3342, 2073, 708, 504, 950, 789].map(|seed| RandomCase::new(seed).with_real_links());
    for case in
        real.into_iter().chain([296, 3064, 3679, 222, 468, 1340, 2101, 2736].map(RandomCase::new))
    {
        let upper = shares(&case.run()).1;
        assert!(upper.is_none_or(|upper| upper >= 1.0), "{upper:?}\n{}", case.toml);
    }
}

#[test]
fn what_starved_targets_deliver_after_the_load_adds_nothing_to_the_lower_bound() {
    for case in
        [649, 2201, 2204, 2878, 3062, 3801].map(|seed| RandomCase::new(seed).with_real_links())
    {
        assert!(shares(&case.run()).0 < 1.005, "{}", case.toml);
    }
}

#[test]
fn a_fair_queue_keeps_no_packet_of_a_path_that_takes_a_part_of_the_links_time() {
    for case in [12, 587, 702, 861].map(|seed| RandomCase::new(seed).with_real_links()) {
        assert_eq!(case.run().packets.unconfirmed, 0, "{}", case.toml);
    }
}

#[test]
fn listed_members_give_the_capacity_and_a_flow_gets_the_widest_unless_they_take_turns() {
    let optimum = |link: &str, path: &str| {
        let toml = format!(
            "link = [{{ name = 'l', {link} }}]\npath = [{{ name = 'p', links = ['l'], {path} }}]"
        );
        Scenario::parse(&toml).and_then(|scenario| scenario.optimum(Default::default(), 0.0))
    };
    let members = "members = ['3kpps', '9kpps']";
    assert_eq!(optimum(members, "drift = -200").unwrap(), 12e3);
    assert_eq!(optimum(members, "flows = 1").unwrap(), 9e3);
    assert_eq!(optimum(&format!("{members}, spread = 'packet'"), "flows = 1").unwrap(), 12e3);
    assert!(optimum("members = 2", "flows = 1").unwrap_err().to_string().contains("no capacity"));
    assert!(optimum(members, "drift = nan").unwrap_err().to_string().contains("millionths"));
}

#[test]
fn a_bad_value_of_a_links_key_is_named_on_its_line() {
    for (keys, cause) in [
        ("members = 0", "1 to 128"),
        ("members = []", "1 to 128"),
        ("members = [8, 4]", "capacities such as"),
        ("members = ['600M', '4kpps']", "all in bits"),
        ("members = ['600M', '300M']", "do not add up"),
        ("spread = 'random'", "must be flow or packet"),
        ("aqm = 'red'", "must be codel"),
        ("burst = 5\naqm = 'codel'", "no queue"),
        ("jitter = '2s'", "jitter must be at most 1s"),
        ("other = {}", "either a rate or"),
        ("other = { rate = '1M', tcp = 1 }", "either a rate or"),
        ("other = { tcp = 0 }", "1 to 1000"),
        ("discipline = 'wfq'", "per-destination"),
        ("burst = 5\nqueue = 5", "no queue"),
        ("flow_limit = '5'", "needs a unit"),
        ("guard = { above = '1G' }", "blocks"),
    ] {
        let error = Scenario::parse(&(one_link("1G", &[""]) + keys)).unwrap_err().to_string();
        assert!(error.starts_with("line 8") && error.contains(cause), "{error}");
    }
}
