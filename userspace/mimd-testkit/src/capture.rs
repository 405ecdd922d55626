//! tshark as an independent judge of frames.

use std::{process::Command, thread, time::Duration};

use crate::{Namespace, Run};

/// The severity of a remark that finds no fault, as on a source port that traceroute uses too.
const CHAT: &str = "2097152";

/// A running tshark.
pub struct Capture(Run);

impl Capture {
    /// Captures UDP on `iface`, and notes tshark's `fields` of each frame.
    pub fn start(namespace: &Namespace, iface: &str, fields: &[&str]) -> Self {
        let mut tshark = namespace.command("tshark");
        let mut run =
            Self::judge(tshark.args(["-i", iface, "-B", "32", "-a", "duration:200"]), fields);
        run.wait_for("Capture started");
        Self(run)
    }

    /// Reads `frames` that were never on a wire, and returns as [`Self::valid_frames`] does.
    pub fn of_frames(frames: &[Vec<u8>], fields: &[&str]) -> Vec<String> {
        // A pcap header for Ethernet, then each frame behind a time of zero and its length, twice.
        let words =
            |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<u8>>();
        let mut pcap = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65535, 1]);
        for frame in frames {
            pcap.extend(words(&[0, 0, frame.len() as u32, frame.len() as u32]).iter().chain(frame));
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, pcap).unwrap();
        valid(
            &Self::judge(Command::new("tshark").arg("-r").arg(file.path()), fields).finish().stdout,
        )
    }

    fn judge(tshark: &mut Command, fields: &[&str]) -> Run {
        tshark
            .args("-l -n -T fields -d udp.port==7862,data -d udp.port==862,twamp.test".split(' '));
        tshark.args(["-Y", "udp && !icmp && !icmpv6"]);
        tshark.args("-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE".split(' '));
        let checks =
            ["ip.checksum.status", "udp.checksum.status", "_ws.expert.severity", "frame.len"];
        tshark.args(checks.iter().chain(fields).flat_map(|field| ["-e", field]));
        Run::start(tshark, "")
    }

    /// Ends the capture, and fails if tshark objects to any frame. Returns each frame's length and
    /// fields, with tabs between them.
    pub fn valid_frames(self) -> Vec<String> {
        // Frames reach tshark in batches, and it has no way to say that it has seen the last.
        let mut seen = usize::MAX;
        while std::mem::replace(&mut seen, self.0.printed()) != seen {
            thread::sleep(Duration::from_millis(1200));
        }
        self.0.signal("SIGTERM");
        valid(&self.0.finish().stdout)
    }
}

/// IPv6 has no header checksum.
fn valid(lines: &str) -> Vec<String> {
    let rest = |line: &str| {
        let udp = line.strip_prefix('1').unwrap_or(line).strip_prefix("\t1\t");
        let rest = udp.and_then(|udp| udp.strip_prefix(CHAT).unwrap_or(udp).strip_prefix('\t'));
        rest.unwrap_or_else(|| panic!("tshark objects to {line}")).to_owned()
    };
    lines.lines().map(rest).collect()
}
