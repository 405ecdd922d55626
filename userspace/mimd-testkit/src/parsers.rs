//! What must hold of each parser for any input. Property tests and fuzz targets share these.

use std::time::Duration;

use mimd_core::{
    input::{InputError, decode, printable},
    saved::Document,
    scenario::Scenario,
    summary::merge,
    target::{Target, parse_targets, read_hosts, read_targets},
    units::{FrameSize, Rate, parse_seconds},
};
use mimd_xdp::internals::{
    Admission, Body, Ends, Key, Marks, Message, Metrics, Policy, Tallies, render_html, render_table,
};

fn assert_printable(error: &InputError) {
    let said = error.to_string();
    assert_eq!(printable(&said), said);
}

/// A list is refused in one printable line, or prints as a list of the same targets. So are its
/// lines, taken as arguments.
pub fn targets(bytes: &[u8]) {
    let resolve = |name: &str| {
        let sum = name.bytes().fold(0, u8::wrapping_add);
        Ok(vec![[198, 19, name.len() as u8, sum].into()])
    };
    let text = match decode(bytes) {
        Ok(text) => text,
        Err(error) => return assert_printable(&error),
    };
    let arguments: Vec<String> = text.lines().map(str::to_owned).collect();
    assert_reads_back(read_targets(&text, resolve).map(|list| list.targets));
    assert_reads_back(read_hosts(&arguments, parse_targets("198.18.0.1").unwrap(), resolve));
}

fn assert_reads_back(targets: Result<Vec<Target>, InputError>) {
    /// A few bytes can give a million targets, too many to try within a fuzzer's time for an input.
    const MOST_TRIED: usize = 1000;
    let targets = match targets {
        Ok(targets) => targets,
        Err(error) => return assert_printable(&error),
    };
    let step = targets.len().div_ceil(MOST_TRIED);
    for mut target in targets.into_iter().step_by(step) {
        let printed = target.to_string();
        target.load.name = printable(&target.load.name);
        assert_eq!(parse_targets(&printed), Ok(vec![target]), "{printed}");
    }
}

/// A scenario is refused in one printable line, or its paths cross links that exist.
pub fn scenario(bytes: &[u8]) {
    match decode(bytes).and_then(|text| Scenario::parse(&text)) {
        Ok(Scenario { links, paths, .. }) => {
            assert!(paths.iter().flat_map(|path| &path.hops).all(|hop| hop.link < links.len()));
        }
        Err(error) => assert_printable(&error),
    }
}

/// A rate, a time or a size is refused in one printable line, or is in range and reads back.
pub fn units(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let outcomes = [
        text.parse().map(|rate: Rate| {
            assert!(rate.pps(FrameSize::default()).is_finite());
            assert_eq!(rate.to_string().parse(), Ok(rate));
        }),
        parse_seconds(&text).map(|seconds| {
            assert!((0.0..=7.0 * 86400.0).contains(&seconds));
            assert_eq!(parse_seconds(&format!("{seconds}s")), Ok(seconds));
        }),
        text.parse().map(|size: FrameSize| {
            assert!((60..=16380).contains(&size.without_fcs()));
            assert_eq!(size.to_string().parse(), Ok(size));
        }),
    ];
    outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).for_each(assert_printable);
}

/// A datagram from a stranger gets no flow and no count, and at most a reply that is no longer
/// than itself and that no reflector answers. A message that is understood reads back.
pub fn handshake(bytes: &[u8]) {
    let ends =
        Ends { local: ([198, 19, 0, 2], 7862).into(), peer: ([198, 18, 0, 2], 40000).into() };
    if let Some(message) = Message::decode(bytes) {
        assert_eq!(Message::decode(&message.encode()), Some(message));
    }
    if let Some(marks) = Marks::of_reply(bytes) {
        assert_eq!(marks.request()[8..14], bytes[32..38]);
    }
    for key in [None, Some(Key::new(b"a key that the input lacks"))] {
        let tallies = Tallies::new(2);
        let policy = Policy {
            key,
            allowed: Vec::new(),
            most_flows: 2,
            max_rate: None,
            sends: true,
            classes: Vec::new(),
            metrics: Metrics::new().unwrap(),
        };
        let mut admission = Admission::new(&tallies, policy).unwrap();
        if let Some(reply) = admission.answer(ends, bytes, Duration::ZERO, |_| Default::default()) {
            assert!(reply.len() <= bytes.len());
            assert!(matches!(
                Message::decode(&reply).unwrap().body,
                Body::Challenge(_) | Body::Refuse(_)
            ));
            assert_eq!(
                admission.answer(ends, &reply, Duration::ZERO, |_| Default::default()),
                None
            );
        }
        assert!(tallies.answer(ends, bytes, 1).is_none());
    }
}

/// A saved result is refused in one printable line, or is shown as plain text and saves as itself.
/// Drawing and merging it do not panic.
pub fn saved(bytes: &[u8]) {
    match decode(bytes).and_then(|text| Document::parse(&text)) {
        Ok(saved) => {
            assert!(render_table(&saved).split('\n').all(|line| printable(line) == line));
            assert!(!render_html(&saved).contains("<script"));
            if let Err(error) = merge(&[("a".into(), saved.runs()[0].clone())], &[], 0.05) {
                assert_printable(&error);
            }
            assert_eq!(Document::parse(&serde_json::to_string(&saved).unwrap()), Ok(saved));
        }
        Err(error) => assert_printable(&error),
    }
}
