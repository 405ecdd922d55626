//! What is shown while a run goes on: plain lines, JSON Lines, or the live view.

use std::io::{self, Write};

use mimd_core::{
    input::printable,
    result::{SenderInfo, Trial},
    settings::{Direction, Settings},
    units::{FrameSize, format_rate},
};
use serde_json::{Value, json};

use super::{
    Destinations, count,
    live::Live,
    words::{percent, sending_mode},
};
use crate::{
    sender::{LiveCounts, Observer, Progress},
    signals::Signals,
};

/// The terminal is as it was once this is dropped.
pub struct Reporter {
    /// With `--json` or `--jsonl`, standard output belongs to programs.
    to_stderr: bool,
    jsonl: bool,
    may_go_live: bool,
    live: Option<Live>,
    signals: Signals,
    frame: FrameSize,
    heading: String,
    direction: Direction,
    /// Whether the other direction has a reporter too.
    is_one_of_two: bool,
    last: Progress,
}

impl Reporter {
    pub fn new(args: &Destinations, signals: &Signals) -> Self {
        let to_stderr = args.json || args.jsonl;
        Self {
            to_stderr,
            jsonl: args.jsonl,
            may_go_live: !to_stderr && !args.plain && Live::is_possible(),
            live: None,
            signals: signals.clone(),
            frame: FrameSize::default(),
            heading: String::new(),
            direction: Direction::Forward,
            is_one_of_two: false,
            last: Progress::default(),
        }
    }

    /// One for each of the `ways` that run at once. The live view has room for one only.
    pub fn for_each(ways: &[Settings], args: &Destinations, signals: &Signals) -> Vec<Self> {
        let (is_one_of_two, new) = (ways.len() > 1, || Self::new(args, signals));
        let may_go_live = new().may_go_live && !is_one_of_two;
        let reporter =
            |way: &Settings| Self { direction: way.direction, is_one_of_two, may_go_live, ..new() };
        ways.iter().map(reporter).collect()
    }

    /// A line that nobody reads is no reason to end a run.
    pub fn say(&self, line: &str) {
        let _ = if self.to_stderr {
            writeln!(io::stderr(), "{line}")
        } else {
            writeln!(io::stdout(), "{line}")
        };
    }

    /// The load of a mesh begins.
    pub fn started_mesh(&mut self, hosts: usize, flows: usize, size: FrameSize) {
        (self.frame, self.last) = (size, Progress::default());
        self.announce(
            &format!(
                "Sending {} among {}: {}",
                size.frames(),
                count(hosts, "host"),
                count(flows, "flow")
            ),
            json!({ "event": "start", "frame_size": size, "flows": flows, "hosts": hosts }),
        );
    }

    fn verb(&self) -> &'static str {
        if self.direction == Direction::Forward { "Sending" } else { "Receiving" }
    }

    fn announce(&self, line: &str, mut event: Value) {
        if self.jsonl {
            event["direction"] = json!(self.direction);
            let _ = writeln!(io::stdout(), "{event}");
        } else if self.is_one_of_two {
            self.say(&format!("{}  {line}", self.direction));
        } else if self.live.is_none() {
            self.say(line);
        }
    }
}

impl Observer for Reporter {
    fn started(&mut self, sender: &SenderInfo, flows: usize, size: FrameSize) {
        (self.frame, self.last) = (size, Progress::default());
        self.heading = format!("{} on {}", self.frame.frames(), printable(&sender.iface));
        let (verb, mode) = (self.verb(), sending_mode(sender, self.direction));
        self.announce(
            &format!("{verb} {}: {}, {mode}", self.heading, count(flows, "flow")),
            json!({ "event": "start", "frame_size": self.frame, "flows": flows, "sender": sender }),
        );
    }

    fn wants_counts(&self) -> bool {
        self.may_go_live
    }

    fn follow(&mut self, counts: LiveCounts) {
        let reverse = if self.direction == Direction::Reverse { ", reverse" } else { "" };
        self.live = Live::start(counts, format!("{}{reverse}", self.heading), self.signals.clone())
            .inspect_err(|error| log::warn!("notice: no live view ({error})"))
            .ok();
    }

    fn finished(&mut self) {
        self.live = None;
    }

    fn tried(&mut self, trial: Trial) {
        let Trial { scale, sent_packets, lost_packets, .. } = trial;
        self.announce(
            &format!(
                "Replay at {:.1}%: lost {lost_packets} of {sent_packets} packets",
                100.0 * scale
            ),
            json!({ "event": "trial", "trial": trial }),
        );
    }

    fn progressed(&mut self, progress: Progress) {
        let last = std::mem::replace(&mut self.last, progress);
        let (now, before) = (progress.totals, last.totals);
        let seconds = progress.time - last.time;
        let (acked, lost) = (now.acked - before.acked, now.lost - before.lost);
        let (sent, delivered) = ((now.sent - before.sent) / seconds, (acked - lost) / seconds);
        let (bps, loss) =
            (delivered * self.frame.bits(), (acked > 0.0).then(|| (lost / acked).max(0.0)));
        self.announce(
            &format!(
                "{:>4} s   sent {:>10}   delivered {:>10} {:>13}   loss {:>5}",
                progress.second,
                format_rate(sent, "pps"),
                format_rate(delivered, "pps"),
                format_rate(bps, "bit/s"),
                percent(loss),
            ),
            json!({ "event": "progress", "second": progress.second, "sent_pps": sent, "delivered_pps": delivered, "delivered_bps": bps, "loss": loss }),
        );
    }
}
