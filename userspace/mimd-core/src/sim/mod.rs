//! The paper's network model, driven by the controller that drives the wire.

mod chance;
mod codel;
#[cfg(test)]
mod lemmas;
mod link;
mod mesh;
mod meter;
mod network;
mod others;
mod queue;
mod stalls;

use std::{collections::BTreeMap, convert::Infallible};

use fastrand::Rng;

use crate::{
    control::Controller,
    input::InputError,
    plan::FlowPlan,
    planner::Measure,
    result::RunResult,
    scenario::Scenario,
    session::{self, Backend, Change, Outcome, Planner, Purpose, Step},
    settings::Settings,
    summary::Observed,
};
use chance::Chance;
pub use mesh::SimulatedHosts;
use network::{Network, SHORTEST_TICK};
use stalls::StallTimes;
pub use stalls::Stalls;

/// The seconds between two echoes on a flow, in a run that measures latency.
const ECHO_SECONDS: f64 = 0.025;

/// What only a simulation can choose.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Simulation {
    /// Real numbers of packets, as in the paper: no floor, and no sampling error.
    pub fluid: bool,
    /// The same seed gives the same result.
    pub seed: u64,
    /// How the sender is held up; by default never.
    pub stalls: Stalls,
    /// When a NAT before the targets forgets the flows that are open; by default never.
    pub nat_forgets_at: Option<f64>,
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
        let scenario = &scenario.facing(settings.direction);
        let mut planner = Measure::new(&scenario.loads(), *settings, 1)?;
        let Ok(()) = match scenario.mesh {
            Some(_) => session::run(&mut planner, &mut self.mesh(scenario, interrupts)),
            None => session::run(&mut planner, &mut self.backend(scenario, interrupts)),
        };
        let mut result = planner.finish().expect("the simulator runs every step");
        scenario.add_optima(&mut result)?;
        Ok(result)
    }

    /// The backend that plays `scenario` as it stands, whatever the direction, with one worker. A step is interrupted once `interrupts`
    /// says so of its simulated time.
    pub fn backend<'a, F: Fn(f64) -> bool>(
        &self,
        scenario: &'a Scenario,
        interrupts: F,
    ) -> Simulator<'a, F> {
        Simulator {
            simulation: *self,
            scenario,
            interrupts,
            measured_until: 0.0,
            is_interrupted: false,
        }
    }
}

/// A scenario as a session's backend.
#[derive(Debug)]
pub struct Simulator<'a, F> {
    simulation: Simulation,
    scenario: &'a Scenario,
    interrupts: F,
    measured_until: f64,
    is_interrupted: bool,
}

impl<F: Fn(f64) -> bool> Simulator<'_, F> {
    /// Each measurement meets the scenario from its start, and replays meet it as that left it.
    fn scenario_for(&self, purpose: Purpose) -> Scenario {
        let mut scenario = self.scenario.clone();
        for link in scenario.links.iter_mut().filter(|_| purpose != Purpose::Measure) {
            link.capacity = link.capacity_at(self.measured_until);
            link.changes.clear();
        }
        scenario
    }
}

impl<F: Fn(f64) -> bool> Backend for Simulator<'_, F> {
    type Fault = Infallible;

    fn run(&mut self, step: Step, planner: &mut dyn Planner) -> Outcome<Infallible> {
        let Simulation { fluid, seed, stalls, mut nat_forgets_at } = self.simulation;
        let (scenario, settings) =
            (self.scenario_for(step.purpose), Settings { fluid, ..step.settings });
        let mut plans: Vec<FlowPlan> =
            step.flows.iter().map(|&plan| FlowPlan { worker: 0, ..plan }).collect();
        let rtt = scenario.paths.iter().map(|path| scenario.rtt(path)).fold(0.0, f64::max);
        let mut observed =
            Observed::new(settings, scenario.loads().into_iter().map(Into::into).collect());
        let Some(mut controller) = Controller::for_workers(&plans, &settings, rtt).pop() else {
            return Ok(observed).into();
        };
        let chance = Chance { rng: Rng::with_seed(seed), fluid };
        let mut network = Network::new(&scenario, &plans, settings.frame_size, chance);
        network.stalls = StallTimes::new(stalls, seed);
        // A queue that is kept under a cap needs as many ticks as one that is that short.
        network.tick = settings
            .delay_cap()
            .map_or(network.tick, |cap| (cap / 20.0).clamp(SHORTEST_TICK, network.tick));
        let steer_every = step.steer_every.unwrap_or(f64::INFINITY);
        let (mut steer_at, mut echo_at) = (steer_every, 0.0);
        // By index, until they are open.
        let mut opening: BTreeMap<usize, Option<(f64, FlowPlan)>> = BTreeMap::new();
        self.is_interrupted = false;
        network.run(&mut controller, |controller, round, network| {
            if round.end() < controller.load_ends() && (self.interrupts)(round.end()) {
                self.is_interrupted = true;
                controller.stop_load();
            }
            if nat_forgets_at.take_if(|time| *time <= round.end()).is_some() {
                network.forgotten = network.flows.len();
            }
            if settings.bufferbloat && (echo_at..controller.load_ends()).contains(&round.end()) {
                echo_at = round.end() + ECHO_SECONDS;
                (0..step.flows.len()).for_each(|flow| network.echo(flow, round.end()));
            }
            if round.end() < steer_at || round.end() >= controller.load_ends() {
                return;
            }
            steer_at = round.end() + steer_every;
            let is_due = |(opens_at, _): &mut (f64, FlowPlan)| *opens_at <= round.end();
            for (_, plan) in opening.values_mut().filter_map(|flow| flow.take_if(is_due)) {
                plans.push(plan);
                network.add_flow(&plan);
                controller.add_flow(plan);
            }
            let counts: Vec<_> = (0..plans.len())
                .map(|flow| (plans[flow], controller.flow_progress(flow)))
                .collect();
            for change in planner.steer(round.end(), &counts) {
                match change {
                    // The handshake takes two round trips, and a guard that blocks drops it.
                    Change::Open(plan) if network.is_blocked(plan.target, round.end()) => {}
                    Change::Open(plan) => {
                        let opens_at =
                            round.end() + 2.0 * scenario.rtt(&scenario.paths[plan.target]);
                        opening.entry(plan.index).or_insert(Some((opens_at, plan)));
                    }
                    Change::Adjust(adjustment) => controller.adjust(&adjustment),
                    Change::Bound(_) => {}
                }
            }
        });
        (observed.elapsed, observed.flows) = (controller.load_ends(), controller.finish());
        observed.interrupted = self.is_interrupted;
        for (plan, journey) in step.flows.iter().zip(&mut network.flows) {
            let contact = &mut observed.targets[plan.target];
            if plan.is_bystander {
                &mut contact.bystander_round_trips
            } else {
                &mut contact.round_trips
            }
            .append(&mut journey.round_trips);
        }
        if step.purpose == Purpose::Measure {
            self.measured_until = observed.elapsed;
        }
        Ok(observed).into()
    }

    fn is_interrupted(&self) -> bool {
        self.is_interrupted
    }
}
