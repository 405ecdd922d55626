//! Bounds and verdicts in the kernel lab, one run of each case.

use std::thread;

use mimd_testkit::{
    Finished, Network, PARKING_LOT, Run, hard_cases, number, one_link, reference_scenarios,
    with_first_link,
};
use serde_json::Value;

use crate::{program, stats::heading};

const COLUMNS: [&str; 5] = ["Case", "Lower bound, %", "Upper bound, %", "Verdict", "Remark"];

/// Prints a run against `optimum`, and returns its result.
fn row(name: &str, finished: &Finished, optimum: f64) -> Value {
    let result: Value =
        serde_json::from_str(&finished.stdout).unwrap_or_else(|_| panic!("{finished:?}"));
    let share = |key: &str| {
        result[key].as_f64().map_or("none".into(), |pps| format!("{:.1}", 100.0 * pps / optimum))
    };
    let losses = result["targets"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|target| target["background_loss"].as_f64());
    let remarks = [
        result["no_upper_bound_reason"].as_str().map(String::from),
        losses
            .filter(|&loss| loss > 0.0)
            .reduce(f64::max)
            .map(|loss| format!("background loss up to {:.1}%", 100.0 * loss)),
        result["changed_at_s"].as_f64().map(|time| format!("change seen at {time:.1} s")),
        result["suggested_duration_s"].as_f64().map(|seconds| format!("suggests {seconds} s")),
    ];
    let remarks: Vec<String> = remarks.into_iter().flatten().collect();
    let verdict = result["verdict"].as_str().unwrap_or("");
    println!(
        "| {name} | {} | {} | {verdict} | {} |",
        share("weighted_pps"),
        share("upper_bound_weighted_pps"),
        remarks.join("; ")
    );
    result
}

fn demo(name: &str, toml: &str, options: &str, optimum: f64) -> Value {
    row(name, &Run::demo(&program(), toml, options).finish(), optimum)
}

pub fn contracts() {
    heading(&COLUMNS);
    for reference in
        reference_scenarios().iter().filter(|r| r.fits_lab() && !r.toml.contains("value ="))
    {
        for (percent, seconds) in [(90.0, 10), (150.0, 10), (125.0, 60)] {
            let options = format!(
                "--expect {}pps --duration {seconds}s",
                reference.optimum * percent / 100.0
            );
            demo(
                &format!("{}, {percent}% expected, {seconds} s", reference.name),
                &reference.toml,
                &options,
                reference.optimum,
            );
        }
    }
}

/// Each case expects 90% of the optimum.
pub fn troubles() {
    heading(&COLUMNS);
    let expect = "--expect 27kpps";
    for (name, toml, options) in [
        ("3% random loss on one link", with_first_link(PARKING_LOT, "loss = 0.03"), ""),
        ("`--max-rate 15kpps`", PARKING_LOT.into(), "--max-rate 15kpps"),
        ("`max=` on one path", format!("{PARKING_LOT}max = '5kpps'"), ""),
        ("`rate=` on one path", format!("{PARKING_LOT}rate = '5kpps'"), ""),
    ] {
        demo(name, &toml, &format!("{expect} {options}"), 30e3);
    }
    demo(
        "3% random loss, one link of 20 kpps",
        &(one_link("20kpps", &[""; 4]) + "loss = 0.03"),
        "--expect 18kpps",
        20e3,
    );
    demo(
        "Unequal values",
        &PARKING_LOT
            .replace("links = [\"first\"]", "links = ['first']\nvalue = 0.25")
            .replace("links = [\"second\"]", "links = ['second']\nvalue = 0.25"),
        expect,
        15e3,
    );
    let mut network = Network::scenario(&program(), PARKING_LOT, 1518);
    network.reflectors.pop();
    row("An unreachable target", &network.send(expect).finish(), 30e3);
    row(
        "A link of 5 Mpps, too fast for the sender",
        &Run::demo(&program(), &one_link("5Mpps", &[""]), "--expect 4.5Mpps").finish(),
        5e6,
    );

    let network = Network::scenario(&program(), &one_link("20kpps", &[""]), 1518);
    let run = network.send("--expect 18kpps");
    let finished = thread::scope(|scope| {
        scope.spawn(|| network.send_foreign(10e3, 12.0));
        run.finish()
    });
    row("Foreign traffic takes half of a link", &finished, 20e3);
}

pub fn hard() {
    heading(&COLUMNS);
    for (name, toml) in hard_cases() {
        let first = demo(name, &toml, "", 30e3);
        if !first["suggested_duration_s"].is_null() {
            let seconds = number(&first, "/suggested_duration_s");
            demo(
                &format!("The same for {seconds} s"),
                &toml,
                &format!("--duration {seconds}s"),
                30e3,
            );
        }
    }
    let halving = with_first_link(PARKING_LOT, "changes = [{ at = '5s', capacity = '7.5kpps' }]");
    demo("One link halves at 5 s", &halving, "", 22.5e3);
}
