//! Namespaces that pass for machines, and the playbook's test among them.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    Finished, Namespace, Network, PARKING_LOT, REFLECTOR_IFACE, Run, SENDER_IFACE, output_of,
    source,
};

/// What is installed or written in these goes to memory, and ends with the machine.
const OWN_FILES: &str = r#"set -e
mount -t tmpfs own "$1"
for top in etc usr var; do
  mkdir "$1/$top" "$1/$top.work"
  mount -t overlay -o "lowerdir=/$top,upperdir=$1/$top,workdir=$1/$top.work" own "/$top"
done
for top in root run; do mount -t tmpfs -o mode=755 own "/$top"; done
PATH=/usr/sbin:/usr/bin:/sbin:/bin
shift
"#;

/// A shell script that runs in a network namespace, with system files and processes of its own.
pub struct Machine {
    /// The script.
    pub run: Run,
    _files: TempDir,
}

impl Machine {
    /// `script` gets `args` as `$1` and so on.
    pub fn start(namespace: &Namespace, script: &str, args: &[&Path]) -> Self {
        let (files, mut command) = (tempfile::tempdir().unwrap(), namespace.command("unshare"));
        command.args([
            "--mount",
            "--pid",
            "--mount-proc",
            "--kill-child",
            "sh",
            "-c",
            &format!("{OWN_FILES}{script}"),
            "sh",
        ]);
        Self {
            run: Run::start(command.arg(files.path()).args(args).current_dir("/"), ""),
            _files: files,
        }
    }

    /// Waits for the end of the script.
    pub fn finish(self) -> Finished {
        self.run.finish()
    }

    /// Packs `program` into `directory`, and returns the package.
    pub fn package(program: &Path, directory: &Path) -> PathBuf {
        output_of(Command::new(source("scripts/package")).arg(program).arg(directory)).trim().into()
    }
}

/// The parking lot with two senders, each of which loads the long path and one short one. All five
/// hosts take SSH, and have no mimd-xdp until the playbook installs it.
pub struct Fleet {
    /// The senders `west` and `east`, then the reflectors.
    pub machines: Vec<Machine>,
    network: Network,
    _east: Namespace,
    directory: TempDir,
}

impl Fleet {
    /// Two senders and their forwarding share the lab's cores, so the links are slower than usual.
    pub const OPTIMUM: f64 = 10_000.0;

    /// Builds the lab and the package, and starts an SSH server on each host.
    pub fn new(program: &Path) -> Self {
        let mut network = Network::scenario(program, &PARKING_LOT.replace("15kpps", "5kpps"), 1518);
        network.stop_reflectors();
        let (east, directory) = (network.second_sender(), tempfile::tempdir().unwrap());
        output_of(
            Command::new("ssh-keygen")
                .args(["-q", "-t", "ed25519", "-N", "", "-f", "key"])
                .current_dir(&directory),
        );
        let serve = "rm -f /usr/local/bin/mimd-xdp; mkdir -p /etc/dropbear /root/.ssh; cp \"$1\" /root/.ssh/authorized_keys; exec dropbear -F -E -R -s";
        let hosts = [&network.sender, &east].into_iter().chain(&network.hosts);
        let mut machines: Vec<_> = hosts
            .map(|host| Machine::start(host, serve, &[&directory.path().join("key.pub")]))
            .collect();
        machines.iter_mut().for_each(|machine| machine.run.wait_for("Not backgrounding"));

        let cores = mimd_xdp::internals::allowed_cores();
        let sender = |address: &str, short: u8, core: Option<&usize>| {
            let targets = format!("198.19.0.2 name=long\n198.19.{short}.2 name=short\n");
            json!({ "ansible_host": address, "mimd_iface": SENDER_IFACE, "mimd_targets": targets, "mimd_options": ["--cores", core.unwrap().to_string()] })
        };
        let inventory = json!({ "all": {
            "vars": { "mimd_deb": Machine::package(program, directory.path()), "mimd_local": program, "ansible_python_interpreter": "/usr/bin/python3" },
            "children": {
                "senders": { "hosts": { "west": sender("198.18.0.2", 1, cores.first()), "east": sender("198.18.1.2", 2, cores.last()) } },
                "reflectors": { "vars": { "mimd_iface": REFLECTOR_IFACE }, "hosts": { "198.19.0.2": {}, "198.19.1.2": {}, "198.19.2.2": {} } },
            },
        } });
        fs::write(directory.path().join("inventory.json"), inventory.to_string()).unwrap();
        Self { machines, network, _east: east, directory }
    }

    /// Runs the playbook from the router with `variables`, and returns the merged result and its page.
    pub fn play(&self, variables: &str) -> (Finished, Value, String) {
        let results = self.directory.path().join("results");
        let mut command = self.network.router().command("ansible-playbook");
        command.args("-i inventory.json -u root --private-key key -e".split(' '));
        command
            .arg(format!("mimd_lead=10 mimd_results={} {variables}", results.display()))
            .arg(source("scripts/fleet/playbook.yml"));
        let ssh = "-F /dev/null -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o ControlMaster=auto -o ControlPersist=5s";
        command.current_dir(&self.directory).env("ANSIBLE_HOME", self.directory.path());
        command.envs([
            ("ANSIBLE_SSH_ARGS", ssh),
            ("ANSIBLE_PIPELINING", "1"),
            ("LC_ALL", "C.UTF-8"),
        ]);
        let finished = Run::start(&mut command, "").finish();
        let [merged, page] = ["merged.json", "report.html"].map(|name| {
            fs::read_to_string(results.join(name))
                .unwrap_or_else(|_| panic!("no {name}:\n{}\n{}", finished.stdout, finished.stderr))
        });
        fs::remove_dir_all(results).unwrap();
        (finished, serde_json::from_str(&merged).unwrap(), page)
    }
}
