//! The controller and the bounds in the simulator. Runs are seeded, so margins can be tight.

use mimd_core::{
    additions::Addition,
    plan::Settings,
    result::{Limit, RunResult, Verdict},
    scenario::Scenario,
    session,
    sim::{Simulation, Stalls},
    units::Rate,
};
use mimd_testkit::{
    PARKING_LOT, RandomCase, Widening, hard_cases, one_link, reference_scenarios, with_first_link,
};

fn run(toml: &str, options: impl FnOnce(&mut Settings, &mut Simulation)) -> RunResult {
    let (mut settings, mut simulation) = Default::default();
    options(&mut settings, &mut simulation);
    Simulation::run(&simulation, &Scenario::parse(toml).unwrap(), &settings).unwrap()
}

fn plain(toml: &str) -> RunResult {
    run(toml, |_, _| {})
}

/// The usual schedule, with Lemma 2 in place of trials.
fn by_losses(settings: &mut Settings) {
    settings.max_loss = Some(1.0);
}

/// The bounds as shares of the optimum.
fn bracket(result: &RunResult) -> (f64, Option<f64>) {
    let optimum = result.optimum_weighted_pps.unwrap();
    (result.weighted_pps / optimum, result.upper_bound_weighted_pps.map(|upper| upper / optimum))
}

#[track_caller]
fn assert_bracket(name: &str, result: &RunResult, lowest: f64, highest: f64) {
    let (lower, upper) = bracket(result);
    assert!(
        (lowest..=1.01).contains(&lower)
            && upper.is_some_and(|upper| (1.0..=highest).contains(&upper)),
        "{name}: {lower} to {upper:?}, {:?}",
        result.no_upper_bound_reason
    );
}

/// Checks the bounds of 150 cases, and returns how many of them have an upper one.
fn bounded(case: impl Fn(u64) -> RandomCase) -> usize {
    let has_bound = |&seed: &u64| {
        let result = case(seed).run();
        let (lower, upper) = bracket(&result);
        let holds = lower <= 1.01 && upper.is_none_or(|upper| upper >= 1.0);
        assert!(result.weighted_pps == 0.0 || holds, "seed {seed}: {lower} to {upper:?}");
        assert_eq!(upper.is_none(), result.no_upper_bound_reason.is_some());
        upper.is_some()
    };
    (0..150).filter(has_bound).count()
}

#[test]
fn reference_scenarios_are_bracketed_tightly() {
    for reference in reference_scenarios() {
        let (name, toml) = (&reference.name, &reference.toml);
        let lowest = if reference.fits_lab() { 0.98 } else { 0.99 };
        let equal = !toml.contains("value =");
        // Trials leave the largest networks too little of 10 s to sort themselves fully.
        let result = plain(toml);
        assert!((result.optimum_weighted_pps.unwrap() - reference.optimum).abs() < 0.01, "{name}");
        let [least, most] = if reference.fits_lab() { [0.985, 1.04] } else { [0.97, 1.15] };
        assert_bracket(name, &result, least, most);
        assert_bracket(name, &run(toml, |settings, _| settings.duration = 20.0), 0.99, 1.05);
        let by_lemma = |duration: f64, fluid: bool| {
            run(toml, |settings, simulation| {
                by_losses(settings);
                (settings.duration, simulation.fluid) = (duration, fluid);
            })
        };
        assert_bracket(name, &by_lemma(10.0, false), lowest, 1.35);
        assert_bracket(name, &by_lemma(60.0, false), lowest, if equal { 1.15 } else { 1.3 });
        assert_bracket(name, &by_lemma(10.0, true), lowest, if equal { 1.03 } else { 1.3 });
    }
}

#[test]
fn bounds_hold_on_random_networks_and_most_have_both() {
    let count = bounded(RandomCase::new);
    assert!(count >= 100, "{count}");
}

#[test]
fn bounds_hold_where_the_sender_stalls() {
    let count = bounded(|seed| RandomCase::new(seed).with_stalls());
    assert!(count >= 70, "{count}");
}

#[test]
fn short_stalls_cost_little_and_long_ones_are_the_senders_limit() {
    let stalled = |share, seconds| {
        run(PARKING_LOT, |_, simulation| simulation.stalls = Stalls { share, seconds })
    };
    assert_bracket("1%", &stalled(0.01, 0.002), 0.975, 1.3);
    let held_up = stalled(0.3, 0.02);
    assert!(
        held_up.limited_by == Limit::Sender && bracket(&held_up).1.is_none_or(|upper| upper >= 1.0),
        "{:?}",
        held_up.notes
    );
}

#[test]
fn a_planner_opens_flows_while_load_runs() {
    let scenario = Scenario::parse(&one_link("50kpps", &["rate = '1kpps'"])).unwrap();
    let mut planner = Widening::new(&scenario.loads()[0], Settings::default(), 2);
    let Ok(()) =
        session::run(&mut planner, &mut Simulation::default().backend(&scenario, |_| false));
    let result = planner.result();
    assert_eq!((result.targets[0].flows, result.rates.delivered_pps.round()), (3, 3000.0));
    assert!(
        result.packets.delivered == result.packets.sent
            && (24_950..=25_000).contains(&result.packets.sent)
    );
}

#[test]
fn hard_networks_reach_95_percent_within_the_suggested_duration() {
    for (name, toml) in hard_cases() {
        let duration = plain(&toml).suggested_duration_s.unwrap_or(10.0);
        assert_bracket(name, &run(&toml, |settings, _| settings.duration = duration), 0.95, 1.3);
    }
}

#[test]
fn the_bound_is_raised_where_paths_had_no_time_to_sort_themselves() {
    let allowance = |toml: &str, duration: f64| {
        let result = run(toml, |settings, _| {
            by_losses(settings);
            settings.duration = duration;
        });
        result.upper_bound.unwrap().short_run_allowance
    };
    let slow = PARKING_LOT.replace("[[path]]", "[[path]]\ndelay = '100ms'");
    assert!(allowance(&slow, 10.0) > 0.15);
    assert_eq!([allowance(&slow, 60.0), allowance(PARKING_LOT, 10.0)], [0.0; 2]);
    assert_eq!(allowance(&one_link("10kpps", &["delay = '100ms'"]), 10.0), 0.0);
}

#[test]
fn bounds_describe_the_time_after_a_change() {
    for (capacity, optimum) in [("7.5kpps", 22_500.0), ("30kpps", 45_000.0)] {
        let result = plain(&with_first_link(
            PARKING_LOT,
            &format!("changes = [{{ at = '5s', capacity = '{capacity}' }}]"),
        ));
        assert_eq!(result.optimum_weighted_pps, Some(optimum));
        assert_bracket(capacity, &result, 0.98, 1.35);
        assert!(result.upper_bound.unwrap().window.start_s >= 5.0);
        assert!((5.0..5.6).contains(&result.changed_at_s.unwrap()));
    }
    assert_eq!(plain(PARKING_LOT).changed_at_s, None);
}

#[test]
fn the_static_optimum_keeps_one_rate_for_each_path() {
    // Alone for half of the run, the first path could have the link, but its rate is fixed.
    let result = plain(&one_link("10kpps", &["value = 0.25", "start = '5s'"]));
    assert_eq!(
        (result.optimum_weighted_pps, result.static_optimum_weighted_pps),
        (Some(10_000.0), Some(5000.0))
    );
    assert_eq!(plain(PARKING_LOT).static_optimum_weighted_pps, None);
}

#[test]
fn a_path_that_uses_half_of_a_link_gets_twice_as_much_through() {
    let result = plain(&one_link("10kpps", &["", "use = { link = 0.5 }"]));
    assert_eq!(result.optimum_weighted_pps, Some(20_000.0));
    assert_bracket("half", &result, 0.98, 1.3);
}

#[test]
fn unfair_loss_needs_its_allowance() {
    // The second path is worth a little more, and loses a lot more under some seeds.
    let toml = one_link("1Mpps", &["value = 0.8", "value = 1"]) + "unfairness = 0.5";
    let uppers = |allowance: f64| {
        let upper = |seed| {
            bracket(&run(&toml, |settings, simulation| {
                // Scouts would catch so much of it.
                by_losses(settings);
                settings.additions = settings.additions.without(Addition::Scouts);
                (settings.unfairness, simulation.seed) = (allowance, seed)
            }))
            .1
            .unwrap()
        };
        (0..8).map(upper).fold(f64::INFINITY, f64::min)
    };
    assert!(uppers(0.015) < 1.0 && uppers(0.5) >= 1.0);
}

#[test]
fn background_loss_is_measured_per_path_and_corrected_for() {
    let result = run(&with_first_link(PARKING_LOT, "loss = 0.03"), |settings, _| {
        settings.expect = Some(Rate::Packets(27e3))
    });
    assert_bracket("3%", &result, 0.96, 1.35);
    let losses: Vec<f64> =
        result.targets.iter().map(|target| target.background_loss.unwrap()).collect();
    assert!(
        losses[..2].iter().all(|loss| (0.015..0.045).contains(loss)) && losses[2] == 0.0,
        "{losses:?}"
    );
    assert!(result.notes[0].contains("background loss") && result.verdict == Some(Verdict::Met));
}

#[test]
fn a_limit_of_ours_is_never_held_against_the_network() {
    type Options = fn(&mut Settings);
    let cases: [(&str, Options, &str); 7] = [
        ("", |settings| settings.max_rate = Some(Rate::Packets(9e3)), "a cap"),
        ("max = '1kpps'", |_| {}, "a cap"),
        ("rate = '20kpps'", |_| {}, "fixed rate"),
        ("value = 0.5", |_| {}, "unequal values"),
        ("stop = '3s'", |_| {}, "stopped before the end"),
        ("", |settings| settings.max_loss = Some(0.005), "not settled"),
        // The paper's protocol has no low-load phase, and starves on a bad cable.
        (
            "[[link]]\nname = 'bad'\ncapacity = '1G'\nloss = 0.2\n[[path]]\nname = 'x'\nlinks = ['bad']",
            |settings| {
                settings.schedule =
                    mimd_core::control::Schedule::Constant { epsilon: 0.1, beta: 0.9 };
            },
            "background loss",
        ),
    ];
    for (extra, options, reason) in cases {
        let result = run(&format!("{PARKING_LOT}{extra}"), |settings, _| {
            settings.expect = Some(Rate::Packets(1e6));
            options(settings);
        });
        let sentence = result.statement.unwrap();
        assert!(
            result.verdict == Some(Verdict::Inconclusive) && sentence.contains(reason),
            "{extra}: {sentence}"
        );
    }
}

#[test]
fn a_queue_shorter_than_assumed_does_not_lower_the_bound() {
    let upper = |queue: u32| {
        let toml = one_link("10kpps", &["", ""]) + &format!("queue = {queue}");
        bracket(&run(&toml, |settings, _| settings.duration = 60.0)).1
    };
    for queue in [1, 2, 3, 4] {
        assert!(upper(queue).is_none_or(|upper| upper >= 1.0), "{queue}");
    }
    for queue in [6, 8, 12] {
        assert!(upper(queue).unwrap() >= 1.0, "{queue}");
    }
}

#[test]
fn a_change_too_late_to_follow_gives_no_verdict() {
    let beside =
        "[[link]]\nname = 'big'\ncapacity = '100kpps'\n[[path]]\nname = 'big'\nlinks = ['big']";
    for (first, at, then, extra, expected) in
        [("10kpps", 9.2, "100kpps", beside, 130e3), ("100kpps", 9.5, "50kpps", "", 60e3)]
    {
        let toml = one_link(first, &["delay = '100ms'"])
            + &format!("changes = [{{ at = '{at}s', capacity = '{then}' }}]\n{extra}");
        let result = run(&toml, |settings, _| settings.expect = Some(Rate::Packets(expected)));
        assert_eq!(result.verdict, Some(Verdict::Inconclusive), "{:?}", result.statement);
    }
}

#[test]
fn a_run_too_short_to_empty_a_token_bucket_is_not_met_or_missed() {
    let result = run(&one_link("10kpps", &["rate = '20kpps'"]), |settings, _| {
        (settings.duration, settings.expect) = (0.1, Some(Rate::Packets(5e3)))
    });
    assert_eq!(result.verdict, Some(Verdict::Inconclusive));
}

#[test]
fn a_cap_on_loss_holds_and_a_run_that_needs_longer_says_how_long() {
    let capped = |duration: f64| {
        run(PARKING_LOT, |settings, _| {
            (settings.max_loss, settings.duration) = (Some(0.01), duration)
        })
    };
    let short = capped(5.0);
    assert_eq!((short.settled, short.limited_by), (false, Limit::None));
    let long = capped(short.suggested_duration_s.unwrap());
    assert!(long.settled && bracket(&long).0 > 0.95, "{:?}", bracket(&long));
    assert!((long.packets.lost as f64) < 0.01 * long.packets.sent as f64);
}

#[test]
fn slow_links_get_long_rounds_so_that_the_floor_does_not_flood_them() {
    let result =
        run(&one_link("100pps", &["", "", "", ""]), |settings, _| settings.duration = 60.0);
    assert!(result.rates.loss < 0.1 && bracket(&result).0 > 0.9, "{:?}", result.rates);
}

#[test]
fn confirm_finds_a_scale_that_loses_nothing() {
    let confirmed = |toml: &str| run(toml, |settings, _| settings.confirm = true).confirm.unwrap();
    let roomy = confirmed(PARKING_LOT);
    assert!(roomy.no_drop_pps.unwrap() > 29_000.0, "{roomy:?}");
    let tight = confirmed(&with_first_link(PARKING_LOT, "queue = 6"));
    let scale = tight.scale.unwrap();
    assert!(
        scale < 1.0
            && tight
                .trials
                .iter()
                .all(|trial| trial.scale < scale
                    || (trial.lost_packets == 0) == (trial.scale == scale)),
        "{tight:?}"
    );
    assert!(
        confirmed(&with_first_link(PARKING_LOT, "loss = 0.01"))
            .reason
            .unwrap()
            .contains("whatever the load")
    );
}

#[test]
fn a_saved_result_reads_back_and_its_terms_add_up() {
    let result = plain(PARKING_LOT);
    let read: RunResult = serde_json::from_str(&serde_json::to_string(&result).unwrap()).unwrap();
    assert_eq!(
        (&read.flows[1].lost, &read.targets[1].series),
        (&result.flows[1].lost, &result.targets[1].series)
    );
    let lost: f32 = read.flows.iter().flat_map(|flow| &flow.lost).sum();
    assert!((lost - read.packets.lost as f32).abs() < 1.0);
    assert_eq!(read.targets[0].series.loss.len() as f64 * read.bin_s, 10.0);
}

#[test]
fn saved_terms_are_bounded_in_size() {
    let result =
        run(&one_link("1Mpps", &["flows = 1000"; 10]), |settings, _| settings.duration = 2.0);
    assert_eq!((result.flows.len(), result.flows[0].lost.len()), (10_000, 16));
}

#[test]
fn the_last_packets_behind_a_long_queue_are_no_fall_of_the_network() {
    let result = run(&(one_link("12kpps", &[""]) + "queue = '500ms'"), |settings, _| {
        (settings.duration, settings.expect) = (12.0, Some(Rate::Packets(11_000.0)))
    });
    assert_eq!((result.changed_at_s, result.verdict), (None, Some(Verdict::Met)));
}
