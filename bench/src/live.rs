//! What the live view costs a sender that is at its limit.

use std::{fs, thread, time::Duration};

use mimd_testkit::{Network, Terminal, number};

use crate::{
    program,
    stats::{Sample, heading, interleave, ratio},
};

const SECONDS: f64 = 6.0;

pub fn cost(runs: u16) {
    let network = Network::pair(&program(), 1);
    let terminal = Terminal::open(&network.sender, &program());
    heading(&["Targets", "Rate over that with `--plain`", "The view's thread, % of a core"]);
    for count in [1, 10_000] {
        fs::write(terminal.directory.path().join("list"), network.many_targets(count)).unwrap();
        let results = interleave(&["--plain", ""], runs, |option| run(&terminal, option));
        let [(plain, _), (live, cpu)] =
            [0, 1].map(|case| results[case].iter().copied().unzip::<_, _, Vec<f64>, Vec<f64>>());
        println!(
            "| {count} | {} | {} |",
            ratio(&live, &plain).spread(3),
            Sample::from_iter(cpu).spread(2)
        );
    }
}

/// The delivered rate, and the view's share of a core in percent. Sorting is on, since it costs most.
fn run(terminal: &Terminal, option: &str) -> (f64, f64) {
    terminal.enter(&format!("clear; ./mimd-xdp --iface send0 --targets list --frame-size 64 --duration {SECONDS}s --output saved {option}; echo end=$?"));
    terminal.wait_until(|screen| screen.contains("pps") && !screen.contains("end=0"));
    if option.is_empty() {
        terminal.tmux(&["send-keys", "s"]);
    }
    let (job, watched) = (terminal.job(), SECONDS - 2.0);
    let before = view_seconds(job);
    thread::sleep(Duration::from_secs_f64(watched));
    let cpu = 100.0 * (view_seconds(job) - before) / watched;
    // Looking at the screen would disturb the measured window.
    thread::sleep(Duration::from_secs(2));
    terminal.wait_for("end=0");
    let saved = fs::read_to_string(terminal.directory.path().join("saved")).unwrap();
    (number(&serde_json::from_str(&saved).unwrap(), "/delivered_pps"), cpu)
}

/// The CPU time of the thread that draws.
fn view_seconds(process: u32) -> f64 {
    let threads =
        fs::read_dir(format!("/proc/{process}/task")).unwrap().map(|thread| thread.unwrap().path());
    let view = threads.filter(|thread| {
        fs::read_to_string(thread.join("comm")).is_ok_and(|name| name == "live\n")
    });
    view.map(|thread| {
        fs::read_to_string(thread.join("schedstat"))
            .unwrap()
            .split(' ')
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
            / 1e9
    })
    .sum()
}
