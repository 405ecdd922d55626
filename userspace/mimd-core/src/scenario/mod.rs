//! A network on paper: links with capacities, and the paths that cross them.

mod read;
mod write;

use crate::{
    settings::Direction,
    target::{Load, MeshLayout},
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
    /// Its hosts, where it has racks of them in place of one sender.
    pub mesh: Option<Cluster>,
}

/// The hosts of a scenario that is a mesh. Its paths are theirs, and its links their ports and their racks' trunks.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Cluster {
    /// Who sends to whom.
    pub layout: MeshLayout,
    /// The mean seconds that a message takes between the asker and a host, each way.
    pub channel: f64,
    /// The hosts' clocks differ from the asker's by up to so many seconds.
    pub clocks: f64,
    /// By host, when in a step it hangs, if it does.
    pub hangs: Vec<Option<f64>>,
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
    /// A further delay, at random up to so many seconds, that keeps the order of packets.
    pub jitter: f64,
    /// The share of packets that it loses after the queue, whatever the load.
    pub loss: f64,
    /// When it is full, some paths lose up to this much more than is fair.
    pub unfairness: f64,
    /// The capacity is split over so many members; see [`Self::member_pps`].
    pub members: u32,
    /// Each member's share, where they are not equal.
    member_shares: Vec<f64>,
    /// How a packet's member is chosen.
    pub spread: Spread,
    /// What keeps each of its queues short.
    pub aqm: Option<Aqm>,
    /// What others send over it.
    pub other: Option<OtherTraffic>,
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

/// How a bundle deals packets out to its members.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spread {
    /// By a hash of addresses and ports.
    #[default]
    Flow,
    /// To each in turn.
    Packet,
}

/// Active queue management.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aqm {
    /// RFC 8289, with its usual target and interval.
    Codel,
}

/// Traffic that is not the test's.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum OtherTraffic {
    /// This much, whatever it loses.
    Steady(Rate),
    /// So many streams that fill the buffer, and halve on loss.
    Tcp(u32),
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
    /// The share by which its far end's clock runs fast.
    pub drift: f64,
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
    /// The longest round trip of `path` while queues are empty.
    pub(crate) fn rtt(&self, path: &Path) -> f64 {
        let links = path.hops.iter().map(|hop| &self.links[hop.link]);
        path.delay + links.map(|link| link.delay + link.jitter).sum::<f64>()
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

    /// What `member` carries at `time`, in packets a second.
    pub fn member_pps(&self, member: usize, frame: FrameSize, time: f64) -> f64 {
        let pps = self.capacity_at(time).pps(frame);
        self.member_shares.get(member).map_or(pps / f64::from(self.members), |share| pps * share)
    }

    /// The most that it lets one path have, with so many `flows` if their number is fixed.
    pub(crate) fn most_for_path(&self, flows: Option<u32>, frame: FrameSize, time: f64) -> f64 {
        let is_hashed = self.members > 1 && self.spread == Spread::Flow;
        let on_members = flows.filter(|_| is_hashed).map(|flows| {
            let members =
                (0..self.members as usize).map(|member| self.member_pps(member, frame, time));
            let mut widest_first = Vec::from_iter(members);
            widest_first.sort_by(|a, b| b.total_cmp(a));
            widest_first.iter().take(flows as usize).sum()
        });
        let limited =
            self.flow_limit.zip(flows).map(|(limit, flows)| limit.pps(frame) * f64::from(flows));
        let all = on_members.into_iter().chain(limited);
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
