//! `mimd-xdp sim`

use anyhow::Result;
use mimd_core::{scenario::Scenario, sim::Simulation};

use super::sizes;
use crate::{cli::SimArgs, exit::Exit, sender::Needs};

pub(super) fn run(args: &SimArgs) -> Result<Exit> {
    let scenario = super::input::read(&args.scenario, Scenario::parse)?;

    let mut simulation = Simulation::default();
    (simulation.fluid, simulation.seed) = (args.fluid, args.seed);
    sizes::run_each(&args.run, &sizes::choose(&args.run, &Needs::of([]))?, |settings, signals| {
        Ok((simulation.run_until(&scenario, &settings, |_| signals.received().is_some())?, None))
    })
}
