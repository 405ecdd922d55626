//! `mimd-xdp mesh` on hosts that lack the program, and with hosts that fail.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use mimd_core::result::RunResult;
use mimd_testkit::{
    Cluster, Process, Racks, THREE_TO_THREE, TWO_RACKS, cluster_falsehoods, number, signal_process,
};
use serde_json::{Value, json};

use crate::{
    expect, expect_at, expect_bound, expect_figure, expect_within, lab, program,
    tries::wait_for_builds,
};

const PORT_BPS: f64 = 30e6;

fn assert_true(racks: &Racks, result: &Value) {
    let typed: RunResult = serde_json::from_value(result.clone()).unwrap();
    assert_eq!(cluster_falsehoods(&racks.scenario, &typed), [""; 0], "{result}");
}

fn of_hosts(result: &Value, key: &str) -> Value {
    result["hosts"].as_array().unwrap().iter().map(|host| host[key].clone()).collect()
}

fn shared_links(result: &Value) -> Vec<&str> {
    let ends = result["map"]["links"].as_array().unwrap().iter().map(|link| &link["ends"]);
    ends.filter(|ends| ends["is_port"] == false)
        .map(|ends| ends["name"].as_str().unwrap())
        .collect()
}

/// Waits for no agent to be left, and returns the seconds that this took.
fn wait_until_clean(racks: &Racks) -> f64 {
    let began = Instant::now();
    while (0..racks.cluster.hosts.len()).any(|host| !racks.agents(host).is_empty()) {
        assert!(began.elapsed() < Duration::from_secs(10), "an agent stays");
        thread::sleep(Duration::from_millis(20));
    }
    assert_eq!(fs::read_dir(racks.scratch()).unwrap().count(), 0);
    began.elapsed().as_secs_f64()
}

#[test]
fn one_command_over_ssh_finds_every_port_the_slow_one_and_the_trunk() {
    wait_for_builds();
    lab(|| {
        let mut racks = Racks::new(program(), TWO_RACKS);
        let arguments = [racks.hosts(), vec!["--rsh".into(), racks.serve_ssh()]].concat();
        let finished = racks.start(&arguments, "--json --expect-each 25Mbit").finish();
        let result: Value = serde_json::from_str(&finished.stdout).expect(&finished.stderr);
        assert_true(&racks, &result);
        for (host, way) in (0..6).flat_map(|host| [(host, "out"), (host, "in")]) {
            let bps = if (host, way) == (4, "in") { 0.6 * PORT_BPS } else { PORT_BPS };
            expect_within(&result, &format!("/hosts/{host}/{way}_bps"), 0.93 * bps..1.04 * bps);
        }
        let verdicts = json!(["met", "met", "met", "met", "not-met", "met"]);
        if expect(of_hosts(&result, "verdict") == verdicts, "one host to fall short", &result) {
            assert_eq!(finished.status, Some(4));
        }
        expect_at(&result, "/findings/0/hosts", json!(["node5"]));
        let trunks =
            ["the link from node[1-3] to node[4-6]", "the link from node[4-6] to node[1-3]"];
        expect(shared_links(&result) == trunks, "the trunk, both ways", &result);
        expect_within(&result, "/even_bps", 3.1e6..3.65e6);
        expect_bound(&result);
        wait_until_clean(&racks);

        // Neither a host key that is unknown nor a password is asked for where nobody sees it.
        for (option, words) in [
            ("-o UserKnownHostsFile=/dev/null", "Host key"),
            ("-o PubkeyAuthentication=no", "Permission denied"),
        ] {
            let rsh = arguments[7].replacen("ssh", &format!("ssh {option}"), 1);
            let result = racks
                .start(&[&arguments[..2], &["--rsh".into(), rsh]].concat(), "--json")
                .finish()
                .json(3);
            let trouble = result["hosts"][1]["trouble"].as_str().unwrap();
            assert!(trouble.contains(words) && trouble.contains("answers no prompt"), "{trouble}");
        }
    });
}

#[test]
fn servers_send_through_af_xdp_to_destinations_of_which_one_has_its_own_reflector() {
    lab(|| {
        let racks = Racks::new(program(), THREE_TO_THREE);
        let _reflector =
            Process::serving(racks.cluster.hosts[5].command(program()).arg("reflect")).unwrap();
        let mut arguments = racks.hosts();
        arguments[5] += " login=none";
        arguments.insert(3, "--to".into());
        arguments.extend(["--rsh", "ip netns exec {}"].map(String::from));
        let result =
            racks.start(&arguments, &format!("--json --iface {}", Cluster::IFACE)).result();
        assert_true(&racks, &result);
        assert_eq!(result["hosts"][0]["sender"]["backend"], "af-xdp");
        assert_eq!(result["targets"][3]["name"], "server2>site1");
        expect_within(&result, "/delivered_bps", 0.92 * 120e6..1.02 * 120e6);
        if expect_bound(&result) {
            expect_within(&result, "/upper_bound_bps", 120e6..1.12 * 120e6);
        }
    });
}

#[test]
fn hosts_that_refuse_are_closed_die_or_hang_are_named_and_the_rest_measured() {
    lab(|| {
        let racks = Racks::new(program(), "[[rack]]\nhosts = 'n[0-6]'\nport = '30Mbit'");
        let firewall = "table inet f { chain in { type filter hook input priority 0; udp dport 7862 drop; }; }";
        racks.cluster.hosts[4].nft(firewall).unwrap();
        let mut arguments = racks.hosts();
        arguments[3] += " login=nowhere";
        arguments.extend(["--rsh", "ip netns exec {}"].map(String::from));
        // These hosts both send and reflect, with one XDP program.
        let mut run =
            racks.start(&arguments, &format!("--json --expect 1Gbit --iface {}", Cluster::IFACE));
        run.wait_for_second(2);
        signal_process(racks.agents(5)[0], "SIGKILL");
        signal_process(racks.agents(6)[0], "SIGSTOP");
        let result = run.finish().json(5);
        let states = json!(["ok", "ok", "ok", "unreachable", "unreachable", "lost", "lost"]);
        assert_eq!(of_hosts(&result, "state"), states, "{result}");
        for (host, words) in [
            (3, "login failed"),
            (4, "UDP port 7862"),
            (5, "program ended"),
            (6, "stopped answering"),
        ] {
            assert!(result["hosts"][host]["trouble"].as_str().unwrap().contains(words), "{result}");
        }
        assert!(result["upper_bound"].is_null() && result["findings"] == json!([]), "{result}");
        for host in 0..3 {
            expect_within(
                &result,
                &format!("/hosts/{host}/out_bps"),
                0.9 * PORT_BPS..1.05 * PORT_BPS,
            );
        }
        assert!(number(&result, "/delivered_bps") > PORT_BPS);
        wait_until_clean(&racks);
    });
}

#[test]
fn load_stops_and_nothing_stays_when_the_asker_dies_or_hangs() {
    lab(|| {
        let racks = Racks::new(program(), "[[rack]]\nhosts = 'n[0-1]'\nport = '30Mbit'");
        for signal in ["SIGKILL", "SIGSTOP"] {
            // This remote shell outlives the asker, as an ssh server does.
            let rsh = ["--rsh", "setsid --fork ip netns exec {}"].map(String::from);
            let mut run = racks.start(&[&racks.hosts()[..], &rsh].concat(), "");
            run.wait_for_second(1);
            assert_eq!([0, 1].map(|host| racks.agents(host).len()), [1, 1]);
            run.signal(signal);
            let seconds = wait_until_clean(&racks);
            expect_figure("the seconds until no agent is left", seconds, 0.0..3.3, signal);
        }
    });
}
