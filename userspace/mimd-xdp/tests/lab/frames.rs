//! IPv6, jumbo, mixed and STAMP frames on the wire, and paths that do not carry the size.

use std::collections::BTreeSet;

use mimd_core::units::FrameSize;
use mimd_testkit::{Capture, FarEnd, Network, number, one_link};

use crate::{
    assert_all_delivered, assert_noted, assert_within, expect_rate, lab, program, sound, states,
};

fn count(frames: &[String], start: &str) -> f64 {
    frames.iter().filter(|frame| frame.starts_with(start)).count() as f64
}

#[test]
fn tshark_finds_ipv6_and_jumbo_frames_valid_and_marked() {
    lab(|| {
        for size in [84, 9018] {
            let frame = FrameSize::try_from(size).unwrap();
            let network = Network::scenario_over(program(), &one_link("1Mpps", &[""]), frame, true);
            let capture = Capture::start(
                network.router(),
                "edge",
                &["ip.dsfield.dscp", "ipv6.tclass.dscp", "data.data"],
            );
            let list = "198.19.0.2 rate=300pps dscp=af41\n2001:db8:13::2 rate=300pps dscp=ef";
            let result =
                network.send_to(list, &format!("--frame-size {size} --duration 500ms")).result();
            assert_all_delivered(&result);
            assert_eq!(result["sender"]["xdp_mode"], "native");
            let frames = capture.valid_frames();
            let data =
                ["34\t", "\t46"].map(|marks| count(&frames, &format!("{}\t{marks}\td0", size - 4)));
            assert_eq!(
                data,
                [0, 1].map(|target| number(&result, &format!("/targets/{target}/packets/sent")))
            );
            assert!(count(&frames, "80\t\t46\td1") > 10.0 && count(&frames, "126\t\t46\te0") > 0.0);
        }
    });
}

#[test]
fn tshark_finds_stamp_frames_valid_and_numbered() {
    lab(|| {
        let network =
            Network::ending_in(program(), &one_link("1Mpps", &["rate = '500pps'"]), FarEnd::Stamp);
        let capture =
            Capture::start(network.router(), "edge", &["udp.dstport", "twamp.test.seq_number"]);
        let result = network.send("--duration 500ms").result();
        assert_all_delivered(&result);
        let frames = capture.valid_frames();
        let numbers: Vec<u32> = frames
            .iter()
            .filter_map(|frame| frame.strip_prefix("1514\t862\t")?.parse().ok())
            .collect();
        // The first is the probe of the size.
        assert_eq!(numbers.len() as f64 - 1.0, number(&result, "/packets/sent"));
        assert!(numbers[1..].is_sorted_by(|a, b| a < b), "{numbers:?}");
    });
}

#[test]
fn a_mix_has_its_sizes_and_fills_a_link_in_bits() {
    lab(|| {
        let network =
            Network::scenario_over(program(), &one_link("20Mbit", &[""]), FrameSize::IMIX, false);
        for len in [46, 576, 1500] {
            network.count(
                &format!("len{len}"),
                &format!("iifname edge ip length {len} @th,64,8 0xd0"),
            );
        }
        let result = sound(&network, network.send("--frame-size imix --duration 4s"));
        for (len, weight) in [(46, 7.0), (576, 4.0), (1500, 1.0)] {
            let share = network.counted(&format!("len{len}")) / number(&result, "/packets/sent");
            assert!((share * 12.0 / weight - 1.0).abs() < 0.02, "{len}: {share}");
        }
        expect_rate(&result, "/delivered_bps", [14e6, 17.5e6, 20.6e6]);
    });
}

#[test]
fn a_path_with_a_smaller_mtu_gets_no_load_and_names_its_size() {
    lab(|| {
        let network =
            Network::ending_in(program(), &one_link("5kpps", &["", "", ""]), FarEnd::Ipv6);
        // The router reports the first in ICMP, and the second drops in silence, as a switch does.
        network.router().ip("link set path0 mtu 1400").unwrap();
        network.add_rule("silent", "oifname path1 meta length > 1333 drop");
        network.count("load", "oifname != path2 iifname exit0 @th,64,8 0xd0");
        let list = format!("{}198.19.0.2", network.targets);
        let result = network.send_to(&list, "--duration 2s --expect 1Mpps").finish().json(5);
        assert_eq!(states(&result), ["frame-too-big", "frame-too-big", "ok", "frame-too-big"]);
        assert_eq!(
            [0, 1, 3].map(|target| number(&result, &format!("/targets/{target}/max_frame_size"))),
            [1418.0, 1351.0, 1418.0]
        );
        assert_noted(&result, "use --frame-size 1418");
        assert_eq!(network.counted("load"), 0.0);

        let alone = network.send_to("198.19.0.2", "").finish();
        assert!(alone.status == Some(3) && alone.stderr.contains("--frame-size 1418"), "{alone:?}");
        assert_all_delivered(
            &network
                .send_to("198.19.0.2 rate=1kpps", "--frame-size 1418 --duration 300ms")
                .result(),
        );
    });
}

#[test]
fn each_ipv6_flow_has_one_label_of_its_own_for_load_and_probes() {
    lab(|| {
        let network = Network::ending_in(
            program(),
            &one_link("1Mpps", &["flows = 4\nrate = '400pps'"]),
            FarEnd::Ipv6,
        );
        let capture =
            Capture::start(network.router(), "edge", &["udp.dstport", "udp.srcport", "ipv6.flow"]);
        network.send("--duration 300ms").result();
        let frames = capture.valid_frames();
        let flows: BTreeSet<_> = frames
            .iter()
            .filter_map(|frame| frame.split_once('\t')?.1.strip_prefix("7862\t")?.split_once('\t'))
            .collect();
        let labels: BTreeSet<_> = flows.iter().map(|(_, label)| label).collect();
        assert_eq!((flows.len(), labels.len()), (4, 4), "{flows:?}");
    });
}

#[test]
fn the_size_that_is_named_passes_on_every_flow_and_the_search_delays_no_other_target() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("1Mpps", &["", ""]), 1518);
        network.add_rule("members", "oifname path0 ip length > 1400 drop; oifname path0 udp sport & 7 == 0 ip length > 1300 drop");
        let list = "198.19.0.2 flows=128\n198.19.1.2 rate=1kpps\n198.19.1.2:9";
        let result = network.send_to(list, "--duration 400ms").result();
        assert_eq!(number(&result, "/targets/0/max_frame_size"), 1318.0);
        assert_within(&result, "/targets/1/packets/delivered", 200.0..);
    });
}

#[test]
fn an_mtu_that_shrinks_under_a_mix_is_named() {
    lab(|| {
        let network =
            Network::scenario_over(program(), &one_link("20Mbit", &[""]), FrameSize::IMIX, false);
        let mut run = network.send("--frame-size imix --duration 3s --expect 1Gbit");
        run.wait_for_second(1);
        network.router().ip("link set path0 mtu 1400").unwrap();
        let result = run.finish().json(1);
        assert_eq!(
            (states(&result), &result["verdict"]),
            (vec!["frame-too-big"], &"inconclusive".into())
        );
    });
}
