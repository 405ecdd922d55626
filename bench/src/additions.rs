//! What each addition to the paper's rule earns: the same runs, with one of them turned off.

use mimd_core::{
    additions::{Addition, Additions},
    result::RunResult,
    scenario::Scenario,
    settings::Settings,
    sim::Simulation,
};
use mimd_testkit::{
    Network, PARKING_LOT, RandomCase, Run, hard_cases, number, one_link, reference_scenarios,
};

use crate::{
    program,
    simulated::{in_parallel, lower, upper},
    stats::{Sample, heading, interleave, ratio},
};

/// None, and then each in turn.
fn cases() -> impl Iterator<Item = (Additions, &'static str)> {
    let without = |&(addition, name): &(Addition, &'static str)| {
        (Additions::default().without(addition), name)
    };
    [(Additions::default(), "nothing")].into_iter().chain(Addition::ALL.iter().map(without))
}

fn mean(figures: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = figures.fold((0.0, 0.0), |(sum, count), figure| (sum + figure, count + 1.0));
    sum / count
}

pub fn simulated(networks: u64) {
    let small = reference_scenarios().into_iter().filter(|reference| reference.fits_lab());
    let small: Vec<String> = small.map(|reference| reference.toml).collect();
    let mut hard: Vec<String> = hard_cases().map(|(_, toml)| toml).into();
    hard.push(one_link("300pps", &[""; 4]));
    heading(&[
        "Without",
        "Small scenarios: delivered, %",
        "Hard ones",
        "Random networks",
        "With stalls",
        "Bounds given, %",
        "Their median",
        "Wrong bounds",
    ]);
    for (additions, name) in cases() {
        let mut settings = Settings::default();
        settings.additions = additions;
        let delivered = |tomls: &[String]| {
            let run = |toml: &String| {
                Simulation::default().run(&Scenario::parse(toml).unwrap(), &settings).unwrap()
            };
            100.0 * mean(tomls.iter().map(|toml| lower(&run(toml))))
        };
        let bracket = |result: RunResult| {
            (result.weighted_pps > 0.0).then(|| (lower(&result), upper(&result)))
        };
        // Every other network has a sender that stalls.
        let random = in_parallel(networks, |seed| {
            let mut case = RandomCase::new(seed);
            case.settings.additions = additions;
            bracket(if seed % 2 == 1 { case.with_stalls() } else { case }.run())
        });
        let [calm, stalled] = [0, 1]
            .map(|odd| 100.0 * mean(random.iter().skip(odd).step_by(2).flatten().map(|run| run.0)));
        let bounds: Vec<f64> = random.iter().flatten().filter_map(|run| run.1).collect();
        let wrong = random
            .iter()
            .flatten()
            .filter(|(lower, upper)| *lower > 1.01 || upper.is_some_and(|upper| upper < 1.0));
        println!(
            "| {name} | {:.1} | {:.1} | {calm:.1} | {stalled:.1} | {:.0} | {:.0} | {} |",
            delivered(&small),
            delivered(&hard),
            100.0 * bounds.len() as f64 / networks as f64,
            100.0 * Sample::from_iter(bounds.clone()).median(),
            wrong.count()
        );
    }
}

/// For what the simulator cannot show: phase effects, other traffic, and a sender at its limit.
pub fn in_the_lab(runs: u16) {
    let option =
        |name: &str| if name == "nothing" { String::new() } else { format!("--without {name}") };
    let pacing = ["nothing", "random-times", "spacers"];
    let results = interleave(&pacing, runs, |name| {
        Run::demo(&program(), PARKING_LOT, &option(name)).result()
    });
    heading(&["Without", "Parking lot: delivered, %", "Upper bound"]);
    for (name, results) in pacing.iter().zip(results) {
        let bounds = ["weighted_pps", "upper_bound_weighted_pps"]
            .map(|key| crate::accuracy::percent(&results, key, 30e3));
        println!("| {name} | {} |", bounds.join(" | "));
    }

    let network = Network::pair(&program(), 1);
    for (targets, names) in
        [(1, ["nothing", "shedding-discount"]), (10_000, ["nothing", "overload-rounds"])]
    {
        let list = network.many_targets(targets);
        let rates = interleave(&names, runs, |name| {
            number(
                &network
                    .send_to(&list, &format!("--frame-size 64 --duration 6s {}", option(name)))
                    .result(),
                "/delivered_pps",
            )
        });
        println!();
        heading(&[
            "Without",
            &format!("The most that is sent to {targets} targets, over that with it"),
        ]);
        println!("| {} | {} |", names[1], ratio(&rates[1], &rates[0]).spread(2));
    }
}
