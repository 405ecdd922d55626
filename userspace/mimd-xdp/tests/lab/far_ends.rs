//! IPv6, translation, sockets and STAMP. An even split gets 75% of the parking lot's optimum.

use std::{net::UdpSocket, thread, time::Duration};

use mimd_testkit::{FarEnd, Network, PARKING_LOT, Process, Run, number, one_link};
use serde_json::Value;

use crate::{
    assert_all_delivered, assert_noted, assert_sound, assert_within, expect_rate, expect_within,
    lab, program, sound, states,
};

/// A far end in user space shares the lab's two cores, so the links are slower than usual.
fn parking_lot(far_end: FarEnd, options: &str, status: i32) -> (Network, Value) {
    let network = Network::ending_in(program(), &PARKING_LOT.replace("15kpps", "5kpps"), far_end);
    network.count("translated", "oifname path0 udp sport 20000-59999");
    let result = network.send(&format!("-t 6 {options}")).finish().json(status);
    assert_sound(network.scenario.as_ref().unwrap(), &result);
    expect_rate(&result, "/delivered_pps", [7900.0, 8700.0, 10_200.0]);
    // Each 500 packets that are delivered earn a pair of samples, and trials leave some targets few.
    let samples =
        [0, 1, 2].map(|target| number(&result, &format!("/targets/{target}/samples/count")));
    let earned = number(&result, "/packets/delivered") / 250.0;
    assert!(
        samples.iter().sum::<f64>() > 0.7 * earned && samples[1] > 0.0,
        "{samples:?} of {earned}"
    );
    (network, result)
}

#[test]
fn the_parking_lot_is_solved_over_ipv6() {
    lab(|| {
        assert_eq!(
            parking_lot(FarEnd::Ipv6, "", 0).1["targets"][1]["address"],
            "[2001:db8:13:1::2]:7862"
        );
    });
}

#[test]
fn the_parking_lot_is_solved_through_address_and_port_translation() {
    lab(|| {
        let (network, result) = parking_lot(FarEnd::Nat, "", 0);
        assert!(network.counted("translated") >= number(&result, "/targets/0/packets/delivered"));
    });
}

#[test]
fn the_parking_lot_is_solved_against_an_ordinary_users_sockets() {
    lab(|| {
        assert_within(&parking_lot(FarEnd::Socket, "", 0).1, "/targets/1/reflector_drops", 0.0..);
    });
}

#[test]
fn the_parking_lot_is_solved_against_stamp_and_round_trip_loss_gives_no_verdict() {
    lab(|| {
        let (_, result) = parking_lot(FarEnd::Stamp, "--expect 50kpps", 5);
        assert_noted(&result, "round-trip");
        assert!(result["no_upper_bound_reason"].as_str().unwrap().contains("round-trip"));
    });
}

#[test]
fn both_ip_versions_and_every_far_end_mix_in_one_run() {
    lab(|| {
        let mut network =
            Network::ending_in(program(), &one_link("50kpps", &["", "", ""]), FarEnd::Ipv6);
        network.reflect_by_stamp();
        network.reflect_with(0, "--iface reflect0");
        network.reflect_with(1, "--socket");
        let ends = [
            "198.19.0.2",
            "2001:db8:13::2",
            "198.19.1.2",
            "2001:db8:13:1::2",
            "2001:db8:13:2::2 proto=stamp",
        ];
        let list: String = ends.iter().map(|end| format!("{end} rate=300pps flows=2\n")).collect();
        assert_all_delivered(&network.send_to(&list, "--duration 1s --frame-size imix").result());
    });
}

#[test]
fn a_service_that_only_echoes_is_no_stamp_reflector_and_gets_no_load() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let socket = network.hosts[0].enter(|| Ok(UdpSocket::bind("198.18.0.2:862")?)).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        let echo = thread::spawn(move || {
            let mut buffer = [0; 2000];
            std::iter::from_fn(|| {
                socket
                    .recv_from(&mut buffer)
                    .and_then(|(len, from)| socket.send_to(&buffer[..len], from))
                    .ok()
            })
            .count()
        });
        let result = network
            .send_to("198.18.0.2 rate=1kpps\n198.18.0.2 proto=stamp", "--duration 200ms")
            .result();
        assert_eq!(states(&result), ["ok", "unreachable"]);
        assert_noted(&result, "no valid STAMP reply");
        assert!((1..=6).contains(&echo.join().unwrap()));
    });
}

#[test]
fn both_roles_run_with_capabilities_alone() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.stop_reflectors();
        let mut reflector = network.as_nobody(&network.hosts[0], &["net_admin", "bpf", "perfmon"]);
        let _reflector =
            Process::serving(reflector.args(["reflect", "--iface", "reflect0"])).unwrap();
        let mut sender = network
            .as_nobody(&network.sender, &["net_admin", "net_raw", "bpf", "perfmon", "ipc_lock"]);
        sender.args("--iface send0 --targets - --duration 500ms --json".split(' '));
        assert_all_delivered(&Run::start(&mut sender, "198.18.0.2 rate=1kpps").result());
    });
}

#[test]
fn round_trips_show_a_paths_delay_and_its_queue() {
    lab(|| {
        let toml = one_link("5kpps", &["delay = '20ms'"]) + "queue = '50ms'";
        let network = Network::scenario(program(), &toml, 1518);
        // A fixed rate keeps the queue full, which trials would not.
        let result = sound(&network, network.send_to("198.19.0.2 rate=5.6kpps", "--duration 4s"));
        assert_within(&result, "/targets/0/samples/rtt_min_ms", 20.0..);
        for (key, range) in [
            ("rtt_min_ms", 20.0..45.0),
            ("rtt_median_ms", 45.0..90.0),
            ("rtt_p99_ms", 60.0..500.0),
            ("jitter_ms", 0.01..30.0),
        ] {
            expect_within(&result, &format!("/targets/0/samples/{key}"), range);
        }
        assert_within(&result, "/targets/0/samples/reordered", ..0.05);
        assert_eq!(number(&result, "/targets/0/samples/duplicates"), 0.0);
    });
}
