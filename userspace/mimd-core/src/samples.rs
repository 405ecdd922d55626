//! Round trips, jitter, reordering and duplicates, from pairs of small packets that are sent back
//! to back among the load.

use fastrand::Rng;

use crate::result::Samples;

/// What came back of one pair.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Pair {
    /// When it was sent.
    time: f32,
    /// The round trip of each packet's first reply.
    rtts: [Option<f64>; 2],
    copies: u32,
    swapped: bool,
}

impl Pair {
    /// A pair that was sent `time` seconds into the run.
    pub fn sent_at(time: f64) -> Self {
        Self { time: time as f32, ..Self::default() }
    }

    /// Takes a reply to the first or the second packet. Replies must come in their order of arrival.
    pub fn replied(&mut self, second: bool, rtt: f64) {
        if self.rtts[usize::from(second)].is_some() {
            self.copies = self.copies.saturating_add(1);
        } else {
            self.swapped = !second && self.rtts[1].is_some();
            self.rtts[usize::from(second)] = Some(rtt);
        }
    }
}

/// One target's pairs, in bounded memory.
#[derive(Debug, Clone)]
pub struct Tally {
    /// A uniform sample of all round trips, each after its time.
    kept: Vec<(f32, f32)>,
    room: usize,
    rng: Rng,
    replies: u64,
    least: f64,
    copies: u64,
    whole_pairs: u64,
    swapped: u64,
    /// The differences between one pair's round trip and the next one's on the same flow.
    steps: u64,
    step_seconds: f64,
}

impl Tally {
    /// For one of `targets` targets. Many keep fewer round trips each.
    pub fn new(targets: usize) -> Self {
        Self {
            kept: Vec::new(),
            room: (4_000_000 / targets.max(1)).clamp(64, 16_384),
            rng: Rng::with_seed(0),
            replies: 0,
            least: f64::INFINITY,
            copies: 0,
            whole_pairs: 0,
            swapped: 0,
            steps: 0,
            step_seconds: 0.0,
        }
    }

    /// Adds a pair. `last` holds the previous round trip of its flow, since routes differ by flow.
    pub fn add(&mut self, pair: Pair, last: &mut Option<f64>) {
        for rtt in pair.rtts.into_iter().flatten() {
            self.replies += 1;
            self.least = self.least.min(rtt);
            if self.kept.len() < self.room {
                self.kept.push((pair.time, rtt as f32));
            } else if let Some(kept) = self.kept.get_mut(self.rng.u64(..self.replies) as usize) {
                *kept = (pair.time, rtt as f32);
            }
        }
        self.copies += u64::from(pair.copies);
        self.whole_pairs += u64::from(pair.rtts.iter().all(Option::is_some));
        self.swapped += u64::from(pair.swapped);
        if let Some(rtt) = pair.rtts[0].or(pair.rtts[1])
            && let Some(before) = last.replace(rtt)
        {
            self.steps += 1;
            self.step_seconds += (rtt - before).abs();
        }
    }

    /// Each round trip that was kept, after the time of its sending.
    pub fn round_trips(&self) -> Vec<(f32, f32)> {
        self.kept.clone()
    }

    /// The figures, if any reply came.
    pub fn finish(mut self) -> Option<Samples> {
        self.kept.sort_by(|a, b| a.1.total_cmp(&b.1));
        let rank = |share: f64| {
            let nearest = (share * self.kept.len() as f64).ceil() as usize;
            Some(1e3 * f64::from(self.kept.get(nearest.checked_sub(1)?)?.1).max(self.least))
        };
        let mean = |sum: f64, count: u64| (count > 0).then(|| sum / count as f64);
        Some(Samples {
            count: self.replies,
            rtt_min_ms: 1e3 * self.least,
            rtt_median_ms: rank(0.5)?,
            rtt_p99_ms: rank(0.99)?,
            jitter_ms: mean(1e3 * self.step_seconds, self.steps),
            reordered: mean(self.swapped as f64, self.whole_pairs),
            duplicates: mean(self.copies as f64, self.replies)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_match_those_worked_out_by_hand() {
        let (mut tally, mut last) = (Tally::new(1), None);
        assert_eq!(tally.clone().finish(), None);
        let replies: [&[(bool, f64)]; 4] = [
            &[(false, 1.0), (true, 2.0)],
            &[(true, 3.0), (false, 4.0), (false, 9.0)],
            &[],
            &[(true, 5.0)],
        ];
        for replies in replies {
            let mut pair = Pair::default();
            replies.iter().for_each(|&(second, rtt)| pair.replied(second, rtt));
            tally.add(pair, &mut last);
        }
        let expected = Samples {
            count: 5,
            rtt_min_ms: 1e3,
            rtt_median_ms: 3e3,
            rtt_p99_ms: 5e3,
            jitter_ms: Some(2e3),
            reordered: Some(0.5),
            duplicates: 0.2,
        };
        assert_eq!(tally.finish(), Some(expected));
    }

    #[test]
    fn a_long_run_keeps_a_fair_sample_in_bounded_memory() {
        let mut tally = Tally::new(4000);
        for step in 0..100_000 {
            let mut pair = Pair::default();
            pair.replied(false, f64::from(step) * 1e-6);
            tally.add(pair, &mut None);
        }
        assert_eq!(tally.kept.len(), 1000);
        assert!((45.0..55.0).contains(&tally.finish().unwrap().rtt_median_ms));
    }
}
