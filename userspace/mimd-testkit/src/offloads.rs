//! Networks whose veths pass a train of packets uncut, as they do unless told otherwise.

use std::{net::Ipv4Addr, path::Path};

use crate::{Cable, Namespace, Network, REFLECTOR_IFACE, SENDER_IFACE, output_of};

fn offload(host: &Namespace, iface: &str, segmentation: &str) {
    let features =
        format!("-K {iface} tx on gro off tso {segmentation} tx-udp-segmentation {segmentation}");
    output_of(host.command("ethtool").args(features.split(' ')));
}

/// Where packets wait for a link.
#[derive(Debug, Clone, Copy)]
pub enum Buffer {
    /// As many as it passes in this time.
    Milliseconds(u32),
    /// So many full frames.
    Packets(u32),
    /// Nowhere. The policer passes or drops a train whole, and its bucket holds a second.
    Policer,
}

impl Buffer {
    fn limit(self, router: &Namespace, port: &str, megabits: u64) {
        // TBF counts 1514 bytes of each 1518, and its bucket outlasts a late timer.
        let shape = |queue: String| {
            let (kilobits, bucket) = (megabits * 1_514_000 / 1518, 125 * megabits);
            router.tc(&format!(
                "qdisc add dev {port} root tbf rate {kilobits}kbit burst {bucket} {queue}"
            ))
        };
        // nftables counts a train's headers once, so little but the payload.
        let kilobytes = megabits * 125_000 * 1472 / 1518 / 1024;
        match self {
            Self::Milliseconds(time) => shape(format!("latency {time}ms")),
            Self::Packets(packets) => shape(format!("limit {}", 1514 * packets)),
            Self::Policer => router.nft(&format!(
                "table ip {port} {{ chain police {{ type filter hook forward priority 0; \
                 oifname {port} limit rate over {kilobytes} kbytes/second drop; }}; }}"
            )),
        }
        .unwrap();
    }
}

impl Network {
    /// A [pair](Self::pair) with a socket reflector that also sends. Its veths leave trains and TCP's segments
    /// uncut, unless that is to be done `in_software`.
    pub fn offloaded_pair(program: &Path, in_software: bool) -> Self {
        let mut network = Self::pair(program, 1);
        network.stop_reflectors();
        for (host, iface) in [(&network.sender, SENDER_IFACE), (&network.hosts[0], REFLECTOR_IFACE)]
        {
            offload(host, iface, if in_software { "off" } else { "on" });
        }
        network.serve_both_ways();
        network
    }

    /// A router between the sender and 198.19.0.2, which passes so many `megabits` a second each way, counting
    /// frames with their FCS.
    pub fn offloaded_link(program: &Path, megabits: u32, buffer: Buffer) -> Self {
        let mut network = Self::pair(program, 1);
        network.stop_reflectors();
        let [sender, router, host] = [(); 3].map(|()| Namespace::new().unwrap());
        router.sysctl("ipv4/ip_forward", "1").unwrap();
        for (subnet, port, end) in
            [(18, "edge", (&sender, SENDER_IFACE)), (19, "path0", (&host, REFLECTOR_IFACE))]
        {
            let (ends, subnet) = ([(&router, port), end], Ipv4Addr::new(198, subnet, 0, 0));
            Cable { ends, subnet, queues: 1, mtu: 1500 }.plug().unwrap();
            ends.into_iter().for_each(|(host, iface)| offload(host, iface, "on"));
            buffer.limit(&router, port, u64::from(megabits));
        }
        (network.sender, network.router, network.hosts) = (sender, Some(router), vec![host]);
        network.targets = "198.19.0.2\n".into();
        network.serve_both_ways();
        network
    }

    fn serve_both_ways(&mut self) {
        let mut command = self.as_nobody(&self.hosts[0], &[]);
        command.args(["reflect", "--allow-reverse", "--allow", "198.18.0.0/15"]);
        self.reflectors = vec![crate::Process::serving(&mut command).unwrap()];
    }
}
