//! Reported counts and frames, against independent witnesses.

use mimd_testkit::{Capture, Network, number, one_link, output_of};

use crate::{assert_within, expect_rate, lab, program};

const DATA: &str = "@th,64,8 0xd0";

#[test]
fn totals_equal_the_kernels_counters() {
    lab(|| {
        let paths =
            ["rate = '3kpps'\nflows = 2", "rate = '2kpps'\nstart = '500ms'\nstop = '1500ms'"];
        let network =
            Network::scenario(program(), &(one_link("6kpps", &paths) + "queue = 1000"), 1518);
        network.count("sent", "iifname edge ip length 1500 @th,64,8 0xd0");
        network.count("polls", "iifname edge ip length 46 @th,64,8 0xd2");
        network.count("second", "oifname path1 ip length 1500 @th,64,8 0xd0");
        let result = network.send("--duration 2s").result();
        expect_rate(&result, "/targets/1/packets/sent", [1000.0, 1600.0, 2020.0]);
        for (pointer, counter) in [
            ("/packets/sent", "sent"),
            ("/packets/delivered", "sent"),
            ("/packets/polls", "polls"),
            ("/targets/1/packets/delivered", "second"),
        ] {
            assert_eq!(number(&result, pointer), network.counted(counter), "{pointer} in {result}");
        }
        assert_eq!(result["loss"], 0.0);
    });
}

#[test]
fn packets_still_queued_at_the_end_are_neither_lost_nor_capacity() {
    lab(|| {
        let scenario = one_link("2kpps", &["rate = '2.5kpps'"]) + "queue = 5000";
        let network = Network::scenario(program(), &scenario, 1518);
        network.count("arrived", &format!("oifname path0 {DATA}"));
        let result = network.send("--duration 2s").result();
        assert_eq!(result["packets"]["sent"], result["packets"]["delivered"], "{result}");
        assert_eq!(number(&result, "/packets/delivered"), network.counted("arrived"));
        expect_rate(&result, "/delivered_pps", [1200.0, 1700.0, 2100.0]);
    });
}

#[test]
fn acks_are_at_most_one_in_32_packets_at_speed() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let result =
            network.send_to("198.18.0.2 rate=110kpps", "--frame-size 64 --duration 2s").result();
        assert_within(&result, "/sender/acks", 50.0..number(&result, "/packets/sent") / 32.0);
    });
}

#[test]
fn tshark_finds_every_frame_valid() {
    lab(|| {
        for size in [64, 1518] {
            let network =
                Network::scenario(program(), &one_link("1Mpps", &["rate = '1kpps'"]), size);
            let capture = Capture::start(network.router(), "edge", &["data.data"]);
            let result = network.send(&format!("--frame-size {size} --duration 500ms")).result();
            let frames = capture.valid_frames();
            let count = |len: u32, kind: &str| {
                frames.iter().filter(|frame| frame.starts_with(&format!("{len}\t{kind}"))).count()
                    as f64
            };
            let load = [count(size - 4, "d0"), count(60, "d1"), count(60, "d2")];
            let reported =
                ["/packets/sent", "/sender/acks", "/packets/polls"].map(|key| number(&result, key));
            assert_eq!(load, reported, "{frames:?}");
            let others = [count(106, "e"), count(size - 4, "e0"), count(60, "d4"), count(60, "d5")];
            assert_eq!(load.iter().chain(&others).sum::<f64>(), frames.len() as f64, "{frames:?}");
        }
    });
}

#[test]
fn ping_passes_both_programs_during_a_run() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let mut run = network.send("--duration 4s");
        run.wait_for_second(1);
        for (from, to) in [(&network.sender, "198.18.0.2"), (&network.hosts[0], "198.18.0.1")] {
            from.ip("neighbour flush all").unwrap();
            let said =
                output_of(from.command("ping").args(["-c", "5", "-i", "0.05", "-w", "2", to]));
            assert!(said.contains(" 0% packet loss"), "{said}");
        }
        run.result();
    });
}
