//! Runs a planner's steps on several hosts at once. A host that fails is named, and the rest go on.

mod gather;
mod steer;

use std::{collections::BTreeMap, convert::Infallible, net::SocketAddr, sync::Arc};

use super::{
    message::{Assignment, Instruction, Order, Report, Steering},
    remote::{Remote, Stage},
};
use crate::{
    control::Trials,
    evidence::HostTrouble,
    ledger::{FlowProgress, Totals},
    plan::FlowPlan,
    session::{Backend, Outcome, Planner, Step},
    summary::{Observed, narrowest_port},
    target::Load,
};

/// Each host is pinged every so many seconds.
pub const HEARTBEAT: f64 = 0.25;
/// Either end takes the other for dead after so many seconds of silence, which leaves time to end the load within three.
pub const WATCHDOG: f64 = 2.5;
/// The seconds that a host may take for its handshakes, and for its last counts.
const PATIENCE: f64 = 40.0;
/// Hosts report every so many seconds at most, and with so many for each flow of the mesh.
const SHORTEST_BEAT: f64 = 0.02;
const SECONDS_A_FLOW: f64 = 15e-6;
/// The time for an order to begin to reach a host's workers, besides the channel's.
const LAUNCH_SECONDS: f64 = 0.1;

/// What has come from a host: a report, or the cause of its channel's end as a clause.
pub type News = (usize, Result<Report, String>);

/// The ways to the hosts, and the coordinator's clock. Hosts go by their places in the list.
pub trait Channels {
    /// In seconds.
    fn now(&self) -> f64;
    /// The same since 1970, where time is real.
    fn wall_clock(&self) -> Option<f64>;
    /// It must not wait for the host.
    fn send(&mut self, host: usize, order: Order);
    /// The next news, if any comes by the time `until`. Pings are the channels' own to send, every [`HEARTBEAT`].
    fn receive(&mut self, until: f64) -> Option<(f64, News)>;
    /// Ends a host's program.
    fn close(&mut self, host: usize);
    /// Whether the user wants the load to end.
    fn is_interrupted(&self) -> bool;
    /// The load of a measurement begins, on so many flows.
    fn started(&mut self, _step: &Step, _flows: usize) {}
    /// It has lasted for another second, and these are its packets up to `time`.
    fn progressed(&mut self, _time: f64, _totals: Totals) {}
}

/// What logging in to a host came to.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Seat {
    /// Where its reflector listens.
    pub address: Option<SocketAddr>,
    /// Whether it has a channel.
    pub is_connected: bool,
    /// Why it takes no part, as a clause.
    pub failure: Option<String>,
}

/// A flow, with its host and its number there. It has counts once it is open.
#[derive(Debug, Clone, Copy)]
struct Flow {
    plan: FlowPlan,
    host: usize,
    own: usize,
    progress: Option<FlowProgress>,
}

/// The backend of a mesh.
#[derive(Debug)]
pub struct Coordinator<C> {
    channels: C,
    loads: Vec<Load>,
    addresses: Vec<Option<SocketAddr>>,
    hosts: Vec<Remote>,
    /// By index. A flow keeps its number from step to step.
    flows: BTreeMap<usize, Flow>,
    /// The step's time zero on the coordinator's clock.
    begins: f64,
    /// The latest, with its number.
    trials: Option<(usize, Arc<Trials>)>,
}

impl<C: Channels> Coordinator<C> {
    /// For the paths of a [`MeshLayout`](crate::target::MeshLayout), and one seat for each of its hosts. A host's
    /// targets are its paths in their order, without those to a host that has failed.
    pub fn new(channels: C, loads: &[Load], seats: Vec<Seat>) -> Self {
        let remote = |seat: &Seat| Remote {
            is_connected: seat.is_connected,
            trouble: seat.failure.clone().map(HostTrouble::Absent),
            heard_at: channels.now(),
            ..Remote::default()
        };
        let mut hosts = Vec::from_iter(seats.iter().map(remote));
        for (place, path) in
            loads.iter().enumerate().filter_map(|(at, load)| Some((at, load.mesh.as_ref()?)))
        {
            hosts[path.from].paths.extend(seats[path.to].failure.is_none().then_some(place));
        }
        Self {
            channels,
            loads: loads.to_vec(),
            addresses: seats.iter().map(|seat| seat.address).collect(),
            hosts,
            flows: BTreeMap::new(),
            begins: 0.0,
            trials: None,
        }
    }

    /// The plan of a flow as its host numbers it, and that host. None if either of its ends has failed.
    fn admit(&mut self, plan: FlowPlan) -> Option<(usize, FlowPlan)> {
        let path = self.loads[plan.target].mesh.as_ref()?;
        let host = path.from;
        let is_gone = !self.hosts[host].is_connected || self.hosts[path.to].trouble.is_some();
        let remote = &mut self.hosts[host];
        let target = remote.paths.binary_search(&plan.target).ok().filter(|_| !is_gone)?;
        let flow = self.flows.entry(plan.index).or_insert_with(|| {
            remote.flows.push(plan.index);
            Flow { plan, host, own: remote.flows.len() - 1, progress: None }
        });
        flow.plan = plan;
        Some((host, FlowPlan { index: flow.own, target, ..plan }))
    }

    /// Has the hosts open the flows of `step`, and begin together. Returns whether any did.
    fn begin(&mut self, step: &Step) -> bool {
        // A host numbers the flows that a step added afresh in the next.
        let planned = step.flows.iter().map(|plan| plan.index + 1).max().unwrap_or(0);
        self.flows.split_off(&planned);
        self.hosts.iter_mut().for_each(|host| host.flows.retain(|&flow| flow < planned));
        self.flows.values_mut().for_each(|flow| flow.progress = None);
        let mut plans = vec![Vec::new(); self.hosts.len()];
        for &plan in &step.flows {
            self.admit(plan).into_iter().for_each(|(host, plan)| plans[host].push(plan));
        }
        let beat =
            step.steer_every.map(|_| SHORTEST_BEAT.max(SECONDS_A_FLOW * step.flows.len() as f64));
        for (host, plans) in plans.into_iter().enumerate() {
            self.hosts[host].stage = if plans.is_empty() { Stage::Idle } else { Stage::Preparing };
            if !plans.is_empty() {
                self.channels.send(host, Order::Prepare(Assignment::new(step, plans, beat)));
            }
        }
        let is_due =
            |host: &Remote| matches!(host.stage, Stage::Preparing) || !host.clock.is_known();
        self.wait_for(is_due, self.channels.now() + PATIENCE);

        let loading = Vec::from_iter(self.loading().map(|(host, _)| host));
        self.begins = self.channels.now() + self.delay() + LAUNCH_SECONDS;
        for &host in &loading {
            let remote = &mut self.hosts[host];
            let port = remote
                .sender
                .as_ref()
                .and_then(|own| narrowest_port(own, step.settings.frame_size));
            remote.port_pps = port.map(|port| port.pps);
            self.channels.send(host, Order::Begin(remote.clock.reading_at(self.begins)));
        }
        !loading.is_empty()
    }

    /// The hosts that send, each with the time of its latest counts.
    fn loading(&self) -> impl Iterator<Item = (usize, f64)> {
        self.hosts.iter().enumerate().filter_map(|(host, remote)| match remote.stage {
            Stage::Loading(time) => Some((host, time)),
            _ => None,
        })
    }

    /// The seconds to allow for an order to reach them all.
    fn delay(&self) -> f64 {
        self.loading().map(|(host, _)| self.hosts[host].clock.delay()).fold(0.0, f64::max)
    }

    /// Listens while any host `is_due`, and gives up those that still are at the time `until`.
    fn wait_for(&mut self, is_due: impl Fn(&Remote) -> bool, until: f64) {
        let is_due = |host: &Remote| host.is_connected && is_due(host);
        while self.hosts.iter().any(is_due) && self.channels.now() < until {
            self.listen();
        }
        for host in Vec::from_iter((0..self.hosts.len()).filter(|&host| is_due(&self.hosts[host])))
        {
            self.give_up(host, "it took too long".into());
        }
    }

    /// Takes all news that has come, or the next.
    fn listen(&mut self) {
        let mut until = self.channels.now() + HEARTBEAT / 5.0;
        let mut most = 4 * self.hosts.len();
        while let Some((at, (host, news))) = self.channels.receive(until) {
            match news {
                _ if !self.hosts[host].is_connected => {}
                Ok(report) => self.take(host, report, at),
                Err(cause) => self.give_up(host, cause),
            }
            (until, most) = (f64::NEG_INFINITY, most - 1);
            if most == 0 {
                return;
            }
        }
        for host in 0..self.hosts.len() {
            let remote = &self.hosts[host];
            if remote.is_connected && self.channels.now() - remote.heard_at > WATCHDOG {
                self.give_up(host, "it stopped answering".into());
            }
        }
    }

    /// Takes a `report` that arrived `at` that time.
    fn take(&mut self, host: usize, report: Report, at: f64) {
        let remote = &mut self.hosts[host];
        remote.heard_at = remote.heard_at.max(at);
        match (report, &remote.stage) {
            (Report::Pong { asked, clock }, _) if (at - WATCHDOG..=at).contains(&asked) => {
                remote.clock.answered(asked, clock, at);
                if !remote.clock.is_known() {
                    self.channels.send(host, Order::Ping(self.channels.now()));
                }
            }
            (Report::Pong { .. }, _) => {}
            (Report::Ready(sender), Stage::Preparing) => {
                (remote.stage, remote.sender) = (Stage::Loading(0.0), sender.map(|own| *own));
            }
            (Report::Counts(counts), Stage::Loading(_)) => self.take_counts(host, counts),
            (Report::Done(account), Stage::Preparing | Stage::Loading(_)) => {
                remote.stage = Stage::Done(account);
            }
            _ => self.give_up(host, "it sent a report out of turn".into()),
        }
    }

    fn give_up(&mut self, host: usize, cause: String) {
        let remote = &mut self.hosts[host];
        let has_begun = self.flows.values().any(|flow| flow.progress.is_some());
        remote.trouble = Some(match has_begun {
            true => HostTrouble::Lost { at: (remote.heard_at - self.begins).max(0.0), cause },
            false => HostTrouble::Absent(cause),
        });
        remote.is_connected = false;
        if !matches!(remote.stage, Stage::Done(_)) {
            remote.stage = Stage::Idle;
        }
        self.channels.close(host);
    }

    /// Sends each host that loads what it is yet to be told, and `more`.
    fn instruct(&mut self, more: Option<&Instruction>) {
        for (host, remote) in self.hosts.iter_mut().enumerate() {
            let mut instructions = std::mem::take(&mut remote.instructions);
            instructions.extend(more.cloned());
            if matches!(remote.stage, Stage::Loading(_)) && !instructions.is_empty() {
                self.channels.send(host, Order::Steer(Steering(instructions)));
            }
        }
    }
}

impl<C: Channels> Backend for Coordinator<C> {
    type Fault = Infallible;

    fn run(&mut self, step: Step, planner: &mut dyn Planner) -> Outcome<Infallible> {
        let mut observed =
            Observed::new(step.settings, self.loads.iter().cloned().map(Into::into).collect());
        if self.begin(&step) {
            observed.started =
                self.channels.wall_clock().map(|wall| wall + self.begins - self.channels.now());
            self.channels.started(&step, step.flows.len());
            self.steer_to_the_end(&step, planner);
            let is_due = |host: &Remote| matches!(host.stage, Stage::Loading(_));
            self.wait_for(is_due, self.channels.now() + PATIENCE);
        }
        self.gather(&mut observed);
        Ok(observed).into()
    }

    fn is_interrupted(&self) -> bool {
        self.channels.is_interrupted()
    }
}
