//! `mimd-xdp demo`

use std::thread;

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use mimd_core::{
    plan::plan_flows,
    result::{SenderInfo, Trial},
    scenario::Scenario,
};

use crate::{
    cli::{DemoArgs, WireArgs},
    exit::Exit,
    lab::{self, Lab},
    sender::{self, Job, Observer, Progress},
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
    // Faults in the plan are cheaper to hear of before a lab is built.
    plan_flows(&scenario.loads(), &settings, 1)?;
    let output = Output::prepare(&args.run.output)?;
    let signals = Signals::catch()?;
    let progress = ProgressLines::new(args.run.output.json, settings.frame_size);

    let queues = args
        .wire
        .queues
        .or(args.wire.cores.as_ref().map(|cores| cores.0.len() as u32))
        .unwrap_or(1);
    let lab = Lab::build(&scenario, settings.frame_size, queues)?;
    let program =
        std::env::current_exe().context("cannot find this program to start reflectors")?;
    let _reflectors = lab.start_reflectors(&program)?;
    progress.say(&format!(
        "Built a lab of {} and {} from network namespaces",
        count(scenario.links.len(), "link"),
        count(scenario.paths.len(), "path")
    ));
    let job = Job {
        iface: lab::SENDER_IFACE,
        targets: &lab.targets,
        settings,
        wire: &WireArgs { queues: Some(queues), ..args.wire.clone() },
    };
    let (running, cues) = crossbeam_channel::bounded(1);
    let (outcome, played) = thread::scope(|scope| {
        let player = scope.spawn(|| lab.play_changes(&cues, settings.duration));
        let outcome =
            lab.sender.enter(|| sender::measure(&job, &signals, &mut Cueing { progress, running }));
        (outcome, crate::join(player))
    });
    let mut outcome = outcome?;
    if let Some(sender) = &mut outcome.observed.sender {
        // A veth counts some drops at both of its ends.
        sender.interface_drops = sender.interface_drops.max(lab.edge_drops()?);
    }

    let mut result = outcome.observed.summarize();
    scenario.add_optima(&mut result)?;
    super::conclude(&result, outcome.fault.or(played.err()), &output, &signals)
}

/// Tells the lab when the run's clock starts and, by being dropped, when the run is over.
struct Cueing {
    progress: ProgressLines,
    running: Sender<()>,
}

impl Observer for Cueing {
    fn started(&mut self, sender: &SenderInfo, flows: usize) {
        self.progress.started(sender, flows);
        // The one place in the channel is free.
        let _ = self.running.try_send(());
    }

    fn progressed(&mut self, progress: Progress) {
        self.progress.progressed(progress);
    }

    fn tried(&mut self, trial: Trial) {
        self.progress.tried(trial);
    }
}
