//! Queueing disciplines, and what they have dropped.

use std::io;

use netlink_packet_route::{
    RouteNetlinkMessage::GetQueueDiscipline,
    tc::{TcHandle, TcHeader, TcMessage, TcStats},
};

use super::netlink::{Netlink, attribute, text};

const TCMSG_LEN: usize = 20;

/// Which way packets pass a device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Inbound,
    Outbound,
}

/// A discipline, a class or a filter, which the kernel describes alike.
pub struct Node {
    pub ifindex: u32,
    pub parent: TcHandle,
    /// As `tc` names it.
    pub kind: String,
    /// Attributes that each kind defines for itself.
    pub options: Vec<u8>,
    /// Those of its children too.
    pub drops: u32,
}

impl Node {
    pub(super) fn parse(message: &[u8]) -> Option<Self> {
        let (header, attributes) = (TcHeader::parse(message).ok()?, message.get(TCMSG_LEN..)?);
        let of = |kind| attribute(attributes, kind);
        let stats = of(libc::TCA_STATS).and_then(|stats| TcStats::parse(stats).ok());
        Some(Self {
            ifindex: header.index as u32,
            parent: header.parent,
            kind: text(of(libc::TCA_KIND)?),
            options: of(libc::TCA_OPTIONS).unwrap_or_default().to_vec(),
            drops: stats.map_or(0, |stats| stats.drops),
        })
    }

    /// Whether it is `ingress` or `clsact`, which queue nothing.
    pub fn holds_filters(&self) -> bool {
        self.parent == TcHandle::INGRESS
    }

    /// Whether it is at the top of those that see packets on `side`. `clsact` has one count for both sides.
    pub fn heads(&self, side: Side) -> bool {
        match side {
            Side::Inbound => self.holds_filters(),
            Side::Outbound => self.parent == TcHandle::ROOT || self.kind == "clsact",
        }
    }
}

/// Those of every device.
pub fn all() -> io::Result<Vec<Node>> {
    let messages = Netlink::open()?.dump_raw(GetQueueDiscipline(TcMessage::default()))?;
    Ok(messages.iter().filter_map(|message| Node::parse(message)).collect())
}
