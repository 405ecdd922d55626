//! The per-packet path. It allocates and locks nothing, and reads the clock once a batch.

use std::io;

use mimd_core::{
    control::{Round, Shortfall},
    pacing::{LARGEST_BATCH, Order, Pacer, Step},
    units::FrameSize,
};

use crate::wire::frame::{Frame, NARROW};

/// Work between two batches gets at most this long, or as long as the last batch took.
const LONGEST_CHORE: f64 = 20e-6;

/// Where frames go.
pub trait Ring {
    /// How many frames may be pushed now.
    fn room(&mut self) -> usize;
    /// All frames on one ring have the same `N`.
    fn push<const N: usize>(&mut self, frame: &Frame<N>);
    /// Sends what was pushed.
    fn flush(&mut self) -> io::Result<()>;
}

pub trait Clock {
    fn now(&self) -> f64;
    /// Returns at `until`, and should not return more than `grace` after it.
    fn wait(&mut self, until: f64, grace: f64);
}

/// All that a packet of a flow touches: one cache line, or two for wide frames.
#[derive(Clone, Default)]
#[repr(align(64))]
pub(super) struct Sending<const N: usize> {
    pub(super) frame: Frame<N>,
    pub(super) sent: u32,
}
const _: () = assert!(size_of::<Sending<NARROW>>() == 64);

/// One round's packets, ready to be sent.
pub(super) struct Stage<const N: usize> {
    pub(super) flows: Vec<Sending<N>>,
    pub(super) order: Order,
    pub(super) packets: u64,
    pub(super) spacer: Option<Frame<N>>,
}

impl<const N: usize> Stage<N> {
    pub(super) fn new(flows: usize, seed: u64) -> Self {
        Self {
            flows: vec![Sending::default(); flows],
            order: Order::new(flows, seed),
            packets: 0,
            spacer: None,
        }
    }
}

/// Sends one stage.
pub(super) struct Transmitter<R, const N: usize> {
    pub(super) ring: R,
    pub(super) stage: Stage<N>,
    pub(super) pacer: Pacer,
    /// The first error from the ring. Nothing is sent after it.
    pub(super) fault: Option<io::Error>,
    chores_until: f64,
    /// For wide frames alone: each flow's packets so far, and the lengths of a mix.
    numbers: Vec<u32>,
    cycle: Option<[u16; 12]>,
}

impl<R: Ring, const N: usize> Transmitter<R, N> {
    pub(super) fn new(ring: R, stage: Stage<N>, pacer: Pacer, size: FrameSize) -> Self {
        assert!(N > NARROW || size.mix().is_none(), "a mix needs wide frames");
        let numbers = vec![0; if N > NARROW { stage.flows.len() } else { 0 }];
        Self { ring, stage, pacer, fault: None, chores_until: 0.0, numbers, cycle: size.cycle() }
    }

    /// Starts on `round`, swapping its stage for the last one's. Says whether its spacer left.
    pub(super) fn begin(&mut self, round: &Round, stage: &mut Stage<N>) -> bool {
        std::mem::swap(&mut self.stage, stage);
        self.pacer.begin(round, self.stage.packets);
        self.chores_until = 0.0;
        // It leaves with the round's first batch.
        let spacer = self.stage.spacer.take().filter(|_| self.ring.room() > 0);
        spacer.inspect(|spacer| self.ring.push(spacer)).is_some()
    }

    /// Sends until `time`, or returns the round's shortfall if that ends first.
    pub(super) fn send_until(&mut self, time: f64, clock: &mut impl Clock) -> Option<Shortfall> {
        loop {
            let now = clock.now();
            match self.pacer.step(now) {
                Step::Done(shortfall) => return Some(shortfall),
                _ if now >= time || self.fault.is_some() => return None,
                Step::Send(due) => self.send(due),
                Step::Wait { until, grace } => clock.wait(until.min(time), grace),
            }
        }
    }

    /// Sends what is due in the middle of other work, which can wait until `leisure_ends`. After
    /// that the work gets its time between two batches.
    pub(super) fn keep_up(&mut self, leisure_ends: f64, clock: &impl Clock) {
        let mut now = clock.now();
        while (now < leisure_ends || now >= self.chores_until)
            && let Step::Send(due) = self.pacer.step(now)
        {
            self.send(due);
            let before = std::mem::replace(&mut now, clock.now());
            self.chores_until = now + (now - before).min(LONGEST_CHORE);
            if now >= leisure_ends {
                break;
            }
        }
    }

    fn send(&mut self, due: usize) {
        let mut picks = [0; LARGEST_BATCH];
        let picks = &mut picks[..due.min(self.ring.room())];
        self.stage.order.draw(picks);
        // A loop this short lets the core fetch many flows' cache lines side by side.
        picks.iter().for_each(|&flow| self.stage.flows[flow as usize].sent += 1);
        for flow in picks.iter().map(|&flow| flow as usize) {
            let frame = &self.stage.flows[flow].frame;
            if N == NARROW {
                self.ring.push(frame);
            } else {
                self.ring.push(&frame.nth(self.numbers[flow], self.cycle.as_ref()));
                self.numbers[flow] = self.numbers[flow].wrapping_add(1);
            }
        }
        self.pacer.sent(picks.len());
        if let Err(error) = self.ring.flush() {
            self.fault.get_or_insert(error);
        }
    }
}
