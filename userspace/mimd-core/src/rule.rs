//! The paper's Figure 1, whole.
//!
//! Time runs in rounds. A path has a value in (0, 1], and hears of a round's loss `tau` rounds
//! later. Each round it sends
//!
//! ```text
//! sent(t) = sent(t - 1 - tau) * (1 + alpha - beta * lsr(t - 1 - tau))
//! alpha   = epsilon * beta * value
//! ```
//!
//! packets, where `lsr` is the share of that earlier round's packets that was lost. So its rate
//! holds where it loses `epsilon * value`, and a path that crosses more full links than it is worth
//! fades. All that [`crate::control`] adds to this changes only what goes into these formulas, or
//! what is done with their result.

/// The rule's two parameters.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Rule {
    /// The loss at which a path of value 1 holds its rate.
    pub(crate) epsilon: f64,
    /// How much of its loss a path takes off its rate.
    pub(crate) beta: f64,
}

impl Rule {
    /// The paper's special case: for each packet received, send `1 + extra`.
    pub(crate) fn one_plus(extra: f64) -> Self {
        Self { epsilon: extra / (1.0 + extra), beta: 1.0 + extra }
    }

    /// The share by which a path of `value` grows in an update without loss.
    pub(crate) fn alpha(self, value: f64) -> f64 {
        self.epsilon * self.beta * value
    }

    /// The rate that follows from a round in which a path of `value` was sent at `rate`.
    pub(crate) fn next_rate(self, rate: f64, value: f64, lsr: f64) -> f64 {
        rate * (1.0 + self.alpha(value) - self.beta * lsr).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_grows_without_loss_and_holds_at_epsilon_times_its_value() {
        let rule = Rule { epsilon: 0.5, beta: 0.5 };
        assert_eq!(rule.next_rate(1000.0, 1.0, 0.0), 1250.0);
        assert_eq!(rule.next_rate(1000.0, 0.5, 0.25), 1000.0);
        assert_eq!(rule.next_rate(1000.0, 1.0, 1.0), 750.0);
    }

    #[test]
    fn the_special_case_multiplies_what_arrived() {
        // 800 of 1000 arrived.
        assert!((Rule::one_plus(0.25).next_rate(1000.0, 1.0, 0.2) - 1000.0).abs() < 1e-9);
        assert_eq!(Rule::one_plus(0.25).next_rate(1000.0, 0.1, 1.0), 0.0);
    }
}
