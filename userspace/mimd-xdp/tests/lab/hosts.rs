//! Hosts with firewalls, names, several NICs and other programs.

use std::{fs, net::Ipv4Addr};

use mimd_testkit::{Access, Cable, Finished, Namespace, Network, Run, one_link};

use crate::{assert_all_delivered, assert_within, expect, lab, program, sound, states};

const LIGHT: &str = "-t 0.5 --max-rate 1kpps";

#[test]
fn every_flow_leaves_from_the_chosen_ports_and_too_few_are_named() {
    for backend in ["", "--socket"] {
        lab(|| {
            let network = Network::scenario(program(), &one_link("3kpps", &[""]), 1518);
            network.add_rule("strays", "udp dport 7862 udp sport != 40000-40003 counter drop");
            let result =
                sound(&network, network.send(&format!("-t 4 --source-port 40000-40003 {backend}")));
            assert_eq!((states(&result), network.counted("strays")), (vec!["ok"], 0.0));
            expect(
                result["notes"].to_string().contains("rule out a bundle"),
                "a note on the ports",
                &result,
            );

            assert_all_delivered(
                &network.send(&format!("{LIGHT} --source-port 40002 {backend}")).result(),
            );
            let crowded =
                network.send_to("198.19.0.2 flows=2", &format!("--source-port 40000 {backend}"));
            crowded.finish().assert_refused(1, &["--source-port has no free port left"]);
        });
    }
}

/// Runs the sender where `far` is a name of host 0 in both IP versions, and `pair` one of two hosts.
fn send_by_name(network: &Network, arguments: &str) -> Finished {
    let hosts = tempfile::NamedTempFile::new().unwrap();
    fs::write(&hosts, "2001:db8:13::2 far\n198.19.0.2 far\n198.19.0.2 pair\n198.19.1.2 pair\n")
        .unwrap();
    let mut command = network.sender.command("unshare");
    command
        .args(["-m", "sh", "-c", "mount --bind \"$0\" /etc/hosts && exec \"$@\""])
        .arg(hosts.path());
    command.env("RESOLV_MULTI", "on").arg(program());
    Run::start(command.args(format!("{arguments} --json {LIGHT}").split(' ')), "").finish()
}

#[test]
fn a_name_is_reached_over_the_version_that_works_or_was_chosen() {
    lab(|| {
        let network = Network::without_root(program(), &one_link("3kpps", &["", ""]), Access::Ipv6);
        let reached = |arguments: &str| {
            let finished = send_by_name(&network, arguments);
            assert_all_delivered(&finished.json(0));
            (
                finished.json(0)["targets"][0]["address"].as_str().unwrap().to_owned(),
                finished.stderr,
            )
        };
        let [ipv4, ipv6] = ["198.19.0.2:7862", "[2001:db8:13::2]:7862"];
        let chosen = ["far", "far -6", "far -4", "far --source 198.18.0.2"]
            .map(|arguments| reached(arguments).0);
        assert_eq!(chosen, [ipv6, ipv6, ipv4, ipv4]);
        assert!(reached("pair").1.contains("'pair' has several addresses"));
        send_by_name(&network, "pair -6").assert_refused(2, &["no IPv6 address"]);
        send_by_name(&network, "198.19.0.2 -6").assert_refused(2, &["leave out -6"]);

        network.add_rule("faults", "meta nfproto ipv6 drop");
        let (address, said) = reached("far");
        assert!(address == ipv4 && said.contains("does not answer over IPv6"), "{address}: {said}");
    });
}

#[test]
fn a_flow_label_that_another_program_holds_stops_no_run() {
    lab(|| {
        let network = Network::without_root(program(), &one_link("3kpps", &["", ""]), Access::Ipv6);
        let _pings = [(&network.sender, "2001:db8:13::2"), (&network.hosts[0], "2001:db8:12::2")]
            .map(|(host, peer)| {
                let mut ping = Run::start(
                    host.command("stdbuf").args(["-oL", "ping", "-F", "0x1234", "-w", "30", peer]),
                    "",
                );
                ping.wait_for("bytes from");
                ping
            });
        assert_all_delivered(&network.send_to_hosts(LIGHT).result());
        assert_all_delivered(&network.send_as_nobody(&["2001:db8:13::2"], LIGHT).result());
    });
}

#[test]
fn a_reflector_names_a_route_back_that_keeps_it_from_answering() {
    lab(|| {
        let (mut network, elsewhere) = (
            Network::scenario(program(), &one_link("3kpps", &[""]), 1518),
            Namespace::new().unwrap(),
        );
        network.stop_reflectors();
        let host = &network.hosts[0];
        host.ip("route del default").unwrap();
        let ends = [(&elsewhere, "far0"), (host, "other0")];
        Cable { ends, subnet: Ipv4Addr::new(198, 19, 9, 0), queues: 1, mtu: 1500 }.plug().unwrap();
        let mut reflector =
            Run::start(host.command(program()).args(["reflect", "--iface", "reflect0"]), "");
        reflector.wait_for("Reflecting");
        for (filter, words) in [("0", "the route back leaves by other0"), ("1", "rp_filter drops")]
        {
            for scope in ["all", "reflect0"] {
                host.sysctl(&format!("ipv4/conf/{scope}/rp_filter"), filter).unwrap();
            }
            let sender = network.send(LIGHT);
            reflector.wait_for(words);
            sender.signal("SIGINT");
            sender.finish();
        }
        host.ip("route add 198.18.0.0/24 via 198.19.0.1 dev reflect0").unwrap();
        assert_all_delivered(&network.send(LIGHT).result());
    });
}

#[test]
fn a_reflector_sends_only_in_the_classes_that_its_owner_lists() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.reflect_with(0, "--allow-reverse --allow 198.18.0.0/24 --allow-dscp 0,af11");
        let options = format!("{LIGHT} --reverse");
        let delivered = |class: &str| {
            let finished =
                network.send_as_nobody(&[&format!("198.18.0.2 dscp={class}")], &options).finish();
            serde_json::from_str(&finished.stdout).unwrap()
        };
        assert_all_delivered(&delivered("af11"));
        assert_within(&delivered("ef"), "/packets/delivered", ..=0.0);
    });
}
