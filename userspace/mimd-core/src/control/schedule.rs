//! Figure 1's update rule, and how its parameters change over a run.

use crate::plan::Settings;

/// How epsilon and beta are chosen.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Schedule {
    /// Epsilon starts high, so that rates grow and sort themselves quickly, and ends low, so that
    /// they settle near the optimum.
    Falling,
    /// The paper's protocol, which Theorem 1 covers.
    Constant {
        /// A path settles where its loss is epsilon times its value.
        epsilon: f64,
        /// How much of its loss a path takes off its rate.
        beta: f64,
    },
    /// The paper's special case: for each packet received, send 1 + epsilon.
    OnePlusEpsilon(f64),
}

const FALLING_BETA: f64 = 0.9;
const OPENING_EPSILON: f64 = 0.5;
const MOST_LOSS: f64 = 0.7;
/// Where in the run the opening ends, and the low-load phase begins.
pub(super) const OPENING_ENDS: f64 = 0.12;

/// Epsilon at points of the run; it falls geometrically between them. The slow middle stretch
/// gives the upper bound its samples, and the last one the rates.
const EPSILONS: [(f64, f64); 4] =
    [(OPENING_ENDS, OPENING_EPSILON), (0.2, 0.16), (0.62, 0.09), (0.75, 0.02)];
/// Where in the run the probing floor fades out.
const PROBING_FADES: (f64, f64) = (0.5, 0.62);

/// The parameters of one update.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rule {
    pub(crate) epsilon: f64,
    pub(crate) beta: f64,
    /// What the default schedule adds to the paper's rule.
    probing: Option<Probing>,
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
}

impl Rule {
    /// The rule in force at `time`. It depends on nothing else: a path with a larger epsilon than
    /// the others would take their share.
    pub(crate) fn at(settings: &Settings, time: f64) -> Self {
        let constant = |epsilon: f64, beta: f64| Self { epsilon, beta, probing: None };
        match settings.schedule {
            Schedule::Constant { epsilon, beta } => constant(epsilon, beta),
            // alpha = epsilon and beta = 1 + epsilon, which settles at a loss of alpha / beta.
            Schedule::OnePlusEpsilon(extra) => constant(extra / (1.0 + extra), 1.0 + extra),
            Schedule::Falling => {
                let progress = time / settings.duration;
                let highest = settings.max_loss.unwrap_or(1.0);
                let (fading, faded) = PROBING_FADES;
                Self {
                    epsilon: falling_epsilon(progress).min(highest),
                    beta: FALLING_BETA,
                    probing: Some(Probing {
                        opening_loss: OPENING_EPSILON.min(highest),
                        most_loss: MOST_LOSS.min(highest),
                        is_opening: progress < OPENING_ENDS,
                        strength: ((faded - progress) / (faded - fading)).clamp(0.0, 1.0),
                        sampling_seconds: 0.4 * settings.duration,
                    }),
                }
            }
        }
    }

    /// Figure 1: `1 + alpha - beta * lsr`. Alpha is beta times the loss at which the path settles.
    pub(super) fn factor(self, path: PathState, lsr: f64) -> f64 {
        (1.0 + self.beta * (self.settles_at(path) - lsr)).max(0.0)
    }

    /// The next rate, from the one that Figure 1 gives and the last round's.
    ///
    /// With a delay of tau, Figure 1 runs tau + 1 interleaved sequences of rates. A queue lets them
    /// drift apart, until every other round leaves a link idle. The default schedule ties them.
    pub(super) fn blend(self, next: f64, last: f64) -> f64 {
        if self.probing.is_some() { next + 0.2 * (last - next) } else { next }
    }

    /// In the paper this is `epsilon * value`. The probing floor multiplies it by `1 + k / rate`.
    ///
    /// A path then keeps a small rate only where its loss is well above the others', which a few
    /// samples can show, and keeps more the nearer it is to a tie. A larger `k` shrinks the upper
    /// bound's sampling error but adds to the packets lost; their sum is smallest where `k` grows
    /// with the square root of the mean rate, and changes little with the factor before that.
    fn settles_at(self, path: PathState) -> f64 {
        let plain = self.epsilon * path.value;
        let Some(probing) = self.probing else { return plain };
        let floored = if probing.is_opening {
            // Rates even out, so that the low-load phase has samples on every path.
            probing.opening_loss * (1.0 + path.mean_rate / path.rate) / 2.0
        } else {
            let k = 4.0 * (path.mean_rate / (plain * probing.sampling_seconds)).sqrt();
            plain * (1.0 + probing.strength * k.min(path.mean_rate / 4.0) / path.rate)
        };
        // A path that nothing holds back takes no other path's share by growing.
        let least = if path.held_back { 0.0 } else { probing.opening_loss };
        // A slow path among fast ones must not be flooded for the sake of samples.
        floored.clamp(least, probing.most_loss)
    }
}

fn falling_epsilon(progress: f64) -> f64 {
    let (passed, ahead) = EPSILONS.split_at(EPSILONS.partition_point(|&(at, _)| at <= progress));
    let Some(&(from, high)) = passed.last() else { return OPENING_EPSILON };
    let Some(&(to, low)) = ahead.first() else { return high };
    high * (low / high).powf((progress - from) / (to - from))
}
