//! How long a round lasts.

use crate::settings::{Direction, Settings};

const USUAL: f64 = 0.01;
const SHORTEST: f64 = 0.002;
const LONGEST: f64 = 0.25;
const IN_TRIALS: f64 = 0.004;
/// In a mesh all hosts' trials must have the same rounds, and their acks share links with load.
pub(crate) const MESH_ROUND: f64 = 0.01;
/// The same for a worker that cannot keep up. Its run measures no network, and so needs fewer updates.
const LONGEST_OVERLOADED: f64 = 0.5;
/// There, a flow with few packets asks for an ack this rarely. Its consent outlasts the loss of one.
const LONGEST_UNACKED: f64 = 1.0;
/// Packets of an average flow in a round: more than is needed, and too few.
const PLENTY: f64 = 200.0;
const FEWEST: f64 = 40.0;
/// The same where delay is a price. The goal for a queue grows with the round, and must fit a short one.
const PRICED: f64 = 24.0;
/// Under a cap on delay rounds are this short whatever the rate, since a packet's place in its round blurs its delay.
const RESTRAINED: f64 = 0.003;
/// There, a flow may fade to this share of an average one.
const FADED: f64 = 0.01;
/// A round's 16th packet is acked too, so somewhat longer rounds save no acks.
const ONE_ACK: f64 = 14.0;
/// The floor of one packet a round and flow adds up to no more than this at the start.
const OPENING_RATE: f64 = 100e3;

/// A round has this long for each of a worker's flows, whose update then takes a small part of it.
const SECONDS_A_FLOW: f64 = 4e-6;
/// The same where each flow gets an order, which crosses the kernel's stack at both ends.
const SECONDS_AN_ORDER: f64 = 25e-6;

/// What a worker's active flows have measured.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Averages {
    /// How many there are.
    pub(super) flows: f64,
    /// The mean of their delivered rates.
    pub(super) mean_rate: f64,
    /// The longest of their feedback delays.
    pub(super) delay: f64,
    /// Whether they are losing packets at full links.
    pub(super) congested: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct RoundLength {
    pub(super) seconds: f64,
    duration: f64,
    seconds_a_flow: f64,
    /// The least that an overloaded sender asks for.
    relief: f64,
    has_goal: bool,
    is_restrained: bool,
    is_mesh: bool,
    mean_rate: f64,
    /// Its length under the rule, while that is paused.
    ruled: Option<f64>,
}

/// The ledgers' single-precision sums stay exact to 0.1% over this many rounds.
const MOST_ROUNDS: f64 = 1e6;

impl RoundLength {
    pub(super) fn new(flows: usize, rtt: f64, settings: &Settings) -> Self {
        let Settings { duration, direction, .. } = *settings;
        let seconds_a_flow =
            if direction == Direction::Reverse { SECONDS_AN_ORDER } else { SECONDS_A_FLOW };
        Self {
            seconds: (rtt / if settings.delay_cap().is_some() { 32.0 } else { 8.0 })
                .max(flows as f64 / OPENING_RATE)
                .max(flows as f64 * seconds_a_flow)
                .max(duration / MOST_ROUNDS)
                .clamp(USUAL, LONGEST),
            duration,
            seconds_a_flow,
            relief: 0.0,
            has_goal: settings.has_goal,
            is_restrained: settings.delay_cap().is_some(),
            is_mesh: settings.is_mesh,
            mean_rate: f64::INFINITY,
            ruled: None,
        }
    }

    /// Each flow's round costs the sender an update and an ack. Where it `shed` packets, and those
    /// are spread over few, longer rounds let it send more.
    pub(super) fn note_shedding(&mut self, shed: bool) {
        self.relief = if shed { 1.25 * self.seconds } else { 0.95 * self.relief };
    }

    /// Fast flows get short rounds, and so more updates. Slow ones get long rounds, so that the
    /// floor stays a small part of the load. Rounds far shorter than the delay would gain nothing.
    pub(super) fn follow(&mut self, averages: Averages) {
        if averages.mean_rate <= 0.0 {
            return;
        }
        let time_for = |packets: f64| packets / averages.mean_rate;
        let enough_rounds = (self.duration / 200.0).max(time_for(8.0));
        let (plenty, fewest) = if self.has_goal { (PRICED, PRICED) } else { (PLENTY, FEWEST) };
        self.mean_rate = averages.mean_rate;
        let for_rate = USUAL.min(time_for(plenty)).max(time_for(fewest).min(enough_rounds));
        // Low rates mean a slow network only once it drops packets.
        let for_rate = for_rate.min(if averages.congested {
            self.seconds * 1.05
        } else {
            self.seconds.max(USUAL)
        });
        let for_updates = averages.flows * self.seconds_a_flow;
        let for_relief = self.relief.min(time_for(ONE_ACK).max(2.0 * for_updates));
        let for_both = if self.is_restrained {
            for_rate.min(RESTRAINED).max(averages.delay / 256.0)
        } else {
            for_rate.max(averages.delay / 32.0)
        };
        self.seconds = for_both
            .max(for_updates)
            .max(self.duration / MOST_ROUNDS)
            .clamp(SHORTEST, LONGEST)
            .max(for_relief.min(LONGEST_OVERLOADED));
    }

    /// In one of how many rounds a flow asks for an ack. Where rounds cannot grow until each has [`ONE_ACK`]'s
    /// packets, acks would otherwise cost an overloaded worker by its flows, and not by its rate.
    pub(super) fn rounds_an_ack(&self) -> u64 {
        let seconds = (ONE_ACK / self.mean_rate).min(LONGEST_UNACKED);
        if self.relief < self.seconds { 1 } else { ((seconds / self.seconds) as u64).max(1) }
    }

    /// Trials load few of so many `flows` at once, and are timed by their rounds, so those are short.
    pub(super) fn pause(&mut self, flows: usize) {
        let short = (flows as f64 * self.seconds_a_flow).max(self.relief).max(IN_TRIALS);
        let short = self.ruled.get_or_insert(self.seconds).min(short);
        self.seconds = if self.is_mesh { MESH_ROUND } else { short };
    }

    pub(super) fn resume(&mut self) {
        self.seconds = self.ruled.take().unwrap_or(self.seconds);
    }

    /// The lowest rate of a flow: a packet in every round, and enough of them to keep its consent. In the
    /// short rounds that delay asks for, that would be a large part of the load.
    pub(super) fn floor(&self) -> f64 {
        let faded = if self.has_goal { FADED * self.mean_rate } else { f64::INFINITY };
        faded.min(1.0 / self.seconds).max(1.0 / LONGEST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(rounds: usize, mean_rate: f64, congested: bool) -> f64 {
        let mut length = RoundLength::new(1, 0.0, &Settings::default());
        (0..rounds)
            .for_each(|_| length.follow(Averages { flows: 1.0, mean_rate, delay: 0.0, congested }));
        length.seconds
    }

    #[test]
    fn the_first_round_suits_the_round_trip_and_the_number_of_flows() {
        let first = |flows, rtt| RoundLength::new(flows, rtt, &Settings::default()).seconds;
        assert_eq!(
            [first(1, 0.0), first(1, 0.4), first(5000, 0.0), first(100_000, 0.0)],
            [0.01, 0.05, 0.05, 0.25]
        );
    }

    #[test]
    fn fast_flows_get_short_rounds_and_slow_ones_long_once_they_lose() {
        assert_eq!([after(1, 40e3, true), after(1, 1e6, true)], [0.005, SHORTEST]);
        assert_eq!([after(99, 1000.0, false), after(99, 1000.0, true)], [USUAL, 0.04]);
        assert_eq!(after(1, 1000.0, true), 0.0105);
    }

    #[test]
    fn an_overloaded_worker_lengthens_rounds_until_a_flow_fills_one_ack() {
        let mut length = RoundLength::new(1, 0.0, &Settings::default());
        for _ in 0..20 {
            length.note_shedding(true);
            length.follow(Averages { flows: 1.0, mean_rate: 200.0, delay: 0.0, congested: false });
        }
        assert_eq!(length.seconds, ONE_ACK / 200.0);
    }

    #[test]
    fn an_overloaded_worker_with_very_slow_flows_asks_for_an_ack_a_second() {
        let rounds = |mean_rate, shed| {
            let mut length = RoundLength::new(100_000, 0.0, &Settings::default());
            for _ in 0..20 {
                length.note_shedding(shed);
                length.follow(Averages { flows: 1e5, mean_rate, ..Averages::default() });
            }
            length.rounds_an_ack()
        };
        assert_eq!([rounds(5.0, true), rounds(5.0, false), rounds(50.0, true)], [2, 1, 1]);
    }

    #[test]
    fn only_overload_takes_rounds_past_a_quarter_of_a_second_and_the_floor_stays() {
        let mut length = RoundLength::new(100_000, 0.0, &Settings::default());
        let mut after = |shed| {
            for _ in 0..20 {
                length.note_shedding(shed);
                length.follow(Averages { flows: 1e5, mean_rate: 300.0, ..Averages::default() });
            }
            (length.seconds, length.floor())
        };
        assert_eq!(
            [after(false), after(true), after(false)],
            [(0.25, 4.0), (0.5, 4.0), (0.25, 4.0)]
        );
    }
}
