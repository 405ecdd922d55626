//! A target's rates in a trial, from all of its acks. The first and the last alone would carry all the noise
//! of two readings of a clock, which in a short trial is percents.
//!
//! Every flow's count is read at the same times of arrival, each less its path's own delay. So the rates of
//! the flows on a full link add up to its capacity, however long each has waited in a queue of its own.

use std::ops::Range;

use crate::control::Mark;

/// No packet's time of arrival is surer than this, in seconds: hosts take them in batches.
pub(super) const TIMING: f64 = 0.3e-3;
/// Two clocks drift apart by no more than this share.
const DRIFT: f64 = 300e-6;

/// The variance, in packets, of a count between two acks of a flow with so many `packets` in a round. An
/// ack is timed by the first of them to arrive, which has a random place, and counts are whole.
fn edge_variance(packets: f64) -> f64 {
    2.0 * packets.powi(3) / ((packets + 1.0).powi(2) * (packets + 2.0)) + 0.5
}

/// The variance of the noise in `series`, summed over its inner points. The distance from a line would also show a
/// rate that changed.
pub(super) fn bends(series: &[f64]) -> f64 {
    series.windows(3).map(|three| (three[0] - 2.0 * three[1] + three[2]).powi(2) / 6.0).sum()
}

/// The count at `time`, on the lines between `points` of times and counts.
fn count_at(points: &[[f64; 2]], time: f64) -> f64 {
    let (before, after) = points.split_at(points.partition_point(|point| point[0] <= time));
    match (before.last(), after.first()) {
        (Some([from, low]), Some([to, high])) => low + (high - low) * (time - from) / (to - from),
        (Some([_, count]), None) | (None, Some([_, count])) => *count,
        (None, None) => 0.0,
    }
}

/// The counts of one target's flows at even times, about a round apart.
#[derive(Debug)]
pub(super) struct Readings {
    times: Vec<f64>,
    round: f64,
    /// What had arrived by each, over all flows.
    arrived: Vec<f64>,
    /// The variance of one such sum that the places of packets explain.
    by_place: f64,
    /// The packets that had arrived by the first reading, beyond what the later rates account for.
    pub(super) head_start: f64,
    /// By flow, how much later its packets of the second half came than its quickest.
    pub(super) waits: Vec<f64>,
}

impl Readings {
    pub(super) fn over(time: Range<f64>, round: f64) -> Self {
        let seconds = time.end - time.start;
        let steps = (seconds / round).round().max(2.0) as u32;
        let at = |step: u32| time.start + seconds * f64::from(step) / f64::from(steps);
        let times = Vec::from_iter((0..=steps).map(at));
        Self {
            arrived: vec![0.0; times.len()],
            times,
            round,
            by_place: 0.0,
            head_start: 0.0,
            waits: Vec::new(),
        }
    }

    fn offsets(&self) -> impl Iterator<Item = f64> {
        let middle = self.times[0].midpoint(self.times[self.times.len() - 1]);
        self.times.iter().map(move |time| time - middle)
    }

    fn spread(&self) -> f64 {
        self.offsets().map(|offset| offset * offset).sum()
    }

    /// That of the least-squares line through `counts`.
    fn slope(&self, counts: &[f64]) -> f64 {
        let moment = |(count, offset): (&f64, f64)| (count - counts[0]) * offset;
        counts.iter().zip(self.offsets()).map(moment).sum::<f64>() / self.spread()
    }

    /// Adds a flow with these `marks`, and returns the rates that it sent and that arrived. Its receiver's clock
    /// was at `clock` when the run began, plus the shortest delay on the way there.
    pub(super) fn add(&mut self, marks: &[Mark], clock: Option<f64>) -> [f64; 2] {
        // A trial begins with empty queues, unless the flow is starved from its first packet on.
        let latest = clock.map_or(f64::INFINITY, |clock| clock + DRIFT * self.times[0]);
        let clock = marks.iter().map(|mark| mark.arrived_at - mark.sent_at).fold(latest, f64::min);
        let late = self.times[self.times.len() / 2]..self.times[self.times.len() - 1];
        let late = || marks.iter().filter(|mark| late.contains(&mark.sent_at));
        let waited: f64 = late().map(|mark| mark.arrived_at - mark.sent_at - clock).sum();
        self.waits.push(waited / late().count().max(1) as f64);
        let counts = |point: &dyn Fn(&Mark) -> [f64; 2]| {
            let points = Vec::from_iter(marks.iter().map(point));
            Vec::from_iter(self.times.iter().map(|&time| count_at(&points, time)))
        };
        let sent = self.slope(&counts(&|mark| [mark.sent_at, mark.sent]));
        let counts = counts(&|mark| [mark.arrived_at - clock, mark.arrived]);
        let arrived = self.slope(&counts);
        if let Some(first) = marks.iter().take_while(|mark| mark.sent == marks[0].sent).last() {
            let seconds = self.times[0] - (first.arrived_at - clock);
            self.head_start += counts[0] - first.arrived - arrived * seconds;
        }
        self.arrived.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        // A light flow has fewer marks than there are readings.
        let readings_a_mark =
            (1.0 / (sent * self.round)).clamp(1.0, self.times.len() as f64 / 4.0 + 1.0);
        self.by_place += edge_variance(arrived * self.round) / 2.0 * readings_a_mark;
        [sent, arrived]
    }

    /// The variance of the rate that arrived over all flows.
    pub(super) fn variance(&self) -> f64 {
        let scatter = bends(&self.arrived) / (self.times.len() - 2) as f64;
        // A few readings may lie close to a line by chance.
        scatter.max(self.by_place) / self.spread()
    }

    /// The deviation of that rate by [`TIMING`].
    pub(super) fn timing(&self) -> f64 {
        self.slope(&self.arrived) * TIMING / self.spread().sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rates and their error, of so many `flows` with 40 packets every 4 ms, of which 36 arrive. Each round is
    /// `late` by its number.
    fn read(flows: usize, late: impl Fn(u32) -> f64) -> ([f64; 2], f64) {
        let mark = |round: u32| {
            let (sent_at, sent) = (0.004 * f64::from(round), 40.0 * f64::from(round));
            Mark { sent_at, arrived_at: 7.0 + sent_at + late(round), sent, arrived: 0.9 * sent }
        };
        let (marks, mut readings) =
            (Vec::from_iter((0..25).map(mark)), Readings::over(0.008..0.088, 0.004));
        let rates = (0..flows).map(|_| readings.add(&marks, Some(7.0))).collect::<Vec<_>>()[0];
        (rates.map(f64::round), readings.variance().sqrt().hypot(readings.timing()))
    }

    #[test]
    fn a_queue_that_grows_holds_back_as_much_as_loss() {
        assert_eq!(read(1, |round| 0.0005 * f64::from(round)).0, [10_000.0, 8000.0]);
    }

    #[test]
    fn a_late_last_ack_moves_the_rate_little_and_by_less_than_its_error_says() {
        // From the first and the last ack alone, it would be 8,675.
        let ([_, arrived], error) = read(1, |round| if round == 22 { 0.003 } else { 0.0 });
        assert!(arrived > 8900.0 && 9000.0 - arrived < 2.0 * error, "{arrived} {error}");
    }

    #[test]
    fn jitter_that_flows_share_does_not_average_out() {
        let error = |flows| read(flows, |round| 0.002 * f64::from(round % 2)).1;
        assert!((error(16) / error(1) - 16.0).abs() < 0.01);
    }

    #[test]
    fn packets_that_wait_until_the_trial_is_over_add_nothing_to_it() {
        assert_eq!(read(1, |round| 0.1 - 0.0039 * f64::from(round)).0, [10_000.0, 0.0]);
    }
}
