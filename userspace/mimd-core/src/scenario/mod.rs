//! A network on paper: links with capacities, and the paths that cross them.

mod read;

use crate::{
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

    /// The packets that its queue holds, where the scenario says.
    pub fn queue_packets(&self, frame: FrameSize) -> Option<f64> {
        self.queue.map(|queue| match queue {
            Queue::Packets(packets) => packets.into(),
            Queue::Seconds(seconds) => (seconds * self.capacity.pps(frame)).round().max(1.0),
        })
    }
}
