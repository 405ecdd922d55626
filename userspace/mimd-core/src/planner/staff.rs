//! How many workers a run has. It begins with few, and starts over with more while they cannot keep up.

use crate::{
    input::InputError,
    ledger::FlowProgress,
    plan::{FlowPlan, plan_flows},
    settings::Settings,
    target::Load,
};

/// Each new start has so many times the workers, since each costs a second or two.
const GROWTH: usize = 4;
/// Workers have been overloaded for long enough after so many seconds, within this share of a usual run.
const OVERLOADED_SECONDS: f64 = 0.3;
const EARLY: f64 = 0.4;
/// Flows that lose this share are held back by something that more workers would not mend.
const LOSING: f64 = 0.01;

#[derive(Debug, Clone, Copy)]
pub(super) struct Staff {
    first: usize,
    workers: usize,
    most: usize,
    looked_at: f64,
    overloaded_seconds: f64,
}

impl Staff {
    pub(super) fn new(workers: usize) -> Self {
        Self { first: workers, workers, most: workers, looked_at: 0.0, overloaded_seconds: 0.0 }
    }

    pub(super) fn allow(&mut self, most: usize) {
        self.most = most.max(self.workers);
    }

    /// How many there are, if that is more than at first.
    pub(super) fn grown(&self) -> Option<usize> {
        (self.workers > self.first).then_some(self.workers)
    }

    /// Targets get more flows only where there are too few to go round.
    pub(super) fn flows(
        &self,
        loads: &[Load],
        settings: &Settings,
    ) -> Result<Vec<FlowPlan>, InputError> {
        let each = self.first.max(self.workers.div_ceil(loads.len().max(1)));
        // Several flows would blur a target's delay, which must be read finely under a cap on that.
        let mut flows =
            plan_flows(loads, settings, if settings.delay_cap().is_some() { 1 } else { each })?;
        flows.iter_mut().for_each(|flow| flow.worker = flow.index % self.workers);
        Ok(flows)
    }

    /// Whether the step should end at `time`, to start over with more.
    pub(super) fn is_outgrown(
        &mut self,
        time: f64,
        counts: &[(FlowPlan, FlowProgress)],
        settings: &Settings,
    ) -> bool {
        let since = time - std::mem::replace(&mut self.looked_at, time);
        let is_held = |(plan, flow): &(FlowPlan, FlowProgress)| {
            let has_opened =
                plan.fixed.is_none() && (f64::MIN_POSITIVE..time).contains(&flow.low_load_until);
            has_opened && flow.is_shedding && flow.loss < LOSING
        };
        let is_early = time < EARLY * settings.duration.min(Settings::default().duration);
        if self.workers < self.most
            && settings.delay_cap().is_none()
            && is_early
            && counts.iter().any(is_held)
        {
            self.overloaded_seconds += since;
        }
        self.overloaded_seconds >= OVERLOADED_SECONDS
    }

    /// Ends a step, and returns whether it is to be run again with more.
    pub(super) fn grow(&mut self) -> bool {
        self.looked_at = 0.0;
        let is_due = std::mem::take(&mut self.overloaded_seconds) >= OVERLOADED_SECONDS;
        if is_due {
            self.workers = self.most.min(GROWTH * self.workers);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::target::parse_targets;

    /// The workers of the flows to `list` after a second in which a flow sheds packets, and has this `loss`.
    fn after_shedding(list: &str, most: usize, loss: f64) -> Vec<usize> {
        let loads = Vec::from_iter(parse_targets(list).unwrap().into_iter().map(|own| own.load));
        let (mut staff, settings) = (Staff::new(1), Settings::default());
        staff.allow(most);
        let plan = staff.flows(&loads, &settings).unwrap()[0];
        let flow =
            FlowProgress { is_shedding: true, low_load_until: 1.0, loss, ..Default::default() };
        for look in 1..200 {
            staff.is_outgrown(f64::from(look) / 100.0, &[(plan, flow)], &settings);
        }
        staff.grow();
        staff.flows(&loads, &settings).unwrap().iter().map(|flow| flow.worker).collect()
    }

    #[test]
    fn an_overloaded_worker_gets_company_unless_its_flows_lose_packets() {
        assert_eq!(after_shedding("198.19.0.1", 16, 0.0), [0, 1, 2, 3]);
        assert_eq!(after_shedding("198.19.0.1", 1, 0.0), [0]);
        assert_eq!(after_shedding("198.19.0.1", 16, 0.05), [0]);
    }

    #[test]
    fn targets_that_go_round_get_no_more_flows() {
        assert_eq!(after_shedding("198.19.0.[1-3]", 2, 0.0), [0, 1, 0]);
    }
}
