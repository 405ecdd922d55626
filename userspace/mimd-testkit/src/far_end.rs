//! The ways in which a scenario's paths may end, besides an XDP reflector on plain IPv4.

use std::{
    fs::{self, Permissions},
    net::Ipv4Addr,
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Command, Stdio},
};

use mimd_core::target::{STAMP_PORT, parse_targets};

use mimd_xdp::internals::allowed_cores;

use crate::{Cable, Namespace, Network, Process, SENDER_IFACE, output_of};

/// What lies between the sender and its count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FarEnd {
    /// XDP reflectors, over IPv6.
    Ipv6,
    /// XDP reflectors behind forwarded ports of one address, and a sender whose address and ports
    /// are translated too.
    Nat,
    /// `reflect --socket`, run as an ordinary user.
    Socket,
    /// The reflector of the `stamp-suite` crate.
    Stamp,
}

impl Network {
    /// Builds a scenario for 1518-byte frames, whose target list leads to `far_end`.
    pub fn ending_in(program: &Path, toml: &str, far_end: FarEnd) -> Self {
        let mut network =
            Self::scenario_over(program, toml, Default::default(), far_end == FarEnd::Ipv6);
        match far_end {
            FarEnd::Ipv6 => {}
            FarEnd::Nat => network.translate(),
            FarEnd::Socket => network.reflect_on_sockets(),
            FarEnd::Stamp => network.reflect_by_stamp(),
        }
        network
    }

    /// The program as the user nobody, with only `capabilities`, such as `["bpf"]`.
    pub fn as_nobody(&self, namespace: &Namespace, capabilities: &[&str]) -> Command {
        let directory = self.public_copy.get_or_init(|| {
            let directory = tempfile::tempdir().unwrap();
            fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
            fs::copy(&self.program, directory.path().join("mimd-xdp")).unwrap();
            directory
        });
        let held: String = capabilities.iter().map(|name| format!(",+{name}")).collect();
        let mut command = namespace.command("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups", "--pdeathsig=keep"]);
        command.args(["inh-caps", "ambient-caps"].map(|set| format!("--{set}=-all{held}")));
        command.arg(directory.path().join("mimd-xdp"));
        command
    }

    /// Replaces every reflector with one on sockets, run by an ordinary user.
    pub fn reflect_on_sockets(&mut self) {
        self.stop_reflectors();
        let start = |host| Process::serving(self.as_nobody(host, &[]).arg("reflect")).unwrap();
        self.reflectors = self.hosts.iter().map(start).collect();
    }

    /// Replaces every reflector with `stamp-suite`'s, on its target's address.
    pub fn reflect_by_stamp(&mut self) {
        self.stop_reflectors();
        let program = output_of(&mut Command::new(crate::source("scripts/install-stamp")));
        let mut targets = parse_targets(&self.targets).unwrap();
        // Answering every packet in user space takes most of a core. So these get the lab's spare
        // one, and forwarding goes back to the sender's.
        self.router().receive_on("edge", None).unwrap();
        let spare = allowed_cores()[0].to_string();
        for (host, target) in self.hosts.iter().zip(&mut targets) {
            let mut command = host.command("taskset");
            command.args(["--cpu-list", &spare, program.trim()]);
            command.args(["--is-reflector", "--local-addr", &target.address.ip().to_string()]);
            // The sender's probes wait for it to start.
            self.reflectors.push(Process(
                command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
            ));
            target.address.set_port(STAMP_PORT);
        }
        self.targets = targets.iter().map(|target| format!("{target} proto=stamp\n")).collect();
    }

    /// Has the NAT of [`FarEnd::Nat`] forget every flow.
    pub fn flush_nat(&self) {
        output_of(self.boxes[0].command("conntrack").arg("-F"));
    }

    /// Puts a box between the sender and the router, which changes both addresses and both ports.
    pub(crate) fn translate(&mut self) {
        let nat = std::mem::replace(&mut self.sender, Namespace::new().unwrap());
        nat.sysctl("ipv4/ip_forward", "1").unwrap();
        let ends = [(&nat, "inside"), (&self.sender, SENDER_IFACE)];
        Cable { ends, subnet: Ipv4Addr::new(198, 18, 1, 0), queues: 1, mtu: 1500 }.plug().unwrap();
        let (mut targets, mut forwards) = (parse_targets(&self.targets).unwrap(), String::new());
        for (port, target) in (9000..).zip(&mut targets) {
            forwards += &format!("udp dport {port} dnat to {}\n", target.address);
            target.address = (Ipv4Addr::new(198, 18, 9, 9), port).into();
        }
        nat.nft(&format!(
            "table ip nat {{
                chain inward {{ type nat hook prerouting priority dstnat;\n{forwards} }}
                chain outward {{ type nat hook postrouting priority srcnat;
                    meta l4proto udp snat to 198.18.0.2:20000-59999 fully-random
                }}
            }}"
        ))
        .unwrap();
        self.targets = targets.iter().map(|target| format!("{target}\n")).collect();
        self.boxes.push(nat);
    }
}
