//! After the load: what each reflector dropped itself, and what became of the targets in trouble.

use std::collections::HashSet;

use anyhow::Result;
use mimd_core::{
    ledger::FlowRecord,
    summary::{Contact, Observed},
    target::Proto,
    units::FrameSize,
};

use super::{connect::Connected, sizing::Misfit};
use crate::{
    net::{
        iface::Interface,
        neighbours::{Neighbours, protocol_of},
    },
    signals::Signals,
};

pub fn hold(
    connected: &mut Connected,
    observed: &mut Observed,
    iface: &Interface,
    size: FrameSize,
    signals: &Signals,
) -> Result<()> {
    let mut troubled: HashSet<usize> =
        observed.flows.iter().filter_map(FlowRecord::troubled_target).collect();
    if size.mix().is_some() {
        // A path that stops carrying the largest frames loses no more of a mix than a full link does.
        troubled.extend(0..observed.targets.len());
    }
    let lines = &connected.handshakes.lines;
    let asked: Vec<_> = connected
        .flows
        .iter()
        .filter(|flow| lines.is_first_of_target(flow.id))
        .filter(|flow| {
            flow.route.style.proto == Proto::Mimd || troubled.contains(&flow.plan.target)
        })
        .collect();
    let answers = connected
        .handshakes
        .again(&asked.iter().map(|flow| flow.id).collect::<Vec<_>>(), signals)?;
    if signals.received().is_some() {
        return Ok(());
    }

    let (mut silent, mut answering) = (Vec::new(), HashSet::new());
    for (flow, answer) in asked.into_iter().zip(answers) {
        let (target, then) = (flow.plan.target, flow.granted);
        let Some(now) = answer else {
            silent.push((target, connected.handshakes.lines.all[flow.id].hop.next));
            continue;
        };
        answering.insert(target);
        let contact = &mut observed.targets[target];
        if now.terms.instance != then.terms.instance {
            tell(contact, "its reflector was restarted");
        } else if now.grant != then.grant {
            tell(contact, "its reflector had forgotten the flow");
        } else if flow.route.style.proto == Proto::Mimd {
            contact.reflector_drops = Some(now.drops.wrapping_sub(then.drops).into());
        }
    }

    if !silent.is_empty() {
        let (neighbours, hops) =
            (Neighbours::new(iface)?, silent.iter().map(|&(_, hop)| hop).collect());
        neighbours.ask_again(&hops)?;
        let macs = neighbours.resolve(&hops)?;
        for (target, hop) in silent {
            tell(&mut observed.targets[target], &match macs.contains_key(&hop) {
                true => "its reflector no longer answers, so it has ended, is starved of CPU or is cut off".into(),
                false => format!("its next hop {hop} no longer answers {}", protocol_of(hop)),
            });
        }
    }

    let suspect = |target: usize| troubled.contains(&target) && answering.contains(&target);
    for (target, misfit) in connected.misfits(suspect, size, signals)? {
        if let Misfit::Largest(largest) = misfit {
            let contact = &mut observed.targets[target];
            contact.max_frame_size = Some(largest);
            tell(contact, &format!("its path now carries frames of at most {largest} bytes"));
        }
    }
    Ok(())
}

fn tell(contact: &mut Contact, clause: &str) {
    let earlier = contact.disturbance.take().map(|earlier| earlier + ", and ");
    contact.disturbance = Some(earlier.unwrap_or_default() + clause);
}
