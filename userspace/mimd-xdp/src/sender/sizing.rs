//! Checks that each flow's path carries the frame size, and else finds the size that it does carry.
//!
//! It rests on replies alone, since ICMP is often filtered and a switch sends none.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use anyhow::Result;
use mimd_core::units::FrameSize;

use super::lines::{Lines, Query, Reply};
use crate::signals::Signals;

/// Passes in which only the full size is tried, and passes in all.
const PLAIN_PASSES: u32 = 2;
const MOST_PASSES: u32 = 30;
/// Lengths that a search tries in one pass.
const STEPS: usize = 8;
/// A length is the largest once it has passed, and the next one has not, in so many passes.
const CONFIRMATIONS: u32 = 4;
/// A search ends when not even the length that had passed gets through in so many passes.
const MOST_SILENCES: u32 = 6;
/// Probes in a millisecond of the first pass. Each later pass is half as fast.
const FIRST_BURST: usize = 64;

/// Why a target cannot take the frames.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Misfit {
    /// Nothing longer than this passes on one of its flows.
    Largest(FrameSize),
    /// Its replies were too few to tell.
    Unknown,
}

/// Tries `size` on the flows `ids`, and returns the targets for which it does not pass.
pub fn check(
    lines: &Lines,
    ids: impl Iterator<Item = usize>,
    size: FrameSize,
    rtt: Duration,
    signals: &Signals,
) -> Result<BTreeMap<usize, Misfit>> {
    let unproven = ids.filter(|&id| lines.handshake_len(id) < size.ip_len()).collect();
    let mut check = Check { lines, full: size.ip_len(), unproven, searches: BTreeMap::new() };
    let mut misfits = BTreeMap::new();
    for pass in 0..MOST_PASSES {
        if check.unproven.is_empty() || signals.received().is_some() {
            break;
        }
        let probes = check.probes(pass >= PLAIN_PASSES);
        // However many there are, a pass is sent within about a second.
        for burst in probes.chunks((FIRST_BURST >> pass).max(probes.len().div_ceil(1000))) {
            burst.iter().for_each(|&(id, len)| lines.ask(id, Query::Size(len)));
            check.listen(Duration::from_millis(1), signals)?;
        }
        check.listen(
            2 * rtt + Duration::from_millis(50) + pass * Duration::from_millis(10),
            signals,
        )?;
        check.searches.retain(|&id, search| {
            let Some(misfit) = search.conclude(check.full) else { return true };
            misfits.insert(lines.all[id].target, misfit);
            false
        });
        check.unproven.retain(|&id| !misfits.contains_key(&lines.all[id].target));
    }
    misfits.extend(check.unproven.iter().map(|&id| (lines.all[id].target, Misfit::Unknown)));
    Ok(misfits)
}

struct Check<'a> {
    lines: &'a Lines,
    /// The IP length of a data frame.
    full: usize,
    unproven: BTreeSet<usize>,
    /// On one flow of each target that has unproven ones.
    searches: BTreeMap<usize, Search>,
}

impl Check<'_> {
    fn probes(&mut self, searching: bool) -> Vec<(usize, usize)> {
        let (mut probes, mut last_target) = (Vec::new(), None);
        for &id in &self.unproven {
            probes.push((id, self.full));
            let target = Some(self.lines.all[id].target);
            if searching && std::mem::replace(&mut last_target, target) != target {
                let search = self
                    .searches
                    .entry(id)
                    .or_insert_with(|| Search::new(self.lines.handshake_len(id), self.full));
                probes.extend(search.lengths().map(|len| (id, len)));
            }
        }
        probes
    }

    fn listen(&mut self, time: Duration, signals: &Signals) -> Result<()> {
        let deadline = Instant::now() + time;
        while !self.unproven.is_empty() && signals.received().is_none() && Instant::now() < deadline
        {
            for (id, reply) in self.lines.replies(Duration::from_millis(1))? {
                let Reply::Size(len) = reply else { continue };
                if len == self.full {
                    self.unproven.remove(&id);
                    self.searches.remove(&id);
                } else if let Some(search) = self.searches.get_mut(&id).filter(|_| len < self.full)
                {
                    search.passed(len);
                }
            }
        }
        Ok(())
    }
}

/// Narrows down the longest IP packet that passes. A lost probe only slows it.
#[derive(Debug)]
struct Search {
    /// Known to pass.
    low: usize,
    /// Thought not to.
    high: usize,
    /// The longest that passed in this pass.
    best: Option<usize>,
    confirmations: u32,
    silences: u32,
}

impl Search {
    fn new(low: usize, high: usize) -> Self {
        Self { low, high, best: None, confirmations: 0, silences: 0 }
    }

    fn step(&self) -> usize {
        (self.high - self.low).div_ceil(STEPS)
    }

    fn lengths(&self) -> impl Iterator<Item = usize> + use<> {
        (self.low..self.high).step_by(self.step()).chain([self.high])
    }

    fn passed(&mut self, len: usize) {
        self.best = self.best.max(Some(len));
    }

    /// Ends a pass.
    fn conclude(&mut self, full: usize) -> Option<Misfit> {
        let Some(best) = self.best.take().filter(|&best| best >= self.low) else {
            self.silences += 1;
            return (self.silences >= MOST_SILENCES).then_some(Misfit::Unknown);
        };
        let is_same = (best, best + 1) == (self.low, self.high);
        self.confirmations = if is_same { self.confirmations + 1 } else { 0 };
        self.high = match best >= self.high {
            // A lost probe had set it too low.
            true => full.min(best + STEPS * (self.high - self.low)),
            false => self.high.min(best + self.step()),
        };
        self.low = best;
        (self.confirmations >= CONFIRMATIONS).then(|| Misfit::Largest(FrameSize::around(self.low)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_finds_the_exact_size_through_loss_and_names_none_in_silence() {
        let search = |mtu: usize, is_lost: &dyn Fn(usize) -> bool| {
            let (mut search, mut sent) = (Search::new(92, 9000), 0);
            (PLAIN_PASSES..MOST_PASSES).find_map(|_| {
                for len in search.lengths().collect::<Vec<_>>() {
                    sent += 1;
                    if len <= mtu && !is_lost(sent) {
                        search.passed(len);
                    }
                }
                search.conclude(9000)
            })
        };
        for mtu in (92..9000).step_by(37).chain([8999]) {
            let found = Some(Misfit::Largest(FrameSize::around(mtu)));
            assert_eq!(
                [search(mtu, &|_| false), search(mtu, &|sent| (sent * sent + mtu) % 11 == 0)],
                [found; 2],
                "{mtu}"
            );
        }
        assert_eq!(search(1500, &|_| true), Some(Misfit::Unknown));
    }
}
