//! From a driver's raw counters to what it has really lost. Nothing here asks the kernel.

use std::{collections::BTreeMap, io};

use mimd_core::result::{DropCounters, NicEvents};

use crate::net::{
    driver::{Driver, FullRing, Names, Statistics, matches},
    iface::Drops,
};

/// What an interface has counted in one direction.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct NicCounts {
    pub drops: u64,
    /// Those of the drops that the driver puts down to a queue.
    pub by_queue: BTreeMap<u32, u64>,
    pub events: NicEvents,
}

impl NicCounts {
    pub fn unknown() -> Self {
        Self { events: NicEvents::new(DropCounters::Unknown, [0; 4]), ..Self::default() }
    }

    fn merge(mut self, other: &Self, merge: fn(u64, u64) -> u64) -> Self {
        let (own, others) = (self.events.counts(), other.events.counts());
        let counts = std::array::from_fn(|kind| merge(own[kind], others[kind]));
        self.events = NicEvents::new(self.events.drops.max(other.events.drops), counts);
        self.drops = merge(self.drops, other.drops);
        for (&queue, &drops) in &other.by_queue {
            let own = self.by_queue.entry(queue).or_default();
            *own = merge(*own, drops);
        }
        self
    }

    pub fn since(self, earlier: &Self) -> Self {
        self.merge(earlier, u64::saturating_sub)
    }

    pub fn plus(self, other: &Self) -> Self {
        self.merge(other, u64::wrapping_add)
    }

    /// The same with what each of some sockets had no room for.
    pub fn and_sockets(self, drops: impl Iterator<Item = io::Result<u32>>) -> Self {
        let drops: io::Result<u64> = drops.map(|drops| drops.map(u64::from)).sum();
        match drops {
            Ok(drops) => self.and_drops(drops),
            Err(_) => self.plus(&Self::unknown()),
        }
    }

    /// The same with `drops` more, which something else on the host counted.
    pub fn and_drops(self, drops: u64) -> Self {
        Self { drops: self.drops.wrapping_add(drops), ..self }
    }
}

/// An interface's counters at one time.
pub(super) struct Reading {
    /// The kernel's standard counters, just before and just after the driver's own.
    pub(super) standard: [Drops; 2],
    pub(super) own: Vec<(String, u64)>,
}

/// How far counters have risen, whatever set them back in between.
#[derive(Default)]
struct Rises(BTreeMap<String, (u64, u64)>);

impl Rises {
    fn note(&mut self, name: &str, value: u64) -> u64 {
        let (last, risen) = self.0.entry(name.to_owned()).or_insert((value, 0));
        *risen += value.checked_sub(*last).unwrap_or(value);
        *last = value;
        *risen
    }

    fn of<'a>(&'a self, patterns: Names) -> impl Iterator<Item = (Option<u32>, u64)> + 'a {
        self.0.iter().filter_map(move |(name, &(_, risen))| {
            Some((patterns.iter().find_map(|pattern| matches(pattern, name))?, risen))
        })
    }

    fn sum(&self, patterns: Names) -> u64 {
        self.of(patterns).map(|(_, risen)| risen).sum()
    }
}

/// Counts from its first reading on.
pub(super) struct Tally {
    pub(super) driver: &'static Driver,
    own: Rises,
    standard: Rises,
    /// How far `rx_dropped` rose during the first reading.
    first_spread: Option<u64>,
    /// Whether the standard counters may include the driver's XDP drops. One reading can rule it out.
    includes_xdp_drops: bool,
    received: u64,
    /// For each direction, what the kernel's and the driver's counters last said, and the drops so far.
    last: [[u64; 2]; 2],
    drops: [u64; 2],
}

impl Tally {
    pub(super) fn new(driver: &'static Driver) -> Self {
        let (own, standard, last, drops) = Default::default();
        Self {
            driver,
            own,
            standard,
            first_spread: None,
            includes_xdp_drops: true,
            received: 0,
            last,
            drops,
        }
    }

    /// Returns the counts for the way in and for the way out.
    pub(super) fn update(
        &mut self,
        Reading { standard: [before, after], own }: Reading,
    ) -> [NicCounts; 2] {
        for (name, value) in own.iter().filter(|(name, _)| self.driver.counts(name)) {
            self.own.note(name, *value);
        }
        let [most, sent] = [("received", after.received), ("sent", after.sent)]
            .map(|(name, value)| self.standard.note(name, value));
        // Load goes on while the counters are read, so `rx_dropped` is known only to lie in a range.
        let spread = after.received.saturating_sub(before.received);
        let first_spread = *self.first_spread.get_or_insert(spread);
        let xdp_drops = self.own.sum(self.driver.xdp_drops);
        // Where queues add to it without a lock, as mana's do, it falls a little short.
        self.includes_xdp_drops &= most + first_spread >= xdp_drops / 2;
        let lost = match self.includes_xdp_drops && xdp_drops > 0 {
            true => most.saturating_sub(spread + xdp_drops),
            false => most,
        };
        self.received = self.received.max(lost);

        let seen = match self.driver.full_ring {
            FullRing::Counted => [DropCounters::Counted; 2],
            FullRing::Hypervisor => [DropCounters::GuestOnly; 2],
            FullRing::Uncounted => [DropCounters::Unknown, DropCounters::Counted],
        };
        [
            self.counts(0, self.driver.inbound, self.received, seen[0]),
            self.counts(1, self.driver.outbound, sent, seen[1]),
        ]
    }

    fn counts(
        &mut self,
        side: usize,
        names: Statistics,
        standard: u64,
        seen: DropCounters,
    ) -> NicCounts {
        // The two overlap, by how much depends on the version.
        let now = [standard, self.own.sum(names.drops)];
        let last = std::mem::replace(&mut self.last[side], now);
        self.drops[side] += (now[0] - last[0]).max(now[1] - last[1]);
        let ([bits, packets, connections], mut by_queue) = (names.allowances, BTreeMap::new());
        for (queue, drops) in
            self.own.of(names.drops).filter_map(|(queue, drops)| Some((queue?, drops)))
        {
            *by_queue.entry(queue).or_default() += drops;
        }
        let counts = [names.pauses, bits, packets, connections].map(|names| self.own.sum(names));
        NicCounts { drops: self.drops[side], by_queue, events: NicEvents::new(seen, counts) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The counts after `readings`, each of `rx_dropped` and of lines as `ethtool -S` prints them.
    fn after(driver: &str, readings: &[(u64, &str)]) -> [NicCounts; 2] {
        let mut tally = Tally::new(Driver::named(driver));
        let mut read = |received, text: &str, scale| {
            let parse = |line: &str| {
                let (name, value) = line.trim().rsplit_once(": ").unwrap();
                (name.to_owned(), scale * value.parse::<u64>().unwrap())
            };
            let own = text.split(',').filter(|line| !line.is_empty()).map(parse).collect();
            tally.update(Reading { standard: [Drops { received, sent: 0 }; 2], own })
        };
        read(0, readings[0].1, 0);
        readings.iter().map(|&(received, text)| read(received, text, 1)).last().unwrap()
    }

    fn lost(driver: &str, readings: &[(u64, &str)]) -> u64 {
        after(driver, readings)[0].drops
    }

    #[test]
    fn packets_that_our_program_counted_are_no_drops() {
        let old = "rx_queue_0_drops: 600, rx_queue_0_xdp_drops: 600, rx_queue_1_drops: 400";
        assert_eq!(lost("virtio_net", &[(1000, old)]), 0);
        // On a zero-copy queue, and with 7 dropped in the kernel's backlog.
        let new = "rx_drops: 1000, rx_xdp_drops: 0, rx0_drops: 1000";
        assert_eq!(lost("virtio_net", &[(1007, new)]), 7);
        assert_eq!(lost("mana", &[(990, "rx_0_xdp_drop: 1000, hc_rx_discards_no_wqe: 3")]), 3);
    }

    #[test]
    fn enas_own_drops_are_found_whether_or_not_its_version_adds_ours() {
        let [early, late] = ["queue_0_rx_xdp_drop: 100", "queue_0_rx_xdp_drop: 1000"];
        assert_eq!(lost("ena", &[(100, early), (3000, late)]), 2000);
        assert_eq!(lost("ena", &[(0, early), (2000, late)]), 2000);
    }

    #[test]
    fn load_that_arrives_during_a_reading_is_no_drop() {
        let mut tally = Tally::new(Driver::named("ena"));
        for at in [500, 9000, 20_000] {
            let standard = [at - 300, at + 200].map(|received| Drops { received, sent: 0 });
            let own = vec![("queue_0_rx_xdp_drop".into(), at)];
            assert_eq!(tally.update(Reading { standard, own })[0].drops, 0);
        }
        assert!(tally.includes_xdp_drops);
    }

    #[test]
    fn drops_that_only_the_driver_shows_count_and_none_counts_twice() {
        assert_eq!(lost("mlx5_core", &[(30, "rx_out_of_buffer: 30, rx_discards_phy: 500")]), 530);
        assert_eq!(lost("mlx5_core", &[(530, "rx_out_of_buffer: 30, rx_discards_phy: 500")]), 530);
        assert_eq!(lost("ixgbe", &[(0, "rx_missed_errors: 0, rx_no_dma_resources: 80")]), 80);
        assert_eq!(lost("ice", &[(5, "rx_dropped: 5, rx_dropped.nic: 70")]), 75);
        assert_eq!(
            lost("gve", &[(0, "rx_dropped: 3, rx_no_buffers_posted[1]: 40, rx_xdp_drop[1]: 9")]),
            43
        );
        assert_eq!(lost("hv_netvsc", &[(0, "rx_no_memory: 4")]), 4);
        assert_eq!(lost("new", &[(12, "")]), 12);
    }

    #[test]
    fn drops_are_put_down_to_their_queues() {
        let text =
            "[0]: rx_discards: 9, [0]: tx_discards: 1, [3]: tx_errors: 2, [3]: tx_discards: 5";
        let [inbound, outbound] = after("bnxt_en", &[(9, text)]);
        assert_eq!((inbound.drops, outbound.drops), (9, 8));
        assert_eq!(outbound.by_queue, [(0, 1), (3, 7)].into());
    }

    #[test]
    fn pauses_and_allowances_go_to_the_direction_that_they_hold_up() {
        let events = |driver, text| after(driver, &[(0, text)]).map(|side| side.events.counts());
        let paused = "rx_flow_control_xoff: 7, rx_flow_control_xon: 7, tx_flow_control_xoff: 2";
        assert_eq!(events("ixgbe", paused), [[2, 0, 0, 0], [7, 0, 0, 0]]);
        let over = "bw_in_allowance_exceeded: 5, bw_out_allowance_exceeded: 6, pps_allowance_exceeded: 8, \
                    conntrack_allowance_available: 99";
        assert_eq!(events("ena", over), [[0, 5, 8, 0], [0, 6, 8, 0]]);
    }

    #[test]
    fn stray_frames_of_earlier_days_hide_no_later_drop() {
        let readings = [(9000, "rx_no_dma_resources: 0"), (9000, "rx_no_dma_resources: 80")];
        assert_eq!(lost("ixgbe", &readings), 9080);
    }

    #[test]
    fn a_reset_hides_no_later_drop() {
        assert_eq!(lost("igb", &[(50, "rx_queue_0_drops: 50"), (4, "rx_queue_0_drops: 4")]), 54);
    }

    #[test]
    fn a_socket_that_cannot_be_read_is_unknown_and_not_empty() {
        let with = |second| NicCounts::default().and_sockets([Ok(3), second].into_iter());
        assert_eq!((with(Ok(4)).drops, with(Ok(4)).events.drops), (7, DropCounters::Counted));
        assert_eq!(with(Err(io::ErrorKind::Other.into())).events.drops, DropCounters::Unknown);
    }

    #[test]
    fn a_ring_that_nobody_counts_is_unknown_and_not_empty() {
        let seen = |driver| after(driver, &[(0, "")])[0].events.drops;
        assert_eq!(
            ["ixgbevf", "virtio_net", "veth"].map(seen),
            [DropCounters::Unknown, DropCounters::GuestOnly, DropCounters::Counted]
        );
    }
}
