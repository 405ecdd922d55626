//! `mimd-xdp HOST...` and `mimd-xdp --iface IF --targets FILE`

use std::time::Duration;

use anyhow::Result;
use mimd_core::{settings::Settings, target::Load, units::FrameSize};

use super::{names::Names, run::Run, targets};
use crate::{
    cli::MeasureArgs,
    exit::{Exit, bad_usage},
    sender::{self, Job, Needs, Options, Session, Tuning},
    view::{self, Reporter},
    wire::key::Key,
};

pub(super) fn run(args: &MeasureArgs) -> Result<Exit> {
    let mut names = Names::new(args, true);
    let mut targets = targets::read(args, &mut names)?;
    if args.check {
        view::print(&targets.iter().map(|target| format!("{target}\n")).collect::<String>())?;
        targets::name_strays(&targets);
        return Ok(Exit::Measured);
    }
    if let Some(pair) = args
        .source
        .windows(2)
        .find(|pair| args.source.len() > 2 || pair[0].is_ipv4() == pair[1].is_ipv4())
    {
        bad_usage!(
            "--source takes one address of each IP version; put source={} in the list instead",
            pair[1]
        );
    }
    let asked = args.run.settings(&[])?;
    if args.start_at.is_some() && asked.len() > 1 {
        bad_usage!(
            "results of both directions cannot be merged; give --start-at with one direction"
        );
    }
    if args.start_at.is_some() && asked[0].map {
        bad_usage!(
            "--map needs every target to itself, so it cannot be a part of a test with --start-at"
        );
    }
    if args.start_at.is_some() && asked[0].auto {
        bad_usage!("senders that start together need the same --duration, so it cannot be auto");
    }
    let start_at = args.start_at.map(|time| time.as_duration().as_secs_f64());
    if let Some(past) = start_at.map(|time| sender::start::now() - time).filter(|&past| past > 0.0)
    {
        bad_usage!("--start-at was {past:.1} s ago by this machine's clock; give a later time");
    }
    let options = Options {
        iface: args.iface.clone(),
        vlan: args.vlan,
        sources: args.source.clone(),
        key: args.key_file.as_deref().map(Key::read).transpose()?,
        tuning: Tuning { source_ports: args.source_port.clone(), ..args.wire.tuning() },
        is_bidirectional: asked.len() > 1,
        member: None,
        arguments: Some(without_backend(
            std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()),
        )),
    };
    targets::fall_back(&mut targets, &names, &options)?;
    let needs = Needs::of(
        targets.iter().map(|target| (&*target.load.name, target.address.ip(), target.load.proto)),
    );
    let loads: Vec<Load> = targets.iter().map(|target| target.load.clone()).collect();
    if loads.iter().any(|load| load.hops.is_some()) {
        log::warn!(
            "notice: with hops=, most packets expire at a router, which can load its CPU; ask its owner first"
        );
    }
    let mut run = Run::prepare(&args.run, &loads, &needs)?;
    run.ways[0].start_at = start_at;
    let (sizes, signals) = (run.sizes.clone(), run.signals.clone());
    let mut reporters = Reporter::for_each(&run.ways, &args.run.output.destinations(), &signals);
    if let Some(time) = args.start_at {
        reporters[0].say(&format!("The load begins at {time}"));
    }

    let job = |&settings: &Settings| Job {
        targets: &targets,
        settings,
        sizes: &sizes,
        options: &options,
    };
    let mut sessions = Session::open_all(run.ways.iter().map(job).zip(&mut reporters), &signals)?;
    if let Some(seconds) = args.wait {
        sessions[0].wait_for_turn(Duration::from_secs_f64(seconds))?;
    }
    if run.has_default_sizes {
        for session in &mut sessions {
            let largest = session.largest_frame(FrameSize::default())?;
            run.limit_sizes(needs.fit(largest).unwrap_or(needs.least));
        }
    }
    let workers = sessions[0].workers();
    run.most_workers = sessions[0].most_workers();
    let ran = run.drive_all(sessions, &loads, workers)?;
    // The NIC and the terminal are given back before a result that may take long to write.
    drop(reporters);
    run.conclude(ran)
}

/// `arguments` without those that choose between sockets and AF_XDP.
fn without_backend(mut arguments: impl Iterator<Item = String>) -> Vec<String> {
    let mut kept = Vec::new();
    while let Some(word) = arguments.next() {
        if word == "--iface" {
            arguments.next();
        } else if word != "--socket" && !word.starts_with("--iface=") {
            kept.push(word);
        }
    }
    kept
}
