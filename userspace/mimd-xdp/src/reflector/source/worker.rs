//! One thread that sends the load of some reverse flows, for any number of askers.
//!
//! It plans a stage up to the next end of a round, shuffles and paces it as a sender does, and cuts it
//! short when an order comes.

use std::{
    collections::HashMap,
    io,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::Instant,
};

use crossbeam_channel::{Receiver, TryRecvError};
use fastrand::Rng;
use mimd_core::{
    control::{Round, Shortfall},
    pacing::Pacer,
};
use prometheus::IntCounter;

use super::{
    budget::{Budget, LONGEST_STAGE},
    dozing::Dozing,
    stream::{STALL, Stream},
};
use crate::{
    reflector::{Duty, WAKE},
    sender::{Clock, Outlet, Ring, SHORTEST_SLEEP, Sending, Stage, Transmitter},
    wire::frame::{REVERSE, Route},
};

/// A stage lasts this long for each flow, so that planning takes a small part of it.
const SECONDS_A_FLOW: f64 = 1e-6;
/// A worker that is later than this does not look for packets that it may still send.
const AWAY: f64 = 0.01;

pub(super) enum Command {
    Obey(Box<Ordered>),
    /// The flow in this slot is closed.
    Forget(u32),
}

/// An order, and how its packets are addressed.
pub(super) struct Ordered {
    pub(super) duty: Duty,
    pub(super) route: Route,
    pub(super) outlet: Option<Outlet>,
}

/// What all workers share.
pub(super) struct Common {
    pub(super) began: Instant,
    pub(super) budget: Option<Budget>,
    /// Packets that the kernel took and did not send.
    pub(super) dropped: AtomicU64,
    pub(super) sent: IntCounter,
}

pub(super) struct Worker<'a, R> {
    transmitter: Transmitter<R, REVERSE>,
    stage: Stage<REVERSE>,
    /// By position, each with its slot.
    streams: Vec<(u32, Stream, Option<Outlet>)>,
    positions: HashMap<u32, usize>,
    common: &'a Common,
    clock: Dozing,
    rng: Rng,
}

impl<'a, R: Ring> Worker<'a, R> {
    pub(super) fn new(ring: R, common: &'a Common) -> Self {
        let mut rng = Rng::new();
        let [first, stage] = [(); 2].map(|()| Stage::new(0, rng.u64(..)));
        Self {
            transmitter: Transmitter::new(ring, first, Pacer::new(rng.u64(..)), Default::default()),
            stage,
            streams: Vec::new(),
            positions: HashMap::new(),
            common,
            clock: Dozing::new(common.began),
            rng,
        }
    }

    /// Serves until the sender of `commands` is gone, or the ring fails.
    pub(super) fn run(mut self, commands: &Receiver<Command>) -> io::Result<()> {
        let (mut start, mut dropped, mut counted_at) = (self.clock.now(), 0, 0.0);
        loop {
            // Orders that come meanwhile wait, so that a flood of them leaves time to send.
            for _ in 0..commands.len().max(1) {
                match commands.try_recv() {
                    Ok(command) => self.follow(command, start),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return Ok(()),
                }
            }
            self.transmitter.ring.flush()?;
            let next = self.streams.iter().filter_map(|(_, stream, _)| stream.next_change(start));
            let end = next.reduce(f64::min);
            if end.is_none() || start - counted_at > AWAY {
                let before = std::mem::replace(&mut dropped, self.transmitter.ring.dropped());
                self.common.dropped.fetch_add(dropped.saturating_sub(before), Relaxed);
                counted_at = start;
            }
            start = match end {
                Some(end) => self.send(start, end, commands)?,
                None => {
                    if commands.is_empty() {
                        thread::park_timeout(WAKE);
                    }
                    self.clock.now()
                }
            };
        }
    }

    fn follow(&mut self, command: Command, now: f64) {
        match command {
            Command::Obey(ordered) => self.obey(*ordered, now),
            Command::Forget(slot) => {
                let Some(position) = self.positions.remove(&slot) else { return };
                // What waits in the ring goes by position.
                self.transmitter.fault = self.transmitter.ring.flush().err();
                self.streams.swap_remove(position);
                if let Some((moved, _, outlet)) = self.streams.get(position) {
                    self.positions.insert(*moved, position);
                    outlet
                        .iter()
                        .for_each(|outlet| self.transmitter.ring.address(position, outlet.clone()));
                }
            }
        }
    }

    fn obey(&mut self, Ordered { duty, route, outlet }: Ordered, now: f64) {
        let slot = duty.order.grant.slot;
        let position = *self.positions.entry(slot).or_insert(self.streams.len());
        if position == self.streams.len() {
            self.streams.push((slot, Stream::default(), None));
        }
        let (ring, (_, stream, kept)) = (&mut self.transmitter.ring, &mut self.streams[position]);
        outlet.iter().for_each(|outlet| ring.address(position, outlet.clone()));
        *kept = outlet;
        let Some(mark) = stream.begin(&duty, &route, now) else { return };
        if let Some(budget) = self.common.budget.as_ref().filter(|_| stream.is_loaded(now)) {
            // A mark beside load may be a spacer, which is as long as two frames at most.
            let cost = 2.0 * budget.cost(stream.size());
            let taken = budget.take(cost, now);
            if taken < cost {
                return budget.settle(taken);
            }
        }
        if ring.room() == 0 {
            self.transmitter.fault = ring.flush().err();
        }
        if ring.room() > 0 {
            ring.push(position, &mark);
        }
    }

    /// Sends a stage from `start` to about `end`, and returns when the next one starts.
    fn send(&mut self, start: f64, end: f64, commands: &Receiver<Command>) -> io::Result<f64> {
        let budget = self.common.budget.as_ref();
        let earliest = start + SHORTEST_SLEEP.max(self.streams.len() as f64 * SECONDS_A_FLOW);
        let end = budget.map_or(end, |_| end.min(start + LONGEST_STAGE)).max(earliest);
        let cost = |stream: &Stream| budget.map_or(0.0, |budget| budget.cost(stream.size()));
        let streams = || self.streams.iter().map(|(_, stream, _)| stream);
        let wanted: f64 = streams().map(|stream| stream.due(start, end) * cost(stream)).sum();
        let mut tokens = budget.map_or(0.0, |budget| budget.take(wanted, start));
        let admitted = if tokens < wanted { tokens / wanted } else { 1.0 };

        self.stage.resize(self.streams.len());
        self.stage.cycles.clear();
        self.stage.cycles.extend(streams().map(|stream| stream.size().cycle()));
        let packets = streams().zip(&mut self.stage.flows).map(|(stream, sending)| {
            *sending = Sending { frame: stream.data.clone(), sent: 0 };
            (admitted * stream.due(start, end) + self.rng.f64()) as u32
        });
        self.stage.packets = self.stage.order.begin(packets);
        let is_losing = || streams().any(|stream| stream.is_losing() && stream.is_loaded(start));
        self.stage.form_trains(
            end - start,
            self.transmitter.train_length(is_losing),
            |position, _| self.streams[position].1.train().into(),
        );
        let even = streams().all(|stream| stream.is_even() || !stream.is_loaded(start));
        self.transmitter.assign(0..self.streams.len());
        self.transmitter.begin(&Round::new(start, end - start, even), &mut self.stage);
        let cut = || if commands.is_empty() { f64::INFINITY } else { earliest };
        let (now, missed) = self.transmitter.send_until_cut(cut, &mut self.clock);
        let missed = self.clock.explain(missed, now);

        // The limit is one more reason why it could not keep up.
        let shed = if admitted < 1.0 { 1.0 - admitted * (1.0 - missed.shed) } else { missed.shed };
        let (end, mut sent) = (end.min(now), 0);
        let next = if now - end > AWAY { now } else { end };
        let flows = self.streams.iter_mut().zip(&self.transmitter.stage.flows).enumerate();
        for (position, ((_, stream, _), sending)) in flows {
            stream.book(start, end, sending.sent, Shortfall { shed, ..missed });
            stream.book(end, next, 0, STALL);
            let number = self.transmitter.number(position);
            tokens -= budget
                .map_or(0.0, |budget| budget.cost_of_last(sending.sent, stream.size(), number));
            sent += u64::from(sending.sent);
        }
        budget.inspect(|budget| budget.settle(tokens));
        self.common.sent.inc_by(sent);
        self.transmitter.fault.take().map_or(Ok(next), Err)
    }
}
