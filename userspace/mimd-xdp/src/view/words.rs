//! The rows that the terminal and the web page share. Users' text in them is printable.

use std::collections::HashSet;

use mimd_core::{
    input::printable,
    result::{
        Latency, MapLink, Rates, RunResult, Samples, SenderInfo, State, TargetResult, Transport,
        Verdict,
    },
    saved::{Document, Saved},
    settings::Direction,
    units::format_rate,
};

use super::{
    conclusions::{limit_word, stand_outs},
    count,
};

/// Rows under headings. The first `words` columns hold words, and the rest figures.
pub(super) struct Grid {
    pub(super) headings: &'static [&'static str],
    pub(super) words: usize,
    pub(super) rows: Vec<Vec<String>>,
}

pub(super) fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
}

/// In megabytes, or in larger units from ten thousand on.
pub(super) fn megabytes(bytes: f64) -> String {
    if bytes < 1e10 { format!("{:.1} MB", bytes / 1e6) } else { format_rate(bytes, "B") }
}

/// The loss, if anything was sent.
pub(super) fn loss(rates: &Rates) -> Option<f64> {
    (rates.sent_pps > 0.0).then_some(rates.loss)
}

/// Whether the bounds are on value, and so have no bit rate.
pub(super) fn is_weighted(result: &RunResult) -> bool {
    result.targets.iter().any(|target| target.value != 1.0)
}

/// What says which way the load of `saved` went. A document of the forward direction alone needs none.
pub(super) fn heading(document: &Document, saved: &Saved) -> Option<&'static str> {
    match saved.direction() {
        Direction::Forward => (document.ways().len() > 1).then_some("Forward: load to the targets"),
        Direction::Reverse => Some("Reverse: load from the targets"),
    }
}

/// How `sender` put its packets on the wire, or counted those that came.
pub(super) fn sending_mode(sender: &SenderInfo, direction: Direction) -> String {
    let queues = sender.queues.len();
    if direction == Direction::Reverse {
        let on_sockets = sender.backend == Transport::Socket;
        return if on_sockets { "UDP sockets".into() } else { format!("{} XDP", sender.xdp_mode) };
    } else if sender.backend == Transport::Socket {
        return format!("{}, UDP sockets", count(queues, "thread"));
    }
    let mode = match sender.queues.iter().filter(|queue| queue.zero_copy).count() {
        0 => "copy mode".to_owned(),
        all if all == queues => "zero-copy mode".to_owned(),
        some => format!("zero-copy mode on {some}, else copy mode"),
    };
    format!("{}, {mode}, {} XDP", count(queues, "queue"), sender.xdp_mode)
}

/// Each target, those that stand out first, and the total as the last row.
pub(super) fn rates(result: &RunResult) -> Grid {
    let row = |name: &str, state: &str, rates: &Rates| {
        [vec![printable(name), state.into()], figures(rates)].concat()
    };
    let first = Vec::from_iter(stand_outs(result).into_iter().map(|(place, _)| place));
    let is_first = HashSet::<_>::from_iter(&first);
    let rest = (0..result.targets.len()).filter(|place| !is_first.contains(place));
    let targets = first.iter().copied().chain(rest).map(|place| &result.targets[place]);
    let targets = targets.map(|target| row(&target.name, state(target.state), &target.rates));
    Grid {
        headings: &["Target", "State", "Sent", "Delivered", "L2", "L1", "Loss"],
        words: 2,
        rows: targets.chain([row("Total", "", &result.rates)]).collect(),
    }
}

fn figures(rates: &Rates) -> Vec<String> {
    vec![
        format_rate(rates.sent_pps, "pps"),
        format_rate(rates.delivered_pps, "pps"),
        format_rate(rates.delivered_bps, "bit/s"),
        format_rate(rates.delivered_l1_bps, "bit/s"),
        percent(loss(rates)),
    ]
}

/// The targets that have samples.
pub(super) fn round_trips(result: &RunResult) -> Grid {
    let row = |name: &str, samples: Samples| {
        let times = [
            Some(samples.rtt_min_ms),
            Some(samples.rtt_median_ms),
            Some(samples.rtt_p99_ms),
            samples.jitter_ms,
        ];
        let times = times.map(|ms| ms.map_or("-".into(), |ms| format!("{ms:.3}")));
        [printable(name)]
            .into_iter()
            .chain(times)
            .chain([samples.reordered, Some(samples.duplicates)].map(percent))
            .collect()
    };
    Grid {
        headings: &[
            "Round trip, ms",
            "Least",
            "Median",
            "99%",
            "Jitter",
            "Reordered",
            "Duplicates",
        ],
        words: 1,
        rows: result
            .targets
            .iter()
            .filter_map(|target| Some(row(&target.name, target.samples?)))
            .collect(),
    }
}

/// The targets whose buffers were filled on purpose.
pub(super) fn latency(result: &RunResult) -> Grid {
    const HEADINGS: [&str; 6] =
        ["Under load, ms", "Idle", "In its queue", "Beside it", "Both ways", "Beside both"];
    let all = || result.targets.iter().filter_map(|target| Some((&target.name, target.latency?)));
    let headings =
        &HEADINGS[..if all().any(|(_, own)| own.both_loaded_ms.is_some()) { 6 } else { 4 }];
    let row = |(name, own): (&String, Latency)| {
        let times = [
            Some(own.idle_ms),
            Some(own.loaded_ms),
            own.bystander_ms,
            own.both_loaded_ms,
            own.both_bystander_ms,
        ];
        let times = times.map(|ms| ms.map_or("-".into(), |ms| format!("{ms:.1}")));
        [printable(name)].into_iter().chain(times).take(headings.len()).collect()
    };
    Grid { headings, words: 1, rows: all().map(row).collect() }
}

/// What targets get alone, or as far as a router, where that was measured.
pub(super) fn own_rates(result: &RunResult) -> Grid {
    let bits = result.settings.frame_size.bits();
    let both = |pps: f64| [format_rate(pps, "pps"), format_rate(pps * bits, "bit/s")];
    let alone = |target: &TargetResult| {
        Some([printable(&target.name)].into_iter().chain(both(target.alone_pps?)).collect())
    };
    let spare = |target: &TargetResult| {
        let line = target.busy.map_or("unknown", |is_busy| if is_busy { "busy" } else { "quiet" });
        let rates = target.alone_pps.map_or(["-", "-"].map(String::from), both);
        [printable(&target.name), line.into()].into_iter().chain(rates).collect()
    };
    let judged = |target: &TargetResult| {
        let rates = target.alone_pps.map_or(["-", "-"].map(String::from), both);
        let expected =
            [format_rate(target.expect_alone_pps? * bits, "bit/s"), percent(target.share_alone())];
        Some(
            [printable(&target.name), verdict_word(target.verdict?).into()]
                .into_iter()
                .chain(rates)
                .chain(expected)
                .collect(),
        )
    };
    let prefix = |target: &TargetResult| {
        let (pps, error) = target.prefix_pps.zip(target.prefix_error_pps)?;
        let words = [printable(&target.name), target.hops?.to_string()];
        Some(words.into_iter().chain(both(pps)).chain([percent(Some(error / pps))]).collect())
    };
    // The narrowest come first.
    let mut targets = Vec::from_iter(&result.targets);
    let rank = |target: &TargetResult| target.share_alone().or(target.alone_pps).unwrap_or(0.0);
    targets.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
    let targets = targets.into_iter();
    match result.map {
        Some(_) if result.targets.iter().any(|target| target.verdict.is_some()) => Grid {
            headings: &["Alone", "Verdict", "Delivered", "L2", "Expected", "Share"],
            words: 2,
            rows: targets.filter_map(judged).collect(),
        },
        Some(_) if result.targets.len() > 1 && result.settings.max_delay_s.is_some() => Grid {
            headings: &["Alone", "Line", "Spare", "L2"],
            words: 2,
            rows: targets.map(spare).collect(),
        },
        Some(_) if result.targets.len() > 1 => Grid {
            headings: &["Alone", "Delivered", "L2"],
            words: 1,
            rows: targets.filter_map(alone).collect(),
        },
        _ => Grid {
            headings: &["Estimate", "Router", "Reached it", "L2", "Give or take"],
            words: 1,
            rows: targets.filter_map(prefix).collect(),
        },
    }
}

/// The targets that have contracts of their own.
pub(super) fn contracts(result: &RunResult) -> Grid {
    let row = |target: &TargetResult| {
        let pps = target.expect_pps?;
        let rates = [(pps, "pps"), (pps * result.settings.frame_size.bits(), "bit/s")]
            .map(|(rate, unit)| format_rate(rate, unit));
        Some(
            [printable(&target.name)]
                .into_iter()
                .chain(rates)
                .chain([percent(Some(target.rates.delivered_pps / pps))])
                .collect(),
        )
    };
    Grid {
        headings: &["Contract", "Expected", "L2", "Delivered"],
        words: 1,
        rows: result.targets.iter().filter_map(row).collect(),
    }
}

/// The links of the map.
pub(super) fn links(result: &RunResult) -> Grid {
    const MOST_NAMES: usize = 4;
    let row = |(number, link): (usize, &MapLink)| {
        let names: Vec<String> =
            link.targets.iter().take(MOST_NAMES).map(|name| printable(name)).collect();
        let more = link.targets.len() - names.len();
        vec![
            number.to_string(),
            names.join(", ") + &if more > 0 { format!(" and {more} more") } else { String::new() },
            match link {
                MapLink { own_port: true, .. } => "own port",
                MapLink { both_ways: true, .. } => "both ways",
                MapLink { full: true, .. } => "full",
                _ => "has room",
            }
            .into(),
            format_rate(link.capacity_pps, "pps"),
            format_rate(link.capacity_bps, "bit/s"),
            percent(Some(link.load_pps / link.capacity_pps)),
            link.price.map_or("-".into(), |price| format!("{price:.2}")),
        ]
    };
    Grid {
        headings: &["Link", "Targets", "State", "Capacity", "L2", "Used", "Price"],
        words: 3,
        rows: (1..).zip(result.map.iter().flat_map(|map| &map.links)).map(row).collect(),
    }
}

/// One row for each frame size.
pub(super) fn sweep(runs: &[RunResult]) -> Grid {
    let row = |run: &RunResult| {
        let words = [
            run.settings.frame_size.to_string(),
            limit_word(run.limited_by).into(),
            run.verdict.map_or("-", verdict_word).into(),
        ];
        let bound = run.upper_bound_bps.map_or("none".into(), |bps| format_rate(bps, "bit/s"));
        words
            .into_iter()
            .chain(figures(&run.rates).into_iter().skip(1).take(3))
            .chain([bound])
            .collect()
    };
    Grid {
        headings: &["Frame", "Limited by", "Verdict", "Delivered", "L2", "L1", "L2 at most"],
        words: 3,
        rows: runs.iter().map(row).collect(),
    }
}

/// What qualifies a sweep's figures.
pub(super) fn sweep_notes(saved: &Saved) -> Vec<String> {
    let mut notes = Vec::new();
    for run in saved.runs() {
        let partial = run.interrupted.then(|| "The run was interrupted.".into());
        notes.extend(
            partial
                .iter()
                .chain(run.findings.iter().map(|finding| &finding.sentence))
                .chain(&run.notes)
                .map(|note| format!("At {}: {note}", run.settings.frame_size)),
        );
    }
    notes.extend(
        (!saved.skipped().is_empty())
            .then(|| format!("The sweep ended early, without {}.", saved.skipped().join(", "))),
    );
    notes.iter().map(|note| printable(note)).collect()
}

pub(super) fn state(state: State) -> &'static str {
    match state {
        State::Ok => "ok",
        State::Unreachable => "unreachable",
        State::Lost => "lost",
        State::FrameTooBig => "frame-too-big",
    }
}

pub(super) fn verdict_word(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Met => "met",
        Verdict::NotMet => "not-met",
        Verdict::Inconclusive => "inconclusive",
    }
}
