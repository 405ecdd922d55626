//! The asker's side: logs in to the hosts, gives each its targets, and carries the coordinator's messages.

use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    net::SocketAddr,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};
use mimd_core::{
    input::printable,
    ledger::Totals,
    mesh::{Channels, News, Order, Seat, WATCHDOG},
    session::{Purpose, Step},
    target::{Load, Target},
    units::FrameSize,
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{
    channel::{Channel, Event, Stamped},
    login::Start,
    message::{Reply, Request, Setup},
    program,
};
use crate::{
    exit::bad_usage,
    sender::{Observer, Progress, start},
    signals::Signals,
    view::Reporter,
};

/// So many logins are under way at once. A jump host's sshd refuses some of more than ten.
const LOGINS_AT_ONCE: usize = 10;
/// A login and its copy may take so long, and so may a host's handshakes.
const PATIENCE: Duration = Duration::from_secs(20);
/// An agent whose input was closed has so long to end by itself.
const PARTING: Duration = Duration::from_secs(1);
const LOOK: Duration = Duration::from_millis(50);
/// A host's flows are counted for up to so many threads, unless the user asks for more.
const MOST_WORKERS: usize = 16;

/// A host of the mesh.
#[derive(Debug, Clone)]
pub struct Site {
    pub name: String,
    /// Where it gets its load.
    pub address: SocketAddr,
    /// None where a reflector runs already.
    pub login: Option<String>,
    pub receives: bool,
}

/// The agents end when this is dropped.
pub struct Hosts {
    sites: Vec<Site>,
    channels: Vec<Option<Channel>>,
    failures: Vec<Option<String>>,
    /// Those that came too late for the seats, and are the coordinator's first news.
    late_failures: VecDeque<News>,
    heard_at: Vec<Instant>,
    events: (Sender<Stamped>, Receiver<Stamped>),
    epoch: Instant,
    /// How many threads the largest host may have.
    pub workers: usize,
    notices: HashSet<String>,
    signals: Signals,
    reporter: Reporter,
}

impl Hosts {
    /// Starts an agent on each of `sites` that has a login. One that fails is left out.
    pub fn log_in(
        sites: Vec<Site>,
        start: Start,
        setup: &Setup,
        signals: &Signals,
        reporter: Reporter,
    ) -> Result<Self> {
        // Each takes three pipes. Where that is too many, the hosts that go without say so.
        let _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
        let mut hosts = Self {
            channels: sites.iter().map(|_| None).collect(),
            failures: vec![None; sites.len()],
            late_failures: VecDeque::new(),
            heard_at: vec![Instant::now(); sites.len()],
            events: crossbeam_channel::bounded(16 * sites.len()),
            epoch: Instant::now(),
            workers: setup.tuning.queues.unwrap_or(1) as usize,
            notices: HashSet::new(),
            signals: signals.clone(),
            reporter,
            sites,
        };
        hosts.greet_all(start, setup)?;
        Ok(hosts)
    }

    fn greet_all(&mut self, start: Start, setup: &Setup) -> Result<()> {
        let script = program::script().context("cannot read this program to copy it")?;
        let mut waiting = VecDeque::from_iter(
            (0..self.sites.len()).filter(|&host| self.sites[host].login.is_some()),
        );
        self.reporter.say(&format!("Logging in to {}", crate::view::count(waiting.len(), "host")));
        // By host, when it is given up, and whether it is being tried without a shell.
        let mut under_way: BTreeMap<usize, (Instant, bool)> = BTreeMap::new();
        while !(waiting.is_empty() && under_way.is_empty()) {
            while let Some(host) = waiting.pop_front_if(|_| under_way.len() < LOGINS_AT_ONCE) {
                self.open(host, start, Some(&script))?;
                under_way.insert(host, (Instant::now() + PATIENCE, false));
            }
            match self.next_event(Instant::now() + LOOK) {
                Some((host, _, Event::Greeted)) => {
                    let port = self.sites[host].receives.then_some(self.sites[host].address.port());
                    self.request(host, &Request::Listen(setup.clone().into(), port));
                }
                Some((host, _, Event::Reply(Reply::Listening { port, cores })))
                    if under_way.remove(&host).is_some() =>
                {
                    port.into_iter().for_each(|port| self.sites[host].address.set_port(port));
                    self.workers = self.workers.max(cores.min(MOST_WORKERS));
                }
                Some((host, _, Event::Ended { lacks_sh: true, .. }))
                    if let Some((_, is_bare @ false)) = under_way.get_mut(&host) =>
                {
                    *is_bare = true;
                    self.open(host, start, None)?;
                }
                Some((host, _, Event::Ended { cause, .. })) => self.fail(host, cause),
                _ => {}
            }

            for (&host, _) in under_way.iter().filter(|(_, own)| own.0 < Instant::now()) {
                self.fail(host, format!("its login did not finish in {} s", PATIENCE.as_secs()));
            }
            if self.is_interrupted() {
                for host in waiting.drain(..).chain(under_way.keys().copied()) {
                    self.fail(host, "the run was interrupted".into());
                }
            }
            under_way.retain(|&host, _| self.channels[host].is_some());
        }
        Ok(())
    }

    /// Runs `script` on `host`, or without one the program that is there.
    fn open(&mut self, host: usize, start: Start, script: Option<&str>) -> Result<()> {
        let words = if script.is_some() {
            vec!["sh"]
        } else {
            [&["mimd-xdp"][..], &program::AGENT].concat()
        };
        let command = start(self.sites[host].login.as_deref().unwrap_or_default(), &words);
        let shell = printable(&command.get_program().to_string_lossy());
        match Channel::open(command, script, (host, self.events.0.clone()), self.epoch) {
            Ok(channel) => self.channels[host] = Some(channel),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                bad_usage!(
                    "cannot run '{shell}': {error}; install it, or name another way to the hosts with --rsh"
                )
            }
            Err(error) => self.fail(host, format!("'{shell}' could not be run: {error}")),
        }
        Ok(())
    }

    fn request(&self, host: usize, request: &Request) {
        self.channels[host].iter().for_each(|channel| channel.send(request));
    }

    fn fail(&mut self, host: usize, cause: String) {
        self.channels[host] = None;
        self.failures[host].get_or_insert(cause);
    }

    /// The next event of a host that is still there. Each notice is printed once, for the first host that gives it.
    fn next_event(&mut self, until: Instant) -> Option<Stamped> {
        let (host, at, event) = self.events.1.recv_deadline(until).ok()?;
        self.heard_at[host] = at;
        match event {
            Event::Notice(notice) if self.notices.insert(notice.clone()) => {
                log::warn!("notice: at '{}': {notice}", printable(&self.sites[host].name));
                None
            }
            _ => self.channels[host].is_some().then_some((host, at, event)),
        }
    }

    /// Has each host get ready to send its `paths` in frames of `sizes`. Returns what came of the logins and, if
    /// that `is_size_free`, the largest frame that all of their routes carry.
    pub fn open_sessions(
        &mut self,
        paths: &[Load],
        sizes: &[FrameSize],
        is_size_free: bool,
    ) -> (Vec<Seat>, Option<FrameSize>) {
        let seat = |host: usize| {
            let mut seat = Seat::default();
            seat.address = self.sites[host].receives.then_some(self.sites[host].address);
            (seat.is_connected, seat.failure) =
                (self.channels[host].is_some(), self.failures[host].clone());
            seat
        };
        let seats = Vec::from_iter((0..self.sites.len()).map(seat));
        let mut targets: BTreeMap<usize, Vec<(String, bool)>> = BTreeMap::new();
        for (load, path) in paths.iter().filter_map(|load| Some((load, load.mesh.as_ref()?))) {
            if seats[path.from].is_connected && seats[path.to].failure.is_none() {
                let target = Target { address: self.sites[path.to].address, load: load.clone() };
                targets
                    .entry(path.from)
                    .or_default()
                    .push((target.to_string(), self.sites[path.to].login.is_some()));
            }
        }
        let (mut waiting, mut largest) = (Vec::from_iter(targets.keys().copied()), Vec::new());
        for (host, targets) in targets {
            let sizes = sizes.iter().map(FrameSize::to_string).collect();
            self.request(host, &Request::Open { targets, sizes, is_size_free });
        }
        let deadline = Instant::now() + PATIENCE;
        while !waiting.is_empty() && !self.is_interrupted() {
            match self.next_event(Instant::now() + LOOK) {
                Some((host, _, Event::Reply(Reply::Opened(size)))) => {
                    waiting.retain(|&other| other != host);
                    largest.extend(size);
                }
                Some((host, _, Event::Ended { cause, .. })) => self.fail_late(host, cause),
                _ => {}
            }
            let is_silent = |&host: &usize| {
                self.heard_at[host].elapsed().as_secs_f64() > WATCHDOG || deadline < Instant::now()
            };
            for host in Vec::from_iter(waiting.iter().copied().filter(is_silent)) {
                self.fail_late(host, "it stopped answering".into());
            }
            waiting.retain(|&host| self.channels[host].is_some());
        }
        (seats, largest.into_iter().min_by_key(|size| size.ip_len()))
    }

    fn fail_late(&mut self, host: usize, cause: String) {
        self.channels[host] = None;
        self.late_failures.push_back((host, Err(cause)));
    }
}

impl Channels for Hosts {
    fn now(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64()
    }

    fn wall_clock(&self) -> Option<f64> {
        Some(start::now())
    }

    fn send(&mut self, host: usize, order: Order) {
        self.request(host, &Request::Order(order));
    }

    fn receive(&mut self, until: f64) -> Option<(f64, News)> {
        if let Some(news) = self.late_failures.pop_front() {
            return Some((self.now(), news));
        }
        let until = self.epoch + Duration::from_secs_f64(until.max(0.0));
        while !self.events.1.is_empty() || Instant::now() < until {
            let Some((host, at, event)) = self.next_event(until) else { continue };
            let news = match event {
                Event::Reply(Reply::Report(report)) => Ok(report),
                Event::Ended { cause, .. } => Err(cause),
                Event::Reply(Reply::Opened(_)) if self.is_interrupted() => continue,
                Event::Notice(_) => continue,
                _ => Err("it sent a reply out of turn".into()),
            };
            return Some(((at - self.epoch).as_secs_f64(), (host, news)));
        }
        None
    }

    fn close(&mut self, host: usize) {
        self.channels[host] = None;
    }

    fn is_interrupted(&self) -> bool {
        self.signals.received().is_some()
    }

    fn started(&mut self, step: &Step, flows: usize) {
        if step.purpose == Purpose::Measure {
            self.reporter.started_mesh(self.sites.len(), flows, step.settings.frame_size);
        }
    }

    fn progressed(&mut self, time: f64, totals: Totals) {
        self.reporter.progressed(Progress { second: time as u64, time, totals });
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        let (open, deadline) = (|| self.channels.iter().flatten(), Instant::now() + PARTING);
        open().for_each(Channel::hang_up);
        while !open().all(Channel::has_ended) && Instant::now() < deadline {
            thread::sleep(LOOK / 10);
        }
    }
}
