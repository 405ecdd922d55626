//! Labs that no scenario describes.

use std::path::Path;

use mimd_core::settings::Direction;

use crate::{Access, Network, one_link};

impl Network {
    /// One target behind a link of `pps` for both directions together, as on a radio.
    pub fn half_duplex(program: &Path, pps: f64) -> Self {
        let ways = [Direction::Forward, Direction::Reverse];
        let network = Self::with_links(
            program,
            &one_link("100kpps", &[""]),
            Default::default(),
            false,
            &ways,
        );
        let (router, bits) = (network.router(), pps * 1514.0 * 8.0);
        router.ip("link add air up type ifb").unwrap();
        router
            .tc(&format!("qdisc add dev air root tbf rate {bits}bit burst 20000 limit 200000"))
            .unwrap();
        for port in ["edge", "path0"] {
            let redirect = "u32 match u32 0 0 action mirred egress redirect dev air";
            router
                .tc(&format!(
                    "qdisc add dev {port} ingress\nfilter add dev {port} parent ffff: {redirect}"
                ))
                .unwrap();
        }
        Self { scenario: None, ..network }
    }

    /// A link of `capacity`, and over it a tunnel to 198.18.5.2 that cuts each full frame in two. The far host keeps
    /// the half of every packet that lost the other, and takes no more fragments once its memory for those is full.
    pub fn fragmenting_tunnel(program: &Path, capacity: &str) -> Self {
        let mut network = Self::without_root(program, &one_link(capacity, &[""]), Access::Ipv4);
        for (host, own, other) in
            [(&network.sender, 1, "198.19.0.2"), (&network.hosts[0], 2, "198.18.0.2")]
        {
            host.ip(&format!(
                "link add vx0 up mtu 1500 type vxlan id 1 remote {other} dstport 4789 df unset\naddress add 198.18.5.{own}/24 dev vx0"
            ))
            .unwrap();
        }
        network.reflect_on_sockets();
        Self { scenario: None, ..network }
    }
}
