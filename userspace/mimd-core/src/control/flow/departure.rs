//! Load that a far end sent on our orders, and reports on itself.

use super::{FlowControl, Moment, shedding_as_loss};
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
        // A far end that has missed the last orders goes on past the end, and that is no part of any rate.
        let has_ended = rounds.last().is_some_and(|last| last.follows_load(moment.closing));
        let overrun = if has_ended { (sent - ordered).max(0.0) } else { 0.0 };
        for (place, round) in rounds.iter_mut().enumerate() {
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
            }
            let share = if ordered > 0.0 { round.packets / ordered } else { 1.0 / count as f64 };
            let packets = (sent - overrun) * share + if place + 1 == count { overrun } else { 0.0 };
            self.record.totals.sent += packets - std::mem::replace(&mut round.packets, packets);
        }
        earlier.map(|earlier| departure.clock - earlier.clock).filter(|&seconds| seconds > 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        control::{Ack, Controller},
        plan::plan_flows,
        settings::{Direction, Settings},
        summary::Observed,
        target::parse_targets,
    };

    #[test]
    fn load_that_goes_on_past_the_end_counts_in_the_totals_and_in_no_rate() {
        let loads = [parse_targets("198.19.0.1 rate=1kpps").unwrap().remove(0).load];
        let settings =
            Settings { duration: 2.0, direction: Direction::Reverse, ..Settings::default() };
        let plans = plan_flows(&loads, &settings, 1).unwrap();
        let (mut controller, mut now) =
            (Controller::for_workers(&plans, &settings, 0.0).remove(0), 0.0);
        while let Some(round) = controller.begin_round(now) {
            let sent = controller.quotas()[0].packets();
            controller.end_round([sent], Shortfall::default());
            now = round.end();
            // The orders of a tenth of a second are lost, and with them the one that ends the load.
            if !(1.975..2.075).contains(&round.start) {
                let (packets, clock) = ((1000.0 * round.start.min(2.08)).round(), round.start);
                let ack = Ack { round: round.number, delivered: packets, clock };
                controller.arrived(0, ack, Departure { packets, clock, ..Departure::default() });
            }
        }
        let mut observed = Observed::new(settings, loads.map(Into::into).into());
        (observed.flows, observed.elapsed) = (controller.finish(), 2.0);
        let result = observed.summarize();
        assert_eq!((result.packets.sent, result.packets.delivered), (2080, 2080));
        let rates = [result.rates.sent_pps, result.rates.delivered_pps];
        assert_eq!(rates.map(f64::round), [1000.0; 2]);
    }
}
