//! Source addresses, rules, several next hops, host names and tunnels.

use std::fs;

use mimd_testkit::{Network, Run, number, one_link};

use crate::{assert_all_delivered, assert_noted, lab, program};

/// A lab whose router is also 198.18.0.3, with another MAC. What comes in there is counted.
fn two_gateways() -> Network {
    let network = Network::scenario(program(), &one_link("1Mpps", &[""]), 1518);
    let router = network.router();
    router.sysctl("ipv4/conf/all/arp_ignore", "1").unwrap();
    router.ip("link add second link edge type macvlan\naddress add 198.18.0.3/32 dev second\nlink set second up").unwrap();
    network.count("second", "iifname second @th,64,8 0xd0");
    network
}

#[test]
fn a_chosen_source_is_used_and_its_policy_route_is_followed() {
    lab(|| {
        let network = two_gateways();
        let policy = "address add 198.18.0.7/24 dev send0\nrule add from 198.18.0.7 table 7\nroute add default via 198.18.0.3 table 7";
        network.sender.ip(policy).unwrap();
        network.count("chosen", "oifname path0 ip saddr 198.18.0.7 @th,64,8 0xd0");
        let list = "198.19.0.2 rate=1kpps\n198.19.0.2 name=b rate=300pps source=198.18.0.2";
        let result = network.send_to(list, "--duration 500ms --source 198.18.0.7").result();
        assert_all_delivered(&result);
        assert_eq!(
            ["chosen", "second"].map(|name| network.counted(name)),
            [number(&result, "/targets/0/packets/sent"); 2]
        );
        network
            .send("--source 198.18.0.8")
            .finish()
            .assert_refused(2, &["198.18.0.8 is not an address of send0"]);
    });
}

#[test]
fn flows_spread_over_several_next_hops_as_the_kernels_would() {
    lab(|| {
        let network = two_gateways();
        network.sender.sysctl("ipv4/fib_multipath_hash_policy", "1").unwrap();
        network
            .sender
            .ip("route replace default nexthop via 198.18.0.1 nexthop via 198.18.0.3")
            .unwrap();
        let result =
            network.send_to("198.19.0.2 flows=64 rate=6.4kpps", "--duration 500ms").result();
        assert_all_delivered(&result);
        assert!(
            (0.15..0.85).contains(&(network.counted("second") / number(&result, "/packets/sent")))
        );
    });
}

#[test]
fn a_host_name_takes_the_ip_version_that_the_interface_has() {
    lab(|| {
        let (network, hosts) =
            (Network::pair(program(), 1), tempfile::NamedTempFile::new().unwrap());
        fs::write(&hosts, "2001:db8::2 rack.example\n198.18.0.2 rack.example\n").unwrap();
        let script = "mount --bind \"$1\" /etc/hosts && exec \"$0\" --iface send0 --targets - --duration 300ms --json";
        let mut command = network.sender.command("unshare");
        command.args(["--mount", "sh", "-c", script]).arg(program()).arg(hosts.path());
        let result = Run::start(&mut command, "rack.example rate=1kpps").result();
        assert_all_delivered(&result);
        assert_eq!(
            [&result["targets"][0]["name"], &result["targets"][0]["address"]],
            ["rack.example", "198.18.0.2:7862"]
        );
    });
}

#[test]
fn broadcast_addresses_and_missing_ip_versions_are_named() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let result = network.send_to("198.18.0.255\n2001:db8::2", "").finish().json(3);
        assert_noted(&result, "broadcast address");
        assert_noted(&result, "no IPv6 address");
    });
}

#[test]
fn an_ethernet_tunnel_works_in_copy_mode() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        for (namespace, own, other) in [(&network.sender, 1, 2), (&network.hosts[0], 2, 1)] {
            namespace
            .ip(&format!(
                "link add vx0 up mtu 1450 type vxlan id 1 remote 198.18.0.{other} dstport 4789\n\
                 address add 198.18.5.{own}/24 dev vx0"
            ))
            .unwrap();
        }
        network.reflect_with(0, "--iface vx0");
        let through = |options: &str| {
            let mut command = network.sender.command(program());
            command
                .args("--targets - --duration 500ms --json --iface".split(' '))
                .args(options.split(' '));
            Run::start(&mut command, "198.18.5.2 rate=1kpps").finish()
        };
        let result = through("vx0 --frame-size 1468").json(0);
        assert_all_delivered(&result);
        assert_eq!(result["sender"]["queues"][0]["zero_copy"], false);
        through("send0 --vlan 7").assert_refused(2, &["no interface for VLAN 7", "type vlan id 7"]);
    });
}
