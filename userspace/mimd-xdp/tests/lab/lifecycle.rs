//! However a run ends, it leaves a result and nothing else.

use std::{fs, process::Command, thread, time::Duration};

use mimd_testkit::{Network, REFLECTOR_IFACE, Run, SENDER_IFACE, output_of};

use crate::{expect_all_arrived, expect_rate, lab, program};

#[test]
fn no_program_outlives_a_sender_and_a_rerun_works_at_once() {
    lab(|| {
        let network = Network::pair(program(), 2);
        let attached = || Network::link(&network.sender, SENDER_IFACE).get("xdp").is_some();
        for (signal, status) in
            [("SIGKILL", None), ("SIGINT", Some(130)), ("SIGTERM", Some(143)), ("SIGKILL", None)]
        {
            let mut run = network.send_to("198.18.0.2 rate=2kpps", "--duration 1h");
            run.wait_for_second(1);
            assert!(attached());
            run.signal(signal);
            let finished = run.finish();
            assert!(!attached(), "after {signal}");
            if let Some(status) = status {
                let result = finished.json(status);
                assert_eq!(result["interrupted"], true);
                expect_all_arrived(&result["packets"]);
                expect_rate(&result, "/delivered_pps", [1000.0, 1500.0, 2200.0]);
            }
        }
        assert_eq!(network.send("--duration 200ms").result()["interrupted"], false);
        assert!(!attached());
    });
}

#[test]
fn no_program_outlives_a_reflector() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.stop_reflectors();
        for signal in ["SIGKILL", "SIGINT", "SIGTERM"] {
            let mut run = Run::start(
                network.hosts[0].command(program()).args([
                    "reflect",
                    "--iface",
                    REFLECTOR_IFACE,
                    "--port",
                    "9",
                ]),
                "",
            );
            run.wait_for("UDP port 9, native XDP");
            network.send_to("198.18.0.2:9 rate=1kpps", "--duration 100ms").result();
            run.signal(signal);
            run.finish();
            assert_eq!(
                Network::link(&network.hosts[0], REFLECTOR_IFACE).get("xdp"),
                None,
                "{signal}"
            );
        }
    });
}

#[test]
fn a_reflector_without_native_xdp_says_so_and_works() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.stop_reflectors();
        let host = &network.hosts[0];
        host.ip("address flush dev reflect0\nlink add bridge0 type bridge\nlink set reflect0 master bridge0").unwrap();
        host.ip("address add 198.18.0.2/24 dev bridge0\nlink set bridge0 up").unwrap();
        let mut reflector =
            Run::start(host.command(program()).args(["reflect", "--iface", "bridge0"]), "");
        reflector.wait_for("UDP port 7862, generic XDP");
        reflector.wait_for("notice: bridge0 refuses native XDP");
        let result = network.send_to("198.18.0.2 rate=2kpps", "--duration 1s").result();
        expect_all_arrived(&result["packets"]);
    });
}

#[test]
fn demo_prints_a_table_saves_its_result_and_leaves_nothing_after_ctrl_c() {
    lab(|| {
        let host =
            || ["link", "netns"].map(|object| output_of(Command::new("ip").args(["-o", object])));
        let (before, saved) = (host(), tempfile::NamedTempFile::new().unwrap());
        let mut run =
            Run::start(Command::new(program()).args(["demo", "--output"]).arg(saved.path()), "");
        run.wait_for_second(1);
        let children =
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", run.id())).unwrap();
        assert_eq!((children.split_whitespace().count(), host()), (3, before.clone()));
        run.signal("SIGINT");
        let finished = run.finish();
        assert_eq!((finished.status, host()), (Some(130), before));
        assert!(children.split_whitespace().all(|id| !fs::exists(format!("/proc/{id}")).unwrap()));
        for text in [
            "copy mode",
            "\nlong ",
            "\nTotal ",
            "Interrupted after",
            "LP optimum:     30.00 kpps",
            "Limited by",
        ] {
            assert!(finished.stdout.contains(text), "{text} in {}", finished.stdout);
        }
        let result: serde_json::Value =
            serde_json::from_slice(&fs::read(saved.path()).unwrap()).unwrap();
        assert_eq!((&result["schema"], &result["interrupted"]), (&1.into(), &true.into()));
    });
}

#[test]
fn a_killed_demo_takes_its_reflectors_with_it() {
    lab(|| {
        let mut run = Run::start(Command::new(program()).arg("demo"), "");
        run.wait_for("Sending");
        let children =
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", run.id())).unwrap();
        drop(run);
        thread::sleep(Duration::from_secs(1));
        assert_eq!(children.split_whitespace().count(), 3);
        assert!(
            children
                .split_whitespace()
                .all(|id| fs::read_link(format!("/proc/{id}/ns/net")).is_err())
        );
    });
}
