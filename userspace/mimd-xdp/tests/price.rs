//! Delay as a price, in the simulator. Runs are seeded, so margins can be tight.

use mimd_core::{
    result::{Limit, RunResult},
    scenario::Scenario,
    settings::{Objective, Pricing, Schedule, Settings},
    sim::{Simulation, Stalls},
    units::Rate,
};
use mimd_testkit::{
    PARKING_LOT, RandomCase, falsehoods, one_link, reference_scenarios, with_every_link,
};

fn run(toml: &str, options: impl FnOnce(&mut Settings, &mut Simulation)) -> RunResult {
    let (mut settings, mut simulation): (Settings, Simulation) = Default::default();
    settings.price = Pricing::Auto;
    options(&mut settings, &mut simulation);
    let scenario = Scenario::parse(toml).unwrap();
    let result = simulation.run(&scenario, &settings).unwrap();
    assert_eq!(falsehoods(&scenario, &result), [""; 0], "{toml}");
    result
}

fn plain(toml: &str) -> RunResult {
    run(toml, |_, _| {})
}

fn share(result: &RunResult) -> f64 {
    result.weighted_pps / result.optimum_weighted_pps.unwrap()
}

fn lost(result: &RunResult) -> f64 {
    result.packets.lost as f64 / result.packets.sent as f64
}

/// The loss is the rule's own, in the measured window. What trials add to it is tested with them.
#[track_caller]
fn assert_reaches(name: &str, result: &RunResult, least: f64, most_lost: f64) {
    let (share, lost) = (share(result), result.rates.loss);
    assert!(share >= least && lost <= most_lost, "{name}: {share} of the optimum, {lost} lost");
}

/// Each small scenario with `keys` on every link.
fn small_scenarios(keys: &str) -> impl Iterator<Item = (String, String)> {
    let small = reference_scenarios().into_iter().filter(|reference| reference.fits_lab());
    small.map(move |reference| (reference.name, with_every_link(&reference.toml, keys)))
}

#[test]
fn small_scenarios_are_filled_with_next_to_no_loss_and_nothing_to_note() {
    for (name, toml) in small_scenarios("queue = 64") {
        let result = plain(&toml);
        assert_reaches(&name, &result, 0.985, 0.01);
        assert_eq!((result.limited_by, &result.notes[..]), (Limit::Network, &[][..]), "{name}");
    }
}

#[test]
fn jitter_and_drift_are_not_taken_for_queues() {
    for (name, toml) in small_scenarios("queue = 1000\njitter = '5ms'") {
        // Jitter lengthens the lag, and paths with unequal values have not always sorted themselves by the end.
        let results =
            [0, 1, 2, 3, 4].map(|seed| run(&toml, |_, simulation| simulation.seed = seed));
        assert!(
            results.iter().all(|result| lost(result) <= 0.001),
            "{name}: {:?}",
            results.each_ref().map(lost)
        );
        let mut shares = results.each_ref().map(share);
        shares.sort_by(f64::total_cmp);
        assert!(shares[0] > 0.85 && shares[2] > 0.96, "{name}: {shares:?}");
    }
    // The first path looks ever cheaper, and the others ever dearer.
    for (name, toml) in small_scenarios("queue = 64") {
        let toml = toml.replace("[[path]]", "[[path]]\ndrift = 200").replacen("= 200", "= -200", 1);
        assert_reaches(&name, &run(&toml, |settings, _| settings.duration = 30.0), 0.985, 0.01);
    }
}

#[test]
fn loss_steers_where_there_is_no_queue_to_speak_of() {
    let fast = with_every_link(&PARKING_LOT.replace("15kpps", "100Gbit"), "queue = '200us'");
    assert_reaches("100 Gbit/s", &run(&fast, |settings, _| settings.duration = 3.0), 0.985, 0.05);
    assert_reaches("a policer", &plain(&(one_link("10kpps", &[""]) + "burst = 5")), 0.98, 0.05);
}

#[test]
fn a_bad_cable_is_not_taken_for_a_full_link() {
    let result = plain(&(one_link("10kpps", &["", ""]) + "queue = 200\nloss = 0.05"));
    assert_reaches("5% loss", &result, 0.94, 0.06);
}

#[test]
fn a_queue_for_each_flow_with_codel_is_filled() {
    let toml = one_link("10kpps", &[""]) + "queue = 1000\ndiscipline = 'per-flow'\naqm = 'codel'";
    assert_reaches("fq_codel", &plain(&toml), 0.99, 0.001);
}

#[test]
fn deep_buffers_never_overflow_and_a_steady_user_keeps_its_rate() {
    assert_reaches(
        "1 s",
        &plain(&(one_link("20Mbit", &["delay = '10ms'"]) + "queue = '1s'")),
        0.99,
        0.0,
    );
    let result =
        plain(&(one_link("10kpps", &[""]) + "queue = '200ms'\nother = { rate = '4kpps' }"));
    assert!((5900.0..6100.0).contains(&result.weighted_pps) && lost(&result) == 0.0, "{result:?}");
}

#[test]
fn a_satellite_is_filled_and_known_to_be() {
    let result =
        plain(&(one_link("20Mbit", &["delay = '280ms'"]) + "delay = '280ms'\nqueue = '100ms'"));
    assert!(share(&result) > 0.98 && result.rates.loss < 0.08, "{:?}", result.rates);
    assert_eq!(result.limited_by, Limit::Network);
}

#[test]
fn rates_follow_a_link_that_changes() {
    for capacity in ["2kpps", "100kpps"] {
        let change = format!("queue = 64\nchanges = [{{ at = '7s', capacity = '{capacity}' }}]");
        let result = plain(&(one_link("10kpps", &[""]) + &change));
        assert!(share(&result) > 0.98, "{capacity}: {:?}", result.rates);
    }
}

#[test]
fn stalls_of_the_sender_cost_little_more_than_their_time() {
    for seed in 0..5 {
        let result = run(&with_every_link(PARKING_LOT, "queue = 64"), |_, simulation| {
            (simulation.seed, simulation.stalls) = (seed, Stalls { share: 0.005, seconds: 0.015 });
        });
        assert_reaches("stalls", &result, 0.98, 0.01);
    }
}

#[test]
fn caps_bind() {
    let toml = one_link("10kpps", &["max = '1kpps'", ""]) + "burst = 20";
    let capped = run(&toml, |settings, _| settings.max_rate = Some(Rate::Packets(5000.0)));
    assert!((4950.0..5010.0).contains(&capped.rates.sent_pps), "{:?}", capped.rates);
    assert!(capped.limited_by == Limit::Cap && capped.targets[0].rates.sent_pps < 1005.0);
    let gentle = run(&toml, |settings, _| settings.max_loss = Some(0.02));
    assert!(gentle.rates.loss < 0.025 && gentle.settings.epsilon <= 0.02, "{:?}", gentle.rates);
}

#[test]
fn fair_shares_are_found() {
    let toml = with_every_link(PARKING_LOT, "queue = 200");
    let result = run(&toml, |settings, _| settings.objective = Objective::Proportional);
    let fair = result.proportional.unwrap();
    assert!(fair.geometric_mean_pps > 0.99 * fair.optimum_geometric_mean_pps.unwrap(), "{fair:?}");
}

#[test]
fn the_papers_protocols_go_by_loss_whatever_the_price() {
    let under = |price| {
        run(PARKING_LOT, |settings, _| {
            (settings.schedule, settings.price) = (Schedule::OnePlusEpsilon(0.1), price);
        })
    };
    assert_eq!(under(Pricing::Auto), under(Pricing::Loss));
}

#[test]
fn random_networks_get_no_rate_that_they_cannot_carry_and_lose_little() {
    let (mut shares, mut losses) = (Vec::new(), Vec::new());
    for seed in 1000..1060 {
        let mut case = RandomCase::new(seed).with_drift(200.0);
        case.settings.price = Pricing::Auto;
        let result = case.run();
        assert!(result.weighted_pps == 0.0 || share(&result) <= 1.01, "seed {seed}");
        let (bound, optimum) = (result.upper_bound_weighted_pps, result.optimum_weighted_pps);
        assert!(bound.is_none() || bound >= optimum, "seed {seed}");
        if case.is_undisturbed() {
            shares.push(share(&result));
            losses.push(result.rates.loss);
        }
    }
    let mean = |figures: &[f64]| figures.iter().sum::<f64>() / figures.len() as f64;
    assert!(mean(&shares) > 0.93 && mean(&losses) < 0.03, "{shares:?} {losses:?}");
}
