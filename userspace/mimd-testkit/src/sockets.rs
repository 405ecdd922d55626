//! Labs in which neither end has root.

use std::path::Path;

use mimd_core::{target::parse_targets, units::FrameSize};
use mimd_xdp::lab::EDGE_TABLE;

use crate::{DelayLine, Network, Run};

/// The MTU of the tunnel, which is WireGuard's.
pub const TUNNEL_MTU: usize = 1420;

/// How the sender's packets reach the router.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Over a veth.
    Ipv4,
    /// The same, to IPv6 addresses.
    Ipv6,
    /// Through `tunnel`, a tun device with an MTU of [`TUNNEL_MTU`] and address 198.18.2.2.
    Tunnel,
}

impl Network {
    /// Builds a scenario for the largest frames that `access` carries. An ordinary user runs its reflectors.
    pub fn without_root(program: &Path, toml: &str, access: Access) -> Self {
        let frame = if access == Access::Tunnel {
            FrameSize::around(TUNNEL_MTU)
        } else {
            FrameSize::default()
        };
        let mut network = Self::scenario_over(program, toml, frame, access == Access::Ipv6);
        network.reflect_on_sockets();
        if access == Access::Tunnel {
            network.dig_tunnel();
            network.sender.ip("route replace default dev tunnel").unwrap();
        }
        network
    }

    /// Adds the device `tunnel`, from the sender to the router, with no route over it.
    pub fn dig_tunnel(&mut self) {
        let (sender, router) = (&self.sender, self.router());
        let tunnel = DelayLine::tunnel([sender, router], "tunnel", TUNNEL_MTU).unwrap();
        sender.ip("address add 198.18.2.2/24 dev tunnel").unwrap();
        router
            .ip(&format!(
                "address add 198.18.2.1/24 dev tunnel\nrule add iif tunnel table {EDGE_TABLE}"
            ))
            .unwrap();
        self.delays.push(tunnel);
    }

    /// Starts `mimd-xdp --json` as an ordinary user, with `arguments` and then `options`.
    pub fn send_as_nobody(&self, arguments: &[&str], options: &str) -> Run {
        let mut command = self.as_nobody(&self.sender, &[]);
        Run::start(command.args(arguments).arg("--json").args(options.split_whitespace()), "")
    }

    /// The same with every reflector as an argument.
    pub fn send_to_hosts(&self, options: &str) -> Run {
        let hosts: Vec<String> =
            parse_targets(&self.targets).unwrap().iter().map(ToString::to_string).collect();
        self.send_as_nobody(&hosts.iter().map(String::as_str).collect::<Vec<_>>(), options)
    }
}
