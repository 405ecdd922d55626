//! Why a sender may hear nothing, where only the reflector's host can see the cause.

use std::{
    fs,
    time::{Duration, Instant},
};

use mimd_core::input::printable;

use crate::{
    net::{
        iface::{self, Interface},
        route::KernelRoutes,
        udp::Port,
    },
    wire::Ends,
};

/// Anyone can bring these causes about, and must not be able to fill the log.
const QUIET: Duration = Duration::from_secs(600);

pub(super) struct WayBack {
    /// Where replies have to leave by the interface that their requests came in on.
    routes: Option<KernelRoutes>,
    /// The latest request, with that interface.
    latest: Option<(Ends, u32)>,
    filtered: Option<u64>,
    told_at: [Option<Instant>; 2],
}

impl WayBack {
    pub(super) fn new(port: &Port) -> Self {
        let routes = port.is_on_one_device().then(KernelRoutes::new).and_then(Result::ok);
        Self { routes, latest: None, filtered: reverse_path_drops(), told_at: [None; 2] }
    }

    pub(super) fn answered(&mut self, ends: Ends, ifindex: u32) {
        self.latest = Some((ends, ifindex));
    }

    /// To be called now and then. Nothing is amiss once a flow is open, so that it is not `idle`.
    pub(super) fn check(&mut self, idle: bool) -> Option<String> {
        let latest = self.latest.take();
        let before = std::mem::replace(&mut self.filtered, idle.then(reverse_path_drops).flatten());
        let filtered = before.zip(self.filtered).filter(|(before, now)| now > before).map(|_| {
            "rp_filter drops packets that come in on another interface than the route back leaves by; if a sender \
             gets no answer, add a route to it through the interface that it reaches"
                .into()
        });
        let causes =
            [latest.filter(|_| idle).and_then(|request| self.other_way(request)), filtered];
        causes.into_iter().zip(&mut self.told_at).find_map(|(cause, told_at)| {
            let cause = cause.filter(|_| told_at.is_none_or(|at| at.elapsed() > QUIET))?;
            *told_at = Some(Instant::now());
            Some(cause)
        })
    }

    fn other_way(&self, (ends, ifindex): (Ends, u32)) -> Option<String> {
        let back =
            self.routes.as_ref()?.hop(ends, 0, None).ok().filter(|back| back.ifindex != ifindex)?;
        // A VRF has routes of its own.
        let own = Interface::by_index(ifindex).ok().filter(|own| !own.is_enslaved)?;
        let (peer, other) = (ends.peer.ip(), iface::name_of(back.ifindex)?);
        Some(format!(
            "{peer} asks on {0}, and the route back leaves by {1}, which a reflector with --iface does not answer on; \
             add a route to it through {0}, or leave out --iface",
            printable(&own.name),
            printable(&other)
        ))
    }
}

/// The IPv4 packets that `rp_filter` has dropped in this network namespace.
fn reverse_path_drops() -> Option<u64> {
    let text = fs::read_to_string("/proc/thread-self/net/netstat").ok()?;
    let mut rows = text.lines().filter(|row| row.starts_with("TcpExt:")).map(str::split_whitespace);
    let (names, counts) = (rows.next()?, rows.next()?);
    names.zip(counts).find(|(name, _)| *name == "IPReversePathFilter")?.1.parse().ok()
}
