//! `mimd-xdp sim`

use anyhow::Result;
use mimd_core::{
    scenario::Scenario,
    settings::Settings,
    sim::{Simulation, Stalls},
};

use super::run::Run;
use crate::{
    cli::SimArgs,
    exit::{Exit, bad_usage},
    sender::Needs,
};

pub(super) fn run(args: &SimArgs) -> Result<Exit> {
    let scenario = super::input::read(&args.scenario, Scenario::parse)?;
    if args.fluid && scenario.mesh.is_some() {
        bad_usage!("--fluid is for one sender; leave it out for a scenario with racks");
    }
    let run = Run::prepare(&args.run, &scenario.loads(), &Needs::of([]))?;
    let mut simulation = Simulation::default();
    (simulation.fluid, simulation.seed) = (args.fluid, args.seed);
    simulation.stalls = Stalls { share: args.stalls.unwrap_or(0.0), seconds: args.stall_length };
    // No ack or order crosses a simulated link, so two directions have nothing to do with each other.
    let simulate = |&settings: &Settings| {
        let facing = scenario.facing(settings.direction);
        let (interrupts, loads) = (|_| run.signals.received().is_some(), scenario.loads());
        let ran = match scenario.mesh {
            Some(_) => run.drive(&mut simulation.mesh(&facing, interrupts), settings, &loads, 1),
            None => run.drive(&mut simulation.backend(&facing, interrupts), settings, &loads, 1),
        };
        Ok(ran?.with_optima(&scenario))
    };
    run.conclude(run.ways.iter().map(simulate).collect::<Result<_>>()?)
}
