//! Checks that each flow's path carries the frame size, and else finds the size that it does carry.
//!
//! It rests on replies alone, since ICMP is often filtered and a switch sends none.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Result;
use mimd_core::units::FrameSize;

use super::control_socket::{ControlSocket, Query, Reply};

const MOST_PASSES: u32 = 40;
/// Lengths that a search tries in one pass.
const STEPS: usize = 8;
/// A length is the largest once it has passed, and the next one has not, in so many passes.
const CONFIRMATIONS: u32 = 4;
/// A search ends when not even the length that had passed gets through in so many passes in a row.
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

impl Misfit {
    pub fn largest(self) -> Option<FrameSize> {
        if let Self::Largest(size) = self { Some(size) } else { None }
    }
}

/// Tries `size` on the flows `ids`, and returns the targets for which it does not pass.
pub fn check(
    socket: &ControlSocket,
    ids: impl Iterator<Item = usize>,
    size: FrameSize,
    rtt: Duration,
    must_stop: &dyn Fn() -> bool,
) -> Result<BTreeMap<usize, Misfit>> {
    let unproven = ids
        .filter(|&id| socket.handshake_len(id) < size.ip_len())
        .map(|id| (id, size.ip_len()))
        .collect();
    let mut check = Check { socket, unproven, searches: BTreeMap::new(), misfits: BTreeMap::new() };
    let mut searching = false;
    for pass in 0..MOST_PASSES {
        let (left, probes) = (check.unproven.len(), check.probes(searching));
        if left == 0 || must_stop() {
            break;
        }
        // However many there are, a pass is sent within about a second.
        for burst in probes.chunks((FIRST_BURST >> pass).max(probes.len().div_ceil(1000))) {
            burst.iter().for_each(|&(id, len)| socket.ask(id, Query::Size(len)));
            check.listen(Duration::from_millis(1), must_stop)?;
        }
        check.listen(
            2 * rtt + Duration::from_millis(50) + pass * Duration::from_millis(10),
            must_stop,
        )?;
        // While probes still get through, the rest may have met a full queue, and more would not help.
        let is_stuck = pass > 0 && check.unproven.len() == left;
        if std::mem::replace(&mut searching, is_stuck) {
            check.conclude();
        }
    }
    for &id in check.unproven.keys() {
        check.misfits.entry(socket.endpoints[id].target).or_insert(Misfit::Unknown);
    }
    Ok(check.misfits)
}

struct Check<'a> {
    socket: &'a ControlSocket,
    /// Each flow with the IP length that it has yet to carry.
    unproven: BTreeMap<usize, usize>,
    /// On one flow of each target that has unproven ones.
    searches: BTreeMap<usize, Search>,
    misfits: BTreeMap<usize, Misfit>,
}

impl Check<'_> {
    fn probes(&mut self, searching: bool) -> Vec<(usize, usize)> {
        let (mut probes, mut last_target) = (Vec::new(), None);
        for (&id, &goal) in &self.unproven {
            probes.push((id, goal));
            let target = Some(self.socket.endpoints[id].target);
            if searching && std::mem::replace(&mut last_target, target) != target {
                let search = self
                    .searches
                    .entry(id)
                    .or_insert_with(|| Search::new(self.socket.handshake_len(id), goal));
                probes.extend(search.lengths().map(|len| (id, len)));
            }
        }
        probes
    }

    fn listen(&mut self, time: Duration, must_stop: &dyn Fn() -> bool) -> Result<()> {
        let deadline = Instant::now() + time;
        while !self.unproven.is_empty() && !must_stop() && Instant::now() < deadline {
            for (id, reply) in self.socket.replies(Duration::from_millis(1))? {
                let (Reply::Size(len), Some(&goal)) = (reply, self.unproven.get(&id)) else {
                    continue;
                };
                if len == goal {
                    self.unproven.remove(&id);
                    self.searches.remove(&id);
                } else if let Some(search) = self.searches.get_mut(&id).filter(|_| len < goal) {
                    search.passed(len);
                }
            }
        }
        Ok(())
    }

    /// Ends a pass of the searches. A target's other flows must then carry what one was found to.
    fn conclude(&mut self) {
        let mut found = BTreeMap::new();
        self.searches.retain(|&id, search| {
            let Some(misfit) = search.conclude() else { return true };
            self.unproven.remove(&id);
            found.insert(self.socket.endpoints[id].target, misfit);
            false
        });
        self.unproven.retain(|&id, goal| match found.get(&self.socket.endpoints[id].target) {
            Some(Misfit::Largest(size)) => {
                *goal = size.ip_len();
                *goal > self.socket.handshake_len(id)
            }
            other => other.is_none(),
        });
        self.misfits.extend(found);
    }
}

/// Narrows down the longest IP packet that passes. A lost probe only slows it.
#[derive(Debug)]
struct Search {
    /// Known to pass.
    low: usize,
    /// Thought not to.
    high: usize,
    /// What `high` is at most.
    goal: usize,
    /// The longest that passed in this pass.
    best: Option<usize>,
    confirmations: u32,
    silences: u32,
}

impl Search {
    fn new(low: usize, goal: usize) -> Self {
        Self { low, high: goal, goal, best: None, confirmations: 0, silences: 0 }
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
    fn conclude(&mut self) -> Option<Misfit> {
        let Some(best) = self.best.take().filter(|&best| best >= self.low) else {
            self.silences += 1;
            return (self.silences >= MOST_SILENCES).then_some(Misfit::Unknown);
        };
        let is_same = (best, best + 1) == (self.low, self.high);
        self.confirmations = if is_same { self.confirmations + 1 } else { 0 };
        self.high = match best >= self.high {
            // A lost probe had set it too low.
            true => self.goal.min(best + STEPS * (self.high - self.low)),
            false => self.high.min(best + self.step()),
        };
        (self.low, self.silences) = (best, 0);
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
            (2..MOST_PASSES).find_map(|_| {
                for len in search.lengths().collect::<Vec<_>>() {
                    sent += 1;
                    if len <= mtu && !is_lost(sent) {
                        search.passed(len);
                    }
                }
                search.conclude()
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
