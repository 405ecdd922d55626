//! Whether runs are parts of one test.

use std::collections::HashMap;

use crate::{
    control::Schedule,
    input::{InputError, printable, quote},
    plan::Settings,
    result::{RunResult, RunSettings},
};

type Named = (String, RunResult);

/// Two long paths may differ at their very ends.
fn named(name: &str) -> String {
    format!("'{}'", printable(name))
}

/// The settings that all `runs` share, or what sets two of them apart.
pub(super) fn common_settings(runs: &[Named], skew: f64) -> Result<Settings, InputError> {
    let refuse = |cause: String| Err(InputError::new(format!("cannot merge: {cause}")));
    for (index, (name, run)) in runs.iter().enumerate() {
        for (earlier_name, earlier) in &runs[..index] {
            if let Some(cause) = conflict(earlier, run, earlier_name == name) {
                return refuse(format!("{} and {} {cause}", named(earlier_name), named(name)));
            }
        }
    }
    if let Some(cause) = value_conflict(runs) {
        return refuse(cause);
    }
    if let Some((name, cause)) = runs.iter().find_map(|(name, run)| Some((name, unfit(run)?))) {
        return refuse(format!("{} {cause}", named(name)));
    }
    if let Some((a, b, least)) = super::clocks::worst_skew(runs).filter(|&(.., least)| least > skew)
    {
        return refuse(format!(
            "the clocks of {} and {} differ by {least:.3} s or more, as a reflector that both used shows; set them by NTP, or raise --max-skew",
            named(a),
            named(b)
        ));
    }
    let Some((_, RunResult { settings: saved, direction, .. })) = runs.first() else {
        return refuse("no sender gave a result".into());
    };
    let RunSettings { epsilon, beta, .. } = *saved;
    Ok(Settings {
        duration: saved.duration_s,
        direction: *direction,
        frame_size: saved.frame_size,
        schedule: match &*saved.schedule {
            "constant" => Schedule::Constant { epsilon, beta },
            "one-plus-epsilon" => Schedule::OnePlusEpsilon(epsilon),
            _ => Schedule::Falling,
        },
        max_loss: saved.max_loss,
        unfairness: runs.iter().map(|(_, run)| run.settings.unfairness).fold(0.0, f64::max),
        ..Settings::default()
    })
}

/// Reads on from "a and b".
fn conflict(a: &RunResult, b: &RunResult, have_one_name: bool) -> Option<String> {
    let start = |run: &RunResult| run.settings.start_at_unix_s.or(run.started_unix_s);
    let apart = start(a).zip(start(b)).map_or(0.0, |(a, b)| (a - b).abs());
    let [(size, plan), (other_size, other_plan)] =
        [a, b].map(|run| (run.settings.frame_size, schedule(&run.settings)));
    if have_one_name
        || (!a.flows.is_empty() && a.flows == b.flows && a.started_unix_s == b.started_unix_s)
    {
        Some("are the same run; give it once".into())
    } else if a.direction != b.direction {
        Some(format!("differ in direction: {} against {}", a.direction, b.direction))
    } else if size != other_size {
        Some(format!("differ in frame size: {} against {}", size.frames(), other_size.frames()))
    } else if plan != other_plan {
        Some(format!("differ in schedule: {plan} against {other_plan}"))
    } else if apart > a.settings.duration_s / 2.0 {
        let little = if apart < a.settings.duration_s { " for even half their time" } else { "" };
        Some(format!(
            "do not overlap{little}: they began {apart:.1} s apart; give both the same --start-at"
        ))
    } else {
        None
    }
}

fn schedule(settings: &RunSettings) -> String {
    let RunSettings { duration_s, schedule, epsilon, beta, max_loss, .. } = settings;
    let cap = max_loss.map(|most| format!(" and at most {most}")).unwrap_or_default();
    format!(
        "{duration_s} s of {} with beta {beta}, ending at epsilon {epsilon}{cap}",
        quote(schedule)
    )
}

/// Values are used as they are written, so only a target that two lists share shows their scales.
fn value_conflict(runs: &[Named]) -> Option<String> {
    let mut seen = HashMap::new();
    let mut targets =
        runs.iter().flat_map(|(name, run)| run.targets.iter().map(move |target| (name, target)));
    targets.find_map(|(name, target)| {
        let &mut (first, value) = seen.entry(&target.name).or_insert((name, target.value));
        (value != target.value).then(|| {
            format!(
                "{} and {} differ in value scale: {} is worth {value} in one and {} in the other; if that is meant, give it two names",
                named(first), named(name),
                quote(&target.name),
                target.value
            )
        })
    })
}

/// Reads on from the run's name.
fn unfit(run: &RunResult) -> Option<&'static str> {
    let duration = run.settings.duration_s;
    let is_sound = (0.1..=86_400.0).contains(&duration)
        && (0.0..=duration).contains(&run.elapsed_s)
        && (run.flows.is_empty() || (1e-3..=2.0 * duration).contains(&run.bin_s))
        && !run.targets.is_empty()
        && run.targets.iter().all(|target| target.value > 0.0 && target.value <= 1.0)
        && run.flows.iter().all(|flow| flow.detail.is_some() && flow.target < run.targets.len());
    if run.merged.is_some() {
        Some("is a merged result already; give the senders' own")
    } else if run.settings.start_at_unix_s.is_none() {
        Some("was not run with --start-at, so its schedule was not in step with any other")
    } else {
        (!is_sound).then_some("is damaged")
    }
}
