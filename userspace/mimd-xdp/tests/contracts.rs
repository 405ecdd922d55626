//! `expect=` and `--objective proportional`, in the simulator. Runs are seeded.

use mimd_core::{
    result::{RunResult, Verdict},
    scenario::Scenario,
    settings::{Objective, Settings},
    sim::Simulation,
    units::Rate,
};
use mimd_testkit::{
    Finished, PARKING_LOT, RandomCase, Run,
    contracts::{is_false, promised_parking_lot, with_contracts},
    judges, one_link, real_network, reference_scenarios, with_every_link, with_first_link,
};

fn run(toml: &str, options: impl FnOnce(&mut Settings)) -> RunResult {
    let mut settings = Settings::default();
    settings.auto = toml.contains("expect");
    options(&mut settings);
    Simulation::default().run(&Scenario::parse(toml).unwrap(), &settings).unwrap()
}

fn fair(toml: &str, map: bool) -> RunResult {
    run(toml, |settings| {
        (settings.objective, settings.map, settings.auto) = (Objective::Proportional, map, map)
    })
}

fn command(args: &str, input: &str) -> Finished {
    Run::words(env!("CARGO_BIN_EXE_mimd-xdp"), args, input)
}

#[track_caller]
fn assert_rates(result: &RunResult, rates: &[f64], within: f64) {
    let delivered = Vec::from_iter(result.targets.iter().map(|target| target.rates.delivered_pps));
    assert!(
        delivered.iter().zip(rates).all(|(pps, due)| (pps / due - 1.0).abs() < within),
        "{delivered:?}"
    );
}

#[test]
fn contracts_are_met_under_every_link_and_not_over_one() {
    for keys in [
        "",
        "discipline = 'per-destination'",
        "discipline = 'priority'",
        "members = 4",
        "queue = '200ms'",
        "burst = 2000",
        "loss = 0.01",
    ] {
        let judged =
            |shares| run(&with_every_link(&promised_parking_lot(15_000.0, shares), keys), |_| {});
        let met = judged([0.94, 0.94]);
        assert_eq!(met.verdict, Some(Verdict::Met), "{keys}: {:?}", met.statement);
        assert!(
            met.targets.iter().all(|target| Some(target.rates.delivered_pps) >= target.expect_pps)
        );
        let statement = judged([0.94, 1.06]).statement.unwrap();
        assert!(
            statement.starts_with("Not met")
                && statement.contains("to 'long', 'right', who")
                && !statement.contains("'left'"),
            "{keys}: {statement}"
        );
    }
}

#[test]
fn a_cap_or_an_interruption_is_no_ground_for_an_accusation() {
    let toml = promised_parking_lot(15_000.0, [0.9, 0.9]);
    let capped = run(&toml, |settings| settings.max_rate = Some(Rate::Packets(10_000.0)));
    assert_eq!(capped.verdict, Some(Verdict::Inconclusive));
    let (scenario, mut settings) = (Scenario::parse(&toml).unwrap(), Settings::default());
    settings.auto = true;
    let cut = Simulation::default().run_until(&scenario, &settings, |time| time > 3.0).unwrap();
    assert_eq!(cut.verdict, Some(Verdict::Inconclusive));
}

#[test]
fn a_duration_holds_contracts_until_credit_runs_out() {
    let toml = promised_parking_lot(15_000.0, [0.9, 0.9]);
    let lasting = |settings: &mut Settings| (settings.auto, settings.duration) = (false, 80.0);
    let held = run(&toml, lasting);
    assert!(held.verdict == Some(Verdict::Met) && held.held_s > Some(50.0), "{:?}", held.statement);
    let falling = with_first_link(&toml, "changes = [{ at = '20s', capacity = '10kpps' }]");
    assert_eq!(run(&falling, lasting).verdict, Some(Verdict::NotMet));
}

#[test]
fn the_worse_verdict_counts_where_a_total_is_expected_too() {
    let toml = with_contracts(PARKING_LOT, &[5000.0, 0.0, 0.0]);
    let result = run(&toml, |settings| settings.expect = Some(Rate::Packets(24_000.0)));
    assert_eq!(result.verdict, Some(Verdict::Met));
    assert_rates(&result, &[5000.0, 10_000.0, 10_000.0], 0.03);
    let statement =
        run(&toml, |settings| settings.expect = Some(Rate::Packets(33_000.0))).statement.unwrap();
    assert!(statement.starts_with("Not met") && statement.contains(" Met: "), "{statement}");
}

#[test]
fn no_verdict_on_random_contracts_is_false_and_most_are_given() {
    let mut given = 0;
    for case in (0..40).map(RandomCase::with_contracts) {
        let result = case.run();
        assert!(!is_false(&Scenario::parse(&case.toml).unwrap(), &result), "{}", case.toml);
        given += usize::from(result.verdict != Some(Verdict::Inconclusive));
    }
    assert!(given >= 24, "{given}");
}

#[test]
fn contracts_show_in_every_output_and_outlast_a_new_total() {
    let saved = command("sim - --json", &promised_parking_lot(15_000.0, [0.94, 1.06]));
    let link = &saved.json(4)["map"]["links"][0];
    assert!(link["promised_pps"] == 15_900.0 && link["price"].is_null(), "{link}");
    assert_eq!(judges::validate(&saved.stdout), (true, String::new()));
    let shown = command("report - --expect 1kpps --csv /dev/stderr", &saved.stdout);
    assert!(shown.status == Some(4) && shown.stdout.contains("Contract"), "{shown:?}");
    assert!(shown.stderr.contains(",expect_pps,") && shown.stderr.contains(",9900,"), "{shown:?}");
    for list in ["198.19.0.2 expect=2,5Mbit", "host;Expect\n198.19.0.2;2,5Mbit"] {
        assert!(command("--targets - --check", list).stdout.contains("expect=2.5Mbit"), "{list}");
    }
    command("sim -", &one_link("5kpps", &["expect = '1kpps'", "rate = '1kpps'"]))
        .assert_refused(2, &["expect=", "rate= from 'p1'"]);
    command("sim - --objective proportional --one-plus-epsilon 0.1", PARKING_LOT)
        .assert_refused(2, &["proportional", "--epsilon"]);
}

#[test]
fn reference_networks_get_fair_rates() {
    for reference in reference_scenarios() {
        // Trials take most of 10 s on the largest networks.
        for (duration, least) in
            [(10.0, if reference.fits_lab() { 0.99 } else { 0.97 }), (20.0, 0.99)]
        {
            let options = |settings: &mut Settings| {
                (settings.objective, settings.duration) = (Objective::Proportional, duration)
            };
            let fair = run(&reference.toml, options).proportional.unwrap();
            let share = fair.geometric_mean_pps / fair.optimum_geometric_mean_pps.unwrap();
            assert!((least..1.003).contains(&share), "{}: {share}", reference.name);
        }
    }
}

#[test]
fn a_chain_of_four_links_is_shared_fairly() {
    let toml = "link = [{ name = 'a', capacity = '12kpps' }, { name = 'b', capacity = '8kpps' },
                        { name = 'c', capacity = '15kpps' }, { name = 'd', capacity = '10kpps' }]
        path = [{ name = 'all', links = ['a', 'b', 'c', 'd'] }, { name = 'middle', links = ['b', 'c'] },
                { name = 'a', links = ['a'] }, { name = 'b', links = ['b'] },
                { name = 'c', links = ['c'] }, { name = 'd', links = ['d'] }]";
    for toml in [toml.to_owned(), toml.replace("pps' }", "pps', queue = 64 }")] {
        let fair = fair(&toml, false).proportional.unwrap();
        assert!(
            fair.geometric_mean_pps > 0.99 * fair.optimum_geometric_mean_pps.unwrap(),
            "{fair:?}"
        );
    }
}

#[test]
fn more_flows_get_no_larger_share_and_the_cost_is_told() {
    let result = fair(&PARKING_LOT.replace("name = \"left\"", "name = 'left'\nflows = 8"), false);
    assert_rates(&result, &[5000.0, 10_000.0, 10_000.0], 0.08);
    assert!((0.15..0.18).contains(&result.proportional.unwrap().cost.unwrap()));
    assert!(result.upper_bound_pps.is_some_and(|pps| (30_000.0..31_200.0).contains(&pps)));
}

#[test]
fn a_map_gives_fair_rates_where_loss_is_not_fair() {
    let result = fair(&real_network("Parking lot, priority").toml, true);
    assert_rates(&result, &[4000.0, 8000.0, 8000.0], 0.02);
    assert!(result.upper_bound_pps.is_some_and(|pps| (24_000.0..25_000.0).contains(&pps)));
}
