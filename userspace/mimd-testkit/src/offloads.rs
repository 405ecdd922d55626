//! Networks whose veths pass a train of packets uncut, as they do unless told otherwise.

use std::{net::Ipv4Addr, path::Path};

use crate::{Cable, Namespace, Network, REFLECTOR_IFACE, SENDER_IFACE, output_of};

fn offload(host: &Namespace, iface: &str, segmentation: &str) {
    let features =
        format!("-K {iface} tx on gro off tso {segmentation} tx-udp-segmentation {segmentation}");
    output_of(host.command("ethtool").args(features.split(' ')));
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
    /// frames with their FCS, and has 10 ms of buffer.
    pub fn offloaded_link(program: &Path, megabits: u32) -> Self {
        // The bucket outlasts a late timer.
        Self::offloaded_link_with(
            program,
            megabits,
            &format!("burst {} latency 10ms", 125 * megabits),
        )
    }

    /// The same with another `buffer`, in the words of `tc-tbf`.
    pub fn offloaded_link_with(program: &Path, megabits: u32, buffer: &str) -> Self {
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
            // TBF counts 1514 bytes of each 1518.
            let kilobits = u64::from(megabits) * 1_514_000 / 1518;
            router
                .tc(&format!("qdisc add dev {port} root tbf rate {kilobits}kbit {buffer}"))
                .unwrap();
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
