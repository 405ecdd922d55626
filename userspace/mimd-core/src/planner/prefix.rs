//! `hops=`: how thin the sample must be that goes on from the router to the reflector.
//!
//! A light step first shows that the rest of the load does expire. After each run under the rule, the
//! sample is sent alone and faster. If that loses, the far end held the run back, and it is made again
//! with a thinner sample.

use crate::{
    evidence::TargetNote,
    ledger::{Bin, FlowRecord, Totals},
    plan::FlowPlan,
    result::RunResult,
    session::{Purpose, Step},
    settings::Settings,
    summary::Observed,
    target::Load,
    words,
};

/// One packet in so many goes on: at first, and then in turn.
const THINNINGS: [u32; 3] = [20, 80, 320];
/// The seconds of either check, and the packets a second that go on in the first.
const CHECK_SECONDS: f64 = 1.0;
const LIGHT_PPS: f64 = 10.0;
/// A sample that is sent so many times as fast must lose under this share, besides its background loss.
const FASTER: f64 = 1.5;
const HELD_BACK: f64 = 0.1;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Stage {
    Expiry,
    Run,
    FarEnd,
    Done,
}

#[derive(Debug)]
pub(super) struct Prefixes {
    /// By target; 1 for one whose whole load goes all the way.
    thinnings: Vec<u32>,
    stage: Stage,
    /// The flows of the last run, each with what it delivered.
    found: Vec<(FlowPlan, f64)>,
    backgrounds: Vec<f64>,
    notes: Vec<(usize, TargetNote)>,
    hops: Vec<Option<u8>>,
}

fn totals_of(flows: &[FlowRecord], targets: usize) -> Vec<(Totals, f64)> {
    let mut sums = vec![(Totals::default(), 0.0); targets];
    for flow in flows {
        let (totals, surplus) = &mut sums[flow.plan.target];
        (*totals, *surplus) = ([*totals, flow.totals].into_iter().sum(), *surplus + flow.surplus);
    }
    sums
}

impl Prefixes {
    /// None if no target has `hops=`.
    pub(super) fn new(loads: &[Load]) -> Option<Self> {
        let hops: Vec<Option<u8>> = loads.iter().map(|load| load.hops).collect();
        hops.iter().any(Option::is_some).then(|| Self {
            thinnings: hops.iter().map(|hops| hops.map_or(1, |_| THINNINGS[0])).collect(),
            stage: Stage::Expiry,
            found: Vec::new(),
            backgrounds: Vec::new(),
            notes: Vec::new(),
            hops,
        })
    }

    pub(super) fn thin(&self, flow: FlowPlan) -> FlowPlan {
        flow.thinned(self.thinnings[flow.target])
    }

    /// The check that is due, if one is, for a run with `settings` on `flows`.
    pub(super) fn next_step(
        &self,
        settings: Settings,
        flows: impl FnOnce() -> Vec<FlowPlan>,
    ) -> Option<Step> {
        let fixed = |plan: FlowPlan, pps| FlowPlan {
            fixed: Some(pps),
            start: 0.0,
            stop: f64::INFINITY,
            ..plan
        };
        let is_thinned = |plan: &FlowPlan| self.thinnings[plan.target] > 1;
        let flows = match self.stage {
            Stage::Expiry => flows()
                .into_iter()
                .filter(is_thinned)
                .map(|plan| fixed(self.thin(plan), LIGHT_PPS))
                .collect(),
            Stage::FarEnd => {
                let found = self.found.iter().filter(|(plan, _)| is_thinned(plan));
                found
                    .map(|&(plan, pps)| fixed(FlowPlan { thinning: 1, ..plan }, FASTER * pps))
                    .collect()
            }
            Stage::Run | Stage::Done => return None,
        };
        let settings = Settings { duration: CHECK_SECONDS, confirm: false, ..settings };
        Some(Step { purpose: Purpose::Check, ..Step::measure(settings, flows) })
    }

    pub(super) fn is_checking(&self) -> bool {
        matches!(self.stage, Stage::Expiry | Stage::FarEnd)
    }

    /// Takes the last run under the rule.
    pub(super) fn ran(&mut self, found: Vec<(FlowPlan, f64)>, result: &RunResult) {
        self.found = found;
        self.backgrounds =
            result.targets.iter().map(|target| target.background_loss.unwrap_or(0.0)).collect();
        let has_sample = result.targets.iter().any(|target| target.prefix_pps.is_some());
        self.stage = if has_sample && !result.interrupted { Stage::FarEnd } else { Stage::Done };
    }

    /// Takes what a check observed, and returns whether a run under the rule is to follow.
    pub(super) fn learn(&mut self, observed: &Observed) -> bool {
        let mut runs_again = self.stage == Stage::Expiry;
        for (target, (totals, surplus)) in
            totals_of(&observed.flows, self.thinnings.len()).into_iter().enumerate()
        {
            let thinning = &mut self.thinnings[target];
            if self.stage == Stage::Expiry && surplus > totals.sent {
                *thinning = 1;
                self.notes.push((target, TargetNote::TooFewHops(self.hops[target].unwrap_or(0))));
            } else if self.stage == Stage::FarEnd
                && is_held_back(&observed.flows, target, self.backgrounds[target])
            {
                match THINNINGS.into_iter().find(|thinner| thinner > thinning) {
                    Some(thinner) => (*thinning, runs_again) = (thinner, true),
                    None => self.notes.push((target, TargetNote::SampleHeldBack)),
                }
            }
        }
        self.notes.retain(|(_, note)| !runs_again || *note != TargetNote::SampleHeldBack);
        self.stage = if runs_again { Stage::Run } else { Stage::Done };
        runs_again
    }

    pub(super) fn finish(self, result: &mut RunResult) {
        let notes = self
            .notes
            .iter()
            .map(|(target, note)| words::on_target(&result.targets[*target].name, note));
        result.notes.extend(Vec::from_iter(notes));
    }
}

/// Whether the `flows` of `target` arrived more slowly than they were sent. A long queue loses nothing.
fn is_held_back(flows: &[FlowRecord], target: usize, background: f64) -> bool {
    let sums: Bin = flows
        .iter()
        .filter(|flow| flow.plan.target == target)
        .map(|flow| flow.ledger.total())
        .sum();
    let (sent, arrived) = (
        sums.sent / sums.loaded_seconds,
        (sums.sent - sums.lost) / sums.receiver_seconds.max(sums.loaded_seconds),
    );
    f64::from(arrived / sent) < (1.0 - HELD_BACK) * (1.0 - background)
}
