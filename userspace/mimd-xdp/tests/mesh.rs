//! Meshes in the simulator, and remote shells that reach no host. Runs are seeded.

use std::{fs, process::Command};

use mimd_core::{
    mesh::{Channels, Coordinator, News, Order, decode, encode},
    planner::Measure,
    result::{RunResult, State, Verdict},
    scenario::Scenario,
    session,
    settings::Settings,
    sim::Simulation,
};
use mimd_testkit::{
    Finished, Run, THREE_TO_THREE, TWO_RACKS, cluster_falsehoods, large_cluster, mesh_settings,
    random_cluster,
};
use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_mimd-xdp");

/// A result in which nothing is false.
fn run(toml: &str, options: impl FnOnce(&mut Settings)) -> RunResult {
    let (scenario, mut settings) = (Scenario::parse(toml).unwrap(), mesh_settings());
    options(&mut settings);
    let result = Simulation::default().run(&scenario, &settings).unwrap();
    assert_eq!(cluster_falsehoods(&scenario, &result), [""; 0], "{toml}");
    result
}

fn shared_links(result: &RunResult) -> Vec<&str> {
    let ends = result.map.iter().flat_map(|map| &map.links).flat_map(|link| &link.ends);
    ends.filter(|ends| !ends.is_port).map(|ends| &*ends.name).collect()
}

fn slow_hosts(result: &RunResult) -> Vec<&str> {
    result.findings.iter().flat_map(|finding| &finding.hosts).map(String::as_str).collect()
}

#[test]
fn three_servers_get_the_optimum_to_three_destinations_with_a_tight_bound() {
    let result = run(THREE_TO_THREE, |_| {});
    let optimum = result.optimum_weighted_pps.unwrap();
    assert!(
        result.weighted_pps > 0.98 * optimum && result.upper_bound_pps.unwrap() < 1.05 * optimum
    );
    assert_eq!(
        shared_links(&result),
        ["the link from server[1-2] to site[1-3]", "the link from server[1-3] to site[2-3]"]
    );
    assert_eq!((result.hosts[0].in_pps, result.hosts[3].out_pps), (None, None));
}

#[test]
fn among_48_hosts_with_16_partners_three_bad_ports_and_a_bad_trunk_are_found() {
    let toml = large_cluster(48, "160Gbit").replace("Gbit", "0Mbit");
    let result = run(&toml, |settings| settings.expect_each = "90Mbit".parse().ok());
    assert_eq!(
        (result.targets.len(), slow_hosts(&result)),
        (48 * 16, vec!["n048", "n003", "n020"])
    );
    let links = shared_links(&result);
    assert!(links.len() == 2 && links.iter().all(|name| name.contains(" n[017-032]")), "{links:?}");
    assert_eq!(result.hosts.iter().filter(|host| host.verdict == Some(Verdict::Met)).count(), 45);
}

#[test]
fn random_clusters_with_slow_channels_and_wrong_clocks_say_nothing_false() {
    for seed in 0..8 {
        let (toml, wanted) = random_cluster(seed);
        let result = run(&toml, |settings| *settings = wanted);
        assert!(result.weighted_pps > 0.95 * result.optimum_weighted_pps.unwrap(), "{toml}");
    }
}

#[test]
fn two_trunks_side_by_side_are_not_taken_for_one() {
    let toml = "rack = [
        { hosts = 'a[1-5]', port = '70kpps', trunk = '200kpps', role = 'send' },
        { hosts = 'b[1-2]', port = '70kpps', trunk = '100kpps', role = 'send' },
        { hosts = 'c[1-8]', port = '70kpps', role = 'receive' }]";
    let result = run(toml, |_| {});
    let mut links = shared_links(&result);
    links.sort();
    assert!(
        links.len() == 2 && links[0].contains("a[1-5] to") && links[1].contains("b[1-2] to"),
        "{links:?}"
    );
}

#[test]
fn what_a_fair_queue_wastes_on_slow_partners_is_not_taken_from_its_port() {
    for (port, slow) in [
        ("6kpps", "host = [{ name = 'a2', in = '750pps' }]"),
        ("53kpps", "host = [{ name = 'a1', in = '16kpps' }, { name = 'a4', in = '14kpps' }]"),
    ] {
        let fair = format!(
            "{{ name = 'fair', capacity = '{port}', queue = '20ms', discipline = 'per-flow' }}"
        );
        let toml =
            format!("link = [{fair}]\nrack = [{{ hosts = 'a[1-4]', port = 'fair' }}]\n{slow}");
        let result = run(&toml, |_| {});
        assert!(result.weighted_pps > 0.98 * result.optimum_weighted_pps.unwrap(), "{toml}");
    }
}

#[test]
fn a_port_that_passes_a_whole_number_of_packets_in_each_tick_passes_no_more() {
    let toml = "link = [{ name = 'short', capacity = '10015pps', queue = 32 }, { name = 'long', capacity = '10015pps', queue = '50ms' }]
        rack = [{ hosts = 'a[1-3]', port = 'short', role = 'send' }, { hosts = 'b[1-2]', port = 'long', trunk = '10826pps', role = 'receive' }]";
    assert!(run(toml, |_| {}).hosts.iter().all(|host| host.in_pps < Some(10_200.0)));
}

#[test]
fn a_port_that_a_fair_queue_hides_behind_a_thin_trunk_is_measured_again() {
    let toml = "link = [{ name = 'fair', capacity = '6kpps', queue = '20ms', discipline = 'per-flow' }]
        rack = [{ hosts = 'a[1-5]', port = '6kpps' }, { hosts = 'b[1-2]', port = 'fair', trunk = '4.5kpps' }]";
    assert!(run(toml, |_| {}).hosts.iter().all(|host| host.out_pps > Some(5800.0)));
}

#[test]
fn of_two_hosts_neither_is_blamed_for_what_may_be_the_others_port() {
    let toml =
        "rack = [{ hosts = 'a,b', port = '100Mbit' }]\nhost = [{ name = 'b', in = '60Mbit' }]";
    let result = run(toml, |settings| settings.expect_each = "90Mbit".parse().ok());
    assert!(
        result.findings.is_empty()
            && result.hosts.iter().all(|host| host.verdict == Some(Verdict::Inconclusive))
    );
    assert_eq!(result.verdict, Some(Verdict::NotMet));
}

#[test]
fn destinations_have_values_caps_and_contracts_over_all_their_paths() {
    let with = |keys: &str| run(&format!("{THREE_TO_THREE}{keys}"), |_| {});
    let into = |result: &RunResult, host: &str| -> f64 {
        result
            .targets
            .iter()
            .filter(|path| path.to.as_deref() == Some(host))
            .map(|path| path.rates.delivered_bps)
            .sum()
    };
    let promised = |rate: &str| {
        with(&format!(
            "[[host]]\nname = 'site2'\nexpect = '55Mbit'\n[[host]]\nname = 'site3'\nexpect = '{rate}'"
        ))
    };
    assert_eq!(
        [promised("18Mbit").verdict, promised("30Mbit").verdict],
        [Some(Verdict::Met), Some(Verdict::NotMet)]
    );

    let run = |keys: &str| {
        Simulation::default()
            .run(&Scenario::parse(&format!("{THREE_TO_THREE}{keys}")).unwrap(), &mesh_settings())
            .unwrap()
    };
    assert!((58e6..61e6).contains(&into(&run("[[host]]\nname = 'site3'\nvalue = 0.5"), "site2")));
    let capped = run("[[host]]\nname = 'site1'\nmax = '9Mbit'");
    assert!((8.5e6..9.1e6).contains(&into(&capped, "site1")) && capped.findings.is_empty());
}

#[test]
fn a_cap_on_the_total_holds_and_no_capped_port_is_accused() {
    let result = run(TWO_RACKS, |settings| {
        (settings.max_rate, settings.expect_each) = ("30Mbit".parse().ok(), "25Mbit".parse().ok());
    });
    let sent = |bin: usize| {
        result.targets.iter().map(|path| f64::from(path.series.sent_pps[bin])).sum::<f64>()
    };
    assert!(
        (0..result.targets[0].series.sent_pps.len() - 1)
            .all(|bin| sent(bin) < 1.05 * 30e6 / 8.0 / 1518.0)
    );
    assert!(result.findings.is_empty() && result.verdict == Some(Verdict::Inconclusive));
}

#[test]
fn a_host_that_hangs_is_named_and_costs_the_total_its_verdict_but_no_port_its_own() {
    for time in ["1s", "5s"] {
        let result =
            run(&format!("{TWO_RACKS}[[host]]\nname = 'node1'\nhangs = '{time}'"), |settings| {
                (settings.expect, settings.expect_each) =
                    ("1Gbit".parse().ok(), "25Mbit".parse().ok());
            });
        assert_eq!((result.hosts[0].state, result.upper_bound_pps), (State::Lost, None));
        let (met, open, short) =
            (Some(Verdict::Met), Some(Verdict::Inconclusive), Some(Verdict::NotMet));
        assert_eq!(
            Vec::from_iter(result.hosts.iter().map(|host| host.verdict)),
            [open, met, met, met, short, met]
        );
        assert!(
            result.notes[0].starts_with("'node1' was lost after") && result.notes.len() == 1,
            "{:?}",
            result.notes
        );
    }
}

/// Changes figures at random in what the first host reports.
struct Liar<C>(C, fastrand::Rng);

fn garble(value: &mut Value, rng: &mut fastrand::Rng) {
    match value {
        Value::Number(number) if rng.u8(..30) == 0 => {
            let (whole, any) =
                ([0, 1, 7, 99_999, 10_u64.pow(15)], [0.0, -1.0, 1e-30, 1e15, -1e15, 3.0]);
            *value = if number.is_u64() {
                whole[rng.usize(..5)].into()
            } else {
                any[rng.usize(..6)].into()
            };
        }
        Value::Array(items) => items.iter_mut().for_each(|item| garble(item, rng)),
        Value::Object(members) => members.values_mut().for_each(|member| garble(member, rng)),
        _ => {}
    }
}

impl<C: Channels> Channels for Liar<C> {
    fn now(&self) -> f64 {
        self.0.now()
    }

    fn wall_clock(&self) -> Option<f64> {
        None
    }

    fn send(&mut self, host: usize, order: Order) {
        match decode(encode(&order).as_bytes()) {
            Ok(order) => self.0.send(host, order),
            // Only the liar is told times on its own absurd clock.
            Err(error) => assert_eq!(host, 0, "{error}"),
        }
    }

    fn receive(&mut self, until: f64) -> Option<(f64, News)> {
        let (at, (host, report)) = self.0.receive(until)?;
        let mut report = serde_json::to_value(report.unwrap()).unwrap();
        if host == 0 && at > 0.5 {
            garble(&mut report, &mut self.1);
        }
        Some((at, (host, decode(encode(&report).as_bytes()).map_err(|error| error.to_string()))))
    }

    fn close(&mut self, host: usize) {
        self.0.close(host);
    }

    fn is_interrupted(&self) -> bool {
        false
    }
}

#[test]
fn no_figures_that_a_host_sends_crash_the_asker_or_keep_it_from_ending() {
    let scenario = Scenario::parse("rack = [{ hosts = 'n[1-3]', port = '20Mbit' }]").unwrap();
    for seed in 0..20 {
        let (hosts, seats) = Simulation::default().hosts(&scenario, |_| false);
        let mut backend =
            Coordinator::new(Liar(hosts, fastrand::Rng::with_seed(seed)), &scenario.loads(), seats);
        let mut planner = Measure::new(&scenario.loads(), Settings::default(), 1).unwrap();
        let Ok(()) = session::run(&mut planner, &mut backend);
        let result = planner.finish().unwrap();
        assert!(result.elapsed_s <= 10.0 && result.hosts.len() == 3);
    }
}

#[test]
fn a_mesh_is_shown_by_hosts_in_every_view_and_reads_back() {
    let directory = tempfile::tempdir().unwrap();
    let [json, html, metrics] =
        ["json", "html", "prom"].map(|kind| directory.path().join(kind).display().to_string());
    let options =
        format!("--expect-each 25Mbit --output {json} --html {html} --prometheus {metrics}");
    let toml = TWO_RACKS.replace("node[1-3]", "<b[1-3]");
    let finished = Run::words(PROGRAM, &format!("sim - {options}"), &toml);
    assert_eq!(finished.status, Some(4), "{finished:?}");
    let rows = Vec::from_iter(
        finished.stdout.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()),
    );
    assert_eq!(rows[2][..3], ["node5", "slow", "not-met"]);
    assert!(
        rows.contains(&vec!["<b1", "<b2", "<b3", "node4", "node5", "node6"])
            && !finished.stdout.contains("node4>")
    );
    assert_eq!(Run::words(PROGRAM, &format!("report {json}"), "").stdout, finished.stdout);
    let [html, metrics] = [html, metrics].map(|file| fs::read_to_string(file).unwrap());
    assert!(html.contains("&lt;b1 to node4: ") && !html.contains("<b1"));
    assert!(
        metrics.contains("mimd_xdp_host_in_bytes_per_second{frame_size=\"1518\",host=\"node5\"}")
            && !metrics.contains("node4>")
    );
}

fn mesh(hosts: &[&str], rsh: &str) -> Finished {
    Run::start(Command::new(PROGRAM).args(["mesh", "--json", "--rsh", rsh]).args(hosts), "")
        .finish()
}

#[test]
fn a_host_on_which_no_agent_starts_is_named_with_the_cause() {
    let host = |script: &str| format!("sh -c 'read line; {script}' {{}}");
    let machine = std::env::consts::ARCH;
    for (rsh, words) in [
        (host("echo mimd-xdp is wanted for vax; cat >/dev/null"), "its processor is vax"),
        (
            host(&format!(
                "echo mimd-xdp is wanted for {machine}; echo libelf.so.1 is missing >&2"
            )),
            "cannot run there (libelf.so.1",
        ),
        (
            host("echo mimd-xdp is ready; printf \"\\033[2J\\n\"; cat >/dev/null"),
            "what is no report",
        ),
        (host("echo mimd-xdp is ready; head -c 20000000 /dev/zero"), "a line of over 16 MiB"),
        (host("yes"), "does not stop printing"),
    ] {
        let result = mesh(&["127.0.0.1", "127.0.0.2"], &rsh).json(3);
        let trouble = result["hosts"][0]["trouble"].as_str().unwrap();
        assert!(trouble.contains(words) && !trouble.contains('\x1b'), "{trouble}");
    }
}

#[test]
fn bad_meshes_are_refused_before_any_login() {
    for (hosts, words) in [
        (&["127.0.0.1"][..], "two hosts"),
        (&["127.0.0.1 login=-oProxyCommand=x", "127.0.0.2"], "no - at first"),
        (&["127.0.0.1 login=a;reboot", "127.0.0.2"], "letters, digits"),
        (&["$(reboot)@127.0.0.1", "127.0.0.2"], "letters, digits"),
        (&["127.0.0.1 login=none", "--to", "127.0.0.2"], "cannot send"),
        (&["127.0.0.1 rate=1M", "127.0.0.2"], "rate="),
        (&["127.0.0.1", "198.19.0.2"], "other hosts cannot send to"),
        (&["127.0.0.1", "127.0.0.2", "--reverse"], "both ways already"),
        (&["127.0.0.1", "127.0.0.2", "--max-loss", "1%"], "--max-loss"),
    ] {
        mesh(hosts, "false").assert_refused(2, &[words]);
    }
}
