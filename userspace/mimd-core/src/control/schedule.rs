//! How the rule's parameters change over a run, and what the default schedule wraps around it.

use crate::{
    additions::{Addition, Additions},
    rule::Rule,
    settings::{Schedule, Settings},
};

const FALLING_BETA: f64 = 0.9;
const OPENING_EPSILON: f64 = 0.5;
const MOST_LOSS: f64 = 0.7;
/// Where in the run the opening ends, and the low-load phase begins.
pub(crate) const OPENING_ENDS: f64 = 0.12;
/// Where paths have sorted themselves, and epsilon begins its last fall.
const SORTING_ENDS: f64 = 0.62;

/// Epsilon at points of the run; it falls geometrically between them. The slow middle stretch
/// gives the upper bound its samples, and the last one the rates.
const EPSILONS: [(f64, f64); 4] =
    [(OPENING_ENDS, OPENING_EPSILON), (0.2, 0.16), (SORTING_ENDS, 0.09), (0.75, 0.02)];
/// Where in the run the probing floor fades out.
const PROBING_FADES: (f64, f64) = (0.5, SORTING_ENDS);

/// The share of the last round's rate in the next one's.
const BLEND: f64 = 0.2;
/// A path that nothing holds back doubles at least this often, as far as [`MOST_LOSS`] allows.
const DOUBLING_SECONDS: f64 = 0.4;
/// A path that has a slow link to itself must not flood it, however fast the others are.
const MOST_EVENING: f64 = 4.0;
/// The share of the run in which the upper bound gathers its samples.
const SAMPLING_SHARE: f64 = 0.4;

/// The rule as it stands at one time of a run.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ScheduledRule {
    pub(crate) rule: Rule,
    /// What the default schedule adds to the paper's rule.
    probing: Option<Probing>,
    additions: Additions,
}

/// Keeps enough packets on every path to measure it.
#[derive(Debug, Clone, Copy)]
struct Probing {
    /// The loss at which every path settles during the opening.
    opening_loss: f64,
    /// The most at which any path does.
    most_loss: f64,
    is_opening: bool,
    /// How much of the probing floor is in force, from 0 to 1.
    strength: f64,
    /// The seconds over which the upper bound gathers its samples.
    sampling_seconds: f64,
}

/// What a path's update depends on besides its loss.
#[derive(Debug, Clone, Copy)]
pub(super) struct PathState {
    pub(super) value: f64,
    pub(super) rate: f64,
    /// The mean delivered rate of the paths beside it.
    pub(super) mean_rate: f64,
    /// It has lost packets in the network, or our own limits cut this round.
    pub(super) held_back: bool,
    /// Its feedback delay without queues.
    pub(super) round_trip: f64,
}

impl ScheduledRule {
    /// The rule in force at `time`. It depends on nothing else: a path with a larger epsilon than
    /// the others would take their share.
    pub(crate) fn at(settings: &Settings, time: f64) -> Self {
        let (rule, probing) = match settings.schedule {
            Schedule::Constant { epsilon, beta } => (Rule { epsilon, beta }, None),
            Schedule::OnePlusEpsilon(extra) => (Rule::one_plus(extra), None),
            Schedule::Falling => {
                let progress = time / settings.scheduled_seconds();
                let highest = settings.epsilon_cap().unwrap_or(1.0);
                let (fading, faded) = PROBING_FADES;
                let probing = Probing {
                    opening_loss: OPENING_EPSILON.min(highest),
                    most_loss: MOST_LOSS.min(highest),
                    is_opening: progress < OPENING_ENDS,
                    strength: ((faded - progress) / (faded - fading)).clamp(0.0, 1.0),
                    sampling_seconds: SAMPLING_SHARE * settings.duration,
                };
                let epsilon = falling_epsilon(progress).min(highest);
                (Rule { epsilon, beta: FALLING_BETA }, Some(probing))
            }
        };
        Self { rule, probing, additions: settings.additions }
    }

    /// Figure 1, for a path that is taken to be worth as much as makes it settle where it should.
    pub(super) fn next_rate(self, path: PathState, lsr: f64) -> f64 {
        self.rule.next_rate(path.rate, self.settles_at(path) / self.rule.epsilon, lsr)
    }

    /// The next rate, from the one that Figure 1 gives and the last round's.
    ///
    /// With a delay of tau, Figure 1 runs tau + 1 interleaved sequences of rates. A queue lets them
    /// drift apart, until every other round leaves a link idle. The default schedule ties them.
    pub(super) fn blend(self, next: f64, last: f64) -> f64 {
        let blends = self.probing.is_some() && self.additions.has(Addition::Blending);
        if blends { next + BLEND * (last - next) } else { next }
    }

    /// The highest price that a path with this `round_trip` may grow towards while nothing holds it back.
    pub(super) fn most_aim(self, round_trip: f64) -> f64 {
        self.probing.map_or(0.0, |probing| probing.free_growth(round_trip) / self.rule.beta)
    }

    /// What a path of `value` is taken to be worth where delay is a price. In the opening rates even out, so
    /// that the low-load phase has samples of every path's base delay and background loss.
    pub(super) fn value_now(self, value: f64, rate: f64, mean_rate: f64) -> f64 {
        let evens_out = self.probing.is_some_and(|probing| probing.is_opening)
            && self.additions.has(Addition::EvenOpening);
        if evens_out { 1.0_f64.midpoint(mean_rate / rate).min(MOST_EVENING) } else { value }
    }

    /// Whether a surge of loss counts only once a second ack has shown it. The opening causes its own.
    pub(super) fn waits_out_surges(self) -> bool {
        self.probing.is_some_and(|probing| !probing.is_opening)
            && self.additions.has(Addition::SkippedStalls)
    }

    /// Whether paths have sorted themselves, so that none loses much to another, and rates grow slowly.
    pub(super) fn is_settling(self) -> bool {
        self.probing.is_some_and(|probing| probing.strength == 0.0)
    }

    /// The loss at which `path` holds its rate. In the paper this is `epsilon * value`.
    fn settles_at(self, path: PathState) -> f64 {
        let (plain, has) =
            (self.rule.epsilon * path.value, |addition| self.additions.has(addition));
        let Some(probing) = self.probing else { return plain };
        let loss = if probing.is_opening && has(Addition::EvenOpening) {
            // Rates even out, so that the low-load phase has samples on every path.
            probing.opening_loss * (1.0 + path.mean_rate / path.rate) / 2.0
        } else if has(Addition::ProbingFloor) {
            plain * (1.0 + probing.floor(plain, path.mean_rate) / path.rate)
        } else {
            plain
        };
        // A path that nothing holds back takes no other path's share by growing.
        let is_free = !path.held_back && has(Addition::FreeGrowth);
        // A slow path among fast ones must not be flooded for the sake of samples.
        let loss = loss.min(probing.most_loss);
        if is_free { loss.max(probing.free_growth(path.round_trip) / self.rule.beta) } else { loss }
    }
}

impl Probing {
    /// The share by which a path grows in an update while nothing holds it back. Over a long round
    /// trip it has few updates, and so takes larger ones, unless loss is capped.
    fn free_growth(self, round_trip: f64) -> f64 {
        let usual = self.opening_loss * FALLING_BETA;
        let fastest = 1.0 / (1.0 - self.most_loss) - 1.0;
        let in_time = ((round_trip / DOUBLING_SECONDS).exp2() - 1.0).min(fastest);
        if self.most_loss < MOST_LOSS { usual } else { usual.max(in_time) }
    }

    /// The rate `k` for which a path at rate `x` settles at a loss of `plain * (1 + k / x)`.
    ///
    /// A path then keeps a small rate only where its loss is well above the others', which a few
    /// samples can show, and keeps more the nearer it is to a tie. A larger `k` shrinks the upper
    /// bound's sampling error but adds to the packets lost; their sum is smallest where `k` grows
    /// with the square root of the mean rate, and changes little with the factor before that.
    fn floor(self, plain: f64, mean_rate: f64) -> f64 {
        let k = 4.0 * (mean_rate / (plain * self.sampling_seconds)).sqrt();
        self.strength * k.min(mean_rate / 4.0)
    }
}

fn falling_epsilon(progress: f64) -> f64 {
    let (passed, ahead) = EPSILONS.split_at(EPSILONS.partition_point(|&(at, _)| at <= progress));
    let Some(&(from, high)) = passed.last() else { return OPENING_EPSILON };
    let Some(&(to, low)) = ahead.first() else { return high };
    high * (low / high).powf((progress - from) / (to - from))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATH: PathState = PathState {
        value: 1.0,
        rate: 1000.0,
        mean_rate: 1000.0,
        held_back: true,
        round_trip: 0.01,
    };

    fn at(time: f64) -> ScheduledRule {
        ScheduledRule::at(&Settings::default(), time)
    }

    #[test]
    fn epsilon_falls_geometrically_between_its_points() {
        assert_eq!([0.0, 0.2, 0.62, 0.9].map(falling_epsilon), [0.5, 0.16, 0.09, 0.02]);
        // Halfway from 0.16 to 0.09.
        assert!((falling_epsilon(0.41) - 0.12).abs() < 1e-12);
    }

    #[test]
    fn the_opening_evens_rates_out_whatever_their_values() {
        let loss = |rate| at(0.5).settles_at(PathState { value: 0.1, rate, ..PATH });
        assert_eq!([4000.0, 1000.0, 100.0].map(loss), [0.3125, 0.5, MOST_LOSS]);
    }

    #[test]
    fn the_floor_favours_a_slow_path_until_it_fades() {
        // k = 4 * sqrt(6400 / (0.16 * 4)) = 400.
        let slow = PathState { rate: 400.0, mean_rate: 6400.0, ..PATH };
        assert!((at(2.0).settles_at(slow) - 0.32).abs() < 1e-12);
        assert_eq!(at(9.0).settles_at(slow), 0.02);
    }

    #[test]
    fn a_path_that_never_lost_grows_as_in_the_opening_unless_loss_is_capped() {
        let free = PathState { held_back: false, ..PATH };
        assert!((at(9.0).next_rate(free, 0.0) - 1450.0).abs() < 1e-9);
        let capped = Settings { max_loss: Some(0.1), ..Settings::default() };
        assert!((ScheduledRule::at(&capped, 9.0).next_rate(free, 0.0) - 1090.0).abs() < 1e-9);
    }

    #[test]
    fn with_its_additions_off_the_schedule_is_the_papers_rule() {
        let all_off =
            |additions: Additions, &(addition, _): &(Addition, &str)| additions.without(addition);
        let additions = Addition::ALL.iter().fold(Additions::default(), all_off);
        let path = PathState { value: 0.5, rate: 10.0, held_back: false, ..PATH };
        for time in [0.5, 3.0, 9.0] {
            let plain = ScheduledRule::at(&Settings { additions, ..Settings::default() }, time);
            let next = plain.blend(plain.next_rate(path, 0.1), 99.0);
            assert!((next - plain.rule.next_rate(10.0, 0.5, 0.1)).abs() < 1e-12);
        }
    }
}
