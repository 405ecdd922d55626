//! What the devices that the load passes in this host have dropped, and their PAUSE frames, from the
//! counters of the kernel, its queues and the drivers.

mod tally;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::{Mutex, MutexGuard, PoisonError},
};

use mimd_core::result::DropCounters;
pub use tally::NicCounts;
use tally::{Reading, Tally};

use super::{
    driver::Driver,
    ethtool,
    iface::{self, Drops},
    qdisc::{self, Node, Side},
    stack::{Device, Devices},
};

/// A running total for one side. It reads every device, so that one which the load comes to pass later
/// counts from the reading before that.
pub struct Meter {
    side: Side,
    /// Whether XDP takes the load past the queues of the devices that are watched.
    passes_queues_by: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    watched: BTreeSet<u32>,
    /// By index, from the first reading on.
    gauges: Option<BTreeMap<u32, Gauge>>,
    total: NicCounts,
}

/// One device's counts at the last reading.
struct Gauge {
    tally: Tally,
    counts: NicCounts,
    /// The drops of its root discipline, and of its filters.
    queued: [u32; 2],
}

impl Meter {
    /// For load that goes through the kernel's stack.
    pub fn of_sockets(side: Side) -> Self {
        Self { side, passes_queues_by: false, state: Mutex::default() }
    }

    /// For load that XDP or AF_XDP handles on the devices `at`.
    pub fn of_xdp(side: Side, at: &[u32]) -> Self {
        let state = State { watched: at.iter().copied().collect(), ..State::default() };
        Self { side, passes_queues_by: true, state: state.into() }
    }

    /// Adds a device that a route or an arrival names, with all under it.
    pub fn watch(&self, index: u32) {
        self.state().watched.insert(index);
    }

    /// Watches none of those any more, since no load is left. XDP stays where it is.
    pub fn rest(&self) {
        self.state().watched.retain(|_| self.passes_queues_by);
    }

    pub fn read(&self) -> NicCounts {
        let mut state = self.state();
        let seen = self.update(&mut state).unwrap_or(DropCounters::Unknown);
        let mut total = state.total.clone();
        total.events.drops = seen;
        total
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns what this reading is worth.
    fn update(&self, state: &mut State) -> io::Result<DropCounters> {
        let (devices, qdiscs) = (Devices::read()?, qdisc::all()?);
        let passed = devices.passed_with(state.watched.iter().copied());
        let is_first = state.gauges.is_none();
        let gauges = state.gauges.get_or_insert_default();
        gauges.retain(|index, _| devices.0.contains_key(index));
        let mut seen = DropCounters::Counted;
        for (&index, device) in &devices.0 {
            let gauge = gauges.entry(index).or_insert_with(|| Gauge::new(device, is_first));
            let is_passed = passed.contains(&index);
            let own = gauge.rise(index, device, self.side, is_passed);
            let [in_root, in_filters] = gauge
                .rise_in_queues(qdiscs.iter().filter(|qdisc| qdisc.ifindex == index), self.side);
            if !is_passed {
                continue;
            }
            // A bond adds up its members' counters.
            let repeats =
                device.kind == "bond" || (self.side == Side::Outbound && device.repeats_lower());
            let mut rise =
                if repeats { NicCounts::default() } else { own.unwrap_or_else(NicCounts::unknown) };
            let queued = match (state.watched.contains(&index), self.passes_queues_by, self.side) {
                (true, true, _) => 0,
                // Its filters have one count for both sides, and what they drop on the way out fails the send.
                (true, false, Side::Outbound) => in_root.into(),
                _ => u64::from(in_root) + u64::from(in_filters),
            };
            rise = rise.and_drops(if is_first { 0 } else { queued });
            // Two devices' queues have nothing in common.
            rise.by_queue.retain(|_, _| passed.len() == 1);
            seen = seen.max(rise.events.drops);
            state.total = std::mem::take(&mut state.total).plus(&rise);
        }
        Ok(seen)
    }
}

impl Gauge {
    /// A device that was not there at the first reading has counted from zero since.
    fn new(device: &Device, was_there: bool) -> Self {
        let mut tally =
            Tally::new(Driver::named(&ethtool::driver(&device.name).unwrap_or_default()));
        if !was_there {
            tally.update(Reading { standard: [Drops::default(); 2], own: Vec::new() });
        }
        Self { tally, counts: NicCounts::default(), queued: [0; 2] }
    }

    /// Since the last reading. A driver's own counters may be in its firmware, so they are read only if `is_passed`.
    fn rise(
        &mut self,
        index: u32,
        device: &Device,
        side: Side,
        is_passed: bool,
    ) -> Option<NicCounts> {
        let before = device.drops?;
        let reading = match self.tally.driver.names().next().filter(|_| is_passed) {
            None => Reading { standard: [before; 2], own: Vec::new() },
            // Several drivers refresh the standard counters only when their own are read.
            Some(_) => {
                let own = ethtool::statistics(&device.name).ok()?;
                Reading { standard: [before, iface::drops(index)?], own }
            }
        };
        let now = self.tally.update(reading)[side as usize].clone();
        Some(now.clone().since(&std::mem::replace(&mut self.counts, now)))
    }

    /// A discipline that was replaced counts from zero again.
    fn rise_in_queues<'a>(
        &mut self,
        qdiscs: impl Iterator<Item = &'a Node>,
        side: Side,
    ) -> [u32; 2] {
        let mut now = [0; 2];
        for qdisc in qdiscs.filter(|qdisc| qdisc.heads(side)) {
            now[usize::from(qdisc.holds_filters())] = qdisc.drops;
        }
        let before = std::mem::replace(&mut self.queued, now);
        [0, 1].map(|kind| now[kind].checked_sub(before[kind]).unwrap_or(now[kind]))
    }
}
