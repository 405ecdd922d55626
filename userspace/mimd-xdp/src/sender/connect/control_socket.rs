//! The kernel sockets that hold the flows' ports, and all that is said on them besides load.
//!
//! Questions are the same for both protocols, and so are the replies that come out.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use super::ports::Ports;
use anyhow::Result;
use mimd_core::{settings::Direction, target::Proto, units::FrameSize};

use crate::{
    net::udp::{self, BATCH, Datagram, Gathering, Port},
    sender::{
        job::Job,
        transport::{Endpoint, LoadReply, Origin, Transport},
    },
    wire::{
        Ends, Grant, RawAck,
        handshake::{Body, Message, Run, Terms, VERSION},
        ip_and_udp_len,
        key::{self, Key},
        layout::*,
        reverse::LoadHeader,
        stamp::{self, Marks},
    },
};

/// A flood cannot keep a reader at one port for more batches than this.
const MOST_BATCHES: usize = 16;

const VLAN_TAG: f64 = 4.0;

/// A process is one run, in however many directions.
static RUN: OnceLock<u32> = OnceLock::new();

#[derive(Debug, Clone, Copy)]
pub enum Query {
    Shake(Body),
    /// Does an IP packet of this length arrive?
    Size(usize),
    /// Send this number straight back.
    Echo(Grant, u32),
}

#[derive(Debug, Clone, Copy)]
pub enum Reply {
    Shake(Message),
    /// A handshake reply that must not be acted on, and why.
    Doubtful(Doubt),
    Size(usize),
    Echo(u32, SystemTime),
    Load(LoadReply),
}

#[derive(Debug, Clone, Copy)]
pub enum Doubt {
    /// We have a key, and it did not sign this.
    Unsigned(Message),
    /// It came in where our XDP program would not see the acks.
    OtherInterface(u32),
}

/// Holds the source ports of a session's flows, whose ids are their places here.
pub struct ControlSocket {
    pub endpoints: Vec<Endpoint>,
    ports: Ports,
    gathering: RefCell<Gathering>,
    /// A STAMP reply does not name its flow.
    stamped: HashMap<Ends, usize>,
    /// The only interface on which acks would be counted, if there is such a one.
    ack_ifindex: Option<u32>,
    /// Whether it asks reflectors to send.
    pub wants_load: bool,
    key: Option<Key>,
    /// The reflectors that have another key, or none.
    other_keys: HashMap<SocketAddr, Option<Key>>,
    nonce: u64,
    run: Run,
    began: Instant,
    /// When the step's first handshake began. Reflectors tell of other runs since then.
    pub step_began: Instant,
    /// They tell of so much time before that too.
    pub look_back: Duration,
    /// The most that its questions and their replies have put on the wire.
    pub asked_bytes: Cell<f64>,
}

impl ControlSocket {
    pub fn new(transport: &dyn Transport, job: &Job) -> Result<Self> {
        let (iface, carries_load) =
            (transport.uplink().map(|uplink| &uplink.iface), transport.acks_use_sockets());
        let nonce = getrandom::u64()?;
        let member = job.options.member.as_ref();
        let run = match job.settings.start_at {
            _ if let Some(member) = member => Run::Alone(member.run),
            Some(start) => Run::Part(start as u64 as u32),
            None => Run::Alone(*RUN.get_or_init(|| (nonce as u32).max(1))),
        };
        let device = iface.filter(|iface| iface.is_enslaved).map(|iface| iface.name.clone());
        let ports = Ports::new(device, job.options.tuning.source_ports.clone(), carries_load)?;
        Ok(Self {
            endpoints: Vec::new(),
            gathering: Gathering::new(ports.buffers[0]).into(),
            ports,
            stamped: HashMap::new(),
            ack_ifindex: iface
                .filter(|iface| !iface.is_enslaved && !carries_load)
                .map(|iface| iface.index),
            wants_load: job.settings.direction == Direction::Reverse,
            key: job.options.key.clone(),
            other_keys: member
                .into_iter()
                .flat_map(|member| {
                    member.others.iter().map(|&other| (other, member.other_key.clone()))
                })
                .collect(),
            nonce,
            run,
            step_began: Instant::now(),
            look_back: Duration::ZERO,
            asked_bytes: Cell::default(),
            began: Instant::now(),
        })
    }

    /// A port that no other flow to `peer` has, for packets from `origin`.
    pub fn reserve(&mut self, peer: SocketAddr, origin: Origin) -> Result<Arc<Port>> {
        self.ports.reserve(peer, origin)
    }

    /// How long replies may gather before they are read.
    pub fn gathering(&self) -> Duration {
        self.gathering.borrow().pause()
    }

    /// Returns the flow's id.
    pub fn add(&mut self, endpoint: Endpoint) -> usize {
        let id = self.endpoints.len();
        if endpoint.style.proto == Proto::Stamp {
            self.stamped.insert(endpoint.ends, id);
        }
        self.endpoints.push(endpoint);
        id
    }

    /// The clock in a handshake, in microseconds.
    pub fn clock(&self) -> u32 {
        self.began.elapsed().as_micros() as u32
    }

    /// The IP length of a flow's handshake, which its path is known to carry.
    pub fn handshake_len(&self, id: usize) -> usize {
        ip_and_udp_len(self.endpoints[id].ends.peer.ip())
            + self.payload(id, Query::Size(0)).map_or(0, |payload| payload.len())
    }

    /// A query that the kernel refuses gets no answer, and its flow keeps the cause.
    pub fn ask(&self, id: usize, query: Query) {
        let endpoint @ &Endpoint { ends, .. } = &self.endpoints[id];
        let Some(mut payload) = self.payload(id, query) else { return };
        if let Query::Size(len) = query {
            payload
                .resize(len.saturating_sub(ip_and_udp_len(ends.peer.ip())).max(payload.len()), 0);
            if endpoint.style.proto == Proto::Stamp
                && let Some(header) = stamp::padding(payload.len())
            {
                payload[stamp::BASE..][..header.len()].copy_from_slice(&header);
            }
        }
        // No reply is larger than its request.
        let frame = FrameSize::around(ip_and_udp_len(ends.peer.ip()) + payload.len());
        self.asked_bytes.update(|bytes| bytes + 2.0 * (frame.bits() / 8.0 + VLAN_TAG));
        if let Err(error) = endpoint.port.send(ends, &payload, endpoint.way()) {
            endpoint.refusals.note(&error);
        }
    }

    fn payload(&self, id: usize, query: Query) -> Option<Vec<u8>> {
        if self.endpoints[id].style.proto == Proto::Stamp {
            let (kind, sequence) = match query {
                Query::Shake(Body::Hello) => (MIMD_STAMP_HELLO, self.clock()),
                Query::Shake(_) => return None,
                Query::Size(len) => (MIMD_STAMP_SIZE, len as u32),
                Query::Echo(_, number) => (MIMD_STAMP_ECHO, number),
            };
            return Some(Marks { kind, sequence, fraction: self.stamp_nonce() }.request().into());
        }
        let message = match query {
            Query::Shake(body) => self.message(id, body),
            // The other nonce tells its reply from a handshake's.
            Query::Size(len) => Message {
                nonce: (!self.nonce).to_be_bytes(),
                stamp: len as u32,
                ..self.message(id, Body::Hello)
            },
            Query::Echo(Grant { slot, token }, number) => {
                let header = mimd_header {
                    count: number.to_be(),
                    clock: self.nonce as u32,
                    ..mimd_header::new(MIMD_ECHO, slot, token)
                };
                return Some(bytemuck::bytes_of(&header).into());
            }
        };
        Some(key::seal(&message, self.key_of(self.endpoints[id].ends.peer)))
    }

    fn key_of(&self, peer: SocketAddr) -> Option<&Key> {
        self.other_keys.get(&SocketAddr::new(peer.ip(), peer.port())).unwrap_or(&self.key).as_ref()
    }

    fn message(&self, id: usize, body: Body) -> Message {
        let features = MIMD_KEEPS_LIMITS | if self.wants_load { MIMD_WANTS_LOAD } else { 0 };
        Message {
            version: VERSION,
            nonce: self.nonce.to_be_bytes(),
            flow: id as u32,
            stamp: self.clock(),
            counts: Default::default(),
            terms: Terms { features: features as u8, ..Terms::default() }.of_run(self.run),
            look_back_ms: (self.step_began.elapsed() + self.look_back)
                .as_millis()
                .try_into()
                .unwrap_or(u32::MAX),
            body,
        }
    }

    fn stamp_nonce(&self) -> [u16; 2] {
        [self.nonce as u16, (self.nonce >> 16) as u16]
    }

    /// The replies that have come, or that come within `timeout`, each with its flow.
    pub fn replies(&self, timeout: Duration) -> io::Result<Vec<(usize, Reply)>> {
        let mut replies = Vec::new();
        for port in udp::readable(&self.ports.all, timeout)? {
            for _ in 0..MOST_BATCHES {
                let batch = port.receive();
                replies.extend(batch.iter().filter_map(|datagram| self.reply(datagram)));
                self.gathering
                    .borrow_mut()
                    .read(batch.iter().map(Datagram::bytes).sum(), Instant::now());
                if batch.len() < BATCH {
                    break;
                }
            }
        }
        Ok(replies)
    }

    fn reply(&self, datagram: &Datagram) -> Option<(usize, Reply)> {
        let (id, reply) = match self.stamped.get(&datagram.ends) {
            Some(&id) => (id, self.stamp_reply(id, datagram)?),
            None => self.own_reply(datagram)?,
        };
        let strays = self.ack_ifindex.is_some_and(|ifindex| ifindex != datagram.ifindex);
        let reply =
            if strays { Reply::Doubtful(Doubt::OtherInterface(datagram.ifindex)) } else { reply };
        (self.endpoints.get(id)?.ends == datagram.ends).then_some((id, reply))
    }

    /// A STAMP reflector grants nothing: a valid reply is its consent, and the token is our own.
    fn stamp_reply(&self, id: usize, datagram: &Datagram) -> Option<Reply> {
        let marks = Marks::of_reply(datagram.payload())?;
        match marks.kind {
            MIMD_STAMP_DATA | MIMD_STAMP_POLL => {
                let ([token, round], is_data) = (marks.fraction, marks.kind == MIMD_STAMP_DATA);
                let clock_us = arrival_clock(datagram)?;
                Some(Reply::Load(LoadReply::Stamp { token, round, is_data, clock_us }))
            }
            _ if marks.fraction != self.stamp_nonce() => None,
            MIMD_STAMP_HELLO => {
                let grant = Grant { slot: 0, token: ((self.nonce >> 48) as u32).max(1) };
                let terms = Terms { features: MIMD_ECHOES as u8, ..Terms::default() };
                Some(Reply::Shake(Message {
                    stamp: marks.sequence,
                    terms,
                    ..self.message(id, Body::Accept(grant))
                }))
            }
            MIMD_STAMP_SIZE => Some(Reply::Size(marks.sequence as usize)),
            MIMD_STAMP_ECHO => Some(Reply::Echo(marks.sequence, datagram.arrived?)),
            _ => None,
        }
    }

    fn own_reply(&self, datagram: &Datagram) -> Option<(usize, Reply)> {
        let (payload, header) = (datagram.payload(), mimd_header::read(datagram.payload())?);
        if let Some(header) = LoadHeader::decode(payload) {
            let &Datagram { count, train, .. } = datagram;
            let reply =
                LoadReply::Load { header, count, train, clock_us: arrival_clock(datagram)? };
            return Some((header.flow as usize, Reply::Load(reply)));
        }
        if header.kind() == MIMD_ACK {
            let (count, clock_us) = (u32::from_be(header.count), u32::from_be(header.clock));
            let ack = RawAck { round: u16::from_be(header.round), count, clock_us };
            let reply = LoadReply::Ack { token: u32::from_be(header.token), ack };
            return Some((header.id() as usize, Reply::Load(reply)));
        }
        if header.kind() == MIMD_ECHOED && header.clock == self.nonce as u32 {
            return Some((
                header.id() as usize,
                Reply::Echo(u32::from_be(header.count), datagram.arrived?),
            ));
        }
        let message = Message::decode(payload)?;
        let is_trusted = self.key_of(datagram.ends.peer).is_none_or(|key| key.signed(payload));
        let reply = match (u64::from_be_bytes(message.nonce) ^ self.nonce, is_trusted) {
            (0, true) => Reply::Shake(message),
            (0, false) => Reply::Doubtful(Doubt::Unsigned(message)),
            (u64::MAX, true) => Reply::Size(message.stamp as usize),
            _ => return None,
        };
        Some((message.flow as usize, reply))
    }
}

/// When the kernel received it, in microseconds. It wraps.
fn arrival_clock(datagram: &Datagram) -> Option<u32> {
    Some(datagram.arrived?.duration_since(UNIX_EPOCH).ok()?.as_micros() as u32)
}
