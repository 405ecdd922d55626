//! A line each second.

use std::io::{self, Write};

use mimd_core::{
    result::{SenderInfo, Trial},
    units::{FrameSize, format_rate},
};

use super::count;
use crate::sender::{Observer, Progress};

pub struct ProgressLines {
    /// With `--json`, standard output belongs to the document.
    to_stderr: bool,
    frame: FrameSize,
    last: Progress,
}

impl ProgressLines {
    pub fn new(json: bool, frame: FrameSize) -> Self {
        Self { to_stderr: json, frame, last: Progress::default() }
    }

    /// A line that nobody reads is no reason to end a run.
    pub fn say(&self, line: &str) {
        let _ = if self.to_stderr {
            writeln!(io::stderr(), "{line}")
        } else {
            writeln!(io::stdout(), "{line}")
        };
    }
}

impl Observer for ProgressLines {
    fn started(&mut self, sender: &SenderInfo, flows: usize) {
        let queues = sender.queues.len();
        let mode = match sender.queues.iter().filter(|queue| queue.zero_copy).count() {
            0 => "copy mode".to_owned(),
            all if all == queues => "zero-copy mode".to_owned(),
            some => format!("zero-copy mode on {some}, else copy mode"),
        };
        self.say(&format!(
            "Sending {} on {}: {}, {}, {mode}, {} XDP",
            self.frame.frames(),
            sender.iface,
            count(flows, "flow"),
            count(queues, "queue"),
            sender.xdp_mode,
        ));
    }

    fn tried(&mut self, trial: Trial) {
        let Trial { scale, sent_packets, lost_packets, .. } = trial;
        self.say(&format!(
            "Replay at {:.1}%: lost {lost_packets} of {sent_packets} packets",
            100.0 * scale
        ));
    }

    fn progressed(&mut self, progress: Progress) {
        let last = std::mem::replace(&mut self.last, progress);
        let (now, before) = (progress.totals, last.totals);
        let seconds = progress.time - last.time;
        let (acked, lost) = (now.acked - before.acked, now.lost - before.lost);
        let delivered = (acked - lost) / seconds;
        let loss = if acked > 0.0 {
            format!("{:.1}%", 100.0 * (lost / acked).max(0.0))
        } else {
            "-".into()
        };
        self.say(&format!(
            "{:>4} s   sent {:>10}   delivered {:>10} {:>13}   loss {loss:>5}",
            progress.second,
            format_rate((now.sent - before.sent) / seconds, "pps"),
            format_rate(delivered, "pps"),
            format_rate(delivered * self.frame.bits(), "bit/s"),
        ));
    }
}
