//! Queueing delay as a price, beside loss alone.

use mimd_core::settings::Pricing;
use mimd_testkit::{
    Bystander, PARKING_LOT, RandomCase, Run, number, reference_scenarios, with_every_link,
};
use serde_json::Value;

use crate::{
    accuracy::percent,
    program,
    simulated::{in_parallel, lower},
    stats::{Sample, heading, interleave},
};

const WAYS: [&str; 4] = [
    "--price auto",
    "--price auto --socket",
    "--price auto --reverse",
    "--price auto --reverse --socket --duration auto",
];
/// The constants were chosen on the seeds before this one.
const FIRST_SEED: u64 = 20_000;

fn lost(results: &[Value]) -> String {
    let share = |result| 100.0 * number(result, "/packets/lost") / number(result, "/packets/sent");
    format!("{:.2}", Sample::from_iter(results.iter().map(share)).median())
}

pub fn in_the_lab(runs: u16) {
    heading(&[&["Delivered to upper bound, %; lost, %; seconds"], &WAYS[..]].concat());
    let small = reference_scenarios().into_iter().filter(|reference| reference.fits_lab());
    let disciplines = ["per-destination", "priority"].map(|name| {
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
        "Lower bound over the optimum by 2%",
        "Upper bound under it",
        "Delivered, mean %",
        "Median %",
        "With a bound, %",
        "Its median, %",
        "Lost, median %",
    ]);
    for ((name, variant), price) in
        variants.into_iter().flat_map(|each| [(each, Pricing::Auto), (each, Pricing::Loss)])
    {
        let runs = in_parallel(networks, |seed| {
            let mut case = variant(RandomCase::new(FIRST_SEED + seed));
            case.settings.price = price;
            let result = case.run();
            Figures {
                seed: FIRST_SEED + seed,
                is_undisturbed: case.is_undisturbed(),
                lower: 100.0 * lower(&result),
                upper: result
                    .upper_bound_weighted_pps
                    .zip(result.optimum_weighted_pps)
                    .map(|(bound, optimum)| 100.0 * bound / optimum),
                lost: 100.0 * result.packets.lost as f64 / result.packets.sent as f64,
            }
        });
        let over = Vec::from_iter(
            runs.iter().filter(|run| run.lower > 102.0).map(|run| (run.seed, run.lower)),
        );
        let under = Vec::from_iter(
            runs.iter()
                .filter_map(|run| Some((run.seed, run.upper.filter(|&upper| upper < 100.0)?))),
        );
        let calm = || runs.iter().filter(|run| run.is_undisturbed);
        let count = calm().count() as f64;
        println!(
            "| {name} | {price:?} | {over:.1?} | {under:.1?} | {:.1} | {:.1} | {:.1} | {:.1} | {:.1} |",
            calm().map(|run| run.lower).sum::<f64>() / count,
            Sample::from_iter(calm().map(|run| run.lower)).median(),
            100.0 * calm().filter(|run| run.upper.is_some()).count() as f64 / count,
            Sample::from_iter(calm().filter_map(|run| run.upper)).median(),
            Sample::from_iter(calm().map(|run| run.lost)).median()
        );
    }
}

/// One random run's figures, in %.
struct Figures {
    seed: u64,
    is_undisturbed: bool,
    lower: f64,
    upper: Option<f64>,
    lost: f64,
}
