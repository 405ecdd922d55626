//! The paper's network model, driven by the controller that drives the wire.

mod chance;
#[cfg(test)]
mod lemmas;
mod link;
mod network;

use fastrand::Rng;

use crate::{
    control::Controller,
    input::InputError,
    ledger::FlowRecord,
    plan::{FlowPlan, Settings, plan_flows},
    result::RunResult,
    scenario::Scenario,
    summary::Observed,
};
use chance::Chance;
use network::Network;

/// What only a simulation can choose.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Simulation {
    /// Real numbers of packets, as in the paper: no floor, and no sampling error.
    pub fluid: bool,
    /// The same seed gives the same result.
    pub seed: u64,
}

impl Simulation {
    /// Runs `scenario`, and puts its optimum beside the result.
    pub fn run(&self, scenario: &Scenario, settings: &Settings) -> Result<RunResult, InputError> {
        self.run_until(scenario, settings, |_| false)
    }

    /// The same, but the run is interrupted once `interrupts` says so of the simulated time.
    pub fn run_until(
        &self,
        scenario: &Scenario,
        settings: &Settings,
        interrupts: impl Fn(f64) -> bool,
    ) -> Result<RunResult, InputError> {
        let settings = Settings { fluid: self.fluid, ..*settings };
        let loads = scenario.loads();
        let plans = plan_flows(&loads, &settings, 1)?;
        let mut observed = Observed::new(settings, loads.into_iter().map(Into::into).collect());
        (observed.flows, observed.elapsed) = self.play(scenario, &plans, &settings, &interrupts);
        observed.interrupted = observed.elapsed < settings.duration;

        // Replays meet the network as the run left it.
        let mut after = scenario.clone();
        for link in &mut after.links {
            link.capacity = link.capacity_at(observed.elapsed);
            link.changes.clear();
        }
        let replay = |plans: &[FlowPlan], settings: &Settings| {
            let (flows, elapsed) = self.play(&after, plans, settings, &interrupts);
            (elapsed >= settings.duration).then_some(flows)
        };
        observed.confirm(replay, |_| {});

        let mut result = observed.summarize();
        scenario.add_optima(&mut result)?;
        Ok(result)
    }

    fn play(
        &self,
        scenario: &Scenario,
        plans: &[FlowPlan],
        settings: &Settings,
        interrupts: impl Fn(f64) -> bool,
    ) -> (Vec<FlowRecord>, f64) {
        let rtt = scenario.paths.iter().map(|path| scenario.rtt(path)).fold(0.0, f64::max);
        let mut controller = Controller::for_workers(plans, settings, rtt).remove(0);
        let chance = Chance { rng: Rng::with_seed(self.seed), fluid: self.fluid };
        Network::new(scenario, plans, settings.frame_size, chance).run(
            &mut controller,
            |controller, round, _| {
                if interrupts(round.end()) {
                    controller.stop_load();
                }
            },
        );
        let elapsed = controller.load_ends();
        (controller.finish(), elapsed)
    }
}
