//! Several senders, the playbook, and the package.

use std::{fs, process::Command, time::Duration};

use mimd_testkit::{
    Fleet, Machine, Namespace, Network, PARKING_LOT, Run, judges, number, one_link,
};
use serde_json::Value;

use crate::{
    assert_noted, assert_within, expect_at, expect_bound, expect_figure, expect_rate, judged,
    kinds, lab, program,
};

#[test]
fn the_playbook_brackets_the_joint_optimum_and_names_a_sender_that_fails() {
    crate::tries::wait_for_builds();
    lab(|| {
        let mut fleet = Fleet::new(program());
        let (finished, merged, page) = fleet.play("mimd_duration=12 mimd_expect=100kpps");
        // An even split gets two thirds.
        expect_rate(
            &merged,
            "/weighted_pps",
            [0.72, 0.85, 1.02].map(|share| share * Fleet::OPTIMUM),
        );
        if expect_bound(&merged) {
            assert_within(&merged, "/upper_bound_pps", Fleet::OPTIMUM..);
        }
        assert!(page.contains("from 2 senders"), "{}\n{}", merged["notes"], finished.stdout);
        assert!(kinds(&merged).is_empty(), "{}", merged["findings"]);
        assert_eq!(page.contains("<h1>Not met</h1>"), expect_at(&merged, "/verdict", "not-met"));
        assert_eq!(judges::validate(&merged.to_string()), (true, String::new()));

        fleet.machines.remove(1);
        let (finished, merged, page) = fleet.play("mimd_duration=4 mimd_expect=100kpps");
        assert!(finished.status != Some(0) && merged["verdict"] == "inconclusive", "{finished:?}");
        assert_noted(&merged, "the sender 'east' gave no result");
        assert!(page.contains("east (no result)"));
    });
}

fn report(parts: &[&Value], options: &str) -> mimd_testkit::Finished {
    let directory = tempfile::tempdir().unwrap();
    let mut command = Command::new(program());
    for (name, part) in ["a.json", "b.json"].iter().zip(parts) {
        fs::write(directory.path().join(name), part.to_string()).unwrap();
    }
    command
        .args(["report", "--json"])
        .args(&["a.json", "b.json"][..parts.len()])
        .args(options.split_whitespace());
    Run::start(command.current_dir(&directory), "").finish()
}

#[test]
fn a_sender_that_is_out_of_step_or_interrupted_still_merges_and_a_part_alone_is_never_not_met() {
    lab(|| {
        let network = Network::scenario(program(), &PARKING_LOT.replace("15kpps", "3kpps"), 1518);
        let east = network.second_sender();
        let both = |later: f64, interrupt: bool| {
            let now = jiff::Timestamp::now();
            let options = |start: f64| {
                format!(
                    "--duration 5s --expect 50kpps --start-at {}",
                    now + Duration::from_secs_f64(start)
                )
            };
            let mut first = network.send_to("198.19.0.2\n198.19.1.2", &options(1.5));
            let mut command = east.command(program());
            command
                .args("--iface send0 --targets - --json".split(' '))
                .args(options(1.5 + later).split(' '));
            let second = Run::start(&mut command, "198.19.2.2\n198.19.0.2");
            if interrupt {
                first.wait_for_second(2);
                first.signal("SIGTERM");
            }
            [first.finish().json(if interrupt { 143 } else { 5 }), second.finish().json(5)]
        };
        let [a, b] = both(0.02, false);
        assert_eq!(
            (&a["upper_bound"], &a["started_unix_s"]),
            (&Value::Null, &a["settings"]["start_at_unix_s"])
        );
        assert_eq!(report(&[&a], "--expect 1Tbit").json(5)["verdict"], "inconclusive");
        let merged = judged(&report(&[&a, &b], "--expect 4kpps"));
        assert!(merged["verdict"] != "not-met" && kinds(&merged).is_empty(), "{merged}");
        expect_at(&merged, "/verdict", "met");
        // So short a run has not sorted the paths, but both senders together fill both links.
        let [long, left, right, also_long] =
            [0, 1, 2, 3].map(|target| number(&merged, &format!("/targets/{target}/delivered_pps")));
        for short in [left, right] {
            assert!(long + also_long + short < 3100.0, "{merged}");
            expect_figure("a link's load", long + also_long + short, 2600.0..3100.0, &merged);
        }
        let sum = long + left + right + also_long;
        assert_within(&merged, "/delivered_pps", sum - 1.0..sum + 1.0);
        assert_within(&merged, "/elapsed_s", 4.9..4.99);
        assert_eq!(merged["targets"][2]["name"], "b/198.19.2.2");
        let mut slow_clock = b;
        slow_clock["settings"]["start_at_unix_s"] =
            (number(&slow_clock, "/started_unix_s") - 1.0).into();
        report(&[&a, &slow_clock], "")
            .assert_refused(2, &["the clocks of 'a.json' and 'b.json' differ by 0."]);
        report(&[&a, &slow_clock], "--max-skew 1s").json(5);

        let [a, b] = both(0.0, true);
        let merged = report(&[&a, &b], "").json(5);
        assert_noted(&merged, "the sender 'a' was interrupted after 2.");
        expect_rate(&merged, "/delivered_pps", [2000.0, 2500.0, 3060.0]);
    });
}

#[test]
fn parts_that_sent_no_scouts_are_never_not_met() {
    lab(|| {
        // Each sender's one flow gets a quarter of the link, and more flows would get it all.
        let toml = one_link("12kpps", &["", ""]) + "flow_limit = '3kpps'";
        let network = Network::scenario(program(), &toml, 1518);
        let start = jiff::Timestamp::now() + Duration::from_secs(1);
        let options = format!("-t 4 --epsilon 0.2 --beta 0.9 --start-at {start}");
        let runs =
            ["198.19.0.2", "198.19.1.2"].map(|host| network.send_as_nobody(&[host], &options));
        let [a, b] = runs.map(Run::result);
        let merged = report(&[&a, &b], "--expect 11kpps").json(5);
        if expect_bound(&merged) {
            assert!(merged["statement"].as_str().unwrap().contains("could not check"), "{merged}");
        }
    });
}

#[test]
fn the_package_installs_without_a_service_running_and_its_demo_needs_no_checkout_or_compiler() {
    lab(|| {
        let directory = tempfile::tempdir().unwrap();
        let script = "dpkg -i \"$1\" >&2
        test ! -d \"$2\" || mount -t tmpfs gone \"$2\"
        rm -f /usr/bin/clang* /usr/bin/cc /usr/bin/gcc* /usr/local/bin/mimd-xdp
        test -z \"$(find /etc/systemd -name 'mimd*')\"
        if command -v systemd-analyze >&2; then systemd-analyze verify mimd-xdp-reflect.service mimd-xdp-watch@a.timer mimd-xdp-watch@a.service; fi
        zcat /usr/share/man/man1/mimd-xdp.1.gz | man --warnings -l - | grep -q -e --start-at
        bash -c '. /usr/share/bash-completion/completions/mimd-xdp; complete -p mimd-xdp' >&2
        mimd-xdp demo --duration 3s --json
        dpkg --purge mimd-xdp >&2; test ! -e /etc/default/mimd-xdp";
        let (package, checkout) =
            (Machine::package(program(), directory.path()), mimd_testkit::source(""));
        let result = Machine::start(&Namespace::new().unwrap(), script, &[&package, &checkout])
            .finish()
            .json(0);
        expect_rate(&result, "/delivered_pps", [13_000.0, 20_000.0, 30_600.0]);
    });
}
