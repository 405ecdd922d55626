//! Figure 1's update rule, and how its parameters change over a run.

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
}

const FALLING_BETA: f64 = 0.9;
const FIRST_EPSILON: f64 = 0.5;
const LAST_EPSILON: f64 = 0.02;
const FALL_BEGINS: f64 = 0.1;
const FALL_ENDS: f64 = 0.75;

impl Schedule {
    /// The rule in force once `progress`, from 0 to 1, of the run has passed. It depends on
    /// nothing else: a path with a larger epsilon than the others would take their share.
    pub(crate) fn at(self, progress: f64) -> Rule {
        match self {
            Self::Constant { epsilon, beta } => Rule { epsilon, beta, opening_alpha: None },
            Self::Falling => {
                let fallen = ((progress - FALL_BEGINS) / (FALL_ENDS - FALL_BEGINS)).clamp(0.0, 1.0);
                Rule {
                    epsilon: 1.0 / ((1.0 - fallen) / FIRST_EPSILON + fallen / LAST_EPSILON),
                    beta: FALLING_BETA,
                    opening_alpha: Some(FIRST_EPSILON * FALLING_BETA),
                }
            }
        }
    }
}

/// The parameters of one update.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rule {
    pub(crate) epsilon: f64,
    pub(crate) beta: f64,
    /// Alpha for a path that has never lost a packet, and so takes no other path's share.
    opening_alpha: Option<f64>,
}

impl Rule {
    /// Figure 1: `1 + alpha - beta * lsr`, with `alpha = epsilon * beta * value`.
    pub(crate) fn factor(self, value: f64, lsr: f64, ever_lost: bool) -> f64 {
        let opening = self.opening_alpha.filter(|_| !ever_lost);
        1.0 + opening.unwrap_or(self.epsilon * self.beta * value) - self.beta * lsr
    }
}
