//! The flags for real NICs, the doctor, and drops that are not the network's.

use std::thread;

use mimd_testkit::{Network, Run, SENDER_IFACE, number, one_link};

use crate::{expect_all_arrived, expect_at, expect_rate, lab, program, sound};

#[test]
fn modes_and_cores_can_be_forced_and_are_reported() {
    lab(|| {
        let network = Network::pair(program(), 2);
        let options = "--duration 500ms --xdp-mode generic --xsk-mode copy --busy-poll --cores 0";
        let result = network.send_to("198.18.0.2 rate=2kpps", options).result();
        let (sender, packets) = (&result["sender"], &result["packets"]);
        assert_eq!(
            (&sender["xdp_mode"], sender["queues"].as_array().unwrap().len()),
            (&"generic".into(), 1)
        );
        assert_eq!(sender["queues"][0]["core"], 0);
        expect_all_arrived(packets);

        network
            .send("--xsk-mode zero-copy")
            .finish()
            .assert_refused(1, &["no zero-copy", "leave out --xsk-mode"]);
        network
            .send("--xsk-mode zero-copy --xdp-mode generic")
            .finish()
            .assert_refused(2, &["needs native XDP"]);
        network.send("--cores 0,9999").finish().assert_refused(2, &["core 9999", "choose among"]);
    });
}

#[test]
fn the_doctor_names_faults_with_their_commands_and_changes_nothing() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let examine = || {
            let before = Network::link(&network.sender, SENDER_IFACE);
            let finished = Run::start(
                network.sender.command(program()).args(["doctor", "--iface", SENDER_IFACE]),
                "",
            )
            .finish();
            assert_eq!(
                (finished.status, Network::link(&network.sender, SENDER_IFACE)),
                (Some(0), before)
            );
            finished.stdout.split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let healthy = examine();
        for finding in [
            "ok Driver veth",
            "ok Link up, 10000 Mbit/s",
            "ok MTU 1500",
            "ok Queues 1 of 1",
            "ok Capabilities",
        ] {
            assert!(healthy.contains(finding), "{finding} in {healthy}");
        }
        assert!(
            healthy.contains("XDP native") || healthy.contains("XDP unknown before Linux 6.3"),
            "{healthy}"
        );
        network.sender.ip("link set send0 mtu 1400 down").unwrap();
        let ailing = examine();
        assert!(
            ailing.contains("fix Link down $ ip link set send0 up")
                && ailing.contains("$ ip link set send0 mtu 1500"),
            "{ailing}"
        );
    });
}

#[test]
fn drops_at_the_reflectors_interface_are_not_held_against_the_network() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("10kpps", &[""]), 1000);
        // The interface drops the longer foreign frames, and counts them as it would a full ring.
        network.hosts[0].ip("link set reflect0 mtu 1200").unwrap();
        let run = network.send("--frame-size 1000 --duration 3s --expect 1Mpps");
        let result = thread::scope(|scope| {
            scope.spawn(|| network.send_foreign(500.0, 3.0));
            run.finish().json(5)
        });
        assert_ne!(result["limited_by"], "network");
        expect_at(&result, "/limited_by", "reflector");
        expect_rate(&result, "/targets/0/reflector_drops", [250.0, 500.0, 1500.0]);
        assert!(result["notes"].to_string().contains("not the network's"));
    });
}

#[test]
fn a_thousand_flows_are_counted_to_the_packet() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("40kpps", &["flows = 1000"]), 1518);
        network.count("sent", "iifname edge ip length 1500 @th,64,8 0xd0");
        network.count("arrived", "oifname path0 ip length 1500 @th,64,8 0xd0");
        let result = sound(&network, network.send("--duration 5s"));
        let counted = ["sent", "arrived"].map(|counter| network.counted(counter));
        assert_eq!(
            ["/packets/sent", "/packets/delivered"].map(|key| number(&result, key)),
            counted
        );
        expect_rate(&result, "/delivered_pps", [20_000.0, 30_000.0, 40_800.0]);
    });
}
