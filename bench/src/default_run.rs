//! Default runs in the kernel lab: their bounds, and what they do to the network.

use mimd_testkit::{Bystander, PARKING_LOT, Run, number, reference_scenarios, with_every_link};
use serde_json::Value;

use crate::{
    accuracy::percent,
    program,
    stats::{Sample, heading, interleave},
};

const WAYS: [&str; 5] = ["", "--socket", "--reverse", "--reverse --socket", "--duration auto"];

fn lost(results: &[Value]) -> String {
    let share = |result| 100.0 * number(result, "/packets/lost") / number(result, "/packets/sent");
    format!("{:.2}", Sample::from_iter(results.iter().map(share)).median())
}

pub fn in_the_lab(runs: u16) {
    heading(&[&["Delivered to upper bound, %; lost, %; seconds"], &WAYS[..]].concat());
    let small = reference_scenarios().into_iter().filter(|reference| reference.fits_lab());
    let disciplines = ["per-flow", "per-destination", "priority"].map(|name| {
        (name.to_owned(), with_every_link(PARKING_LOT, &format!("discipline = '{name}'")), 30e3)
    });
    for (name, toml, optimum) in small
        .map(|reference| (reference.name, reference.toml, reference.optimum))
        .chain(disciplines)
    {
        let results = interleave(&WAYS, runs, |way| Run::demo(&program(), &toml, way).result());
        let cell = |results: &Vec<Value>| {
            let [lower, upper] = ["weighted_pps", "upper_bound_weighted_pps"]
                .map(|key| percent(results, key, optimum));
            let seconds =
                Sample::from_iter(results.iter().map(|result| number(result, "/elapsed_s")));
            format!("{lower} to {upper}; {}; {:.1}", lost(results), seconds.median())
        };
        println!("| {name} | {} |", Vec::from_iter(results.iter().map(cell)).join(" | "));
    }
    println!();
    heading(&[
        "With 200 ms of buffer",
        "Delivered, %",
        "Nine pings in ten, ms",
        "Pings lost, of 200",
    ]);
    let prices = ["--price auto", "--price loss"];
    let results = interleave(&prices, runs, |way| Bystander::beside(&program(), 10, way));
    for (way, runs) in prices.iter().zip(results) {
        let of = |figure: fn(&Bystander) -> f64| Sample::from_iter(runs.iter().map(figure));
        println!(
            "| {way} | {} | {} | {} |",
            of(|run| 100.0 * number(&run.result, "/delivered_pps") / Bystander::PPS).spread(1),
            of(|run| run.ninth_decile_ms).spread(1),
            of(|run| run.lost as f64).spread(0),
        );
    }
}
