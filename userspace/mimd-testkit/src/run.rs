//! A running command, bounded in time.

use std::{
    fs,
    io::{Seek, Write},
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::Process;

const LONGEST_RUN: Duration = Duration::from_secs(300);
const LOOK_AGAIN: Duration = Duration::from_millis(5);

/// A command that is killed if it is dropped unfinished.
pub struct Run {
    process: Process,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    began: Instant,
}

/// What a command left.
#[derive(Debug)]
pub struct Finished {
    /// The exit status, unless a signal killed it.
    pub status: Option<i32>,
    /// Standard output.
    pub stdout: String,
    /// Standard error.
    pub stderr: String,
    /// Seconds from start to end.
    pub seconds: f64,
}

impl Run {
    /// Starts `command` with `input` on its standard input.
    pub fn start(command: &mut Command, input: &str) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let mut stdin = tempfile::tempfile().unwrap();
        stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind()).unwrap();
        command.stdin(stdin).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { process: Process(child), stdout, stderr, began: Instant::now() }
    }

    /// Runs `program` to its end, with the words of `args`.
    pub fn words(program: &str, args: &str, input: &str) -> Finished {
        Self::start(Command::new(program).args(args.split_whitespace()), input).finish()
    }

    /// Starts `program demo --json` on a scenario.
    pub fn demo(program: &Path, toml: &str, options: &str) -> Self {
        Self::start(
            Command::new(program)
                .args(["demo", "/dev/stdin", "--json"])
                .args(options.split_whitespace()),
            toml,
        )
    }

    /// Waits until standard error or standard output holds `text`.
    pub fn wait_for(&mut self, text: &str) {
        loop {
            let ended = self.has_ended();
            let said = read(&self.stderr) + &read(&self.stdout);
            if said.contains(text) {
                return;
            }
            assert!(!ended, "it ended without saying '{text}': {said}");
            thread::sleep(LOOK_AGAIN);
        }
    }

    /// Waits until a sender has sent for `second` seconds.
    pub fn wait_for_second(&mut self, second: u32) {
        self.wait_for(&format!(" {second} s   sent"));
    }

    /// The bytes on its standard output so far.
    pub fn printed(&self) -> usize {
        read(&self.stdout).len()
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.process.0.id()
    }

    /// Sends a signal, such as `SIGINT`.
    pub fn signal(&self, name: &str) {
        signal(&self.process, name);
    }

    /// Stops the process for `seconds`.
    pub fn pause(&self, seconds: f64) {
        self.signal("SIGSTOP");
        thread::sleep(Duration::from_secs_f64(seconds));
        self.signal("SIGCONT");
    }

    fn has_ended(&mut self) -> bool {
        assert!(
            self.began.elapsed() < LONGEST_RUN,
            "it hangs: {}{}",
            read(&self.stdout),
            read(&self.stderr)
        );
        self.process.0.try_wait().unwrap().is_some()
    }

    /// Waits for the end.
    pub fn finish(mut self) -> Finished {
        while !self.has_ended() {
            thread::sleep(LOOK_AGAIN);
        }
        Finished {
            status: self.process.0.wait().unwrap().code(),
            stdout: read(&self.stdout),
            stderr: read(&self.stderr),
            seconds: self.began.elapsed().as_secs_f64(),
        }
    }

    /// Waits for a run that must end with status 0, and returns its JSON.
    pub fn result(self) -> Value {
        self.finish().json(0)
    }
}

impl Finished {
    /// The JSON on standard output of a run that must have ended with `status`.
    pub fn json(&self, status: i32) -> Value {
        let last = self.stderr.lines().last().unwrap_or_default();
        assert_eq!(self.status, Some(status), "{last}\n{}\n{}", self.stdout, self.stderr);
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Checks for `status`, no output, and one line of error that holds all of `words`.
    pub fn assert_refused(&self, status: i32, words: &[&str]) {
        assert_eq!(
            (self.status, self.stderr.lines().count(), &*self.stdout),
            (Some(status), 1, ""),
            "{self:?}"
        );
        assert!(
            words.iter().all(|word| self.stderr.contains(word)),
            "{words:?} in {}",
            self.stderr
        );
    }
}

/// The number at a JSON pointer, such as `/targets/0/loss`.
pub fn number(json: &Value, pointer: &str) -> f64 {
    json.pointer(pointer)
        .and_then(Value::as_f64)
        .unwrap_or_else(|| panic!("no number at {pointer}: {json}"))
}

pub(crate) fn signal(process: &Process, name: &str) {
    signal_process(process.0.id(), name);
}

/// Sends a signal, such as `SIGINT`, to a process that the test has caused to run.
pub fn signal_process(id: u32, name: &str) {
    kill(Pid::from_raw(id as i32), name.parse::<Signal>().unwrap()).unwrap();
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()
}
