//! A network on paper: links with capacities, and the paths that cross them.

mod read;
mod write;

use crate::{
    settings::Direction,
    target::Load,
    units::{FrameSize, Rate},
};

/// Links and paths, checked against each other.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Scenario {
    /// In file order.
    pub links: Vec<Link>,
    /// In file order.
    pub paths: Vec<Path>,
}

/// The paper's resource.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Unique among the links.
    pub name: String,
    /// What the link carries at first.
    pub capacity: Rate,
    /// What it carries from the targets, if not the same.
    pub reverse_capacity: Option<Rate>,
    /// Later capacities, in order of time.
    pub changes: Vec<Change>,
    /// The size of its drop-tail queue.
    pub queue: Option<Queue>,
    /// Seconds that a packet takes after the queue.
    pub delay: f64,
    /// The share of packets that it loses after the queue, whatever the load.
    pub loss: f64,
    /// When it is full, some paths lose up to this much more than is fair.
    pub unfairness: f64,
    /// The capacity is split over so many equal members, chosen by a hash of addresses and ports.
    pub members: u32,
    /// A policer for each flow, before the queue.
    pub flow_limit: Option<Rate>,
    /// Which packets share a queue, and how the queues share the link.
    pub discipline: Discipline,
    /// The link is a policer with a bucket of so many packets, and has no queue.
    pub burst: Option<u32>,
    /// A flood guard, before all else.
    pub guard: Option<Guard>,
}

/// How a link shares its capacity when it is full.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Discipline {
    /// One queue for all, which is what the paper assumes.
    #[default]
    Fifo,
    /// A queue for each flow, served in turn.
    PerFlow,
    /// A queue for each path, served in turn.
    PerDestination,
    /// A queue for each path. Those earlier in the file go first.
    Priority,
}

/// Drops everything to a destination for a time, once that is sent too much.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Guard {
    /// What sets it off.
    pub above: Rate,
    /// For how many seconds.
    pub blocks: f64,
}

/// The packets in the bucket of a flow's limit or a guard of `pps`: 20 ms of them, and 16 at least.
pub fn meter_burst(pps: f64) -> f64 {
    (0.02 * pps).max(16.0).round()
}

/// A new capacity.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Change {
    /// Seconds into the run.
    pub at: f64,
    /// What the link carries from then on.
    pub capacity: Rate,
}

/// The size of a queue.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Queue {
    /// So many packets.
    Packets(u32),
    /// As many as the link's first capacity sends in this time.
    Seconds(f64),
}

/// A route to one target.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Path {
    /// What to send along it.
    pub load: Load,
    /// In the order crossed.
    pub hops: Vec<Hop>,
    /// Seconds that its acks take to come back.
    pub delay: f64,
}

/// A link on a path.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Hop {
    /// An index into [`Scenario::links`].
    pub link: usize,
    /// How much of the link one packet takes, and so how much of its loss the path gets:
    /// the paper's `M_pr`.
    pub share: f64,
}

impl Scenario {
    /// The round trip of `path` while queues are empty.
    pub(crate) fn rtt(&self, path: &Path) -> f64 {
        path.delay + path.hops.iter().map(|hop| self.links[hop.link].delay).sum::<f64>()
    }

    /// The network that load in `direction` meets. In reverse, each path crosses its links in the other
    /// order, and each link is a like one of its own, as a full-duplex link is.
    pub fn facing(&self, direction: Direction) -> Self {
        let mut scenario = self.clone();
        if direction == Direction::Reverse {
            scenario.paths.iter_mut().for_each(|path| path.hops.reverse());
            for link in &mut scenario.links {
                if let Some(capacity) = link.reverse_capacity {
                    (link.capacity, link.changes) = (capacity, Vec::new());
                }
            }
        }
        scenario
    }

    /// What each path is to carry.
    pub fn loads(&self) -> Vec<Load> {
        self.paths.iter().map(|path| path.load.clone()).collect()
    }
}

impl Link {
    /// What the link carries at `time`.
    pub fn capacity_at(&self, time: f64) -> Rate {
        let latest = self.changes.iter().rfind(|change| change.at <= time);
        latest.map_or(self.capacity, |change| change.capacity)
    }

    /// The most that it lets one path have, with so many `flows` if their number is fixed.
    pub(crate) fn most_for_path(&self, flows: Option<u32>, frame: FrameSize, time: f64) -> f64 {
        let member =
            (self.members > 1).then(|| self.capacity_at(time).pps(frame) / f64::from(self.members));
        let each = member.into_iter().chain(self.flow_limit.map(|limit| limit.pps(frame)));
        let all = each.filter_map(|each| Some(each * f64::from(flows?)));
        all.chain(self.guard.map(|guard| guard.above.pps(frame))).fold(f64::INFINITY, f64::min)
    }

    /// The packets that each of its queues holds, where the scenario says.
    pub fn queue_packets(&self, frame: FrameSize) -> Option<f64> {
        self.queue.map(|queue| match queue {
            Queue::Packets(packets) => packets.into(),
            Queue::Seconds(seconds) => {
                (seconds * self.capacity.pps(frame) / f64::from(self.members)).round().max(1.0)
            }
        })
    }
}
