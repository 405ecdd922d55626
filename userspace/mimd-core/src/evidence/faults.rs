//! What went wrong, with one target or with the whole run.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    ops::Range,
};

use crate::units::FrameSize;

/// A call with which this host refused to send.
#[derive(Debug, Clone, PartialEq)]
pub struct SendError {
    pub(crate) call: &'static str,
    /// In the kernel's words.
    pub(crate) cause: String,
    pub(crate) is_forbidden: bool,
}

impl SendError {
    /// The system call `call` failed with `error`.
    pub fn new(call: &'static str, error: &io::Error) -> Self {
        let is_forbidden = error.kind() == io::ErrorKind::PermissionDenied;
        Self { call, cause: error.to_string(), is_forbidden }
    }
}

/// Why a target got no load.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Refusal {
    /// The kernel has no way to it.
    NoRoute {
        /// The interface that the user chose.
        iface: Option<String>,
        /// In the kernel's words.
        cause: String,
    },
    /// It has a link-local address, and nothing says on which link.
    NoZone(IpAddr),
    /// A signal came before its answer.
    Interrupted,
    /// The router or host that its packets go to first has no MAC.
    NextHopSilent {
        /// That neighbour.
        hop: IpAddr,
        /// Where it was asked for.
        iface: String,
    },
    /// Nothing answered our handshake.
    NoReflector(SocketAddr),
    /// Nothing answered a STAMP packet.
    NoStampReply(SocketAddr),
    /// Its path carries no larger frames than this.
    FrameTooBig(FrameSize),
    /// Too few probes came back to tell which frames its path carries.
    SizeUnknown,
    /// We have a key, and its reflector did not sign.
    Unsigned,
    /// Its replies come in on another interface, named here if it still exists.
    OtherInterface(Option<String>),
    /// Its reflector speaks another version of the wire protocol.
    Version {
        /// The reflector's.
        theirs: u8,
        /// The sender's.
        ours: u8,
    },
    /// Its reflector holds as many flows as it may.
    ReflectorFull,
    /// Its reflector wants a key that we lack.
    WrongKey,
    /// Its reflector does not serve our address.
    SourceNotAllowed,
    /// Its reflector sends no load: it lacks the option, or is older than that.
    NoReverse,
    /// It is a STAMP reflector, and the load is to come from it.
    StampCannotSend,
    /// Its reflector gave a reason that this version has no words for.
    Other(u8),
    /// It is this machine, and other targets are not, or XDP sends.
    OwnHost,
    /// Nothing could be sent to it.
    CannotSend(SendError),
}

/// What happened to a target during the load, apart from full links.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum TargetFault {
    /// Another start of its reflector answered afterwards.
    ReflectorRestarted,
    /// The same reflector no longer knew the flow.
    FlowForgotten,
    /// Its reflector did not answer afterwards.
    ReflectorSilent,
    /// Nor did this neighbour.
    NextHopSilent(IpAddr),
    /// This neighbour changed its MAC.
    NextHopMoved(IpAddr),
    /// Its path came to carry no larger frames than this.
    MtuShrank(FrameSize),
    /// Next to nothing arrived in this time.
    Outage(Range<f64>),
    /// Its flows fell silent at the start of this time, and new ones took their places at its end.
    Reopened(Range<f64>),
    /// Samples came back more than once.
    Duplicates,
    /// More was counted than was sent.
    Surplus,
    /// Some of its packets could not be sent.
    CannotSend(SendError),
    /// It fell silent as it rose to so many packets a second, and nothing showed why.
    SilentFrom(f64),
}

/// What happened to the sender, or to one of several.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum RunFault {
    /// This interface was removed.
    InterfaceRemoved(String),
    /// The link of this interface went down.
    LinkDown(String),
    /// A worker could not go on.
    SendFailed {
        /// The interface.
        iface: String,
        /// The worker's queue.
        queue: usize,
        /// In the kernel's words.
        cause: String,
    },
    /// The host's own drops on this interface are unknown.
    DropsUnread(String),
    /// The reflectors could not be asked afterwards, for this cause.
    ReflectorsNotAsked(String),
    /// The drops at the lab's router are unknown, for this cause.
    LabDropsUnread(String),
    /// This sender gave no result.
    SenderMissing(String),
    /// This sender sent no load.
    SenderIdle(String),
    /// A sender had a fault.
    SenderDisturbed {
        /// Which.
        name: String,
        /// As its result words it.
        cause: String,
    },
    /// A sender ended early.
    SenderInterrupted {
        /// Which.
        name: String,
        /// After how long.
        seconds: f64,
    },
    /// The senders' low-load phases did not overlap enough.
    OutOfStep,
}
