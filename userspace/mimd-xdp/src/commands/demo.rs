//! `mimd-xdp demo`

use std::{net::Ipv6Addr, thread};

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use mimd_core::{
    plan::plan_flows,
    result::{SenderInfo, Trial},
    scenario::Scenario,
    target::Proto,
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
        Some(path) => super::input::read(path, Scenario::parse)?,
        None => Scenario::parse(BUILT_IN)?,
    };
    let mut settings = args.run.settings();
    let over_ipv6 = args.ipv6.then_some(("--ipv6", Ipv6Addr::UNSPECIFIED.into(), Proto::Mimd));
    settings.frame_size = sender::fit_headers(settings.frame_size, over_ipv6.into_iter())?;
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
    let lab = Lab::build_over(&scenario, settings.frame_size, queues, args.ipv6)?;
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
        access: Default::default(),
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
        match lab.edge_drops() {
            // A veth counts some drops at both of its ends.
            Ok(drops) => sender.interface_drops = sender.interface_drops.max(drops),
            Err(error) => {
                outcome.observed.disturbance =
                    Some(format!("the lab's own drops could not be read ({error})"))
            }
        }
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
