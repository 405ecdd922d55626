//! Where workers post their flows' totals, for the planner and the live view.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use mimd_core::{
    control::{Adjustment, Controller},
    ledger::FlowProgress,
    plan::FlowPlan,
    settings::{Objective, Schedule, Settings},
    summary::{Contact, Snapshot, Tracker},
};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The latest totals of a step's flows.
pub struct FlowCounts {
    /// By flow id.
    cells: Vec<Mutex<FlowProgress>>,
    /// The id and the plan of each open flow, in the order of their opening.
    flows: Mutex<Vec<(usize, FlowPlan)>>,
    /// The upper bound of the links that trials have found.
    bound: Mutex<Option<f64>>,
}

impl FlowCounts {
    /// For ids below `most_flows`.
    pub(super) fn new(most_flows: usize) -> Arc<Self> {
        Arc::new(Self {
            cells: (0..most_flows).map(|_| Mutex::default()).collect(),
            flows: Mutex::default(),
            bound: Mutex::default(),
        })
    }

    pub(super) fn add_flow(&self, id: usize, plan: FlowPlan) {
        lock(&self.flows).push((id, plan));
    }

    pub(super) fn post_bound(&self, pps: Option<f64>) {
        *lock(&self.bound) = pps;
    }

    /// A worker never waits: if the cell is just being read, the next ack will do.
    pub(super) fn post(&self, id: usize, progress: FlowProgress) {
        if let Ok(mut cell) = self.cells[id].try_lock() {
            *cell = progress;
        }
    }

    /// Posts the flow that `adjustment` has restarted or retired, if any, since it may never have another
    /// ack. `id_at` gives the id for a position in `controller`.
    pub(super) fn post_adjusted(
        &self,
        adjustment: &Adjustment,
        controller: &mut Controller,
        id_at: impl FnOnce(usize) -> usize,
    ) {
        if let Adjustment::Restart { index, .. } | Adjustment::Retire { index } = *adjustment
            && let Some(position) = controller.position_of(index)
        {
            *lock(&self.cells[id_at(position)]) = controller.flow_progress(position);
        }
    }

    pub(super) fn read(&self) -> Vec<(FlowPlan, FlowProgress)> {
        lock(&self.flows).iter().map(|&(id, plan)| (plan, *lock(&self.cells[id]))).collect()
    }
}

/// What the live view reads.
pub struct LiveCounts {
    pub settings: Settings,
    /// Each target's name, and whether it gets load.
    pub targets: Vec<(String, bool)>,
    /// Whether any target's value is not 1.
    pub is_weighted: bool,
    pub begins: Instant,
    /// Those of the workers, which the reader should keep off.
    pub cores: Vec<usize>,
    counts: Arc<FlowCounts>,
    tracker: Tracker,
    tracked: usize,
    may_have_bound: bool,
}

impl LiveCounts {
    pub(super) fn new(
        settings: Settings,
        contacts: &[Contact],
        counts: Arc<FlowCounts>,
        cores: &[usize],
        begins: Instant,
    ) -> Self {
        let is_free =
            |contact: &Contact| contact.refusal.is_none() && contact.load.may_be_bounded();
        Self {
            settings,
            targets: contacts
                .iter()
                .map(|contact| (contact.load.name.clone(), contact.refusal.is_none()))
                .collect(),
            is_weighted: contacts.iter().any(|contact| contact.load.value != 1.0),
            begins,
            cores: cores.to_vec(),
            counts,
            tracker: Tracker::new(settings, contacts.len(), Vec::new()),
            tracked: 0,
            may_have_bound: settings.start_at.is_none()
                && settings.objective == Objective::Total
                && contacts.iter().all(is_free),
        }
    }

    /// The rates since the last call.
    pub fn read(&mut self) -> Snapshot {
        let counts = self.counts.read();
        for &(plan, _) in &counts[std::mem::replace(&mut self.tracked, counts.len())..] {
            self.tracker.add_flow(plan);
        }
        let mut snapshot = self.tracker.update(counts.into_iter().map(|(_, progress)| progress));
        // Losses give a bound only where they alone steer.
        if self.settings.max_loss.is_none() && self.settings.schedule == Schedule::Falling {
            snapshot.upper_bound_weighted_pps = *lock(&self.counts.bound);
        }
        snapshot.upper_bound_weighted_pps.take_if(|_| !self.may_have_bound);
        snapshot
    }
}
