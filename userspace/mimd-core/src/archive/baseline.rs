//! Compares a run with the medians of earlier ones.
//!
//! What was delivered before is a fair standard however it was measured. But only a figure that was shown to be a
//! capacity can fall short of it: any other may be low for others' traffic, or for our own limits.

use std::collections::HashMap;

use super::{Digest, Kind};
use crate::{
    input::InputError,
    result::{Baseline, Compared, Finding, RunResult, Subject},
    saved::Document,
    statistics::median,
    words,
};

/// Earlier runs, as far as a comparison needs them.
#[derive(Debug, Default)]
pub struct Baselines {
    kinds: Vec<Earlier>,
}

/// Those of one kind.
#[derive(Debug)]
struct Earlier {
    kind: Kind,
    runs: usize,
    /// A total goes by its list of targets, and any other figure by its names.
    figures: HashMap<(Subject, Vec<String>, u64), Past>,
    /// How many more runs each target answered in than it did not.
    answers: HashMap<String, i64>,
}

#[derive(Debug, Default)]
struct Past {
    quiet: Vec<f32>,
    busy: Vec<f32>,
}

impl Past {
    fn median(&self) -> Option<f64> {
        let figures = if self.quiet.is_empty() { &self.busy } else { &self.quiet };
        median(figures.iter().copied().map(f64::from))
    }
}

fn key(of: Subject, names: &[String], run: &Digest) -> (Subject, Vec<String>, u64) {
    (of, names.to_vec(), if of == Subject::Total { run.list } else { 0 })
}

impl Baselines {
    /// Takes one more earlier run.
    pub fn add(&mut self, run: &Digest) {
        let place = self.kinds.iter().position(|earlier| earlier.kind.is_like(run.kind));
        let place = place.unwrap_or_else(|| {
            let (figures, answers) = Default::default();
            self.kinds.push(Earlier { kind: run.kind, runs: 0, figures, answers });
            self.kinds.len() - 1
        });
        let earlier = &mut self.kinds[place];
        earlier.runs += 1;
        for (name, has_answered) in &run.answers {
            *earlier.answers.entry(name.clone()).or_default() += if *has_answered { 1 } else { -1 };
        }
        for figure in run.figures.iter().filter(|figure| figure.pps > 0.0) {
            let past = earlier.figures.entry(key(figure.of, &figure.names, run)).or_default();
            if figure.is_busy { &mut past.busy } else { &mut past.quiet }.push(figure.pps as f32);
        }
    }

    fn like(&self, kind: Kind) -> Option<&Earlier> {
        self.kinds.iter().find(|earlier| earlier.kind.is_like(kind))
    }

    /// Refuses a run of this `kind` if there are earlier ones, and none is like it.
    pub fn check(&self, kind: Kind) -> Result<(), InputError> {
        match self.kinds.first().filter(|_| self.like(kind).is_none()) {
            Some(other) => Err(InputError::new(format!(
                "--baseline has no run like this one ({kind}), only others ({}); give the same --frame-size and direction, or another baseline",
                other.kind
            ))),
            None => Ok(()),
        }
    }

    /// Gives each run of `document` its comparison, in place of any that it has. A figure may fall by `tolerance`.
    pub fn compare(&self, document: &mut Document, tolerance: f64) -> Result<(), InputError> {
        let json =
            serde_json::to_vec(document).map_err(|error| InputError::new(error.to_string()))?;
        for (now, result) in Digest::read(&json[..])?.iter().zip(document.runs_mut()) {
            self.check(now.kind)?;
            result.findings.retain(|finding| finding.kind != Finding::BELOW_BASELINE);
            let mut baseline = Baseline { runs: 0, tolerance, figures: Vec::new() };
            if let Some(earlier) = self.like(now.kind) {
                earlier.compare(now, &mut baseline, result);
            }
            result.baseline = Some(baseline);
        }
        Ok(())
    }
}

impl Earlier {
    fn compare(&self, now: &Digest, baseline: &mut Baseline, result: &mut RunResult) {
        baseline.runs = self.runs;
        for figure in &now.figures {
            let past = self.figures.get(&key(figure.of, &figure.names, now));
            let Some(median_pps) = past.and_then(Past::median) else { continue };
            let least = (1.0 - baseline.tolerance) * median_pps;
            let pps = (figure.is_capacity || figure.pps >= least).then_some(figure.pps);
            let fell = pps.is_some_and(|pps| pps < least);
            let names = figure.names.clone();
            baseline.figures.push(Compared { of: figure.of, names, median_pps, pps, fell });
        }
        let is_gone = |(name, has_answered): &&(String, bool)| {
            !has_answered
                && !result.interrupted
                && self.answers.get(name).is_some_and(|&lead| lead >= 0)
        };
        let gone = Vec::from_iter(now.answers.iter().filter(is_gone).map(|own| own.0.clone()));
        let found = words::below_baseline(result, baseline, gone);
        result.findings.extend(found);
    }
}
