//! Asks every target for its consent.

use std::{
    collections::{HashMap, VecDeque},
    net::{Ipv4Addr, SocketAddrV4},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{
    net::udp::{self, Port},
    signals::Signals,
    wire::{
        Ends, Grant,
        handshake::{Body, Message, VERSION},
        layout::{MIMD_BAD_VERSION, MIMD_FULL},
    },
};

const RETRY: Duration = Duration::from_millis(400);
/// How long a flow keeps asking while others are ready to go, and while none is.
const PATIENCE: Duration = Duration::from_secs(2);
const LONE_PATIENCE: Duration = Duration::from_secs(5);
/// At most this many requests a millisecond, so that a long list does not overflow a queue.
const BURST: usize = 128;

/// A flow to be opened.
#[derive(Debug, Clone, Copy)]
pub struct Request {
    pub target: usize,
    pub source: Ipv4Addr,
    pub peer: SocketAddrV4,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    /// None yet; holds the message to send next.
    Pending(Body),
    Granted {
        grant: Grant,
        rtt: Duration,
        drops: u32,
    },
    Refused(String),
}

pub struct Flow {
    pub ends: Ends,
    pub answer: Answer,
    target: usize,
    port: usize,
    first_asked: Option<Instant>,
    /// Counts requests, so that a retry which a reply has overtaken can be told.
    turn: u32,
}

/// The flows of a run, numbered as in the requests. It holds their source ports, and closes the
/// flows when it is dropped.
pub struct Handshakes {
    pub flows: Vec<Flow>,
    ports: Vec<Port>,
    nonce: [u8; 8],
    began: Instant,
    ready: VecDeque<usize>,
    retries: VecDeque<(Instant, usize, u32)>,
    any_granted: bool,
}

impl Handshakes {
    /// Gives each flow a source port. A target's flows must stand in a row.
    pub fn new(iface: &str, requests: &[Request]) -> Result<Self> {
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let (mut ports, mut flows) = (Vec::new(), Vec::new());
        // Flows to different peers share a port, so a long list needs few sockets.
        let mut ports_used: HashMap<SocketAddrV4, usize> = HashMap::new();
        for &Request { target, source, peer } in requests {
            let port = *ports_used.entry(peer).and_modify(|port| *port += 1).or_default();
            if port == ports.len() {
                ports.push(
                    Port::bind(iface, 0)
                        .with_context(|| format!("cannot open a UDP port on {iface}"))?,
                );
            }
            let ends = Ends { local: SocketAddrV4::new(source, ports[port].number()), peer };
            let answer = Answer::Pending(Body::Hello);
            flows.push(Flow { ends, answer, target, port, first_asked: None, turn: 0 });
        }
        // A target that has not answered is asked on one flow only.
        let leads = |&id: &usize| is_first_of_target(&flows, id);
        Ok(Self {
            ready: (0..flows.len()).filter(leads).collect(),
            flows,
            ports,
            nonce: getrandom::u64()?.to_be_bytes(),
            began: Instant::now(),
            retries: VecDeque::new(),
            any_granted: false,
        })
    }

    /// Asks until every flow has its answer or has waited long enough, or a signal arrives.
    pub fn run(&mut self, signals: &Signals) -> Result<()> {
        while signals.received().is_none() {
            let now = Instant::now();
            while let Some(&(due, id, turn)) = self.retries.front() {
                let flow = &self.flows[id];
                let waits = flow.turn == turn && matches!(flow.answer, Answer::Pending(_));
                if waits && due > now {
                    break;
                }
                self.retries.pop_front();
                let patience = if self.any_granted { PATIENCE } else { LONE_PATIENCE };
                if waits && flow.first_asked.is_some_and(|asked| now - asked < patience) {
                    self.ready.push_back(id);
                }
            }
            if self.ready.is_empty() && self.retries.is_empty() {
                break;
            }
            for _ in 0..BURST.min(self.ready.len()) {
                self.ask_next(now);
            }
            let readable = udp::readable(&self.ports, Duration::from_millis(1))?;
            let replies: Vec<_> = readable.into_iter().flat_map(Port::receive).collect();
            replies.into_iter().for_each(|(ends, reply)| self.take_reply(ends, reply));
        }
        Ok(())
    }

    /// Shakes hands again with the `targets` that granted a flow, and returns for each that answers
    /// how many packets its interface has dropped since the first time.
    pub fn reflector_drops(
        &mut self,
        signals: &Signals,
        targets: impl Fn(usize) -> bool,
    ) -> Result<Vec<(usize, u32)>> {
        let mut earlier = Vec::new();
        for id in 0..self.flows.len() {
            let chosen = is_first_of_target(&self.flows, id) && targets(self.flows[id].target);
            let flow = &mut self.flows[id];
            if chosen && matches!(flow.answer, Answer::Granted { .. }) {
                earlier
                    .push((id, std::mem::replace(&mut flow.answer, Answer::Pending(Body::Hello))));
                flow.first_asked = None;
                self.ready.push_back(id);
            }
        }
        self.run(signals)?;
        let since = |(id, earlier): (usize, Answer)| {
            let flow = &mut self.flows[id];
            if let (Answer::Granted { drops: now, .. }, Answer::Granted { drops: then, .. }) =
                (&flow.answer, &earlier)
            {
                return Some((flow.target, now.wrapping_sub(*then)));
            }
            flow.answer = earlier;
            None
        };
        Ok(earlier.into_iter().filter_map(since).collect())
    }

    fn ask_next(&mut self, now: Instant) {
        let Some(id) = self.ready.pop_front() else { return };
        let Answer::Pending(body) = self.flows[id].answer else { return };
        self.send(id, body);
        let flow = &mut self.flows[id];
        flow.first_asked.get_or_insert(now);
        flow.turn += 1;
        self.retries.push_back((now + RETRY, id, flow.turn));
    }

    /// A request that the kernel refuses is one more that gets no answer.
    fn send(&self, id: usize, body: Body) {
        let flow = &self.flows[id];
        let message = Message {
            version: VERSION,
            nonce: self.nonce,
            flow: id as u32,
            stamp: self.stamp(),
            drops: 0,
            body,
        };
        if let Err(error) = self.ports[flow.port].send(flow.ends, &message) {
            log::debug!("cannot send a handshake to {}: {error}", flow.ends.peer);
        }
    }

    fn stamp(&self) -> u32 {
        self.began.elapsed().as_micros() as u32
    }

    fn take_reply(&mut self, ends: Ends, reply: Message) {
        let (id, stamp) = (reply.flow as usize, self.stamp());
        let ours = |flow: &&mut Flow| flow.ends == ends && reply.nonce == self.nonce;
        let Some(flow) = self.flows.get_mut(id).filter(ours) else { return };
        let Answer::Pending(asked) = flow.answer else { return };
        match reply.body {
            Body::Challenge(cookie) => {
                flow.answer = Answer::Pending(Body::Open(cookie));
                // A second challenge waits for the retry, so that no peer can keep us busy.
                if asked == Body::Hello {
                    flow.turn += 1;
                    self.ready.push_front(id);
                }
            }
            Body::Accept(grant) if grant.token != 0 => {
                let rtt = Duration::from_micros(stamp.wrapping_sub(reply.stamp).into());
                flow.answer = Answer::Granted { grant, rtt, drops: reply.drops };
                self.any_granted = true;
                let target = flow.target;
                if is_first_of_target(&self.flows, id) {
                    let siblings = (id + 1..self.flows.len())
                        .take_while(|&id| self.flows[id].target == target);
                    self.ready.extend(
                        siblings
                            .filter(|&id| self.flows[id].answer == Answer::Pending(Body::Hello)),
                    );
                }
            }
            Body::Refuse(reason) => flow.answer = Answer::Refused(refusal(reason, reply.version)),
            _ => {}
        }
    }
}

impl Drop for Handshakes {
    fn drop(&mut self) {
        for (id, flow) in self.flows.iter().enumerate() {
            if let Answer::Granted { grant, .. } = flow.answer {
                self.send(id, Body::Close(grant));
            }
        }
    }
}

fn is_first_of_target(flows: &[Flow], id: usize) -> bool {
    id == 0 || flows[id - 1].target != flows[id].target
}

fn refusal(reason: u8, version: u8) -> String {
    match u32::from(reason) {
        MIMD_BAD_VERSION => format!(
            "its reflector speaks protocol version {version}, not {VERSION}; upgrade the older end"
        ),
        MIMD_FULL => "its reflector has no room for more flows; use fewer, or try later".into(),
        _ => format!("its reflector refused, with reason {reason}"),
    }
}
