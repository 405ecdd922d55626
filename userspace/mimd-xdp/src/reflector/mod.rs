//! The reflector: user space answers handshakes, and an XDP program or sockets count and ack.
//! With `--allow-reverse`, a [`source`] sends load on orders.

mod admission;
mod company;
mod cookie;
mod metrics;
mod proof;
mod recent;
pub mod socket;
mod source;
mod table;
mod tally;
mod way_back;
pub mod xdp;

use std::time::{Duration, Instant};

pub use admission::{Admission, Policy};
use anyhow::Result;
pub use metrics::Metrics;
use mimd_core::settings::Direction;
pub use proof::Duty;
use recent::RecentCounts;
use source::Source;
pub use source::Stream;
pub use tally::Tallies;
use way_back::WayBack;

use crate::{
    net::{
        iface::is_link_local,
        meter::NicCounts,
        qdisc::Side,
        shaper,
        udp::{self, Datagram, Port, SharedPort, Way},
    },
    signals::Signals,
    wire::{Counters, Ends, handshake::rise},
};

pub const MOST_FLOWS: u32 = 1 << 17;
const TICK: Duration = Duration::from_secs(1);
/// How soon a thread that waits notices a signal.
const WAKE: Duration = Duration::from_millis(250);

/// How many threads count on sockets, and how many send on them.
fn socket_threads() -> usize {
    const MOST: usize = 16;
    std::thread::available_parallelism().map_or(1, usize::from).min(MOST)
}

/// What the handshake loop needs of the way in which the load is counted.
trait Front {
    /// What was counted so far on the way in, from now on through interface `ifindex` too.
    fn counts(&self, ifindex: Option<u32>) -> NicCounts;
    /// Called while no flow is open, so that one run's interfaces do not count for the next.
    fn rest(&self) {}
    fn bypasses_shaper(&self) -> bool {
        false
    }
    /// Sees a datagram that is no handshake.
    fn other(&self, _: &Port, _: &Datagram) {}
    /// Called once a second; an error ends the reflector.
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// Answers handshakes on `port`, and gives its orders to `source`, until a signal arrives. The two take turns by
/// the batch, so neither can keep the other waiting.
fn attend<C: Counters>(
    port: &SharedPort,
    admission: &mut Admission<C>,
    front: &impl Front,
    mut source: Option<Source>,
    signals: &Signals,
) -> Result<()> {
    let (started, mut next_tick) = (Instant::now(), TICK);
    let (mut dropped, mut unheeded) = (front.counts(None).drops, None);
    let mut recent = RecentCounts::default();
    let (mut way_back, ports) = (WayBack::new(&port.handshakes), [&port.orders, &port.handshakes]);
    while signals.received().is_none() {
        for port in udp::readable(&ports, WAKE)? {
            for datagram in port.receive() {
                let (Datagram { ends, ifindex, .. }, payload) = (&datagram, datagram.payload());
                let now = started.elapsed();
                if let Some(source) = &mut source
                    && let Some(duty) = admission.judge_order(*ends, payload, now)
                {
                    if let Err(error) = source.obey(duty, *ifindex) {
                        unheeded = Some((ends.peer, error));
                    }
                    continue;
                }
                let counts = |direction: Direction| {
                    recent.get((*ifindex, direction == Direction::Reverse), || {
                        match source.as_ref().filter(|_| direction == Direction::Reverse) {
                            Some(source) => (source.counts(), source.bypasses_shaper()),
                            None => (front.counts(Some(*ifindex)), front.bypasses_shaper()),
                        }
                    })
                };
                match admission.answer(*ends, payload, now, counts) {
                    Some(mut answer) => {
                        if admission.mirrors(payload) {
                            answer.resize(datagram.len, 0);
                        }
                        reply(port, &datagram, &answer);
                        way_back.answered(*ends, *ifindex);
                    }
                    None => front.other(port, &datagram),
                }
                forget_ended(admission, &mut source);
            }
        }
        let now = started.elapsed();
        if now >= next_tick {
            front.check()?;
            source.as_mut().map(Source::check).transpose()?;
            if let Some((asker, error)) = unheeded.take() {
                log::warn!("notice: cannot send to {asker}: {error:#}");
            }
            way_back.check(admission.is_idle()).inspect(|cause| log::warn!("notice: {cause}"));
            admission.expire(now);
            forget_ended(admission, &mut source);
            if let Some(more) = rise(dropped as u32, front.counts(None).drops as u32) {
                admission.metrics().drops.inc_by(more);
                dropped += more;
            }
            if admission.is_idle() {
                front.rest();
                source.iter().for_each(Source::rest);
                recent = RecentCounts::default();
            }
            next_tick = now + TICK;
        }
    }
    Ok(())
}

/// Whether XDP on `devices` passes a shaper by on that `side`.
fn is_shaped(devices: &[u32], side: Side) -> bool {
    matches!(shaper::find(devices, side, false), Ok(Some(_)))
}

/// A slot may be granted again at once.
fn forget_ended<C: Counters>(admission: &mut Admission<C>, source: &mut Option<Source>) {
    if let Some(source) = source {
        admission.ended().into_iter().for_each(|slot| source.forget(slot));
    }
}

/// How packets go back between `ends`, whose requests come in on interface `ifindex`.
fn way_back(ends: Ends, ifindex: u32, dscp: u8) -> Way {
    let is_scoped = [ends.local, ends.peer].iter().any(|end| is_link_local(end.ip()));
    Way { ifindex: if is_scoped { ifindex } else { 0 }, dscp, ttl: None }
}

fn reply(port: &Port, request: &Datagram, payload: &[u8]) {
    let way = way_back(request.ends, request.ifindex, 0);
    // The sender asks again, and a forged source must not be able to fill the log.
    if let Err(error) = port.send(request.ends, payload, way) {
        log::debug!("cannot answer {}: {error}", request.ends.peer);
    }
}
