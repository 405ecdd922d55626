//! `mimd-xdp demo`

mod mesh;

use std::{net::Ipv6Addr, thread};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};
use mimd_core::{
    evidence::RunFault,
    result::{SenderInfo, Trial},
    scenario::Scenario,
    session::{Backend, Outcome, Planner, Purpose, Step},
    settings::{Direction, Settings},
    target::Proto,
    units::FrameSize,
};

use super::run::Run;
use crate::{
    cli::DemoArgs,
    exit::Exit,
    lab::{self, Cue, Lab},
    sender::{Job, LiveCounts, Needs, Observer, Options, Progress, Session, Tuning},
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
    let run = Run::prepare(&args.run, &scenario.loads(), &needs)?;
    if scenario.mesh.is_some() {
        return mesh::run(args, &scenario, &needs, run);
    }

    let tuning = args.wire.tuning();
    let queues =
        tuning.queues.or(tuning.cores.as_ref().map(|cores| cores.len() as u32)).unwrap_or(1);
    let largest = run.sizes.iter().copied().max_by_key(|size| size.ip_len()).unwrap_or_default();
    let directions: Vec<Direction> = run.ways.iter().map(|settings| settings.direction).collect();
    let lab = Lab::build_over(&scenario, largest, queues, args.ipv6, &directions)?;
    let program =
        std::env::current_exe().context("cannot find this program to start reflectors")?;
    let reflectors = lab.start_reflectors(&program)?;
    let reporters = Reporter::for_each(&run.ways, &args.run.output.destinations(), &run.signals);
    reporters[0].say(&format!(
        "Built a lab of {} and {} from network namespaces",
        count(scenario.links.len(), "link"),
        count(scenario.paths.len(), "path")
    ));

    let tuning = Tuning { queues: Some(queues), ..tuning };
    let options = Options {
        iface: Some(lab::SENDER_IFACE.into()),
        tuning,
        is_bidirectional: directions.len() > 1,
        ..Options::default()
    };
    let ran = lab.sender.enter(|| {
        let job = |&settings: &Settings| Job {
            targets: &lab.targets,
            settings,
            sizes: &run.sizes,
            options: &options,
        };
        let cueing = |reporter: Reporter| {
            let (cue, cues) = crossbeam_channel::unbounded();
            (Cueing { reporter, cue: cue.clone() }, (cue, cues))
        };
        let (mut observers, cues): (Vec<_>, Vec<_>) = reporters.into_iter().map(cueing).unzip();
        let sessions =
            Session::open_all(run.ways.iter().map(job).zip(&mut observers), &run.signals)?;
        let workers = sessions[0].workers();
        let in_lab = |(session, (cue, cues))| LabSession { session, lab: &lab, cue, cues };
        run.drive_all(
            sessions.into_iter().zip(cues).map(in_lab).collect(),
            &scenario.loads(),
            workers,
        )
    })?;
    drop((reflectors, lab));
    run.conclude(ran.into_iter().map(|ran| ran.with_optima(&scenario)).collect())
}

/// A session on the wire, with the lab's part in each measurement.
struct LabSession<'a> {
    session: Session<'a>,
    lab: &'a Lab,
    cue: Sender<Cue>,
    cues: Receiver<Cue>,
}

impl Backend for LabSession<'_> {
    type Fault = anyhow::Error;

    fn run(&mut self, step: Step, planner: &mut dyn Planner) -> Outcome<anyhow::Error> {
        if step.purpose != Purpose::Measure {
            return self.session.run(step, planner);
        }
        let (lab, cues, settings) = (self.lab, &self.cues, step.settings);
        // Links carry packets of one size.
        if let Err(error) = lab.shape_for(settings.frame_size, settings.direction) {
            return Err(error).into();
        }
        cues.try_iter().for_each(drop);
        let drops_before = lab.edge_drops(settings.direction);
        let (mut outcome, played) = thread::scope(|scope| {
            let player = scope.spawn(|| lab.play_changes(&settings, cues));
            let outcome = self.session.run(step, planner);
            // This holds the other end too.
            let _ = self.cue.send(Cue::End);
            (outcome, crate::join(player))
        });
        if let Some(observed) = &mut outcome.observed {
            match (
                drops_before.and_then(|before| {
                    Ok(lab.edge_drops(settings.direction)?.saturating_sub(before))
                }),
                &mut observed.sender,
            ) {
                // A veth counts some drops at both of its ends.
                (Ok(drops), Some(sender)) => {
                    sender.interface_drops = sender.interface_drops.max(drops)
                }
                (Ok(_), None) => {}
                (Err(error), _) => {
                    observed.faults.push(RunFault::LabDropsUnread(error.to_string()))
                }
            }
        }
        Outcome { fault: outcome.fault.or(played.err()), ..outcome }
    }

    fn is_interrupted(&self) -> bool {
        self.session.is_interrupted()
    }
}

/// Tells the lab when a measurement's clock starts.
struct Cueing {
    reporter: Reporter,
    cue: Sender<Cue>,
}

impl Observer for Cueing {
    fn started(&mut self, sender: &SenderInfo, flows: usize, size: FrameSize) {
        self.reporter.started(sender, flows, size);
        // The session that calls this holds the other end.
        let _ = self.cue.send(Cue::Begin);
    }

    fn wants_counts(&self) -> bool {
        self.reporter.wants_counts()
    }

    fn follow(&mut self, counts: LiveCounts) {
        self.reporter.follow(counts);
    }

    fn progressed(&mut self, progress: Progress) {
        self.reporter.progressed(progress);
    }

    fn finished(&mut self) {
        self.reporter.finished();
    }

    fn tried(&mut self, trial: Trial) {
        self.reporter.tried(trial);
    }
}
