//! Networks to map, and how a map compares with the truth.

use std::{collections::BTreeSet, fmt::Write};

use mimd_core::{
    result::{MapLink, RunResult},
    scenario::{Link, Path, Scenario},
    units::Rate,
};

/// An uplink before `racks` racks of so many `hosts`. Every fifth rack is wider than the uplink, and can
/// never fill.
pub fn racks(racks: usize, hosts: usize) -> String {
    let uplink = 200 * racks * hosts;
    let mut toml = format!("[[link]]\nname = 'uplink'\ncapacity = '{uplink}pps'\n");
    for rack in 0..racks {
        let pps = if rack % 5 == 4 { 2 * uplink } else { hosts * (300 + 100 * (rack % 3)) };
        writeln!(toml, "[[link]]\nname = 'rack{rack}'\ncapacity = '{pps}pps'").unwrap();
        for host in 0..hosts {
            writeln!(toml, "[[path]]\nname = 'r{rack}h{host}'\nlinks = ['uplink', 'rack{rack}']")
                .unwrap();
        }
    }
    toml
}

/// A link as a map would list it.
#[derive(Debug, Clone, PartialEq)]
pub struct TrueLink {
    /// The scenario's.
    pub name: String,
    /// The names of the paths that cross it.
    pub targets: BTreeSet<String>,
    /// At the time of the result's window.
    pub pps: f64,
    /// The share that its paths lose at random elsewhere, at most. A map may add that to its capacity.
    pub loss_elsewhere: f64,
    /// Whether the optimum would be higher without it.
    pub limits: bool,
}

/// The links of `scenario` that any path crosses, as they were in the window of `result`.
pub fn true_links(scenario: &Scenario, result: &RunResult) -> Vec<TrueLink> {
    let (frame, time) = (result.settings.frame_size, result.window.start_s);
    let optimum = scenario.optimum(frame, time).unwrap();
    let link = |(place, link): (usize, &Link)| {
        let crossing =
            scenario.paths.iter().filter(|path| path.hops.iter().any(|hop| hop.link == place));
        let elsewhere = |path: &Path| {
            path.hops
                .iter()
                .filter(|hop| hop.link != place)
                .map(|hop| scenario.links[hop.link].loss)
                .sum()
        };
        let (pps, mut wider) = (link.capacity_at(time).pps(frame), scenario.clone());
        wider.links[place].changes.clear();
        wider.links[place].capacity = Rate::Packets(100.0 * pps);
        TrueLink {
            name: link.name.clone(),
            targets: crossing.clone().map(|path| path.load.name.clone()).collect(),
            pps,
            loss_elsewhere: crossing.clone().map(elsewhere).fold(0.0, f64::max),
            limits: wider.optimum(frame, time).unwrap() > 1.001 * optimum,
        }
    };
    scenario.links.iter().enumerate().map(link).filter(|link| !link.targets.is_empty()).collect()
}

impl TrueLink {
    /// Whether `listed` is this link: no target that does not cross it, and the capacity within `error`.
    pub fn is(&self, listed: &MapLink, error: f64) -> bool {
        (-error..=error + self.loss_elsewhere).contains(&(listed.capacity_pps / self.pps - 1.0))
            && listed.targets.iter().all(|target| self.targets.contains(target))
    }

    /// The same with every one of its targets.
    pub fn is_exactly(&self, listed: &MapLink, error: f64) -> bool {
        self.is(listed, error) && listed.targets.len() == self.targets.len()
    }
}

/// Where the map of `result` is not that of `scenario`, with capacities allowed to be off by `error`.
#[derive(Debug, Default, PartialEq)]
pub struct MapFaults {
    /// Listed links that do not exist.
    pub unreal: Vec<String>,
    /// Links that limit the optimum, and are not listed with exactly their targets.
    pub missed: Vec<String>,
    /// Targets whose own capacity is missing or wrong.
    pub alone: Vec<String>,
}

impl MapFaults {
    /// Compares them.
    pub fn of(scenario: &Scenario, result: &RunResult, error: f64) -> Self {
        let (truth, listed) = (true_links(scenario, result), &result.map.as_ref().unwrap().links);
        let unreal =
            listed.iter().filter(|listed| !truth.iter().any(|link| link.is(listed, error)));
        let missed = truth.iter().filter(|link| {
            link.limits && !listed.iter().any(|listed| link.is_exactly(listed, error))
        });
        let alone = result.targets.iter().filter(|target| {
            let crossed = truth
                .iter()
                .filter(|link| link.targets.contains(&target.name))
                .map(|link| link.pps);
            let most = crossed.chain(target.max_pps).fold(f64::INFINITY, f64::min);
            target.alone_pps.is_none_or(|pps| (pps / most - 1.0).abs() > error)
        });
        Self {
            unreal: unreal
                .map(|link| format!("{:.0} pps to {:?}", link.capacity_pps, link.targets))
                .collect(),
            missed: missed.map(|link| link.name.clone()).collect(),
            alone: alone.map(|target| format!("{}: {:?}", target.name, target.alone_pps)).collect(),
        }
    }
}
