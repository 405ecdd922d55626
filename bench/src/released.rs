//! This version beside the released one, run by run.

use std::{path::PathBuf, process::Command};

use mimd_testkit::{Network, Run, number, output_of, reference_scenarios, source};

use crate::{
    accuracy::percent,
    program, speed,
    stats::{heading, interleave, ratio},
};

/// This version's `mimd-xdp`, and the released one's.
fn programs() -> [PathBuf; 2] {
    let built = output_of(Command::new(source("scripts/install-released")).arg("--release"));
    [program(), built.trim().into()]
}

pub fn sender(runs: u16) {
    let mut network = Network::pair(&program(), 1);
    heading(&["Rate", "Over the released version's"]);
    for flows in [1, 100_000] {
        let targets = network.many_targets(flows);
        let rates = interleave(&programs(), runs, |sender| {
            network.program = sender.clone();
            let options = format!("--frame-size 64 --queues 1 --cores {}", speed::CORE);
            number(&network.send_to(&targets, &options).result(), "/delivered_pps")
        });
        println!(
            "| AF_XDP on veth, 64 bytes, {flows} flows | {} |",
            ratio(&rates[0], &rates[1]).spread(2)
        );
    }
}

/// Each version's own `loop` benchmark.
pub fn send_loop(runs: u16) {
    let tables = interleave(&programs(), runs, |program| {
        let table = output_of(
            Command::new(program.with_file_name("mimd-bench")).args(["loop", "--runs", "1"]),
        );
        let row = |line: &str| {
            let (name, figures) = line.strip_prefix("| In memory, ")?.split_once(" | ")?;
            Some((name.to_owned(), figures.split(' ').next()?.parse::<f64>().ok()?))
        };
        table.lines().filter_map(row).collect::<Vec<_>>()
    });
    heading(&["Rate", "Over the released version's"]);
    for (row, (name, _)) in tables[0][0].iter().enumerate() {
        let [now, then] = [0, 1]
            .map(|version| tables[version].iter().map(|table| table[row].1).collect::<Vec<_>>());
        println!("| In memory, {name} | {} |", ratio(&now, &then).spread(2));
    }
}

pub fn accuracy(runs: u16) {
    let programs = programs();
    heading(&["Scenario", "Delivered, %", "Released", "Upper bound", "Released"]);
    for reference in reference_scenarios().iter().filter(|reference| reference.fits_lab()) {
        let results =
            interleave(&programs, runs, |program| Run::demo(program, &reference.toml, "").result());
        let both = |key: &str| {
            [0, 1].map(|version| percent(&results[version], key, reference.optimum)).join(" | ")
        };
        println!(
            "| {} | {} | {} |",
            reference.name,
            both("weighted_pps"),
            both("upper_bound_weighted_pps")
        );
    }
}
