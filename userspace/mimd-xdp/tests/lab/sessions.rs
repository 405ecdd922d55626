//! Several steps on one session, flows that open during a step, and senders that share a host.

use std::{collections::BTreeSet, fs};

use mimd_core::{result::State, session, settings::Settings, target::parse_targets};
use mimd_testkit::{Network, Run, SENDER_IFACE, Widening, number, one_link};
use mimd_xdp::internals::{
    Destinations, Job, Options, Reporter, Session, Signals, Tuning, allowed_cores,
};

use crate::{assert_all_delivered, expect_all_arrived, expect_figure, expect_rate, lab, program};

#[test]
fn a_sweep_keeps_its_program_its_rings_and_its_ports() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let mut run = network.send_to(
            "198.18.0.2 rate=1kpps flows=2",
            "--sweep 1518,64,imix --duration 1s --confirm",
        );
        let held = ["1518-byte", "64-byte", "IMIX"].map(|size| {
            run.wait_for(&format!("Sending {size}"));
            let files = fs::read_dir(format!("/proc/{}/fd", run.id())).unwrap();
            let links = files.flatten().flat_map(|file| fs::read_link(file.path()));
            let sockets: BTreeSet<String> = links
                .map(|link| link.display().to_string())
                .filter(|link| link.starts_with("socket:"))
                .collect();
            (
                Network::link(&network.sender, SENDER_IFACE)["xdp"]["prog"]["id"].as_u64().unwrap(),
                sockets,
            )
        });
        // One ring, two ports and two netlink sockets. Others come and go.
        let kept = held[0]
            .1
            .iter()
            .filter(|socket| held.iter().all(|(_, sockets)| sockets.contains(*socket)));
        assert!(
            held.iter().all(|(program, _)| *program == held[0].0) && kept.count() == 5,
            "{held:?}"
        );
        for result in run.result()["sweep"].as_array().unwrap() {
            assert_all_delivered(result);
            expect_rate(result, "/confirm/no_drop_pps", [250.0, 500.0, 1020.0]);
        }
    });
}

#[test]
fn a_planner_opens_flows_while_load_runs_on_either_transport() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("50kpps", &[""]), 1518);
        let targets = parse_targets("198.19.0.2 rate=1kpps").unwrap();
        let mut settings = Settings::default();
        settings.duration = 4.0;
        for socket in [false, true] {
            let tuning = Tuning { socket, ..Tuning::default() };
            let options =
                Options { iface: Some(SENDER_IFACE.into()), tuning, ..Options::default() };
            let job = Job {
                targets: &targets,
                settings,
                sizes: &[settings.frame_size],
                options: &options,
            };
            let (mut planner, signals) =
                (Widening::new(&targets[0].load, settings, 2), Signals::default());
            let run = || {
                let mut reporter = Reporter::new(
                    &Destinations { json: true, ..Destinations::default() },
                    &signals,
                );
                session::run(&mut planner, &mut Session::open(job, &signals, &mut reporter)?)
            };
            network.sender.enter(run).unwrap();
            let result = planner.result();
            let (target, sent) = (&result.targets[0], result.packets.sent);
            assert_eq!((target.state, target.flows), (State::Ok, 3));
            expect_all_arrived(&serde_json::to_value(result.packets).unwrap());
            // The flows ran for about four, three and two seconds.
            assert!(sent < 9100, "{result:?}");
            expect_figure("what was sent", sent as f64, 7000.0..9100.0, "");
            expect_figure("the rate", result.rates.delivered_pps, 2400.0..3100.0, "");
        }
    });
}

#[test]
fn two_senders_on_one_host_take_different_cores() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("50kpps", &["rate = '1kpps'"]), 1518);
        let runs: [Run; 2] =
            [network.send("--duration 1s"), network.send_to_hosts("--duration 1s")];
        let [first, second] = runs.map(|run| number(&run.result(), "/sender/queues/0/core"));
        assert_eq!(first != second, allowed_cores().len() > 1);
    });
}
