//! Runs reach the optimum. An even split gets 75% of it on the parking lot.

use mimd_testkit::{
    Network, PARKING_LOT, Run, SENDER_IFACE, loss_at_a_link_in_step, number, one_link,
    reference_scenarios,
};

use crate::{
    assert_within, demo, expect_all_arrived, expect_at, expect_bound, expect_figure, expect_rate,
    expect_within, lab, program, sound,
};

#[test]
fn demo_nears_the_optimum_of_every_small_scenario() {
    for reference in reference_scenarios().iter().filter(|reference| reference.fits_lab()) {
        lab(|| {
            let reference = reference.halved();
            let (result, optimum) = (demo(&reference.toml, "--duration auto"), reference.optimum);
            assert_within(&result, "/optimum_weighted_pps", optimum - 0.01..optimum + 0.01);
            expect_rate(&result, "/weighted_pps", [0.8, 0.87, 1.02].map(|share| share * optimum));
            expect_bound(&result);
        });
    }
}

#[test]
fn links_that_run_in_step_do_not_spare_the_long_path() {
    // Without spacers, about one run in three leaves the long path's second link nearly lossless.
    for _ in 0..5 {
        lab(|| {
            let at_second_link = loss_at_a_link_in_step(program(), "");
            expect_figure("its share of a fair loss", at_second_link, 0.1..f64::INFINITY, "");
        });
    }
}

#[test]
fn lost_acks_and_a_stopped_sender_are_not_taken_for_loss() {
    lab(|| {
        let network = Network::scenario(program(), PARKING_LOT, 1518);
        network.drop_at_random("oifname edge @th,64,8 0xd1", 10);
        let mut run = network.send("");
        run.wait_for_second(5);
        run.pause(0.3);
        expect_rate(&sound(&network, run), "/delivered_pps", [24_000.0, 26_000.0, 30_600.0]);
        assert!(network.counted("faults") > 100.0);
    });
}

#[test]
fn fixed_rates_lose_alike_at_a_drop_tail_link() {
    lab(|| {
        let rates = ["rate = '20kpps'", "rate = '5kpps'", "rate = '2kpps'", "rate = '500pps'"];
        let result = Network::scenario(program(), &one_link("25kpps", &rates), 1518)
            .send("--duration 8s")
            .result();
        let loss = |of: &str| {
            number(&result, &format!("{of}/packets/lost"))
                / number(&result, &format!("{of}/packets/sent"))
        };
        expect_figure("the loss", loss(""), 0.03..0.15, &result);
        for target in 0..4 {
            let ratio = loss(&format!("/targets/{target}")) / loss("");
            expect_figure("a target's loss over the mean", ratio, 0.65..1.35, &result);
        }
    });
}

#[test]
fn the_constant_protocol_settles_where_loss_is_epsilon() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("5kpps", &["", ""]), 1518);
        let result = sound(&network, network.send("--epsilon 0.3 --beta 0.5 --duration 3s"));
        expect_within(&result, "/loss", 0.25..0.35);
        expect_rate(&result, "/delivered_pps", [3500.0, 4400.0, 5100.0]);
    });
}

#[test]
fn caps_hold_over_flows_and_queues() {
    lab(|| {
        let network = Network::pair(program(), 2);
        for (settings, options) in [("max=4kpps flows=3", ""), ("", "--max-rate 48.576Mbit")] {
            let (list, options) =
                (format!("198.18.0.2 {settings}"), format!("--queues 2 --duration 3s {options}"));
            let result = network.send_to(&list, &options).result();
            assert_ne!(result["limited_by"], "network");
            expect_at(&result, "/limited_by", "cap");
            expect_rate(&result, "/delivered_pps", [2800.0, 3500.0, 4040.0]);
            assert_within(&result, "/packets/sent", ..=12_004.0);
            assert_eq!(result["targets"][0]["loss"], 0.0);
        }
    });
}

#[test]
fn on_a_bare_pair_both_queues_send_and_the_sender_is_the_limit() {
    lab(|| {
        let result =
            Network::pair(program(), 2).send("--queues 2 --frame-size 64 --duration 3s").result();
        assert_eq!(
            (&result["limited_by"], &result["sender"]["iface"]),
            (&"sender".into(), &SENDER_IFACE.into())
        );
        let sent = number(&result, "/packets/sent");
        for queue in 0..2 {
            assert_within(&result, &format!("/sender/queues/{queue}/sent_packets"), sent / 10.0..);
        }
    });
}

#[test]
fn two_senders_share_one_reflector() {
    lab(|| {
        let network = Network::pair(program(), 1);
        network.sender.ip("link add send1 link send0 type macvlan\naddress add 198.18.0.3/24 dev send1\nlink set send1 up").unwrap();
        for key in ["arp_ignore", "arp_announce"] {
            network.sender.sysctl(&format!("ipv4/conf/all/{key}"), "1").unwrap();
        }
        let mut first = network.send_to("198.18.0.2 rate=1kpps", "--duration 2s");
        // The kernel attaches nothing to a device once one above it has a program.
        first.wait_for("Sending");
        let mut command = network.sender.command(program());
        command.args("--iface send1 --targets /dev/stdin --duration 2s --json".split(' '));
        let second = Run::start(&mut command, "198.18.0.2 rate=2kpps").finish();
        assert!(
            second.stderr.contains("using generic XDP"),
            "a macvlan has no native XDP: {second:?}"
        );
        for (result, sent) in [(first.result(), 2000.0), (second.json(0), 4000.0)] {
            expect_rate(&result, "/packets/delivered", [0.5 * sent, 0.8 * sent, sent]);
            expect_all_arrived(&result["packets"]);
        }
    });
}
