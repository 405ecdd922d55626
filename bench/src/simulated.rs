//! Figures from the simulator.

use std::{collections::BTreeMap, thread, time::Instant};

use mimd_core::{
    control::Schedule,
    plan::Settings,
    result::{Method, RunResult, Verdict},
    scenario::Scenario,
    sim::Simulation,
    units::Rate,
};
use mimd_testkit::{RandomCase, hard_cases, one_link, reference_scenarios};

use crate::stats::{Sample, heading};

const PAPER: Schedule = Schedule::Constant { epsilon: 0.1, beta: 0.1 };

fn simulate(toml: &str, duration: f64, schedule: Schedule, seed: Option<u16>) -> RunResult {
    let (mut settings, mut simulation) = (Settings::default(), Simulation::default());
    (settings.duration, settings.schedule) = (duration, schedule);
    (simulation.fluid, simulation.seed) = (seed.is_none(), seed.unwrap_or(0).into());
    simulation.run(&Scenario::parse(toml).unwrap(), &settings).unwrap()
}

pub fn lower(result: &RunResult) -> f64 {
    result.weighted_pps / result.optimum_weighted_pps.unwrap()
}

pub fn upper(result: &RunResult) -> Option<f64> {
    Some(result.upper_bound_weighted_pps? / result.optimum_weighted_pps?)
}

/// A missing bound is shown as an infinite one.
fn shown_upper(result: &RunResult) -> f64 {
    upper(result).unwrap_or(f64::INFINITY)
}

/// The outcome of each seed below `seeds`, in their order, worked out on all cores.
pub fn in_parallel<T: Send>(seeds: u64, outcome: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let (threads, outcome) =
        (thread::available_parallelism().map_or(1, usize::from) as u64, &outcome);
    let each = seeds.div_ceil(threads);
    thread::scope(|scope| {
        let share = |thread: u64| {
            scope.spawn(move || {
                (thread * each..seeds.min((thread + 1) * each)).map(outcome).collect::<Vec<_>>()
            })
        };
        let shares: Vec<_> = (0..threads).map(share).collect();
        shares.into_iter().flat_map(|share| share.join().unwrap()).collect()
    })
}

/// The worst of `runs` seeds.
pub fn scenarios(runs: u16) {
    heading(&[
        "Scenario",
        "Delivered, %",
        "Constant protocol, %",
        "Upper bound, fluid",
        "10 s",
        "60 s",
        "Run time, s",
    ]);
    for reference in reference_scenarios() {
        let seeds = |duration, schedule| {
            (0..runs)
                .map(|seed| simulate(&reference.toml, duration, schedule, Some(seed)))
                .collect::<Vec<_>>()
        };
        let lowest =
            |results: &[RunResult]| 100.0 * results.iter().map(lower).fold(f64::INFINITY, f64::min);
        let highest = |results: &[RunResult]| results.iter().map(shown_upper).fold(0.0, f64::max);
        let began = Instant::now();
        let default = seeds(10.0, Schedule::Falling);
        let seconds = began.elapsed().as_secs_f64() / f64::from(runs);
        println!(
            "| {} | {:.1} | {:.1} | {:.3} | {:.3} | {:.3} | {seconds:.2} |",
            reference.name,
            lowest(&default),
            lowest(&seeds(10.0, PAPER)),
            shown_upper(&simulate(&reference.toml, 10.0, Schedule::Falling, None)),
            highest(&default),
            highest(&seeds(60.0, Schedule::Falling)),
        );
    }
    println!();
    heading(&[
        "Parking lot with",
        "Delivered in 10 s, %",
        "Suggested duration, s",
        "Delivered then, %",
    ]);
    for (name, toml) in hard_cases() {
        let first = simulate(&toml, 10.0, Schedule::Falling, Some(0));
        let duration = first.suggested_duration_s.unwrap_or(10.0);
        let then = simulate(&toml, duration, Schedule::Falling, Some(0));
        println!(
            "| {name} | {:.1} | {duration} | {:.1} |",
            100.0 * lower(&first),
            100.0 * lower(&then)
        );
    }
}

/// What is kept of a run on a random network.
struct RandomRun {
    seed: u64,
    lower: f64,
    upper: Option<(f64, Method)>,
    reason: Option<String>,
    findings: Vec<String>,
    is_falsely_not_met: bool,
    /// The keys for links that break the paper's assumptions which its scenario has.
    keys: Vec<&'static str>,
}

const KEYS: [&str; 7] =
    ["members", "flow_limit", "per-flow", "per-destination", "priority", "burst", "guard"];

impl RandomRun {
    fn of(seed: u64, case: &RandomCase) -> Self {
        let mut result = case.run();
        // A contract for the optimum itself can never be "not met".
        let value = result.targets[0].value;
        result.judge(Rate::Packets(result.optimum_weighted_pps.unwrap().max(1.0) / value));
        // Without names and times, reasons can be counted.
        let reason = result.no_upper_bound_reason.as_ref().map(|why| {
            let why = why.split(" (").next().unwrap_or(why);
            why.split_once("' ").map_or(why.into(), |(_, rest)| format!("a target {rest}"))
        });
        Self {
            seed,
            lower: if result.weighted_pps > 0.0 { lower(&result) } else { 0.0 },
            upper: upper(&result).zip(result.upper_bound.as_ref().map(|bound| bound.method)),
            reason,
            findings: result.findings.iter().map(|finding| finding.kind.clone()).collect(),
            is_falsely_not_met: result.verdict == Some(Verdict::NotMet),
            keys: KEYS.into_iter().filter(|key| case.toml.contains(key)).collect(),
        }
    }
}

/// With `real`, the networks have bundles, fair queues, policers and guards too.
pub fn random(networks: u64, real: bool) {
    let case = |seed: u64| {
        if real { RandomCase::new(seed).with_real_links() } else { RandomCase::new(seed) }
    };
    let runs = in_parallel(networks, |seed| RandomRun::of(seed, &case(seed)));
    heading(&[&format!("Of {networks} networks"), "Runs", "Seeds"]);
    let row = |name: &str, figure: &dyn Fn(&RandomRun) -> Option<String>| {
        let found: Vec<String> =
            runs.iter().filter_map(|run| Some(format!("{}: {}", run.seed, figure(run)?))).collect();
        println!("| {name} | {} | {} |", found.len(), found[..found.len().min(40)].join(", "));
    };
    let upper_under = |limit: f64| {
        move |run: &RandomRun| {
            Some(format!("{:.3} {:?}", run.upper.filter(|upper| upper.0 < limit)?.0, run.upper?.1))
        }
    };
    row("Lower bound over 1% above the optimum", &|run| {
        (run.lower > 1.01).then(|| format!("{:.3}", run.lower))
    });
    row("Upper bound below the optimum at all", &upper_under(1.0));
    row("Upper bound over 1% below it", &upper_under(0.99));
    row("Not met, of a contract for the optimum", &|run| run.is_falsely_not_met.then(String::new));
    row("A finding where no link has such a key", &|run| {
        (run.keys.is_empty() && !run.findings.is_empty()).then(|| run.findings.join(" "))
    });
    let mut reasons: BTreeMap<&str, usize> = BTreeMap::new();
    runs.iter()
        .filter_map(|run| run.reason.as_deref())
        .for_each(|reason| *reasons.entry(reason).or_default() += 1);
    reasons.iter().for_each(|(reason, runs)| println!("| No upper bound: {reason} | {runs} | |"));

    println!();
    heading(&[
        "Networks with",
        "Runs",
        "Delivered, mean %",
        "Median %",
        "With a bound, %",
        "Its median, %",
        "From a plateau, %",
    ]);
    for kind in ["anything", "none of these"].into_iter().chain(KEYS) {
        let is_of_kind = |run: &&RandomRun| {
            kind == "anything"
                || run.keys.contains(&kind)
                || (kind == "none of these" && run.keys.is_empty())
        };
        let (runs, share): (Vec<_>, _) =
            (runs.iter().filter(is_of_kind).collect(), |part: usize, all: usize| {
                100.0 * part as f64 / all as f64
            });
        let bounds: Vec<(f64, Method)> = runs.iter().filter_map(|run| run.upper).collect();
        if !bounds.is_empty() {
            println!(
                "| {kind} | {} | {:.1} | {:.1} | {:.1} | {:.0} | {:.0} |",
                runs.len(),
                100.0 * runs.iter().map(|run| run.lower).sum::<f64>() / runs.len() as f64,
                100.0 * runs.iter().map(|run| run.lower).collect::<Sample>().median(),
                share(bounds.len(), runs.len()),
                100.0 * bounds.iter().map(|bound| bound.0).collect::<Sample>().median(),
                share(
                    bounds.iter().filter(|bound| bound.1 == Method::Plateau).count(),
                    bounds.len()
                ),
            );
        }
    }
}

/// The time until the constant protocol first delivers 95% of one link's capacity.
pub fn convergence() {
    let ratios = [1e1, 1e2, 1e3, 1e4];
    heading(&[
        "1 + tau, rounds",
        "U/f0 = 10",
        "100",
        "1,000",
        "10,000",
        "Seconds over (1 + tau) ln(U/f0)",
    ]);
    for cycle in [2.0, 4.0, 6.0, 8.0, 10.0] {
        let seconds = ratios.map(|ratio: f64| {
            // A round lasts 10 ms, and two of them pass with no delay at all.
            let delay = format!("delay = '{}ms'", (cycle - 2.0) * 10.0);
            let toml = one_link(&format!("{}pps", 100.0 * ratio), &[&delay]);
            let reaches = |duration: f64| {
                let series = &simulate(&toml, duration, PAPER, None).targets[0].series;
                series.delivered_pps.last().is_some_and(|&rate| f64::from(rate) >= 95.0 * ratio)
            };
            let (mut low, mut high) = (1.0_f64, 128.0);
            while high - low > 0.05 {
                let middle = low.midpoint(high);
                *if reaches(middle) { &mut high } else { &mut low } = middle;
            }
            high
        });
        let slopes: Sample = seconds
            .iter()
            .zip(ratios)
            .map(|(seconds, ratio)| seconds / cycle / ratio.ln())
            .collect();
        println!(
            "| {cycle} | {} | {} |",
            seconds.map(|seconds| format!("{seconds:.1}")).join(" | "),
            slopes.spread(2)
        );
    }
}
