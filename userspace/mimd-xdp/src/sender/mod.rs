//! The sender: from targets to what was observed.

mod clock;
mod connect;
mod crew;
mod handshake;
mod placement;
mod transmit;
mod worker;
mod xsk;

use std::{
    collections::HashSet,
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use anyhow::{Result, anyhow};
pub use crew::Progress;
use mimd_core::{
    control::Controller,
    plan::{FlowPlan, Settings, plan_flows},
    result::{QueueInfo, SenderInfo, Trial},
    summary::Observed,
    target::Target,
    units::FrameSize,
};

use crate::{
    bpf::AckCounter,
    cli::{WireArgs, XskMode},
    exit::bad_usage,
    net::{
        iface::Interface,
        privileges::{self, BPF, Capability, NET_ADMIN, NET_RAW, PERFMON},
    },
    signals::Signals,
};
pub use clock::RunClock;
use connect::Connected;
pub use placement::{allowed_cores, on_core};
pub use transmit::{Clock, Ring};
pub use worker::{WireFlow, Worker};
pub use xsk::{Xsk, umem_bytes};

pub const CAPABILITIES: [Capability; 4] = [NET_ADMIN, NET_RAW, BPF, PERFMON];

const MOST_FLOWS: usize = 1 << 20;

/// What to measure.
pub struct Job<'a> {
    pub iface: &'a str,
    pub targets: &'a [Target],
    pub settings: Settings,
    pub wire: &'a WireArgs,
}

/// Told what happens while a run goes on.
pub trait Observer {
    /// The handshakes are over, and load begins on `flows` flows.
    fn started(&mut self, sender: &SenderInfo, flows: usize);
    fn progressed(&mut self, progress: Progress);
    /// One replay of `--confirm` is over.
    fn tried(&mut self, trial: Trial);
}

/// What a run observed, and the fault that cut it short, if one did.
pub struct Outcome {
    pub observed: Observed,
    pub fault: Option<anyhow::Error>,
}

pub fn measure(job: &Job, signals: &Signals, observer: &mut impl Observer) -> Result<Outcome> {
    privileges::require("sending", &CAPABILITIES)?;
    let iface = Interface::open(job.iface)?;
    check_frame_size(&iface, job.settings.frame_size)?;
    let cores = placement::cores(&iface, job.wire)?;
    let loads: Vec<_> = job.targets.iter().map(|target| target.load.clone()).collect();
    let plans = plan_flows(&loads, &job.settings, cores.len())?;
    if plans.len() > MOST_FLOWS {
        bad_usage!(
            "{} flows are more than the {MOST_FLOWS} that a run can hold; lower flows=",
            plans.len()
        );
    }

    // Attaching and binding can each reset the NIC, so they come before anything that is timed.
    let acks = AckCounter::load(plans.len() as u32)?;
    let attachment = acks.attach(&iface, job.wire.xdp_mode)?;
    let rings = bind(&iface, &cores[..cores.len().min(plans.len())], job.wire, attachment.native)?;
    iface.wait_for_carrier(signals)?;
    let mut answered = Instant::now();
    let mut connected = connect::connect(&iface, job.targets, &plans, signals)?;

    let mut sender = describe(&iface, attachment.mode(), &rings);
    let mut observed = Observed::new(job.settings, std::mem::take(&mut connected.contacts));
    if connected.flows.is_empty() || signals.received().is_some() {
        observed.interrupted = signals.received().is_some();
        observed.sender = Some(sender);
        return Ok(Outcome { observed, fault: None });
    }
    let rtt = observed.targets.iter().filter_map(|contact| contact.rtt).fold(0.0, f64::max);
    let mut workers = hire(&connected, rings, &acks, &job.settings, rtt)?;
    observer.started(&sender, connected.flows.len());
    observed.started = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .ok()
        .map(|since| (since + crew::HEAD_START).as_secs_f64());
    let drops_before = iface.drops();
    let shifts = crew::run(&mut workers, &cores, answered, &acks, signals, |progress| {
        observer.progressed(progress)
    });
    answered = Instant::now();
    let mut fault = None;
    for ((worker, shift), queue) in workers.iter_mut().zip(shifts).zip(&mut sender.queues) {
        queue.core = shift.core;
        queue.sent_packets = worker.controller().progress().0.sent as u64;
        queue.dropped_packets = worker.ring().dropped();
        observed.elapsed = observed.elapsed.max(worker.controller().load_ends());
        observed.flows.extend(worker.controller().finish());
        fault = fault.or(shift.fault.map(|error| send_fault(&iface, queue.queue, &error)));
    }
    sender.acks = connected.flows.iter().map(|flow| acks.acks(flow.id)).sum();
    sender.interface_drops =
        iface.drops().zip(drops_before).map_or(0, |(now, then)| now.sent.saturating_sub(then.sent));
    observed.sender = Some(sender);
    let live: HashSet<usize> =
        observed.flows.iter().filter_map(|flow| flow.live_target()).collect();
    for (target, drops) in
        connected.handshakes.reflector_drops(signals, |target| live.contains(&target))?
    {
        observed.targets[target].reflector_drops = Some(drops.into());
    }
    observed.interrupted = fault.is_some() || observed.elapsed < job.settings.duration;

    let replay = |plans: &[FlowPlan], settings: &Settings| {
        let controllers = Controller::for_workers(plans, settings, rtt);
        workers
            .iter_mut()
            .zip(controllers)
            .for_each(|(worker, controller)| worker.hand_over(controller));
        let shifts = crew::run(&mut workers, &cores, answered, &acks, signals, |_| {});
        answered = Instant::now();
        fault = (0..)
            .zip(shifts)
            .find_map(|(queue, shift)| Some(send_fault(&iface, queue, &shift.fault?)));
        let whole = signals.received().is_none() && fault.is_none();
        whole.then(|| workers.iter_mut().flat_map(|worker| worker.controller().finish()).collect())
    };
    observed.confirm(replay, |trial| observer.tried(trial));
    Ok(Outcome { observed, fault })
}

fn check_frame_size(iface: &Interface, size: FrameSize) -> Result<()> {
    let Interface { name, mtu, .. } = iface;
    let overhead = size.bits() as usize / 8 - size.ip_len();
    if size.ip_len() > *mtu {
        bad_usage!(
            "a {size}-byte frame does not fit the MTU of {mtu} on {name}; use --frame-size {} or less, or raise the MTU",
            mtu + overhead
        );
    }
    if size.without_fcs() > xsk::LONGEST_FRAME {
        bad_usage!(
            "a {size}-byte frame does not fit one AF_XDP buffer; use --frame-size {} or less",
            xsk::LONGEST_FRAME + 4
        );
    }
    Ok(())
}

/// Binds one queue for each of `cores`, with its memory on that core's NUMA node.
fn bind(iface: &Interface, cores: &[usize], args: &WireArgs, native_xdp: bool) -> Result<Vec<Xsk>> {
    if !native_xdp && args.xsk_mode == Some(XskMode::ZeroCopy) {
        bad_usage!(
            "zero-copy needs native XDP, and {} runs generic XDP; leave out --xsk-mode",
            iface.name
        );
    }
    let mode = if native_xdp { args.xsk_mode } else { Some(XskMode::Copy) };
    (0..)
        .zip(cores)
        .map(|(queue, &core)| on_core(core, || Xsk::bind(iface, queue, mode, args.busy_poll)))
        .collect()
}

fn describe(iface: &Interface, xdp_mode: &str, rings: &[Xsk]) -> SenderInfo {
    let mut sender = SenderInfo::default();
    sender.iface = iface.name.clone();
    sender.xdp_mode = xdp_mode.to_owned();
    for (queue, ring) in (0..).zip(rings) {
        let mut info = QueueInfo::default();
        (info.queue, info.zero_copy, info.huge_pages) = (queue, ring.zero_copy, ring.huge_pages);
        sender.queues.push(info);
    }
    sender
}

/// Gives each ring its flows and their controller.
fn hire(
    connected: &Connected,
    rings: Vec<Xsk>,
    acks: &AckCounter,
    settings: &Settings,
    rtt: f64,
) -> Result<Vec<Worker<Xsk>>> {
    let plans: Vec<FlowPlan> = connected.flows.iter().map(|flow| flow.plan).collect();
    let mut flows: Vec<Vec<WireFlow>> = rings.iter().map(|_| Vec::new()).collect();
    for flow in &connected.flows {
        acks.expect(flow.id, flow.route.ends, flow.route.grant.token);
        flows[flow.plan.worker].push(WireFlow::new(flow.id, flow.route, settings.frame_size));
    }
    let parts = Controller::for_workers(&plans, settings, rtt).into_iter().zip(rings).zip(flows);
    parts
        .map(|((controller, ring), flows)| {
            Ok(Worker::new(controller, ring, flows, getrandom::u64()?))
        })
        .collect()
}

fn send_fault(iface: &Interface, queue: u32, error: &std::io::Error) -> anyhow::Error {
    let gone = if iface.exists() { "" } else { "; the interface was removed" };
    anyhow!("cannot send on queue {queue} of {}: {error}{gone}", iface.name)
}
