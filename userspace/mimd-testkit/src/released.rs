//! The released versions, with which this one must keep working.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use crate::{output_of, source};

/// The commits of `scripts/releases`, in its order.
#[derive(Debug, Clone, Copy)]
pub enum Release {
    /// One way, to single hosts.
    First,
    /// With maps, both ways, ranges of hosts, and the kinds of link.
    Second,
}

impl Release {
    /// Its `mimd-xdp`, which is built from the repository's history on first use.
    pub fn program(self) -> &'static Path {
        &PROGRAMS[self as usize]
    }

    /// Its program, and those of all later releases.
    pub fn and_later(self) -> impl Iterator<Item = &'static Path> {
        PROGRAMS[self as usize..].iter().map(PathBuf::as_path)
    }
}

static PROGRAMS: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let paths = output_of(&mut Command::new(source("scripts/install-released")));
    assert!(paths.lines().count() > Release::Second as usize, "{paths}");
    paths.lines().map(PathBuf::from).collect()
});
