//! Each flow's line to its reflector through the kernel's stack, for all that is not load.
//!
//! Questions are the same for both protocols, and so are the replies that come out.

use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use mimd_core::target::Proto;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{
    net::{
        iface::Interface,
        route::Hop,
        udp::{self, BATCH, Datagram, Port, Way},
    },
    wire::{
        Ends, Grant,
        frame::Style,
        handshake::{Body, Message, Terms, VERSION},
        ip_and_udp_len,
        key::{self, Key},
        layout::*,
        stamp::Marks,
    },
};

/// A flood cannot keep a reader at one port for more batches than this.
const MOST_BATCHES: usize = 16;

#[derive(Debug, Clone, Copy)]
pub struct Line {
    pub target: usize,
    pub ends: Ends,
    pub style: Style,
    pub hop: Hop,
    /// From [`Lines::reserve`].
    pub port: usize,
}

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
}

#[derive(Debug, Clone, Copy)]
pub enum Doubt {
    /// We have a key, and it did not sign this.
    Unsigned(Message),
    /// It came in where our XDP program would not see the acks.
    OtherInterface(u32),
}

/// Holds the source ports of a run's flows, which are numbered by their place here.
pub struct Lines {
    pub all: Vec<Line>,
    ports: Vec<Port>,
    /// Flows to different peers share a port, so a long list needs few sockets.
    ports_used: HashMap<SocketAddr, usize>,
    /// A STAMP reply does not name its flow.
    stamped: HashMap<Ends, usize>,
    /// A socket reaches a VRF only if it is bound to a device in it.
    device: Option<String>,
    ifindex: u32,
    key: Option<Key>,
    nonce: u64,
    began: Instant,
}

impl Lines {
    pub fn new(iface: &Interface, key: Option<Key>) -> Result<Self> {
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        Ok(Self {
            all: Vec::new(),
            ports: Vec::new(),
            ports_used: HashMap::new(),
            stamped: HashMap::new(),
            device: iface.is_enslaved.then(|| iface.name.clone()),
            ifindex: iface.index,
            key,
            nonce: getrandom::u64()?,
            began: Instant::now(),
        })
    }

    /// A port that no other flow to `peer` has, and its number.
    pub fn reserve(&mut self, peer: SocketAddr) -> Result<(usize, u16)> {
        let index = *self.ports_used.entry(peer).and_modify(|port| *port += 1).or_default();
        if index == self.ports.len() {
            let port = Port::bind(self.device.as_deref(), 0).context("cannot open a UDP port")?;
            port.time_arrivals()?;
            self.ports.push(port);
        }
        Ok((index, self.ports[index].number()))
    }

    /// A target's flows must stand in a row.
    pub fn push(&mut self, line: Line) {
        if line.style.proto == Proto::Stamp {
            self.stamped.insert(line.ends, self.all.len());
        }
        self.all.push(line);
    }

    pub fn is_first_of_target(&self, id: usize) -> bool {
        id == 0 || self.all[id - 1].target != self.all[id].target
    }

    /// The clock in a handshake, in microseconds.
    pub fn clock(&self) -> u32 {
        self.began.elapsed().as_micros() as u32
    }

    /// The IP length of a flow's handshake, which its path is known to carry.
    pub fn handshake_len(&self, id: usize) -> usize {
        ip_and_udp_len(self.all[id].ends.peer.ip())
            + self.payload(id, Query::Size(0)).map_or(0, |payload| payload.len())
    }

    /// A query that the kernel refuses is one more that gets no answer.
    pub fn ask(&self, id: usize, query: Query) {
        let Line { ends, style, hop, port, .. } = self.all[id];
        let Some(mut payload) = self.payload(id, query) else { return };
        if let Query::Size(len) = query {
            payload
                .resize(len.saturating_sub(ip_and_udp_len(ends.peer.ip())).max(payload.len()), 0);
        }
        let way = Way { ifindex: if hop.is_forced { self.ifindex } else { 0 }, dscp: style.dscp };
        if let Err(error) = self.ports[port].send(ends, &payload, way) {
            log::debug!("cannot send to {}: {error}", ends.peer);
        }
    }

    fn payload(&self, id: usize, query: Query) -> Option<Vec<u8>> {
        if self.all[id].style.proto == Proto::Stamp {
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
        Some(key::seal(&message, self.key.as_ref()))
    }

    fn message(&self, id: usize, body: Body) -> Message {
        Message {
            version: VERSION,
            nonce: self.nonce.to_be_bytes(),
            flow: id as u32,
            stamp: self.clock(),
            drops: 0,
            terms: Terms { features: MIMD_KEEPS_LIMITS as u8, ..Terms::default() },
            body,
        }
    }

    fn stamp_nonce(&self) -> [u16; 2] {
        [self.nonce as u16, (self.nonce >> 16) as u16]
    }

    /// The replies that have come, or that come within `timeout`, each with its flow.
    pub fn replies(&self, timeout: Duration) -> io::Result<Vec<(usize, Reply)>> {
        let mut replies = Vec::new();
        for port in udp::readable(&self.ports, timeout)? {
            for _ in 0..MOST_BATCHES {
                let batch = port.receive();
                replies.extend(batch.iter().filter_map(|datagram| self.reply(datagram)));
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
        let strays = self.device.is_none() && datagram.ifindex != self.ifindex;
        let reply =
            if strays { Reply::Doubtful(Doubt::OtherInterface(datagram.ifindex)) } else { reply };
        (self.all.get(id)?.ends == datagram.ends).then_some((id, reply))
    }

    /// A STAMP reflector grants nothing: a valid reply is its consent, and the token is our own.
    fn stamp_reply(&self, id: usize, datagram: &Datagram) -> Option<Reply> {
        let marks = Marks::of_reply(datagram.payload())
            .filter(|marks| marks.fraction == self.stamp_nonce())?;
        match marks.kind {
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
        if header.kind() == MIMD_ECHOED && header.clock == self.nonce as u32 {
            return Some((
                header.id() as usize,
                Reply::Echo(u32::from_be(header.count), datagram.arrived?),
            ));
        }
        let message = Message::decode(payload)?;
        let is_trusted = self.key.as_ref().is_none_or(|key| key.signed(payload));
        let reply = match (u64::from_be_bytes(message.nonce) ^ self.nonce, is_trusted) {
            (0, true) => Reply::Shake(message),
            (0, false) => Reply::Doubtful(Doubt::Unsigned(message)),
            (u64::MAX, true) => Reply::Size(message.stamp as usize),
            _ => return None,
        };
        Some((message.flow as usize, reply))
    }
}
