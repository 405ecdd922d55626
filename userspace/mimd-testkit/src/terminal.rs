//! A shell under tmux, which can be typed into and looked at.

use std::{
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{Namespace, Process, output_of};

/// A tmux server of its own, with one window of 80 by 24.
pub struct Terminal {
    _server: Process,
    /// The shell's working directory, which holds `program` as `./mimd-xdp`.
    pub directory: TempDir,
}

impl Terminal {
    /// Starts the shell in `namespace`.
    pub fn open(namespace: &Namespace, program: &Path) -> Self {
        let directory = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(program, directory.path().join("mimd-xdp")).unwrap();
        let mut server = namespace.command("tmux");
        server
            .args(["-u", "-D", "-f", "/dev/null", "-S", "socket"])
            .current_dir(&directory)
            .env_remove("NO_COLOR");
        let terminal =
            Self { _server: Process(server.stdout(Stdio::null()).spawn().unwrap()), directory };
        wait(|| terminal.directory.path().join("socket").exists(), || "tmux did not start".into());
        terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24", "env PS1='$ ' sh"]);
        terminal.wait_for("$");
        terminal
    }

    /// Runs a tmux command, and returns what it printed.
    pub fn tmux(&self, args: &[&str]) -> String {
        output_of(
            Command::new("tmux")
                .args(["-u", "-N", "-S", "socket"])
                .args(args)
                .current_dir(&self.directory),
        )
    }

    /// Types a line into the shell, and waits until it shows.
    pub fn enter(&self, line: &str) {
        let before = self.screen();
        self.tmux(&["send-keys", "-l", line]);
        self.wait_until(|screen| screen != before);
        self.tmux(&["send-keys", "Enter"]);
    }

    /// The value of a tmux format such as `#{alternate_on}`.
    pub fn state(&self, format: &str) -> String {
        self.tmux(&["display-message", "-p", format]).trim().to_owned()
    }

    /// The process that the shell runs.
    pub fn job(&self) -> u32 {
        let children = format!("/proc/{0}/task/{0}/children", self.state("#{pane_pid}"));
        std::fs::read_to_string(children).unwrap().trim().parse().unwrap()
    }

    /// The text on the screen.
    pub fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p"])
    }

    /// Waits until the screen's text passes `test`, and returns it.
    pub fn wait_until(&self, test: impl Fn(&str) -> bool) -> String {
        let mut screen = String::new();
        let look = || {
            screen = self.screen();
            test(&screen)
        };
        wait(look, || self.screen());
        screen
    }

    /// Waits until the screen holds `text`.
    pub fn wait_for(&self, text: &str) -> String {
        self.wait_until(|screen| screen.contains(text))
    }
}

fn wait(mut holds: impl FnMut() -> bool, complaint: impl Fn() -> String) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain:\n{}", complaint());
        thread::sleep(Duration::from_millis(100));
    }
}
