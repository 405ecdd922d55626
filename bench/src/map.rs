//! How true maps are, and what they cost.

use std::{process::Command, time::Instant};

use mimd_core::{
    ledger::FlowProgress,
    plan::FlowPlan,
    planner::Measure,
    result::RunResult,
    saved::parse_result,
    scenario::Scenario,
    session::{self, Change, Planner, Step},
    settings::Settings,
    sim::Simulation,
    summary::Observed,
};
use mimd_testkit::{
    MapFaults, RandomCase, Run, TrueLink, number, racks, real_network, reference_scenarios,
    true_links,
};

use crate::{
    program,
    simulated::in_parallel,
    stats::{Sample, heading, interleave},
};

/// Capacities count as right within this.
const ERROR: f64 = 0.03;

fn bounds(result: &RunResult) -> [f64; 2] {
    let optimum = result.optimum_weighted_pps.unwrap();
    [Some(result.weighted_pps), result.upper_bound_weighted_pps]
        .map(|pps| 100.0 * pps.unwrap_or(f64::INFINITY) / optimum)
}

fn seconds(result: &RunResult) -> f64 {
    result.map.as_ref().unwrap().elapsed_s
}

pub fn in_the_lab(runs: u16) {
    let small = reference_scenarios().into_iter().filter(|reference| reference.fits_lab());
    let queues = ["Parking lot, per-destination", "Parking lot, priority"].map(real_network);
    let cases: Vec<(String, String)> = small
        .map(|reference| (reference.name, reference.toml))
        .chain(queues.map(|network| (network.name, network.toml)))
        .collect();
    let results = interleave(&cases, runs, |(_, toml)| {
        parse_result(&Run::demo(&program(), toml, "--map").finish().stdout).unwrap()
    });
    heading(&[
        "Network",
        "Lower bound",
        "Upper bound",
        "Seconds",
        "Runs with every link and `alone_pps` right",
        "Links that do not exist",
    ]);
    for ((name, toml), results) in cases.iter().zip(results) {
        let faults: Vec<MapFaults> = results
            .iter()
            .map(|result| MapFaults::of(&Scenario::parse(toml).unwrap(), result, ERROR))
            .collect();
        faults
            .iter()
            .filter(|&faults| *faults != MapFaults::default())
            .for_each(|faults| eprintln!("{name}: {faults:?}"));
        let spread = |figure: &dyn Fn(&RunResult) -> f64| {
            results.iter().map(figure).collect::<Sample>().spread(1)
        };
        println!(
            "| {name} | {} | {} | {} | {} of {runs} | {} |",
            spread(&|result| bounds(result)[0]),
            spread(&|result| bounds(result)[1]),
            spread(&seconds),
            faults.iter().filter(|&faults| *faults == MapFaults::default()).count(),
            faults.iter().map(|faults| faults.unreal.len()).sum::<usize>()
        );
    }
}

pub fn prefixes(runs: u16) {
    let toml = "link = [{ name = 'a', capacity = '20kpps' }, { name = 'b', capacity = '4kpps' }]
                path = [{ name = 'far', links = ['a', 'b'], hops = 2 }]";
    let options = ["", "--ipv6", "--socket", "--socket --ipv6"];
    let results =
        interleave(&options, runs, |options| Run::demo(&program(), toml, options).finish());
    heading(&["Options", "Estimate, % of the first link", "Its error, %", "Seconds"]);
    for (options, runs) in options.iter().zip(results) {
        let percent = |pointer| {
            runs.iter()
                .map(|run| number(&run.json(0), pointer) / 200.0)
                .collect::<Sample>()
                .spread(1)
        };
        let seconds: Sample = runs.iter().map(|run| run.seconds).collect();
        println!(
            "| {options} | {} | {} | {} |",
            percent("/targets/0/prefix_pps"),
            percent("/targets/0/prefix_error_pps"),
            seconds.spread(1)
        );
    }
}

pub fn random(networks: u64) {
    let runs = in_parallel(networks, |seed| {
        let case = RandomCase::to_map(seed);
        let (scenario, mut result) = (Scenario::parse(&case.toml).unwrap(), case.run());
        let (truth, map) = (true_links(&scenario, &result), result.map.take().unwrap());
        let real = map
            .links
            .iter()
            .filter(|listed| truth.iter().any(|link| link.is(listed, ERROR)))
            .count();
        let exact = map
            .links
            .iter()
            .filter(|listed| truth.iter().any(|link| link.is_exactly(listed, ERROR)))
            .count();
        (seed, bounds(&result), map, [real, exact])
    });
    heading(&[&format!("Of {networks} networks"), ""]);
    let low: Vec<String> = runs
        .iter()
        .filter(|run| run.1[1] < 99.0)
        .map(|run| format!("{}: {:.1}", run.0, run.1[1]))
        .collect();
    println!("| Upper bound over 1% under the optimum | {} {} |", low.len(), low.join(", "));
    println!(
        "| Lower bound over 1% above it | {} |",
        runs.iter().filter(|run| run.1[0] > 101.0).count()
    );
    println!(
        "| With an upper bound | {} |",
        runs.iter().filter(|run| run.1[1].is_finite()).count()
    );
    for (name, bound) in [("lower", 0), ("upper", 1)] {
        println!(
            "| Median {name} bound | {:.1} |",
            runs.iter().map(|run| run.1[bound]).collect::<Sample>().median()
        );
    }
    println!("| Links listed | {} |", runs.iter().map(|run| run.2.links.len()).sum::<usize>());
    for (name, kind) in [("Real ones", 0), ("With every target too", 1)] {
        println!("| {name} | {} |", runs.iter().map(|run| run.3[kind]).sum::<usize>());
    }
    let complete = || runs.iter().filter(|run| run.2.complete);
    println!("| Complete maps | {} |", complete().count());
    println!(
        "| Their seconds | {} |",
        complete().map(|run| run.2.elapsed_s).collect::<Sample>().spread(0)
    );
    let mut reasons: Vec<&str> = runs
        .iter()
        .filter_map(|run| run.2.partial_reason.as_deref()?.rsplit('\'').next())
        .collect();
    reasons.sort_unstable();
    reasons
        .chunk_by(PartialEq::eq)
        .for_each(|same| println!("| Partial: {} | {} |", same[0], same.len()));
}

pub fn large() {
    heading(&[
        "Targets in 20 racks",
        "Links found, of 17",
        "With every target",
        "Upper bound",
        "Seconds",
        "Map",
        "Of them planning",
        "With the simulator",
        "Memory, MB",
    ]);
    for hosts in [50, 500] {
        let toml = racks(20, hosts);
        let scenario = Scenario::parse(&toml).unwrap();
        let (result, planning) = timed(&scenario);
        let (truth, map) = (true_links(&scenario, &result), result.map.as_ref().unwrap());
        let found = |is: fn(&_, &_, f64) -> bool| {
            truth
                .iter()
                .filter(|&link| map.links.iter().any(|listed| is(link, listed, ERROR)))
                .count()
        };
        let whole = Run::start(
            Command::new("/usr/bin/time")
                .args(["-f", "%M"])
                .arg(program())
                .args(["sim", "-", "--map"]),
            &toml,
        )
        .finish();
        println!(
            "| {} | {} | {} | {:.1} | {:.0} | {} | {planning:.2} | {:.1} | {:.0} |",
            20 * hosts,
            found(TrueLink::is),
            found(TrueLink::is_exactly),
            bounds(&result)[1],
            map.elapsed_s,
            map.partial_reason.as_deref().unwrap_or("complete"),
            whole.seconds,
            whole.stderr.trim().parse::<f64>().unwrap() / 1e3
        );
    }
}

/// A planner, and the seconds that it has spent on steering and learning.
struct Timed(Measure, f64);

impl Timed {
    fn time<T>(&mut self, work: impl FnOnce(&mut Measure) -> T) -> T {
        let began = Instant::now();
        let outcome = work(&mut self.0);
        self.1 += began.elapsed().as_secs_f64();
        outcome
    }
}

impl Planner for Timed {
    fn next_step(&mut self) -> Option<Step> {
        self.time(Measure::next_step)
    }

    fn learn(&mut self, observed: Observed) {
        self.time(|planner| planner.learn(observed));
    }

    fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        self.time(|planner| planner.steer(time, counts))
    }
}

fn timed(scenario: &Scenario) -> (RunResult, f64) {
    let mut settings = Settings::default();
    (settings.map, settings.auto) = (true, true);
    let mut planner = Timed(Measure::new(&scenario.loads(), settings, 1).unwrap(), 0.0);
    let Ok(()) =
        session::run(&mut planner, &mut Simulation::default().backend(scenario, |_| false));
    let mut result = planner.0.finish().unwrap();
    scenario.add_optima(&mut result).unwrap();
    (result, planner.1)
}
