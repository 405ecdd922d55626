//! Follows next hops that change their MAC during a run, as a gateway does when it fails over.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::IpAddr,
};

use crossbeam_channel::Sender;

use super::{connect::OpenFlow, lines::Lines};
use crate::{bpf::AckCounter, net::neighbours::Neighbours, wire::frame::Mac};

/// A flow's number, and its next hop's new MAC.
pub type Move = (usize, Mac);

/// A hop is silent once no ack has come through it in so many looks. Even idle flows get two acks a second.
const SILENT_LOOKS: u32 = 3;
/// While it is, it is asked again after so many.
const LOOKS_PER_QUESTION: u32 = 4;
/// The flows of a hop whose acks are watched.
const WITNESSES: usize = 16;

struct Hop<'a> {
    mac: Mac,
    flows: Vec<&'a OpenFlow>,
    acks: u64,
    silent_looks: u32,
    has_moved: bool,
}

pub struct Hops<'a> {
    hops: HashMap<IpAddr, Hop<'a>>,
    neighbours: Neighbours,
    acks: &'a AckCounter,
    /// One for each worker.
    moves: &'a [Sender<Move>],
}

impl<'a> Hops<'a> {
    pub fn new(
        lines: &Lines,
        open: &'a [OpenFlow],
        neighbours: Neighbours,
        acks: &'a AckCounter,
        moves: &'a [Sender<Move>],
    ) -> Self {
        let mut hops = HashMap::new();
        for flow in open {
            let new = Hop {
                mac: flow.route.next_hop,
                flows: Vec::new(),
                acks: 0,
                silent_looks: 0,
                has_moved: false,
            };
            hops.entry(lines.all[flow.id].hop.next).or_insert(new).flows.push(flow);
        }
        Self { hops, neighbours, acks, moves }
    }

    /// To be called four times a second.
    pub fn look(&mut self) -> io::Result<()> {
        let mut doubted = HashSet::new();
        for (&address, hop) in &mut self.hops {
            let witnesses = hop.flows.iter().step_by(hop.flows.len().div_ceil(WITNESSES));
            let acks = witnesses.map(|flow| self.acks.acks(flow.id)).sum();
            hop.silent_looks = if std::mem::replace(&mut hop.acks, acks) == acks {
                hop.silent_looks + 1
            } else {
                0
            };
            if hop.silent_looks % LOOKS_PER_QUESTION == SILENT_LOOKS {
                doubted.insert(address);
            }
        }
        if self.hops.values().any(|hop| hop.silent_looks > 0) {
            self.follow()?;
        }
        if !doubted.is_empty() {
            self.neighbours.ask_again(&doubted)?;
        }
        Ok(())
    }

    fn follow(&mut self) -> io::Result<()> {
        for (address, mac) in self.neighbours.known()? {
            let Some(hop) = self.hops.get_mut(&address).filter(|hop| hop.mac != mac) else {
                continue;
            };
            (hop.mac, hop.has_moved, hop.silent_looks) = (mac, true, 0);
            for flow in &hop.flows {
                // A worker that has ended needs no telling.
                let _ = self.moves[flow.plan.worker].send((flow.id, mac));
            }
        }
        Ok(())
    }

    /// The targets whose next hop moved, each with that hop.
    pub fn moved(&self) -> impl Iterator<Item = (usize, IpAddr)> {
        let moved = self.hops.iter().filter(|(_, hop)| hop.has_moved);
        moved.flat_map(|(&address, hop)| {
            hop.flows.iter().map(move |flow| (flow.plan.target, address))
        })
    }
}
