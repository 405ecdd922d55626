//! A link in the simulator: its members, and how each shares its time among its queues.

use std::collections::BTreeMap;

use super::{
    chance::Chance,
    meter::{Bucket, Meters},
    queue::{Batch, Queue, Usage},
};
use crate::{
    scenario::{Discipline, Link},
    units::FrameSize,
};

/// Where one flow's packets go in a link.
#[derive(Debug, Clone, Copy)]
pub(super) struct Seat {
    path: usize,
    member: usize,
    queue: usize,
    usage: Usage,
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
        }
    }

    /// Finds a place for a new flow on a path. Its member is as random as a hash.
    pub(super) fn seat(
        &mut self,
        [path, flow]: [usize; 2],
        usage: Usage,
        chance: &mut Chance,
    ) -> Seat {
        let member =
            if self.members.len() > 1 { chance.rng.usize(..self.members.len()) } else { 0 };
        let class = match self.link.discipline {
            Discipline::Fifo => 0,
            Discipline::PerFlow => flow,
            Discipline::PerDestination | Discipline::Priority => path,
        };
        let Member { queues, classes, .. } = &mut self.members[member];
        let queue = *classes.entry(class).or_insert_with(|| {
            queues.push(Queue::default());
            queues.len() - 1
        });
        Seat { path, member, queue, usage, last: 0 }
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
            self.members[seat.member].queues[seat.queue].arrive(
                Batch { packets, ..batch },
                seat.usage,
                &mut seat.last,
            );
        }
    }

    /// Drops what does not fit, and adds what the link sends in `tick` to `out`.
    pub(super) fn tick(
        &mut self,
        tick @ [now, seconds]: [f64; 2],
        chance: &mut Chance,
        out: &mut Vec<Batch>,
    ) {
        let capacity =
            self.link.capacity_at(now + seconds / 2.0).pps(self.frame) / self.members.len() as f64;
        // The paper's link has no queue, and drops only what exceeds its capacity in a round. With
        // whole packets that takes room for the unevenness within a round.
        let uneven =
            if chance.fluid { 0.0 } else { (2.0 * (capacity * 0.01).sqrt() + 4.0).round() };
        let limit = self.link.queue_packets(self.frame).unwrap_or(uneven);
        for Member { queues, classes, policer } in &mut self.members {
            let mut left = capacity * seconds;
            match (&mut queues[..], policer) {
                ([], _) => {}
                ([queue], Some(bucket)) => {
                    let budget = bucket.take(queue.demand(), capacity, tick, chance);
                    queue.tick(budget, 0.0, chance, out);
                }
                ([queue], None) => queue.tick(left, limit, chance, out),
                _ if self.link.discipline == Discipline::Priority => {
                    for &queue in classes.values() {
                        let budget = left.min(queues[queue].demand());
                        queues[queue].tick(budget, limit, chance, out);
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
                        queue.tick(budget, limit, chance, out);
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
