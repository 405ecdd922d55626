//! The command line, as far as it needs no root.

use std::process::Command;

use mimd_testkit::{Finished, Run};

fn run(args: &str, input: &str) -> Finished {
    Run::start(Command::new(env!("CARGO_BIN_EXE_mimd-xdp")).args(args.split_whitespace()), input)
        .finish()
}

#[test]
fn check_prints_the_targets_as_understood() {
    let checked = run(
        "--targets /dev/stdin --check",
        "\u{feff}198.19.0.10 # a\r\n198.19.0.11:9 MAX=2000M\r\n",
    );
    assert_eq!(
        (checked.status, &*checked.stdout),
        (Some(0), "198.19.0.10:7862\n198.19.0.11:9 max=2Gbit\n")
    );
}

#[test]
fn a_bad_target_line_is_named_before_anything_else_happens() {
    let refused =
        run("--iface none0 --targets /dev/stdin", "198.19.0.1\n198.19.0.2 rate=fast\x1b[2J");
    refused.assert_refused(2, &["/dev/stdin: line 2", "'fast\\u{1b}[2J'", "write it like 50kpps"]);
}

#[test]
fn unusable_files_are_refused_by_name() {
    run("--check --targets /none/list.txt", "").assert_refused(2, &["cannot read /none/list.txt"]);
    run("--check --targets /dev/zero", "").assert_refused(2, &["over 64 MiB"]);
    run("demo --output /none/out.json", "").assert_refused(2, &["cannot write /none/out.json"]);
    run("demo /dev/stdin", "[[path]]\nname = 'p'\nlinks = ['x']")
        .assert_refused(2, &["line 3", "unknown link 'x'"]);
}

#[test]
fn bad_options_exit_2_with_their_cause() {
    for (options, cause) in [
        ("--epsilon 0.1", "--beta"),
        ("--epsilon 0.1 --beta 1", "between 0 and 1"),
        ("--frame-size 60", "64 to"),
        ("--max-rate 100", "needs a unit"),
        ("--duration 0", "100ms or more"),
        ("--queues 0", "--queues"),
    ] {
        let refused = run(&format!("demo {options}"), "");
        assert!(
            refused.status == Some(2) && refused.stderr.contains(cause),
            "{options}: {refused:?}"
        );
    }
}
