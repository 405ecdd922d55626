//! Opens further flows while load runs, without ever waiting.

use std::{
    collections::HashMap,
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
    flows: HashMap<usize, Opening>,
}

impl Openings {
    /// For a step with frames of `size`.
    pub fn new(size: FrameSize) -> Self {
        Self { size, flows: HashMap::new() }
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
        if let Ok(ids) = connections.route(transport, &[plan])? {
            connections.handshakes.ask(&connections.socket, &ids);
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
            // The flows that it has already share all of a reflector's limit.
            if granted.terms.limits().next().is_some() {
                return false;
            }
            if opening.carries_size || connections.socket.handshake_len(id) >= self.size.ip_len() {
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
            Some(connections.admit(transport, id, plan, granted, mac))
        };
        ready.into_iter().filter_map(admit).collect()
    }
}
