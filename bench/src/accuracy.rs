//! How near the kernel lab's runs come to the truth.

use std::{fs, path::PathBuf, process::Command};

use mimd_testkit::{Network, Run, number, one_link};
use serde_json::Value;

use crate::{
    program,
    stats::{Sample, heading, interleave},
};

const PARKING_LOT: &str = include_str!("../../scenarios/parking-lot.toml");
const PARKING_LOT_OPTIMUM: f64 = 30_000.0;

pub fn scenarios(mut files: Vec<PathBuf>, runs: u16) {
    if files.is_empty() {
        let own = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../scenarios")).unwrap();
        files.extend(
            own.map(|entry| entry.unwrap().path())
                .filter(|path| path.extension().is_some_and(|e| e == "toml")),
        );
        files.sort();
    }
    let demo = |file: &PathBuf| {
        Run::start(Command::new(program()).args(["demo", "--json"]).arg(file), "").result()
    };
    let results = interleave(&files, runs, demo);
    heading(&["Scenario", "Delivered, % of the optimum"]);
    for (file, results) in files.iter().zip(results) {
        let share = |result: &Value| {
            100.0 * number(result, "/weighted_pps") / number(result, "/optimum_weighted_pps")
        };
        println!(
            "| {} | {} |",
            file.file_stem().unwrap().display(),
            results.iter().map(share).collect::<Sample>().spread(1)
        );
    }
}

pub fn faults(runs: u16) {
    let cases = [
        ("10% of acks dropped", 10, None),
        ("Sender stopped for 300 ms at 5 s", 0, Some(5)),
        ("Both, stopped at 9 s", 10, Some(9)),
    ];
    let results = interleave(&cases, runs, |&(_, dropped, stop)| {
        let network = Network::scenario(&program(), PARKING_LOT, 1518);
        if dropped > 0 {
            network.drop_at_random("oifname edge @th,64,8 0xd1", dropped);
        }
        let mut run = network.send("");
        if let Some(second) = stop {
            run.wait_for_second(second);
            run.pause(0.3);
        }
        100.0 * number(&run.result(), "/weighted_pps") / PARKING_LOT_OPTIMUM
    });
    heading(&["Fault on the parking lot", "Delivered, % of the optimum"]);
    for ((name, ..), shares) in cases.iter().zip(results) {
        println!("| {name} | {} |", Sample::from_iter(shares).spread(1));
    }
}

pub fn fairness(runs: u16) {
    let rates = ["20kpps", "5kpps", "2kpps", "500pps"];
    let settings = rates.map(|rate| format!("rate = '{rate}'"));
    let scenario = one_link("25kpps", &settings.each_ref().map(String::as_str));
    let run =
        |(): &()| Network::scenario(&program(), &scenario, 1518).send("--duration 20s").result();
    let results = interleave(&[()], runs, run).remove(0);
    heading(&["Path", "Loss over 20 s, %", "Loss in the measured window, %"]);
    for (index, rate) in rates.iter().enumerate() {
        let of = |result: &Value, key: &str| number(result, &format!("/targets/{index}/{key}"));
        let whole: Sample =
            results.iter().map(|r| 100.0 * of(r, "packets/lost") / of(r, "packets/sent")).collect();
        let window: Sample = results.iter().map(|r| 100.0 * of(r, "loss")).collect();
        println!("| {rate} | {} | {} |", whole.spread(1), window.spread(1));
    }
}
