//! What the sender's own host does to a run is named as that host's.

use std::process::Command;

use mimd_testkit::{Access, Network, Process, Run, number, one_link};

use crate::{
    assert_all_delivered, assert_not_noted, assert_noted, assert_sound, assert_within,
    expect_figure, judged, kinds, lab, program, states,
};

#[test]
fn the_sender_itself_gets_no_load_beside_other_targets_and_meets_no_contract_alone() {
    lab(|| {
        let network = Network::without_root(program(), &one_link("3kpps", &[""]), Access::Ipv4);
        let _own =
            Process::serving(network.as_nobody(&network.sender, &[]).arg("reflect")).unwrap();
        let hosts = ["198.18.0.2 name=self", "198.19.0.2", "127.0.0.1"];
        let runs = [
            network.send_as_nobody(&hosts, "-t 2 --expect 20kpps").finish().json(5),
            network.send_to(&hosts[..2].join("\n"), "-t 1 --expect 20kpps").finish().json(5),
        ];
        for result in &runs {
            assert_eq!(
                (kinds(result), &result["findings"][0]["targets"][0]),
                (vec!["own-host"], &"self".into())
            );
            assert_eq!(result["packets"]["sent"], result["targets"][1]["packets"]["sent"]);
            assert_within(result, "/delivered_pps", 100.0..3100.0);
        }
        for (host, options) in
            [(hosts[0], "-t 1 --expect 1kpps"), ("127.0.0.1 expect=1kpps", "-t 3")]
        {
            let alone = network.send_as_nobody(&[host], options).finish().json(5);
            assert_eq!((kinds(&alone), states(&alone)), (vec!["own-host"], vec!["ok"]));
            assert!(
                alone["statement"].as_str().unwrap().contains("never left this machine"),
                "{alone}"
            );
            assert_within(&alone, "/delivered_pps", 500.0..);
        }
    });
}

#[test]
fn a_limit_on_open_files_is_named_with_its_cure_and_removes_no_interface() {
    lab(|| {
        let toml = one_link("24kpps", &[""]) + "flow_limit = '1500pps'";
        let network = Network::scenario(program(), &toml, 1518);
        let under = |files: u32, host: &str| {
            let mut command = network.sender.command("prlimit");
            command.arg(format!("--nofile={files}")).arg(program());
            Run::start(command.args([host, "--json", "-t", "5", "--expect", "23kpps"]), "").finish()
        };
        let result = under(20, "198.19.0.2").json(5);
        assert_sound(network.scenario.as_ref().unwrap(), &result);
        assert_noted(&result, "may have only 20 files open");
        assert_noted(&result, "prlimit --nofile=8192");
        assert!(result["disturbance"].is_null(), "{result}");
        let cured = judged(&under(8192, "198.19.0.2"));
        assert_not_noted(&cured, "files open");
        let gain = number(&cured, "/delivered_pps") / number(&result, "/delivered_pps");
        expect_figure("the gain", gain, 1.3..f64::INFINITY, &cured);
        under(64, "198.19.0.2 flows=100").assert_refused(1, &["only 64 files open", "prlimit"]);
    });
}

#[test]
fn a_reflector_that_is_out_of_descriptors_goes_on_and_says_that_its_drops_are_unknown() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let id = network.reflectors[0].0.id().to_string();
        mimd_testkit::output_of(Command::new("prlimit").args(["--nofile=3", "--pid", &id]));
        let result = network.send_to("198.18.0.2 rate=1kpps", "-t 1.5").result();
        assert_all_delivered(&result);
        assert_eq!(result["targets"][0]["reflector_nic"]["drops"], "unknown");
    });
}

#[test]
fn a_route_that_goes_away_is_named_too() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("5kpps", &[""]), 1518);
        let mut run = network.send_to_hosts("-t 2 --max-rate 1kpps");
        run.wait_for_second(1);
        network.sender.ip("route delete default").unwrap();
        let result: serde_json::Value = serde_json::from_str(&run.finish().stdout).unwrap();
        assert_noted(&result, "this host refused to send to it (sendmmsg: Network is unreachable");
        assert_not_noted(&result, "reflector");
    });
}

#[test]
fn a_firewall_on_the_sender_is_named_whatever_it_stops_and_whenever() {
    // It stops everything, large packets, the load alone, and everything from the second second on.
    for (matching, is_late) in
        [("", false), ("ip length > 1000", false), ("@th,64,8 0xd0", false), ("", true)]
    {
        lab(|| {
            let network = Network::scenario(program(), &one_link("5kpps", &["", ""]), 1518);
            let rule =
                format!("type filter hook output priority 0; ip daddr 198.19.0.2 {matching} drop");
            let close = || {
                network
                    .sender
                    .nft(&format!("table ip wall {{ chain out {{ {rule}; }}; }}"))
                    .unwrap()
            };
            (!is_late).then(close);
            let mut run = network.send_to_hosts("-t 2 --frame-size 1518 --expect 1Mpps");
            run.wait_for_second(1);
            is_late.then(close);
            let result = run.finish().json(5);
            assert_noted(
                &result,
                "this host refused to send to it (sendmmsg: Operation not permitted",
            );
            for blame in ["reflector", "its path", "--iface"] {
                assert_not_noted(&result, blame);
            }
            assert!(kinds(&result).is_empty(), "{result}");
        });
    }
}
