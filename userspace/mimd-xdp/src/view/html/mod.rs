//! The result as one web page, with no script and nothing to fetch.

mod figures;
mod heat;
mod map;
mod plot;

use jiff::Timestamp;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use mimd_core::{
    input::printable,
    result::{Method, RunResult, Verdict},
    saved::{Document, Saved},
    settings::Direction,
    units::format_rate,
};

use super::{
    conclusions, count,
    mesh::{self, Matrix},
    words::{self, Grid},
};

/// A longer table of targets goes to the end of the page.
const SHORT_TABLE: usize = 25;

pub fn render(document: &Document) -> String {
    let ways = document.ways();
    let titled = |saved: &&Saved| match words::heading(document, saved) {
        Some(_) => format!("{} ({})", headline(saved), saved.direction()),
        None => headline(saved),
    };
    let first = &ways[0].runs()[0];
    let is_long =
        if first.hosts.is_empty() { first.targets.len() } else { first.hosts.len() } > SHORT_TABLE;
    let (title, headline) =
        (Vec::from_iter(ways.iter().map(titled)).join(", "), super::headline::lines(document));
    let body = html! {
    @for saved in &ways { (header(saved, &titled(saved))) }
    @if !headline.is_empty() { (pairs(&headline)) }
    @for saved in &ways {
        @if let Some(heading) = words::heading(document, saved).filter(|_| ways.len() > 1) { h2.way { (heading) } }
        @match saved {
            Saved::Run(run) => { (of_run(run)) @if !is_long { (targets(run)) } }
            Saved::Sweep(_) => (of_sweep(saved)),
        }
        h2 { "Settings" }
        (pairs(&settings(saved)))
    }
    @if first.settings.max_delay_s.is_some() { (gentle_method()) } @else if is_mapped(first) { (map_method()) } @else { (method()) }
    @for saved in &ways {
        @if let (Saved::Run(run), true) = (saved, is_long) {
            @if ways.len() > 1 { h2.way { (words::heading(document, saved).unwrap_or_default()) } }
            (targets(run))
        }
    }
    };
    self::document(
        &format!("Capacity test: {title}"),
        body,
        "The JSON result holds every figure behind this page.",
    )
}

/// A whole page around `body`, whose footer names the `source` of its figures.
pub(super) fn document(title: &str, body: Markup, source: &str) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body { (body) footer { "Made by mimd-xdp " (env!("CARGO_PKG_VERSION")) ". " (source) } }
        }
    };
    page.into_string()
}

fn header(saved: &Saved, title: &str) -> Markup {
    let first = &saved.runs()[0];
    html! {
        header class=[saved.verdict().map(words::verdict_word)] {
            h1 { (title) }
            @if let Saved::Run(run) = saved { @if let Some(statement) = &run.statement { p { (printable(statement)) } } }
            p.about {
                "Capacity test "
                @if first.hosts.is_empty() { (first.direction.preposition()) " " (count(first.targets.len(), "target")) }
                @else { "among " (count(first.hosts.len(), "host")) ", on " (count(first.targets.len(), "path")) }
                ", " (when(first))
            }
        }
    }
}

fn targets(run: &RunResult) -> Markup {
    if !run.hosts.is_empty() {
        return html! { h2 { "Hosts" } (table(&mesh::hosts(run))) };
    }
    html! { h2 { "Targets" } @for grid in [words::rates(run), words::contracts(run), words::own_rates(run), words::round_trips(run), words::latency(run)] { (table(&grid)) } }
}

/// The verdict, which for a sweep is its worst, or else the total.
fn headline(saved: &Saved) -> String {
    let (worst, sizes) =
        (saved.verdict(), count(saved.runs().len() + saved.skipped().len(), "frame size"));
    let given = |verdict: Verdict| {
        let skipped = if verdict == Verdict::Inconclusive { saved.skipped().len() } else { 0 };
        skipped + saved.runs().iter().filter(|run| run.verdict == Some(verdict)).count()
    };
    let word = worst.map(|verdict| match verdict {
        Verdict::Met => "Met",
        Verdict::NotMet => "Not met",
        Verdict::Inconclusive => "Inconclusive",
    });
    match (saved, worst.zip(word)) {
        (Saved::Run(_), Some((_, word))) => word.into(),
        (Saved::Run(run), None) if run.elapsed_s <= 0.0 => "No load was sent".into(),
        (Saved::Run(run), None) => {
            format!("{} delivered", format_rate(run.rates.delivered_bps, "bit/s"))
        }
        (_, Some((verdict, word))) => format!("{word} at {} of {sizes}", given(verdict)),
        (_, None) => format!("Sweep over {sizes}"),
    }
}

fn when(run: &RunResult) -> String {
    match run.started_unix_s.and_then(|seconds| Timestamp::from_second(seconds as i64).ok()) {
        Some(time) => format!("at {time}"),
        None if run.sender.is_none() && run.hosts.iter().all(|host| host.address.is_none()) => {
            "simulated".into()
        }
        None => "not begun".into(),
    }
}

fn of_run(run: &RunResult) -> Markup {
    html! {
        (pairs(&conclusions::lines(run)))
        p { (conclusions::scope(run).join(" ")) }
        @if !run.notes.is_empty() { ul { @for note in &run.notes { li { (printable(note)) } } } }
        @if !run.hosts.is_empty() {
            h2 { "Paths and links" }
            (heat::draw(&Matrix::of(run)))
            (table(&mesh::links(run)))
            h2 { "Over time" }
        } @else if let Some(found) = run.map.as_ref().filter(|found| !found.links.is_empty()) {
            h2 { "Links" }
            (map::draw(run, found))
            div.links { (table(&words::links(run))) }
            h2 { "Over time" }
        }
        (figures::latency(run).render())
        (figures::total(run).render())
        @if run.hosts.is_empty() { @for plot in figures::per_target(run) { (plot.render()) } }
    }
}

fn of_sweep(saved: &Saved) -> Markup {
    let runs = saved.runs();
    html! {
        (table(&words::sweep(runs)))
        @for plot in figures::sweep(runs) { (plot.render()) }
        ul {
            @for note in words::sweep_notes(saved) { li { (note) } }
            @for statement in runs.iter().flat_map(|run| &run.statement) { li { (printable(statement)) } }
        }
    }
}

fn pairs(pairs: &[(&str, String)]) -> Markup {
    html! { dl { @for (label, text) in pairs { dt { (label) } dd { (printable(text)) } } } }
}

pub(super) fn table(grid: &Grid) -> Markup {
    html! {
        @if !grid.rows.is_empty() {
            table {
                thead { tr { @for (column, heading) in grid.headings.iter().enumerate() { th class=[(column < grid.words).then_some("word")] { (heading) } } } }
                tbody { @for row in &grid.rows { tr { @for (column, cell) in row.iter().enumerate() { td class=[(column < grid.words).then_some("word")] { (cell) } } } } }
            }
        }
    }
}

fn settings(saved: &Saved) -> Vec<(&'static str, String)> {
    let run @ RunResult { settings, .. } = &saved.runs()[0];
    let sizes: Vec<String> =
        saved.runs().iter().map(|run| run.settings.frame_size.frames()).collect();
    let rate = |pps: f64| format_rate(pps * settings.frame_size.bits(), "bit/s");
    let of_one_size = |pps: Option<f64>| pps.filter(|_| sizes.len() == 1).map(rate);
    let sender = run
        .sender
        .as_ref()
        .map(|sender| format!("{}, {}", sender.iface, words::sending_mode(sender, run.direction)));
    let senders = run.merged.as_ref().map(|merged| {
        let parts =
            merged.parts.iter().map(|part| format!("{} ({})", part.name, rate(part.delivered_pps)));
        parts
            .chain(merged.missing.iter().map(|name| format!("{name} (no result)")))
            .collect::<Vec<_>>()
            .join(", ")
    });
    let schedule = format!(
        "{}, with beta {} and a last epsilon of {:.3}",
        settings.schedule, settings.beta, settings.epsilon
    );
    let rows = [
        ("Duration", Some(format!("{:.1} s", run.elapsed_s))),
        (
            "Load",
            Some(format!("UDP in {}, on {}", sizes.join(", "), count(run.flows.len(), "flow"))),
        ),
        ("Schedule", Some(schedule).filter(|_| !is_mapped(run))),
        ("Expected", of_one_size(settings.expect_pps)),
        ("Cap on the total", of_one_size(settings.max_rate_pps)),
        (
            "Cap on delay",
            settings.max_delay_s.map(|seconds| {
                format!(
                    "{} ms{}",
                    1e3 * seconds,
                    if settings.gentle { ", taking only what was spare" } else { "" }
                )
            }),
        ),
        (
            "Labels",
            run.labels
                .iter()
                .map(|(key, value)| format!("{key}={value}"))
                .reduce(|all, next| format!("{all}, {next}")),
        ),
        ("Cap on loss", settings.max_loss.map(|most| words::percent(Some(most)))),
        (
            "Unfair loss allowed",
            Some(words::percent(Some(settings.unfairness))).filter(|_| !is_mapped(run)),
        ),
        (if run.direction == Direction::Forward { "Sender" } else { "Receiver" }, sender),
        ("Senders", senders),
    ];
    rows.into_iter().filter_map(|(label, text)| Some((label, text?))).collect()
}

/// Whether its figures come from a map's trials.
fn is_mapped(run: &RunResult) -> bool {
    run.upper_bound.as_ref().map_or(run.map.is_some(), |bound| bound.method == Method::Map)
}

fn gentle_method() -> Markup {
    html! {
        h2 { "Method" }
        p {
            "A path's rate rises until a short queue stands or packets are lost, and falls as soon as others need the link. The " b { "lower bound" } " is \
             what arrived in the measured window. The run moves its queue between two depths, and the delay that each of its packets adds shows how fast the \
             link is, whoever else uses it. Where that is what the run got, the line was quiet, and the " b { "upper bound" } " allows for \
             what other traffic may have gone unseen. A busy line has none."
        }
    }
}

fn map_method() -> Markup {
    html! {
            h2 { "Method" }
            p {
                "All targets get load at once. A path's rate rises until a short queue stands or packets are lost, by the rule of Garg and Young ("
    i { "On-Line End-to-End Congestion Control" } "). Short trials then fill one link at a time: what arrives is its capacity, and \
                 further loads show which paths cross it. A link that no trial can fill is not seen. The " b { "upper bound" } " is \
                 the most that fits through the links found, each with an allowance for measuring error. The " b { "lower bound" } " is what \
                 arrived in the measured window. A link's price is what one more packet a second there adds to the total."
            }
            h2 { "What the upper bound assumes" }
            ul {
                li { "A link is busy whenever it has packets, and a packet takes as much of it whichever target it is for." }
                li { "Loss at low load is random, and stays the same through the run." }
                li { "Other traffic is not seen, so the bound is on what was available to this test, at this time." }
            }
        }
}

fn method() -> Markup {
    html! {
        h2 { "Method" }
        p {
            "All targets get load at once, and each reports how many packets arrived. A path's rate rises while it loses little and falls \
             while it loses much, by the rule of Garg and Young (" i { "On-Line End-to-End Congestion Control" } "). That moves the total \
             towards the most that the network can carry, so a path over several full links gives way to paths over one. "
            b { "The total is the finding" } "; a target's rate is its share, not its own capacity."
        }
        p {
            "The test causes loss on purpose, most of all in its first seconds. The dip that follows is a phase of low load, which measures \
             loss that has nothing to do with capacity. The " b { "lower bound" } " is what arrived in the measured window. The "
            b { "upper bound" } " follows from how much each path lost, with allowances for chance."
        }
        h2 { "What the upper bound assumes" }
        ul {
            li { "Full links drop packets of all paths alike, and more flows would get no more. The line \"Checked\" says how far that was tested." }
            li { "Queues hold 16 packets or more, or show in the total that they are shorter." }
            li { "Loss at low load is random, and stays the same through the run." }
            li { "Other traffic is not seen, so the bound is on what was available to this test, at this time." }
        }
    }
}
