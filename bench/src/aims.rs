//! Proportional fairness, and contracts for each target.

use mimd_core::{
    result::{RunResult, Verdict},
    saved::parse_result,
    scenario::Scenario,
    settings::{Objective, Settings},
    sim::Simulation,
};
use mimd_testkit::{RandomCase, Run, contracts, reference_scenarios};

use crate::{
    program,
    simulated::in_parallel,
    stats::{Sample, heading, interleave},
};

const VERDICTS: [Verdict; 3] = [Verdict::Met, Verdict::NotMet, Verdict::Inconclusive];

fn fairness(result: &RunResult) -> f64 {
    let fair = result.proportional.unwrap();
    100.0 * fair.geometric_mean_pps / fair.optimum_geometric_mean_pps.unwrap()
}

fn verdicts<'a>(given: &(impl Iterator<Item = &'a Option<Verdict>> + Clone)) -> String {
    VERDICTS
        .map(|verdict| given.clone().filter(|&&given| given == Some(verdict)).count().to_string())
        .join(" | ")
}

pub fn in_the_lab(runs: u16) {
    let demo = |toml: &str, options| {
        parse_result(&Run::demo(&program(), toml, options).finish().stdout).unwrap()
    };
    let small: Vec<_> =
        reference_scenarios().into_iter().filter(|reference| reference.fits_lab()).collect();
    heading(&["Scenario", "Geometric mean, % of the optimum's"]);
    let results = interleave(&small, runs, |reference| {
        fairness(&demo(&reference.toml, "--objective proportional"))
    });
    for (reference, shares) in small.iter().zip(results) {
        println!("| {} | {} |", reference.name, shares.into_iter().collect::<Sample>().spread(1));
    }
    println!();
    heading(&["Shares of the links promised", "Met", "Not met", "Inconclusive", "Seconds"]);
    let cases = [[0.94, 0.94], [0.94, 1.06]];
    let results = interleave(&cases, runs, |&shares| {
        demo(&contracts::promised_parking_lot(15_000.0, shares), "")
    });
    for (shares, results) in cases.iter().zip(results) {
        let seconds: Sample =
            results.iter().map(|result| result.map.as_ref().unwrap().elapsed_s).collect();
        println!(
            "| {shares:?} | {} | {} |",
            verdicts(&results.iter().map(|result| &result.verdict)),
            seconds.spread(0)
        );
        results
            .iter()
            .filter_map(|result| result.statement.as_ref())
            .for_each(|statement| eprintln!("{statement}"));
    }
}

pub fn simulated(networks: u64, seeds: u16) {
    heading(&["Scenario", "Geometric mean, % of the optimum's", "With `--map`"]);
    for reference in reference_scenarios() {
        let shares = [false, true].map(|map| {
            let run = |seed| {
                let (mut settings, mut simulation) = (Settings::default(), Simulation::default());
                (settings.objective, settings.map, settings.auto, simulation.seed) =
                    (Objective::Proportional, map, map, seed);
                fairness(
                    &simulation.run(&Scenario::parse(&reference.toml).unwrap(), &settings).unwrap(),
                )
            };
            in_parallel(seeds.into(), run).into_iter().collect::<Sample>().spread(1)
        });
        println!("| {} | {} |", reference.name, shares.join(" | "));
    }
    println!();
    let runs = in_parallel(networks, |seed| {
        let case = RandomCase::with_contracts(seed);
        let (scenario, result) = (Scenario::parse(&case.toml).unwrap(), case.run());
        let [fullest, _] =
            contracts::fullest(&scenario, result.settings.frame_size, result.window.start_s);
        (fullest, result.verdict, contracts::is_false(&scenario, &result).then_some(seed))
    });
    heading(&[
        "Share of the fullest link promised",
        "Met",
        "Not met",
        "Inconclusive",
        "Seeds of false verdicts",
    ]);
    for shares in [0.0..0.94, 0.94..1.0, 1.0..1.06, 1.06..f64::INFINITY] {
        let runs = runs.iter().filter(|run| shares.contains(&run.0));
        let wrong: Vec<u64> = runs.clone().filter_map(|run| run.2).collect();
        println!("| {shares:?} | {} | {wrong:?} |", verdicts(&runs.map(|run| &run.1)));
    }
}
