//! Figures from the simulator.

use std::thread;

use mimd_core::{
    control::Schedule,
    plan::Settings,
    result::RunResult,
    scenario::Scenario,
    sim::{Simulation, Stalls},
    units::FrameSize,
};
use mimd_testkit::{Reference, hard_cases, one_link, reference_scenarios, with_every_link};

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
    let worst = |toml: &str, duration: f64, schedule: Schedule, stalls: Stalls| {
        let results = in_parallel(runs.into(), |seed| {
            let (mut settings, mut simulation) = (Settings::default(), Simulation::default());
            (settings.duration, settings.schedule) = (duration, schedule);
            (simulation.seed, simulation.stalls) = (seed, stalls);
            simulation.run(&Scenario::parse(toml).unwrap(), &settings).unwrap()
        });
        let most = |figure: fn(&RunResult) -> f64| {
            100.0 * results.iter().map(figure).fold(f64::MIN, f64::max)
        };
        let lost = |result: &RunResult| result.packets.lost as f64 / result.packets.sent as f64;
        [-most(|result| -lower(result)), most(shown_upper), most(lost)]
    };
    let cell = |toml: &str, duration: f64, stalls: Stalls| {
        let [lower, upper, lost] = worst(toml, duration, Schedule::Falling, stalls);
        format!("{lower:.1} to {upper:.1}; {lost:.1}")
    };
    let (calm, frozen) = (Stalls::default(), Stalls { share: 0.015, seconds: 0.015 });
    let (small, large): (Vec<_>, Vec<_>) =
        reference_scenarios().into_iter().partition(Reference::fits_lab);
    heading(&[
        "Delivered to upper bound, %; lost, %",
        "10 s",
        "With freezes",
        "At 100 Gbit/s",
        "The constant protocol delivers",
    ]);
    for Reference { name, toml, .. } in &small {
        let mut scenario = Scenario::parse(toml).unwrap();
        let widest = scenario
            .links
            .iter()
            .map(|link| link.capacity.pps(FrameSize::default()))
            .fold(0.0, f64::max);
        let scale = |line: &str| match line.strip_prefix("capacity") {
            Some(_) => format!(
                "capacity = '{:.0}Mbit'\nqueue = '200us'\n",
                1e5 * scenario.links.remove(0).capacity.pps(FrameSize::default()) / widest
            ),
            None if line.starts_with("queue") => String::new(),
            None => format!("{line}\n"),
        };
        let fast = String::from_iter(toml.lines().map(scale));
        let cells = [cell(toml, 10.0, calm), cell(toml, 10.0, frozen), cell(&fast, 10.0, calm)];
        println!("| {name} | {} | {:.1} |", cells.join(" | "), worst(toml, 10.0, PAPER, calm)[0]);
    }
    println!();
    heading(&["Large", "10 s", "20 s", "With queues of 20 ms, 10 s", "20 s"]);
    let crowd = ("1,000 targets on one link".to_owned(), one_link("200kpps", &[""; 1000]));
    for (name, toml) in
        large.into_iter().map(|reference| (reference.name, reference.toml)).chain([crowd])
    {
        let queued = with_every_link(&toml, "queue = '20ms'");
        let cells =
            [&toml, &queued].map(|toml| [10.0, 20.0].map(|seconds| cell(toml, seconds, calm)));
        println!("| {name} | {} |", cells.concat().join(" | "));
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
