//! Keeps a long list's handshakes from waiting for a NIC's counters, which may be in its firmware.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use super::admission::HostState;
use crate::{net::meter::NicCounts, wire::handshake::HostCounts};

/// A reading serves for so many times as long as it took, and at most for so long.
const USES: u32 = 10;
const LONGEST: Duration = Duration::from_millis(100);

/// By interface, and by whether the load leaves through it.
#[derive(Default)]
pub(super) struct RecentCounts(HashMap<(u32, bool), (Instant, HostState)>);

impl RecentCounts {
    /// `read` gives the counts, and whether the load passes a shaper by.
    pub(super) fn get(
        &mut self,
        place: (u32, bool),
        read: impl FnOnce() -> (NicCounts, bool),
    ) -> HostState {
        let began = Instant::now();
        if let Some(&(_, state)) = self.0.get(&place).filter(|(expires, _)| began < *expires) {
            return state;
        }
        let (NicCounts { drops, events, .. }, bypasses_shaper) = read();
        let state = HostState { counts: HostCounts::new(drops, events), bypasses_shaper };
        let took = began.elapsed();
        self.0.insert(place, (began + took + (USES * took).min(LONGEST), state));
        state
    }
}
