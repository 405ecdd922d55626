//! Queueing delay as a price, beside loss alone.

use mimd_core::settings::Pricing;
use mimd_testkit::{Bystander, RandomCase, Run, number, reference_scenarios};
use serde_json::Value;

use crate::{
    accuracy::percent,
    program,
    simulated::{in_parallel, lower},
    stats::{Sample, heading, interleave},
};

const WAYS: [&str; 4] =
    ["--price loss", "--price auto", "--price auto --socket", "--price auto --reverse"];
/// The rule's constants were chosen on the seeds before this one.
const FIRST_SEED: u64 = 10_000;

fn lost(results: &[Value]) -> String {
    let share = |result| 100.0 * number(result, "/packets/lost") / number(result, "/packets/sent");
    format!("{:.2}", Sample::from_iter(results.iter().map(share)).median())
}

pub fn in_the_lab(runs: u16) {
    heading(&[&["Delivered, %; lost, %"], &WAYS[..]].concat());
    for reference in reference_scenarios().iter().filter(|reference| reference.fits_lab()) {
        let results =
            interleave(&WAYS, runs, |way| Run::demo(&program(), &reference.toml, way).result());
        let cell = |results: &Vec<Value>| {
            format!("{}; {}", percent(results, "weighted_pps", reference.optimum), lost(results))
        };
        println!(
            "| {} | {} |",
            reference.name,
            Vec::from_iter(results.iter().map(cell)).join(" | ")
        );
    }
    println!();
    heading(&[
        "With 200 ms of buffer",
        "Delivered, %",
        "Nine pings in ten, ms",
        "Pings lost, of 200",
    ]);
    let results = interleave(&WAYS[..3], runs, |way| Bystander::beside(&program(), 10, way));
    for (way, runs) in WAYS.iter().zip(results) {
        let of = |figure: fn(&Bystander) -> f64| Sample::from_iter(runs.iter().map(figure));
        println!(
            "| {way} | {} | {} | {} |",
            of(|run| 100.0 * number(&run.result, "/delivered_pps") / Bystander::PPS).spread(1),
            of(|run| run.ninth_decile_ms).spread(1),
            of(|run| run.lost as f64).spread(0),
        );
    }
}

pub fn random(networks: u64) {
    type Variant = fn(RandomCase) -> RandomCase;
    let variants: [(&str, Variant); 4] = [
        ("Plain", |case| case),
        ("200 ppm of drift", |case| case.with_drift(200.0)),
        ("5 ms of jitter", |case| case.with_jitter(5.0)),
        ("Real links", RandomCase::with_real_links),
    ];
    heading(&[
        "Networks",
        "Price",
        "Over the optimum by 1%",
        "Delivered, mean %",
        "Median %",
        "Lost, median %",
    ]);
    for (name, variant) in variants {
        for price in [Pricing::Loss, Pricing::Auto] {
            let runs = in_parallel(networks, |seed| {
                let mut case = variant(RandomCase::new(FIRST_SEED + seed));
                case.settings.price = price;
                let result = case.run();
                let share = 100.0 * lower(&result);
                let lost = 100.0 * result.packets.lost as f64 / result.packets.sent as f64;
                (FIRST_SEED + seed, case.is_undisturbed(), share, lost)
            });
            let over =
                Vec::from_iter(runs.iter().filter(|run| run.2 > 101.0).map(|run| (run.0, run.2)));
            let (shares, losses): (Vec<f64>, Vec<f64>) =
                runs.iter().filter(|run| run.1).map(|run| (run.2, run.3)).unzip();
            println!(
                "| {name} | {price:?} | {over:.1?} | {:.1} | {:.1} | {:.1} |",
                shares.iter().sum::<f64>() / shares.len() as f64,
                Sample::from_iter(shares).median(),
                Sample::from_iter(losses).median()
            );
        }
    }
}
