//! `mimd-xdp sim`

use anyhow::Result;
use mimd_core::{
    scenario::Scenario,
    sim::{Simulation, Stalls},
};

use super::run::Run;
use crate::{cli::SimArgs, exit::Exit, sender::Needs};

pub(super) fn run(args: &SimArgs) -> Result<Exit> {
    let scenario = super::input::read(&args.scenario, Scenario::parse)?;
    let run = Run::prepare(&args.run, &scenario.loads(), &Needs::of([]))?;
    let mut simulation = Simulation::default();
    (simulation.fluid, simulation.seed) = (args.fluid, args.seed);
    simulation.stalls = Stalls { share: args.stalls.unwrap_or(0.0), seconds: args.stall_length };
    let mut simulator = simulation.backend(&scenario, |_| run.signals.received().is_some());
    run.conclude(run.drive(&mut simulator, scenario.loads(), 1)?.with_optima(&scenario))
}
