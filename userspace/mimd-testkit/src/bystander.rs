//! What a run does to someone else on its link.

use std::{path::Path, thread};

use serde_json::Value;

use crate::{Network, one_link};

const PINGS_A_SECOND: u32 = 20;

/// Pings beside a run on a link of 5 kpps with 200 ms of buffer.
#[derive(Debug)]
pub struct Bystander {
    /// That of the run.
    pub result: Value,
    /// The round trip that nine pings in ten stayed under.
    pub ninth_decile_ms: f64,
    /// Pings without a reply.
    pub lost: usize,
}

impl Bystander {
    /// The link's rate.
    pub const PPS: f64 = 5000.0;

    /// Pings throughout a run of `program` for `seconds`, with further `options`.
    pub fn beside(program: &Path, seconds: u32, options: &str) -> Self {
        let toml = one_link(&format!("{}pps", Self::PPS), &[""]) + "queue = '200ms'";
        let (network, pings) = (Network::scenario(program, &toml, 1518), seconds * PINGS_A_SECOND);
        let mut ping = network.sender.command("ping");
        let interval = 1.0 / f64::from(PINGS_A_SECOND);
        ping.args(format!("-n -c {pings} -i {interval} -W 1 198.19.0.2").split(' '));
        let run = network.send(&format!("--duration {seconds}s {options}"));
        let pinging = thread::spawn(move || ping.output().unwrap());
        let (result, said) = (run.result(), pinging.join().unwrap().stdout);
        let round_trip = |line: &str| line.split_once("time=")?.1.strip_suffix(" ms")?.parse().ok();
        let mut round_trips: Vec<f64> =
            String::from_utf8_lossy(&said).lines().filter_map(round_trip).collect();
        round_trips.sort_by(f64::total_cmp);
        let ninth_decile_ms = round_trips[round_trips.len() * 9 / 10];
        Self { result, ninth_decile_ms, lost: pings as usize - round_trips.len() }
    }
}
