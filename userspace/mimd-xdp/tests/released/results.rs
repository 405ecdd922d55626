//! The released versions' JSON keys are still written, and their results still open whole.

use std::{collections::BTreeSet, mem::discriminant, path::Path};

use mimd_testkit::Release::{self, First, Second};
use serde_json::Value;

use crate::{program, run};

/// Together they fill the parts of a result that are otherwise null.
const RUNS: [(Release, &str); 9] = [
    (First, "sim every-key.toml --json"),
    (
        First,
        "sim every-key.toml --json --confirm --expect 1kpps --max-rate 1Gbit --max-loss 5% --frame-size imix",
    ),
    (First, "sim every-key.toml --json --sweep 64,1518 --epsilon 0.1 --beta 0.1"),
    (Second, "sim link-kinds.toml --json --bidirectional --expect 1kpps:50kpps"),
    (Second, "sim link-kinds.toml --json --reverse --objective proportional --duration auto"),
    (Second, "sim link-kinds.toml --json --map"),
    (Second, "sim link-kinds.toml --json --bidirectional --sweep 512,1518"),
    (Second, "sim contracts.toml --json"),
    (Second, "sim hops.toml --json"),
];

/// Each run with each release that has it.
fn runs() -> impl Iterator<Item = (&'static Path, &'static str)> {
    RUNS.into_iter().flat_map(|(since, args)| since.and_later().map(move |program| (program, args)))
}

#[test]
fn every_released_key_is_still_written_with_its_type() {
    for (released, args) in runs() {
        let [then, now] = [released, program()].map(|program| printed(program, args, ""));
        let now = nodes(&now);
        let lost: BTreeSet<String> = nodes(&then)
            .into_iter()
            .filter(|(path, old)| {
                !now.iter().any(|(other, new)| other == path && may_replace(old, new))
            })
            .map(|(path, _)| path)
            .collect();
        assert!(lost.is_empty(), "'{args}' no longer writes {lost:?}");
    }
}

#[test]
fn what_a_released_version_saves_opens_whole() {
    for (released, args) in runs() {
        let saved = printed(released, args, "");
        let opened = printed(program(), "report - --json", &saved.to_string());
        assert_contains(&opened, &saved, "");
    }
}

/// The exit status is left aside, since it depends on the verdict.
fn printed(program: &Path, args: &str, input: &str) -> Value {
    let finished = run(program, args, input);
    serde_json::from_str(&finished.stdout).unwrap_or_else(|error| panic!("{error}: {finished:?}"))
}

/// Whether a figure is null depends on how the run went, so null goes with any type.
fn may_replace(old: &Value, new: &Value) -> bool {
    old.is_null() || new.is_null() || discriminant(old) == discriminant(new)
}

/// Every value under a key, with a path such as `.targets.loss`. An array's items share their paths,
/// since their number depends on how the run went.
fn nodes(json: &Value) -> Vec<(String, &Value)> {
    match json {
        Value::Array(items) => items.iter().flat_map(nodes).collect(),
        Value::Object(members) => members
            .iter()
            .flat_map(|(key, value)| {
                let below = [(String::new(), value)].into_iter().chain(nodes(value));
                below.map(move |(path, node)| (format!(".{key}{path}"), node))
            })
            .collect(),
        _ => vec![],
    }
}

/// `opened` may have more keys than `saved`, but differs in nothing else.
fn assert_contains(opened: &Value, saved: &Value, pointer: &str) {
    match (opened, saved) {
        (Value::Object(opened), Value::Object(saved)) => {
            for (key, saved) in saved {
                let pointer = format!("{pointer}/{key}");
                let opened = opened.get(key).unwrap_or_else(|| panic!("{pointer} is lost"));
                assert_contains(opened, saved, &pointer);
            }
        }
        (Value::Array(opened), Value::Array(saved)) => {
            assert_eq!(opened.len(), saved.len(), "{pointer}");
            for (index, (opened, saved)) in opened.iter().zip(saved).enumerate() {
                assert_contains(opened, saved, &format!("{pointer}/{index}"));
            }
        }
        _ => assert_eq!(opened, saved, "{pointer}"),
    }
}
