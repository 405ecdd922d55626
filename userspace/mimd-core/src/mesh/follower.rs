//! A host's side of a step: it makes the planner's changes, and reports its counts.

use std::sync::Arc;

use super::{
    line::HUGE,
    message::{
        Assignment, Counts, Instruction, Progress, Report, Steering, TrialCounts, delivery_row,
        mark_row,
    },
};
use crate::{
    control::{Adjustment, Delivery, Shortfall, Trials},
    ledger::FlowProgress,
    plan::FlowPlan,
    session::{Change, Step},
    summary::Observed,
};

/// A host looks for orders every so many seconds.
pub(super) const LOOK_SECONDS: f64 = 0.01;

/// A trial, and by flow how many of its marks and what of its counts have been reported.
#[derive(Debug)]
struct Tried {
    number: usize,
    trials: Arc<Trials>,
    reported: Vec<(usize, Vec<Delivery>)>,
}

/// Stands in for the planner on one host.
#[derive(Debug)]
pub struct Follower {
    workers: usize,
    beat: f64,
    report_at: f64,
    /// In the order of the counts.
    reported: Vec<Option<Progress>>,
    tried: Option<Tried>,
}

impl Follower {
    /// For a host with so many `workers`, and the step that its backend is to run.
    pub fn new(assignment: Assignment, workers: usize) -> (Self, Step) {
        let (purpose, settings) = (assignment.purpose(), assignment.settings());
        let follower = Self {
            workers: workers.min(assignment.flows.len()).max(1),
            beat: assignment.beat.unwrap_or(f64::INFINITY),
            report_at: assignment.beat.unwrap_or(f64::INFINITY),
            reported: Vec::new(),
            tried: None,
        };
        let flows = assignment.flows.into_iter().map(|plan| follower.staffed(plan)).collect();
        (follower, Step { purpose, settings, flows, steer_every: Some(LOOK_SECONDS) })
    }

    fn staffed(&self, plan: FlowPlan) -> FlowPlan {
        FlowPlan { worker: plan.index % self.workers, ..plan }
    }

    /// What `steering` changes, which has arrived by `time`.
    pub fn obey(&mut self, steering: Steering, time: f64) -> Vec<Change> {
        let change = |instruction| match instruction {
            Instruction::Open(plan) => Some(Change::Open(self.staffed(plan))),
            Instruction::Trials(number, parts) => {
                let flows = parts.first().map_or(0, |part| part.rates.len());
                let reported = vec![(0, vec![Delivery::default(); parts.len()]); flows];
                let starts = parts.iter().map(|part| part.time.start).fold(HUGE, f64::min);
                let trials = Arc::new(Trials::new(parts));
                if time > starts {
                    // Queues have had so much less time to fill.
                    let counted = trials.all[0].counts_from;
                    let late = Shortfall { shed: 0.0, stalled: 1.0 };
                    trials.miss(counted..counted + time - starts, late, None);
                }
                self.tried = Some(Tried { number, trials: trials.clone(), reported });
                Some(Change::Adjust(Adjustment::Trials(trials)))
            }
            other => other.adjustment().map(Change::Adjust),
        };
        steering.0.into_iter().filter_map(change).collect()
    }

    /// Whether a report is due at `time`. All hosts keep to the same beat.
    pub fn is_due(&self, time: f64) -> bool {
        time >= self.report_at
    }

    /// The report of the `counts` at `time`.
    pub fn report(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Report {
        self.report_at = ((time / self.beat + 1e-6).floor() + 1.0) * self.beat;
        self.reported.resize(counts.len(), None);
        let news = |((plan, flow), before): (&(FlowPlan, _), &mut Option<Progress>)| {
            let now = Progress::from(flow);
            (before.replace(now) != Some(now)).then_some((plan.index, plan.max.min(HUGE), now))
        };
        let flows = counts.iter().zip(&mut self.reported).filter_map(news).collect();
        let trial = self.tried.as_mut().and_then(|tried| tried.news(time));
        Report::Counts(Counts { time, flows, trial })
    }

    /// The last report of a step.
    pub fn account(observed: Observed) -> Report {
        Report::Done(Box::new(observed.into()))
    }
}

impl Tried {
    /// Nothing while the trial counts, since the report may cross the links that it measures.
    fn news(&mut self, time: f64) -> Option<TrialCounts> {
        let Self { number, trials, reported } = self;
        let counted = trials.all.iter().filter(|part| part.counts_from < part.time.end);
        counted.map(|part| part.time.end).reduce(f64::max).filter(|&ends| time >= ends)?;
        let of_flow = |(flow, (marked, counted)): (usize, &mut (usize, Vec<Delivery>))| {
            let marks = trials.marks(flow);
            let new = &marks[std::mem::replace(marked, marks.len())..];
            let delivered = |(part, before): (usize, &mut Delivery)| {
                let now = trials.counted(part, flow);
                delivery_row(now, std::mem::replace(before, now))
            };
            (!new.is_empty() && trials.all[0].rates[flow] > 0.0).then(|| {
                let rows = counted.iter_mut().enumerate().map(delivered).collect();
                (flow, new.iter().map(mark_row).collect(), rows)
            })
        };
        Some(TrialCounts {
            number: *number,
            missed: (0..trials.all.len()).map(|part| trials.missed(part)).collect(),
            flows: reported.iter_mut().enumerate().filter_map(of_flow).collect(),
        })
    }
}
