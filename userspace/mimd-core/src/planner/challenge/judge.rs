//! Reads the challenge's trials. Targets go by their places among those that took part.

use crate::{control::Delivery, statistics::Share};

/// The standard deviations of a gain that are put down to chance: before loss is called unfair, and
/// before it is no longer called fair. A light target's true loss may be half as many above what it saw.
pub(super) const SURE: f64 = 4.0;
pub(super) const DOUBT: f64 = 2.0;
/// A gain must be this share of what was sent to count.
const LEAST_GAIN: f64 = 0.06;
/// What one packet fewer of a light target may make room for. Some packets cost a link more than others,
/// and a full queue has room for the small ones more often.
const ROOM_A_PACKET: f64 = 2.0;
/// A push that loses less did not fill a link clearly enough to show who else is on it.
const FULL: f64 = 0.08;
/// A target shows whether it is on a full link only if it would lose so many packets there.
const TELLING_LOSSES: f64 = 10.0;
/// Shares of the pusher's loss: under the first a target is off its link, and within the others on it.
const OFF_LINK: f64 = 0.15;
const ON_LINK: std::ops::Range<f64> = 0.4..1.8;

/// A link delivers the same whoever pushes, to within this share over all trials.
const SAME_TOTAL: f64 = 0.07;

/// What became of one target's packets in one trial.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Outcome {
    packets: f64,
    sent_pps: f64,
    /// The share that full links dropped, or that was still adding to a queue.
    shortfall: f64,
    background: f64,
}

impl Outcome {
    /// For a target that loses `background` whatever its load.
    pub(super) fn of(flows: impl Iterator<Item = Delivery>, background: f64) -> Self {
        let (mut packets, mut lost, mut sent_pps, mut stretched) = (0.0, 0.0, 0.0, 0.0);
        for flow in flows.filter(|flow| flow.sent > 0.0) {
            (packets, lost) = (packets + flow.sent, lost + flow.lost);
            sent_pps += flow.sent / flow.seconds;
            stretched += flow.sent * flow.receiver_seconds / flow.seconds;
        }
        let passed = (packets - lost) / f64::max(stretched, packets) / (1.0 - background);
        let shortfall = if packets > 0.0 { (1.0 - passed).clamp(0.0, 1.0) } else { 0.0 };
        Self { packets, sent_pps, shortfall, background }
    }

    /// The highest shortfall that is plausible at so many standard `deviations`.
    fn highest(self, deviations: f64) -> f64 {
        let all = Share { value: self.shortfall + self.background, samples: self.packets };
        all.highest(deviations) - self.background
    }

    fn lowest(self, deviations: f64) -> f64 {
        Share { value: self.shortfall, samples: self.packets }.lowest(deviations)
    }

    fn variance(self) -> f64 {
        ((self.shortfall + self.background) * self.packets + 1.0) / self.packets.powi(2)
    }
}

/// The two trials in which one group pushes: beside little, and beside much.
#[derive(Debug)]
pub(super) struct Pair {
    pub(super) pushes: Vec<bool>,
    pub(super) low: Vec<Outcome>,
    pub(super) high: Vec<Outcome>,
}

impl Pair {
    fn those(&self, push: bool) -> impl Iterator<Item = usize> {
        (0..self.pushes.len()).filter(move |&target| self.pushes[target] == push)
    }

    pub(super) fn was_counted(&self) -> bool {
        self.those(true)
            .any(|target| self.low[target].packets > 0.0 && self.high[target].packets > 0.0)
    }

    /// The pushers that gained more from the others' backing off than those others' losses and so many
    /// `deviations` of chance explain.
    pub(super) fn held_back_unfairly(&self, deviations: f64) -> Vec<usize> {
        // A light target relieves a link of no more loss than it met there, nor of more than it gave up.
        let relief = |light: usize, pusher: Outcome| {
            let (low, high) = (self.low[light], self.high[light]);
            let given_up = if high.packets > 0.0 { high.sent_pps } else { 3.0 * low.sent_pps };
            ROOM_A_PACKET * high.highest(deviations / 2.0).min(given_up / pusher.sent_pps)
        };
        let is_wronged = |&pusher: &usize| {
            let (low, high) = (self.low[pusher], self.high[pusher]);
            let noise = deviations * (low.variance() + high.variance()).sqrt();
            let mut unexplained = high.shortfall - low.shortfall - noise.max(LEAST_GAIN);
            low.packets > 0.0
                && high.packets > 0.0
                && unexplained > 0.0
                && self.those(false).all(|light| {
                    unexplained -= relief(light, high);
                    unexplained > 0.0
                })
        };
        self.those(true).filter(is_wronged).collect()
    }

    /// For each target, whether it is on the link that the push filled, if it tells. `Err` where some
    /// target is neither on it nor off it, and `Ok(None)` where no link was filled.
    fn on_link(&self) -> Result<Option<Vec<Option<bool>>>, ()> {
        let (lost, packets) =
            self.those(true).map(|target| self.high[target]).fold((0.0, 0.0), |sum, pusher| {
                (sum.0 + pusher.shortfall * pusher.packets, sum.1 + pusher.packets)
            });
        let loss = lost / f64::max(packets, 1.0);
        let is_on = |target: &Outcome| match target.shortfall / loss {
            _ if target.packets * loss < TELLING_LOSSES => Ok(None),
            ..OFF_LINK => Ok(Some(false)),
            share if ON_LINK.contains(&share) => Ok(Some(true)),
            // A light target has few packets, and a short queue drops them in runs.
            share if share > 1.0 && target.lowest(DOUBT) < ON_LINK.end * loss => Ok(Some(true)),
            _ => Err(()),
        };
        (loss >= FULL).then(|| self.high.iter().map(is_on).collect()).transpose()
    }
}

/// Whether the trials that filled a link delivered the `usual_pps` of the rule. Where several links are
/// full at once all targets may lose alike too, but the total then depends on who pushes.
pub(super) fn keep_the_total(pairs: &[Pair], usual_pps: f64) -> bool {
    let sum =
        |trial: &[Outcome], figure: fn(&Outcome) -> f64| trial.iter().map(figure).sum::<f64>();
    let delivered = |trial: &Vec<Outcome>| {
        let pps = sum(trial, |target| {
            target.sent_pps * (1.0 - target.shortfall) * (1.0 - target.background)
        });
        (pps < (1.0 - FULL) * sum(trial, |target| target.sent_pps)).then_some(pps)
    };
    let totals: Vec<f64> =
        pairs.iter().flat_map(|pair| [&pair.low, &pair.high]).filter_map(delivered).collect();
    totals.iter().sum::<f64>() >= (1.0 - SAME_TOTAL) * usual_pps * totals.len() as f64
}

/// The targets on each full link, if each target was shown to be on one and on no other.
pub(super) fn links(pairs: &[Pair]) -> Option<Vec<Vec<usize>>> {
    let rows: Vec<Option<Vec<Option<bool>>>> =
        pairs.iter().map(Pair::on_link).collect::<Result<_, _>>().ok()?;
    let (rows, targets): (Vec<_>, _) =
        (rows.into_iter().flatten().collect(), pairs.first()?.pushes.len());
    let everyone = || 0..targets;
    if rows.iter().flatten().all(|&is_on| is_on != Some(false)) {
        let all_told = everyone().all(|target| rows.iter().any(|row| row[target].is_some()));
        return all_told.then(|| vec![everyone().collect()]);
    }
    // Pushers of one group may fill different links, and a target that does not tell may be on two.
    if pairs.len() < targets || rows.iter().flatten().any(Option::is_none) {
        return None;
    }
    let mut links: Vec<Vec<usize>> = rows
        .iter()
        .map(|row| everyone().filter(|&target| row[target] == Some(true)).collect())
        .collect();
    links.sort();
    links.dedup();
    let on_one_each =
        everyone().all(|target| links.iter().filter(|link| link.contains(&target)).count() == 1);
    on_one_each.then_some(links)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Targets of 1000 packets a trial, of which `pusher` pushes, with their losses in both trials.
    fn pair(pusher: usize, low: &[f64], high: &[f64]) -> Pair {
        let outcomes = |losses: &[f64]| {
            losses
                .iter()
                .map(|&shortfall| Outcome {
                    packets: 1000.0,
                    sent_pps: 1e4,
                    shortfall,
                    background: 0.0,
                })
                .collect()
        };
        Pair {
            pushes: (0..low.len()).map(|target| target == pusher).collect(),
            low: outcomes(low),
            high: outcomes(high),
        }
    }

    #[test]
    fn a_gain_is_unfair_only_if_those_who_gave_way_lost_nothing() {
        let wronged = |high: [f64; 2]| pair(0, &[0.3, 0.0], &high).held_back_unfairly(SURE);
        assert_eq!(wronged([0.55, 0.0]), [0], "a queue each");
        assert!(wronged([0.45, 0.45]).is_empty(), "one queue");
        assert!(wronged([0.32, 0.0]).is_empty(), "a link each");
    }

    #[test]
    fn a_gain_that_chance_barely_explains_is_in_doubt() {
        let fair_queue = pair(0, &[0.32, 0.0], &[0.56, 0.055]);
        assert!(fair_queue.held_back_unfairly(SURE).is_empty());
        assert_eq!(fair_queue.held_back_unfairly(DOUBT), [0]);
        for fair in [[0.45, 0.45], [0.34, 0.0]] {
            assert!(pair(0, &[0.3, 0.0], &fair).held_back_unfairly(DOUBT).is_empty());
        }
    }

    #[test]
    fn a_total_that_falls_under_a_push_is_not_one_links() {
        let pairs = [pair(0, &[0.0; 2], &[0.3; 2])];
        assert!(keep_the_total(&pairs, 14_500.0) && !keep_the_total(&pairs, 16_000.0));
    }

    #[test]
    fn a_queue_that_grows_counts_as_loss() {
        let growing =
            Delivery { sent: 100.0, lost: 0.0, seconds: 0.1, receiver_seconds: 0.125, waited: 0.0 };
        assert!((Outcome::of([growing].into_iter(), 0.0).shortfall - 0.2).abs() < 1e-9);
    }

    #[test]
    fn background_loss_is_no_sign_of_a_full_link() {
        let lossy =
            Delivery { sent: 100.0, lost: 4.0, seconds: 0.1, receiver_seconds: 0.1, waited: 0.0 };
        assert!(Outcome::of([lossy].into_iter(), 0.04).shortfall < 1e-9);
    }

    #[test]
    fn links_are_found_only_where_no_target_is_on_two() {
        let found = |rows: [[f64; 3]; 3]| {
            links(&[0, 1, 2].map(|pusher| pair(pusher, &[0.0; 3], &rows[pusher])))
        };
        assert_eq!(found([[0.3; 3]; 3]), Some(vec![vec![0, 1, 2]]));
        assert_eq!(
            found([[0.3, 0.3, 0.0], [0.3, 0.3, 0.0], [0.0, 0.0, 0.6]]),
            Some(vec![vec![0, 1], vec![2]])
        );
        assert_eq!(
            found([[0.4, 0.2, 0.2], [0.3, 0.3, 0.0], [0.3, 0.0, 0.3]]),
            None,
            "a parking lot"
        );
        assert_eq!(
            found([[0.3, 0.3, 0.0], [0.3, 0.3, 0.0], [0.0; 3]]),
            None,
            "the last was never full"
        );
    }
}
