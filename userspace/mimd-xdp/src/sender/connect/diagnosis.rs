//! After the load: what each reflector dropped itself, and what became of the targets in trouble.

use std::{
    cell::OnceCell,
    collections::{BTreeMap, HashSet},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use mimd_core::{
    evidence::TargetFault,
    ledger::FlowRecord,
    result::{DropCounters, NicEvents},
    summary::{Contact, Observed},
    target::Proto,
    units::FrameSize,
};

use super::{Connections, OpenFlow, handshake::Granted, longest_rtt, sizing::Misfit};
use crate::{sender::transport::Transport, wire::layout::MIMD_MET_OTHER_RUN};

/// After a signal, answers are awaited for this long and the round trips of a handshake and a probe.
const GRACE: Duration = Duration::from_millis(500);
const LONGEST_GRACE: Duration = Duration::from_secs(2);
/// Connection tracking refuses the odd packet in a race, which says nothing of a firewall.
const HARMLESS_REFUSALS: u64 = 10;

impl Connections<'_> {
    /// Adds to `observed` what can be found out about `flows`, which have just carried frames of `size`.
    pub fn diagnose(
        &mut self,
        transport: &dyn Transport,
        flows: &[OpenFlow],
        size: FrameSize,
        observed: &mut Observed,
    ) -> Result<()> {
        let mut troubled: HashSet<usize> =
            observed.flows.iter().filter_map(FlowRecord::troubled_target).collect();
        if size.mix().is_some() {
            // A path that stops carrying the largest frames loses no more of a mix than a full link does.
            troubled.extend(0..observed.targets.len());
        }
        let mut seen = HashSet::new();
        let asked: Vec<&OpenFlow> = flows
            .iter()
            .filter(|flow| {
                flow.route.style.proto == Proto::Mimd || troubled.contains(&flow.plan.target)
            })
            // A load balancer may lead one target's flows to several reflectors.
            .filter(|flow| seen.insert((flow.plan.target, flow.granted.terms.instance)))
            .collect();

        let (signals, deadline) = (self.signals, OnceCell::new());
        let grace = (GRACE + 3 * longest_rtt(flows)).min(LONGEST_GRACE);
        let must_stop = || {
            signals.received().is_some()
                && Instant::now() > *deadline.get_or_init(|| Instant::now() + grace)
        };
        self.handshakes
            .ask_each(&self.socket, &asked.iter().map(|flow| flow.id).collect::<Vec<_>>());
        self.handshakes.run(&self.socket, must_stop)?;

        let (mut silent, mut counted) = (Vec::new(), BTreeMap::<usize, Vec<_>>::new());
        for flow in asked {
            let (target, now) = (flow.plan.target, self.handshakes.granted(flow.id));
            let counts = now.and_then(|now| compare(flow, now, &mut observed.targets[target]));
            counted.entry(target).or_default().push(counts.unwrap_or_default());
            if now.is_none() {
                troubled.remove(&target);
                silent.push(flow);
            }
        }
        for (target, counts) in counted {
            let contact = &mut observed.targets[target];
            (contact.reflector_drops, contact.reflector_nic) = sum(&counts);
        }
        // Under another run's load the last handshake may be lost, and a scout's have told of it.
        for flow in flows.iter().filter(|flow| flow.granted.terms.has(MIMD_MET_OTHER_RUN)) {
            observed.targets[flow.plan.target].met_other_run = true;
        }
        // A reflector that had little time to answer is not called silent. Its drops stay unknown.
        if !silent.is_empty() && !self.is_interrupted() {
            explain_silence(transport, &silent, &mut observed.targets)?;
        }

        let suspects: Vec<OpenFlow> = flows
            .iter()
            .filter(|flow| troubled.contains(&flow.plan.target) && !flow.plan.is_scout())
            .copied()
            .collect();
        for (target, misfit) in self.misfits(&suspects, size, must_stop)? {
            ensure!(
                misfit != Misfit::Unknown || !self.is_interrupted(),
                "a signal cut the probes of the frame size short"
            );
            if let Misfit::Largest(largest) = misfit {
                observed.targets[target].max_frame_size = Some(largest);
                observed.targets[target].faults.push(TargetFault::MtuShrank(largest));
            }
        }
        Ok(())
    }

    /// Names the sends on `flows` that this host refused, in place of what they made of the far end.
    pub fn name_refusals(
        &self,
        transport: &dyn Transport,
        flows: &[OpenFlow],
        observed: &mut Observed,
    ) {
        for (target, (count, error)) in self.take_refusals(transport, flows) {
            let contact = &mut observed.targets[target];
            let is_blamed = |fault: &TargetFault| {
                matches!(fault, TargetFault::ReflectorSilent | TargetFault::MtuShrank(_))
            };
            if count > HARMLESS_REFUSALS || contact.faults.iter().any(is_blamed) {
                contact.faults.retain(|fault| !is_blamed(fault));
                contact.faults.push(TargetFault::CannotSend(error));
                contact.max_frame_size = None;
            }
        }
    }
}

/// What one reflector's host dropped, if that is known, and what else it counted.
type Counted = (Option<u64>, NicEvents);

/// Sets what `flow` is granted `now` against what it was before the load.
fn compare(flow: &OpenFlow, now: Granted, contact: &mut Contact) -> Option<Counted> {
    let then = flow.granted;
    contact.met_other_run |= now.terms.has(MIMD_MET_OTHER_RUN);
    // A scout may have rested for longer than a reflector or a NAT keeps a flow.
    let may_lapse = flow.plan.is_scout();
    if now.terms.instance != then.terms.instance {
        contact.faults.extend((!may_lapse).then_some(TargetFault::ReflectorRestarted));
        None
    } else if now.grant != then.grant && !may_lapse {
        contact.faults.push(TargetFault::FlowForgotten);
        None
    } else {
        (flow.route.style.proto == Proto::Mimd).then(|| now.counts.since(then.counts))
    }
}

fn sum(reflectors: &[Counted]) -> Counted {
    let events = || reflectors.iter().map(|(_, events)| events);
    let counts = std::array::from_fn(|kind| events().map(|events| events.counts()[kind]).sum());
    let seen = events().map(|events| events.drops).max().unwrap_or(DropCounters::Unknown);
    (reflectors.iter().map(|(drops, _)| *drops).sum(), NicEvents::new(seen, counts))
}

fn explain_silence(
    transport: &dyn Transport,
    silent: &[&OpenFlow],
    contacts: &mut [Contact],
) -> Result<()> {
    let hops = silent.iter().map(|flow| flow.next_hop).collect();
    let resolve = |neighbours: &crate::net::neighbours::Neighbours| {
        neighbours.ask_again(&hops).and_then(|()| neighbours.resolve(&hops))
    };
    let macs = transport.neighbours().map(resolve).transpose()?;
    for flow in silent {
        let hop_is_gone = macs.as_ref().is_some_and(|macs| !macs.contains_key(&flow.next_hop));
        let fault = if hop_is_gone {
            TargetFault::NextHopSilent(flow.next_hop)
        } else {
            TargetFault::ReflectorSilent
        };
        contacts[flow.plan.target].faults.push(fault);
    }
    Ok(())
}
