//! What each addition to the paper's rule earns: the same runs, with one of them turned off.

use std::{process::Command, thread, time::Duration};

use mimd_core::{
    additions::{Addition, Additions},
    result::RunResult,
    scenario::Scenario,
    settings::Settings,
    sim::Simulation,
};
use mimd_testkit::{
    Network, PARKING_LOT, RandomCase, Run, hard_cases, loss_at_a_link_in_step, one_link,
    reference_scenarios,
};
use serde_json::{Value, json};

use crate::{
    program,
    simulated::{in_parallel, lower, upper},
    stats::{Sample, heading, interleave},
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

/// A run in which one addition should matter, given the options that turn it off or none.
type Case = fn(&str) -> Value;

/// An addition, what is run for it, and the figures that are compared.
const CASES: [(&str, &str, Case, &[&str]); 10] = [
    ("round-length", "`sim`, 4 paths on 100 pps, 60 s", slow_link, &["/loss"]),
    ("take-off-check", "`sim`, a small link grows tenfold at 9.2 s", late_growth, &[UPPER]),
    ("random-times", "Parking lot", parking_lot, &[LOWER, UPPER]),
    ("spacers", "Two links in step", in_step, &["/share_of_fair_loss"]),
    ("blending", "100 ms queues", |off| hard_case(1, off), &[LOWER, UPPER]),
    ("short-run-allowance", "Short paths 100 ms", |off| hard_case(2, off), &[LOWER, UPPER]),
    ("skipped-stalls", "Stopped for 7 ms, 10 times a second", paused, &[LOWER]),
    (
        "low-load-retry",
        "Beside TCP on one link",
        beside_tcp,
        &[LOWER, "/targets/0/background_loss"],
    ),
    ("shedding-discount", "The sender's limit, 1 target", |off| overloaded(1, off), &[LOWER]),
    ("overload-rounds", "The same, 10,000 targets", |off| overloaded(10_000, off), &[LOWER]),
];
const LOWER: &str = "/weighted_pps";
const UPPER: &str = "/upper_bound_weighted_pps";

fn simulate(toml: &str, options: &str) -> Value {
    let mut command = Command::new(program());
    Run::start(command.args(["sim", "-", "--json"]).args(options.split_whitespace()), toml).result()
}

fn slow_link(off: &str) -> Value {
    simulate(&one_link("100pps", &[""; 4]), &format!("--duration 60s {off}"))
}

fn late_growth(off: &str) -> Value {
    let rest = "changes = [{ at = '9.2s', capacity = '100kpps' }]
        [[link]]\nname = 'big'\ncapacity = '100kpps'\n[[path]]\nname = 'big'\nlinks = ['big']";
    simulate(&(one_link("10kpps", &["delay = '100ms'"]) + rest), off)
}

fn parking_lot(off: &str) -> Value {
    Run::demo(&program(), PARKING_LOT, off).result()
}

fn in_step(off: &str) -> Value {
    json!({ "share_of_fair_loss": loss_at_a_link_in_step(&program(), off) })
}

fn hard_case(index: usize, off: &str) -> Value {
    Run::demo(&program(), &hard_cases()[index].1, off).result()
}

fn paused(off: &str) -> Value {
    let run = Run::demo(&program(), PARKING_LOT, off);
    for _ in 0..100 {
        thread::sleep(Duration::from_millis(93));
        run.pause(0.007);
    }
    run.result()
}

fn beside_tcp(off: &str) -> Value {
    let network = Network::scenario(&program(), &one_link("10kpps", &[""]), 1518);
    let _server = network.iperf3_server(0);
    let _client = Run::start(
        network.sender.command("iperf3").args("-c 198.19.0.2 -t 12 -P 4".split(' ')),
        "",
    );
    network.send(&format!("--socket {off}")).result()
}

fn overloaded(targets: u32, off: &str) -> Value {
    let network = Network::pair(&program(), 1);
    network
        .send_to(&network.many_targets(targets), &format!("--frame-size 64 --duration 6s {off}"))
        .result()
}

/// For what random networks do not show: phase effects, other traffic, and a sender at its limit.
pub fn in_their_cases(only: &[String], runs: u16) {
    heading(&["Addition", "Case", "Figure", "With it", "Without"]);
    for (name, case, run, figures) in CASES {
        if !only.is_empty() && !only.iter().any(|asked| asked == name) {
            continue;
        }
        let results =
            interleave(&[String::new(), format!("--without {name}")], runs, |off| run(off));
        for figure in figures {
            let spread = |results: &Vec<Value>| {
                let value = |result: &Value| {
                    result.pointer(figure).and_then(Value::as_f64).unwrap_or(f64::INFINITY)
                };
                results.iter().map(value).collect::<Sample>().spread(if figure.ends_with("pps") {
                    0
                } else {
                    3
                })
            };
            println!(
                "| {name} | {case} | {figure} | {} | {} |",
                spread(&results[0]),
                spread(&results[1])
            );
        }
    }
}
