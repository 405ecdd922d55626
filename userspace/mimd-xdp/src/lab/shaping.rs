//! One link's capacity in the router: HTB for what queues, and nftables for what polices or sorts.

use std::net::IpAddr;

use mimd_core::{
    scenario::{Discipline, Link, Spread, meter_burst},
    settings::Direction,
    units::FrameSize,
};

const DEFAULT_QUEUE: f64 = 64.0;
/// The queues of a member that has one for each flow. Flows share one by chance, as in fq_codel.
const FLOW_QUEUES: usize = 256;
/// HTB has no more levels of priority.
pub(super) const MOST_PRIORITIES: usize = 8;
/// HTB's classes have 16-bit numbers.
pub(super) const MOST_QUEUES: usize = 0x8000;
/// The class of a link's first queue, where its members have several.
const FIRST_QUEUE: usize = 0x1000;
/// Address families as nftables names their headers and their types.
const FAMILIES: [(&str, &str); 2] = [("ip", "ipv4_addr"), ("ip6", "ipv6_addr")];

/// The commands that set a link up. Given again, they replace what is there.
#[derive(Debug, Default)]
pub(super) struct Commands {
    pub(super) tc: String,
    pub(super) nft: String,
}

impl Commands {
    /// A lab that needs no nftables works without it.
    pub(super) fn apply(&self, router: &super::Namespace) -> anyhow::Result<()> {
        if !self.tc.is_empty() {
            router.tc(&self.tc)?;
        }
        if self.nft.is_empty() { Ok(()) } else { router.nft(&self.nft) }
    }
}

/// The link on device `link{index}`.
pub(super) struct Shaping<'a> {
    pub(super) index: usize,
    pub(super) link: &'a Link,
    /// The addresses of each path that crosses it, in the order of the file.
    pub(super) paths: Vec<&'a [IpAddr]>,
    pub(super) frame: FrameSize,
    pub(super) direction: Direction,
}

/// The queues of each member of a link that `paths` paths cross.
pub(super) fn queues_of(link: &Link, paths: usize) -> usize {
    match link.discipline {
        Discipline::Fifo => 1,
        Discipline::PerFlow => FLOW_QUEUES,
        _ => paths.max(1),
    }
}

impl Shaping<'_> {
    /// The link as it is at the start.
    pub(super) fn all(&self) -> Commands {
        let capacity = self.capacity_at(0.0);
        Commands { tc: capacity.tc + &self.fifos(), nft: self.meters() + &capacity.nft }
    }

    /// What changes when the link gets its capacity of `time`.
    pub(super) fn capacity_at(&self, time: f64) -> Commands {
        let pps = |member: usize| self.link.member_pps(member, self.frame, time);
        let Some(burst) = self.link.burst else {
            return Commands {
                tc: self.members().map(|member| self.classes(member, pps(member))).collect(),
                nft: String::new(),
            };
        };
        let police = |member: usize| {
            format!("{} {} drop", self.on_member(member), over(pps(member), burst.into()))
        };
        Commands { tc: String::new(), nft: self.chain("police", 2, self.members().map(police)) }
    }

    fn members(&self) -> std::ops::Range<usize> {
        0..self.link.members as usize
    }

    fn queues(&self) -> usize {
        queues_of(self.link, self.paths.len())
    }

    fn queue_limit(&self) -> f64 {
        self.link.queue_packets(self.frame).unwrap_or(DEFAULT_QUEUE)
    }

    /// The class that holds a queue.
    fn leaf(&self, member: usize, queue: usize) -> String {
        let number = if self.queues() == 1 {
            1 + member
        } else {
            FIRST_QUEUE + member * self.queues() + queue
        };
        format!("{number:x}")
    }

    /// A member's class, and under it one for each queue, which has next to no rate but what it borrows.
    fn classes(&self, member: usize, pps: f64) -> String {
        // HTB counts frames without their FCS.
        let (bytes, longest) = (self.frame.mean_without_fcs(), self.frame.without_fcs());
        let rate = (pps * bytes * 8.0).round();
        // A real link would go on sending its queue while our core is held up, and the bucket lets this
        // one make up for that. More would let a burst pass for capacity.
        let burst =
            ((pps * 0.005).min(self.queue_limit()) * bytes).max(2.0 * longest as f64).round();
        let (class, parent) = (format!("class replace dev link{}", self.index), member + 1);
        let mut tc = format!(
            "{class} parent 1: classid 1:{parent:x} htb rate {rate}bit burst {burst} cburst {burst} quantum 60000\n"
        );
        for queue in (0..self.queues()).filter(|_| self.queues() > 1) {
            let priority = if self.link.discipline == Discipline::Priority { queue } else { 0 };
            tc += &format!(
                "{class} parent 1:{parent:x} classid 1:{} htb rate 800bit burst 1 ceil {rate}bit cburst {burst} quantum {longest} prio {priority}\n",
                self.leaf(member, queue)
            );
        }
        tc
    }

    fn fifos(&self) -> String {
        let fifo = |leaf: String| {
            let handle = usize::from_str_radix(&leaf, 16).unwrap_or(0) + 1;
            format!(
                "qdisc replace dev link{} parent 1:{leaf} handle {handle:x}: pfifo limit {}\n",
                self.index,
                self.queue_limit()
            )
        };
        let leaves = self
            .members()
            .flat_map(|member| (0..self.queues()).map(move |queue| self.leaf(member, queue)));
        leaves.filter(|_| self.link.burst.is_none()).map(fifo).collect()
    }

    /// A hash of the ports, from 0 to under `modulus`, that is this link's own.
    fn hash(&self, modulus: usize, salt: usize) -> String {
        format!(
            "jhash udp sport . udp dport . meta mark mod {modulus} seed {}",
            2 * self.index + salt + 1
        )
    }

    fn on_member(&self, member: usize) -> String {
        if self.link.members == 1 {
            String::new()
        } else if self.link.spread == Spread::Packet {
            // Every rule sees every packet, so their counters stay in step.
            format!("numgen inc mod {} == {member}", self.link.members)
        } else {
            format!("{} == {member}", self.hash(self.members().len(), 0))
        }
    }

    /// The guard, the limit for each flow, and the choice of a queue, in that order.
    fn meters(&self) -> String {
        let (index, frame) = (self.index, self.frame);
        // What tells a packet's path, and its flow on that.
        let (far, port) = if self.direction == Direction::Forward {
            ("daddr", "sport")
        } else {
            ("saddr", "dport")
        };
        let (mut sets, mut rules) = (String::new(), Vec::new());
        let mut set = |name: &str, kind: &str, seconds: f64| {
            let name = format!("{name}{index}");
            let timeout = (1e3 * seconds).ceil();
            sets += &format!(
                "add set inet links {name} {{ type {kind}; flags dynamic, timeout; timeout {timeout}ms; size 65535; }}\nflush set inet links {name}\n"
            );
            name
        };
        for (ip, address) in FAMILIES {
            if let Some(guard) = self.link.guard {
                let [blocked, rates] = [("blocked", guard.blocks), ("rates", 60.0)]
                    .map(|(name, seconds)| set(&format!("{name}_{ip}_"), address, seconds));
                let pps = guard.above.pps(frame);
                rules.push(format!("{ip} {far} @{blocked} drop"));
                rules.push(format!(
                    "update @{rates} {{ {ip} {far} {} }} add @{blocked} {{ {ip} {far} }} drop",
                    over(pps, meter_burst(pps))
                ));
            }
            if let Some(pps) = self.link.flow_limit.map(|limit| limit.pps(frame)) {
                let flows =
                    set(&format!("flows_{ip}_"), &format!("{address} . inet_service"), 60.0);
                rules.push(format!(
                    "update @{flows} {{ {ip} {far} . udp {port} {} }} drop",
                    over(pps, meter_burst(pps))
                ));
            }
        }
        if self.link.burst.is_none() && self.members().len() * self.queues() > 1 {
            rules.extend(self.members().map(|member| self.sorting(member)));
        }
        if rules.is_empty() {
            return String::new();
        }
        // Flows to different hosts may have the same ports, so the hashes need the path too.
        let marks = self.paths.iter().enumerate().flat_map(|(path, addresses)| {
            addresses.iter().map(move |address| {
                let (ip, _) = FAMILIES[usize::from(address.is_ipv6())];
                format!("{ip} {far} {address} meta mark set {}", 0x100 + path)
            })
        });
        let chain = self.chain("meter", 1, marks.chain(rules));
        format!("add table inet links\n{sets}{chain}")
    }

    /// The rule that chooses among the queues of `member`.
    fn sorting(&self, member: usize) -> String {
        let rule = |class: String| format!("{} meta priority set {class}", self.on_member(member));
        let classes = |first_key: usize| {
            let entry =
                |queue: usize| format!("{}: 1:{}", first_key + queue, self.leaf(member, queue));
            (0..self.queues()).map(entry).collect::<Vec<_>>().join(", ")
        };
        rule(match self.link.discipline {
            Discipline::Fifo => format!("1:{}", self.leaf(member, 0)),
            Discipline::PerFlow => {
                format!("{} map {{ {} }}", self.hash(FLOW_QUEUES, 1), classes(0))
            }
            _ => format!("meta mark map {{ {} }}", classes(0x100)),
        })
    }

    /// A chain of `rules` for the packets that enter the link. Lower priorities come first.
    fn chain(&self, name: &str, priority: u8, rules: impl Iterator<Item = String>) -> String {
        let (chain, index) = (format!("inet links {name}{}", self.index), self.index);
        let rules: String =
            rules.map(|rule| format!("add rule {chain} oifname link{index} {rule}\n")).collect();
        format!(
            "add table inet links\nadd chain {chain} {{ type filter hook forward priority {priority}; }}\nflush chain {chain}\n{rules}"
        )
    }
}

/// Matches what a token bucket of `burst` packets, filled at `pps`, has no token for.
fn over(pps: f64, burst: f64) -> String {
    format!("limit rate over {:.0}/minute burst {burst:.0} packets", (60.0 * pps).max(1.0))
}
