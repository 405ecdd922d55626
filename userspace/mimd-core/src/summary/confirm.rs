//! Replays the rates that a run found, to find the highest scale of them that loses nothing.

use super::{Observed, window::Timeline};
use crate::{
    ledger::{FlowRecord, Totals},
    plan::{FlowPlan, Settings},
    result::{Confirmation, Trial},
};

/// The search ends when the scale is known to within this.
const RESOLUTION: f64 = 0.005;

/// A trial in which the sender fell short of this share of its packets shows nothing.
const LEAST_SENT: f64 = 0.98;

impl Observed {
    /// Does what [`Settings::confirm`] asks for. `replay` sends the given flows, which are those of
    /// the run in their order, or returns `None` if it was cut short. `tried` hears of each trial.
    pub fn confirm(
        &mut self,
        mut replay: impl FnMut(&[FlowPlan], &Settings) -> Option<Vec<FlowRecord>>,
        mut tried: impl FnMut(Trial),
    ) {
        if !self.settings.confirm {
            return;
        }
        self.align();
        let span = Timeline::new(self).settled_end();
        let found: Vec<(FlowPlan, f64)> =
            self.flows.iter().map(|flow| (flow.plan, span.delivered_pps(flow))).collect();
        let duration = (self.settings.duration / 5.0).clamp(0.5, 60.0);
        let settings = Settings { duration, max_rate: None, replay: true, ..self.settings };

        let mut trials = Vec::new();
        let outcome = self.obstacle().map_or(Ok(()), Err).and_then(|()| {
            search(|scale| {
                let fixed = |&(plan, rate): &(FlowPlan, f64)| FlowPlan {
                    fixed: Some(rate * scale),
                    start: 0.0,
                    stop: f64::INFINITY,
                    ..plan
                };
                let records = replay(&found.iter().map(fixed).collect::<Vec<_>>(), &settings)
                    .ok_or("the replay was interrupted")?;
                if records.iter().any(|flow| flow.silent_from.is_some()) {
                    return Err("a target stopped answering");
                }
                let Totals { sent, lost, .. } = records.iter().map(|flow| flow.totals).sum();
                let trial = Trial {
                    scale,
                    sent_packets: sent.round() as u64,
                    lost_packets: lost.round() as u64,
                };
                trials.push(trial);
                tried(trial);
                let planned: f64 = found.iter().map(|(_, rate)| rate * scale * duration).sum();
                Ok(trial.lost_packets == 0 && sent + found.len() as f64 >= LEAST_SENT * planned)
            })
        });
        // What was really sent counts, in case the sender was held up.
        let passed = trials.iter().find(|trial| Ok(trial.scale) == outcome);
        let no_drop_pps = passed.map(|trial| trial.sent_packets as f64 / duration);
        self.confirmation = Some(Confirmation {
            scale: outcome.ok(),
            no_drop_pps,
            no_drop_bps: no_drop_pps.map(|pps| pps * settings.frame_size.bits()),
            reason: outcome.err().map(String::from),
            trial_s: duration,
            trials,
        });
    }

    fn obstacle(&self) -> Option<&'static str> {
        if self.interrupted {
            Some("the run was interrupted")
        } else if self.flows.is_empty() || self.flows.iter().any(|flow| flow.silent_from.is_some())
        {
            Some("a target did not answer")
        } else if self.flows.iter().any(|flow| flow.background.lost > 1.0) {
            Some("a path loses packets whatever the load")
        } else {
            None
        }
    }
}

/// Steps down from 1 in growing steps, since the answer is usually near it, and then bisects. It
/// never goes above 1, where a deep queue could hide an overload for the length of a trial.
fn search(mut passes: impl FnMut(f64) -> Result<bool, &'static str>) -> Result<f64, &'static str> {
    let (mut low, mut high) = (1.0_f64, 1.0_f64);
    while !passes(low)? {
        (low, high) = (1.0 - (2.0 * (1.0 - low)).max(2.0 * RESOLUTION), low);
        if low <= 0.0 {
            return Err("even a third of the rates could not be sent without loss");
        }
    }
    while high - low > RESOLUTION * 1.01 {
        let middle = low.midpoint(high);
        if passes(middle)? {
            low = middle;
        } else {
            high = middle;
        }
    }
    Ok(low)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_the_highest_scale_that_passes() {
        for limit in [1.2, 0.997, 0.9, 0.4] {
            let found = search(|scale| Ok(scale <= limit)).unwrap();
            assert!(found <= limit && found >= limit.min(1.0) - 0.0051, "{limit}: {found}");
        }
        assert!(search(|_| Ok(false)).is_err());
    }
}
