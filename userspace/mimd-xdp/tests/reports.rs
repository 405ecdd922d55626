//! Saved results: reading them, judging them anew, sweeps, the schema, and merging.

use std::{fs, process::Command};

use mimd_testkit::{Finished, PARKING_LOT, Run, judges, number, source};
use serde_json::{Value, json};

fn run(args: &str, input: &str) -> Finished {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mimd-xdp"));
    Run::start(
        command
            .args(args.split_whitespace())
            .current_dir(source("userspace/mimd-xdp/tests/fixtures")),
        input,
    )
    .finish()
}

#[test]
fn a_report_shows_what_the_run_showed() {
    for options in ["--expect 31kpps", "--frame-size imix --confirm", "--sweep --expect 100Mbit"] {
        let (json, table) = (
            run(&format!("sim - --json {options}"), PARKING_LOT),
            run(&format!("sim - {options}"), PARKING_LOT),
        );
        let report = run("report -", &json.stdout);
        assert_eq!((report.status, report.stdout), (table.status, table.stdout));
        assert_eq!(run("report - --json", &json.stdout).stdout, json.stdout);
    }
    run("report -", "{\"schema\": 2}").assert_refused(2, &["schema 2", "upgrade"]);
    run("report -", PARKING_LOT).assert_refused(2, &["not a result", "line 1"]);
}

#[test]
fn results_of_earlier_releases_open_whole() {
    fn assert_kept(old: &serde_json::Value, new: &serde_json::Value) {
        match old {
            serde_json::Value::Object(keys) => {
                keys.iter().for_each(|(key, old)| assert_kept(old, &new[key]))
            }
            serde_json::Value::Array(items) => {
                items.iter().enumerate().for_each(|(index, old)| assert_kept(old, &new[index]))
            }
            _ => assert_eq!(old, new),
        }
    }
    let fixtures: Vec<_> =
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap().collect();
    assert!(!fixtures.is_empty());
    for fixture in fixtures {
        let saved = fs::read_to_string(fixture.unwrap().path()).unwrap();
        assert_eq!(judges::validate(&saved), (true, String::new()));
        let read = run("report - --json", &saved).stdout;
        assert_kept(&serde_json::from_str(&saved).unwrap(), &serde_json::from_str(&read).unwrap());
    }
}

#[test]
fn the_published_schema_is_the_current_one_and_refuses_what_is_no_result() {
    let published = fs::read_to_string(source("docs/result.schema.json")).unwrap();
    assert!(
        run("generate schema", "").stdout == published,
        "run 'mimd-xdp generate schema > docs/result.schema.json'"
    );
    let result = run("sim - --json", PARKING_LOT).json(0);
    for (pointer, wrong) in [("/delivered_pps", Value::Null), ("/targets/0/state", "fine".into())] {
        let mut damaged = result.clone();
        *damaged.pointer_mut(pointer).unwrap() = wrong;
        assert!(!judges::validate(&damaged.to_string()).0, "{pointer}");
    }
}

#[test]
fn a_saved_result_is_judged_as_its_run_would_have_been() {
    for extra in ["", "stop = '3s'"] {
        let toml = format!("{PARKING_LOT}{extra}");
        for expected in ["10kpps", "31kpps", "550Mbit"] {
            let (saved, judged) = (
                run("sim - --json", &toml),
                run(&format!("sim - --json --expect {expected}"), &toml),
            );
            let report = run(&format!("report - --json --expect {expected}"), &saved.stdout);
            assert_eq!((report.status, report.stdout), (judged.status, judged.stdout));
        }
    }
}

#[test]
fn a_sweep_has_the_sizes_of_rfc_2544_and_ends_as_its_worst_run_does() {
    let sweep = run("sim - --sweep --json --expect 100Mbit", PARKING_LOT).json(4);
    let sizes: Vec<f64> = (0..7)
        .map(|index| number(&sweep, &format!("/sweep/{index}/settings/frame_size")))
        .collect();
    assert_eq!(sizes, [64.0, 128.0, 256.0, 512.0, 1024.0, 1280.0, 1518.0]);
    assert_eq!([&sweep["sweep"][0]["verdict"], &sweep["sweep"][6]["verdict"]], ["not-met", "met"]);
    assert!(
        run("sim - --sweep", PARKING_LOT).stdout.contains(&format!(" 1518 |{} 36", "#".repeat(50)))
    );
}

/// A simulated run, saved as if each of its paths had been a sender's only one.
fn parts(toml: &str) -> Vec<Value> {
    let mut settings = mimd_core::plan::Settings::default();
    (settings.start_at, settings.duration) = (Some(2e9), 20.0);
    let whole = json!(
        mimd_core::sim::Simulation::default()
            .run(&mimd_core::scenario::Scenario::parse(toml).unwrap(), &settings)
            .unwrap()
    );
    let part = |index: usize| {
        let mut part = whole.clone();
        (part["targets"], part["flows"]) =
            (json!([whole["targets"][index]]), json!([whole["flows"][index]]));
        part["flows"][0]["target"] = 0.into();
        part
    };
    (0..3).map(part).collect()
}

fn merge(parts: &[Value], options: &str) -> Finished {
    let directory = tempfile::tempdir().unwrap();
    let saved = |(part, name): (&Value, char)| {
        let path = directory.path().join(format!("{name}.json"));
        fs::write(&path, part.to_string()).unwrap();
        format!(" {}", path.display())
    };
    run(
        &format!(
            "report --json {options}{}",
            parts.iter().zip('a'..).map(saved).collect::<String>()
        ),
        "",
    )
}

#[test]
fn merged_parts_bracket_the_joint_optimum_and_allow_for_skew() {
    for (toml, optimum) in [
        (PARKING_LOT, 30_000.0),
        (include_str!("../../../scenarios/valued-parking-lot.toml"), 15_000.0),
    ] {
        let mut parts = parts(toml);
        let bracket = |parts: &[Value], options: &str| {
            let merged = merge(parts, options).json(0);
            let [lower, upper] = ["/weighted_pps", "/upper_bound_weighted_pps"]
                .map(|key| number(&merged, key) / optimum);
            assert!(
                (0.98..1.005).contains(&lower) && (1.0..1.35).contains(&upper),
                "{lower} to {upper}"
            );
            upper
        };
        assert!(
            bracket(&parts, "--max-skew 0") < bracket(&parts, "")
                && bracket(&parts, "") < bracket(&parts, "--max-skew 300ms")
        );
        parts[1]["settings"]["start_at_unix_s"] = json!(2e9 + 0.1);
        bracket(&parts, "");
    }
    let parts = parts(PARKING_LOT);
    let just_under =
        format!("--expect {}pps", 0.995 * number(&merge(&parts, "").json(0), "/delivered_pps"));
    assert!(
        merge(&parts, &just_under).json(5)["statement"]
            .as_str()
            .unwrap()
            .contains("clocks may differ")
    );
    merge(&parts, &format!("{just_under} --max-skew 1ms")).json(0);
    merge(&parts, "--expect 45kpps").json(4);
    let mut slow = parts.clone();
    slow[0]["limited_by"] = "sender".into();
    assert_eq!(merge(&slow, "--expect 45kpps").json(5)["limited_by"], "sender");
    assert!(
        merge(&parts[..2], "--expect 45kpps --missing c").json(5)["statement"]
            .as_str()
            .unwrap()
            .contains("'c' gave no result")
    );
}

#[test]
fn runs_that_are_not_parts_of_one_test_are_refused_by_name() {
    let parts = parts(PARKING_LOT);
    for (pointer, value, cause) in [
        ("/settings/start_at_unix_s", json!(2e9 + 60.0), "do not overlap: they began 60.0 s apart"),
        ("/settings/duration_s", json!(30), "differ in schedule"),
        ("/settings/max_loss", json!(0.1), "differ in schedule"),
        ("/settings/frame_size", json!(64), "differ in frame size"),
        ("/targets/0/value", json!(0.5), "differ in value scale"),
        ("/flows", parts[0]["flows"].clone(), "are the same run"),
    ] {
        let mut other = parts[1].clone();
        other["targets"][0]["name"] = "long".into();
        *other.pointer_mut(pointer).unwrap() = value;
        merge(&[parts[0].clone(), other], "")
            .assert_refused(2, &["a.json' and '", "b.json' ", cause]);
    }
    let mut alone = parts[1].clone();
    alone["settings"]["start_at_unix_s"] = Value::Null;
    merge(&[parts[0].clone(), alone], "")
        .assert_refused(2, &["b.json' was not run with --start-at"]);
}

#[test]
fn parts_that_expected_different_totals_are_inconclusive_until_one_is_given() {
    let expecting = |rates: [Option<f64>; 3]| {
        let mut parts = parts(PARKING_LOT);
        parts
            .iter_mut()
            .zip(rates)
            .for_each(|(part, pps)| part["settings"]["expect_pps"] = json!(pps));
        parts
    };
    merge(&expecting([Some(2e4); 3]), "").json(0);
    for other in [Some(1e4), None] {
        let parts = expecting([Some(2e4), other, Some(2e4)]);
        let statement = merge(&parts, "").json(5)["statement"].to_string();
        assert!(
            statement.contains("not given the same --expect") && statement.contains("20.00 kpps"),
            "{statement}"
        );
        assert_eq!(merge(&parts, "--expect 20kpps").json(0)["verdict"], "met");
    }
}
