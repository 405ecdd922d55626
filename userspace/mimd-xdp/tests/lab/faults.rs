//! What goes wrong in the middle of a run is named, and is never held against the network.
//!
//! Each run expects far more than the link carries, so an undisturbed one would say "not met".

use std::{fs, process::Stdio, thread, time::Duration};

use mimd_testkit::{DelayLine, FarEnd, Namespace, Network, Run, number, one_link};
use serde_json::Value;

use crate::{
    assert_all_delivered, assert_noted, assert_within, expect_at, expect_rate, kinds, lab, program,
    sound, states,
};

fn two_paths() -> Network {
    Network::scenario(program(), &one_link("5kpps", &["", ""]), 1518)
}

/// Does `harm` two seconds into a run of five, which must end with `status` and note `words`.
fn harmed(
    network: &mut Network,
    harm: impl FnOnce(&mut Network),
    status: i32,
    words: &str,
) -> Value {
    harmed_with("", network, harm, status, words)
}

fn harmed_with(
    options: &str,
    network: &mut Network,
    harm: impl FnOnce(&mut Network),
    status: i32,
    words: &str,
) -> Value {
    let mut run = network.send(&format!("--duration 5s --expect 1Mpps {options}"));
    run.wait_for_second(2);
    harm(network);
    let finished = run.finish();
    assert!(finished.seconds < 25.0, "{finished:?}");
    let result = finished.json(status);
    mimd_core::saved::parse_result(&finished.stdout).unwrap();
    assert_eq!(
        (&result["verdict"], &result["upper_bound"]),
        (&"inconclusive".into(), &Value::Null)
    );
    assert_noted(&result, words);
    assert!(kinds(&result).is_empty(), "{result}");
    assert_ne!(result["limited_by"], "cap", "{result}");
    result
}

#[test]
fn a_killed_reflector() {
    lab(|| {
        let result = harmed(
            &mut two_paths(),
            |network| drop(network.reflectors.remove(0)),
            5,
            "its reflector no longer answers",
        );
        assert_eq!(states(&result), ["lost", "ok"]);
    });
}

#[test]
fn a_restarted_reflector() {
    lab(|| {
        harmed(
            &mut two_paths(),
            |network| network.reflect_with(0, "--iface reflect0"),
            5,
            "its reflector was restarted",
        );
    });
}

#[test]
fn an_xdp_reflector_starved_of_cpu() {
    lab(|| {
        let result = harmed(
            &mut two_paths(),
            |network| network.signal_reflector(0, "SIGSTOP"),
            5,
            "starved of CPU",
        );
        // The kernel counts on, but nobody says what the interface dropped.
        assert_eq!(states(&result), ["ok", "ok"]);
    });
}

#[test]
fn a_socket_reflector_starved_of_cpu() {
    lab(|| {
        let mut network = Network::ending_in(program(), &one_link("15kpps", &[""]), FarEnd::Socket);
        let starve = |network: &mut Network| network.pause_reflector(0, 1.5);
        // A default run backs off before the sockets' buffers are full.
        let result = harmed_with(
            "--max-loss 50%",
            &mut network,
            starve,
            5,
            "that loss is not the network's",
        );
        assert_within(&result, "/targets/0/reflector_drops", 1000.0..);
    });
}

#[test]
fn a_link_that_goes_down_and_up() {
    lab(|| {
        let bounce = |network: &Network, namespace: &Namespace, name: &str| {
            namespace.ip(&format!("link set {name} down")).unwrap();
            thread::sleep(Duration::from_millis(500));
            namespace.ip(&format!("link set {name} up")).unwrap();
            network.sender.ip("route replace default via 198.18.0.1").unwrap();
        };
        let own = |network: &mut Network| bounce(network, &network.sender, "send0");
        let own = harmed(&mut two_paths(), own, 5, "the link of send0 went down");

        // The network's own link goes down once it has been measured. Its far end does, which keeps the routes.
        let network = two_paths();
        let mut run = network.send("--duration 6s");
        run.wait_for_second(3);
        bounce(&network, network.router(), "exit0");
        let far = sound(&network, run);
        assert_noted(&far, "stopped arriving from about ");
        for result in [own, far] {
            assert_eq!(states(&result), ["ok", "ok"]);
            assert_within(&result, "/delivered_pps", 1000.0..);
        }
    });
}

#[test]
fn a_removed_interface() {
    lab(|| {
        let result = harmed(
            &mut two_paths(),
            |network| network.sender.ip("link delete send0").unwrap(),
            1,
            "send0 was removed",
        );
        assert_eq!(result["interrupted"], true);
    });
}

#[test]
fn a_gateway_that_dies() {
    lab(|| {
        let mut network = two_paths();
        let die = |network: &mut Network| {
            network.router().ip("address flush dev edge").unwrap();
            network.add_rule("dead", "drop");
        };
        harmed(&mut network, die, 1, "its next hop 198.18.0.1 no longer answers ARP");
        assert_noted(
            &network.send("").finish().json(3),
            "its next hop 198.18.0.1 does not answer ARP",
        );
    });
}

#[test]
fn a_gateway_that_changes_its_mac() {
    lab(|| {
        let change = |network: &mut Network| {
            network.router().ip("link set edge address 02:00:00:00:00:99").unwrap()
        };
        let result = harmed(&mut two_paths(), change, 5, "its next hop 198.18.0.1 changed its MAC");
        assert_within(&result, "/delivered_pps", 100.0..);
    });
}

#[test]
fn an_mtu_that_shrinks() {
    lab(|| {
        let shrink =
            |network: &mut Network| network.router().ip("link set path1 mtu 1400").unwrap();
        let result =
            harmed(&mut two_paths(), shrink, 5, "now carries frames of at most 1418 bytes");
        assert_eq!(
            (states(&result), number(&result, "/targets/1/max_frame_size")),
            (vec!["ok", "frame-too-big"], 1418.0)
        );
    });
}

#[test]
fn duplicated_packets() {
    lab(|| {
        let copy = |network: &mut Network| duplicate(network, "", 30, ("198.19.0.2", "path0"));
        harmed(&mut two_paths(), copy, 5, "its path duplicates packets");
    });
}

#[test]
fn duplicates_of_the_load_alone_do_not_pass_for_capacity() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("5kpps", &[""]), 1518);
        duplicate(&network, "@th,64,8 0xd0", 20, ("198.19.0.2", "path0"));
        assert_noted(
            &network.send("--duration 4s --expect 5.3kpps").finish().json(5),
            "duplicates count as delivered",
        );
    });
}

/// Has the router send `percent` of what matches twice, to `address` on its interface `device`.
fn duplicate(network: &Network, matching: &str, percent: u32, (address, device): (&str, &str)) {
    let rule = format!(
        "oifname {device} {matching} numgen random mod 100 < {percent} dup to {address} device {device}"
    );
    network
        .router()
        .nft(&format!(
            "table ip copies {{ chain c {{ type filter hook forward priority 0; {rule}; }}; }}"
        ))
        .unwrap();
}

/// Holds a fifth of the packets that enter the router from `from` back for `seconds`.
fn hold_back(network: &Network, from: &str, mark: u32, seconds: f64) -> DelayLine {
    let router = network.router();
    let line = DelayLine::new(router, &format!("late{mark}"), seconds, 1500).unwrap();
    router.ip(&format!("rule add iif {from} fwmark {mark} table {mark}\nroute add default dev late{mark} table {mark}")).unwrap();
    let rule = format!("iifname {from} numgen random mod 5 0 meta mark set {mark}");
    router.nft(&format!("table ip late{mark} {{ chain in {{ type filter hook prerouting priority 0; {rule}; }}; }}")).unwrap();
    line
}

#[test]
fn reordered_and_late_packets_and_acks_and_duplicated_acks() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("5kpps", &[""]), 1518);
        let _lines = [hold_back(&network, "exit0", 1, 0.005), hold_back(&network, "path0", 2, 0.3)];
        duplicate(&network, "@th,64,8 0xd1", 50, ("198.18.0.2", "edge"));
        assert_all_delivered(&network.send_to("198.19.0.2 rate=2kpps", "--duration 1s").result());
        let result = sound(&network, network.send("--duration 5s --expect 4kpps"));
        expect_rate(&result, "/delivered_pps", [3000.0, 4000.0, 5100.0]);
        expect_at(&result, "/verdict", "met");
        assert_within(&result, "/targets/0/samples/reordered", 0.05..0.7);
        assert_noted(&result, "reordered");
    });
}

#[test]
fn packets_that_are_sprayed_over_unequal_queues_are_no_duplicates() {
    lab(|| {
        let toml = one_link("10kpps", &[""]) + "members = 2\nqueue = 32";
        let network = Network::scenario(program(), &toml, 1518);
        network
            .router()
            .tc("qdisc replace dev link0 parent 1:2 handle 3: pfifo limit 500")
            .unwrap();
        let spray = "oifname link0 meta priority set numgen inc mod 2 map { 0: 1:1, 1: 1:2 }";
        let chain = format!("chain last {{ type filter hook forward priority 9; {spray}; }}");
        network.router().nft(&format!("table inet spray {{ {chain}; }}")).unwrap();
        let result = sound(&network, network.send("--duration 5s --expect 8kpps"));
        assert_eq!(result["targets"][0]["counts_duplicates"], false, "{}", result["notes"]);
        assert_noted(&result, "reordered");
        expect_at(&result, "/verdict", "met");
    });
}

#[test]
fn packets_that_are_many_rounds_late() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("5kpps", &[""]), 1518);
        let _line = hold_back(&network, "exit0", 1, 0.4);
        // One sampled pair in six is reordered. This load earns some forty, and the rule, which keeps low here, only ten.
        let result = network.send_to("198.19.0.2 rate=3kpps", "--duration 5s").result();
        assert_all_delivered(&result);
        let notes = result["notes"].to_string();
        assert!(
            ["holds some back for long", "of the sampled pairs"]
                .iter()
                .any(|words| notes.contains(words)),
            "{result}"
        );
        let finished = network.send("--duration 5s --expect 4.9kpps").finish();
        assert!(matches!(finished.status, Some(0 | 5)), "{finished:?}");
    });
}

#[test]
fn a_sender_that_vanishes_leaves_its_place_to_the_next() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.reflect_with(0, "--iface reflect0 --max-flows 2");
        let mut first = network.send_to("198.18.0.2 flows=2 rate=1kpps", "--duration 1h");
        first.wait_for_second(1);
        drop(first);
        thread::sleep(Duration::from_secs(3));
        assert_all_delivered(
            &network.send_to("198.18.0.2 flows=2 rate=1kpps", "--duration 300ms").result(),
        );
    });
}

#[test]
fn a_closed_standard_output() {
    lab(|| {
        let (network, directory) = (Network::pair(program(), 1), tempfile::tempdir().unwrap());
        fs::write(directory.path().join("list"), "198.18.0.2 rate=1kpps").unwrap();
        let mut command = network.sender.command(program());
        command
            .args("--iface send0 --targets list --duration 2s --output saved".split(' '))
            .current_dir(&directory);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        drop(child.stdout.take());
        let ended = child.wait_with_output().unwrap();
        assert!(
            ended.status.success()
                && String::from_utf8_lossy(&ended.stderr).contains("standard output is closed"),
            "{ended:?}"
        );
        assert_all_delivered(
            &serde_json::from_slice(&fs::read(directory.path().join("saved")).unwrap()).unwrap(),
        );
    });
}

#[test]
fn a_full_disk_keeps_the_earlier_file_and_the_result_is_printed() {
    lab(|| {
        let (network, directory) = (Network::pair(program(), 1), tempfile::tempdir().unwrap());
        let script =
            "mount -t tmpfs -o size=4k full \"$1\" && cd \"$1\" && echo earlier > saved || exit 99
        \"$0\" --iface send0 --targets - --duration 500ms --json --output saved
        status=$?; echo \"left: $(ls -A) $(cat saved)\" >&2; exit $status";
        let mut command = network.sender.command("unshare");
        command.args(["--mount", "sh", "-c", script]).arg(program()).arg(directory.path());
        let finished = Run::start(&mut command, "198.18.0.2 rate=1kpps").finish();
        assert_all_delivered(&finished.json(1));
        assert!(
            finished.stderr.contains("No space left")
                && finished.stderr.ends_with("left: saved earlier\n"),
            "{finished:?}"
        );
    });
}

#[test]
fn a_fault_in_the_run_hides_no_failure_to_save() {
    lab(|| {
        let (network, directory) = (two_paths(), tempfile::tempdir().unwrap());
        let path = directory.path().display().to_string();
        let mut run =
            network.send(&format!("--duration 5s --output {path}/saved --csv {path}/rows"));
        run.wait_for_second(1);
        drop(directory);
        network.sender.ip("link delete send0").unwrap();
        let finished = run.finish();
        assert_eq!(finished.json(1)["interrupted"], true);
        for words in
            ["the interface was removed", &format!("save the result to {path}/saved"), "/rows"]
        {
            assert!(finished.stderr.contains(words), "{}", finished.stderr);
        }
    });
}

#[test]
fn a_demo_whose_router_cannot_be_read_has_a_result_and_no_bound() {
    lab(|| {
        let mut run = Run::demo(program(), &one_link("5kpps", &[""]), "--duration 2s");
        run.wait_for("Sending");
        // The demo holds its namespaces as open files, and one of them has the interface.
        let rename = |file: fs::DirEntry| {
            let mut command = std::process::Command::new("nsenter");
            command.arg(format!("--net={}", file.path().display()));
            Run::start(
                command.args(["ip", "-batch", "-"]),
                "link set edge down name hidden\nlink set hidden up\n",
            )
            .finish()
            .status
        };
        let files = fs::read_dir(format!("/proc/{}/fd", run.id())).unwrap().flatten();
        let is_namespace = |file: &fs::DirEntry| {
            fs::read_link(file.path()).is_ok_and(|link| link.to_string_lossy().starts_with("net:"))
        };
        assert!(files.filter(is_namespace).map(rename).any(|status| status == Some(0)));
        let result: Value = serde_json::from_str(&run.finish().stdout).unwrap();
        assert_noted(&result, "the lab's own drops could not be read");
        assert!(result["upper_bound"].is_null());
    });
}
