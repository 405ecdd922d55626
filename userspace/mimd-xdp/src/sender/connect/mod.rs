//! From planned flows to open ones: routes, handshakes, neighbours, frame sizes and limits.

pub mod control_socket;
mod diagnosis;
mod fallback;
mod handshake;
mod opening;
mod ports;
mod sizing;
mod turn;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use control_socket::ControlSocket;
pub use fallback::fall_back;
use handshake::{Granted, Handshakes};
use mimd_core::{
    evidence::{Refusal, SendError},
    plan::FlowPlan,
    summary::Contact,
    target::{Proto, Target},
    units::FrameSize,
};
pub use opening::Openings;
use sizing::Misfit;

use super::{
    job::Job,
    transport::{Endpoint, Transport},
};
use crate::{
    net::sysfs,
    signals::Signals,
    wire::{
        Ends, Grant, WirePosition,
        frame::{Mac, Route, Style},
        layout::MIMD_BYPASSES_SHAPER,
    },
};

/// A flow that may carry load.
#[derive(Debug, Clone, Copy)]
pub struct OpenFlow {
    /// Its number on the wire and in the table of acks.
    pub id: usize,
    pub plan: FlowPlan,
    pub route: Route,
    pub next_hop: IpAddr,
    pub granted: Granted,
    pub position: WirePosition,
}

/// A session's flows. They stay open from step to step, and are closed when this is dropped.
pub struct Connections<'a> {
    job: Job<'a>,
    signals: &'a Signals,
    pub socket: ControlSocket,
    handshakes: Handshakes,
    /// By [`key`].
    ids: HashMap<(usize, usize), usize>,
    /// The flows whose acks are being counted, by id, as the last step left them.
    known: HashMap<usize, OpenFlow>,
    /// The flows of the last handshakes, if nothing has been sent since.
    just_asked: Vec<usize>,
    /// No reflector has been silent since before this.
    pub answered: Instant,
    /// Whether any target is another machine, once a target that is this one has raised the question.
    has_far_target: Option<bool>,
    /// Why a flow that a planner asked for could not be opened, where that lay with this host.
    pub no_more_flows: Option<String>,
}

/// The flows of one step.
pub struct Connected {
    pub contacts: Vec<Contact>,
    /// Those of the targets whose flows all opened.
    pub flows: Vec<OpenFlow>,
}

impl Connected {
    fn drop_refused(&mut self) {
        self.flows.retain(|flow| self.contacts[flow.plan.target].refusal.is_none());
    }
}

/// What makes a plan the same flow as one of an earlier step.
fn key(plan: &FlowPlan) -> (usize, usize) {
    (plan.target, plan.index())
}

/// The round trip of the farthest target, as its handshakes measured it.
pub fn longest_rtt(flows: &[OpenFlow]) -> Duration {
    let of_target = |flows: &[OpenFlow]| flows.iter().map(|flow| flow.granted.rtt).min();
    flows
        .chunk_by(|a, b| a.plan.target == b.plan.target)
        .filter_map(of_target)
        .max()
        .unwrap_or_default()
}

impl<'a> Connections<'a> {
    pub fn new(job: Job<'a>, transport: &dyn Transport, signals: &'a Signals) -> Result<Self> {
        Ok(Self {
            job,
            signals,
            socket: ControlSocket::new(transport, &job)?,
            handshakes: Handshakes::default(),
            ids: HashMap::new(),
            known: HashMap::new(),
            just_asked: Vec::new(),
            answered: Instant::now(),
            has_far_target: None,
            no_more_flows: None,
        })
    }

    /// Says that the link has just come up, so that the switch may pass nothing for a while.
    pub fn expect_blocked_port(&mut self) {
        self.handshakes.expect_blocked_port();
    }

    /// Asks for consent to `plans`, and checks that their paths carry `size`.
    pub fn open(
        &mut self,
        transport: &dyn Transport,
        plans: &[FlowPlan],
        size: FrameSize,
    ) -> Result<Connected> {
        let mut connected = self.shake_hands(transport, plans)?;
        self.just_asked.clear();
        let misfits = self.misfits(&connected.flows, size, || self.is_interrupted())?;
        let mut refusals = self.take_refusals(transport, &connected.flows);
        for (target, misfit) in misfits {
            let refused = refusals.remove(&target);
            connected.contacts[target].refuse(&match misfit {
                _ if let Some((_, error)) = refused => Refusal::CannotSend(error),
                Misfit::Largest(largest) => Refusal::FrameTooBig(largest),
                Misfit::Unknown if self.is_interrupted() => Refusal::Interrupted,
                Misfit::Unknown => Refusal::SizeUnknown,
            });
        }
        connected.drop_refused();
        obey_limits(&mut connected, size);
        Ok(connected)
    }

    /// The largest frame up to `most` that the paths of `plans` carry, as far as they answer.
    pub fn largest_frame(
        &mut self,
        transport: &dyn Transport,
        plans: &[FlowPlan],
        most: FrameSize,
    ) -> Result<FrameSize> {
        let flows = self.shake_hands(transport, plans)?.flows;
        let mtus = transport.interfaces().into_iter().map(|iface| iface.mtu);
        let local = FrameSize::around(mtus.fold(most.ip_len(), usize::min));
        let misfits = self.misfits(&flows, local, || self.is_interrupted())?;
        let carried = misfits.into_values().filter_map(Misfit::largest);
        Ok(carried.min_by_key(|size| size.ip_len()).unwrap_or(local))
    }

    /// `plans` on the flows that the last step left open, with nothing asked anew.
    pub fn reuse(&self, plans: &[FlowPlan]) -> Connected {
        let open = |plan: &FlowPlan| {
            Some(OpenFlow { plan: *plan, ..*self.known.get(self.ids.get(&key(plan))?)? })
        };
        Connected { contacts: self.contacts(), flows: plans.iter().filter_map(open).collect() }
    }

    /// Takes `flows` back after their load, so that the next step goes on where they stand.
    pub fn remember(&mut self, flows: &[OpenFlow]) {
        self.known.extend(flows.iter().map(|flow| (flow.id, *flow)));
        self.answered = Instant::now();
    }

    /// By target, how many sends on `flows` this host has refused since the last call, and why.
    fn take_refusals(
        &self,
        transport: &dyn Transport,
        flows: &[OpenFlow],
    ) -> BTreeMap<usize, (u64, SendError)> {
        let mut by_target = BTreeMap::new();
        for flow in flows {
            if let Some((count, error)) = self.take_refusal(transport, flow.id) {
                by_target.entry(flow.plan.target).or_insert((0, error)).0 += count;
            }
        }
        by_target
    }

    fn take_refusal(&self, transport: &dyn Transport, id: usize) -> Option<(u64, SendError)> {
        let Endpoint { target, ends, refusals, .. } = &self.socket.endpoints[id];
        refusals.take(|| transport.hop(&self.job.targets[*target], *ends).is_err())
    }

    fn is_interrupted(&self) -> bool {
        self.signals.received().is_some()
    }

    fn contacts(&self) -> Vec<Contact> {
        let contact = |target: &Target| {
            let mut contact = Contact::from(target.load.clone());
            contact.address = Some(target.address);
            contact
        };
        self.job.targets.iter().map(contact).collect()
    }

    fn shake_hands(&mut self, transport: &dyn Transport, plans: &[FlowPlan]) -> Result<Connected> {
        let mut connected = Connected { contacts: self.contacts(), flows: Vec::new() };
        let mut routed = Vec::new();
        for plans in plans.chunk_by(|a, b| a.target == b.target) {
            match self.route(transport, plans)? {
                Ok(ids) => routed.extend(ids.into_iter().zip(plans.iter().copied())),
                Err(refusal) => connected.contacts[plans[0].target].refuse(&refusal),
            }
        }
        let ids: Vec<usize> = routed.iter().map(|&(id, _)| id).collect();
        if self.just_asked != ids {
            (self.answered, self.socket.step_began) = (Instant::now(), Instant::now());
            self.handshakes.ask(&self.socket, &ids);
            self.handshakes.run(&self.socket, || self.signals.received().is_some())?;
            self.just_asked = ids;
            if self.just_asked.iter().any(|&id| self.handshakes.granted(id).is_none()) {
                name_neighbour_limit(&self.socket.endpoints);
            }
        }

        let granted = self.just_asked.iter().filter(|&&id| self.handshakes.granted(id).is_some());
        let next_hops: HashSet<IpAddr> =
            granted.map(|&id| self.socket.endpoints[id].hop.next).collect();
        let macs = transport.neighbours().map(|neighbours| neighbours.resolve(&next_hops));
        let macs = macs.transpose().context("cannot read the kernel's neighbours")?;
        for (id, plan) in routed {
            let contact = &mut connected.contacts[plan.target];
            let mac = self.next_hop_mac(id, macs.as_ref());
            let Some((granted, mac)) = self.handshakes.granted(id).zip(mac) else {
                contact.refuse(&self.refusal(transport, id, mac.is_some()));
                continue;
            };
            contact.rtt = Some(contact.rtt.unwrap_or(f64::INFINITY).min(granted.rtt.as_secs_f64()));
            contact.reflector_instance =
                Some(granted.terms.instance).filter(|&instance| instance != 0);
            contact.is_own_host |= self.socket.endpoints[id].hop.stays_here;
            contact.bypasses_shaper |= granted.terms.has(MIMD_BYPASSES_SHAPER);
            connected.flows.push(self.admit(transport, id, plan, granted, mac)?);
        }
        connected.drop_refused();
        Ok(connected)
    }

    /// The ids of one target's `plans`. Each that is new gets its port, its source and its next hop.
    fn route(
        &mut self,
        transport: &dyn Transport,
        plans: &[FlowPlan],
    ) -> Result<Result<Vec<usize>, Refusal>> {
        let target = &self.job.targets[plans[0].target];
        let origin = match transport.origin(target, self.job.source_for(target)) {
            Ok(origin) => origin,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if origin.stays_here && self.has_far_target(transport) {
            return Ok(Err(Refusal::OwnHost));
        }
        let vlan = transport.neighbours().and(transport.uplink()).and_then(|uplink| uplink.vlan);
        let style = Style {
            vlan,
            dscp: target.load.dscp,
            proto: target.load.proto,
            hops: target.load.hops,
        };
        for plan in plans {
            if self.ids.contains_key(&key(plan)) {
                continue;
            }
            anyhow::ensure!(
                self.ids.len() < transport.most_flows(),
                "the session has no room for more flows"
            );
            let port = self.socket.reserve(target.address, origin)?;
            let ends =
                Ends { local: SocketAddr::new(origin.source, port.number()), peer: target.address };
            let hop = match transport.hop(target, ends) {
                Ok(hop) => hop,
                Err(refusal) => return Ok(Err(refusal)),
            };
            let refusals = Default::default();
            let id =
                self.socket.add(Endpoint { target: plan.target, ends, style, hop, port, refusals });
            self.ids.insert(key(plan), id);
        }
        Ok(Ok(plans.iter().map(|plan| self.ids[&key(plan)]).collect()))
    }

    /// Load to this machine would swamp that of any other target in the total, and take its CPU.
    fn has_far_target(&mut self, transport: &dyn Transport) -> bool {
        let job = self.job;
        let stays_here = |target: &Target| {
            transport.origin(target, job.source_for(target)).is_ok_and(|origin| origin.stays_here)
        };
        *self.has_far_target.get_or_insert_with(|| !job.targets.iter().all(stays_here))
    }

    /// Without `macs` the kernel frames the packets, and any MAC will do.
    fn next_hop_mac(&self, id: usize, macs: Option<&HashMap<IpAddr, Mac>>) -> Option<Mac> {
        macs.map_or(Some(Mac::default()), |macs| {
            macs.get(&self.socket.endpoints[id].hop.next).copied()
        })
    }

    /// Makes a granted flow ready for load.
    fn admit(
        &mut self,
        transport: &dyn Transport,
        id: usize,
        plan: FlowPlan,
        granted: Granted,
        mac: Mac,
    ) -> Result<OpenFlow> {
        let endpoint @ &Endpoint { ends, style, hop, .. } = &self.socket.endpoints[id];
        let grant: Grant = granted.grant;
        // A reflector that still knows the flow counts on, and one that grants it anew starts over.
        let position = match self.known.get(&id).filter(|known| known.route.grant == grant) {
            Some(known) => known.position,
            None => {
                transport.expect(id, endpoint, grant.token).map(|()| WirePosition::default())?
            }
        };
        let source = transport.uplink().map_or(Mac::default(), |uplink| uplink.iface.mac);
        let route = Route { source, next_hop: mac, ends, grant, style };
        let flow = OpenFlow { id, plan, route, next_hop: hop.next, granted, position };
        self.known.insert(id, flow);
        Ok(flow)
    }

    fn refusal(&self, transport: &dyn Transport, id: usize, has_mac: bool) -> Refusal {
        let Endpoint { ends, style, hop, .. } = self.socket.endpoints[id];
        match (self.handshakes.objection(id), transport.uplink()) {
            (Some(objection), _) => objection,
            _ if let Some((_, error)) = self.take_refusal(transport, id) => {
                Refusal::CannotSend(error)
            }
            _ if self.is_interrupted() => Refusal::Interrupted,
            (_, Some(uplink)) if !has_mac => {
                Refusal::NextHopSilent { hop: hop.next, iface: uplink.iface.name.clone() }
            }
            _ if style.proto == Proto::Stamp => Refusal::NoStampReply(ends.peer),
            _ => Refusal::NoReflector(ends.peer),
        }
    }

    /// The targets to which frames of `size` do not pass on all of their `flows`.
    fn misfits(
        &self,
        flows: &[OpenFlow],
        size: FrameSize,
        must_stop: impl Fn() -> bool,
    ) -> Result<BTreeMap<usize, Misfit>> {
        let rtt = longest_rtt(flows).min(Duration::from_secs(1));
        sizing::check(&self.socket, flows.iter().map(|flow| flow.id), size, rtt, &must_stop)
    }
}

impl Drop for Connections<'_> {
    fn drop(&mut self) {
        self.handshakes.close_all(&self.socket);
    }
}

/// Says so if the kernel cannot keep the MACs of all next hops of `endpoints`.
fn name_neighbour_limit(endpoints: &[Endpoint]) {
    let neighbours =
        HashSet::<_>::from_iter(endpoints.iter().map(|endpoint| endpoint.hop.next)).len();
    let most = sysfs::most_neighbours();
    if neighbours > most {
        log::warn!(
            "notice: {neighbours} targets are on this machine's own links, and its neighbour table may hold only {most}, so live ones \
             may pass for silent; raise net.ipv4.neigh.default.gc_thresh3, or that of IPv6, on the host"
        );
    }
}

/// Splits each reflector's limit evenly over its flows, under whichever addresses it is listed.
fn obey_limits(connected: &mut Connected, size: FrameSize) {
    let limit = |flow: &OpenFlow| {
        flow.granted
            .terms
            .limits()
            .filter(|_| !flow.plan.is_bystander())
            .map(|rate| rate.pps(size))
            .reduce(f64::min)
    };
    let mut sharing: HashMap<u32, f64> = HashMap::new();
    for flow in connected.flows.iter().filter(|flow| limit(flow).is_some()) {
        *sharing.entry(flow.granted.terms.instance).or_default() += 1.0;
    }
    for flow in &mut connected.flows {
        let Some(limit) = limit(flow) else { continue };
        let share = limit / sharing[&flow.granted.terms.instance];
        flow.plan.cap(share);
        *connected.contacts[flow.plan.target].reflector_max_pps.get_or_insert(0.0) += share;
    }
}
