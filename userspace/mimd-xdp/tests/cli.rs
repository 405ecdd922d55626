//! The command line, as far as it needs no root.

use mimd_testkit::{Finished, PARKING_LOT, Run, number};

fn run(args: &str, input: &str) -> Finished {
    Run::words(env!("CARGO_BIN_EXE_mimd-xdp"), args, input)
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
fn the_screen_leads_with_the_target_that_stands_out_and_says_what_limits_the_rest() {
    let branch = |(name, kpps): (&str, u32)| {
        format!(
            "[[link]]\nname = '{name}'\ncapacity = '{kpps}kpps'\n[[path]]\nname = '{name}'\nlinks = ['up', '{name}']\n"
        )
    };
    let branches = [("a", 5), ("b", 5), ("narrow", 3), ("d", 5)].map(branch).concat();
    let shown =
        run("sim -", &format!("[[link]]\nname = 'up'\ncapacity = '10kpps'\n{branches}")).stdout;
    let after =
        |start: &'static str| shown.lines().skip_while(move |line| !line.starts_with(start));
    for heading in ["Alone", "Target"] {
        assert!(after(heading).nth(1).unwrap().starts_with("narrow"), "{shown}");
    }
    for (label, words) in [
        ("Limited by:", "link 1 carries 121."),
        ("Stands out:", "'narrow' gets 36."),
        ("Data used:", " MB, of which "),
    ] {
        assert!(after(label).next().is_some_and(|line| line.contains(words)), "{shown}");
    }
    assert!(!["scout", "trial", "challenge"].iter().any(|word| shown.contains(word)), "{shown}");
}

#[test]
fn a_verdict_has_its_exit_status_and_its_sentence() {
    for (expected, status, verdict, words) in [
        ("27kpps", 0, "met", "Met: the network delivered 30."),
        ("550Mbit", 4, "not-met", "Mbit/s was available to this test"),
        ("30.4kpps", 5, "inconclusive", "may be possible"),
    ] {
        let result =
            run(&format!("sim /dev/stdin --json --expect {expected}"), PARKING_LOT).json(status);
        let sentence = result["statement"].as_str().unwrap();
        assert!(result["verdict"] == verdict && sentence.contains(words), "{sentence}");
        assert!(sentence.contains("not that path's own capacity"));
        assert!(
            run(&format!("sim /dev/stdin --expect {expected}"), PARKING_LOT)
                .stdout
                .ends_with(&format!("{sentence}\n"))
        );
    }
}

#[test]
fn the_same_seed_gives_the_same_result() {
    let with = |options| run(&format!("sim /dev/stdin --json {options}"), PARKING_LOT).stdout;
    assert_eq!(with("--seed 5"), with("--seed 5"));
    assert_ne!(with("--seed 5"), with("--seed 6"));
    assert_eq!(with("--fluid --seed 5"), with("--fluid --seed 6"));
}

#[test]
fn the_lab_refuses_by_name_what_it_cannot_build() {
    run("demo /dev/stdin", &format!("{PARKING_LOT}use = {{ second = 0.5 }}"))
        .assert_refused(2, &["'use' of path 'right'", "sim"]);
    let unfair = PARKING_LOT.replacen("capacity", "unfairness = 0.1\ncapacity", 1);
    run("demo /dev/stdin", &unfair).assert_refused(2, &["'unfairness' of link 'first'"]);
    run("sim /dev/stdin", &PARKING_LOT.replace("15kpps", "-1G"))
        .assert_refused(2, &["line 6", "above zero"]);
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
        ("--sweep 64,x", "'x' is not a number"),
        ("--max-loss 2", "such as 0.02 or 2%"),
        ("--max-loss 2% --epsilon 0.1 --beta 0.1", "cannot be used with"),
    ] {
        let refused = run(&format!("demo {options}"), "");
        assert!(
            refused.status == Some(2) && refused.stderr.contains(cause),
            "{options}: {refused:?}"
        );
    }
}

#[test]
fn check_reads_standard_input_and_names_titles_and_own_addresses() {
    let checked = run("--targets - --check", "Racks, all of them\naddress;max\n127.0.0.1;1,5G\n");
    assert_eq!((checked.status, &*checked.stdout), (Some(0), "127.0.0.1:7862 max=1.5Gbit\n"));
    for notice in [
        "standard input: line 1 is taken as a title",
        "'127.0.0.1' would get no load",
        "own address",
    ] {
        assert!(checked.stderr.contains(notice), "{checked:?}");
    }
}

/// How quickly is for `bench/run limits` to say.
#[test]
fn input_past_a_limit_is_refused_within_256_mb() {
    for (name, cause, input) in mimd_testkit::oversized_lists() {
        let refused =
            mimd_testkit::check_in_256_mb(env!("CARGO_BIN_EXE_mimd-xdp").as_ref(), &input);
        assert!(refused.status == Some(2) && refused.stderr.contains(cause), "{name}: {refused:?}");
    }
    let paths = vec!["flows = 1024"; 1025];
    run("sim -", &mimd_testkit::one_link("1G", &paths))
        .assert_refused(2, &["at most 1048576 flows"]);
}

#[test]
fn a_mix_is_met_only_if_it_would_be_with_the_largest_frames_lost() {
    let with = |expected: &str| {
        run(&format!("sim - --json --frame-size imix --expect {expected}"), PARKING_LOT)
    };
    let result = with("26kpps").json(0);
    assert!(
        (number(&result, "/delivered_bps") / number(&result, "/delivered_pps") / 8.0
            - 4342.0 / 12.0)
            .abs()
            < 1e-6
    );
    assert!(with("29.9kpps").json(5)["statement"].as_str().unwrap().contains("largest of the mix"));
}

#[test]
fn a_frame_too_small_for_its_headers_is_refused_with_the_size_that_holds_them() {
    for (target, least) in [
        ("2001:db8::7", "84"),
        ("198.19.0.2 proto=stamp", "90"),
        ("2001:db8::7 proto=stamp", "110"),
    ] {
        run("--iface none0 --targets - --frame-size 64", target)
            .assert_refused(2, &[&format!("--frame-size {least} or more")]);
    }
}

#[test]
fn a_start_that_is_past_or_has_no_zone_is_refused() {
    let with =
        |time: &str| run(&format!("--iface none0 --targets - --start-at {time}"), "198.19.0.2");
    with("2020-01-31T12:00:00+01:00").assert_refused(2, &["--start-at was", "give a later time"]);
    assert!(with("2099-01-31T12:00:00").stderr.contains("with its zone"));
}

#[test]
fn hosts_are_arguments_before_those_of_a_list() {
    let checked =
        run("198.19.0.10-11 -c [fe80::2%eth0]:9 --targets - --check", "198.19.0.8/31 max=1MB/s");
    let lines = [
        "198.19.0.10:7862",
        "198.19.0.11:7862",
        "[fe80::2%eth0]:9",
        "198.19.0.8:7862 max=8Mbit",
        "198.19.0.9:7862 max=8Mbit",
    ];
    assert_eq!(checked.stdout.lines().collect::<Vec<_>>(), lines);
    run("64.0.0.0/2 --check", "").assert_refused(2, &["1048576"]);
    assert!(run("--json", "").stderr.contains("<HOST>"));
}

#[test]
fn an_iperf3_habit_works_or_is_told_its_equivalent() {
    assert_eq!(run("sim - -J -t 2 -R", PARKING_LOT).json(0)["elapsed_s"], 2.0);
    for (habit, equivalent) in [
        ("-s", "mimd-xdp reflect"),
        ("-c 198.19.0.2 -b 1G", "--max-rate"),
        ("-c 198.19.0.2 -P8", "flows=8"),
        ("-uc 198.19.0.2", "always UDP"),
        ("reflect -p 9", "--port"),
    ] {
        run(&format!("{habit} --check"), "").assert_refused(2, &["iperf3", equivalent]);
    }
    run("reflekt --socket --allow 198.18.0.0/24", "")
        .assert_refused(2, &["did you mean 'mimd-xdp reflect'?"]);
}
