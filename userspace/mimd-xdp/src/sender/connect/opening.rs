//! Opens further flows while load runs, without ever waiting.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use anyhow::Result;
use mimd_core::{plan::FlowPlan, units::FrameSize};

use super::{
    Connections, OpenFlow,
    control_socket::{Query, Reply},
};
use crate::sender::transport::Transport;

/// A full-size probe shares its queue with the load, and may need several tries.
const PROBE_EVERY: Duration = Duration::from_millis(50);
const MOST_PROBES: u32 = 40;

struct Opening {
    plan: FlowPlan,
    probes: u32,
    probe_at: Instant,
    carries_size: bool,
}

/// The flows that have been asked for and are not open yet, by id.
pub struct Openings {
    size: FrameSize,
    rtt: Duration,
    flows: HashMap<usize, Opening>,
    /// A planner may ask again for one that has just opened.
    opened: HashSet<usize>,
}

impl Openings {
    /// For a step with frames of `size`, whose longest round trip is `rtt`.
    pub fn new(size: FrameSize, rtt: Duration) -> Self {
        Self { size, rtt, flows: HashMap::new(), opened: HashSet::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.flows.is_empty()
    }

    /// Begins the handshake of `plan`. A flow that has no route is never opened.
    pub fn begin(
        &mut self,
        connections: &mut Connections,
        transport: &dyn Transport,
        plan: FlowPlan,
    ) -> Result<()> {
        if let Ok(ids) = connections.route(transport, &[plan])?
            && !self.opened.contains(&ids[0])
        {
            connections.handshakes.ask_also(&connections.socket, ids[0], self.rtt);
            self.flows.insert(
                ids[0],
                Opening { plan, probes: 0, probe_at: Instant::now(), carries_size: false },
            );
        }
        Ok(())
    }

    pub fn take_reply(&mut self, connections: &mut Connections, id: usize, reply: Reply) {
        let Some(opening) = self.flows.get_mut(&id) else { return };
        match reply {
            Reply::Size(len) => opening.carries_size |= len == self.size.ip_len(),
            _ => connections.handshakes.take_reply(&connections.socket, id, reply),
        }
    }

    /// Sends what is due, and returns the flows that are ready for load now.
    pub fn advance(
        &mut self,
        connections: &mut Connections,
        transport: &dyn Transport,
    ) -> Result<Vec<OpenFlow>> {
        let is_asking = connections.handshakes.advance(&connections.socket);
        let (now, mut ready) = (Instant::now(), Vec::new());
        self.flows.retain(|&id, opening| {
            let Some(granted) = connections.handshakes.granted(id) else { return is_asking };
            // The flows that it has already share all of a reflector's limit, so the planner must know of it.
            if granted.terms.limits().any(|limit| !opening.plan.is_capped_at(limit.pps(self.size)))
            {
                return false;
            }
            // A scout is its own probe.
            let is_proven = opening.carries_size || opening.plan.is_scout();
            if is_proven || connections.socket.handshake_len(id) >= self.size.ip_len() {
                ready.push((id, opening.plan, granted));
                return false;
            }
            if now >= opening.probe_at {
                connections.socket.ask(id, Query::Size(self.size.ip_len()));
                (opening.probes, opening.probe_at) = (opening.probes + 1, now + PROBE_EVERY);
            }
            opening.probes <= MOST_PROBES
        });
        let neighbours = transport.neighbours().filter(|_| !ready.is_empty());
        let macs = neighbours.map(|neighbours| neighbours.known()).transpose()?;
        let admit = |(id, plan, granted)| {
            let mac = connections.next_hop_mac(id, macs.as_ref())?;
            self.opened.insert(id);
            Some(connections.admit(transport, id, plan, granted, mac))
        };
        ready.into_iter().filter_map(admit).collect()
    }
}
