//! The live view, under tmux.

use std::{fs, thread, time::Duration};

use mimd_testkit::{Network, Terminal, one_link};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use crate::{expect, lab, program};

const SEND: &str = "./mimd-xdp --iface send0 --targets - < list";

fn terminal(network: &Network, list: &str) -> Terminal {
    let terminal = Terminal::open(&network.sender, program());
    fs::write(terminal.directory.path().join("list"), list).unwrap();
    terminal
}

/// The first words of the table's rows.
fn rows(screen: &str) -> Vec<&str> {
    let lines = screen.lines().skip_while(|line| !line.contains("Target")).skip(1);
    lines
        .take_while(|line| !line.contains("q stop"))
        .filter_map(|line| line.split_whitespace().next())
        .collect()
}

/// Waits for the run's end, and checks that the terminal is as it was. Returns the screen.
fn ended_with(terminal: &Terminal, status: u8) -> String {
    let screen = terminal.wait_until(|screen| screen.trim_end().ends_with('$'));
    assert_eq!(terminal.state("#{alternate_on} #{cursor_flag}"), "0 1");
    terminal.enter("s=$?; clear; echo status=$s; stty -a | grep -o ' icanon\\| echo '; echo end=1");
    let said = terminal.wait_for("\nend=1");
    assert!(said.contains(&format!("status={status}\n icanon\n echo")), "{said}");
    screen
}

fn has_colour(terminal: &Terminal) -> bool {
    // 39 only resets the colour.
    terminal.tmux(&["capture-pane", "-p", "-e"]).replace("\x1b[39m", "").contains("\x1b[3")
}

#[test]
fn it_shows_bounds_sorts_follows_a_resize_and_leaves_the_table() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("10kpps", &["", "", ""]), 1518);
        let list = "198.19.0.2 name=b max=300pps\n198.19.1.2 name=c\n198.19.2.2 name=a\x1b]2;x\x07 max=1kpps";
        let terminal = terminal(&network, list);
        let a = "a\\u{1b}]2;x\\u{7}";
        terminal.enter(&format!("{SEND} --duration 14s"));
        let screen = terminal
            .wait_until(|screen| screen.contains(" 6 of 14 s") || screen.contains(" 7 of 14 s"));
        assert!(screen.contains("Queues  0: ") && has_colour(&terminal), "{screen}");
        assert_eq!(rows(&screen), ["b", "c", a]);
        let bound = |screen: &str| {
            screen.split_once("upper bound ")?.1.split_once(" Mbit/s")?.0.parse::<f64>().ok()
        };
        let screen = terminal.wait_for("10 of 14 s");
        assert!(bound(&screen).is_none_or(|mbit| mbit > 121.44), "the link carries that: {screen}");
        expect(bound(&screen).is_some(), "an upper bound", &screen);
        for (keys, order) in [
            ("s", ["c", a, "b"]),
            ("r", ["b", a, "c"]),
            ("sss", [a, "b", "c"]),
            ("s", ["b", "c", a]),
        ] {
            terminal.tmux(&["send-keys", "-l", keys]);
            terminal.wait_until(|screen| rows(screen) == order);
        }
        // The last has room for the result, whatever notes the run gets.
        for (width, height) in [(80, 20), (20, 5), (1, 1), (120, 60)] {
            terminal.tmux(&["resize-window", "-x", &width.to_string(), "-y", &height.to_string()]);
            thread::sleep(Duration::from_millis(300));
            if width >= 80 {
                terminal.wait_until(|screen| {
                    screen.lines().nth(height - 1).is_some_and(|line| line.contains("q stop"))
                });
            }
        }
        let screen = ended_with(&terminal, 0);
        assert!(
            screen.contains("Total ")
                && screen.contains("Limited by")
                && terminal.state("#{pane_title}") != "x",
            "{screen}"
        );
    });
}

#[test]
fn every_way_out_restores_the_terminal_and_prints_the_result() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let terminal = terminal(&network, "198.18.0.2 rate=1kpps");
        for (way, status) in
            [("q", 130), ("C-c", 130), ("SIGTERM", 143), ("SIGQUIT", 131), ("fault", 1)]
        {
            terminal.enter(&format!("NO_COLOR=1 {SEND} --duration 60s"));
            terminal.wait_for("kpps");
            assert!(!has_colour(&terminal));
            match way.parse::<Signal>() {
                Ok(signal) => kill(Pid::from_raw(terminal.job() as i32), signal).unwrap(),
                Err(_) if way == "fault" => network.sender.ip("link delete send0").unwrap(),
                Err(_) => drop(terminal.tmux(&["send-keys", way])),
            }
            assert!(ended_with(&terminal, status).contains("this result is partial"), "{way}");
        }
    });
}

#[test]
fn a_terminal_that_hangs_up_costs_no_result_and_a_pipe_gets_lines() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let terminal = terminal(&network, "198.18.0.2 rate=1kpps");
        terminal.enter(&format!("{SEND} --duration 1s | cat"));
        assert!(ended_with(&terminal, 0).contains("   1 s   sent"));
        terminal.enter(&format!("{SEND} --duration 20s --output saved"));
        terminal.wait_for("kpps");
        terminal.tmux(&["kill-session"]);
        let saved = terminal.directory.path().join("saved");
        let read = |_| {
            fs::read_to_string(&saved)
                .inspect_err(|_| thread::sleep(Duration::from_millis(100)))
                .ok()
        };
        assert!(
            mimd_core::saved::parse_result(&(0..100).find_map(read).unwrap()).unwrap().interrupted
        );
    });
}

#[test]
fn ten_thousand_targets_can_be_paged_and_sorted_at_80_by_24() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let terminal = terminal(&network, &network.many_targets(10_000));
        terminal.enter(&format!("{SEND} --duration 60s --frame-size 64 --max-rate 50kpps"));
        assert_eq!(rows(&terminal.wait_for("1-10 of 10000")).len(), 10);
        terminal.tmux(&["send-keys", "NPage", "Down"]);
        assert_eq!(rows(&terminal.wait_for("12-21 of 10000"))[0], "198.18.1.11");
        terminal.tmux(&["send-keys", "r"]);
        terminal.wait_until(|screen| rows(screen).first() == Some(&"198.18.40.15"));
        terminal.tmux(&["send-keys", "q"]);
        assert!(ended_with(&terminal, 130).contains("Data used"));
    });
}
