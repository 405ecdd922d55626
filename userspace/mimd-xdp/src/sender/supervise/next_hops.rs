//! Follows next hops that change their MAC during a run, as a gateway does when it fails over.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::IpAddr,
};

use crate::{
    sender::{connect::OpenFlow, transport::Transport},
    wire::frame::Mac,
};

/// A hop is silent once no ack has come through it in so many looks. Even idle flows get two acks a second.
const SILENT_LOOKS: u32 = 3;
/// While it is, it is asked again after so many.
const LOOKS_PER_QUESTION: u32 = 4;
/// The flows of a hop whose acks are watched.
const WITNESSES: usize = 16;

#[derive(Default)]
struct NextHop {
    mac: Mac,
    /// The ids of the flows through it.
    flows: Vec<usize>,
    acks: u64,
    silent_looks: u32,
    has_moved: bool,
}

pub(super) struct NextHops(HashMap<IpAddr, NextHop>);

impl NextHops {
    pub(super) fn new(flows: &[OpenFlow]) -> Self {
        let mut hops = Self(HashMap::new());
        flows.iter().for_each(|flow| hops.add(flow));
        hops
    }

    pub(super) fn add(&mut self, flow: &OpenFlow) {
        let new = NextHop { mac: flow.route.next_hop, ..NextHop::default() };
        self.0.entry(flow.next_hop).or_insert(new).flows.push(flow.id);
    }

    /// To be called four times a second. Returns the hops that have a new MAC.
    pub(super) fn look(&mut self, transport: &dyn Transport) -> io::Result<HashMap<IpAddr, Mac>> {
        let (mut doubted, mut moves) = (HashSet::new(), HashMap::new());
        let Some(neighbours) = transport.neighbours() else { return Ok(moves) };
        for (&address, hop) in &mut self.0 {
            let witnesses = hop.flows.iter().step_by(hop.flows.len().div_ceil(WITNESSES));
            let acks = witnesses.map(|&id| transport.acks(id)).sum();
            let is_silent = std::mem::replace(&mut hop.acks, acks) == acks;
            hop.silent_looks = if is_silent { hop.silent_looks + 1 } else { 0 };
            if hop.silent_looks % LOOKS_PER_QUESTION == SILENT_LOOKS {
                doubted.insert(address);
            }
        }
        if self.0.values().any(|hop| hop.silent_looks > 0) {
            for (address, mac) in neighbours.known()? {
                if let Some(hop) = self.0.get_mut(&address).filter(|hop| hop.mac != mac) {
                    (hop.mac, hop.has_moved, hop.silent_looks) = (mac, true, 0);
                    doubted.remove(&address);
                    moves.insert(address, mac);
                }
            }
        }
        if !doubted.is_empty()
            && let Err(error) = neighbours.ask_again(&doubted)
        {
            log::debug!("cannot ask for the next hops again: {error}");
        }
        Ok(moves)
    }

    pub(super) fn has_moved(&self, hop: IpAddr) -> bool {
        self.0.get(&hop).is_some_and(|hop| hop.has_moved)
    }
}
