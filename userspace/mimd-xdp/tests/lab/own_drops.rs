//! Drops on any device that the load passes in either host are that host's.

use std::{
    net::{Ipv4Addr, UdpSocket},
    thread,
};

use mimd_testkit::{Access, Cable, Namespace, Network, number, one_link};
use mimd_xdp::lab::EDGE_TABLE;
use serde_json::Value;

use crate::{
    assert_not_noted, assert_noted, assert_within, expect_at, judged, lab, program, sound,
};

/// 3 kpps, in frames of 1514 bytes.
const SLOW: &str = "root tbf rate 36336kbit burst 20000 limit 100000";

fn wide_link() -> Network {
    Network::without_root(program(), &one_link("50kpps", &[""]), Access::Ipv4)
}

/// Moves host 2 of `subnet` from `port` to a new device above it, of this `kind`.
fn stack(host: &Namespace, port: &str, kind: &str, subnet: &str) {
    let add = match kind {
        "bridge" => format!("link add upper type bridge\nlink set {port} master upper"),
        _ => format!("link add upper link {port} type {kind}"),
    };
    host.ip(&format!(
        "address flush dev {port}\n{add}\naddress add {subnet}.2/24 dev upper\nlink set upper up\nroute add default via {subnet}.1"
    ))
    .unwrap();
}

/// Gives `host` a second cable to the router, which becomes its way out.
fn plug_second(network: &Network, host: &Namespace) {
    host.ip("route delete default").unwrap();
    let ends = [(network.router(), "second"), (host, "second")];
    Cable { ends, subnet: Ipv4Addr::new(198, 18, 7, 0), queues: 1, mtu: 1500 }.plug().unwrap();
    for filter in ["all", "second"] {
        host.sysctl(&format!("ipv4/conf/{filter}/rp_filter"), "0").unwrap();
    }
}

/// Checks that the host at `end` counted what was lost, at the pointer `drops`.
#[track_caller]
fn assert_dropped_by(result: &Value, end: &str, drops: &str) {
    assert_eq!(
        [&result["limited_by"], &result["upper_bound"]],
        [&end.into(), &Value::Null],
        "{result}"
    );
    assert_within(result, drops, 0.9 * number(result, "/packets/lost").max(10.0)..);
}

/// Checks that a contract over [`SLOW`] on the sender was not held against the network.
#[track_caller]
fn assert_own_port(result: &Value) {
    if expect_at(result, "/findings/0/kind", "own-port") {
        assert_within(result, "/map/links/0/capacity_pps", 2850.0..3100.0);
    } else {
        assert_dropped_by(result, "sender", "/sender/interface_drops");
    }
    assert_not_noted(result, "--iface");
}

#[test]
fn those_at_a_port_of_the_senders_bridge() {
    lab(|| {
        let network = wide_link();
        stack(&network.sender, "send0", "bridge", "198.18.0");
        network.sender.tc(&format!("qdisc add dev send0 {SLOW}")).unwrap();
        let result = network.send_to_hosts("-t 4 --expect 20kpps").finish().json(5);
        assert_own_port(&result);
    });
}

#[test]
fn those_at_the_port_that_carries_the_senders_tunnel() {
    lab(|| {
        let network = Network::pair(program(), 1);
        for (host, own, other) in [(&network.sender, 1, 2), (&network.hosts[0], 2, 1)] {
            let tunnel = format!("type vxlan id 1 remote 198.18.0.{other} dstport 4789");
            host.ip(&format!(
                "link add vx0 up mtu 1450 {tunnel}\naddress add 198.18.5.{own}/24 dev vx0"
            ))
            .unwrap();
        }
        let mut network = network;
        network.reflect_on_sockets();
        network.sender.tc(&format!("qdisc add dev send0 {SLOW}")).unwrap();
        let result =
            network.send_as_nobody(&["198.18.5.2"], "-t 3 --expect 20kpps").finish().json(5);
        assert_own_port(&result);
    });
}

#[test]
fn those_of_reverse_load_that_leaves_by_another_port_than_its_orders_came_in() {
    lab(|| {
        let mut network = wide_link();
        network.source_with(0, "--socket");
        let host = &network.hosts[0];
        plug_second(&network, host);
        // A bridge tells the socket nothing of what its port drops.
        stack(host, "second", "bridge", "198.18.7");
        host.tc(&format!("qdisc add dev second {}", SLOW.replace("100000", "30000"))).unwrap();
        let result = network.send_to_hosts("--reverse -t 4 --expect 20kpps").finish().json(5);
        assert_dropped_by(&result, "reflector", "/targets/0/reflector_drops");
    });
}

#[test]
fn those_under_the_interface_of_a_socket_reflector() {
    // A macvlan is stacked as a VLAN is, and a bridge has members as a bond has.
    for kind in ["macvlan", "bridge"] {
        lab(|| {
            let mut network = Network::scenario(program(), &one_link("5kpps", &[""]), 1000);
            network.reflect_on_sockets();
            // The port drops the longer foreign frames, and counts them as it would a full ring.
            network.hosts[0].ip("link set reflect0 mtu 1200").unwrap();
            stack(&network.hosts[0], "reflect0", kind, "198.19.0");
            let run = network.send("--frame-size 1000 -t 2 --expect 1Mpps");
            let result = thread::scope(|scope| {
                scope.spawn(|| network.send_foreign(500.0, 2.0));
                judged(&run.finish())
            });
            assert_within(&result, "/targets/0/reflector_drops", 200.0..=1000.0);
            assert_eq!(result["verdict"], "inconclusive");
        });
    }
}

#[test]
fn but_not_the_old_ones_of_a_port_that_a_scout_is_first_to_use() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("5kpps", &[""]), 1518);
        let sender = &network.sender;
        plug_second(&network, sender);
        network.router().ip(&format!("rule add iif second table {EDGE_TABLE}")).unwrap();
        sender.sysctl("ipv4/fib_multipath_hash_policy", "1").unwrap();
        sender.ip("route replace default nexthop via 198.18.0.1 nexthop via 198.18.7.1").unwrap();
        // The kernel would keep to the port that has the source address.
        sender.ip("address add 198.18.9.9/32 dev lo").unwrap();
        network.router().ip("route add 198.18.9.9 via 198.18.0.2").unwrap();
        let socket = sender.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?)).unwrap();
        for (port, router) in [("send0", "198.18.0.1:9"), ("second", "198.18.7.1:9")] {
            sender.tc(&format!("qdisc add dev {port} root pfifo limit 0")).unwrap();
            sender
                .ip(&format!(
                    "neighbour replace {} lladdr 02:00:00:00:00:09 dev {port}",
                    &router[..10]
                ))
                .unwrap();
            (0..1000).for_each(|_| drop(socket.send_to(&[0], router)));
            sender.ip(&format!("neighbour delete {} dev {port}", &router[..10])).unwrap();
            sender.tc(&format!("qdisc change dev {port} root pfifo limit 1000")).unwrap();
        }
        let result = sound(&network, network.send_to_hosts("-t 3 --source 198.18.9.9"));
        expect_at(&result, "/sender/iface", "send0,second");
        assert_eq!(result["sender"]["interface_drops"], 0);
    });
}

#[test]
fn and_those_of_each_reflector_that_one_address_leads_to() {
    lab(|| {
        let network =
            Network::without_root(program(), &one_link("15kpps", &["", ""]), Access::Ipv4);
        // Packets pass the router twice, and are translated once they have crossed the link.
        network.router().ip(&format!("route add 198.19.9.9 dev link0 table {EDGE_TABLE}")).unwrap();
        let rules = "table ip balancer {
            chain before { type filter hook prerouting priority raw; iifname edge notrack; }
            chain after { type nat hook prerouting priority dstnat;
                ip daddr 198.19.9.9 dnat to numgen inc mod 2 map { 0: 198.19.0.2, 1: 198.19.1.2 }; }; }";
        network.router().nft(rules).unwrap();
        let mut run = network.send_to("198.19.9.9 flows=2 rate=14kpps", "-t 3 --expect 20kpps");
        run.wait_for_second(1);
        network.pause_reflector(1, 1.0);
        let result = run.finish().json(5);
        assert_within(
            &result,
            "/targets/0/reflector_drops",
            0.5 * number(&result, "/packets/lost").max(100.0)..,
        );
        assert_noted(&result, "that loss is not the network's");
    });
}
