//! What more flows have added to a target.

/// What a target delivered at its limit with one number of flows.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Stage {
    pub(super) flows: usize,
    pub(super) packets: f64,
    pub(super) seconds: f64,
}

impl Stage {
    pub(super) fn pps(&self) -> Option<f64> {
        (self.seconds > 0.0).then(|| self.packets / self.seconds)
    }
}

/// What the most flows delivered, over what half as many or fewer had.
pub(super) fn last_gain(stages: &[Stage]) -> Option<f64> {
    let flows = stages.iter().rfind(|stage| stage.seconds > 0.0)?.flows;
    let fewer = stages.iter().rposition(|stage| stage.seconds > 0.0 && 2 * stage.flows <= flows)?;
    let mean = |stages: &[Stage]| {
        let sum = |figure: fn(&Stage) -> f64| stages.iter().map(figure).sum::<f64>();
        sum(|stage| stage.packets) / sum(|stage| stage.seconds)
    };
    Some(mean(&stages[fewer + 1..]) / mean(&stages[..=fewer]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_is_measured_against_half_the_flows() {
        let gain = |rates: &[(usize, f64)]| {
            last_gain(
                &rates
                    .iter()
                    .map(|&(flows, packets)| Stage { flows, packets, seconds: 1.0 })
                    .collect::<Vec<_>>(),
            )
        };
        assert_eq!(gain(&[(1, 100.0), (9, 100.0), (17, 99.0), (20, 103.0)]), Some(1.01));
        assert_eq!(gain(&[(1, 100.0), (9, 900.0), (17, 1700.0), (20, 1800.0)]), Some(3.5));
        assert_eq!(gain(&[(2, 100.0), (3, 150.0)]), None);
    }
}
