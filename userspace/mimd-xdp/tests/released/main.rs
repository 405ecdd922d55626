//! What scripts and files made for the released versions rely on. The wire is in `lab/released.rs`.

mod inputs;
mod options;
mod results;

use std::{path::Path, process::Command};

use mimd_testkit::{Finished, Run};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/fixtures");

fn program() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_mimd-xdp"))
}

/// Runs either version among the fixtures.
fn run(program: &Path, args: &str, input: &str) -> Finished {
    Run::start(Command::new(program).args(args.split_whitespace()).current_dir(FIXTURES), input)
        .finish()
}
