//! Load that a far end sent on our orders, and reports on itself.

use super::{DISTURBED, FlowControl, Moment, shedding_as_loss};
use crate::{control::Shortfall, ledger::Bin};

/// What a far end says of a flow as it begins a round. Orders that were lost or late make this differ
/// from the quotas, and that difference is no loss.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Departure {
    /// Packets of all earlier rounds that it sent.
    pub packets: f64,
    /// When the round began there, in seconds on its clock.
    pub clock: f64,
    /// What it was ordered to send lately, and did not.
    pub shortfall: Shortfall,
}

impl FlowControl {
    /// Puts `departure` in place of what the rounds before `round` were to send. Returns how long those
    /// lasted at the far end, where that is known.
    pub(super) fn restate(
        &mut self,
        round: u64,
        departure: Departure,
        moment: &Moment,
    ) -> Option<f64> {
        let is_first = self.in_flight.is_first(round);
        let rounds = self.in_flight.before(round);
        if rounds.is_empty() && !is_first {
            return None;
        }
        let earlier = self.departure.replace(departure);
        let sent = departure.packets - earlier.map_or(0.0, |earlier| earlier.packets);
        let (ordered, count) = (rounds.iter().map(|sent| sent.packets).sum::<f64>(), rounds.len());
        let Shortfall { shed, stalled } = departure.shortfall;
        for round in rounds {
            let (start, index) = (round.end - round.seconds, self.record.plan.index);
            if round.packets > 0.0 && shed + stalled > 0.0 {
                let missed = Bin {
                    shed_seconds: (round.seconds * shed) as f32,
                    stalled_seconds: (round.seconds * stalled) as f32,
                    ..Bin::default()
                };
                self.record.ledger.add(start, round.end, &missed);
                if let Some(trials) = &moment.trials {
                    trials.miss(start..round.end, departure.shortfall, Some(index));
                }
                round.kept *= 1.0 - shedding_as_loss(shed) as f32;
                round.stalled = stalled as f32;
                round.trial.take_if(|_| shed + stalled >= f64::from(DISTURBED));
            }
            let share = if ordered > 0.0 { round.packets / ordered } else { 1.0 / count as f64 };
            self.record.totals.sent += sent * share - round.packets;
            round.packets = sent * share;
        }
        earlier.map(|earlier| departure.clock - earlier.clock).filter(|&seconds| seconds > 0.0)
    }
}
