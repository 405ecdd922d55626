//! Networks that operators run, which break the paper's assumptions.

use crate::{PARKING_LOT, one_link, with_every_link};

/// A network, and what a default run should make of it.
#[derive(Debug, Clone)]
pub struct RealNetwork {
    /// A few words for a table.
    pub name: String,
    /// The scenario.
    pub toml: String,
    /// The share of the optimum that is delivered at least, on a calm machine.
    pub delivers: f64,
    /// The kind of finding that names its trouble.
    pub finding: Option<&'static str>,
    /// The share of the optimum that the upper bound is under, where there must be one.
    pub bound: Option<f64>,
}

/// Bundles, limits for each flow, fair queues, plain links, a policer, a satellite and guards.
pub fn real_networks() -> Vec<RealNetwork> {
    let case = |name: &str, toml: String, delivers, finding, bound| RealNetwork {
        name: name.into(),
        toml,
        delivers,
        finding,
        bound,
    };
    let link = |capacity: &str, paths: &[&str], keys: &str| one_link(capacity, paths) + keys;
    let (limit, mut all) = (Some("per-flow-limit"), Vec::new());
    for members in [2, 4, 8] {
        all.push(case(
            &format!("Bundle of {members}"),
            link("16kpps", &[""], &format!("members = {members}")),
            0.98,
            limit,
            Some(1.1),
        ));
    }
    for (share, each) in [("quarter", 4000), ("tenth", 1600)] {
        all.push(case(
            &format!("A {share} for each flow"),
            link("16kpps", &[""], &format!("flow_limit = '{each}pps'")),
            0.98,
            limit,
            Some(1.1),
        ));
    }
    all.push(case(
        "Bundle of 4, flows=1",
        link("16kpps", &["flows = 1"], "members = 4"),
        0.95,
        limit,
        None,
    ));
    for discipline in ["per-flow", "per-destination", "priority"] {
        let toml = with_every_link(
            &PARKING_LOT.replace("15kpps", "12kpps"),
            &format!("discipline = '{discipline}'"),
        );
        all.push(case(&format!("Parking lot, {discipline}"), toml, 0.985, None, Some(1.04)));
    }
    for queue in [16, 64] {
        for (load, paths) in
            [("1 flow", &[""][..]), ("16 flows", &["flows = 16"]), ("4 targets", &[""; 4])]
        {
            let toml = link("10kpps", paths, &format!("queue = {queue}"));
            all.push(case(
                &format!("One link, {load}, queue of {queue}"),
                toml,
                0.98,
                None,
                Some(1.04),
            ));
        }
    }
    all.push(case(
        "Policer, burst of 5",
        link("10kpps", &[""], "burst = 5"),
        0.98,
        None,
        Some(1.1),
    ));
    let sky = link("20Mbit", &["delay = '280ms'"], "delay = '280ms'\nqueue = '100ms'");
    all.push(case("Satellite, 560 ms", sky, 0.98, None, Some(1.1)));
    // No push lasts long enough to set off a guard that is above the link.
    for (side, above, finding) in [("above", 13, None), ("below", 7, Some("flood-guard"))] {
        let guard =
            link("10kpps", &[""], &format!("guard = {{ above = '{above}kpps', blocks = '3s' }}"));
        all.push(case(&format!("Guard 30% {side} the link"), guard, 0.9, finding, None));
    }
    all
}

/// The one of [`real_networks`] that is called `name`.
pub fn real_network(name: &str) -> RealNetwork {
    real_networks().into_iter().find(|network| network.name == name).unwrap()
}
