//! The machine's cores, and which threads run on them.

mod claims;
mod quota;

use std::thread;

pub use claims::CoreClaims;
use core_affinity::CoreId;
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

pub use quota::Quota;

pub fn allowed_cores() -> Vec<usize> {
    let cores: Vec<usize> =
        core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect();
    if cores.is_empty() { vec![0] } else { cores }
}

/// Pins the calling thread, and says whether that worked.
pub fn pin(core: usize) -> bool {
    core_affinity::set_for_current(CoreId { id: core })
}

/// Has the calling thread's sleeps end on time. The default slack of 50 microseconds would bunch packets up.
pub fn wake_on_time() {
    if let Err(error) = nix::sys::prctl::set_timerslack(1) {
        log::debug!("cannot lower the timer slack: {error}");
    }
}

/// Keeps the calling thread off `cores`, if it may use any other.
pub fn avoid(cores: &[usize]) {
    let mut others = CpuSet::new();
    let count = allowed_cores()
        .into_iter()
        .filter(|core| !cores.contains(core))
        .flat_map(|core| others.set(core))
        .count();
    if count > 0
        && let Err(error) = sched_setaffinity(Pid::from_raw(0), &others)
    {
        log::debug!("cannot keep a thread off the workers' cores: {error}");
    }
}

/// Runs `work` with the calling thread on `core`, which processes that it starts then stay on.
pub fn pinned_while<T>(core: usize, work: impl FnOnce() -> T) -> T {
    let Ok(before) = sched_getaffinity(Pid::from_raw(0)) else { return work() };
    pin(core);
    let outcome = work();
    if let Err(error) = sched_setaffinity(Pid::from_raw(0), &before) {
        log::debug!("cannot give a thread its cores back: {error}");
    }
    outcome
}

/// Runs `work` on `core`, so that the memory that it touches first is on that core's NUMA node.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> T + Send) -> T {
    let pinned = || {
        pin(core);
        work()
    };
    thread::scope(|scope| crate::join(scope.spawn(pinned)))
}
