//! Pages, CSV, metrics, JSON Lines and the schema, from real runs and before other projects' tools.

use std::{env, fs, path::Path, process::Command, thread, time::Duration};

use mimd_testkit::{Network, PARKING_LOT, Run, judges, number, one_link, output_of, racks};
use serde_json::Value;

use crate::{assert_sound, expect, expect_rate, expect_within, lab, program};

const NAMES: [&str; 3] = [
    "<script>alert(1)</script><img/src=//198.18.0.9/x>",
    "=HYPERLINK(\"a\",'b');+1",
    "red\x1b[31m\\n\u{202e}",
];

/// `MIMD_XDP_SCREENSHOTS` names a directory that keeps them.
fn open(network: &Network, page: &Path) -> String {
    let document = judges::open_in_chromium(&network.sender, page);
    for path in ["png", "pdf"].map(|extension| page.with_extension(extension)) {
        if let Some(directory) = env::var_os("MIMD_XDP_SCREENSHOTS") {
            fs::copy(&path, Path::new(&directory).join(path.file_name().unwrap())).unwrap();
        }
    }
    for active in ["<script", "<img", "<link", " href=", " src=", "url("] {
        assert!(!document.contains(active), "{active}");
    }
    let order = ["<h1>", "<svg", "<h2>Settings", "<h2>Method", "assumes</h2>"]
        .map(|part| document.find(part).unwrap());
    assert!(order.is_sorted());
    document
}

#[test]
fn maps_of_three_and_of_two_hundred_targets_are_drawn_with_names_as_text() {
    lab(|| {
        let (network, directory) = (Network::pair(program(), 1), tempfile::tempdir().unwrap());
        let named = |toml: String, (old, new): (&str, &str)| {
            toml.replace(&format!("\"{old}\""), &Value::from(new).to_string())
        };
        let hostile =
            ["long", "left", "right"].into_iter().zip(NAMES).fold(PARKING_LOT.to_owned(), named);
        for (name, toml, links) in [("map-3.html", hostile, 2), ("map-200.html", racks(10, 20), 9)]
        {
            let page = directory.path().join(name);
            Run::start(
                Command::new(program()).args(["sim", "-", "--map", "--json", "--html"]).arg(&page),
                &toml,
            )
            .result();
            let document = open(&network, &page);
            assert_eq!(document.matches("<g class=\"link").count(), links);
            assert!(
                document.contains("<g class=\"link full")
                    && !document.contains(['\x1b', '\u{202e}'])
            );
        }
    });
}

#[test]
fn names_stay_text_in_every_view_of_three_targets() {
    lab(|| {
        let (network, directory) = (
            Network::scenario(program(), &one_link("5kpps", &["", "", ""]), 1518),
            tempfile::tempdir().unwrap(),
        );
        let list: String = NAMES
            .iter()
            .enumerate()
            .map(|(host, name)| format!("198.19.{host}.2 name={name}\n"))
            .collect();
        let mut command = network.sender.command(program());
        command.args("--iface send0 --targets - --duration 4s --expect 4kpps --output r.json --csv r.csv --prometheus r.prom".split(' '));
        let finished = Run::start(command.current_dir(&directory), &list).finish();
        assert!(matches!(finished.status, Some(0 | 5)), "{finished:?}");
        let is_met = expect(finished.status == Some(0), "\"met\"", &finished.stdout);
        let mut report = Command::new(program());
        report.args("report r.json --html three.html".split(' ')).current_dir(&directory);
        let reported = Run::start(&mut report, "").finish();
        assert_eq!(reported.status, finished.status);
        let read = |name: &str| fs::read_to_string(directory.path().join(name)).unwrap();
        for text in [
            &finished.stdout,
            &reported.stdout,
            &read("r.csv"),
            &read("r.prom"),
            &read("three.html"),
        ] {
            assert!(!text.contains(['\x1b', '\u{202e}']) && text.contains("u{1b}[31m"), "{text}");
        }

        let document = open(&network, &directory.path().join("three.html"));
        assert!(document.contains("&lt;script&gt;alert(1)"));
        assert_eq!(document.contains("<h1>Met</h1>"), is_met);
        let has_map = expect(document.contains("<h2>Links"), "a map", read("r.json"));
        assert_eq!(document.matches("<svg").count(), 4 + usize::from(has_map));
        let rows: Vec<_> = csv::Reader::from_reader(read("r.csv").as_bytes())
            .into_records()
            .map(Result::unwrap)
            .collect();
        assert_eq!([&rows[0][0], &rows[1][0]], [NAMES[0], "'=HYPERLINK(\"a\",'b');'+1"]);
        let result: Value = serde_json::from_str(&read("r.json")).unwrap();
        assert_eq!(
            (rows[2][6].parse(), &result["targets"][2]["name"]),
            (Ok(number(&result, "/targets/2/delivered_pps")), &NAMES[2].into())
        );
        judges::assert_metrics(&read("r.prom"));
        let met = "mimd_xdp_verdict{frame_size=\"1518\",verdict=\"met\"} 1\n";
        assert_eq!(read("r.prom").contains(met), is_met);
        assert_eq!(judges::validate(&read("r.json")), (true, String::new()));
    });
}

#[test]
fn a_page_of_a_thousand_targets_stays_small_and_lists_them_all() {
    lab(|| {
        let (network, directory) = (Network::pair(program(), 1), tempfile::tempdir().unwrap());
        let (list, page) = (network.many_targets(1000), directory.path().join("thousand.html"));
        let list: String = list
            .lines()
            .zip(0..)
            .map(|(line, n)| format!("{line} max={}pps\n", 20 + n % 97))
            .collect();
        network.send_to(&list, &format!("--duration 5s --html {}", page.display())).result();
        let document = open(&network, &page);
        assert!(document.len() < 600_000 && document.contains(">198.18.4.231<"));
        assert_eq!(document.matches("<svg").count(), 4);
    });
}

#[test]
fn json_lines_come_while_the_run_goes_on_and_end_with_the_result() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let mut command = network.sender.command(program());
        let mut run = Run::start(
            command.args("--iface send0 --targets - --duration 60s --jsonl".split(' ')),
            "198.18.0.2 rate=1kpps",
        );
        run.wait_for("\"second\":2");
        run.signal("SIGINT");
        let lines: Vec<Value> =
            run.finish().stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!(
            [&lines[0]["event"], &lines[1]["event"], &lines.last().unwrap()["event"]],
            ["start", "progress", "result"]
        );
        expect_within(&lines[2], "/delivered_pps", 700.0..1300.0);
        assert_eq!(
            judges::validate(&lines.last().unwrap()["result"].to_string()),
            (true, String::new())
        );
    });
}

#[test]
fn a_sweep_finds_a_links_bit_rate_at_each_size() {
    lab(|| {
        let (network, directory) = (
            Network::scenario(program(), &one_link("10Mbit", &[""]), 1518),
            tempfile::tempdir().unwrap(),
        );
        let page = directory.path().join("sweep.html");
        let sweep = network
            .send(&format!("--sweep 256,512,1518 --duration 3s --html {}", page.display()))
            .result();
        for (run, size) in [256.0, 512.0, 1518.0].into_iter().enumerate() {
            assert_eq!(number(&sweep, &format!("/sweep/{run}/settings/frame_size")), size);
            assert_sound(network.scenario.as_ref().unwrap(), &sweep["sweep"][run]);
            expect_rate(&sweep, &format!("/sweep/{run}/delivered_bps"), [7e6, 8.7e6, 10.4e6]);
        }
        assert_eq!(open(&network, &page).matches("<svg").count(), 2);
        assert_eq!(judges::validate(&sweep.to_string()), (true, String::new()));

        let options =
            format!("--sweep 1518,9000 --duration 5s --expect 1Mbit --html {}", page.display());
        assert_eq!(network.send(&options).finish().json(2)["skipped"][0], "9000");
        assert!(
            fs::read_to_string(page).unwrap().contains("<h1>Inconclusive at 1 of 2 frame sizes")
        );
    });
}

#[test]
fn a_reflectors_metrics_are_off_by_default_and_count_what_a_sender_delivered() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        assert_eq!(output_of(network.hosts[0].command("ss").arg("-Hltn")), "");
        for front in ["--iface reflect0", "--socket"] {
            network.reflect_with(0, &format!("{front} --metrics 198.18.0.2:9862"));
            let delivered = number(
                &network.send_to("198.18.0.2 rate=1kpps", "--duration 1500ms").result(),
                "/packets/delivered",
            );
            // Served in turn, clients that say nothing would hold the next one up for longer than it waits.
            let connect = || Ok(std::net::TcpStream::connect("198.18.0.2:9862")?);
            let _silent = [(); 8].map(|()| network.sender.enter(connect).unwrap());
            thread::sleep(Duration::from_millis(1500));
            let get = |path: &str| {
                output_of(network.sender.command("curl").args([
                    "-sS",
                    "--noproxy",
                    "*",
                    "-m",
                    "10",
                    &format!("http://198.18.0.2:9862{path}"),
                ]))
            };
            let metrics = get("/metrics");
            judges::assert_metrics(&metrics);
            for line in [
                &format!("received_packets_total {delivered}"),
                "flows 0",
                "handshake_replies_total{reply=\"accept\"} 2",
            ] {
                assert!(
                    metrics.contains(&format!("\nmimd_xdp_reflector_{line}\n")),
                    "{line} in {metrics}"
                );
            }
            assert_eq!(get("/other"), "Try GET /metrics\n");
        }
    });
}
