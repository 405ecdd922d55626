//! Which queues are used, and which core drives each.

use std::thread;

use anyhow::Result;
use core_affinity::CoreId;
use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};

use crate::{
    cli::WireArgs,
    exit::bad_usage,
    net::{ethtool, iface::Interface, sysfs},
};

/// The core of each queue in use.
pub fn cores(iface: &Interface, args: &WireArgs) -> Result<Vec<usize>> {
    let allowed = allowed_cores();
    let cores = match &args.cores {
        Some(asked) => {
            if let Some(core) = asked.0.iter().find(|core| !allowed.contains(core)) {
                bad_usage!(
                    "--cores names core {core}, which this process may not use; choose among {}",
                    sysfs::format_list(&allowed)
                );
            }
            asked.0.clone()
        }
        None => preferred(&allowed, &sysfs::local_cores(iface), args.queues),
    };
    let present = ethtool::channels(&iface.name).in_use;
    if let Some(asked) = args.queues.filter(|&asked| asked > present) {
        bad_usage!(
            "--queues {asked} is more than the {present} of {}; ask for fewer, or add queues with 'ethtool -L'",
            iface.name
        );
    }
    // Two workers on one core would only take turns, so that needs asking for.
    let queues = args.queues.unwrap_or(present.min(cores.len() as u32));
    Ok(cores.into_iter().cycle().take(queues as usize).collect())
}

pub fn allowed_cores() -> Vec<usize> {
    let cores: Vec<usize> =
        core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect();
    if cores.is_empty() { vec![0] } else { cores }
}

/// The cores of the NIC's NUMA node, and others only where those are too few. Core 0 takes most of
/// the machine's own interrupts, so the highest come first.
fn preferred(allowed: &[usize], local: &[usize], queues: Option<u32>) -> Vec<usize> {
    let (mut near, far): (Vec<usize>, Vec<usize>) =
        allowed.iter().rev().partition(|core| local.contains(core));
    if near.len() < queues.unwrap_or(1) as usize {
        near.extend(far);
    }
    near
}

/// Pins the calling thread, and says whether that worked.
pub fn pin(core: usize) -> bool {
    core_affinity::set_for_current(CoreId { id: core })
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

/// Runs `work` on `core`, so that the memory that it touches first is on that core's NUMA node.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> T + Send) -> T {
    let pinned = || {
        pin(core);
        work()
    };
    thread::scope(|scope| crate::join(scope.spawn(pinned)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nics_own_node_comes_first_and_core_0_last() {
        let allowed = [0, 1, 2, 3, 4, 5];
        assert_eq!(preferred(&allowed, &[0, 1, 2], None), [2, 1, 0]);
        assert_eq!(preferred(&allowed, &[0, 1, 2], Some(4)), [2, 1, 0, 5, 4, 3]);
        assert_eq!(preferred(&allowed, &[], None), [5, 4, 3, 2, 1, 0]);
    }
}
