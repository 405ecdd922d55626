//! Checks capabilities up front, since a later EPERM would not say which one is missing.

use anyhow::{Result, bail};

use crate::process_status::status_mask;

/// A capability's name and number.
pub type Capability = (&'static str, u32);

pub const NET_ADMIN: Capability = ("CAP_NET_ADMIN", 12);
pub const NET_RAW: Capability = ("CAP_NET_RAW", 13);
pub const IPC_LOCK: Capability = ("CAP_IPC_LOCK", 14);
pub const SYS_ADMIN: Capability = ("CAP_SYS_ADMIN", 21);
pub const PERFMON: Capability = ("CAP_PERFMON", 38);
pub const BPF: Capability = ("CAP_BPF", 39);

/// Fails unless the process has all of `needed`. `job` completes "... needs root".
pub fn require(job: &str, needed: &[Capability]) -> Result<()> {
    let missing = missing(needed);
    if !missing.is_empty() {
        bail!(
            "{job} needs root (it lacks {}); run it with sudo, or grant those capabilities",
            missing.join(", ")
        );
    }
    Ok(())
}

/// The names of those of `needed` that the process lacks.
pub fn missing(needed: &[Capability]) -> Vec<&'static str> {
    // Without /proc, let the kernel's own errors speak.
    let held = status_mask("CapEff").unwrap_or(u64::MAX);
    let has = |capability: Capability| held >> capability.1 & 1 == 1;
    let covered = |capability: Capability| [BPF, PERFMON].contains(&capability) && has(SYS_ADMIN);
    needed.iter().filter(|&&c| !has(c) && !covered(c)).map(|c| c.0).collect()
}
