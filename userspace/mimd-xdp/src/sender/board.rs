//! Where workers post their flows' totals for a live view.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Instant,
};

use mimd_core::{
    ledger::FlowProgress,
    plan::Settings,
    summary::{Contact, Snapshot, Tracker},
    target::Proto,
};

use super::connect::OpenFlow;

/// One cell for each flow, by its number.
#[derive(Clone)]
pub struct Cells(Arc<[Mutex<FlowProgress>]>);

impl Cells {
    /// A worker never waits: if the cell is just being read, the next ack will do.
    pub(super) fn post(&self, id: usize, progress: FlowProgress) {
        if let Ok(mut cell) = self.0[id].try_lock() {
            *cell = progress;
        }
    }
}

/// The reading end.
pub struct Board {
    pub settings: Settings,
    /// Each target's name, and whether it gets load.
    pub targets: Vec<(String, bool)>,
    /// Whether any target's value is not 1.
    pub is_weighted: bool,
    pub begins: Instant,
    /// Those of the workers, which the reader should keep off.
    pub cores: Vec<usize>,
    pub(super) cells: Cells,
    ids: Vec<usize>,
    tracker: Tracker,
    may_have_bound: bool,
}

impl Board {
    pub(super) fn new(
        settings: Settings,
        contacts: &[Contact],
        flows: &[OpenFlow],
        cores: &[usize],
    ) -> Self {
        let is_free = |contact: &Contact| {
            contact.refusal.is_none()
                && contact.load.rate.is_none()
                && contact.load.proto == Proto::Mimd
        };
        Self {
            settings,
            targets: contacts
                .iter()
                .map(|contact| (contact.load.name.clone(), contact.refusal.is_none()))
                .collect(),
            is_weighted: contacts.iter().any(|contact| contact.load.value != 1.0),
            begins: Instant::now(),
            cores: cores.to_vec(),
            cells: Cells(
                (0..flows.last().map_or(0, |flow| flow.id + 1)).map(|_| Mutex::default()).collect(),
            ),
            ids: flows.iter().map(|flow| flow.id).collect(),
            tracker: Tracker::new(
                settings,
                contacts.len(),
                flows.iter().map(|flow| flow.plan).collect(),
            ),
            may_have_bound: settings.start_at.is_none() && contacts.iter().all(is_free),
        }
    }

    /// The rates since the last call.
    pub fn read(&mut self) -> Snapshot {
        let cells = self
            .ids
            .iter()
            .map(|&id| *self.cells.0[id].lock().unwrap_or_else(PoisonError::into_inner));
        let mut snapshot = self.tracker.update(cells);
        snapshot.upper_bound_weighted_pps.take_if(|_| !self.may_have_bound);
        snapshot
    }
}
