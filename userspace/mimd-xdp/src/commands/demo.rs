//! `mimd-xdp demo`

use std::{net::Ipv6Addr, thread};

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use mimd_core::{
    plan::{Settings, plan_flows},
    result::{RunResult, SenderInfo, Trial},
    scenario::Scenario,
    target::Proto,
};

use super::sizes;
use crate::{
    cli::{DemoArgs, WireArgs},
    exit::Exit,
    lab::{self, Lab},
    sender::{self, Board, Job, Needs, Observer, Progress},
    signals::Signals,
    view::{Reporter, count},
};

const BUILT_IN: &str = include_str!("../../../../scenarios/parking-lot.toml");

pub(super) fn run(args: &DemoArgs) -> Result<Exit> {
    let scenario = match &args.scenario {
        Some(path) => super::input::read(path, Scenario::parse)?,
        None => Scenario::parse(BUILT_IN)?,
    };
    let needs =
        Needs::of(args.ipv6.then_some(("--ipv6", Ipv6Addr::UNSPECIFIED.into(), Proto::Mimd)));
    // Faults in the plan are cheaper to hear of before a lab is built.
    plan_flows(&scenario.loads(), &args.run.settings(), 1)?;
    sizes::run_each(&args.run, &sizes::choose(&args.run, &needs)?, |settings, signals| {
        measure(args, &scenario, settings, signals)
    })
}

/// Links carry packets of one size, so each size gets a lab of its own.
fn measure(
    args: &DemoArgs,
    scenario: &Scenario,
    settings: Settings,
    signals: &Signals,
) -> Result<(RunResult, Option<anyhow::Error>)> {
    let progress = Reporter::new(&args.run.output, settings.frame_size, signals);
    let queues = args
        .wire
        .queues
        .or(args.wire.cores.as_ref().map(|cores| cores.0.len() as u32))
        .unwrap_or(1);
    let lab = Lab::build_over(scenario, settings.frame_size, queues, args.ipv6)?;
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
        access: &Default::default(),
    };
    let (running, cues) = crossbeam_channel::bounded(1);
    let (outcome, played) = thread::scope(|scope| {
        let player = scope.spawn(|| lab.play_changes(&cues, settings.duration));
        let outcome =
            lab.sender.enter(|| sender::measure(&job, signals, &mut Cueing { progress, running }));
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
    Ok((result, outcome.fault.or(played.err())))
}

/// Tells the lab when the run's clock starts and, by being dropped, when the run is over.
struct Cueing {
    progress: Reporter,
    running: Sender<()>,
}

impl Observer for Cueing {
    fn started(&mut self, sender: &SenderInfo, flows: usize) {
        self.progress.started(sender, flows);
        // The one place in the channel is free.
        let _ = self.running.try_send(());
    }

    fn wants_board(&self) -> bool {
        self.progress.wants_board()
    }

    fn follow(&mut self, board: Board) {
        self.progress.follow(board);
    }

    fn progressed(&mut self, progress: Progress) {
        self.progress.progressed(progress);
    }

    fn tried(&mut self, trial: Trial) {
        self.progress.tried(trial);
    }
}
