//! A link in the simulator: its members, and how each shares its time among its queues.

use std::collections::BTreeMap;

use super::{
    chance::Chance,
    meter::{Bucket, Meters},
    others::{Other, Stream},
    queue::{Batch, Queue, Usage},
};
use crate::{
    scenario::{Discipline, Link, OtherTraffic, Spread},
    units::FrameSize,
};

/// The packets in a queue under CoDel, where the scenario does not say: Linux's default.
const CODEL_QUEUE: f64 = 1000.0;
/// Other people's flows count down from this number, and share this path, which comes last.
const OTHERS: usize = usize::MAX;
/// Their traffic has run for so many seconds when a step begins.
const HEAD_START: f64 = 5.0;

/// Where one flow's packets go in a link.
#[derive(Debug, Clone)]
pub(super) struct Seat {
    path: usize,
    usage: Usage,
    /// One or, where members take packets in turn, one in each.
    places: Vec<Place>,
}

#[derive(Debug, Clone, Copy)]
struct Place {
    member: usize,
    queue: usize,
    /// Where the flow's last batch went in that queue.
    last: usize,
}

#[derive(Debug)]
struct Member {
    queues: Vec<Queue>,
    /// The place of each class's queue, in the order of priority.
    classes: BTreeMap<usize, usize>,
    /// A policer has this in place of room to wait.
    policer: Option<Bucket>,
}

#[derive(Debug)]
pub(super) struct SimLink<'a> {
    pub(super) link: &'a Link,
    frame: FrameSize,
    pub(super) meters: Meters,
    members: Vec<Member>,
    /// The member whose turn it is, where they take turns.
    turn: usize,
    others: Vec<(Other, Seat)>,
    ticks: u64,
}

impl<'a> SimLink<'a> {
    pub(super) fn new(link: &'a Link, frame: FrameSize) -> Self {
        let policer = link.burst.map(|burst| Bucket::new(burst.into()));
        let member = |_| Member { queues: Vec::new(), classes: BTreeMap::new(), policer };
        Self {
            link,
            frame,
            meters: Meters::new(link, frame),
            members: (0..link.members).map(member).collect(),
            turn: 0,
            others: Vec::new(),
            ticks: 0,
        }
    }

    /// Starts other people's traffic, if it has any, and runs that up to time 0 in ticks of `seconds`.
    pub(super) fn start_others(&mut self, seconds: f64, chance: &mut Chance) {
        let others: Vec<Other> = match self.link.other {
            None => return,
            Some(OtherTraffic::Steady(rate)) => {
                vec![Other::Steady { pps: rate.pps(self.frame), owed: 0.0 }]
            }
            Some(OtherTraffic::Tcp(streams)) => {
                (0..streams).map(|_| Other::Tcp(Stream::new())).collect()
            }
        };
        for (number, other) in others.into_iter().enumerate() {
            let seat = self.seat([OTHERS, OTHERS - number], Usage::PLAIN, chance);
            self.others.push((other, seat));
        }
        for tick in (1..=(HEAD_START / seconds) as u32).rev() {
            self.tick([-seconds * f64::from(tick), seconds], chance, &mut Vec::new());
        }
    }

    /// Finds a place for a new flow on a path. Its member is as random as a hash.
    pub(super) fn seat(
        &mut self,
        [path, flow]: [usize; 2],
        usage: Usage,
        chance: &mut Chance,
    ) -> Seat {
        let members = match self.members.len() {
            count if count == 1 || self.link.spread == Spread::Packet => 0..count,
            count => {
                let member = chance.rng.usize(..count);
                member..member + 1
            }
        };
        let class = match self.link.discipline {
            Discipline::Fifo => 0,
            Discipline::PerFlow => flow,
            Discipline::PerDestination | Discipline::Priority => path,
        };
        let place = |member: usize| {
            let Member { queues, classes, .. } = &mut self.members[member];
            let queue = *classes.entry(class).or_insert_with(|| {
                queues.push(Queue::new(self.link.aqm.is_some()));
                queues.len() - 1
            });
            Place { member, queue, last: 0 }
        };
        Seat { path, usage, places: members.map(place).collect() }
    }

    /// Takes `batch` in during `tick`, which is its start and its length.
    pub(super) fn arrive(
        &mut self,
        batch: Batch,
        seat: &mut Seat,
        tick: [f64; 2],
        chance: &Chance,
    ) {
        let passed = self.meters.pass([seat.path, batch.flow], batch.packets, tick, chance);
        if let Some(packets) = passed.filter(|&packets| packets > 0.0 || batch.packets == 0.0) {
            self.enqueue(Batch { packets, ..batch }, seat, chance);
        }
    }

    fn enqueue(&mut self, batch: Batch, Seat { places, usage, .. }: &mut Seat, chance: &Chance) {
        let (count, first) = (places.len(), self.turn);
        let each = chance.within(batch.packets / count as f64);
        // A poll takes a turn too.
        let odd = if batch.packets > 0.0 {
            (batch.packets - each * count as f64).round() as usize
        } else {
            1
        };
        self.turn = (first + odd) % count;
        for offset in 0..count {
            let Place { member, queue, last } = &mut places[(first + offset) % count];
            let packets = (each + f64::from(offset < odd)).min(batch.packets);
            if packets > 0.0 || offset < odd {
                self.members[*member].queues[*queue].arrive(
                    Batch { packets, ..batch },
                    *usage,
                    last,
                );
            }
        }
    }

    /// The packets that each queue of a member of `pps` holds.
    fn queue_limit(&self, pps: f64, chance: &Chance) -> f64 {
        // The paper's link has no queue, and drops only what exceeds its capacity in a round. With
        // whole packets that takes room for the unevenness within a round.
        let uneven = || if chance.fluid { 0.0 } else { (2.0 * (pps * 0.01).sqrt() + 4.0).round() };
        let given = self.link.queue_packets(self.frame);
        given.or(self.link.aqm.map(|_| CODEL_QUEUE)).unwrap_or_else(uneven)
    }

    /// Drops what does not fit, and adds what the link sends of the test's packets in `tick` to `out`.
    pub(super) fn tick(&mut self, tick: [f64; 2], chance: &mut Chance, out: &mut Vec<Batch>) {
        if self.others.is_empty() {
            return self.serve(tick, chance, out);
        }
        self.ticks += 1;
        let mut others = std::mem::take(&mut self.others);
        for (number, (other, seat)) in others.iter_mut().enumerate() {
            let pps = self.link.member_pps(seat.places[0].member, self.frame, tick[0]);
            let packets = other.send(self.ticks, tick, self.queue_limit(pps, chance) / pps, chance);
            let batch =
                Batch { flow: OTHERS - number, round: self.ticks, hop: 0, packets, expires: false };
            if packets > 0.0 {
                self.enqueue(batch, seat, chance);
            }
        }
        self.serve(tick, chance, out);
        out.retain(|batch| {
            let other = others.get_mut(OTHERS - batch.flow);
            other.map(|(other, _)| other.deliver(batch.round, batch.packets, tick[0])).is_none()
        });
        self.others = others;
    }

    fn serve(
        &mut self,
        tick @ [now, seconds]: [f64; 2],
        chance: &mut Chance,
        out: &mut Vec<Batch>,
    ) {
        for member in 0..self.members.len() {
            let capacity = self.link.member_pps(member, self.frame, now + seconds / 2.0);
            let limit = self.queue_limit(capacity, chance);
            let Member { queues, classes, policer } = &mut self.members[member];
            let mut left = capacity * seconds;
            match (&mut queues[..], policer) {
                ([], _) => {}
                ([queue], Some(bucket)) => {
                    let budget = bucket.take(queue.demand(), capacity, tick, chance);
                    queue.tick(now, budget, 0.0, chance, out);
                }
                ([queue], None) => queue.tick(now, left, limit, chance, out),
                _ if self.link.discipline == Discipline::Priority => {
                    for &queue in classes.values() {
                        let budget = left.min(queues[queue].demand());
                        queues[queue].tick(now, budget, limit, chance, out);
                        left -= budget;
                    }
                }
                _ => {
                    let mut busy: Vec<(f64, &mut Queue)> = queues
                        .iter_mut()
                        .filter(|queue| !queue.is_idle())
                        .map(|queue| (queue.demand(), queue))
                        .collect();
                    // Each gets an equal share of what those that want less leave over.
                    busy.sort_by(|a, b| b.0.total_cmp(&a.0));
                    while let Some((demand, queue)) = busy.pop() {
                        let budget = demand.min(left / (busy.len() + 1) as f64);
                        queue.tick(now, budget, limit, chance, out);
                        left -= budget;
                    }
                }
            }
        }
    }

    /// The paper's `into` and `lost`, for the last tick.
    #[cfg(test)]
    pub(super) fn entered_and_dropped(&self) -> (f64, f64) {
        let queues = self.members.iter().flat_map(|member| &member.queues);
        queues.fold((0.0, 0.0), |sum, queue| (sum.0 + queue.entered, sum.1 + queue.dropped))
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::scenario::Scenario;

    /// Sends `pps` for 20 s over a link of 10 kpps with these `keys`. Returns the rate that came through in
    /// the second half, and the least and the longest wait then, in milliseconds.
    fn carried(keys: &str, pps: f64) -> (f64, [u64; 2]) {
        let toml = format!(
            "path = [{{ name = 'p', links = ['l'] }}]\n[[link]]\nname = 'l'\ncapacity = '10kpps'\n{keys}"
        );
        let (scenario, mut chance) =
            (Scenario::parse(&toml).unwrap(), Chance { rng: Rng::with_seed(1), fluid: false });
        let mut link = SimLink::new(&scenario.links[0], FrameSize::default());
        link.start_others(1e-3, &mut chance);
        let mut seat = link.seat([0, 0], Usage::PLAIN, &mut chance);
        let (mut arrived, mut waits) = (0.0, [u64::MAX, 0]);
        for round in 1..=20_000 {
            let (tick, mut out) = ([round as f64 / 1e3, 1e-3], Vec::new());
            let packets =
                (pps * round as f64 / 1e3).floor() - (pps * (round - 1) as f64 / 1e3).floor();
            if packets > 0.0 {
                link.arrive(
                    Batch { flow: 0, round, hop: 0, packets, expires: false },
                    &mut seat,
                    tick,
                    &chance,
                );
            }
            link.tick(tick, &mut chance, &mut out);
            for batch in out.into_iter().filter(|_| round > 10_000) {
                arrived += batch.packets;
                waits = [waits[0].min(round - batch.round), waits[1].max(round - batch.round)];
            }
        }
        (arrived / 10.0, waits)
    }

    #[test]
    fn codel_keeps_a_queue_short_and_its_link_full() {
        let (pps, [_, longest]) = carried("queue = 1000\naqm = 'codel'", 10_100.0);
        assert!(pps > 9990.0 && longest < 25, "{pps} after {longest} ms");
        assert_eq!(carried("queue = 1000", 10_100.0), (10_000.0, [99, 100]));
    }

    #[test]
    fn members_that_take_turns_overflow_one_by_one() {
        let keys = "members = ['7kpps', '3kpps']\nspread = 'packet'\nqueue = 30";
        assert_eq!([6e3, 10e3, 14e3].map(|pps| carried(keys, pps).0), [6e3, 8e3, 10e3]);
        assert_eq!(carried(keys, 10e3).1, [0, 10]);
    }

    #[test]
    fn steady_traffic_loses_as_ours_does() {
        let keys = "other = { rate = '4kpps' }\nqueue = 100";
        assert_eq!(carried(keys, 6e3).0, 6e3);
        assert!((carried(keys, 16e3).0 / 8e3 - 1.0).abs() < 0.01);
    }

    #[test]
    fn tcp_fills_the_buffer_halves_and_gives_way_but_spares_a_flow_with_its_own_queue() {
        // 200 packets are on their way and 200 wait, so half a window just empties the queue.
        let keys = "other = { tcp = 1 }\nqueue = 200";
        let (_, [least, longest]) = carried(keys, 100.0);
        assert!(least <= 2 && (19..=21).contains(&longest), "{least} to {longest} ms");
        assert!(carried(keys, 9500.0).0 > 9400.0);
        assert_eq!(carried(&format!("{keys}\ndiscipline = 'per-flow'"), 1000.0), (1000.0, [0, 0]));
    }
}
