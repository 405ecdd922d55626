//! The sender on UDP sockets, run by an ordinary user.

use mimd_testkit::{Access, FarEnd, Network, PARKING_LOT, Run, number, one_link};

use crate::{
    assert_all_delivered, assert_not_noted, assert_noted, assert_within, expect_all_arrived,
    expect_bound, expect_figure, expect_rate, lab, program, sound, states,
};

#[test]
fn two_commands_without_root_bracket_the_parking_lot() {
    lab(|| {
        let network =
            Network::without_root(program(), &PARKING_LOT.replace("15kpps", "8kpps"), Access::Ipv6);
        let result = sound(&network, network.send_to_hosts(""));
        expect_rate(&result, "/delivered_pps", [12_500.0, 13_900.0, 16_300.0]);
        expect_bound(&result);
        assert_eq!([&result["sender"]["backend"], &result["sender"]["iface"]], ["socket", "send0"]);
    });
}

#[test]
fn frames_are_the_largest_that_a_tunnel_and_the_path_after_it_carry() {
    lab(|| {
        let network =
            Network::without_root(program(), &one_link("3kpps", &["", ""]), Access::Tunnel);
        let result = sound(&network, network.send_to_hosts("-t 4"));
        assert_within(&result, "/settings/frame_size", 1438.0..=1438.0);
        expect_rate(&result, "/delivered_pps", [2000.0, 2500.0, 3060.0]);

        network.router().ip("link set path1 mtu 1300").unwrap();
        let result = network.send_to_hosts("--iface tunnel -t 1 --max-rate 1kpps").result();
        assert_within(&result, "/settings/frame_size", 1318.0..=1318.0);
        assert_all_delivered(&result);
        assert_eq!(
            states(&network.send_to_hosts("-t 0.2 --frame-size 1400").result()),
            ["ok", "frame-too-big"]
        );
        network
            .send_to_hosts("--iface tunnel --busy-poll")
            .finish()
            .assert_refused(2, &["--busy-poll is for AF_XDP"]);
    });
}

#[test]
fn a_full_queue_in_the_host_is_its_own_port_and_slows_no_other_interface() {
    lab(|| {
        let mut network =
            Network::without_root(program(), &one_link("50kpps", &["", ""]), Access::Ipv4);
        network.dig_tunnel();
        network.sender.ip("route add 198.19.1.2 dev tunnel").unwrap();
        // 1000 frames of 1014 bytes a second. One queue fills first, and the other its socket's buffer.
        for limit in ["30000", "100000000"] {
            network
                .sender
                .tc(&format!(
                    "qdisc replace dev send0 root tbf rate 8112kbit burst 5000 limit {limit}"
                ))
                .unwrap();
            let options = "--frame-size 1018 -t 3 --expect 1Mpps";
            let result = network
                .send_as_nobody(&["198.19.0.2", "198.19.1.2 rate=2kpps"], options)
                .finish()
                .json(5);
            assert_eq!(result["sender"]["iface"], "send0,tunnel");
            expect_rate(&result, "/targets/1/delivered_pps", [1200.0, 1600.0, 2100.0]);
            expect_all_arrived(&result["targets"][1]["packets"]);
        }
        network
            .sender
            .tc("qdisc replace dev send0 root tbf rate 8112kbit burst 5000 limit 30000")
            .unwrap();
        let result = network
            .send_as_nobody(&["198.19.0.2 name=a"], "--frame-size 1018 -t 3 --expect 1Mpps")
            .finish()
            .json(5);
        assert_eq!(result["findings"][0]["kind"], "own-port", "{result}");
        assert_within(&result, "/map/links/0/capacity_pps", 950.0..1030.0);
        assert_within(&result, "/sender/interface_drops", 0.9 * number(&result, "/packets/lost")..);
        assert!(
            result["findings"][0]["sentence"]
                .as_str()
                .unwrap()
                .contains("send0 (tbf, 8.112 Mbit/s)"),
            "{result}"
        );
        assert_not_noted(&result, "--iface");
    });
}

#[test]
fn slow_sockets_are_told_of_a_command_that_sends_more() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.reflect_with(0, "--iface reflect0 --xdp-mode generic");
        let slow = network.send_as_nobody(&["198.18.0.2 name=a"], "--frame-size 64 -t 2").result();
        assert_noted(
            &slow,
            "sudo mimd-xdp --iface send0 '198.18.0.2 name=a' --json --frame-size 64 -t 2",
        );
        assert_noted(
            &slow,
            "faster with trains of packets (UDP GSO), but a reflector cannot count them",
        );
        let fast = network.send("--frame-size 64 -t 2").result();
        let gain = number(&fast, "/delivered_pps") / number(&slow, "/delivered_pps");
        expect_figure("the gain", gain, 1.0..f64::INFINITY, "");
    });
}

#[test]
fn loopback_and_a_link_local_address_with_its_zone_are_reached() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.reflect_on_sockets();
        for (host, iface, address) in
            [(&network.sender, "send0", 1), (&network.hosts[0], "reflect0", 2)]
        {
            host.enable_ipv6().unwrap();
            host.ip(&format!("address add fe80::{address}/64 dev {iface} nodad")).unwrap();
        }
        let mut own = Run::start(network.as_nobody(&network.sender, &[]).arg("reflect"), "");
        own.wait_for("Reflecting on every interface");
        let options = "-t 0.5 --max-rate 2kpps";
        for hosts in [&["fe80::2%send0"][..], &["127.0.0.1", "-c", "::1"]] {
            assert_all_delivered(&network.send_as_nobody(hosts, options).result());
        }
        assert_all_delivered(&network.send_to("fe80::2%send0", options).result());
        assert_noted(
            &network.send_as_nobody(&["fe80::2"], options).finish().json(3),
            "fe80::2%eth0",
        );
        network.send_to("fe80::2%lo", "").finish().assert_refused(2, &["another link than send0"]);
        network
            .send_as_nobody(&["fe80::2%none0"], "")
            .finish()
            .assert_refused(2, &["no interface 'none0'"]);
        network
            .send_as_nobody(&["198.18.0.2 source=198.18.0.9"], "")
            .finish()
            .assert_refused(2, &["not an address of this machine"]);
    });
}

#[test]
fn sockets_carry_stamp_a_mix_and_a_dscp() {
    lab(|| {
        let network = Network::ending_in(program(), &one_link("5kpps", &[""]), FarEnd::Stamp);
        network.count("marked", "iifname edge ip dscp ef ip length 1500");
        let result = network
            .send_as_nobody(
                &["198.19.0.2 proto=stamp dscp=ef rate=600pps flows=2"],
                "-t 1 --frame-size imix",
            )
            .result();
        assert_all_delivered(&result);
        // Each flow also sent a probe of the largest size.
        assert!(
            (network.counted("marked") - 2.0 - number(&result, "/packets/sent") / 12.0).abs()
                <= 3.0
        );
    });
}

#[test]
fn a_reflector_that_dies_gets_no_more_load_and_its_icmp_costs_the_others_nothing() {
    lab(|| {
        let mut network =
            Network::without_root(program(), &one_link("50kpps", &["", ""]), Access::Ipv4);
        network.hosts[0].sysctl("ipv4/icmp_ratemask", "0").unwrap();
        let mut run =
            network.send_as_nobody(&["198.19.0.2 rate=1kpps", "198.19.1.2 rate=1kpps"], "-t 6");
        run.wait_for_second(1);
        network.reflectors.remove(0);
        let result = run.result();
        assert_eq!(states(&result), ["lost", "ok"]);
        assert_within(&result, "/targets/0/packets/unconfirmed", ..3000.0);
        expect_all_arrived(&result["targets"][1]["packets"]);
    });
}

#[test]
fn a_mistyped_command_is_not_taken_for_a_missing_host() {
    lab(|| {
        // In the lab no name is found, and no question leaves it.
        let alone = mimd_testkit::Namespace::new().unwrap();
        let run = |arguments: &str| {
            Run::start(alone.command(program()).args(arguments.split(' ')), "").finish()
        };
        run("reflct").assert_refused(2, &["did you mean 'mimd-xdp reflect'?"]);
        run("simulate net.toml").assert_refused(2, &["did you mean 'mimd-xdp sim'?"]);
        run("rack-b").assert_refused(2, &["cannot find the host 'rack-b'"]);
    });
}
