//! The time in which a step's load runs: workers on their threads, and the supervisor beside them.

use std::time::Instant;

use anyhow::Result;
use mimd_core::{
    evidence::RunFault,
    result::{DropCounters, SenderInfo, Shaper, Trial},
    session::{Planner, Step},
    summary::Observed,
    units::FrameSize,
};

use super::{
    connect::{Connections, OpenFlow},
    gate::Gate,
    live_counts::{FlowCounts, LiveCounts},
    load::{
        orders::Orders,
        start,
        worker::Worker,
        workers::{self, Driver, Progress, Shared, WorkerReport},
    },
    supervise::Supervisor,
    transport::{Ring, Transport, receive::OrderLine},
};
use crate::{
    cores::Quota,
    net::{ethtool, iface::Interface, meter::NicCounts},
    signals::Signals,
};

/// Told what happens while a session goes on.
pub trait Observer: Send {
    /// The handshakes of a measurement are over, and load begins on `flows` flows.
    fn started(&mut self, sender: &SenderInfo, flows: usize, size: FrameSize);
    /// Whether it wants [`LiveCounts`], which cost the workers a little.
    fn wants_counts(&self) -> bool;
    fn follow(&mut self, counts: LiveCounts);
    fn progressed(&mut self, progress: Progress);
    /// The measurement is over.
    fn finished(&mut self);
    /// One replay of `--confirm` is over.
    fn tried(&mut self, trial: Trial);
}

pub(super) struct StepLoad<'a, 'session> {
    pub(super) step: &'a Step,
    pub(super) planner: &'a mut dyn Planner,
    pub(super) connections: &'a mut Connections<'session>,
    pub(super) transport: &'a dyn Transport,
    pub(super) cores: &'a [usize],
    pub(super) signals: &'a Signals,
    pub(super) gate: Option<&'a Gate>,
    /// In a mesh, waits to be told when the load begins.
    pub(super) start: Option<&'a dyn Fn() -> Instant>,
    /// Only a measurement is shown as it goes.
    pub(super) observer: Option<&'a mut (dyn Observer + 'session)>,
}

impl StepLoad<'_, '_> {
    /// Sends frames whose headers lie within `N` bytes on `rings`.
    pub(super) fn send<R: Ring + Send, const N: usize>(
        &mut self,
        rings: &mut Vec<R>,
        flows: &mut Vec<OpenFlow>,
        observed: &mut Observed,
    ) -> Result<Vec<WorkerReport>> {
        let mut workers = workers::for_rings::<R, N>(rings, flows, &self.step.settings)?;
        let reports = self.run(&mut workers, flows, observed);
        rings.splice(..0, workers.into_iter().map(Worker::into_ring));
        Ok(reports)
    }

    /// Has the reflectors send.
    pub(super) fn order(
        &mut self,
        line: &mut OrderLine,
        flows: &mut Vec<OpenFlow>,
        observed: &mut Observed,
    ) -> Result<Vec<WorkerReport>> {
        let mut orders = Orders::new(line, flows, &self.step.settings)?;
        Ok(self.run(orders.as_mut_slice(), flows, observed))
    }

    /// `flows` gains those that open on the way.
    fn run(
        &mut self,
        workers: &mut [impl Driver],
        flows: &mut Vec<OpenFlow>,
        observed: &mut Observed,
    ) -> Vec<WorkerReport> {
        let Self { step, transport, cores, signals, .. } = *self;
        let is_shown = self.observer.as_ref().is_some_and(|observer| observer.wants_counts());
        let counts = (is_shown || step.steer_every.is_some())
            .then(|| FlowCounts::new(transport.most_flows()));
        if let Some(counts) = &counts {
            flows.iter().for_each(|flow| counts.add_flow(flow.id, flow.plan));
        }
        let instructions =
            workers.iter_mut().map(|worker| worker.connect(counts.clone())).collect();
        self.gate.and_then(|gate| gate.pass(()));
        if let Some(observer) = &mut self.observer {
            observer.started(&transport.describe(), flows.len(), step.settings.frame_size);
        }
        let (begins, started) = start::origin(step.settings.start_at);
        let begins = self.start.map_or(begins, |start| start());
        observed.started = Some(started);
        if let Some((observer, counts)) =
            self.observer.as_mut().zip(counts.clone()).filter(|_| is_shown)
        {
            observer.follow(LiveCounts::new(
                step.settings,
                &observed.targets,
                counts,
                cores,
                begins,
            ));
        }

        let shared = Shared { begins, answered: self.connections.answered, transport, signals };
        let supervisor = Supervisor {
            connections: self.connections,
            transport,
            planner: self.planner,
            step,
            begins,
            flows,
            instructions,
            counts: counts.as_deref(),
        };
        let on_progress =
            |progress| self.observer.iter_mut().for_each(|observer| observer.progressed(progress));
        supervisor.during(cores, &mut observed.targets, || {
            workers::run(workers, cores, &shared, on_progress)
        })
    }
}

/// What this host had counted before a step.
pub(super) struct HostCounters {
    links: Vec<(Interface, Option<(bool, u32)>)>,
    counts: NicCounts,
    acks: u64,
    shaper: Option<Shaper>,
    quotas: Vec<Quota>,
}

impl HostCounters {
    pub(super) fn read(transport: &dyn Transport, flows: &[OpenFlow]) -> Self {
        let with_changes = |iface: Interface| {
            let changes = iface.link_changes();
            (iface, changes)
        };
        let links = transport.interfaces().into_iter().map(with_changes).collect();
        // Where queues cannot be read the drops are unknown too, and the result says so.
        let shaper = transport.shaper().unwrap_or_default();
        Self {
            links,
            counts: transport.own_counts(),
            acks: acks(transport, flows),
            shaper,
            quotas: Quota::all(),
        }
    }

    /// What a result says of `transport` and its port, apart from counts.
    pub(super) fn describe(&self, transport: &dyn Transport) -> SenderInfo {
        let mut sender = transport.describe();
        sender.shaper = self.shaper.clone();
        sender.port_bps =
            ethtool::megabits(&sender.iface).map(|megabits| 1e6 * f64::from(megabits));
        sender.port_is_virtual = self.counts.events.drops == DropCounters::GuestOnly
            || self.links.iter().any(|(iface, _)| iface.is_veth || !iface.is_ethernet);
        sender
    }

    /// Puts what was counted since into `sender`, and fails if an interface did not stay as it was.
    pub(super) fn add_changes(
        self,
        transport: &dyn Transport,
        flows: &[OpenFlow],
        sender: &mut SenderInfo,
    ) -> Result<(), RunFault> {
        sender.acks = acks(transport, flows).saturating_sub(self.acks);
        let NicCounts { drops, by_queue, events } = transport.own_counts().since(&self.counts);
        (sender.interface_drops, sender.nic) = (drops, events);
        for queue in &mut sender.queues {
            let by_driver = by_queue.get(&queue.queue).copied().unwrap_or(0);
            queue.dropped_packets = queue.dropped_packets.max(by_driver);
        }
        let used_up = self.quotas.iter().filter(|quota| quota.has_run_out());
        sender.cpu_quota = used_up.map(|quota| quota.cores).reduce(f64::min);
        for (iface, changes) in self.links {
            if !iface.exists() {
                return Err(RunFault::InterfaceRemoved(iface.name));
            } else if iface.link_changes().zip(changes).is_some_and(|(now, then)| now != then) {
                return Err(RunFault::LinkDown(iface.name));
            }
        }
        if events.drops == DropCounters::Unknown {
            return Err(RunFault::DropsUnread(sender.iface.clone()));
        }
        Ok(())
    }
}

fn acks(transport: &dyn Transport, flows: &[OpenFlow]) -> u64 {
    flows.iter().map(|flow| transport.acks(flow.id)).sum()
}
