//! Labs whose reflectors send.

use std::path::Path;

use mimd_core::settings::Direction;
use mimd_xdp::lab::{SENDING, placing_reflectors};

use crate::{Network, Process, Run};

/// A line of 2 kpps to its one target, and of 12 kpps back.
pub const ASYMMETRIC_LINE: &str =
    "link = [{ name = 'line', capacity = '2kpps', reverse_capacity = '12kpps' }]
                                   path = [{ name = 'server', links = ['line'] }]";

/// What both ends use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hosts {
    /// XDP and AF_XDP.
    Xdp,
    /// Sockets, as an ordinary user.
    Sockets,
}

impl Network {
    /// Builds a scenario whose sender is behind a NAT that rewrites ports, and a firewall that lets in only
    /// what answers it.
    pub fn behind_firewall(
        program: &Path,
        toml: &str,
        directions: &[Direction],
        hosts: Hosts,
    ) -> Self {
        let mut network = Self::with_links(program, toml, Default::default(), false, directions);
        if hosts == Hosts::Sockets {
            network.stop_reflectors();
            let start =
                |host| Process::serving(network.as_nobody(host, &[]).arg("reflect").args(SENDING));
            network.reflectors = placing_reflectors(directions, || {
                network.hosts.iter().map(start).map(Result::unwrap).collect()
            });
        }
        network.translate();
        network.boxes[0]
            .nft(
                "table inet firewall { chain passing { type filter hook forward priority 0; policy drop;
                    iifname inside accept; ct state established accept; }; }",
            )
            .unwrap();
        network
    }

    /// Starts a run with every reflector, as suits `hosts`.
    pub fn ask(&self, hosts: Hosts, options: &str) -> Run {
        if hosts == Hosts::Xdp { self.send(options) } else { self.send_to_hosts(options) }
    }

    /// Replaces the reflector on `host` with one that sends, and has these further `options`.
    pub fn source_with(&mut self, host: usize, options: &str) {
        self.reflect_with(host, &format!("{} {options}", SENDING.join(" ")));
    }
}
