//! Notices when the machine stands still, as a virtual one does while its host runs another, and makes that rarer.

use std::{
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use mimd_xdp::internals::{allowed_cores, on_core};

const NAP: Duration = Duration::from_millis(5);

/// Runs `work`, and returns with it the longest time for which some core did not wake a thread.
pub fn longest_freeze<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let is_over = AtomicBool::new(false);
    let watch = || {
        let mut longest = Duration::ZERO;
        while !is_over.load(Ordering::Relaxed) {
            let before = Instant::now();
            thread::sleep(NAP);
            longest = longest.max(before.elapsed().saturating_sub(NAP));
        }
        longest
    };
    thread::scope(|scope| {
        let watchers: Vec<_> = allowed_cores()
            .into_iter()
            .map(|core| scope.spawn(move || on_core(core, watch)))
            .collect();
        let outcome = {
            let _ends_the_watch = SetOnDrop(&is_over);
            work()
        };
        (
            outcome,
            watchers.into_iter().map(|watcher| watcher.join().unwrap()).max().unwrap_or_default(),
        )
    })
}

/// Also where the work panics.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Keeps every core from halting, with work that any other takes it from, until this is dropped.
///
/// A busy host resumes a halted virtual core milliseconds late. The lab's router then forwards in bursts, and a
/// policer drops those.
pub struct Awake(Vec<Child>);

impl Awake {
    /// Begins that.
    pub fn keep() -> Self {
        let spin = |core: usize| {
            let mut command = Command::new("chrt");
            command.args(["--idle", "0", "taskset", "--cpu-list", &core.to_string(), "sh", "-c"]);
            // It ends with this process, however that ends.
            command.arg("while kill -0 $PPID; do :; done").stderr(Stdio::null()).spawn().unwrap()
        };
        Self(allowed_cores().into_iter().map(spin).collect())
    }
}

impl Drop for Awake {
    fn drop(&mut self) {
        for spinner in &mut self.0 {
            let _ = spinner.kill().and_then(|()| spinner.wait());
        }
    }
}
