//! The result as text.

use mimd_core::{
    input::printable,
    result::{Limit, Rates, RunResult, Samples, State},
    units::format_rate,
};
use unicode_width::UnicodeWidthStr;

const HEADINGS: [&str; 7] = ["Target", "State", "Sent", "Delivered", "L2", "L1", "Loss"];
const SAMPLE_HEADINGS: [&str; 7] =
    ["Round trip, ms", "Least", "Median", "99%", "Jitter", "Reordered", "Duplicates"];

type Row = [String; HEADINGS.len()];

pub fn render(result: &RunResult) -> String {
    let mut rows = vec![HEADINGS.map(String::from)];
    rows.extend(
        result.targets.iter().map(|target| row(&target.name, state(target.state), &target.rates)),
    );
    rows.push(row("Total", "", &result.rates));
    let mut lines = vec![String::new()];
    lines.extend(align(&rows, 2));
    lines.push(String::new());
    let sampled =
        result.targets.iter().filter_map(|target| Some(sample_row(&target.name, target.samples?)));
    let rows: Vec<Row> =
        std::iter::once(SAMPLE_HEADINGS.map(String::from)).chain(sampled).collect();
    if rows.len() > 1 {
        lines.extend(align(&rows, 1));
        lines.push(String::new());
    }
    lines.extend(findings(result));
    lines.extend(result.notes.iter().map(|note| format!("Note: {}", printable(note))));
    lines.extend(result.statement.iter().map(|statement| format!("\n{}", printable(statement))));
    lines.join("\n") + "\n"
}

fn row(name: &str, state: &str, rates: &Rates) -> Row {
    [
        printable(name),
        state.to_owned(),
        format_rate(rates.sent_pps, "pps"),
        format_rate(rates.delivered_pps, "pps"),
        format_rate(rates.delivered_bps, "bit/s"),
        format_rate(rates.delivered_l1_bps, "bit/s"),
        if rates.sent_pps > 0.0 { format!("{:.1}%", 100.0 * rates.loss) } else { "-".into() },
    ]
}

fn sample_row(name: &str, samples: Samples) -> Row {
    let time = |ms: Option<f64>| ms.map_or("-".into(), |ms| format!("{ms:.3}"));
    let share =
        |share: Option<f64>| share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share));
    [
        printable(name),
        time(Some(samples.rtt_min_ms)),
        time(Some(samples.rtt_median_ms)),
        time(Some(samples.rtt_p99_ms)),
        time(samples.jitter_ms),
        share(samples.reordered),
        share(Some(samples.duplicates)),
    ]
}

/// The first `words` columns hold words, and the rest figures.
fn align(rows: &[Row], words: usize) -> impl Iterator<Item = String> {
    let widest = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths: [usize; HEADINGS.len()] = std::array::from_fn(widest);
    rows.iter().map(move |row| {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let padding = " ".repeat(widths[column] - cell.width());
            if column < words { format!("{cell}{padding}") } else { format!("{padding}{cell}") }
        });
        cells.collect::<Vec<_>>().join("  ")
    })
}

fn findings(result: &RunResult) -> Vec<String> {
    if result.elapsed_s <= 0.0 {
        return vec!["No load was sent.".into()];
    }
    let mut lines = Vec::new();
    if result.interrupted {
        lines.push(format!("Interrupted after {:.1} s: this result is partial.", result.elapsed_s));
    }
    lines.push(format!(
        "Measured from {:.1} s to {:.1} s. L2 counts {}; L1 adds 20 bytes to each.",
        result.window.start_s,
        result.window.end_s,
        result.settings.frame_size.frames()
    ));
    let weighted = result.targets.iter().any(|target| target.value != 1.0);
    let bits = result.settings.frame_size.bits();
    let both =
        |pps: f64| format!("{} ({})", format_rate(pps, "pps"), format_rate(pps * bits, "bit/s"));
    let value = |pps: f64| {
        if weighted { format!("{} weighted by value", format_rate(pps, "pps")) } else { both(pps) }
    };
    let mut say = |label: &str, text: String| {
        lines.push(format!("{:<15} {}", format!("{label}:"), printable(&text)))
    };
    say("Lower bound", format!("{}, as delivered", value(result.weighted_pps)));
    say(
        "Upper bound",
        match result.upper_bound_weighted_pps.zip(result.upper_bound.as_ref()) {
            Some((pps, bound)) => format!(
                "{}, with {:.0}% confidence if loss is fair to {:.1}%",
                value(pps),
                100.0 * bound.confidence,
                100.0 * bound.unfairness_allowance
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
    say("Limited by", limit(result.limited_by).into());
    lines
}

fn state(state: State) -> &'static str {
    match state {
        State::Ok => "ok",
        State::Unreachable => "unreachable",
        State::Lost => "lost",
        State::FrameTooBig => "frame-too-big",
    }
}

fn limit(limit: Limit) -> &'static str {
    match limit {
        Limit::Network => "network",
        Limit::Sender => "sender (this machine could not send more; the network may carry more)",
        Limit::Reflector => "reflector (it could not receive more; the network may carry more)",
        Limit::Cap => {
            "cap (--max-rate, max=, rate= or a reflector's limit; the network may carry more)"
        }
        Limit::None => "none (no limit was reached; the network may carry more)",
    }
}
