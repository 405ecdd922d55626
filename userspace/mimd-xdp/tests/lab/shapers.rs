//! A shaper in either host holds ordinary traffic back, and XDP passes it by.

use mimd_testkit::{Namespace, Network};
use serde_json::Value;

use crate::{
    assert_not_noted, assert_within, expect, expect_at, expect_rate, expect_within, judged, kinds,
    lab, program,
};

/// 100 Mbit/s, in frames of 1514 bytes.
const SHAPER_PPS: f64 = 8256.3;
const TBF: &str = "root tbf rate 100mbit burst 20000 limit 100000";

/// Leads what `iface` receives through a shaper, as SQM does.
fn shape_inbound(host: &Namespace, iface: &str) {
    host.ip("link add inward up type ifb").unwrap();
    let redirect = "u32 match u32 0 0 action mirred egress redirect dev inward";
    host.tc(&format!(
        "qdisc add dev inward {TBF}\nqdisc add dev {iface} ingress\nfilter add dev {iface} parent ffff: {redirect}"
    ))
    .unwrap();
}

/// A run of 20 kpps that settles nothing, since it passed a shaper by.
#[track_caller]
fn bypassing(network: &Network, options: &str) -> Value {
    let options = format!("-t 1 --expect 10kpps {options}");
    let result = network.send_to("198.18.0.2 rate=20kpps", &options).finish().json(5);
    assert_eq!(kinds(&result), ["shaper-bypassed"]);
    assert!(result["findings"][0]["sentence"].as_str().unwrap().contains("--socket"));
    result
}

#[test]
fn a_shaper_on_the_senders_port_allows_no_met_above_its_rate() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let htb = "qdisc add dev send0 root handle 1: htb default 2
            class add dev send0 parent 1: classid 1:1 htb rate 1gbit quantum 60000
            class add dev send0 parent 1:1 classid 1:2 htb rate 1mbit ceil 100mbit";
        for shaper in [htb, &format!("qdisc replace dev send0 {TBF}")] {
            network.sender.tc(shaper).unwrap();
            let result = bypassing(&network, "");
            assert_within(&result, "/findings/0/shaper_pps", SHAPER_PPS - 0.1..SHAPER_PPS + 0.1);
        }
        let under_it =
            judged(&network.send_to("198.18.0.2 rate=20kpps", "-t 2 --expect 8kpps").finish());
        expect_at(&under_it, "/verdict", "met");
        let contract =
            network.send_to("198.18.0.2 expect=10kpps max=12kpps", "-t 4").finish().json(5);
        assert_eq!(kinds(&contract), ["shaper-bypassed"]);

        let through = network.send("--socket -t 4 --expect 10kpps").finish().json(5);
        expect_rate(&through, "/delivered_pps", [0.5, 0.96, 1.02].map(|share| share * SHAPER_PPS));
        assert_not_noted(&through, "--iface");
        if expect_at(&through, "/findings/0/kind", "own-port") {
            assert_within(&through, "/map/links/0/upper_bound_pps", SHAPER_PPS..1.04 * SHAPER_PPS);
            expect_within(&through, "/upper_bound_pps", SHAPER_PPS..1.04 * SHAPER_PPS);
            let statement = through["statement"].as_str().unwrap();
            expect(
                statement.contains("this machine's own port"),
                "the port as the reason",
                statement,
            );
        }
    });
}

#[test]
fn so_does_one_at_the_reflector_and_one_on_the_way_in() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.source_with(0, "--iface reflect0");
        let host = &network.hosts[0];
        host.tc(&format!("qdisc add dev reflect0 {TBF}")).unwrap();
        assert_eq!(bypassing(&network, "--reverse")["findings"][0]["targets"][0], "198.18.0.2");
        let other_way = network.send_to("198.18.0.2 rate=1kpps", "-t 0.2").result();
        assert!(kinds(&other_way).is_empty(), "{other_way}");

        host.tc("qdisc delete dev reflect0 root").unwrap();
        shape_inbound(host, "reflect0");
        bypassing(&network, "");
        shape_inbound(&network.sender, "send0");
        assert_within(&bypassing(&network, "--reverse"), "/findings/0/shaper_pps", 8256.0..8257.0);
    });
}
