//! What users of other testers have reported, where no other test covers it. `docs/testing.md`
//! names the test for each report.

use mimd_testkit::{Network, REFLECTOR_IFACE, number, one_link, output_of};
use serde_json::Value;

use crate::{assert_noted, expect_rate, expect_within, lab, program};

#[test]
fn load_below_capacity_is_not_lost_to_bursts_even_after_a_stall() {
    lab(|| {
        let network = Network::scenario(
            program(),
            &(one_link("2kpps", &["rate = '1.4kpps'"]) + "queue = 16"),
            1518,
        );
        let mut run = network.send("--duration 3s");
        run.wait_for_second(1);
        // Catching up on this would lose 700 packets, and sending each 100 ms at once over 3000.
        run.pause(0.5);
        expect_within(&run.result(), "/packets/lost", 0.0..60.0);
    });
}

#[test]
fn no_figure_is_nan_where_nothing_was_sent_or_nothing_arrived() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("1Mpps", &["", "", ""]), 1518);
        network.add_rule("void", "oifname path1 @th,64,8 0xd0 drop");
        let list = "198.19.0.2 rate=0.1pps\n198.19.1.2\n198.19.2.2:9";
        let finished = network.send_to(list, "--duration 300ms --expect 1kpps").finish();
        // A NaN would be written as null, and the reader takes no null for a figure that must be there.
        let result = mimd_core::saved::parse_result(&finished.stdout).unwrap();
        assert_eq!((result.packets.delivered, result.rates.delivered_bps), (0, 0.0));
    });
}

#[test]
fn bit_rates_count_the_bytes_that_the_kernel_saw_and_say_which() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("1Mpps", &["rate = '8Mbit'"]), 1518);
        // A frame has 14 bytes of header and 4 of FCS around its IP packet.
        network.count("frames", "iifname edge ip length 982 @th,64,8 0xd0");
        let result = network.send("--frame-size 1000 --duration 1s").result();
        expect_rate(&result, "/packets/sent", [500.0, 800.0, 1001.0]);
        assert_eq!(network.counted("frames"), number(&result, "/packets/sent"));
        let bytes_a_frame =
            |key| (number(&result, key) / number(&result, "/delivered_pps") / 8.0).round();
        assert_eq!(["/delivered_bps", "/delivered_l1_bps"].map(bytes_a_frame), [1000.0, 1020.0]);
    });
}

#[test]
fn one_targets_load_reaches_every_receive_queue() {
    lab(|| {
        let network = Network::pair(program(), 2);
        network.hosts[0].nft("table inet ports { set seen { type inet_service; flags dynamic; }; chain c { type filter hook input priority 0; udp dport 7862 add @seen { udp sport }; }; }").unwrap();
        let result =
            network.send_to("198.18.0.2 rate=4kpps", "--queues 2 --duration 500ms").result();
        // A NIC picks the queue by these ports; a veth keeps that of the sender.
        let set: Value = serde_json::from_str(&output_of(
            network.hosts[0].command("nft").args("-j list set inet ports seen".split(' ')),
        ))
        .unwrap();
        assert_eq!(set["nftables"][1]["set"]["elem"].as_array().unwrap().len(), 2);
        let counters = output_of(network.hosts[0].command("ethtool").args(["-S", REFLECTOR_IFACE]));
        for queue in 0..2 {
            let line = counters.lines().find_map(|line| {
                line.trim().strip_prefix(&format!("rx_queue_{queue}_xdp_packets: "))
            });
            assert!(
                line.unwrap().parse::<f64>().unwrap() > 0.4 * number(&result, "/packets/sent"),
                "{counters}"
            );
        }
    });
}

#[test]
fn a_run_whose_load_never_arrives_says_so_and_fails() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("1Mpps", &[""]), 1518);
        network.add_rule("void", "@th,64,8 { 0xd0, 0xd2 } drop");
        let result = network.send("--duration 1s --expect 1kpps").finish().json(3);
        assert_eq!(result["verdict"], "inconclusive");
        assert_noted(&result, "answered the handshake but sent no acks");
    });
}
