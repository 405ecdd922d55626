//! Faults as clauses, which read on from a colon.

use std::{
    fmt::{self, Display},
    net::IpAddr,
};

use crate::{
    evidence::{Refusal, RunFault, SendError, TargetFault},
    input::quote,
    units::format_rate,
};

/// `faults` after what was `said` of them before, with none said twice.
pub(crate) fn clauses(said: Option<&str>, faults: &[impl Display]) -> Option<String> {
    let mut clauses: Vec<String> = said.map(String::from).into_iter().collect();
    for clause in faults.iter().map(ToString::to_string) {
        if !clauses.iter().any(|earlier| earlier.contains(&clause)) {
            clauses.push(clause);
        }
    }
    (!clauses.is_empty()).then(|| clauses.join(", and "))
}

/// What a neighbour that has no MAC fails to answer.
fn protocol_of(neighbour: &IpAddr) -> &'static str {
    if neighbour.is_ipv4() { "ARP" } else { "neighbour discovery" }
}

impl Display for SendError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { call, cause, is_forbidden } = self;
        let cure =
            if *is_forbidden { "firewall ('nft list ruleset')" } else { "routes and interfaces" };
        write!(f, "this host refused to send to it ({call}: {cause}); see this host's {cure}")
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&match self {
            Self::NoRoute { iface: Some(iface), cause } => format!("no route through {iface}: {cause}"),
            Self::NoRoute { iface: None, cause } => format!("no route: {cause}"),
            Self::NoZone(ip) => format!("a link-local address needs its interface; write it like {ip}%eth0"),
            Self::Interrupted => "the run was interrupted before it answered".into(),
            Self::NextHopSilent { hop, iface } => format!("its next hop {hop} does not answer {} on {iface}", protocol_of(hop)),
            // The lists of MPI give a number of slots so, and those of pssh a port for ssh.
            Self::NoReflector(peer) if matches!(peer.port(), ..1024 | 2222) => format!("no reflector answered from {peer}; the :{} after its name was read as the reflector's UDP port, so leave it out if it counts slots or is ssh's", peer.port()),
            Self::NoReflector(peer) => format!("no reflector answered from {peer}; start 'mimd-xdp reflect' there, and let UDP through both ways"),
            Self::NoStampReply(peer) => format!("no valid STAMP reply came from {peer}; turn on its reflector, unauthenticated, and let UDP through both ways"),
            Self::FrameTooBig(largest) => format!("its path carries frames of at most {largest} bytes; use --frame-size {largest}"),
            Self::SizeUnknown => "it answered the handshake, but not the probes of the frame size".into(),
            Self::Unsigned => "its reflector did not sign its reply; give it the same --key-file".into(),
            Self::OtherInterface(name) => format!(
                "its replies come in on {}, where acks are not counted; route them to the sending interface",
                name.as_deref().unwrap_or("another interface")
            ),
            Self::Version { theirs, ours } => format!("its reflector speaks protocol version {theirs}, not {ours}; upgrade the older end"),
            Self::ReflectorFull => "its reflector has no room for more flows; use fewer, raise its --max-flows, or try later".into(),
            Self::WrongKey => "its reflector wants a key, and got none or another; give both ends the same --key-file".into(),
            Self::SourceNotAllowed => "its reflector does not allow this source address; see its --allow".into(),
            Self::NoReverse => "its reflector does not send; start it with --allow-reverse and a --key-file or --allow, and upgrade it if it lacks that option".into(),
            Self::StampCannotSend => "a STAMP reflector cannot send; measure it without --reverse".into(),
            Self::Other(reason) => format!("its reflector refused, with reason {reason}"),
            Self::OwnHost => "it is this machine's own address".into(),
            Self::CannotSend(error) => error.to_string(),
        })
    }
}

impl Display for TargetFault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&match self {
            Self::ReflectorRestarted => "its reflector was restarted".into(),
            Self::FlowForgotten => "its reflector had forgotten the flow".into(),
            Self::ReflectorSilent => "its reflector no longer answers, so it has ended, is starved of CPU or is cut off".into(),
            Self::NextHopSilent(hop) => format!("its next hop {hop} no longer answers {}", protocol_of(hop)),
            Self::NextHopMoved(hop) => format!("its next hop {hop} changed its MAC"),
            Self::MtuShrank(largest) => format!("its path now carries frames of at most {largest} bytes"),
            Self::Outage(time) => format!("its packets stopped arriving from about {:.1} s to {:.1} s", time.start, time.end),
            Self::Reopened(time) => format!("its flows fell silent at {:.1} s, and new ones carried its load from {:.1} s", time.start, time.end),
            Self::Duplicates => "its path duplicates packets".into(),
            Self::Surplus => "more arrived for a time than was sent, so its path duplicates packets or holds some back for long".to_owned(),
            Self::CannotSend(error) => error.to_string(),
            Self::SilentFrom(pps) => format!(
                "its silence began as its rate rose to {}; if its reflector runs, something on the way may block high rates, so wait, and try --max-rate at half that",
                format_rate(*pps, "pps")
            ),
        })
    }
}

impl Display for RunFault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&match self {
            Self::InterfaceRemoved(iface) => format!("the interface {iface} was removed"),
            Self::LinkDown(iface) => format!("the link of {iface} went down during the run"),
            Self::SendFailed { iface, queue, cause } => format!("cannot send on queue {queue} of {iface}: {cause}"),
            Self::DropsUnread(iface) => format!("this host's own drops on {iface} are unknown, as they could not be read"),
            Self::ReflectorsNotAsked(cause) => format!("the reflectors could not be asked after the run ({cause})"),
            Self::LabDropsUnread(cause) => format!("the lab's own drops could not be read ({cause})"),
            Self::SenderMissing(name) => format!("the sender {} gave no result", quote(name)),
            Self::SenderIdle(name) => format!("the sender {} sent no load", quote(name)),
            Self::SenderDisturbed { name, cause } => format!("the sender {} had a fault ({cause})", quote(name)),
            Self::SenderInterrupted { name, seconds } => format!("the sender {} was interrupted after {seconds:.1} s", quote(name)),
            Self::OutOfStep => "the senders were too far out of step to tell background loss from each other's load".into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_that_a_part_has_named_is_not_named_again() {
        let faults = [TargetFault::Duplicates, TargetFault::ReflectorRestarted];
        assert_eq!(
            clauses(Some("its path duplicates packets"), &faults).unwrap(),
            "its path duplicates packets, and its reflector was restarted"
        );
        assert_eq!(clauses(None, &faults[..0]), None);
    }
}
