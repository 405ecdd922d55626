//! `mimd-xdp mesh --agent`: one host's part of a mesh. It obeys its standard input, and ends with that.

mod line;
mod listen;

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use line::Line;
use mimd_core::{
    ledger::FlowProgress,
    mesh::{Follower, Order, Report},
    plan::FlowPlan,
    result::{SenderInfo, Trial},
    session::{Backend, Change, Outcome, Planner, Step},
    settings::Settings,
    summary::Observed,
    target::{Target, parse_targets},
    units::FrameSize,
};

use super::message::{Reply, Request, VERSION};
use crate::{
    exit::{Exit, bad_usage},
    sender::{Job, LiveCounts, Member, Needs, Observer, Options, Progress, Session},
    signals::Signals,
    wire::key::Key,
};

/// Serves an asker of this `version`.
pub fn run(version: &str) -> Result<Exit> {
    if version != VERSION {
        bad_usage!("this is the agent of version {VERSION}");
    }
    // A copy would be listed by the number of its file descriptor.
    let _ = nix::sys::prctl::set_name(c"mimd-xdp");
    let signals = Signals::default();
    let line = Arc::new(Line::open(&signals)?);
    let served = serve(&line, &signals);
    if let Err(error) = &served {
        line.reply(&Reply::Failed(format!("{error:#}")));
        // The asker hangs up once it has read that.
        while line.next().is_some() {}
    }
    Ok(if served.is_ok() { Exit::Measured } else { Exit::Failure })
}

fn serve(line: &Arc<Line>, signals: &Signals) -> Result<()> {
    let Some(Request::Listen(setup, port)) = line.next() else { return Ok(()) };
    let (port, attached) = listen::listen(&setup, port, signals)?;
    line.reply(&Reply::Listening { port, cores: crate::cores::allowed_cores().len() });

    let Some(Request::Open { targets: lines, sizes, is_size_free }) = line.next() else {
        return Ok(());
    };
    let targets = parse_targets(&Vec::from_iter(lines.iter().map(|own| &*own.0)).join("\n"))?;
    let needs = Needs::of(
        targets.iter().map(|target| (&*target.load.name, target.address.ip(), target.load.proto)),
    );
    let sizes = sizes.iter().map(|size| needs.fit(size.parse()?)).collect::<Result<Vec<_>>>()?;
    let is_other =
        |(target, (_, is_agent)): (&Target, &(String, bool))| (!is_agent).then_some(target.address);
    let others: Vec<SocketAddr> = targets.iter().zip(&lines).filter_map(is_other).collect();
    let starter = line.clone();
    let member = Member {
        run: setup.run,
        others,
        other_key: setup.other_secret.as_deref().map(Key::new),
        attached,
        start: Box::new(move |sender| start(&starter, sender)),
    };
    let options = Options {
        iface: setup.iface,
        vlan: setup.vlan,
        key: Some(Key::new(&setup.secret)),
        tuning: setup.tuning,
        member: Some(member),
        ..Options::default()
    };
    let mut settings = Settings::default();
    settings.frame_size = *sizes.first().context("no frame size was given")?;
    let (job, mut unseen) =
        (Job { targets: &targets, settings, sizes: &sizes, options: &options }, Unseen);
    let mut session = Session::open(job, signals, &mut unseen)?;
    let largest = is_size_free.then(|| session.largest_frame(FrameSize::default())).transpose()?;
    line.reply(&Reply::Opened(largest));

    while let Some(request) = line.next() {
        // Orders for a step that has ended may still be on their way.
        let Request::Order(Order::Prepare(assignment)) = request else { continue };
        let (follower, step) = Follower::new(assignment, session.workers());
        match session.run(step, &mut Obedience { follower, line }) {
            Outcome { observed: Some(observed), .. } => {
                line.reply(&Reply::Report(Follower::account(observed)))
            }
            Outcome { fault: Some(fault), .. } => return Err(fault),
            _ => bail!("its step gave nothing"),
        }
    }
    Ok(())
}

/// Says that the flows are open, and waits to be told when the load begins.
fn start(line: &Line, sender: SenderInfo) -> Instant {
    line.reply(&Reply::Report(Report::Ready(Some(sender.into()))));
    while let Some(request) = line.next() {
        if let Request::Order(Order::Begin(clock)) = request {
            return line.epoch + Duration::try_from_secs_f64(clock).unwrap_or_default();
        }
    }
    Instant::now()
}

/// The planner, as far as this host is concerned.
struct Obedience<'a> {
    follower: Follower,
    line: &'a Line,
}

impl Planner for Obedience<'_> {
    fn next_step(&mut self) -> Option<Step> {
        None
    }

    fn learn(&mut self, _: Observed) {}

    fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        if self.follower.is_due(time) {
            self.line.reply(&Reply::Report(self.follower.report(time, counts)));
        }
        let obey = |request| match request {
            Request::Order(Order::Steer(steering)) => self.follower.obey(steering, time),
            _ => Vec::new(),
        };
        self.line.waiting().flat_map(obey).collect()
    }
}

/// The asker shows the run.
struct Unseen;

impl Observer for Unseen {
    fn started(&mut self, _: &SenderInfo, _: usize, _: FrameSize) {}

    fn wants_counts(&self) -> bool {
        false
    }

    fn follow(&mut self, _: LiveCounts) {}

    fn progressed(&mut self, _: Progress) {}

    fn finished(&mut self) {}

    fn tried(&mut self, _: Trial) {}
}
