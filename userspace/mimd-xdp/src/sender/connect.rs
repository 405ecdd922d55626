//! From planned flows to addressed ones: routes, handshakes, neighbours, frame sizes and limits.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, Result};
use mimd_core::{
    plan::FlowPlan,
    summary::Contact,
    target::{Proto, Target},
    units::FrameSize,
};

use super::{
    Job,
    handshake::{Granted, Handshakes},
    lines::{Line, Lines},
    sizing::{self, Misfit},
};
use crate::{
    net::{
        neighbours::{Neighbours, protocol_of},
        route::Router,
        uplink::Uplink,
    },
    signals::Signals,
    wire::{
        Ends,
        frame::{Route, Style},
    },
};

const INTERRUPTED: &str = "the run was interrupted before it answered";

/// A flow that may carry load.
pub struct OpenFlow {
    /// Its number on the wire and in the ack map.
    pub id: usize,
    pub plan: FlowPlan,
    pub route: Route,
    pub granted: Granted,
}

pub struct Connected {
    pub contacts: Vec<Contact>,
    /// The flows of those targets whose flows all opened.
    pub flows: Vec<OpenFlow>,
    pub handshakes: Handshakes,
}

pub fn connect(
    uplink: &Uplink,
    job: &Job,
    plans: &[FlowPlan],
    signals: &Signals,
) -> Result<Connected> {
    let mut contacts: Vec<Contact> = job.targets.iter().map(contact).collect();
    let (lines, plans) = lay_lines(uplink, job, plans, &mut contacts)?;
    let mut handshakes = Handshakes::new(lines);
    handshakes.run(signals)?;
    let mut connected = Connected { contacts, flows: Vec::new(), handshakes };
    connected.address(uplink, &plans, signals)?;
    connected.check_sizes(job.settings.frame_size, signals)?;
    connected.obey_limits(job.settings.frame_size);
    Ok(connected)
}

fn contact(target: &Target) -> Contact {
    let mut contact = Contact::from(target.load.clone());
    contact.address = Some(target.address);
    contact
}

/// Gives each flow its ends and its next hop. Returns the plans of those whose target has a route.
fn lay_lines(
    uplink: &Uplink,
    job: &Job,
    plans: &[FlowPlan],
    contacts: &mut [Contact],
) -> Result<(Lines, Vec<FlowPlan>)> {
    let router = Router::new(&uplink.iface).context("cannot ask the kernel for routes")?;
    let (mut lines, mut routed) = (Lines::new(&uplink.iface, job.access.key.clone())?, Vec::new());
    for plans in plans.chunk_by(|a, b| a.target == b.target) {
        let target = plans[0].target;
        let Target { address: peer, ref load } = job.targets[target];
        let style = Style { vlan: uplink.vlan, dscp: load.dscp, proto: load.proto };
        let ports: Vec<_> = plans.iter().map(|_| lines.reserve(peer)).collect::<Result<_>>()?;
        let line = |source: IpAddr, &(port, number): &(usize, u16)| -> io::Result<Line> {
            let ends = Ends { local: SocketAddr::new(source, number), peer };
            Ok(Line { target, ends, style, hop: router.hop(ends, load.dscp)?, port })
        };
        let chosen = load.source.or(job
            .access
            .sources
            .iter()
            .copied()
            .find(|source| source.is_ipv4() == peer.is_ipv4()));
        let laid: io::Result<Vec<Line>> = chosen
            .map_or_else(|| router.source(peer.ip()), Ok)
            .and_then(|source| ports.iter().map(|port| line(source, port)).collect());
        match laid {
            Ok(laid) => {
                laid.into_iter().for_each(|line| lines.push(line));
                routed.extend(plans);
            }
            Err(error) => {
                contacts[target].refusal =
                    Some(format!("no route through {}: {error}", uplink.iface.name))
            }
        }
    }
    Ok((lines, routed))
}

impl Connected {
    /// The round trip of the farthest target, as its handshakes measured it.
    pub fn rtt(&self) -> f64 {
        let of_target = |flows: &[OpenFlow]| flows.iter().map(|flow| flow.granted.rtt).min();
        let by_target = self.flows.chunk_by(|a, b| a.plan.target == b.plan.target);
        by_target.filter_map(of_target).max().unwrap_or_default().as_secs_f64()
    }

    /// Finds the MACs for the flows that were granted, and says why the other targets get no load.
    fn address(&mut self, uplink: &Uplink, plans: &[FlowPlan], signals: &Signals) -> Result<()> {
        let asked = || self.handshakes.lines.all.iter().zip(&self.handshakes.flows);
        let next_hops: HashSet<_> =
            asked().filter_map(|(line, flow)| flow.granted().map(|_| line.hop.next)).collect();
        let macs = Neighbours::new(&uplink.iface)
            .and_then(|neighbours| neighbours.resolve(&next_hops))
            .context("cannot read the kernel's neighbours")?;
        for (id, ((line, flow), &plan)) in asked().zip(plans).enumerate() {
            let (contact, next) = (&mut self.contacts[plan.target], line.hop.next);
            let refusal = match (flow.granted(), macs.get(&next), &flow.objection) {
                (Some(granted), Some(&next_hop), _) => {
                    contact.rtt =
                        Some(contact.rtt.unwrap_or(f64::INFINITY).min(granted.rtt.as_secs_f64()));
                    contact.reflector_instance =
                        Some(granted.terms.instance).filter(|&instance| instance != 0);
                    let Line { ends, style, .. } = *line;
                    let route = Route {
                        source: uplink.iface.mac,
                        next_hop,
                        ends,
                        grant: granted.grant,
                        style,
                    };
                    self.flows.push(OpenFlow { id, plan, route, granted });
                    continue;
                }
                (None, _, Some(objection)) => objection.clone(),
                _ if signals.received().is_some() => INTERRUPTED.into(),
                (_, None, _) => format!(
                    "its next hop {next} does not answer {} on {}",
                    protocol_of(next),
                    uplink.iface.name
                ),
                _ if line.style.proto == Proto::Stamp => format!(
                    "no valid STAMP reply came from {}; turn on its reflector, unauthenticated, and let UDP through both ways",
                    line.ends.peer
                ),
                _ => format!(
                    "no reflector answered from {}; start 'mimd-xdp reflect' there, and let UDP through both ways",
                    line.ends.peer
                ),
            };
            contact.refusal.get_or_insert(refusal);
        }
        self.drop_refused();
        Ok(())
    }

    fn check_sizes(&mut self, size: FrameSize, signals: &Signals) -> Result<()> {
        for (target, misfit) in self.misfits(|_| true, size, signals)? {
            let contact = &mut self.contacts[target];
            contact.refusal = Some(match misfit {
                Misfit::Largest(largest) => {
                    contact.max_frame_size = Some(largest);
                    format!(
                        "its path carries frames of at most {largest} bytes; use --frame-size {largest}"
                    )
                }
                Misfit::Unknown if signals.received().is_some() => INTERRUPTED.into(),
                Misfit::Unknown => {
                    "it answered the handshake, but not the probes of the frame size".into()
                }
            });
        }
        self.drop_refused();
        Ok(())
    }

    /// Those of the `chosen` targets to which frames of `size` do not pass.
    pub fn misfits(
        &self,
        chosen: impl Fn(usize) -> bool,
        size: FrameSize,
        signals: &Signals,
    ) -> Result<BTreeMap<usize, Misfit>> {
        let ids = self.flows.iter().filter(|flow| chosen(flow.plan.target)).map(|flow| flow.id);
        let rtt = Duration::from_secs_f64(self.rtt().min(1.0));
        sizing::check(&self.handshakes.lines, ids, size, rtt, signals)
    }

    fn drop_refused(&mut self) {
        self.flows.retain(|flow| self.contacts[flow.plan.target].refusal.is_none());
    }

    /// Splits each reflector's limit evenly over its flows, under whichever addresses it is listed.
    fn obey_limits(&mut self, size: FrameSize) {
        let limit = |flow: &OpenFlow| {
            flow.granted.terms.limits().map(|rate| rate.pps(size)).reduce(f64::min)
        };
        let mut sharing: HashMap<u32, f64> = HashMap::new();
        for flow in self.flows.iter().filter(|flow| limit(flow).is_some()) {
            *sharing.entry(flow.granted.terms.instance).or_default() += 1.0;
        }
        for flow in &mut self.flows {
            let Some(limit) = limit(flow) else { continue };
            let share = limit / sharing[&flow.granted.terms.instance];
            flow.plan.cap(share);
            *self.contacts[flow.plan.target].reflector_max_pps.get_or_insert(0.0) += share;
        }
    }
}
