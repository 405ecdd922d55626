//! What `--max-delay` and `--gentle` ask of the rule: a goal under the cap, growth that does not overshoot it, and
//! little loss where no queue stands.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::settings::Settings;

/// The share of the cap at which a path of value 1 holds its rate.
const GOAL_SHARE: f64 = 0.3;
/// A short lag would make rates grow faster than a policer's bucket can be seen to run out.
const SHORTEST_LAG: f64 = 0.012;
/// A slow flow's has so many packets, up to so many seconds.
const LAG_PACKETS: f64 = 6.0;
const LONGEST_PACKET_LAG: f64 = 0.1;
/// The seconds in which a rate that nothing holds back grows by a factor of e. The longest keeps a run over a long
/// round trip from taking minutes, and there lets the first queue pass the cap for a moment.
const GROWTH_SECONDS: Range<f64> = 0.3..0.7;
/// The most that a gentle run is to lose.
const GENTLE_LOSS: f64 = 0.005;
/// This share of a cap on loss goes to holding a rate, and the rest to finding it.
const HOLDING_SHARE: f64 = 0.25;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Restraint {
    most_wait: f64,
    /// The loss at which a flow holds its rate where no queue stands, if that is capped.
    pub(super) most_loss: Option<f64>,
}

impl Restraint {
    /// No path is taken to be worth more, so that none waits for over three quarters of the cap.
    pub(crate) const MOST_VALUE: f64 = 2.5;

    pub(crate) fn of(settings: &Settings) -> Option<Self> {
        let most_loss = Self::loss_cap(settings).map(|most| HOLDING_SHARE * most);
        Some(Self { most_wait: settings.delay_cap()?, most_loss })
    }

    /// The share of its packets that a run with a cap on delay may lose, if that is capped too.
    pub(crate) fn loss_cap(settings: &Settings) -> Option<f64> {
        settings.max_loss.into_iter().chain(settings.gentle.then_some(GENTLE_LOSS)).reduce(f64::min)
    }

    /// The longest that a path of value 1 may be steered to wait.
    pub(super) fn wait(self) -> f64 {
        GOAL_SHARE * self.most_wait
    }

    pub(super) fn lag(lag: f64) -> f64 {
        lag.max(SHORTEST_LAG)
    }

    /// The least lag for flows of `pps`. Their goal is then two packets, where the cap allows as much.
    pub(crate) fn lag_at(pps: f64) -> f64 {
        (LAG_PACKETS / pps).min(LONGEST_PACKET_LAG)
    }

    /// The seconds in which a flow with this feedback `cycle` may grow by a factor of e. Its queue then grows with the
    /// square of the time, from half the goal, where it is seen, for one cycle more.
    pub(super) fn growth_seconds(self, cycle: f64) -> f64 {
        let room = self.most_wait.sqrt() - (self.wait() / 2.0).sqrt();
        ((cycle / room).powi(2) / 2.0).clamp(GROWTH_SECONDS.start, GROWTH_SECONDS.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_over_a_round_trip_of_35_ms_stops_at_the_cap() {
        let gentle = Restraint::of(&Settings { gentle: true, ..Settings::default() }).unwrap();
        let seconds = gentle.growth_seconds(0.04);
        let seen_after = (seconds * gentle.wait()).sqrt();
        assert!(((seen_after + 0.04).powi(2) / (2.0 * seconds) - 0.005).abs() < 1e-12);
    }
}
