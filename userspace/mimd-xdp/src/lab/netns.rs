//! Network namespaces with no name. The kernel removes one, with all that is in it, when its last
//! descriptor and process are gone, so not even SIGKILL leaves anything behind.
#![allow(unsafe_code)]

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{self, Write},
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::{self, Command, Stdio},
    sync::Arc,
    thread,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sched::{CloneFlags, setns, unshare},
    sys::{prctl, signal::Signal},
};
use rustix::{
    fs::{Mode, OFlags, openat},
    mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen},
};

/// A network namespace.
pub struct Namespace(Arc<File>);

impl Namespace {
    /// A namespace with loopback up, and IPv6 off so that it stays quiet.
    pub fn new() -> Result<Self> {
        let create = || -> io::Result<File> {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        };
        let namespace =
            Self(Arc::new(on_own_thread(create).context("cannot create a network namespace")?));
        if fs::exists("/proc/sys/net/ipv6")? {
            namespace.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
        }
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// Turns IPv6 on for all interfaces, with addresses that are ready at once.
    pub fn enable_ipv6(&self) -> Result<()> {
        let settings = [
            ("default/accept_dad", "0"),
            ("default/router_solicitations", "0"),
            ("all/disable_ipv6", "0"),
        ];
        settings
            .into_iter()
            .try_for_each(|(key, value)| self.sysctl(&format!("ipv6/conf/{key}"), value))
    }

    /// Runs `work` on a thread inside the namespace. Threads that it starts are inside too.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")?;
            work()
        })
    }

    /// A command that runs inside the namespace. It does not see the terminal's Ctrl-C, and is
    /// killed when the thread that starts it ends.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.bare_command(program);
        command.process_group(0).stdin(Stdio::null());
        command
    }

    /// The same, but with this process's input and process group.
    pub fn bare_command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), self.0.clone());
        let prepare = move || -> io::Result<()> {
            setns(&namespace, CloneFlags::CLONE_NEWNET)?;
            Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
        };
        // SAFETY: `prepare` makes two system calls and allocates nothing, as is safe after a fork.
        unsafe { command.pre_exec(prepare) };
        command
    }

    /// Runs `ip` commands, one a line.
    pub fn ip(&self, lines: &str) -> Result<()> {
        self.batch(&["ip", "-batch"], "iproute2", lines)
    }

    /// The same for IPv6, which a rule or a default route does not tell by itself.
    pub fn ip6(&self, lines: &str) -> Result<()> {
        self.batch(&["ip", "-6", "-batch"], "iproute2", lines)
    }

    /// Runs `tc` commands, one a line.
    pub fn tc(&self, lines: &str) -> Result<()> {
        self.batch(&["tc", "-batch"], "iproute2", lines)
    }

    /// Loads nftables rules.
    pub fn nft(&self, rules: &str) -> Result<()> {
        self.batch(&["nft", "-f"], "nftables", rules)
    }

    /// `words` end with the option that names a file of commands.
    fn batch(&self, words: &[&str], package: &str, lines: &str) -> Result<()> {
        let program = words[0];
        let mut command = self.command(program);
        command
            .args(&words[1..])
            .arg("-")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot run '{program}'; install {package}"))?;
        let written = writeln!(child.stdin.take().context("stdin is piped")?, "{lines}");
        let output = child.wait_with_output()?;
        let complaint = String::from_utf8_lossy(&output.stderr).replace('\n', " ");
        ensure!(
            output.status.success(),
            "'{program}' could not build the lab: {}",
            complaint.trim()
        );
        Ok(written?)
    }

    /// Sets a value under `/proc/sys/net`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.enter(|| {
            fs::write(format!("/proc/sys/net/{key}"), value)
                .with_context(|| format!("cannot set net/{key}"))
        })
    }

    /// Has `core` do the kernel's work on all that the one-queue interface `name` receives.
    /// With none, that is the core on which a packet arrives.
    pub fn receive_on(&self, name: &str, core: Option<usize>) -> Result<()> {
        let mask = core.map_or("0".into(), |core| {
            format!("{:x}{}", 1_u32 << (core % 32), ",0".repeat(core / 32))
        });
        self.enter(|| {
            // A sysfs shows the namespace that made it. This one is mounted nowhere.
            let context = fsopen("sysfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_create(&context)?;
            let root = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
            let path = format!("class/net/{name}/queues/rx-0/rps_cpus");
            let file = openat(&root, path, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
            Ok(File::from(file).write_all(mask.as_bytes())?)
        })
    }

    /// The name by which `ip` finds the namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| crate::join(scope.spawn(work)))
}
