//! What a planner may change in a controller that is running.

use std::{
    iter::Sum,
    ops::Range,
    sync::{Arc, Mutex, PoisonError},
};

use serde::{Deserialize, Serialize};

use super::{Goal, Shortfall};

/// One change. Flows go by their index, and a controller ignores those that it does not have.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Adjustment {
    /// A scout sends at this rate from now on, or rests if it is zero.
    Scout {
        /// The scout.
        index: usize,
        /// Its rate.
        pps: f64,
    },
    /// A flow goes on under the rule from this rate. A scout so becomes a full flow.
    Restart {
        /// The flow.
        index: usize,
        /// Its rate.
        pps: f64,
    },
    /// A flow has been replaced, and sends no more.
    Retire {
        /// The flow.
        index: usize,
    },
    /// A flow gets another cap.
    Cap {
        /// The flow.
        index: usize,
        /// Its highest rate.
        pps: f64,
    },
    /// The rule holds still while these run.
    Trials(Arc<Trials>),
    /// Packets are evenly spaced from now on.
    SpaceEvenly,
    /// The rule takes the targets to have these values from now on.
    Worth(Arc<[f64]>),
    /// The load ends, since there is nothing more to learn.
    End,
    /// Flows that take delay as a price steer for this from now on.
    Goal(Goal),
    /// The rule holds still from now on, and flows send nothing but trials.
    PauseRule,
    /// The rule goes on from where it was paused.
    ResumeRule,
}

/// What arrived of some packets.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Delivery {
    pub(crate) sent: f64,
    pub(crate) lost: f64,
    /// How long they took to send.
    pub(crate) seconds: f64,
    /// The wait in queues times `seconds`, where delay is a price.
    pub(crate) waited: f64,
}

impl Sum for Delivery {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            sent: a.sent + b.sent,
            lost: a.lost + b.lost,
            seconds: a.seconds + b.seconds,
            waited: a.waited + b.waited,
        })
    }
}

/// Where a flow's counts stood as one of its rounds began.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Mark {
    /// When it began in the run, and the receiver's clock as its first packet arrived.
    pub(crate) sent_at: f64,
    pub(crate) arrived_at: f64,
    /// The packets of all earlier rounds.
    pub(crate) sent: f64,
    pub(crate) arrived: f64,
}

/// The seconds of a trial's load that workers did not send.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Missed {
    pub(crate) shed: f64,
    pub(crate) stalled: f64,
}

/// A short time in which every flow has a fixed rate.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct FixedRates {
    pub(crate) time: Range<f64>,
    /// Before this, queues still hold what came before.
    pub(crate) counts_from: f64,
    /// By flow index. Flows past its end send nothing.
    pub(crate) rates: Vec<f32>,
}

impl FixedRates {
    /// The part of `time` that counts for it.
    fn counted_seconds(&self, time: Range<f64>) -> f64 {
        (time.end.min(self.time.end) - time.start.max(self.counts_from)).max(0.0)
    }
}

/// The parts of one trial, and what the workers have counted in each.
#[derive(Debug)]
pub struct Trials {
    pub(crate) all: Vec<FixedRates>,
    /// The sum of the rates of each, and never zero.
    totals: Vec<f32>,
    /// By flow index, one for each trial.
    counts: Vec<Mutex<Vec<Delivery>>>,
    /// By flow index.
    marks: Vec<Mutex<Vec<Mark>>>,
    missed: Mutex<Vec<Missed>>,
}

impl Trials {
    pub(crate) fn new(all: Vec<FixedRates>) -> Self {
        let flows = all.iter().map(|trial| trial.rates.len()).max().unwrap_or(0);
        let total = |trial: &FixedRates| trial.rates.iter().sum::<f32>().max(f32::MIN_POSITIVE);
        Self {
            totals: all.iter().map(total).collect(),
            counts: (0..flows).map(|_| Mutex::new(vec![Delivery::default(); all.len()])).collect(),
            marks: (0..flows).map(|_| Mutex::default()).collect(),
            missed: Mutex::new(vec![Missed::default(); all.len()]),
            all,
        }
    }

    /// The number of the trial that runs at `time`.
    pub(super) fn at(&self, time: f64) -> Option<usize> {
        self.all.iter().position(|trial| trial.time.contains(&(time + 1e-9)))
    }

    pub(crate) fn count(&self, trial: usize, flow: usize, more: Delivery) {
        let Some(counts) = self.counts.get(flow) else { return };
        let sum = &mut counts.lock().unwrap_or_else(PoisonError::into_inner)[trial];
        *sum = [*sum, more].into_iter().sum();
    }

    /// Shares what a flow delivered in some `time` out to the parts that count then.
    pub(super) fn share_out(&self, flow: usize, time: Range<f64>, all: Delivery) {
        for (number, part) in self.all.iter().enumerate() {
            let share = part.counted_seconds(time.clone()) / (time.end - time.start);
            if share > 0.0 {
                let [sent, lost, seconds, waited] =
                    [all.sent, all.lost, all.seconds, all.waited].map(|figure| figure * share);
                self.count(number, flow, Delivery { sent, lost, seconds, waited });
            }
        }
    }

    pub(crate) fn mark(&self, flow: usize, mark: Mark) {
        if let Some(marks) = self.marks.get(flow) {
            marks.lock().unwrap_or_else(PoisonError::into_inner).push(mark);
        }
    }

    pub(crate) fn marks(&self, flow: usize) -> Vec<Mark> {
        self.marks[flow].lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Books the `shortfall` of some `time` to the trials that it counts for. That of one `flow` counts
    /// by its share of a trial's load.
    pub(crate) fn miss(&self, time: Range<f64>, shortfall: Shortfall, flow: Option<usize>) {
        let mut missed = self.missed.lock().unwrap_or_else(PoisonError::into_inner);
        for ((trial, total), missed) in self.all.iter().zip(&self.totals).zip(missed.iter_mut()) {
            let share = |flow: usize| trial.rates.get(flow).map_or(0.0, |rate| rate / total);
            let seconds = trial.counted_seconds(time.clone()) * f64::from(flow.map_or(1.0, share));
            missed.shed += shortfall.shed * seconds;
            missed.stalled += shortfall.stalled * seconds;
        }
    }

    /// Books what one host of a mesh `missed` of a trial. The worst host counts.
    pub(crate) fn miss_at_least(&self, trial: usize, missed: Missed) {
        let own = &mut self.missed.lock().unwrap_or_else(PoisonError::into_inner)[trial];
        *own = Missed { shed: own.shed.max(missed.shed), stalled: own.stalled.max(missed.stalled) };
    }

    pub(crate) fn missed(&self, trial: usize) -> Missed {
        self.missed.lock().unwrap_or_else(PoisonError::into_inner)[trial]
    }

    pub(crate) fn counted(&self, trial: usize, flow: usize) -> Delivery {
        let of_trial = |counts: &Mutex<Vec<Delivery>>| {
            counts.lock().unwrap_or_else(PoisonError::into_inner)[trial]
        };
        self.counts.get(flow).map(of_trial).unwrap_or_default()
    }
}
