//! Runs mimd-xdp in labs, for its tests and benchmarks. Every helper panics where it fails.

mod awkward;
mod branches;
mod bystander;
mod capture;
mod clusters;
pub mod contracts;
mod far_end;
mod fleet;
mod freezes;
mod guest;
mod in_step;
pub mod judges;
mod limits;
mod maps;
mod network;
mod offloads;
mod orders;
pub mod parsers;
mod racks;
mod random;
mod real;
mod released;
mod reverse;
mod run;
mod scenarios;
mod sockets;
mod soundness;
mod steering;
mod terminal;

use std::{
    env,
    io::Write,
    path::{Path, PathBuf},
};

pub use branches::Hour;
pub use bystander::{Bystander, Company, Pings};
pub use capture::Capture;
pub use clusters::{
    THREE_TO_THREE, TWO_RACKS, cluster_falsehoods, large_cluster, mesh_settings, random_cluster,
};
pub use far_end::FarEnd;
pub use fleet::{Fleet, Machine};
pub use freezes::{Awake, longest_freeze};
pub use guest::{Guest, Model};
pub use in_step::loss_at_a_link_in_step;
pub use limits::{check_in_256_mb, oversized_lists};
pub use maps::{MapFaults, TrueLink, racks, true_links};
pub use mimd_xdp::lab::{
    Cable, Cluster, DelayLine, Lab, Namespace, Process, REFLECTOR_IFACE, SENDER_IFACE,
};
pub use network::{Network, output_of};
pub use offloads::Buffer;
pub use orders::orders;
pub use racks::Racks;
pub use random::RandomCase;
pub use real::{RealNetwork, real_network, real_networks};
pub use released::Release;
pub use reverse::{ASYMMETRIC_LINE, Hosts};
pub use run::{Finished, Run, number, signal_process};
pub use scenarios::{
    PARKING_LOT, Reference, hard_cases, one_link, reference_scenarios, with_every_link,
    with_first_link,
};
pub use sockets::{Access, TUNNEL_MTU};
pub use soundness::falsehoods;
pub use steering::Widening;
pub use terminal::Terminal;

/// A file of the source tree.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// Whether the process is root. If not, it says that the test is skipped; in CI it fails instead.
pub fn is_root_or_skips() -> bool {
    if nix::unistd::geteuid().is_root() {
        return true;
    }
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    assert!(env::var_os("CI").is_none(), "{test} needs root, and CI must not skip it");
    // Unlike eprintln!, this is not captured.
    let _ = writeln!(std::io::stderr(), "SKIPPED {test}: it needs root; run scripts/test");
    false
}
