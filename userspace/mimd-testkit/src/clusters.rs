//! Clusters on paper, and what a result says of one that is not so.

use std::fmt::Write;

use fastrand::Rng;
use mimd_core::{
    result::{Finding, HostResult, MapLink, RunResult, Verdict},
    scenario::Scenario,
    settings::Settings,
    units::Rate,
};

/// Six hosts in two racks, with a trunk of 36 Mbit/s, and ports of 30 but for 18 into `node5`.
pub const TWO_RACKS: &str = include_str!("../../../scenarios/meshes/two-racks.toml");
/// Three servers and three destinations, over two links that overlap.
pub const THREE_TO_THREE: &str = include_str!("../../../scenarios/meshes/three-to-three.toml");

/// A figure may be off by this share before it is false.
const ERROR: f64 = 0.04;

/// `racks` of 16 hosts with ports of 10 Gbit/s, whose channels take 50 ms and whose clocks are seconds apart. The
/// second rack's trunk has 30 Gbit/s and the others' `trunk`. `n003` is slow inbound, `n020` outbound, and the last both ways.
pub fn large_cluster(hosts: usize, trunk: &str) -> String {
    let mut toml = "[mesh]\nchannel = '50ms'\nclocks = '5s'\n".to_owned();
    for first in (1..=hosts).step_by(16) {
        let (last, trunk) = ((first + 15).min(hosts), if first == 17 { "30Gbit" } else { trunk });
        writeln!(
            toml,
            "[[rack]]\nhosts = 'n[{first:03}-{last:03}]'\nport = '10Gbit'\ntrunk = '{trunk}'"
        )
        .unwrap();
    }
    toml + &format!(
        "[[host]]\nname = 'n003'\nin = '6Gbit'\n[[host]]\nname = 'n020'\nout = '8Gbit'\n\
         [[host]]\nname = 'n{hosts:03}'\nin = '1Gbit'\nout = '1Gbit'\n"
    )
}

/// One of 2 to 20 hosts in up to four racks, with contracts near the truth.
pub fn random_cluster(seed: u64) -> (String, Settings) {
    let mut rng = Rng::with_seed(seed);
    let port = 10_f64.powf(3.6 + 2.4 * rng.f64());
    let mut toml = "[mesh]\nchannel = '50ms'\nclocks = '5s'\n".to_owned();
    let mut links = 0;
    let mut link = |toml: &mut String, rng: &mut Rng, pps: f64| {
        let keys = [
            "queue = '5ms'",
            "queue = '5ms'",
            "queue = 32",
            "queue = '50ms'",
            "queue = '20ms'\ndiscipline = 'per-flow'",
            "queue = '10ms'\nunfairness = 0.5",
            "queue = '10ms'\nloss = 0.002",
            "queue = '10ms'\ndelay = '1ms'\njitter = '0.3ms'",
        ];
        let keys = match rng.usize(..=keys.len()) {
            kind if kind < keys.len() => keys[kind].into(),
            _ => format!("burst = {:.0}", (0.005 * pps).max(16.0)),
        };
        links += 1;
        writeln!(toml, "[[link]]\nname = 'l{links}'\ncapacity = '{pps:.0}pps'\n{keys}").unwrap();
        format!("'l{links}'")
    };
    let (racks, has_roles, mut hosts) = (rng.usize(1..=4), rng.u8(..4) == 0, 0);
    for rack in 0..racks {
        let size = rng.usize(if racks == 1 { 2 } else { 1 }..=5);
        let widths = [port, port * size as f64 * (0.2 + rng.f64())];
        let [port, trunk] = widths.map(|pps| link(&mut toml, &mut rng, pps));
        writeln!(
            toml,
            "[[rack]]\nhosts = 'h[{}-{}]'\nport = {port}\ntrunk = {trunk}",
            hosts + 1,
            hosts + size
        )
        .unwrap();
        if has_roles && racks > 1 {
            writeln!(toml, "role = '{}'", if rack % 2 == 0 { "send" } else { "receive" }).unwrap();
        }
        hosts += size;
    }
    for host in 1..=hosts {
        if rng.u8(..6) == 0 {
            let pps = port * (0.1 + 0.9 * rng.f64());
            let slow = link(&mut toml, &mut rng, pps);
            writeln!(
                toml,
                "[[host]]\nname = 'h{host}'\n{} = {slow}",
                ["in", "out"][rng.usize(..2)]
            )
            .unwrap();
        }
    }
    let mut settings = mesh_settings();
    let optimum = Scenario::parse(&toml).unwrap().optimum(settings.frame_size, 0.0).unwrap();
    settings.expect_each = Some(Rate::Packets(port * (0.6 + 0.5 * rng.f64())));
    settings.expect = Some(Rate::Packets(optimum * (0.8 + 0.4 * rng.f64())));
    (toml, settings)
}

/// Those of `mimd-xdp mesh`.
pub fn mesh_settings() -> Settings {
    let mut settings = Settings::default();
    settings.auto = true;
    settings
}

/// The most that the paths of `scenario` which are `meant` carry together, and the share that random loss leaves.
fn most(scenario: &Scenario, result: &RunResult, meant: impl Fn(&str) -> bool) -> (f64, f64) {
    let mut part = scenario.clone();
    part.paths.retain(|path| meant(&path.load.name));
    let passed = part
        .paths
        .iter()
        .map(|path| path.hops.iter().map(|hop| 1.0 - part.links[hop.link].loss).product());
    (part.optimum(result.settings.frame_size, 0.0).unwrap(), passed.fold(1.0, f64::min))
}

/// Each figure, bound, verdict, finding and link of the `result` of a mesh that `scenario` refutes.
pub fn cluster_falsehoods(scenario: &Scenario, result: &RunResult) -> Vec<String> {
    let mut found = Vec::new();
    let mut claim = |is_false: bool, what: String| found.extend(is_false.then_some(what));
    let (optimum, kept) = most(scenario, result, |_| true);
    claim(result.weighted_pps > 1.02 * optimum, "the lower bound".into());
    claim(
        result.upper_bound_weighted_pps.is_some_and(|pps| pps < kept * optimum),
        "the upper bound".into(),
    );
    let port = |host: &HostResult, way: &str| {
        let link = scenario.links.iter().find(|link| link.name == format!("{} {way}", host.name));
        link.unwrap().capacity.pps(result.settings.frame_size)
    };
    let (mut all_met, mut may_be_short) = (true, false);
    for host in &result.hosts {
        let ways = [
            ("out", host.out_pps, host.out_upper_bound_pps),
            ("in", host.in_pps, host.in_upper_bound_pps),
        ];
        let mut is_short = false;
        for (way, pps, upper) in ways.into_iter().filter(|way| way.1.is_some()) {
            let is_its =
                |path: &str| path.split('>').nth(usize::from(way == "in")) == Some(&host.name);
            let (alone, kept) = most(scenario, result, is_its);
            claim(pps > Some((1.0 + ERROR) * alone), format!("what {} carries {way}", host.name));
            claim(
                upper.is_some_and(|pps| pps < kept * alone),
                format!("the bound on {} {way}", host.name),
            );
            all_met &= host.expect_alone_pps <= Some(1.01 * alone);
            may_be_short |= host.expect_alone_pps > Some(kept * alone);
            // A host that is alone in its rack has that rack's trunk to itself.
            let has_mate =
                |path: &&mimd_core::scenario::Path| is_its(&path.load.name) && path.hops.len() == 2;
            let own = if scenario.paths.iter().any(|path| has_mate(&path)) {
                port(host, way)
            } else {
                alone
            };
            is_short |= host.expect_alone_pps > Some(kept * own);
            claim(
                host.verdict == Some(Verdict::Met) && host.expect_alone_pps > Some(1.01 * alone),
                format!("\"met\" for {}", host.name),
            );
        }
        claim(
            host.verdict == Some(Verdict::NotMet) && !is_short,
            format!("\"not met\" for {}", host.name),
        );
    }
    let promised = || result.hosts.iter().filter(|host| host.expect_pps.is_some());
    if promised().next().is_some() {
        let (together, kept) = most(scenario, result, |path| {
            promised().any(|host| path.split('>').any(|end| end == host.name))
        });
        may_be_short |=
            promised().filter_map(|host| host.expect_pps).sum::<f64>() > kept * together;
    }
    let expected = result.settings.expect_pps.unwrap_or(0.0);
    claim(
        result.verdict == Some(Verdict::Met) && !(all_met && expected <= 1.01 * optimum),
        "\"met\"".into(),
    );
    claim(
        result.verdict == Some(Verdict::NotMet) && !may_be_short && expected < kept * optimum,
        "\"not met\"".into(),
    );
    for finding in &result.findings {
        let is_slow = |name: &String| {
            let widest = result
                .hosts
                .iter()
                .map(|host| port(host, "in").max(port(host, "out")))
                .fold(0.0, f64::max);
            let alone = |end: usize| {
                most(scenario, result, |path| path.split('>').nth(end) == Some(name)).0
            };
            [alone(0), alone(1)].into_iter().any(|pps| pps > 0.0 && pps < (0.9 + ERROR) * widest)
        };
        let is_true = finding.kind == Finding::SLOW_HOST && finding.hosts.iter().all(is_slow);
        claim(!is_true, format!("the finding {} on {:?}", finding.kind, finding.hosts));
    }
    let is_trunk = |link: &&MapLink| link.ends.as_ref().is_some_and(|ends| !ends.is_port);
    for link in result.map.iter().flat_map(|map| &map.links).filter(is_trunk) {
        let paths = Vec::from_iter(
            scenario.paths.iter().filter(|path| link.targets.contains(&path.load.name)),
        );
        let is_it = |&real: &usize| {
            let pps = scenario.links[real].capacity.pps(result.settings.frame_size);
            paths.iter().all(|path| path.hops.iter().any(|hop| hop.link == real))
                && (link.capacity_pps / pps - 1.0).abs() < 1.5 * ERROR
        };
        claim(
            !paths[0].hops.iter().any(|hop| is_it(&hop.link)),
            link.ends.as_ref().unwrap().name.clone(),
        );
    }
    let crossing = |link: usize| {
        scenario.paths.iter().filter(|path| path.hops.iter().any(|hop| hop.link == link)).count()
    };
    let each = scenario.links.iter().enumerate().map(|(place, link)| {
        link.capacity.pps(result.settings.frame_size) / crossing(place) as f64
    });
    let is_whole = result.targets.iter().all(|path| path.state == mimd_core::result::State::Ok);
    claim(
        is_whole && result.even_pps > Some(1.02 * each.fold(f64::INFINITY, f64::min)),
        "the even rate".into(),
    );
    found
}
