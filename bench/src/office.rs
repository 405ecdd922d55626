//! Runs in office hours: gentle ones, budgets, latency under load, and a year of hourly results.

use std::{fs, process::Command, thread};

use mimd_core::{archive::Baselines, settings::Settings};
use mimd_testkit::{Bystander, Company, Hour, Network, Run, number, one_link};
use serde_json::Value;

use crate::{
    program,
    stats::{Sample, heading, interleave},
};

fn spread<T>(runs: &[T], decimals: usize, figure: impl Fn(&T) -> f64) -> String {
    Sample::from_iter(runs.iter().map(figure)).spread(decimals)
}

fn upper_bound(result: &Value, pps: f64) -> f64 {
    100.0 * result["upper_bound_pps"].as_f64().unwrap_or(0.0) / pps
}

pub fn gentle(only: &str, runs: u16) {
    heading(&[
        "Line of 5 kpps",
        "Delivered, % of the link",
        "Upper bound, %",
        "Busy",
        "Lost, %",
        "Nine pings in ten, ms",
        "The other kept, %",
        "and lost",
    ]);
    const DEEP: &str = "queue = '200ms'";
    const FAR: &str = "queue = '200ms'\ndelay = '20ms'";
    let [cubic, bbr] = ["cubic", "bbr"].map(|control| Some(Company::Download(control)));
    let mut cases = vec![
        ("Idle", DEEP, None, ""),
        ("Idle, sockets", DEEP, None, "--socket"),
        ("Idle, 20 ms away", FAR, None, ""),
        ("Policer", "burst = 64", None, ""),
        ("Steady user of 40%", DEEP, Some(Company::Steady(0.4)), ""),
        ("Cubic", DEEP, cubic, ""),
        ("BBR", DEEP, bbr, ""),
        ("Cubic, 64 packets of buffer", "", cubic, ""),
        ("Cubic, 20 ms away", FAR, cubic, ""),
        ("BBR, 20 ms away", FAR, bbr, ""),
    ];
    cases.retain(|case| case.0.contains(only));
    let results = interleave(&cases, runs, |&(_, keys, company, options)| {
        Bystander::on(
            &Bystander::line(&program(), keys),
            company,
            10,
            &format!("--gentle {options}"),
        )
    });
    for ((name, ..), runs) in cases.iter().zip(results) {
        let busy =
            Vec::from_iter(runs.iter().map(|run| run.result["targets"][0]["busy"].to_string()));
        println!(
            "| {name} | {} | {} | {} | {} | {} | {} | {} |",
            spread(&runs, 1, |run| 100.0 * number(&run.result, "/delivered_pps") / Bystander::PPS),
            spread(&runs, 1, |run| upper_bound(&run.result, Bystander::PPS)),
            busy.join(" "),
            spread(&runs, 2, |run| 100.0 * number(&run.result, "/packets/lost")
                / number(&run.result, "/packets/sent")),
            spread(&runs, 1, |run| run.ninth_decile_ms),
            spread(&runs, 1, |run| 100.0 * run.kept),
            spread(&runs, 0, |run| run.others_lost),
        );
    }
}

pub fn budget(runs: u16) {
    const PPS: f64 = 50e6 / 8.0 / 1518.0;
    heading(&["50 Mbit/s within 10 MB", "Delivered, %", "Upper bound, %", "On the wire, MB"]);
    let ways = ["", "--socket", "--reverse --socket", "--gentle"];
    let results = interleave(&ways, runs, |way| {
        let network = Network::both_ways(&program(), &one_link("50Mbit", &[""]));
        network.bytes_during(|| network.send(&format!("--max-bytes 10MB {way}")).result())
    });
    for (way, runs) in ways.iter().zip(results) {
        println!(
            "| {way} | {} | {} | {} |",
            spread(&runs, 1, |run| 100.0 * number(&run.0, "/delivered_pps") / PPS),
            spread(&runs, 1, |run| upper_bound(&run.0, PPS)),
            spread(&runs, 2, |run| run.1 / 1e6),
        );
    }
}

pub fn bufferbloat(runs: u16) {
    heading(&[
        "Buffer",
        "Median ping, ms",
        "In the load's queue, % of that",
        "Beside it, %",
        "Idle, ms",
    ]);
    let buffers = ["20ms", "200ms", "1000ms"];
    let results = interleave(&buffers, runs, |buffer| {
        Bystander::on(
            &Bystander::line(&program(), &format!("queue = '{buffer}'")),
            None,
            10,
            "--bufferbloat",
        )
    });
    for (buffer, runs) in buffers.iter().zip(results) {
        let latency = |run: &Bystander, key: &str| {
            number(&run.result, &format!("/targets/0/latency/{key}_ms"))
        };
        println!(
            "| {buffer} | {} | {} | {} | {} |",
            spread(&runs, 1, |run| run.median_ms),
            spread(&runs, 1, |run| 100.0 * latency(run, "loaded") / run.median_ms),
            spread(&runs, 1, |run| 100.0 * latency(run, "bystander") / run.median_ms),
            spread(&runs, 2, |run| latency(run, "idle")),
        );
    }
}

/// So many hours with `settings`. After the first day, some line has fallen in every tenth.
fn hours(count: u64, settings: &Settings) -> Vec<Hour> {
    let hour = |number: u64| {
        Hour::run(
            number,
            (number > 24 && number.is_multiple_of(10)).then_some((number / 10 % 8) as usize),
            settings,
        )
    };
    let mut hours = thread::scope(|scope| {
        let halves = [0..count / 2, count / 2..count]
            .map(|half| scope.spawn(|| Vec::from_iter(half.map(hour))));
        Vec::from_iter(halves.into_iter().flat_map(|half| half.join().unwrap()))
    });
    let mut earlier = Baselines::default();
    hours.iter_mut().for_each(|hour| hour.file_under(&mut earlier));
    hours
}

fn options(gentle: bool, auto: bool) -> Settings {
    let mut settings = Settings::default();
    (settings.gentle, settings.auto) = (gentle, auto);
    settings
}

pub fn hourly(count: u64) {
    heading(&[
        "Eight branches",
        "False alarms",
        "Falls missed on a quiet line",
        "Quiet lines called busy",
        "Busy lines called quiet",
        "Seconds",
    ]);
    for (name, settings) in [
        ("--gentle --duration auto", options(true, true)),
        ("--gentle", options(true, false)),
        ("default", options(false, false)),
    ] {
        let hours = hours(count, &settings);
        let numbers = |is_meant: fn(&Hour) -> bool| {
            Vec::from_iter((0..hours.len()).filter(|&number| is_meant(&hours[number])))
        };
        let lines = |was_busy: bool| {
            let all = hours.iter().flat_map(|hour| hour.result().targets.iter().zip(hour.busy));
            let said =
                Vec::from_iter(all.filter(|line| line.1 == was_busy).map(|line| line.0.busy));
            format!(
                "{} of {}",
                said.iter().filter(|&&busy| busy == Some(!was_busy)).count(),
                said.len()
            )
        };
        println!(
            "| {name} | {:?} | {:?} of {} | {} | {} | {} |",
            numbers(Hour::has_false_alarm),
            numbers(Hour::misses_the_fall),
            numbers(|hour| hour.fallen.is_some_and(|line| !hour.busy[line])).len(),
            lines(false),
            lines(true),
            spread(&hours, 1, |hour| hour.result().elapsed_s),
        );
    }
}

/// A year of results, which repeats some simulated days. Its page is left in `page`.
pub fn history(page: &str) {
    const YEAR: usize = 365 * 24;
    heading(&["Hourly results", "Megabytes", "Seconds", "Memory, MB"]);
    let (hours, directory) = (hours(240, &options(true, true)), tempfile::tempdir().unwrap());
    for copies in [8, 1] {
        let mut bytes = 0;
        for number in 0..YEAR {
            let mut document = hours[number % hours.len()].document.clone();
            for run in document.runs_mut() {
                run.started_unix_s = Some(1.8e9 + 3600.0 * number as f64);
                run.flows = Vec::from_iter(
                    run.flows.iter().cycle().take(copies * run.flows.len()).cloned(),
                );
            }
            let json = serde_json::to_vec(&document).unwrap();
            bytes += json.len();
            fs::write(directory.path().join(format!("{number}.json")), json).unwrap();
        }
        let mut command = Command::new("/usr/bin/time");
        command
            .args(["-f", "%M"])
            .arg(program())
            .args(["history", "--html", page])
            .arg(directory.path());
        let finished = Run::start(&mut command, "").finish();
        assert_eq!((finished.status, finished.stdout.lines().count()), (Some(0), YEAR + 1));
        let memory = finished.stderr.trim().parse::<f64>().unwrap() / 1e3;
        println!("| {YEAR} | {} | {:.1} | {memory:.1} |", bytes / 1_000_000, finished.seconds);
    }
}
