//! Bounds, verdicts and findings on random simulated networks.

use std::collections::BTreeMap;

use mimd_core::{
    result::{RunResult, Verdict},
    scenario::Scenario,
    units::Rate,
};
use mimd_testkit::{RandomCase, falsehoods};

use crate::{
    simulated::{in_parallel, lower, upper},
    stats::{Sample, heading},
};

/// No constant was chosen on this seed, or on a later one.
const FIRST_SEED: u64 = 300_000;

type Variant = fn(RandomCase) -> RandomCase;

const VARIANTS: [(&str, Variant); 6] = [
    ("Plain", |case| case.with_enemies_of_delay()),
    ("Real", |case| case.with_real_links().with_enemies_of_delay()),
    ("Plain, 200 ppm of drift", |case| case.with_drift(200.0)),
    ("Real, 200 ppm of drift", |case| case.with_real_links().with_drift(200.0)),
    ("Plain, 5 ms of jitter", |case| case.with_jitter(5.0)),
    ("Real, 5 ms of jitter", |case| case.with_real_links().with_jitter(5.0)),
];

/// One run, with its figures in %.
struct Figures {
    is_undisturbed: bool,
    lower: f64,
    upper: Option<f64>,
    lost: f64,
    /// Each kind of claim that the network refutes.
    faults: Vec<&'static str>,
    /// Why it has no upper bound, without names.
    reason: Option<String>,
}

impl Figures {
    fn of(case: &RandomCase) -> Self {
        let (scenario, mut result) = (Scenario::parse(&case.toml).unwrap(), case.run());
        // A contract for the optimum itself can never be "not met".
        let optimum = result.optimum_weighted_pps.unwrap();
        result.judge(Rate::Packets((optimum / result.targets[0].value).max(1.0)));
        let unfounded = falsehoods(&scenario, &result);

        let share = |result: &RunResult| if optimum > 0.0 { lower(result) } else { 0.0 };
        // The optimum leaves other traffic out, and a bound is on what that leaves.
        let is_alone = optimum > 0.0 && scenario.links.iter().all(|link| link.other.is_none());
        let faults = [
            ("Lower bound over 101%", share(&result) > 1.01),
            ("Upper bound under 100%", is_alone && upper(&result).is_some_and(|upper| upper < 1.0)),
            ("False verdict", is_alone && result.verdict == Some(Verdict::NotMet)),
            ("False finding", unfounded.iter().any(|claim| claim.starts_with("the finding"))),
        ];
        let unnamed =
            |why: &String| why.split('\'').step_by(2).collect::<Vec<_>>().join("a target");
        Self {
            is_undisturbed: case.is_undisturbed(),
            lower: 100.0 * share(&result),
            upper: upper(&result).map(|upper| 100.0 * upper),
            lost: 100.0 * result.packets.lost as f64 / result.packets.sent.max(1) as f64,
            faults: faults.into_iter().filter(|fault| fault.1).map(|fault| fault.0).collect(),
            reason: result.no_upper_bound_reason.as_ref().map(unnamed),
        }
    }
}

/// So many `networks` of each kind, or `only` of the one with that name.
pub fn networks(networks: u64, only: &str) {
    heading(&[
        "Networks",
        "Undisturbed runs",
        "Delivered, mean %",
        "Median %",
        "With a bound, %",
        "Its median, %",
        "Lost, median %",
    ]);
    let mut faults = Vec::new();
    for (name, variant) in VARIANTS.into_iter().filter(|(name, _)| only.is_empty() || *name == only)
    {
        let runs =
            in_parallel(networks, |seed| Figures::of(&variant(RandomCase::new(FIRST_SEED + seed))));
        let calm = || runs.iter().filter(|run| run.is_undisturbed);
        let count = calm().count() as f64;
        println!(
            "| {name} | {count} | {:.1} | {:.1} | {:.1} | {:.1} | {:.1} |",
            calm().map(|run| run.lower).sum::<f64>() / count,
            Sample::from_iter(calm().map(|run| run.lower)).median(),
            100.0 * calm().filter(|run| run.upper.is_some()).count() as f64 / count,
            Sample::from_iter(calm().filter_map(|run| run.upper)).median(),
            Sample::from_iter(calm().map(|run| run.lost)).median()
        );
        for (run, seed) in runs.iter().zip(FIRST_SEED..).filter(|(run, _)| !run.faults.is_empty()) {
            faults.push(format!(
                "| {name} | {seed} | {} | {:.1} | {:.1?} |",
                run.faults.join("; "),
                run.lower,
                run.upper
            ));
        }
        let mut reasons: BTreeMap<&str, usize> = BTreeMap::new();
        calm()
            .filter_map(|run| run.reason.as_deref())
            .for_each(|why| *reasons.entry(why).or_default() += 1);
        eprintln!("No upper bound: {reasons:?}");
    }
    println!();
    heading(&["Of all runs", "Seed", "Fault", "Lower bound", "Upper bound"]);
    faults.iter().for_each(|row| println!("{row}"));
}
