//! Waits until no other run loads the reflectors.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mimd_core::{input::printable, plan::FlowPlan};

use super::Connections;
use crate::{sender::transport::Transport, wire::layout::MIMD_MET_OTHER_RUN};

/// A reflector is free once it has had no load for this long. A run may leave a target at rest while it tries others.
const QUIET: Duration = Duration::from_secs(5);
/// It is asked again after so many milliseconds, at random, so that two runs which wait do not begin together.
const PAUSE_MS: std::ops::Range<u64> = 500..4000;

impl Connections<'_> {
    /// Returns once the reflectors of `plans` are free or a signal has come, and fails if that takes over `patience`.
    pub fn wait_for_turn(
        &mut self,
        transport: &dyn Transport,
        plans: &[FlowPlan],
        patience: Duration,
    ) -> Result<()> {
        let (gives_up_at, mut has_told) = (Instant::now() + patience, false);
        loop {
            self.socket.look_back = QUIET;
            let flows = self.shake_hands(transport, plans)?.flows;
            // The grants of the run itself must tell of no earlier load.
            self.socket.look_back = Duration::ZERO;
            self.just_asked.clear();
            let taken = flows.iter().find(|flow| flow.granted.terms.has(MIMD_MET_OTHER_RUN));
            let Some(taken) = taken.filter(|_| !self.is_interrupted()) else { return Ok(()) };
            let name = printable(&self.job.targets[taken.plan.target].load.name);
            if Instant::now() >= gives_up_at {
                bail!(
                    "the reflector of '{name}' still has another run's load; try later, or give a longer --wait"
                );
            } else if !std::mem::replace(&mut has_told, true) {
                log::info!("Waiting for another run at the reflector of '{name}' to end");
            }
            let until =
                (Instant::now() + Duration::from_millis(fastrand::u64(PAUSE_MS))).min(gives_up_at);
            self.signals.sleep(|| until.saturating_duration_since(Instant::now()));
        }
    }
}
