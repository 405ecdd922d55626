//! Findings on what the hosts did to a test, as sentences.

use std::fmt::{self, Display};

use crate::{input::printable, result::Shaper, units::format_rate};

pub(super) fn own_host(names: &str, was_measured: bool) -> String {
    match was_measured {
        true => format!(
            "The load to {names} never left this machine, whose own address that is. These rates are its CPU's, and say nothing of a network."
        ),
        false => format!(
            "The list holds this machine itself, as {names}, which got no load. Take that out of the list to get an upper bound on the rest."
        ),
    }
}

pub(super) fn other_run(names: &str) -> String {
    format!(
        "Another run loaded the reflector of {names} at the same time, and may have taken any part of the links that they share. Run again when it has ended; senders that are one test need the same --start-at."
    )
}

pub(super) fn own_shaper_bypassed(shaper: &Shaper) -> String {
    format!(
        "With --iface the load passed by {shaper}, which holds this machine's ordinary traffic back. These rates are those of the network beyond it; add --socket to measure through it."
    )
}

pub(super) fn own_port(shaper: Option<&Shaper>, rate: &str) -> String {
    match shaper {
        Some(shaper) => format!(
            "The run filled {shaper}, at {rate}. That is in this machine and holds its ordinary traffic back too; the network beyond it may carry more."
        ),
        None => format!(
            "The run reached line rate: this machine's own port was full, at {rate}. The network beyond it may carry more."
        ),
    }
}

pub(super) fn far_shaper_bypassed(names: &str) -> String {
    format!(
        "The reflector of {names} uses XDP, and so passed by a shaper that holds its machine's ordinary traffic back. Start it with --socket to measure through that."
    )
}

impl Display for Shaper {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let rate =
            self.bps.map(|bps| format!(", {}", format_rate(bps, "bit/s"))).unwrap_or_default();
        write!(f, "the shaper on {} ({}{rate})", printable(&self.iface), printable(&self.kind))
    }
}
