//! The per-packet path. It allocates and locks nothing, and reads the clock once a batch.

use std::io;

use fastrand::Rng;
use mimd_core::{
    control::{Round, Shortfall},
    pacing::{Action, LARGEST_BATCH, Order, Pacer},
    units::FrameSize,
};
use prefetch_index::prefetch_index;

use super::trains::{TrainLength, Trains};
use crate::{
    sender::transport::Ring,
    wire::frame::{Frame, NARROW},
};

/// Work between two batches gets at most this long, or as long as the last batch took.
const LONGEST_CHORE: f64 = 20e-6;
/// Many flows' frames do not fit a cache, so each is asked for this many packets before it is needed.
const LOOK_AHEAD: usize = 32;

pub trait Clock {
    fn now(&self) -> f64;
    /// Returns at `until`, and should not return more than `grace` after it.
    fn wait(&mut self, until: f64, grace: f64);
}

/// All that a packet of a flow touches: one cache line, or two for wide frames.
#[derive(Clone, Default)]
#[repr(align(64))]
pub(crate) struct Sending<const N: usize> {
    pub(crate) frame: Frame<N>,
    pub(crate) sent: u32,
}
const _: () = assert!(size_of::<Sending<NARROW>>() == 64);

/// Which of a flow's packets in a round go on to its reflector: so many of them, chosen at random.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sample {
    pub(crate) packets: u32,
    pub(crate) expiring: u32,
    /// The router at which the others end.
    pub(crate) hops: u8,
}

impl Sample {
    fn next_expires(&mut self, rng: &mut Rng) -> bool {
        let expires = self.expiring > 0 && rng.u32(..self.packets) < self.expiring;
        (self.packets, self.expiring) =
            (self.packets.saturating_sub(1), self.expiring - u32::from(expires));
        expires
    }
}

/// One round's packets, ready to be sent.
pub(crate) struct Stage<const N: usize> {
    pub(crate) flows: Vec<Sending<N>>,
    /// By flow, as far as any has packets that expire.
    pub(crate) samples: Vec<Sample>,
    /// By flow, where flows differ in that: the lengths of a mix.
    pub(crate) cycles: Vec<Option<[u16; 12]>>,
    pub(crate) order: Order,
    pub(crate) packets: u64,
    /// By flow, where the order is one of trains.
    trains: Vec<Trains>,
    /// With the position of its flow.
    pub(crate) spacer: Option<(usize, Frame<N>)>,
}

impl<const N: usize> Stage<N> {
    pub(crate) fn new(flows: usize, seed: u64) -> Self {
        Self {
            flows: vec![Sending::default(); flows],
            samples: Vec::new(),
            cycles: Vec::new(),
            order: Order::new(flows, seed),
            packets: 0,
            trains: Vec::new(),
            spacer: None,
        }
    }

    pub(crate) fn resize(&mut self, flows: usize) {
        self.flows.resize(flows, Sending::default());
        self.order.resize(flows);
    }

    /// Joins the packets of an order that has just begun, for a round of so many `seconds`. A train has up to the
    /// worker's `length`, or less where `most` says so for a flow's position and packets.
    pub(crate) fn form_trains(
        &mut self,
        seconds: f64,
        length: Option<TrainLength>,
        most: impl Fn(usize, u32) -> f64,
    ) {
        self.trains.clear();
        let longest = length.map_or(1.0, |length| length.at(self.packets as f64 / seconds));
        if longest < 2.0 || !self.samples.is_empty() {
            return;
        }
        let flows = self.flows.iter().zip(self.order.waiting()).enumerate();
        self.trains.extend(flows.map(|(position, (flow, &packets))| {
            Trains::new(packets, flow.frame.udp_payload().1, longest.min(most(position, packets)))
        }));
        self.order.begin(self.trains.iter().map(|trains| trains.count()));
    }
}

/// Sends one stage.
pub(crate) struct Transmitter<R, const N: usize> {
    pub(crate) ring: R,
    pub(crate) stage: Stage<N>,
    pub(crate) pacer: Pacer,
    /// The first error from the ring. Nothing is sent after it.
    pub(crate) fault: Option<io::Error>,
    chores_until: f64,
    /// The flows of the next packets, as far as they are `drawn`, and the stage's packets after those.
    picks: [u32; LARGEST_BATCH + LOOK_AHEAD],
    drawn: usize,
    undrawn: u64,
    /// The flows that the ring has been told of.
    assigned: usize,
    /// For wide frames alone: each flow's packets so far, and the lengths of a mix.
    numbers: Vec<u32>,
    cycle: Option<[u16; 12]>,
    rng: Rng,
    train: TrainLength,
}

impl<R: Ring, const N: usize> Transmitter<R, N> {
    pub(crate) fn new(ring: R, stage: Stage<N>, pacer: Pacer, size: FrameSize) -> Self {
        assert!(N > NARROW || size.mix().is_none(), "a mix needs wide frames");
        Self {
            ring,
            stage,
            pacer,
            fault: None,
            chores_until: 0.0,
            picks: [0; _],
            drawn: 0,
            undrawn: 0,
            assigned: 0,
            numbers: Vec::new(),
            cycle: size.cycle(),
            rng: Rng::new(),
            train: TrainLength::default(),
        }
    }

    /// For [`Stage::form_trains`], if the ring takes any. It is then asked whether the load `is_losing` packets.
    pub(crate) fn train_length(&mut self, is_losing: impl FnOnce() -> bool) -> Option<TrainLength> {
        self.ring.takes_trains().then(|| {
            self.train.is_losing = is_losing();
            self.train
        })
    }

    /// How many packets the flow at `position` has had, which is where it stands in the cycle of a mix. It wraps.
    pub(crate) fn number(&self, position: usize) -> u32 {
        self.numbers[position]
    }

    /// Takes the ids of all flows, in the order of their positions, and notes those that are new.
    pub(crate) fn assign(&mut self, ids: impl Iterator<Item = usize>) {
        for id in ids.skip(self.assigned) {
            self.ring.assign(self.assigned, id);
            self.numbers.extend((N > NARROW).then_some(0));
            self.assigned += 1;
        }
    }

    /// Starts on `round`, swapping its stage for the last one's. Returns the flow whose spacer left.
    pub(crate) fn begin(&mut self, round: &Round, stage: &mut Stage<N>) -> Option<usize> {
        std::mem::swap(&mut self.stage, stage);
        self.pacer.begin(round, self.stage.packets);
        (self.chores_until, self.drawn, self.undrawn) = (0.0, 0, self.stage.packets);
        // It leaves with the round's first batch.
        let (flow, spacer) = self.stage.spacer.take().filter(|_| self.ring.room() > 0)?;
        self.ring.push(flow, &spacer);
        Some(flow)
    }

    /// Sends until `time`, or returns the round's shortfall if that ends first.
    pub(crate) fn send_until(&mut self, time: f64, clock: &mut impl Clock) -> Option<Shortfall> {
        loop {
            let now = clock.now();
            match self.pacer.step(now) {
                Action::Done(shortfall) => return Some(shortfall),
                _ if now >= time || self.fault.is_some() => return None,
                Action::Send(due) => self.send(due, now, clock),
                Action::Wait { until, grace } => clock.wait(until.min(time), grace),
            }
        }
    }

    /// Sends until the round ends, or is `cut` at a time that may be set on the way. Returns when that was,
    /// and the shortfall up to then.
    pub(crate) fn send_until_cut(
        &mut self,
        cut: impl Fn() -> f64,
        clock: &mut impl Clock,
    ) -> (f64, Shortfall) {
        loop {
            let (now, cut) = (clock.now(), cut());
            match self.pacer.step(now) {
                Action::Done(shortfall) => return (now, shortfall),
                Action::Send(due) => self.send(due, now, clock),
                Action::Wait { until, grace } => clock.wait(until.min(cut), grace),
            }
            if now >= cut || self.fault.is_some() {
                return (now, self.pacer.shortfall());
            }
        }
    }

    /// Sends what is due in the middle of other work, which can wait until `leisure_ends`. After
    /// that the work gets its time between two batches.
    pub(crate) fn keep_up(&mut self, leisure_ends: f64, clock: &impl Clock) {
        let mut now = clock.now();
        while (now < leisure_ends || now >= self.chores_until)
            && let Action::Send(due) = self.pacer.step(now)
        {
            self.send(due, now, clock);
            let before = std::mem::replace(&mut now, clock.now());
            self.chores_until = now + (now - before).min(LONGEST_CHORE);
            if now >= leisure_ends {
                break;
            }
        }
    }

    fn send(&mut self, due: usize, now: f64, clock: &impl Clock) {
        let has_trains = R::HAS_TRAINS && !self.stage.trains.is_empty();
        let packets = if has_trains { self.push_trains(due) } else { self.push_packets(due) };
        self.pacer.sent(packets);
        if let Err(error) = self.ring.flush() {
            self.fault.get_or_insert(error);
        }
        if R::HAS_TRAINS {
            self.train.sent(packets, now, clock.now());
        }
    }

    /// Pushes up to `due` packets, and returns how many.
    fn push_packets(&mut self, due: usize) -> usize {
        let batch = due.min(self.ring.room());
        let more = ((batch + LOOK_AHEAD).saturating_sub(self.drawn) as u64).min(self.undrawn);
        let drawn = self.drawn + more as usize;
        self.stage.order.draw(&mut self.picks[self.drawn..drawn]);
        for place in 0..batch {
            if let Some(&later) = self.picks[..drawn].get(place + LOOK_AHEAD) {
                prefetch_index(&self.stage.flows, later as usize);
            }
            self.push(self.picks[place] as usize);
        }
        self.picks.copy_within(batch..drawn, 0);
        (self.drawn, self.undrawn) = (drawn - batch, self.undrawn - more);
        batch
    }

    /// Pushes whole trains until they hold the packets that are `due`, and returns how many they hold.
    fn push_trains(&mut self, due: usize) -> usize {
        let mut pushed = 0;
        while pushed < due && self.ring.room() > 0 {
            self.stage.order.draw(&mut self.picks[..1]);
            let (flow, slots) = (self.picks[0] as usize, self.pacer.left() as usize - pushed);
            let packets = slots.min(self.stage.trains[flow].take() as usize);
            if packets == 1 {
                self.push(flow);
            } else {
                self.stage.flows[flow].sent += packets as u32;
                self.ring.push_train(flow, &self.stage.flows[flow].frame, packets);
            }
            pushed += packets;
        }
        pushed
    }

    #[inline(always)]
    fn push(&mut self, flow: usize) {
        self.stage.flows[flow].sent += 1;
        let frame = &self.stage.flows[flow].frame;
        if N == NARROW {
            return self.ring.push(flow, frame);
        }
        let cycle = self.stage.cycles.get(flow).unwrap_or(&self.cycle);
        let mut frame = frame.nth(self.numbers[flow], cycle.as_ref());
        if let Some(sample) = self.stage.samples.get_mut(flow)
            && sample.next_expires(&mut self.rng)
        {
            frame.expire_at(sample.hops);
            self.stage.flows[flow].sent -= 1;
        }
        self.ring.push(flow, &frame);
        self.numbers[flow] = self.numbers[flow].wrapping_add(1);
    }
}
