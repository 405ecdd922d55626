//! Asks every target for its consent.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use anyhow::Result;
use mimd_core::evidence::Refusal;

use super::control_socket::{ControlSocket, Doubt, Query, Reply};
use crate::{
    net::iface,
    wire::{
        Grant,
        handshake::{Body, HostCounts, Message, Terms, VERSION},
        layout::*,
    },
};

const RETRY: Duration = Duration::from_millis(400);
/// The same for a flow that opens beside a load, which may lose half of what is sent.
const QUICKEST_RETRY: Duration = Duration::from_millis(30);
/// How long a flow keeps asking while others are ready to go, and while none is.
const PATIENCE: Duration = Duration::from_secs(2);
const LONE_PATIENCE: Duration = Duration::from_secs(5);
/// Spanning tree blocks a port that comes up for two forward delays of 15 s (IEEE 802.1D).
const BLOCKED_PORT: Duration = Duration::from_secs(30);
/// At most this many requests a millisecond, so that a long list does not overflow a queue.
const BURST: usize = 128;

/// A reflector's consent to one flow.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Granted {
    pub grant: Grant,
    /// The shorter of the handshake's round trips. One late reply would make all early rounds long.
    pub rtt: Duration,
    pub counts: HostCounts,
    pub terms: Terms,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Answer {
    /// None yet; holds the message to send next.
    Pending(Body),
    Granted(Granted),
    Refused,
}

#[derive(Clone)]
struct Handshake {
    answer: Answer,
    /// Why it has no grant, as far as replies have told.
    objection: Option<Refusal>,
    /// The last grant, which is given back at the end whatever came after it.
    held: Option<Grant>,
    first_asked: Option<Instant>,
    least_rtt: Duration,
    /// Counts requests, so that a retry which a reply has overtaken can be told.
    turn: u32,
    /// A flow that opens beside a load is asked for more often, and not waited for at a full reflector.
    hurry: Option<Duration>,
}

const UNASKED: Handshake = Handshake {
    answer: Answer::Pending(Body::Hello),
    objection: None,
    held: None,
    first_asked: None,
    least_rtt: Duration::MAX,
    turn: 0,
    hurry: None,
};

/// The handshakes of a session's flows, by id.
#[derive(Default)]
pub struct Handshakes {
    flows: Vec<Handshake>,
    /// A target that has not answered is asked on one flow only. Its others wait here.
    waiting: HashMap<usize, Vec<usize>>,
    ready: VecDeque<usize>,
    retries: VecDeque<(Instant, usize, u32)>,
    any_reply: bool,
    any_granted: bool,
    /// While nothing has answered, no patience runs out before the switch's port may have opened.
    port_opens: Option<Instant>,
    told_of_port: bool,
}

impl Handshakes {
    pub fn expect_blocked_port(&mut self) {
        self.port_opens = Some(Instant::now() + BLOCKED_PORT);
    }

    /// Begins handshakes on the flows `ids`, anew on those that have had one, and gives up all others.
    pub fn ask(&mut self, socket: &ControlSocket, ids: &[usize]) {
        (self.ready, self.retries) = Default::default();
        self.begin(socket, ids, None, false);
    }

    /// The same for flows that each end at a reflector of their own, so that none waits for another's answer.
    pub fn ask_each(&mut self, socket: &ControlSocket, ids: &[usize]) {
        (self.ready, self.retries) = Default::default();
        self.begin(socket, ids, None, true);
    }

    /// Begins one more, beside a load whose round trip is about `rtt`.
    pub fn ask_also(&mut self, socket: &ControlSocket, id: usize, rtt: Duration) {
        self.begin(socket, &[id], Some((2 * rtt).clamp(QUICKEST_RETRY, RETRY)), true);
    }

    fn begin(
        &mut self,
        socket: &ControlSocket,
        ids: &[usize],
        hurry: Option<Duration>,
        are_apart: bool,
    ) {
        self.flows.resize(socket.endpoints.len(), UNASKED);
        let waits_for = |&a: &usize, &b: &usize| {
            socket.endpoints[a].target == socket.endpoints[b].target && !are_apart
        };
        for ids in ids.chunk_by(waits_for) {
            for &id in ids {
                let Handshake { held, turn, .. } = self.flows[id];
                self.flows[id] = Handshake { held, turn: turn + 1, hurry, ..UNASKED };
            }
            self.ready.push_back(ids[0]);
            self.waiting.insert(ids[0], ids[1..].to_vec());
        }
    }

    /// Asks until every flow has its answer or has waited long enough, or until it `must_stop`.
    pub fn run(&mut self, socket: &ControlSocket, must_stop: impl Fn() -> bool) -> Result<()> {
        while !must_stop() && self.advance(socket) {
            for (id, reply) in socket.replies(Duration::from_millis(1))? {
                self.take_reply(socket, id, reply);
            }
        }
        Ok(())
    }

    /// Sends the requests that are due, and says whether any flow still waits for its answer.
    pub fn advance(&mut self, socket: &ControlSocket) -> bool {
        let now = Instant::now();
        while let Some(&(due, id, turn)) = self.retries.front() {
            let flow = &self.flows[id];
            let waits = flow.turn == turn && matches!(flow.answer, Answer::Pending(_));
            if waits && due > now {
                break;
            }
            self.retries.pop_front();
            let patience = if self.any_granted { PATIENCE } else { LONE_PATIENCE };
            let is_patient = |since: Instant| now < since + patience;
            if waits && flow.first_asked.is_some_and(is_patient) {
                self.ready.push_back(id);
            } else if waits && self.port_opens.is_some_and(is_patient) {
                if !self.any_reply && !std::mem::replace(&mut self.told_of_port, true) {
                    log::warn!(
                        "notice: no answer yet; XDP resets this NIC's link, and a switch may then block it for 30 s"
                    );
                }
                self.ready.push_back(id);
            }
        }
        for id in self.ready.drain(..BURST.min(self.ready.len())) {
            let flow = &mut self.flows[id];
            let Answer::Pending(body) = flow.answer else { continue };
            socket.ask(id, Query::Shake(body));
            flow.first_asked.get_or_insert(now);
            flow.turn += 1;
            self.retries.push_back((now + flow.hurry.unwrap_or(RETRY), id, flow.turn));
        }
        !self.ready.is_empty() || !self.retries.is_empty()
    }

    pub fn take_reply(&mut self, socket: &ControlSocket, id: usize, reply: Reply) {
        let Some(flow) = self.flows.get_mut(id) else { return };
        let (message, asked) = match (reply, flow.answer) {
            (Reply::Shake(message), Answer::Pending(asked)) => (message, asked),
            (Reply::Doubtful(doubt), Answer::Pending(_)) => {
                return flow.objection = Some(doubted(doubt));
            }
            _ => return,
        };
        // The port is open, and the other targets' patience begins now.
        if !std::mem::replace(&mut self.any_reply, true) {
            self.port_opens = self.port_opens.map(|_| Instant::now());
        }
        let rtt = Duration::from_micros(socket.clock().wrapping_sub(message.stamp).into());
        flow.least_rtt = flow.least_rtt.min(rtt);
        match message.body {
            Body::Challenge(cookie) => {
                flow.answer = Answer::Pending(Body::Open(cookie));
                // A second challenge waits for the retry, so that no peer can keep us busy.
                if asked == Body::Hello {
                    flow.turn += 1;
                    self.ready.push_front(id);
                }
            }
            // A reflector that is older than reverse load grants a forward flow.
            Body::Accept(grant) if socket.wants_load && !message.terms.has(MIMD_SENDS) => {
                (flow.answer, flow.held) = (Answer::Refused, Some(grant));
                flow.objection = Some(Refusal::NoReverse);
            }
            Body::Accept(grant) if grant.token != 0 => {
                flow.answer = Answer::Granted(Granted {
                    grant,
                    rtt: flow.least_rtt,
                    counts: message.counts,
                    terms: message.terms,
                });
                (flow.objection, flow.held) = (None, Some(grant));
                self.any_granted = true;
                self.ready.extend(self.waiting.remove(&id).unwrap_or_default());
            }
            Body::Refuse(reason) => {
                flow.objection = Some(refusal(reason, message.version));
                // A full reflector drops the flows of senders that have vanished, so asking on may help.
                if u32::from(reason) != MIMD_FULL || flow.hurry.is_some() {
                    flow.answer = Answer::Refused;
                }
            }
            _ => {}
        }
    }

    /// What the flow's last handshake granted.
    pub fn granted(&self, id: usize) -> Option<Granted> {
        if let Answer::Granted(granted) = self.flows[id].answer { Some(granted) } else { None }
    }

    pub fn objection(&self, id: usize) -> Option<Refusal> {
        self.flows[id].objection.clone()
    }

    pub fn close_all(&self, socket: &ControlSocket) {
        for (id, flow) in self.flows.iter().enumerate() {
            if let Some(grant) = flow.held {
                socket.ask(id, Query::Shake(Body::Close(grant)));
            }
        }
    }
}

fn doubted(doubt: Doubt) -> Refusal {
    match doubt {
        Doubt::Unsigned(Message { body: Body::Refuse(reason), version, .. }) => {
            refusal(reason, version)
        }
        Doubt::Unsigned(_) => Refusal::Unsigned,
        Doubt::OtherInterface(index) => Refusal::OtherInterface(iface::name_of(index)),
    }
}

fn refusal(reason: u8, version: u8) -> Refusal {
    match u32::from(reason) {
        MIMD_BAD_VERSION => Refusal::Version { theirs: version, ours: VERSION },
        MIMD_FULL => Refusal::ReflectorFull,
        MIMD_BAD_KEY => Refusal::WrongKey,
        MIMD_NOT_ALLOWED => Refusal::SourceNotAllowed,
        MIMD_NO_REVERSE => Refusal::NoReverse,
        _ => Refusal::Other(reason),
    }
}
