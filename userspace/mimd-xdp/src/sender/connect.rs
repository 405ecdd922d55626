//! From planned flows to addressed ones: routes, handshakes and neighbours.

use std::{
    collections::HashSet,
    net::{SocketAddr, SocketAddrV4},
};

use anyhow::{Context, Result};
use mimd_core::{plan::FlowPlan, summary::Contact, target::Target};

use super::handshake::{Answer, Handshakes, Request};
use crate::{
    net::{
        iface::Interface,
        route::{Hop, Router},
    },
    signals::Signals,
    wire::frame::Route,
};

/// A flow that may carry load.
pub struct OpenFlow {
    /// Its number on the wire and in the ack map.
    pub id: usize,
    pub plan: FlowPlan,
    pub route: Route,
}

pub struct Connected {
    pub contacts: Vec<Contact>,
    /// The flows of those targets whose flows all opened.
    pub flows: Vec<OpenFlow>,
    pub handshakes: Handshakes,
}

pub fn connect(
    iface: &Interface,
    targets: &[Target],
    plans: &[FlowPlan],
    signals: &Signals,
) -> Result<Connected> {
    let router = Router::new(iface).context("cannot ask the kernel for routes")?;
    let mut contacts = Vec::new();
    let mut hops: Vec<Option<(SocketAddrV4, Hop)>> = Vec::new();
    for target in targets {
        let hop = match target.address {
            SocketAddr::V4(peer) => router.hop(*peer.ip()).map(|hop| (peer, hop)),
            SocketAddr::V6(_) => Err(std::io::ErrorKind::Unsupported.into()),
        };
        let mut contact = Contact::from(target.load.clone());
        contact.address = Some(target.address);
        contact.refusal =
            hop.as_ref().err().map(|error| format!("no route through {}: {error}", iface.name));
        contacts.push(contact);
        hops.push(hop.ok());
    }

    let routed: Vec<_> =
        plans.iter().filter_map(|plan| Some((*plan, hops[plan.target]?))).collect();
    let request = |&(plan, (peer, hop)): &(FlowPlan, (_, Hop))| Request {
        target: plan.target,
        source: hop.source,
        peer,
    };
    let mut handshakes =
        Handshakes::new(&iface.name, &routed.iter().map(request).collect::<Vec<_>>())?;
    handshakes.run(signals)?;

    let answered = routed
        .iter()
        .zip(&handshakes.flows)
        .filter(|(_, flow)| matches!(flow.answer, Answer::Granted { .. }));
    let next_hops: HashSet<_> = answered.map(|((_, (_, hop)), _)| hop.next).collect();
    let macs = router.resolve(&next_hops).context("cannot read the kernel's neighbours")?;

    let mut flows = Vec::new();
    for (id, (&(plan, (_, hop)), flow)) in routed.iter().zip(&handshakes.flows).enumerate() {
        let contact = &mut contacts[plan.target];
        let refusal = match (&flow.answer, macs.get(&hop.next)) {
            (&Answer::Granted { grant, rtt, .. }, Some(&next_hop)) => {
                contact.rtt = Some(contact.rtt.unwrap_or(f64::INFINITY).min(rtt.as_secs_f64()));
                let route = Route { source: iface.mac, next_hop, ends: flow.ends, grant };
                flows.push(OpenFlow { id, plan, route });
                continue;
            }
            (Answer::Refused(reason), _) => reason.clone(),
            _ if signals.received().is_some() => {
                "the run was interrupted before it answered".into()
            }
            (_, None) => format!("its next hop {} does not answer ARP on {}", hop.next, iface.name),
            (_, Some(_)) => format!(
                "no reflector answered from {}; start 'mimd-xdp reflect' there, and let UDP through both ways",
                flow.ends.peer
            ),
        };
        contact.refusal.get_or_insert(refusal);
    }
    flows.retain(|flow| contacts[flow.plan.target].refusal.is_none());
    Ok(Connected { contacts, flows, handshakes })
}
