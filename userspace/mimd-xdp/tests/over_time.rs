//! Runs that follow each other: labels, directories of results, baselines, `history` and Prometheus.

use std::{
    fs,
    os::unix::fs::symlink,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use mimd_testkit::{Finished, Namespace, Run, is_root_or_skips, judges, source};
use serde_json::{Value, json};
use tempfile::TempDir;

/// Two branches, of which `york` has this line.
fn branches(york: &str) -> String {
    format!(
        "[[link]]\nname = 'a'\nqueue = 64\n{york}\n[[link]]\nname = 'b'\nqueue = 64\ncapacity = '20Mbit'\n\
         [[path]]\nname = 'york'\nlinks = ['a']\n[[path]]\nname = 'bath'\nlinks = ['b']\n"
    )
}

const WHOLE: &str = "capacity = '40Mbit'";
const FALLEN: &str = "capacity = '30Mbit'";
const HOURLY: &str = "--gentle --duration auto --output runs/ --baseline runs";

struct Site(TempDir);

impl Site {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn run(&self, arguments: &str, input: &str) -> Finished {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mimd-xdp"));
        Run::start(command.args(arguments.split_whitespace()).current_dir(&self.0), input).finish()
    }

    fn measure(&self, york: &str, options: &str) -> Finished {
        self.run(&format!("sim - {options}"), &branches(york))
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.path().join(file)).unwrap()
    }
}

fn fallen(result: &Value) -> Vec<&Value> {
    let findings = result["findings"].as_array().unwrap().iter();
    let fallen = findings.filter(|finding| finding["kind"] == "below-baseline");
    let mut targets = Vec::from_iter(fallen.map(|finding| &finding["targets"]));
    targets.dedup();
    targets
}

#[test]
fn a_baseline_names_what_fell_and_not_what_was_busy_or_within_the_tolerance() {
    let site = Site::new();
    for _ in 0..3 {
        assert!(fallen(&site.measure(WHOLE, &format!("{HOURLY} --json")).json(0)).is_empty());
    }
    assert_eq!(fs::read_dir(site.0.path().join("runs")).unwrap().count(), 3);
    let compared = |york: &str, options: &str, status| {
        site.measure(york, &format!("--gentle --duration auto --baseline runs --json {options}"))
            .json(status)
    };
    let result = compared(FALLEN, "", 6);
    assert_eq!(fallen(&result), [&json!(["york"])]);
    assert_eq!(judges::validate(&result.to_string()), (true, String::new()));
    assert!(fallen(&compared(FALLEN, "--tolerance 30%", 0)).is_empty());
    assert!(
        fallen(&compared(&format!("{WHOLE}\nother = {{ rate = '25Mbit' }}"), "", 0)).is_empty()
    );
    // A verdict's status comes first.
    assert_eq!(fallen(&compared(FALLEN, "--expect 58Mbit", 4)), [&json!(["york"])]);

    site.measure(WHOLE, "--baseline runs --frame-size 512").assert_refused(2, &["512", "1518"]);
    site.measure(WHOLE, "--baseline runs --reverse").assert_refused(2, &["reverse", "forward"]);
    site.measure(WHOLE, "--baseline nowhere").assert_refused(2, &["nowhere"]);
}

#[test]
fn a_baseline_names_a_target_that_no_longer_answers() {
    let site = Site::new();
    let mut result = site.measure(WHOLE, &format!("{HOURLY} --json")).json(0);
    result["targets"][1]["state"] = "unreachable".into();
    let compared = site.run("report - --baseline runs --json", &result.to_string()).json(6);
    assert_eq!(fallen(&compared), [&json!(["bath"])]);
    assert!(compared["findings"].to_string().contains("No longer answering"), "{compared}");
}

#[test]
fn labels_reach_json_csv_and_prometheus_as_text() {
    let site = Site::new();
    let options =
        "-t 2 --json --csv a.csv --prometheus a.prom --label site==\"n\\,1 --label rack=7";
    assert_eq!(
        site.measure(WHOLE, options).json(0)["labels"],
        json!({"site": "=\"n\\,1", "rack": "7"})
    );
    let (csv, metrics) = (site.read("a.csv"), site.read("a.prom"));
    assert!(csv.contains("label_rack,label_site") && csv.contains("7,\"'=\"\"n\\,1\""), "{csv}");
    judges::assert_metrics(&metrics);
    let mut series = metrics.lines().filter(|line| !line.starts_with('#'));
    assert!(series.all(|line| line.contains("rack=\"7\"")), "{metrics}");
    for (label, words) in [
        ("site", "site=north"),
        ("a-b=1", "letters"),
        ("target=1", "another key"),
        ("a=1 --label a=2", "two values"),
    ] {
        let refused = site.measure(WHOLE, &format!("--label {label}"));
        assert!(refused.status == Some(2) && refused.stderr.contains(words), "{refused:?}");
    }
}

#[test]
fn a_run_that_fails_replaces_the_last_good_figures_with_its_status() {
    let site = Site::new();
    let options = "-t 2 --prometheus a.prom --label site=north";
    site.measure(WHOLE, options);
    assert!(site.read("a.prom").contains("mimd_xdp_last_run_status{site=\"north\"} 0"));
    site.measure("capacity = 'much'", options).assert_refused(2, &["much"]);
    let metrics = site.read("a.prom");
    judges::assert_metrics(&metrics);
    assert!(metrics.contains("mimd_xdp_last_run_status{site=\"north\"} 2"), "{metrics}");
    assert!(
        metrics.contains("last_run_time_seconds") && !metrics.contains("delivered"),
        "{metrics}"
    );
}

#[test]
fn history_reads_old_results_skips_damaged_ones_and_keeps_names_as_text() {
    let site = Site::new();
    let hostile = "<script>alert(1)</script>";
    for york in [WHOLE, WHOLE, FALLEN] {
        site.run(
            &format!("sim - {HOURLY} --label note={hostile}"),
            &branches(york).replace("york", hostile),
        );
    }
    let runs = site.0.path().join("runs");
    fs::copy(source("userspace/mimd-xdp/tests/fixtures/schema-1-demo.json"), runs.join("old.json"))
        .unwrap();
    let damaged = [
        ("cut.json", "{\"schema\": 1, \"targets\": ["),
        ("empty.json", ""),
        ("other.json", "{\"a\": 1}"),
    ];
    damaged.iter().for_each(|(name, text)| fs::write(runs.join(name), text).unwrap());

    let finished = site.run("history runs --html all.html --csv all.csv", "");
    assert_eq!((finished.status, finished.stdout.lines().count()), (Some(0), 5), "{finished:?}");
    assert_eq!(finished.stdout.matches("below-baseline").count(), 1, "{finished:?}");
    assert!(damaged.iter().all(|(name, _)| finished.stderr.contains(name)), "{finished:?}");
    assert_eq!(site.read("all.csv").lines().count(), 5);
    let page = site.read("all.html");
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script>alert"));
    if is_root_or_skips() {
        let shown =
            judges::open_in_chromium(&Namespace::new().unwrap(), &site.0.path().join("all.html"));
        assert!(shown.matches("<svg").count() >= 3 && shown.contains("bath"), "{shown}");
    }
    let refused = site.run("history runs/cut.json", "");
    assert!(refused.status == Some(2) && refused.stderr.contains("no result"), "{refused:?}");
}

#[test]
fn the_alert_rules_pass_their_tests() {
    let mut promtool = Command::new(judges::prometheus("promtool"));
    promtool.args(["test", "rules"]).arg(source("scripts/monitoring/alerts.test.yml"));
    let finished = Run::start(&mut promtool, "").finish();
    assert_eq!(finished.status, Some(0), "{finished:?}");
}

/// The node exporter on `textfiles`, and a Prometheus that scrapes it and has our rules.
fn monitor(host: &Namespace, textfiles: &Path) -> [Run; 2] {
    let configuration = textfiles.join("prometheus.yml");
    let text = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [source("scripts/monitoring/alerts.yml")],
        "scrape_configs": [{"job_name": "node", "static_configs": [{"targets": ["127.0.0.1:9100"]}]}],
    });
    fs::write(&configuration, text.to_string()).unwrap();
    let mut exporter = host.command(judges::prometheus("prometheus-node-exporter"));
    exporter.args([
        "--web.listen-address=127.0.0.1:9100",
        "--collector.disable-defaults",
        "--collector.textfile",
    ]);
    exporter.arg("--collector.textfile.directory").arg(textfiles);
    let mut server = host.command(judges::prometheus("prometheus"));
    server.arg("--web.listen-address=127.0.0.1:9090").arg("--config.file").arg(configuration);
    server.arg("--storage.tsdb.path").arg(textfiles.join("data"));
    [exporter, server].map(|mut command| Run::start(&mut command, ""))
}

#[test]
fn prometheus_scrapes_two_watches_through_a_node_exporter_and_alerts_for_the_one_that_fell() {
    if !is_root_or_skips() {
        return;
    }
    let (textfiles, sites) = (tempfile::tempdir().unwrap(), [Site::new(), Site::new()]);
    for (site, (watch, last)) in sites.iter().zip([("north", FALLEN), ("south", WHOLE)]) {
        for york in [WHOLE, last] {
            site.measure(york, &format!("{HOURLY} --label watch={watch} --prometheus last.prom"));
        }
        symlink(site.0.path().join("last.prom"), textfiles.path().join(format!("{watch}.prom")))
            .unwrap();
    }
    let host = Namespace::new().unwrap();
    let _servers = monitor(&host, textfiles.path());
    let series = |query: &str| {
        let url = format!("http://127.0.0.1:9090/api/v1/query?query={query}");
        let said = Run::start(host.command("curl").args(["-s", "--noproxy", "*", &url]), "")
            .finish()
            .stdout;
        let answer = serde_json::from_str::<Value>(&said).unwrap_or_default();
        answer["data"]["result"].as_array().cloned().unwrap_or_default()
    };
    let began = Instant::now();
    while series("ALERTS").len() < 2 {
        assert!(began.elapsed() < Duration::from_secs(90), "{:?}", series("up"));
        thread::sleep(Duration::from_millis(500));
    }
    assert_eq!(series("node_textfile_scrape_error")[0]["value"][1], "0");
    assert_eq!(series("mimd_xdp_delivered_bytes_per_second").len(), 2);
    let told = |alert: &Value| {
        json!(["alertname", "alertstate", "watch", "target"].map(|key| &alert["metric"][key]))
    };
    let mut alerts = Vec::from_iter(series("ALERTS").iter().map(told));
    alerts.sort_by_key(Value::to_string);
    assert_eq!(
        alerts,
        [
            json!(["MimdXdpBelowBaseline", "firing", "north", null]),
            json!(["MimdXdpTargetBelowBaseline", "firing", "north", "york"])
        ]
    );
}
