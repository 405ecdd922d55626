//! `mimd-xdp demo`

use anyhow::{Context, Result};
use mimd_core::{plan::plan_flows, scenario::Scenario};

use crate::{
    cli::DemoArgs,
    exit::Exit,
    lab::{self, Lab},
    sender::{self, Job},
    signals::Signals,
    view::{Output, ProgressLines, count},
};

const BUILT_IN: &str = include_str!("../../../../scenarios/parking-lot.toml");

pub(super) fn run(args: &DemoArgs) -> Result<Exit> {
    let scenario = match &args.scenario {
        Some(path) => super::read_input(path, Scenario::parse)?,
        None => Scenario::parse(BUILT_IN)?,
    };
    let settings = args.run.settings();
    let loads: Vec<_> = scenario.paths.iter().map(|path| path.load.clone()).collect();
    // Faults in the plan are cheaper to hear of before a lab is built.
    plan_flows(&loads, &settings, 1)?;
    let output = Output::prepare(&args.run.output)?;
    let signals = Signals::catch()?;
    let mut progress = ProgressLines::new(args.run.output.json, settings.frame_size);

    let queues = args.wire.queues.unwrap_or(1);
    let lab = Lab::build(&scenario, settings.frame_size, queues)?;
    let program =
        std::env::current_exe().context("cannot find this program to start reflectors")?;
    let _reflectors = lab.start_reflectors(&program)?;
    progress.say(&format!(
        "Built a lab of {} and {} from network namespaces",
        count(scenario.links.len(), "link"),
        count(scenario.paths.len(), "path")
    ));
    let job =
        Job { iface: lab::SENDER_IFACE, targets: &lab.targets, settings, queues: Some(queues) };
    let outcome = lab.sender.enter(|| sender::measure(&job, &signals, &mut progress))?;

    let mut result = outcome.observed.summarize();
    let middle = result.window.start_s.midpoint(result.window.end_s);
    result.optimum_weighted_pps = Some(scenario.optimum(settings.frame_size, middle)?);
    super::measure::conclude(&result, outcome.fault, &output, &signals)
}
