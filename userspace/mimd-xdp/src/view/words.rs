//! The rows and sentences that the terminal and the web page share. Users' text in them is printable.

use mimd_core::{
    input::printable,
    result::{
        Limit, MapLink, Rates, RunResult, Samples, SenderInfo, State, TargetResult, Transport,
        Verdict,
    },
    saved::{Document, Saved},
    settings::Direction,
    units::format_rate,
};

use super::count;

/// Rows under headings. The first `words` columns hold words, and the rest figures.
pub(super) struct Grid {
    pub(super) headings: &'static [&'static str],
    pub(super) words: usize,
    pub(super) rows: Vec<Vec<String>>,
}

pub(super) fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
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

/// Each target, and the total as the last row.
pub(super) fn rates(result: &RunResult) -> Grid {
    let row = |name: &str, state: &str, rates: &Rates| {
        [vec![printable(name), state.into()], figures(rates)].concat()
    };
    let targets =
        result.targets.iter().map(|target| row(&target.name, state(target.state), &target.rates));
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

/// What targets get alone, or as far as a router, where that was measured.
pub(super) fn own_rates(result: &RunResult) -> Grid {
    let bits = result.settings.frame_size.bits();
    let both = |pps: f64| [format_rate(pps, "pps"), format_rate(pps * bits, "bit/s")];
    let alone = |target: &TargetResult| {
        Some([printable(&target.name)].into_iter().chain(both(target.alone_pps?)).collect())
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
        Some(_) => Grid {
            headings: &["Alone", "Delivered", "L2"],
            words: 1,
            rows: targets.filter_map(alone).collect(),
        },
        None => Grid {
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
            if link.full { "full" } else { "has room" }.into(),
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

/// What the figures describe.
pub(super) fn scope(result: &RunResult) -> Vec<String> {
    if result.elapsed_s <= 0.0 {
        return vec!["No load was sent.".into()];
    }
    let partial = result
        .interrupted
        .then(|| format!("Interrupted after {:.1} s: this result is partial.", result.elapsed_s));
    let measured = format!(
        "Measured from {:.1} s to {:.1} s. L2 counts {}; L1 adds 20 bytes to each.",
        result.window.start_s,
        result.window.end_s,
        result.settings.frame_size.frames()
    );
    partial.into_iter().chain([measured]).collect()
}

/// The bounds, the limit and the findings, each after its label.
pub(super) fn conclusions(result: &RunResult) -> Vec<(&'static str, String)> {
    let mut lines = Vec::new();
    if result.elapsed_s <= 0.0 {
        return lines;
    }
    let weighted = is_weighted(result);
    let bits = result.settings.frame_size.bits();
    let both =
        |pps: f64| format!("{} ({})", format_rate(pps, "pps"), format_rate(pps * bits, "bit/s"));
    let value = |pps: f64| {
        if weighted { format!("{} weighted by value", format_rate(pps, "pps")) } else { both(pps) }
    };
    let mut say = |label: &'static str, text: String| lines.push((label, printable(&text)));
    let copies = result.targets.iter().any(|target| target.counts_duplicates);
    let how = if copies { "as counted, which duplicates may have raised" } else { "as delivered" };
    say("Lower bound", format!("{}, {how}", value(result.weighted_pps)));
    say(
        "Upper bound",
        match result.upper_bound_weighted_pps.zip(result.upper_bound.as_ref()) {
            Some((pps, bound)) => format!(
                "{}, with {:.0}% confidence {}",
                value(pps),
                100.0 * bound.confidence,
                result.grounds().unwrap_or_default()
            ),
            None => format!(
                "none, since {}",
                result.no_upper_bound_reason.as_deref().unwrap_or("none was saved")
            ),
        },
    );
    let reached = |got: f64, optimum: f64| 100.0 * got / optimum;
    if let Some(optimum) = result.optimum_weighted_pps.filter(|&optimum| optimum > 0.0) {
        say(
            "LP optimum",
            format!(
                "{}, of which the run reached {:.1}%",
                value(optimum),
                reached(result.weighted_pps, optimum)
            ),
        );
    }
    if let Some(optimum) = result.static_optimum_weighted_pps.filter(|&optimum| optimum > 0.0) {
        let share = reached(result.whole_run_weighted_pps, optimum);
        say(
            "Static optimum",
            format!("{} over the whole run, which averaged {share:.1}% of it", value(optimum)),
        );
    }
    if let Some(fair) = result.proportional {
        let of_optimum =
            fair.optimum_geometric_mean_pps.filter(|&optimum| optimum > 0.0).map(|optimum| {
                format!(
                    ", which is {:.1}% of the optimum's {}",
                    reached(fair.geometric_mean_pps, optimum),
                    format_rate(optimum, "pps")
                )
            });
        say(
            "Geometric mean",
            format!("{}{}", both(fair.geometric_mean_pps), of_optimum.unwrap_or_default()),
        );
        say(
            "Fairness costs",
            fair.cost.map_or("an unknown share of the total (--map tells)".into(), |cost| {
                format!("{} of the largest total", percent(Some(cost)))
            }),
        );
    }
    if let Some(confirm) = &result.confirm {
        say(
            "No-drop rate",
            match confirm.no_drop_pps.zip(confirm.scale) {
                Some((pps, scale)) => format!(
                    "{} for {:.1} s, at {:.1}% of the rates found",
                    both(pps),
                    confirm.trial_s,
                    100.0 * scale
                ),
                None => {
                    format!("none, since {}", confirm.reason.as_deref().unwrap_or("none was saved"))
                }
            },
        );
    }
    say("Limited by", limit(result.limited_by, result.direction).into());
    if let Some(checked) = result.checked().filter(|_| result.limited_by == Limit::Network) {
        say("Checked", checked);
    }
    if let Some(map) = &result.map {
        let state = map
            .partial_reason
            .as_ref()
            .map_or("complete".into(), |reason| format!("partial, since {reason}"));
        say(
            "Map",
            format!(
                "{} from {} in {:.1} s; {state}",
                count(map.links.len(), "link"),
                count(map.trials, "trial"),
                map.elapsed_s
            ),
        );
    }
    result.findings.iter().for_each(|finding| say("Found", finding.sentence.clone()));
    lines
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

pub(super) fn limit_word(of: Limit) -> &'static str {
    limit(of, Direction::Forward).split(' ').next().unwrap_or_default()
}

fn limit(limit: Limit, direction: Direction) -> &'static str {
    let is_reverse = direction == Direction::Reverse;
    match limit {
        Limit::Sender if is_reverse => {
            "sender (this machine could not receive more; the network may carry more)"
        }
        Limit::Reflector if is_reverse => {
            "reflector (it could not send more; the network may carry more)"
        }
        Limit::Network => "network",
        Limit::Sender => "sender (this machine could not send more; the network may carry more)",
        Limit::Reflector => "reflector (it could not receive more; the network may carry more)",
        Limit::Cap => {
            "cap (--max-rate, max=, rate=, expect= or a reflector's limit; the network may carry more)"
        }
        Limit::None => "none (no limit was reached; the network may carry more)",
    }
}
