//! Meshes: in the lab, at scale, and at random.

use std::{
    cell::Cell,
    thread,
    time::{Duration, Instant},
};

use mimd_core::{
    mesh::{Channels, Coordinator, News, Order, decode, encode},
    planner::Measure,
    result::{RunResult, Verdict},
    scenario::Scenario,
    session,
    sim::Simulation,
};
use mimd_testkit::{
    Racks, THREE_TO_THREE, TWO_RACKS, cluster_falsehoods, large_cluster, mesh_settings,
    random_cluster,
};

use crate::{
    program,
    stats::{Sample, heading},
};

fn trunks(result: &RunResult) -> usize {
    let links = result.map.iter().flat_map(|map| &map.links);
    links.filter(|link| link.ends.as_ref().is_some_and(|ends| !ends.is_port)).count()
}

/// The share by which the port that was measured worst is off.
fn worst_port(scenario: &Scenario, result: &RunResult) -> f64 {
    let ports = result
        .hosts
        .iter()
        .flat_map(|host| [(host, "out", host.out_pps), (host, "in", host.in_pps)]);
    let off = ports.filter_map(|(host, way, pps)| {
        let link =
            scenario.links.iter().find(|link| link.name == format!("{} {way}", host.name))?;
        Some((pps? / link.capacity.pps(result.settings.frame_size) - 1.0).abs())
    });
    off.fold(0.0, f64::max)
}

/// The lower and the upper bound, in % of the optimum.
fn bounds(scenario: &Scenario, result: &RunResult) -> [f64; 2] {
    let optimum = scenario.optimum(result.settings.frame_size, 0.0).unwrap();
    [result.weighted_pps, result.upper_bound_weighted_pps.unwrap_or(f64::INFINITY)]
        .map(|pps| 100.0 * pps / optimum)
}

pub fn in_the_lab(runs: u16) {
    heading(&[
        "Mesh",
        "Seconds",
        "Worst port, % off",
        "Shared links",
        "Delivered, %",
        "Upper bound, %",
        "False",
    ]);
    let netns = "ip netns exec {}";
    for (name, toml, rsh, options) in [
        ("Two racks, sshd", TWO_RACKS, None, "--expect-each 27Mbit"),
        ("Two racks, `ip netns exec`", TWO_RACKS, Some(netns), "--expect-each 27Mbit"),
        ("Two racks, `--iface`", TWO_RACKS, Some(netns), "--expect-each 27Mbit --iface mesh0"),
        ("Three to three", THREE_TO_THREE, Some(netns), ""),
    ] {
        let mut racks = Racks::new(&program(), toml);
        let mut arguments = racks.hosts();
        let senders = racks.scenario.mesh.as_ref().and_then(|mesh| mesh.layout.senders);
        senders.into_iter().for_each(|senders| arguments.insert(senders, "--to".into()));
        arguments.extend(["--rsh".into(), rsh.map_or_else(|| racks.serve_ssh(), String::from)]);
        let run = |_| {
            let finished = racks.start(&arguments, &format!("--json {options}")).finish();
            let result: RunResult = serde_json::from_str(&finished.stdout).expect(&finished.stderr);
            let [lower, upper] = bounds(&racks.scenario, &result);
            let wrong = cluster_falsehoods(&racks.scenario, &result).len() as f64;
            [
                finished.seconds,
                100.0 * worst_port(&racks.scenario, &result),
                trunks(&result) as f64,
                lower,
                upper,
                wrong,
            ]
        };
        let figures = Vec::from_iter((0..runs).map(run));
        let column = |column: usize| {
            Sample::from_iter(figures.iter().map(|run| run[column]))
                .spread([1, 1, 0, 1, 1, 0][column])
        };
        println!("| {name} | {} |", Vec::from_iter((0..6).map(column)).join(" | "));
    }
}

/// Passes every message through its text, as a wire does, and keeps the time of the hosts apart from the asker's.
struct Timed<'a, C> {
    hosts: C,
    theirs: &'a Cell<Duration>,
    bytes: &'a Cell<usize>,
}

impl<C: Channels> Channels for Timed<'_, C> {
    fn now(&self) -> f64 {
        self.hosts.now()
    }

    fn wall_clock(&self) -> Option<f64> {
        None
    }

    fn send(&mut self, host: usize, order: Order) {
        let (line, began) = (encode(&order), Instant::now());
        self.hosts.send(host, decode(line.as_bytes()).unwrap());
        self.theirs.update(|time| time + began.elapsed());
    }

    fn receive(&mut self, until: f64) -> Option<(f64, News)> {
        let began = Instant::now();
        let news = self
            .hosts
            .receive(until)
            .map(|(at, (host, report))| (at, host, encode(&report.unwrap())));
        self.theirs.update(|time| time + began.elapsed());
        let (at, host, line) = news?;
        self.bytes.update(|bytes| bytes + line.len());
        Some((at, (host, decode(line.as_bytes()).map_err(|error| error.to_string()))))
    }

    fn close(&mut self, host: usize) {
        self.hosts.close(host);
    }

    fn is_interrupted(&self) -> bool {
        false
    }
}

fn peak_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1e3
}

pub fn large() {
    heading(&[
        "Hosts",
        "Good trunks",
        "Test, s",
        "Slow hosts",
        "Shared links",
        "False",
        "Worst port, % off",
        "Bounds, %",
        "Asker's CPU, s",
        "Reports, MB",
        "Peak memory, MB",
    ]);
    for (hosts, trunk) in [(26, "160Gbit"), (256, "160Gbit"), (256, "60Gbit")] {
        let (scenario, mut settings) =
            (Scenario::parse(&large_cluster(hosts, trunk)).unwrap(), mesh_settings());
        settings.expect_each = "9Gbit".parse().ok();
        let (began, theirs, bytes, loads) =
            (Instant::now(), Cell::default(), Cell::default(), scenario.loads());
        let (simulated, seats) = Simulation::default().hosts(&scenario, |_| false);
        let mut backend = Coordinator::new(
            Timed { hosts: simulated, theirs: &theirs, bytes: &bytes },
            &loads,
            seats,
        );
        let mut planner = Measure::new(&loads, settings, 1).unwrap();
        let Ok(()) = session::run(&mut planner, &mut backend);
        let result = planner.finish().unwrap();
        let (own, memory) = ((began.elapsed() - theirs.get()).as_secs_f64(), peak_megabytes());
        let [lower, upper] = bounds(&scenario, &result);
        println!(
            "| {hosts} | {trunk} | {:.0} | {} | {} | {} | {:.1} | {lower:.1} to {upper:.1} | {own:.1} | {:.0} | {memory:.0} |",
            result.elapsed_s,
            result.findings.len(),
            trunks(&result),
            cluster_falsehoods(&scenario, &result).len(),
            100.0 * worst_port(&scenario, &result),
            bytes.get() as f64 / 1e6,
        );
    }
}

pub fn random(clusters: u64) {
    let run = |seed: u64| {
        let ((toml, settings), mut simulation) = (random_cluster(seed), Simulation::default());
        simulation.seed = seed;
        let scenario = Scenario::parse(&toml).unwrap();
        let result = simulation.run(&scenario, &settings).unwrap();
        let wrong = cluster_falsehoods(&scenario, &result);
        wrong.iter().for_each(|what| eprintln!("cluster {seed}: {what}"));
        let open =
            result.hosts.iter().filter(|host| host.verdict == Some(Verdict::Inconclusive)).count();
        (
            bounds(&scenario, &result),
            result.elapsed_s,
            [wrong.len().min(1), open, result.hosts.len()],
        )
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let runs: Vec<_> = thread::scope(|scope| {
        let part = |first| {
            scope.spawn(move || Vec::from_iter((first..clusters).step_by(threads).map(run)))
        };
        Vec::from_iter((0..threads as u64).map(part))
            .into_iter()
            .flat_map(|part| part.join().unwrap())
            .collect()
    });
    let [wrong, open, hosts] =
        [0, 1, 2].map(|figure| runs.iter().map(|run| run.2[figure]).sum::<usize>());
    let bounded = || runs.iter().map(|run| run.0[1]).filter(|upper| upper.is_finite());
    heading(&[
        "Clusters",
        "With anything false",
        "Delivered, %",
        "With a bound",
        "Upper bound, %",
        "Hosts inconclusive",
        "Test, s",
    ]);
    println!(
        "| {clusters} | {wrong} | {} | {} | {} | {open} of {hosts} | {} |",
        Sample::from_iter(runs.iter().map(|run| run.0[0])).spread(1),
        bounded().count(),
        Sample::from_iter(bounded()).spread(1),
        Sample::from_iter(runs.iter().map(|run| run.1)).spread(0)
    );
}
