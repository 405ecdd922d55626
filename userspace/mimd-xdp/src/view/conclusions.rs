//! What a result comes to, in the lines that the terminal and the web page share. Users' text in them is printable.

use mimd_core::{
    input::printable,
    result::{Baseline, Latency, Limit, Method, RunResult, State, TargetResult, Verdict},
    settings::Direction,
    units::format_rate,
};

use super::{
    count,
    words::{is_weighted, megabytes, percent, state},
};

/// A target stands out if it gets under this share of the median when alone, among so many at least.
const NARROW: f64 = 0.8;
const FEWEST_TO_COMPARE: usize = 3;
/// A line names so many targets or links, and counts the rest.
const MOST_NAMED: usize = 3;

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
pub(super) fn lines(result: &RunResult) -> Vec<(&'static str, String)> {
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
    if let Some(pps) = result.even_pps {
        say("Every path", format!("{} at the same time", both(pps)));
    }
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
    say("Limited by", limited_by(result));
    let named =
        |(place, reason): (usize, String)| format!("'{}' {reason}", result.targets[place].name);
    let named = Vec::from_iter(stand_outs(result).into_iter().map(named));
    // A mesh has a table of its hosts for that.
    if !named.is_empty() && result.hosts.is_empty() {
        say("Stands out", in_brief(named, "; "));
    }
    let is_idle = |target: &&TargetResult| {
        target.state == State::Ok && target.rates.sent_pps == 0.0 && target.stop_s.is_none()
    };
    let idle = Vec::from_iter(
        result.targets.iter().filter(is_idle).map(|target| format!("'{}'", target.name)),
    );
    if !idle.is_empty()
        && result.hosts.is_empty()
        && result.limited_by == Limit::Network
        && result.map.is_some()
    {
        say(
            "Left idle",
            format!(
                "{}, since others make more of the same links (--objective proportional gives each a share)",
                in_brief(idle, ", ")
            ),
        );
    }
    if let Some((share, bps)) =
        result.port_share.zip(result.sender.as_ref().and_then(|sender| sender.port_bps))
    {
        say("Port used", format!("{} of its {}", percent(Some(share)), format_rate(bps, "bit/s")));
    }
    lines_in_use(result).into_iter().for_each(|text| say("Other traffic", text));
    match bloat(result) {
        Some(text) => say("Bufferbloat", text),
        None => added_delay(result).into_iter().for_each(|delay| say("Delay added", delay)),
    }
    let packets = result.packets;
    let lost = percent(Some(packets.lost as f64 / packets.sent.max(1) as f64));
    let budget = result
        .settings
        .max_bytes
        .map(|bytes| format!("; the budget was {}", megabytes(bytes as f64)));
    say(
        "Data used",
        format!(
            "{}, of which {lost} was lost{}",
            megabytes(data_bytes(result)),
            budget.unwrap_or_default()
        ),
    );
    let is_from_losses =
        result.upper_bound.as_ref().is_some_and(|bound| bound.method != Method::Map);
    if let Some(checked) = result.checked().filter(|_| is_from_losses) {
        say("Checked", checked);
    }
    if let Some(map) = &result.map {
        let state = map
            .partial_reason
            .as_ref()
            .map_or("complete".into(), |reason| format!("partial, since {reason}"));
        say("Map", format!("{} found; {state}", count(map.links.len(), "link")));
    }
    result.baseline.iter().for_each(|baseline| say("Baseline", compared(baseline)));
    result.findings.iter().for_each(|finding| say("Found", finding.sentence.clone()));
    lines
}

/// Under a budget all that the run put on the wire, and else its load.
pub(super) fn data_bytes(result: &RunResult) -> f64 {
    let load = result.packets.sent as f64 * result.settings.frame_size.bits() / 8.0;
    result.used_bytes.map_or(load, |bytes| bytes as f64)
}

/// Whether others were using the lines, where the run could tell.
fn lines_in_use(result: &RunResult) -> Option<String> {
    result.settings.max_delay_s?;
    let states = [(Some(true), "busy"), (Some(false), "quiet"), (None, "not known to be quiet")];
    let told = states.into_iter().filter_map(|(busy, word)| {
        match result.targets.iter().filter(|target| target.busy == busy).count() {
            0 => None,
            _ if result.targets.len() == 1 => Some(format!("the line was {word}")),
            lines => Some(format!("{} {word}", count(lines, "line"))),
        }
    });
    Some(Vec::from_iter(told).join(", "))
}

/// What a full buffer does to the target that fared worst.
fn bloat(result: &RunResult) -> Option<String> {
    /// Nobody notices so many milliseconds more, and a flow with under this share of the load's wait has its own queue.
    const HARMLESS: f64 = 10.0;
    const OWN_QUEUE: f64 = 0.25;
    let added = |own: &Latency| own.loaded_ms - own.idle_ms;
    let all = result.targets.iter().filter_map(|target| target.latency);
    let Some(worst) = all.max_by(|a, b| added(a).total_cmp(&added(b))) else {
        return result
            .settings
            .bufferbloat
            .then(|| "not measured, since the run was too short or no echo came back".into());
    };
    let (own, beside) =
        (added(&worst).max(0.0), worst.bystander_ms.map(|ms| (ms - worst.idle_ms).max(0.0)));
    Some(match beside {
        _ if result.limited_by != Limit::Network => {
            format!("the load added {own:.1} ms, but may not have filled any buffer")
        }
        Some(beside) if own > 1.0 && beside < OWN_QUEUE * own => format!(
            "the load waits {own:.1} ms, and other flows only {beside:.1} ms: each has its own queue, as with fq_codel"
        ),
        _ if own < HARMLESS => format!("none to speak of: a full load adds {own:.1} ms"),
        Some(beside) => format!(
            "a full load adds {own:.1} ms, and {beside:.1} ms to every other flow: they share one queue"
        ),
        None => format!("a full load adds {own:.1} ms"),
    })
}

fn compared(baseline: &Baseline) -> String {
    let Baseline { runs, tolerance, figures, .. } = baseline;
    if *runs == 0 {
        return "none yet, since there is no earlier run".into();
    }
    let fell = figures.iter().filter(|figure| figure.fell).count();
    let open = figures.iter().filter(|figure| figure.pps.is_none()).count();
    let open = if open > 0 {
        format!("; {open} more may be low for other traffic or the run's own limits")
    } else {
        String::new()
    };
    format!(
        "{fell} of {} fell by over {:.0}%, against the median of {}{open}",
        count(figures.len(), "figure"),
        100.0 * tolerance,
        count(*runs, "earlier run")
    )
}

/// `clauses` in a row, without those beyond the first few.
fn in_brief(mut clauses: Vec<String>, between: &str) -> String {
    let more = clauses.len().saturating_sub(MOST_NAMED);
    clauses.truncate(MOST_NAMED);
    clauses.extend((more > 0).then(|| format!("and {more} more")));
    clauses.join(between)
}

/// The targets that need attention, the worst first, each with its place in the result and the reason.
pub(super) fn stand_outs(result: &RunResult) -> Vec<(usize, String)> {
    let rate = |pps: f64| format_rate(pps * result.settings.frame_size.bits(), "bit/s");
    let mut alone = Vec::from_iter(result.targets.iter().filter_map(|target| target.alone_pps));
    alone.sort_by(f64::total_cmp);
    let median = (alone.len() >= FEWEST_TO_COMPARE).then(|| alone[(alone.len() - 1) / 2]);
    let reason = |target: &TargetResult| {
        if target.state != State::Ok {
            return Some((0.0, format!("is {}", state(target.state))));
        }
        // What is spare on a busy line says nothing of the line.
        let pps = target.alone_pps.filter(|_| target.busy != Some(true))?;
        let broken = target.expect_alone_pps.filter(|_| target.verdict == Some(Verdict::NotMet));
        let (usual, whose) = match broken {
            Some(expected) => (expected, "that is expected"),
            None => (median.filter(|median| pps < NARROW * median)?, "of the median target"),
        };
        Some((
            pps / usual,
            format!("gets {} alone, against the {} {whose}", rate(pps), rate(usual)),
        ))
    };
    let mut found = Vec::from_iter(
        result
            .targets
            .iter()
            .enumerate()
            .filter_map(|(place, target)| Some((place, reason(target)?))),
    );
    found.sort_by(|(_, a), (_, b)| a.0.total_cmp(&b.0));
    found.into_iter().map(|(place, (_, reason))| (place, reason)).collect()
}

/// What held the rates back, with the full links where that was the network.
fn limited_by(result: &RunResult) -> String {
    let links = (1..).zip(result.map.iter().flat_map(|map| &map.links));
    let full = links
        .filter(|(_, link)| result.limited_by == Limit::Network && (link.full || link.both_ways));
    let (ports, full): (Vec<_>, Vec<_>) =
        full.partition(|(_, link)| link.ends.as_ref().is_some_and(|ends| ends.is_port));
    let mut clauses = Vec::from_iter(full.into_iter().map(|(number, link)| {
        let rate = format_rate(link.capacity_bps, "bit/s");
        let whose = match &link.targets[..] {
            [name] => format!("'{name}'"),
            all => count(all.len(), "target"),
        };
        match (link.own_port, link.both_ways) {
            _ if let Some(ends) = &link.ends => format!("{} carries {rate}", ends.name),
            (true, _) => format!("this machine's own port carries {rate}"),
            (_, true) => format!("link {number} carries {rate} for both directions together"),
            _ => format!("link {number} carries {rate} for {whose}"),
        }
    }));
    clauses.extend(
        (!ports.is_empty())
            .then(|| format!("{} of hosts, one way each", count(ports.len(), "full port"))),
    );
    let limit = match result.limited_by {
        Limit::Sender if !result.hosts.is_empty() => {
            "sender (a host could not send more; the network may carry more)"
        }
        other => limit(other, result.direction),
    };
    if clauses.is_empty() { limit.into() } else { format!("{limit} ({})", in_brief(clauses, "; ")) }
}

/// How much longer round trips took than they must, to the target that fared worst.
fn added_delay(result: &RunResult) -> Option<String> {
    let samples = || result.targets.iter().filter_map(|target| target.samples);
    let median = samples().map(|own| own.rtt_median_ms - own.rtt_min_ms).reduce(f64::max)?;
    let worst = samples().map(|own| own.rtt_p99_ms - own.rtt_min_ms).fold(median, f64::max);
    Some(format!("{median:.1} ms typically, and up to {worst:.1} ms for moments"))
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
            "cap (--max-rate, --max-bytes, max=, rate=, expect= or a reflector's limit; the network may carry more)"
        }
        Limit::None => "none (no limit was reached; the network may carry more)",
    }
}
