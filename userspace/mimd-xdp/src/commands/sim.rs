//! `mimd-xdp sim`

use anyhow::Result;
use mimd_core::{scenario::Scenario, sim::Simulation};

use crate::{cli::SimArgs, exit::Exit, signals::Signals, view::Output};

pub(super) fn run(args: &SimArgs) -> Result<Exit> {
    let scenario = super::input::read(&args.scenario, Scenario::parse)?;
    let output = Output::prepare(&args.run.output)?;
    let signals = Signals::catch()?;
    let mut simulation = Simulation::default();
    (simulation.fluid, simulation.seed) = (args.fluid, args.seed);
    let result =
        simulation.run_until(&scenario, &args.run.settings(), |_| signals.received().is_some())?;
    super::conclude(&result, None, &output, &signals)
}
