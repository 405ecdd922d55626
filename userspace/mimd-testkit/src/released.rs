//! The released version, with which this one must keep working.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use crate::{output_of, source};

/// The released `mimd-xdp`, which is built from the repository's history on first use.
pub fn program() -> &'static Path {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
        output_of(&mut Command::new(source("scripts/install-released"))).trim().into()
    });
    &PROGRAM
}
