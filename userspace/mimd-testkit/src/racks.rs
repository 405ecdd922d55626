//! A cluster in the lab, and the ways to log in to its hosts.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use mimd_core::{scenario::Scenario, units::FrameSize};
use mimd_xdp::lab::Cluster;
use tempfile::TempDir;

use crate::{Machine, Run, output_of};

/// An `sshd` that takes the key `$1`, and has the host key `$2`.
const SSHD: &str = r#"rm -f /usr/local/bin/mimd-xdp /usr/bin/mimd-xdp
mkdir -p /run/sshd /root/.ssh
cp "$1" /root/.ssh/authorized_keys
exec /usr/sbin/sshd -D -e -f /dev/null -h "$2" -o UsePAM=yes -o PasswordAuthentication=yes"#;

/// The asker runs in the router, whose packets cross none of the links.
pub struct Racks {
    /// What the lab was built from.
    pub scenario: Scenario,
    /// Its namespaces.
    pub cluster: Cluster,
    program: PathBuf,
    servers: Vec<Machine>,
    directory: TempDir,
}

impl Racks {
    /// Builds the scenario `toml`.
    pub fn new(program: &Path, toml: &str) -> Self {
        let scenario = Scenario::parse(toml).unwrap();
        let cluster = Cluster::build(&scenario, FrameSize::default()).unwrap();
        Self {
            scenario,
            cluster,
            program: program.into(),
            servers: Vec::new(),
            directory: tempfile::tempdir().unwrap(),
        }
    }

    /// Each host as an argument, with its name.
    pub fn hosts(&self) -> Vec<String> {
        let hosts = self.scenario.mesh.iter().flat_map(|mesh| &mesh.layout.hosts).enumerate();
        hosts
            .map(|(place, host)| format!("{} name={}", Cluster::address(place), host.name))
            .collect()
    }

    /// Starts an `sshd` on each host, none of which has the program. Returns the `--rsh` that knows their keys.
    pub fn serve_ssh(&mut self) -> String {
        let path = |name: &str| self.directory.path().join(name);
        for key in ["user", "host"] {
            output_of(
                Command::new("ssh-keygen")
                    .args(["-q", "-t", "ed25519", "-N", "", "-f"])
                    .arg(path(key)),
            );
        }
        fs::write(
            path("known"),
            format!("198.19.* {}", fs::read_to_string(path("host.pub")).unwrap()),
        )
        .unwrap();
        let serve = |host| Machine::start(host, SSHD, &[&path("user.pub"), &path("host")]);
        self.servers = self.cluster.hosts.iter().map(serve).collect();
        self.servers.iter_mut().for_each(|server| server.run.wait_for("Server listening"));
        format!(
            "ssh -F /dev/null -i {} -o UserKnownHostsFile={}",
            path("user").display(),
            path("known").display()
        )
    }

    /// Starts `mimd-xdp mesh` with `arguments`. It sees the hosts by their addresses as `ip netns` has names, and
    /// only it does.
    pub fn start(&self, arguments: &[String], options: &str) -> Run {
        let attach = |(place, host): (usize, &crate::Namespace)| {
            format!(
                "touch /run/netns/{0}; mount --bind {1} /run/netns/{0}\n",
                Cluster::address(place),
                host.path()
            )
        };
        let attached = String::from_iter(self.cluster.hosts.iter().enumerate().map(attach));
        let script =
            format!("set -e; mount -t tmpfs own /run; mkdir /run/netns\n{attached}exec \"$@\"");
        let mut command = self.cluster.router.command("unshare");
        command.args(["--mount", "sh", "-c", &script, "sh"]).arg(&self.program).arg("mesh");
        command.env("TMPDIR", self.scratch()).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        Run::start(command.args(arguments).args(options.split_whitespace()), "")
    }

    /// The directory in which hosts without ssh keep their copies.
    pub fn scratch(&self) -> PathBuf {
        let scratch = self.directory.path().join("scratch");
        fs::create_dir_all(&scratch).unwrap();
        scratch
    }

    /// The ids of the agents that run on the host at `place`.
    pub fn agents(&self, place: usize) -> Vec<u32> {
        let own = fs::read_link(self.cluster.hosts[place].path()).unwrap();
        let is_agent = |id: &u32| {
            fs::read_link(format!("/proc/{id}/ns/net")).is_ok_and(|net| net == own)
                && fs::read_to_string(format!("/proc/{id}/cmdline"))
                    .is_ok_and(|words| words.contains("--agent\0"))
        };
        let ids = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        ids.filter(is_agent).collect()
    }
}
