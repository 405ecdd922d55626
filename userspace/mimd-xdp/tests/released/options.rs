//! Every option that a released `--help` lists is still accepted.

use std::path::Path;

use mimd_testkit::Release;

use crate::{program, run};

#[test]
fn every_released_option_is_still_accepted() {
    Release::First.and_later().for_each(assert_options_still_accepted);
}

fn assert_options_still_accepted(released: &Path) {
    let overview = help_of(released, "");
    let commands: Vec<&str> = overview
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next())
        .filter(|command| *command != "help")
        .collect();
    assert!(commands.contains(&"reflect"), "{overview}");

    for command in [""].into_iter().chain(commands) {
        let help = help_of(released, command);
        let options: Vec<&str> =
            help.lines().map(str::trim).filter(|line| line.starts_with('-')).collect();
        assert!(!options.is_empty(), "{help}");
        for option in options {
            assert_still_accepted(released, command, &spellings(option));
        }
    }
}

#[test]
fn everything_that_a_released_version_generates_is_still_offered() {
    for released in Release::First.and_later() {
        let help = help_of(released, "generate");
        let (_, list) = help.split_once("[possible values: ").unwrap();
        let kinds: Vec<String> =
            list.split_once(']').unwrap().0.split(", ").map(Into::into).collect();
        assert_still_accepted(released, "generate", &kinds);
    }
}

fn help_of(program: &Path, command: &str) -> String {
    run(program, &format!("{command} --help"), "").stdout
}

/// Of these `spellings`, this version accepts all that the released one does, which is at least one.
fn assert_still_accepted(released: &Path, command: &str, spellings: &[String]) {
    // What stands before --help is parsed, but nothing is run.
    let parse =
        |program: &Path, words: &str| run(program, &format!("{command} {words} --help"), "");
    let valid: Vec<&String> =
        spellings.iter().filter(|words| parse(released, words).status == Some(0)).collect();
    assert!(!valid.is_empty(), "the released '{command}' accepts none of {spellings:?}");
    for words in valid {
        let parsed = parse(program(), words);
        assert_eq!(parsed.status, Some(0), "{command} {words}: {}", parsed.stderr);
    }
}

/// Ways to write the option of a line of help, such as `-p, --port <PORT>  The port`.
fn spellings(line: &str) -> Vec<String> {
    let usage = line.split("  ").next().unwrap();
    let (names, values) = match usage.split_once('<') {
        Some((names, placeholder)) => (names, samples(placeholder.trim_end_matches(['>', ']']))),
        None => (usage, &[""][..]),
    };
    let names = names.split([',', ' ']).filter(|word| word.starts_with('-'));
    names.flat_map(|name| values.iter().map(move |value| format!("{name} {value}"))).collect()
}

/// Values of each form that a placeholder stands for, in one option or another.
fn samples(placeholder: &str) -> &'static [&'static str] {
    match placeholder {
        "FILE" | "IF" | "NAME" => &["word"],
        "ID" | "N" | "PORT" => &["1", "1000"],
        "B" | "E" | "SHARE" => &["0.02", "2%"],
        "ADDRESS" => &["198.18.0.1", "2001:db8::1"],
        "ADDRESS:PORT" => &["127.0.0.1:9862", "[::1]:9862"],
        "BYTES" => &["64", "9000", "imix"],
        "LIST" => &["0", "2,4-7"],
        "MODE" => &["native", "generic", "zero-copy", "copy"],
        "PREFIX" => &["198.18.0.1", "198.18.0.0/24,2001:db8::/32"],
        "RATE" => &["500kpps", "2Gbit", "100M", "100MB/s", "1kpps:2Gbit"],
        "SIZES" => &["", "64,imix"],
        "TIME" => &["2", "500ms", "2s", "auto", "2030-01-31T12:00:00Z"],
        "WHAT" => &["total", "proportional"],
        _ => panic!("no sample of <{placeholder}>"),
    }
}
