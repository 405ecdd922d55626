//! A session on the wire. It attaches and binds once, and then runs a planner's steps.

use std::{collections::HashMap, time::Duration};

use anyhow::{Result, anyhow};
use mimd_core::{
    evidence::RunFault,
    plan::plan_flows,
    result::{SenderInfo, Trial},
    session::{Backend, Outcome, Planner, Purpose, Step},
    summary::Observed,
    target::Proto,
    units::FrameSize,
};

use super::{
    connect::{Connected, Connections, OpenFlow},
    gate::Gate,
    job::Job,
    load::start,
    placement::Placement,
    step::{HostCounters, Observer, StepLoad},
    transport::{self, Opened, Rings, Transport},
};
use crate::{
    cores::allowed_cores,
    net::iface::Interface,
    signals::Signals,
    wire::{
        frame::{NARROW, WIDE},
        layout::MIMD_COUNTS_TRAINS,
    },
};

pub struct Session<'a> {
    // Flows are closed first, while the NIC is sure to have its carrier. Then the rings go, and
    // last the XDP program that they need.
    connections: Connections<'a>,
    rings: Rings,
    transport: Box<dyn Transport>,
    placement: Option<Placement>,
    workers: usize,
    job: Job<'a>,
    signals: &'a Signals,
    observer: &'a mut dyn Observer,
    /// To the other direction's session, if there is one, and whether this step has passed it.
    gate: Option<Gate>,
    has_passed: bool,
}

impl<'a> Session<'a> {
    pub fn open(
        job: Job<'a>,
        signals: &'a Signals,
        observer: &'a mut dyn Observer,
    ) -> Result<Self> {
        Self::on(transport::open(&job, None, signals)?, job, signals, observer, None)
    }

    /// Opens one session, or a forward and a reverse one. Those must run as many steps, and begin each
    /// together.
    pub fn open_all(
        jobs: impl Iterator<Item = (Job<'a>, &'a mut (impl Observer + 'a))>,
        signals: &'a Signals,
    ) -> Result<Vec<Self>> {
        let (jobs, mut opened) = (Vec::from_iter(jobs), Vec::new());
        for (job, _) in &jobs {
            opened.push(transport::open(job, opened.first(), signals)?);
        }
        let gates = Gate::pair().map(|gate| (jobs.len() > 1).then_some(gate));
        let parts = opened.into_iter().zip(jobs).zip(gates);
        parts
            .map(|((opened, (job, observer)), gate)| Self::on(opened, job, signals, observer, gate))
            .collect()
    }

    fn on(
        opened: Opened,
        job: Job<'a>,
        signals: &'a Signals,
        observer: &'a mut dyn Observer,
        gate: Option<Gate>,
    ) -> Result<Self> {
        let was_reset = opened.may_have_reset_link();
        let Opened { transport, rings, placement, workers, .. } = opened;
        if let Some(uplink) = transport.uplink() {
            uplink.wait_for_carrier(signals)?;
        }
        let mut connections = Connections::new(job, &*transport, signals)?;
        if was_reset {
            connections.expect_blocked_port();
        }
        start::wait_for_handshakes(&job.settings, signals);
        Ok(Self {
            connections,
            rings,
            transport,
            placement,
            workers,
            job,
            signals,
            observer,
            gate,
            has_passed: false,
        })
    }

    /// How many workers a planner should deal its flows out to.
    pub fn workers(&self) -> usize {
        self.workers
    }

    /// How many it may start over with, where those cannot keep up. The user's choice stands.
    pub fn most_workers(&self) -> usize {
        let tuning = &self.job.options.tuning;
        let is_free = matches!(self.rings, Rings::Sockets(_))
            && self.gate.is_none()
            && tuning.cores.is_none()
            // Flows that the user counted may be too few to go round.
            && self.job.targets.iter().any(|target| target.load.flows.is_none());
        if is_free { tuning.workers(allowed_cores().len() as u32) } else { self.workers }
    }

    /// Finds the workers that `step` has more than the steps before it.
    fn staff(&mut self, step: &Step) {
        let wanted = step.flows.iter().map(|flow| flow.worker + 1).max().unwrap_or(0);
        if let (Rings::Sockets(rings), Some(placement)) = (&mut self.rings, &mut self.placement) {
            rings.extend((rings.len()..wanted).filter_map(|_| self.transport.spare_ring()));
            placement.grow(rings.len());
        }
    }

    /// Waits for up to `patience` while another run loads a reflector.
    pub fn wait_for_turn(&mut self, patience: Duration) -> Result<()> {
        let plans = plan_flows(&self.job.loads(), &self.job.settings, self.workers)?;
        self.connections.wait_for_turn(&*self.transport, &plans, patience)
    }

    /// With sockets, the largest frame up to `most` that the routes to all targets carry.
    pub fn largest_frame(&mut self, most: FrameSize) -> Result<FrameSize> {
        if !self.transport.acks_use_sockets() {
            return Ok(most);
        }
        let plans = plan_flows(&self.job.loads(), &self.job.settings, self.workers)?;
        self.connections.largest_frame(&*self.transport, &plans, most)
    }

    fn measure(
        &mut self,
        step: &Step,
        planner: &mut dyn Planner,
    ) -> Result<(Observed, Option<RunFault>)> {
        let (settings, size) = (step.settings, step.settings.frame_size);
        if let Some(uplink) = self.transport.uplink() {
            transport::check_mtu(&uplink.iface, size)?;
        }
        let Connected { contacts, mut flows } =
            self.connections.open(&*self.transport, &step.flows, size)?;
        let mut observed = Observed::new(settings, contacts);
        observed.other_bytes = self.connections.socket.asked_bytes.take();
        let mut step = step.clone();
        step.settings.max_bytes = settings.max_bytes.map(|bytes| bytes - observed.other_bytes);
        if !flows.is_empty() {
            start::wait_for_load(&settings, self.signals)?;
        }
        if flows.is_empty() || self.is_interrupted() {
            (observed.sender, observed.interrupted) =
                (Some(self.transport.describe()), self.is_interrupted());
            return Ok((observed, None));
        }

        let fault = self.load(&step, planner, &mut flows, &mut observed)?;
        // The result is worth more than the reason for a gap in it.
        if fault.is_none()
            && let Err(error) =
                self.connections.diagnose(&*self.transport, &flows, size, &mut observed)
            && observed.faults.is_empty()
        {
            observed.faults.push(RunFault::ReflectorsNotAsked(error.to_string()));
        }
        observed.interrupted |= self.is_interrupted();
        self.connections.name_refusals(&*self.transport, &flows, &mut observed);
        observed.no_more_flows = self.connections.no_more_flows.clone();
        observed.faster_command = self.faster_command(observed.sender.as_ref());
        // The controller has paid for all that was asked beside the load and after it.
        self.connections.socket.asked_bytes.take();
        self.observer.finished();
        Ok((observed, fault))
    }

    fn replay(
        &mut self,
        step: &Step,
        scale: f64,
        planner: &mut dyn Planner,
    ) -> Result<(Observed, Option<RunFault>)> {
        let Connected { contacts, mut flows } = self.connections.reuse(&step.flows);
        let mut observed = Observed::new(step.settings, contacts);
        let fault = self.load(step, planner, &mut flows, &mut observed)?;
        observed.interrupted |= self.is_interrupted();
        if !observed.interrupted {
            self.observer.tried(Trial::of(scale, &observed.flows));
        }
        Ok((observed, fault))
    }

    /// Sends the step's load on `flows`, and returns the fault that cut it short, if one did.
    fn load(
        &mut self,
        step: &Step,
        planner: &mut dyn Planner,
        flows: &mut Vec<OpenFlow>,
        observed: &mut Observed,
    ) -> Result<Option<RunFault>> {
        let transport = &*self.transport;
        let before = HostCounters::read(transport, flows);
        let member = self.job.options.member.as_ref();
        let is_pinned = !transport.acks_use_sockets() || self.job.options.pins_sockets();
        let start = member.map(|member| || (member.start)(before.describe(transport)));
        let mut load = StepLoad {
            start: start.as_ref().map(|start| start as _),
            step,
            planner,
            connections: &mut self.connections,
            transport,
            cores: self
                .placement
                .as_ref()
                .filter(|_| is_pinned)
                .map_or(&[], |placement| &placement.cores),
            gate: self.gate.as_ref(),
            signals: self.signals,
            observer: Some(&mut *self.observer).filter(|_| step.purpose == Purpose::Measure),
        };
        let reports = match &mut self.rings {
            Rings::Narrow(rings) => load.send::<_, NARROW>(rings, flows, observed),
            Rings::Wide(rings) => load.send::<_, WIDE>(rings, flows, observed),
            Rings::Sockets(rings) => load.send::<_, WIDE>(rings, flows, observed),
            Rings::Orders(line) => load.order(line, flows, observed),
        }?;
        self.has_passed = true;

        let (mut sender, mut fault, mut positions) =
            (before.describe(transport), None, HashMap::new());
        for (number, report) in reports.into_iter().enumerate() {
            if let Some(queue) = sender.queues.get_mut(number) {
                (queue.core, queue.sent_packets, queue.dropped_packets) =
                    (report.core, report.sent, report.dropped);
            }
            observed.elapsed = observed.elapsed.max(report.elapsed);
            observed.flows.extend(report.records);
            positions.extend(report.positions);
            let failed = |error: std::io::Error| RunFault::SendFailed {
                iface: sender.iface.clone(),
                queue: number,
                cause: error.to_string(),
            };
            fault = fault.or(report.fault.map(failed));
        }
        // A flow that opened as the load ended reached no worker.
        flows.retain_mut(|flow| {
            positions.get(&flow.id).map(|&position| flow.position = position).is_some()
        });
        self.connections.remember(flows);

        let counts_no_trains = |flow: &OpenFlow| {
            flow.route.style.proto == Proto::Mimd && !flow.granted.terms.has(MIMD_COUNTS_TRAINS)
        };
        if matches!(self.rings, Rings::Sockets(_)) && flows.iter().any(counts_no_trains) {
            let cause =
                "a reflector cannot count them; upgrade it, and run it with sockets or native XDP";
            sender.no_trains_reason.get_or_insert_with(|| cause.into());
        }
        let host_fault = before.add_changes(transport, flows, &mut sender).err();
        observed.faults.extend(host_fault.or(fault.clone()));
        observed.sender = Some(sender);
        observed.interrupted = fault.is_some() || observed.elapsed < step.settings.duration;
        Ok(fault)
    }

    /// The user's command for AF_XDP, where sockets sent everything through one Ethernet interface.
    /// On a veth it copies each packet, and trains are faster.
    fn faster_command(&self, sender: Option<&SenderInfo>) -> Option<String> {
        let arguments =
            self.job.options.arguments.as_ref().filter(|_| self.transport.acks_use_sockets())?;
        let [iface] = &self.transport.interfaces()[..] else { return None };
        let has_trains = matches!(self.rings, Rings::Sockets(_)) && sender?.longest_train > Some(1);
        let words = ["sudo", "mimd-xdp", "--iface", &iface.name]
            .into_iter()
            .chain(arguments.iter().map(String::as_str));
        shlex::try_join(words).ok().filter(|_| iface.is_ethernet && !(iface.is_veth && has_trains))
    }
}

impl Backend for Session<'_> {
    type Fault = anyhow::Error;

    fn run(&mut self, step: Step, planner: &mut dyn Planner) -> Outcome<anyhow::Error> {
        self.staff(&step);
        let ran = match step.purpose {
            Purpose::Measure | Purpose::Check => self.measure(&step, planner),
            Purpose::Replay { scale } => self.replay(&step, scale, planner),
        };
        if !std::mem::take(&mut self.has_passed) {
            self.gate.as_ref().and_then(|gate| gate.pass(()));
        }
        let exists = self.transport.interfaces().iter().all(Interface::exists);
        let gone = if exists { "" } else { "; the interface was removed" };
        match ran {
            Ok((observed, fault)) => Outcome {
                observed: Some(observed),
                fault: fault.map(|fault| anyhow!("{fault}{gone}")),
            },
            Err(error) => Err(error).into(),
        }
    }

    fn is_interrupted(&self) -> bool {
        self.signals.received().is_some()
    }
}
