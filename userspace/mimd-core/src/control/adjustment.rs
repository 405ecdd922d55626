//! What a planner may change in a controller that is running.

use std::{
    ops::Range,
    sync::{Arc, Mutex, PoisonError},
};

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
}

/// What arrived of some packets.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Delivery {
    pub(crate) sent: f64,
    pub(crate) lost: f64,
    /// How long they took to send, and to arrive.
    pub(crate) seconds: f64,
    pub(crate) receiver_seconds: f64,
}

/// A short time in which every flow has a fixed rate.
#[derive(Debug)]
pub(crate) struct FixedRates {
    pub(crate) time: Range<f64>,
    /// Before this, queues still hold what came before.
    pub(crate) counts_from: f64,
    /// By flow index. Flows past its end send nothing.
    pub(crate) rates: Vec<f32>,
}

/// Trials in a row, and what the workers have counted in each.
#[derive(Debug)]
pub struct Trials {
    pub(crate) all: Vec<FixedRates>,
    /// By flow index, one for each trial.
    counts: Vec<Mutex<Vec<Delivery>>>,
}

impl Trials {
    pub(crate) fn new(all: Vec<FixedRates>) -> Self {
        let flows = all.iter().map(|trial| trial.rates.len()).max().unwrap_or(0);
        Self {
            counts: (0..flows).map(|_| Mutex::new(vec![Delivery::default(); all.len()])).collect(),
            all,
        }
    }

    /// From the start of the first to the end of the last.
    pub(crate) fn time(&self) -> Range<f64> {
        let ends = self.all.first().zip(self.all.last());
        ends.map_or(0.0..0.0, |(first, last)| first.time.start..last.time.end)
    }

    /// The number of the trial that runs at `time`.
    pub(super) fn at(&self, time: f64) -> Option<usize> {
        self.all.iter().position(|trial| trial.time.contains(&(time + 1e-9)))
    }

    pub(super) fn count(&self, trial: usize, flow: usize, more: Delivery) {
        let Some(counts) = self.counts.get(flow) else { return };
        let sum = &mut counts.lock().unwrap_or_else(PoisonError::into_inner)[trial];
        sum.sent += more.sent;
        sum.lost += more.lost;
        sum.seconds += more.seconds;
        sum.receiver_seconds += more.receiver_seconds;
    }

    pub(crate) fn counted(&self, trial: usize, flow: usize) -> Delivery {
        let of_trial = |counts: &Mutex<Vec<Delivery>>| {
            counts.lock().unwrap_or_else(PoisonError::into_inner)[trial]
        };
        self.counts.get(flow).map(of_trial).unwrap_or_default()
    }
}
