//! The step that trials run in, as the map sees it.
//!
//! Mapping reads best as a plain sequence: try this, and then that. So it is a future, which the
//! planner polls once whenever it is asked to steer.

use std::{
    future::poll_fn,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::Poll,
};

use super::ways::Wishes;
use crate::{ledger::FlowProgress, plan::FlowPlan, session::Change};

/// Why an experiment cannot go on.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Halt {
    OutOfTime,
    /// The sender cannot send this total to the targets from the first of these to the last.
    Sender(f64, [usize; 2]),
    /// A target does not answer.
    Silent(usize),
    /// One that was alone got nothing through at the end of a trial, at this rate.
    Blocked(usize, f64),
    /// A link no longer carries what it did.
    Changed,
    /// What the experiment took for granted has just been refuted.
    Refuted,
}

/// What passes between the planner and the future.
#[derive(Debug, Default)]
pub(super) struct Exchange {
    pub(super) time: f64,
    pub(super) counts: Vec<(FlowPlan, FlowProgress)>,
    pub(super) changes: Vec<Change>,
    pub(super) is_over: bool,
    pub(super) wishes: Wishes,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Running(Arc<Mutex<Exchange>>);

impl Running {
    pub(super) fn exchange(&self) -> MutexGuard<'_, Exchange> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn now(&self) -> f64 {
        self.exchange().time
    }

    pub(super) fn tell(&self, change: Change) {
        self.exchange().changes.push(change);
    }

    /// Waits for the next counts.
    pub(super) async fn look(&self) -> Result<Vec<(FlowPlan, FlowProgress)>, Halt> {
        let mut has_waited = false;
        poll_fn(|_| {
            let mut exchange = self.exchange();
            match (exchange.is_over, std::mem::replace(&mut has_waited, true)) {
                (true, _) => Poll::Ready(Err(Halt::OutOfTime)),
                (false, true) => Poll::Ready(Ok(std::mem::take(&mut exchange.counts))),
                (false, false) => Poll::Pending,
            }
        })
        .await
    }
}
