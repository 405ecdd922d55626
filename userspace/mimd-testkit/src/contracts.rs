//! Contracts for a scenario's paths, and whether a verdict on them is true.

use mimd_core::{
    result::{RunResult, Verdict},
    scenario::Scenario,
    units::FrameSize,
};

use crate::PARKING_LOT;

/// `toml` with a contract for each path, in order. A rate of 0 is none.
pub fn with_contracts(toml: &str, pps: &[f64]) -> String {
    let mut parts = toml.split("[[path]]\n");
    let links = parts.next().unwrap().to_owned();
    parts.zip(pps).fold(links, |toml, (path, pps)| {
        let contract = if *pps > 0.0 { format!("expect = '{pps:.1}pps'\n") } else { String::new() };
        format!("{toml}[[path]]\n{contract}{path}")
    })
}

/// The parking lot with links of `pps`, whose contracts fill these shares of them. The long path has 40%.
pub fn promised_parking_lot(pps: f64, [left, right]: [f64; 2]) -> String {
    let toml = PARKING_LOT.replace("15kpps", &format!("{pps}pps"));
    with_contracts(&toml, &[0.4, left - 0.4, right - 0.4].map(|share| share * pps))
}

/// The largest share of any link that the contracts take at `time`, and the same with what is lost at random.
pub fn fullest(scenario: &Scenario, frame: FrameSize, time: f64) -> [f64; 2] {
    let mut loads = vec![[0.0; 2]; scenario.links.len()];
    for path in &scenario.paths {
        let pps = path.load.expect.map_or(0.0, |rate| rate.pps(frame));
        let passes: f64 = path.hops.iter().map(|hop| 1.0 - scenario.links[hop.link].loss).product();
        for hop in &path.hops {
            let share = pps / scenario.links[hop.link].capacity_at(time).pps(frame);
            loads[hop.link] = [loads[hop.link][0] + share, loads[hop.link][1] + share / passes];
        }
    }
    [0, 1].map(|kind| loads.iter().map(|load| load[kind]).fold(0.0, f64::max))
}

/// Whether the verdict of `result` is false, by over 1% of a link.
pub fn is_false(scenario: &Scenario, result: &RunResult) -> bool {
    let [least, most] = fullest(scenario, result.settings.frame_size, result.window.start_s);
    match result.verdict {
        Some(Verdict::Met) => least > 1.01,
        Some(Verdict::NotMet) => most < 0.99,
        _ => false,
    }
}
