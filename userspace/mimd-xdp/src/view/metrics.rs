//! The result as Prometheus metrics, in its base units: bytes, seconds and ratios.

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Write},
};

use jiff::Timestamp;
use mimd_core::{
    input::printable,
    result::{Finding, HostResult, MapLink, RunResult, State, TargetResult, Verdict},
    saved::{Document, Saved},
    settings::Direction,
};
use prometheus::{Gauge as Plain, GaugeVec, Opts, Registry, TextEncoder, proto::MetricFamily};

use super::{conclusions, words};
use crate::exit::Exit;

/// The labels that series have of their own.
const OWN_LABELS: [&str; 8] =
    ["frame_size", "direction", "target", "link", "host", "kind", "verdict", "limit"];

/// A name, its help, and its figure where there is one.
type Gauge<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const OF_RUN: [Gauge<RunResult>; 13] = [
    (
        "below_baseline",
        "Whether anything has fallen since earlier runs, or no longer answers.",
        |run| {
            run.baseline.as_ref()?;
            Some(run.findings.iter().any(|finding| finding.kind == Finding::BELOW_BASELINE).into())
        },
    ),
    ("even_bytes_per_second", "The most that every path of a mesh got at once.", |run| {
        Some(run.even_bps? / 8.0)
    }),
    ("start_time_seconds", "When the load began.", |run| run.started_unix_s),
    ("elapsed_seconds", "How long the load lasted.", |run| Some(run.elapsed_s)),
    ("held_seconds", "For how long the total was seen to hold.", |run| run.held_s),
    ("interrupted", "Whether the run ended early.", |run| Some(u8::from(run.interrupted).into())),
    ("delivered_packets_per_second", "The total that arrived.", |run| {
        Some(run.rates.delivered_pps)
    }),
    ("delivered_bytes_per_second", "The same in Ethernet frames.", |run| {
        Some(run.rates.delivered_bps / 8.0)
    }),
    ("upper_bound_bytes_per_second", "The most that was available.", |run| {
        Some(run.upper_bound_bps? / 8.0)
    }),
    ("lower_bound_weighted_packets_per_second", "Value times delivered rate.", |run| {
        Some(run.weighted_pps)
    }),
    ("upper_bound_weighted_packets_per_second", "The most that this could be.", |run| {
        run.upper_bound_weighted_pps
    }),
    ("map_complete", "Whether the map explains the total and each target's own capacity.", |run| {
        Some(u8::from(run.map.as_ref()?.complete).into())
    }),
    ("expected_bytes_per_second", "What the verdict is about.", |run| {
        Some(run.settings.expect_pps? * run.settings.frame_size.bits() / 8.0)
    }),
];

const OF_TARGET: [Gauge<TargetResult>; 15] = [
    ("target_busy", "Whether others were using its line.", |target| target.busy.map(f64::from)),
    ("target_idle_rtt_seconds", "Its round trip without load.", |target| {
        Some(target.latency?.idle_ms / 1e3)
    }),
    (
        "target_loaded_rtt_seconds",
        "The same in the queue of a load that fills the buffer.",
        |target| Some(target.latency?.loaded_ms / 1e3),
    ),
    ("target_bystander_rtt_seconds", "The same on a light flow beside that load.", |target| {
        Some(target.latency?.bystander_ms? / 1e3)
    }),
    ("target_up", "Whether it was measured throughout.", |target| {
        Some(u8::from(target.state == State::Ok).into())
    }),
    ("target_delivered_packets_per_second", "Its share of the total.", |target| {
        Some(target.rates.delivered_pps)
    }),
    ("target_delivered_bytes_per_second", "The same in Ethernet frames.", |target| {
        Some(target.rates.delivered_bps / 8.0)
    }),
    ("target_expected_packets_per_second", "Its own contract.", |target| target.expect_pps),
    ("target_alone_packets_per_second", "What it gets alone.", |target| target.alone_pps),
    (
        "target_prefix_packets_per_second",
        "The estimate of what reached its hops= router.",
        |target| target.prefix_pps,
    ),
    ("target_loss_ratio", "Its loss under load.", |target| words::loss(&target.rates)),
    ("target_background_loss_ratio", "Its loss at low load.", |target| target.background_loss),
    ("target_rtt_min_seconds", "Its shortest round trip.", |target| {
        Some(target.samples?.rtt_min_ms / 1e3)
    }),
    ("target_rtt_median_seconds", "Its median round trip.", |target| {
        Some(target.samples?.rtt_median_ms / 1e3)
    }),
    ("target_rtt_p99_seconds", "Its 99th percentile.", |target| {
        Some(target.samples?.rtt_p99_ms / 1e3)
    }),
];

const OF_HOST: [Gauge<HostResult>; 4] = [
    ("host_up", "Whether it was measured throughout.", |host| {
        Some(u8::from(host.state == State::Ok).into())
    }),
    ("host_out_bytes_per_second", "What its port sends.", |host| Some(host.out_bps? / 8.0)),
    ("host_in_bytes_per_second", "What its port receives.", |host| Some(host.in_bps? / 8.0)),
    ("host_not_met", "Whether its port was shown to fall short of its contract.", |host| {
        Some(u8::from(host.verdict? == Verdict::NotMet).into())
    }),
];

const OF_LINK: [Gauge<MapLink>; 5] = [
    ("link_capacity_packets_per_second", "What it carried when full.", |link| {
        Some(link.capacity_pps)
    }),
    ("link_capacity_bytes_per_second", "The same in Ethernet frames.", |link| {
        Some(link.capacity_bps / 8.0)
    }),
    ("link_load_packets_per_second", "What the result's rates put on it.", |link| {
        Some(link.load_pps)
    }),
    ("link_full", "Whether those fill it.", |link| Some(u8::from(link.full).into())),
    ("link_price", "What one more packet a second there adds to the total.", |link| link.price),
];

/// Refuses a key that Prometheus would, or that some series has already.
pub fn check_label_key(key: &str) -> anyhow::Result<()> {
    let is_word = key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    anyhow::ensure!(
        is_word && key.starts_with(|first: char| !first.is_ascii_digit()) && !key.starts_with("__"),
        "a key has letters, digits and _, and begins with a letter, such as site=north"
    );
    anyhow::ensure!(
        !OWN_LABELS.contains(&key),
        "metrics have a label '{key}' of their own; choose another key"
    );
    Ok(())
}

/// Writes when a run ended and with which `status`, and the figures of its `document` if it has one.
pub(super) fn write(
    document: Option<&Document>,
    labels: &BTreeMap<String, String>,
    status: Exit,
    out: &mut dyn Write,
) -> io::Result<()> {
    // A saved result may hold any key.
    let labels = labels.iter().filter(|(key, _)| check_label_key(key).is_ok());
    let labels = labels.map(|(key, value)| (key.clone(), printable(value))).collect();
    out.write_all(encode(document, &labels, status).map_err(io::Error::other)?.as_bytes())
}

fn registry(labels: HashMap<String, String>) -> prometheus::Result<Registry> {
    Registry::new_custom(Some("mimd_xdp".into()), Some(labels).filter(|labels| !labels.is_empty()))
}

fn encode(
    document: Option<&Document>,
    labels: &HashMap<String, String>,
    status: Exit,
) -> prometheus::Result<String> {
    let (registry, runs) =
        (registry(labels.clone())?, document.map(Document::runs).unwrap_or_default());
    let ended =
        runs.iter().filter_map(|run| Some(run.started_unix_s? + run.elapsed_s)).reduce(f64::max);
    for (name, help, figure) in [
        (
            "last_run_time_seconds",
            "When the last run ended, with a result or without.",
            ended.unwrap_or(Timestamp::now().as_duration().as_secs_f64()),
        ),
        ("last_run_status", "The exit status of the last run.", status.status().into()),
    ] {
        let gauge = Plain::new(name, help)?;
        gauge.set(figure);
        registry.register(Box::new(gauge))?;
    }
    let named = |family: MetricFamily| (family.name().to_owned(), family);
    let mut all: BTreeMap<String, MetricFamily> =
        registry.gather().into_iter().map(named).collect();
    for saved in document.into_iter().flat_map(Document::ways) {
        for mut family in gather(saved, labels.clone())? {
            match all.get_mut(family.name()) {
                Some(earlier) => earlier.mut_metric().extend(family.take_metric()),
                None => drop(all.insert(family.name().into(), family)),
            }
        }
    }
    TextEncoder::new().encode_to_string(&Vec::from_iter(all.into_values()))
}

/// Forward series have no label for that, so that they stay the ones that dashboards know.
fn gather(
    saved: &Saved,
    mut labels: HashMap<String, String>,
) -> prometheus::Result<Vec<MetricFamily>> {
    let (runs, direction) = (saved.runs(), saved.direction());
    labels.extend(
        (direction == Direction::Reverse).then(|| ("direction".into(), direction.to_string())),
    );
    let registry = registry(labels)?;
    let gauge = |name: &str, help: &str, label: Option<&str>| -> prometheus::Result<GaugeVec> {
        let labels: Vec<&str> = ["frame_size"].into_iter().chain(label).collect();
        let gauge = GaugeVec::new(Opts::new(name, help), &labels)?;
        registry.register(Box::new(gauge.clone())).map(|()| gauge)
    };
    let sized = || runs.iter().map(|run| (run.settings.frame_size.to_string(), run));
    for (name, help, figure) in OF_RUN {
        let gauge = gauge(name, help, None)?;
        sized().for_each(|(size, run)| {
            figure(run).into_iter().for_each(|figure| gauge.with_label_values(&[&size]).set(figure))
        });
    }
    for (name, help, figure) in OF_HOST {
        let gauge = gauge(name, help, Some("host"))?;
        for (size, host) in
            sized().flat_map(|(size, run)| run.hosts.iter().map(move |host| (size.clone(), host)))
        {
            figure(host).into_iter().for_each(|figure| {
                gauge.with_label_values(&[&size, &printable(&host.name)]).set(figure)
            });
        }
    }
    for (name, help, figure) in OF_TARGET {
        let gauge = gauge(name, help, Some("target"))?;
        // The paths of a mesh grow with the square of its hosts.
        for (size, run) in sized().filter(|(_, run)| run.hosts.is_empty()) {
            for (target, figure) in
                run.targets.iter().filter_map(|target| Some((target, figure(target)?)))
            {
                gauge.with_label_values(&[&size, &printable(&target.name)]).set(figure);
            }
        }
    }
    let links = || {
        sized().flat_map(|(size, run)| {
            (1..).zip(run.map.iter().flat_map(|map| &map.links)).map(
                move |(number, link): (u32, _)| {
                    let name = link.ends.as_ref().map(|ends| printable(&ends.name));
                    (size.clone(), name.unwrap_or(number.to_string()), link)
                },
            )
        })
    };
    for (name, help, figure) in OF_LINK {
        let gauge = gauge(name, help, Some("link"))?;
        for (size, number, link) in links() {
            figure(link)
                .into_iter()
                .for_each(|figure| gauge.with_label_values(&[&size, &number]).set(figure));
        }
    }
    let crosses = GaugeVec::new(
        Opts::new("link_target", "1 for each target that crosses it."),
        &["frame_size", "link", "target"],
    )?;
    registry.register(Box::new(crosses.clone()))?;
    for (size, number, link) in links().filter(|(.., link)| link.ends.is_none()) {
        link.targets.iter().for_each(|target| {
            crosses.with_label_values(&[&size, &number, &printable(target)]).set(1.0)
        });
    }
    let help = Opts::new("target_finding", "1 for each kind of finding about it.");
    let found = GaugeVec::new(help, &["frame_size", "target", "kind"])?;
    registry.register(Box::new(found.clone()))?;
    let help = Opts::new("host_finding", "1 for each kind of finding about it.");
    let found_at_host = GaugeVec::new(help, &["frame_size", "host", "kind"])?;
    registry.register(Box::new(found_at_host.clone()))?;
    for (size, finding) in sized()
        .flat_map(|(size, run)| run.findings.iter().map(move |finding| (size.clone(), finding)))
    {
        let (found, names) = match finding.hosts.is_empty() {
            true => (&found, &finding.targets),
            false => (&found_at_host, &finding.hosts),
        };
        for target in names {
            found
                .with_label_values(&[&size, &printable(target), &printable(&finding.kind)])
                .set(1.0);
        }
    }
    let (verdict, limit) = (
        gauge("verdict", "1 for the verdict that was given.", Some("verdict"))?,
        gauge("limited_by", "What held the rates back.", Some("limit"))?,
    );
    for (size, run) in sized() {
        limit.with_label_values(&[&size, conclusions::limit_word(run.limited_by)]).set(1.0);
        for each in [Verdict::Met, Verdict::NotMet, Verdict::Inconclusive]
            .into_iter()
            .filter(|_| run.verdict.is_some())
        {
            verdict
                .with_label_values(&[&size, words::verdict_word(each)])
                .set(u8::from(run.verdict == Some(each)).into());
        }
    }
    Ok(registry.gather())
}
