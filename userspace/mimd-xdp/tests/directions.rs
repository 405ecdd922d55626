//! `--reverse` and `--bidirectional` in the simulator and in every view. Runs are seeded.

use std::fs;

use mimd_testkit::{
    ASYMMETRIC_LINE, Finished, PARKING_LOT, Run, judges, number, reference_scenarios,
};

fn run(args: &str, input: &str) -> Finished {
    Run::words(env!("CARGO_BIN_EXE_mimd-xdp"), args, input)
}

#[test]
fn the_way_back_has_the_same_optimum_and_bounds_that_hold() {
    for reference in reference_scenarios().iter().filter(|reference| reference.fits_lab()) {
        let result = run("sim - -R -J", &reference.toml).json(0);
        let share = |key: &str| number(&result, key) / reference.optimum;
        assert_eq!(result["direction"], "reverse");
        assert!((0.96..1.005).contains(&share("/weighted_pps")), "{}", reference.name);
        assert!(share("/upper_bound_weighted_pps") >= 1.0, "{}", reference.name);
    }
    assert_eq!(run("sim - -J", PARKING_LOT).json(0)["direction"], "forward");
    assert!(run("sim - -R --expect 20kpps", PARKING_LOT).stdout.contains("from 3 targets at once"));
}

#[test]
fn each_way_gets_its_own_rates_and_the_worse_verdict_is_the_status() {
    for (options, status, verdicts) in [
        ("--expect 1800pps", 0, ["met", "met"]),
        ("--expect 1800pps:14kpps", 4, ["met", "not-met"]),
        ("--expect 3kpps:11kpps", 4, ["not-met", "met"]),
        ("--expect 1kpps:11kpps --max-rate 1500pps:5kpps", 5, ["met", "inconclusive"]),
    ] {
        let both =
            run(&format!("sim - --bidirectional -J {options}"), ASYMMETRIC_LINE).json(status);
        assert_eq!(
            both.as_object().unwrap().keys().collect::<Vec<_>>(),
            ["forward", "reverse", "schema"]
        );
        assert_eq!([&both["forward"]["verdict"], &both["reverse"]["verdict"]], verdicts);
        let optima = ["forward", "reverse"].map(|way| number(&both[way], "/optimum_weighted_pps"));
        assert_eq!(optima.map(f64::round), [2000.0, 12_000.0]);
    }
}

#[test]
fn a_result_of_both_ways_opens_again_and_shows_in_every_view() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name).display().to_string();
    for options in ["--expect 1800pps:14kpps", "--sweep 128,1518"] {
        let saved = run(&format!("sim - --bidir -J {options}"), ASYMMETRIC_LINE).stdout;
        assert_eq!(judges::validate(&saved), (true, String::new()));
        assert_eq!(run("report - -J", &saved).stdout, saved);

        let files = format!("--html {} --csv {} --prometheus {}", path("h"), path("c"), path("p"));
        let shown = run(&format!("report - --expect 1kpps:10kpps {files}"), &saved);
        assert_eq!(shown.status, Some(0));
        let [page, csv, metrics] =
            ["h", "c", "p"].map(|name| fs::read_to_string(path(name)).unwrap());
        for view in [&shown.stdout, &page] {
            assert!(
                view.contains("Forward: load to the targets")
                    && view.contains("Reverse: load from the targets")
            );
        }
        assert!(
            csv.lines().nth(1).unwrap().ends_with(",forward,,,,,,")
                && csv.ends_with(",reverse,,,,,,\n")
        );
        judges::assert_metrics(&metrics);
        let totals = metrics
            .lines()
            .filter(|line| line.starts_with("mimd_xdp_delivered_packets") && line.contains("1518"));
        assert_eq!(
            totals.map(|line| line.contains("direction=\"reverse\"")).collect::<Vec<_>>(),
            [false, true]
        );

        let halved = saved.replacen("\"reverse\":", "\"sideways\":", 1);
        run("report -", &halved).assert_refused(2, &["lacks the reverse direction"]);
        run("report - --missing b", &saved).assert_refused(2, &["both directions"]);
    }
}

#[test]
fn options_that_clash_with_a_direction_are_refused() {
    let with = |key: &str| {
        ASYMMETRIC_LINE.replace("links = ['line']", &format!("links = ['line'], {key}"))
    };
    run("sim - --expect 1kpps:2kpps", ASYMMETRIC_LINE)
        .assert_refused(2, &["is for --bidirectional"]);
    run("sim - --bidirectional", &with("expect = '1kpps'"))
        .assert_refused(2, &["one direction at a time"]);
    run("sim - --reverse", &with("hops = 1")).assert_refused(2, &["hops=", "--reverse"]);
    run("reflect --allow-reverse", "").assert_refused(2, &["--key-file", "--allow PREFIX"]);
    for options in
        ["--bidirectional --map", "--bidirectional -R", "--bidirectional --expect 1kpps:"]
    {
        assert_eq!(run(&format!("sim - {options}"), ASYMMETRIC_LINE).status, Some(2), "{options}");
    }
}
