//! `--reverse` and `--bidirectional` on a real kernel.

use mimd_core::{
    settings::Direction::{Forward, Reverse},
    units::FrameSize,
};
use mimd_testkit::{
    ASYMMETRIC_LINE, Hosts, Network, PARKING_LOT, Release, Run, number, one_link, real_network,
};
use serde_json::Value;

use crate::{
    assert_all_delivered, assert_noted, assert_sound, assert_within, demo, expect_at, expect_bound,
    expect_figure, expect_rate, expect_whole_map, expect_within, kinds, lab, program, sound,
    states,
};

/// Over IPv4 and IPv6, with an XDP reflector on host 0 and one on sockets on host 1.
fn two_sources(capacity: &str) -> Network {
    let toml = one_link(capacity, &["", ""]);
    let mut network = Network::with_links(program(), &toml, FrameSize::default(), true, &[Reverse]);
    network.source_with(1, "--socket");
    network
}

#[test]
fn the_parking_lot_is_bracketed_from_behind_a_nat_and_a_firewall() {
    let toml = PARKING_LOT.replace("15kpps", "8kpps");
    for (hosts, backend) in [(Hosts::Xdp, "af-xdp"), (Hosts::Sockets, "socket")] {
        lab(|| {
            let network = Network::behind_firewall(program(), &toml, &[Reverse], hosts);
            let result = sound(&network, network.ask(hosts, "--reverse --duration auto"));
            assert_eq!([&result["direction"], &result["sender"]["backend"]], ["reverse", backend]);
            // An even split gets 12 kpps.
            expect_rate(&result, "/delivered_pps", [12_500.0, 13_900.0, 16_300.0]);
            expect_bound(&result);
        });
    }
}

#[test]
fn a_bundle_is_filled_and_a_map_finds_the_links_on_the_way_back() {
    lab(|| {
        let filled = demo(&real_network("Bundle of 4").toml, "--reverse -t 6");
        // Three members of four would be 12 kpps.
        expect_rate(&filled, "/delivered_pps", [12_300.0, 13_600.0, 16_300.0]);
        expect_at(&filled, "/findings/0/kind", "per-flow-limit");
    });
    lab(|| {
        let toml = PARKING_LOT.replace("15kpps", "8kpps");
        let mapped = demo(&toml, "--reverse --map");
        expect_whole_map(&toml, &mapped);
        expect_rate(&mapped, "/delivered_pps", [12_500.0, 13_900.0, 16_300.0]);
        expect_within(&mapped, "/upper_bound_pps", 16_000.0..18_000.0);
    });
}

#[test]
fn each_way_of_a_line_gets_its_own_figures_and_verdict() {
    lab(|| {
        let network =
            Network::behind_firewall(program(), ASYMMETRIC_LINE, &[Forward, Reverse], Hosts::Xdp);
        let finished = network.send("--bidirectional -t 7 --expect 1700pps:15kpps").finish();
        let both: Value = serde_json::from_str(&finished.stdout).unwrap();
        for (way, capacity, verdict) in
            [("forward", 2000.0, "met"), ("reverse", 12_000.0, "not-met")]
        {
            assert_sound(network.scenario.as_ref().unwrap(), &both[way]);
            expect_at(&both[way], "/verdict", verdict);
            expect_rate(
                &both[way],
                "/delivered_pps",
                [0.7, 0.87, 1.02].map(|share| share * capacity),
            );
            expect_within(&both[way], "/upper_bound/feedback_allowance", 1e-6..0.05);
        }
        assert_eq!(
            finished.status,
            Some(if both["reverse"]["verdict"] == "not-met" { 4 } else { 5 })
        );
        let apart =
            number(&both, "/forward/started_unix_s") - number(&both, "/reverse/started_unix_s");
        expect_figure("the time between their starts", apart.abs(), 0.0..0.1, "");
    });
}

#[test]
fn both_ways_of_a_demo_are_one_run() {
    lab(|| {
        let both = Run::demo(program(), ASYMMETRIC_LINE, "--bidirectional -t 1.2").result();
        assert!(kinds(&both["forward"]).is_empty() && kinds(&both["reverse"]).is_empty(), "{both}");
    });
}

#[test]
fn lost_orders_are_no_loss_and_lost_load_is_counted_to_the_packet() {
    lab(|| {
        let network = two_sources("50kpps");
        network.drop_at_random("iifname edge @th,64,8 0xd6", 50);
        network.add_rule("load", "oifname edge @th,64,8 0xd7 numgen inc mod 10 0 counter drop");
        network.count("sent", "iifname \"path*\" @th,64,8 0xd7");
        let mut before = [0.0; 2];
        for options in ["", "--socket"] {
            let list = "198.19.0.2 rate=1kpps\n2001:db8:13:1::2 rate=1kpps";
            let result = network.send_to(list, &format!("--reverse -t 2 {options}")).result();
            let now = ["sent", "load"].map(|name| network.counted(name));
            let [sent, lost] = [0, 1].map(|each| now[each] - before[each]);
            assert_eq!(
                ["sent", "lost"].map(|key| number(&result, &format!("/packets/{key}"))),
                [sent, lost]
            );
            // Half of the rounds had no order, and went on at the rate before.
            expect_rate(&result, "/sent_pps", [1300.0, 1700.0, 2200.0]);
            before = now;
        }
    });
}

#[test]
fn load_that_goes_on_while_the_asker_stands_still_is_booked_to_its_own_time() {
    lab(|| {
        let network = two_sources("50kpps");
        let mut run = network.send_to("198.19.0.2 rate=2kpps", "--reverse -t 5");
        run.wait_for_second(1);
        run.pause(0.7);
        run.wait_for_second(2);
        run.pause(1.5);
        let result = run.result();
        assert_all_delivered(&result);
        // Orders hold for a second.
        expect_rate(&result, "/packets/sent", [6000.0, 8000.0, 9400.0]);
        let rates = result["targets"][0]["series"]["delivered_pps"].as_array().unwrap();
        assert!(rates.iter().all(|pps| pps.as_f64().unwrap() < 2400.0), "{rates:?}");
    });
}

#[test]
fn the_load_has_the_sizes_and_the_class_that_were_ordered_and_the_way_back_is_probed() {
    lab(|| {
        let network = two_sources("50kpps");
        network.count("largest", "oifname edge ip6 dscp ef ip6 length 1460 @th,64,8 0xd7");
        let list = "2001:db8:13::2 dscp=ef rate=600pps\n2001:db8:13:1::2 dscp=ef rate=600pps";
        // Only the kernel checks checksums.
        let result = network.send_to(list, "--reverse --socket -t 1 --frame-size imix").result();
        assert_all_delivered(&result);
        assert!(
            (network.counted("largest") - number(&result, "/packets/sent") / 12.0).abs() <= 2.0
        );

        network.add_rule("narrow", "oifname edge ip length > 1400 drop");
        let result = network
            .send_as_nobody(&["198.19.0.2", "198.19.1.2"], "-R -t 0.5 --max-rate 1kpps")
            .result();
        assert_within(&result, "/settings/frame_size", 1418.0..=1418.0);
        assert_all_delivered(&result);
    });
}

#[test]
fn a_reflector_that_cannot_send_more_is_named_and_the_network_is_not() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.source_with(0, "--iface reflect0");
        let result =
            network.send("--reverse --frame-size 64 -t 3 --expect 100Mpps").finish().json(5);
        assert_eq!(
            [&result["limited_by"], &result["no_upper_bound_reason"]],
            ["reflector", "a reflector was the limit"]
        );
    });
}

#[test]
fn a_reflector_that_does_not_send_says_so() {
    lab(|| {
        let mut network = Network::scenario(program(), &one_link("50kpps", &["", "", ""]), 1518);
        network.source_with(2, "--iface reflect0");
        network.program = Release::First.program().into();
        network.reflect_with(1, "--socket");
        network.program = program().into();
        let list =
            "198.19.0.2\n198.19.1.2\n198.19.2.2 proto=stamp\n198.19.2.2 name=willing rate=500pps";
        let result = network.send_to(list, "--reverse -t 0.5").result();
        assert_eq!(states(&result), ["unreachable", "unreachable", "unreachable", "ok"]);
        for target in 0..2 {
            assert!(
                result["targets"][target]["refusal"].as_str().unwrap().contains("--allow-reverse")
            );
        }
        assert_noted(&result, "a STAMP reflector cannot send");

        let both =
            network.send_to("198.19.0.2 rate=500pps", "--bidirectional -t 0.5").finish().json(3);
        assert_eq!([states(&both["forward"]), states(&both["reverse"])], [["ok"], ["unreachable"]]);
    });
}
