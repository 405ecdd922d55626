//! What a run does to someone else on its link.

use std::{path::Path, thread, time::Duration};

use serde_json::Value;

use crate::{Network, Run, number, one_link, output_of};

const PINGS_A_SECOND: u32 = 20;
/// Other traffic has the link to itself for so many seconds first, of which the last few show what it gets alone.
const HEAD_START: usize = 5;
const ALONE: usize = 3;

/// Pings from the sender to host 0.
pub struct Pings(Run, u32);

impl Pings {
    /// For so many `seconds`.
    pub fn start(network: &Network, seconds: u32) -> Self {
        let (count, interval) = (seconds * PINGS_A_SECOND, 1.0 / f64::from(PINGS_A_SECOND));
        let arguments = format!("-n -c {count} -i {interval} -W 3 198.19.0.2");
        Self(Run::start(network.sender.command("ping").args(arguments.split(' ')), ""), count)
    }

    /// The milliseconds of those that came back, shortest first, and how many did not.
    pub fn finish(self) -> (Vec<f64>, usize) {
        let round_trip = |line: &str| line.split_once("time=")?.1.strip_suffix(" ms")?.parse().ok();
        let mut round_trips: Vec<f64> =
            self.0.finish().stdout.lines().filter_map(round_trip).collect();
        round_trips.sort_by(f64::total_cmp);
        let lost = self.1 as usize - round_trips.len();
        (round_trips, lost)
    }
}

/// The packets that host 0 had no room for in its UDP sockets, as when iperf3 is held up for 50 ms.
fn socket_drops(network: &Network) -> f64 {
    let said =
        output_of(network.hosts[0].command("nstat").args(["-asz", "--json", "UdpRcvbufErrors"]));
    number(&serde_json::from_str(&said).unwrap(), "/kernel/UdpRcvbufErrors")
}

/// Someone else's traffic, from iperf3.
#[derive(Debug, Clone, Copy)]
pub enum Company {
    /// UDP at this share of the link.
    Steady(f64),
    /// A download with this congestion control.
    Download(&'static str),
}

/// Pings, and perhaps other traffic, beside a run on a link of 5 kpps.
#[derive(Debug)]
pub struct Bystander {
    /// That of the run.
    pub result: Value,
    /// The round trip that half of the pings stayed under, and nine in ten.
    pub median_ms: f64,
    /// See `median_ms`.
    pub ninth_decile_ms: f64,
    /// Pings without a reply.
    pub lost: usize,
    /// What the other traffic got during the run, as a share of what it got alone.
    pub kept: f64,
    /// The packets that a steady user lost on the line.
    pub others_lost: f64,
}

impl Bystander {
    /// The link's rate.
    pub const PPS: f64 = 5000.0;

    /// Pings throughout a run of `program` for `seconds`, with further `options`, behind 200 ms of buffer.
    pub fn beside(program: &Path, seconds: u32, options: &str) -> Self {
        Self::on(&Self::line(program, "queue = '200ms'"), None, seconds, options)
    }

    /// The link, with these further `keys`.
    pub fn line(program: &Path, keys: &str) -> Network {
        Network::scenario(program, &(one_link(&format!("{}pps", Self::PPS), &[""]) + keys), 1518)
    }

    /// The same on such a `line`, where `company` may have begun before.
    pub fn on(line: &Network, company: Option<Company>, seconds: u32, options: &str) -> Self {
        let others = company.map(|company| {
            let kind = match company {
                Company::Steady(share) => {
                    format!("-u -l 1472 -b {:.0}", share * Self::PPS * 1472.0 * 8.0)
                }
                Company::Download(control) => format!("-C {control}"),
            };
            let head_start = if matches!(company, Company::Steady(_)) { 1 } else { HEAD_START };
            let arguments =
                format!("-c 198.19.0.2 -t {} {kind}", head_start + seconds as usize + 1);
            let server = line.iperf3_server(0);
            let client = Run::start(line.sender.command("iperf3").args(arguments.split(' ')), "");
            thread::sleep(Duration::from_secs(head_start as u64));
            (server, client, head_start)
        });
        let run = line.send(&format!("--duration {seconds}s {options}"));
        let (round_trips, lost) = Pings::start(line, seconds).finish();
        let finished = run.finish();
        let result = finished.json(0);
        let (kept, others_lost) = others.map_or((1.0, 0.0), |(server, _client, head_start)| {
            let report = server.result();
            let each = report["intervals"].as_array().unwrap();
            let mean = |seconds: &[Value]| {
                seconds.iter().map(|second| number(second, "/sum/bits_per_second")).sum::<f64>()
                    / seconds.len() as f64
            };
            let alone = mean(&each[head_start.saturating_sub(ALONE)..head_start]);
            let lost = each
                .iter()
                .filter_map(|second| second["sum"]["lost_packets"].as_f64())
                .fold(0.0, |sum, lost| sum + lost);
            (
                mean(&each[head_start..][..seconds as usize]) / alone,
                (lost - socket_drops(line)).max(0.0),
            )
        });
        let [median_ms, ninth_decile_ms] =
            [5, 9].map(|tenths| round_trips[round_trips.len() * tenths / 10]);
        Self { result, median_ms, ninth_decile_ms, lost, kept, others_lost }
    }
}
