//! Links, reflectors and returning acks, moved forward a tick at a time.

use std::collections::VecDeque;

use super::{
    chance::{Chance, Pick},
    link::{Seat, SimLink},
    queue::{Batch, Usage},
    stalls::{StallTimes, Stalls},
};
use crate::{
    control::{Ack, Controller, Quota, Round, Shortfall},
    plan::FlowPlan,
    scenario::{Hop, Link, Path, Scenario},
    units::FrameSize,
};

const LONGEST_TICK: f64 = 1e-3;
pub(super) const SHORTEST_TICK: f64 = 1e-4;

/// A flow's way through the network, and its reflector's count.
#[derive(Debug)]
pub(super) struct Journey<'a> {
    path: &'a Path,
    /// The packets that expire for each that does not.
    expiring: f64,
    /// One for each hop.
    seats: Vec<Seat>,
    pub(super) received: f64,
    round: u64,
    /// With the time at which each reaches the sender.
    acks: VecDeque<(f64, Ack)>,
    /// Those of its echoes, each after the time of its sending.
    pub(super) round_trips: Vec<(f32, f32)>,
}

#[derive(Debug)]
pub(super) struct Network<'a> {
    scenario: &'a Scenario,
    pub(super) stalls: StallTimes,
    pub(super) links: Vec<SimLink<'a>>,
    pub(super) flows: Vec<Journey<'a>>,
    /// So many of the first are no longer answered.
    pub(super) forgotten: usize,
    /// The longest that a tick may be, and the length of those of the current round.
    pub(super) tick: f64,
    tick_seconds: f64,
    /// What each link has sent, with the time at which it comes out.
    wires: Vec<VecDeque<(f64, Batch)>>,
    /// Links take their turns roughly in the order in which paths cross them. A packet for a link
    /// that has had its turn waits a tick.
    turns: Vec<usize>,
    chance: Chance,
    sent_on: Vec<Batch>,
}

impl<'a> Network<'a> {
    pub(super) fn new(
        scenario: &'a Scenario,
        plans: &[FlowPlan],
        frame: FrameSize,
        chance: Chance,
    ) -> Self {
        let mut latest = vec![0; scenario.links.len()];
        for (position, hop) in scenario.paths.iter().flat_map(|path| path.hops.iter().enumerate()) {
            latest[hop.link] = position.max(latest[hop.link]);
        }
        let mut turns: Vec<usize> = (0..latest.len()).collect();
        turns.sort_by_key(|&link| latest[link]);
        // Within a tick a link's queue has no limit, so ticks must be short beside the queue.
        let drain_times = scenario.links.iter().filter_map(|link| {
            let packets = link.queue_packets(frame).or(link.burst.map(f64::from))?;
            Some(packets * f64::from(link.members) / link.capacity.pps(frame))
        });
        let mut network = Self {
            scenario,
            stalls: StallTimes::new(Stalls::default(), 0),
            links: scenario.links.iter().map(|link| SimLink::new(link, frame)).collect(),
            flows: Vec::with_capacity(plans.len()),
            forgotten: 0,
            tick: drain_times
                .fold(LONGEST_TICK, |tick, drain| tick.min(drain / 4.0))
                .max(SHORTEST_TICK),
            wires: vec![VecDeque::new(); latest.len()],
            turns,
            tick_seconds: 0.0,
            chance,
            sent_on: Vec::new(),
        };
        network
            .links
            .iter_mut()
            .for_each(|link| link.start_others(network.tick, &mut network.chance));
        plans.iter().for_each(|plan| network.add_flow(plan));
        network
    }

    pub(super) fn add_flow(&mut self, plan: &FlowPlan) {
        let path = &self.scenario.paths[plan.target];
        // An unfair link slights a random half of its flows.
        let seat = |hop: &Hop| {
            let slight =
                if self.chance.rng.bool() { self.scenario.links[hop.link].unfairness } else { 0.0 };
            let usage = Usage { cost: hop.share, risk: hop.share * (1.0 + slight) };
            self.links[hop.link].seat([plan.target, self.flows.len()], usage, &mut self.chance)
        };
        let seats = path.hops.iter().map(seat).collect();
        self.flows.push(Journey {
            path,
            expiring: f64::from(plan.thinning - 1),
            seats,
            received: 0.0,
            round: 0,
            acks: VecDeque::new(),
            round_trips: Vec::new(),
        });
    }

    pub(super) fn is_blocked(&self, path: usize, now: f64) -> bool {
        self.scenario.paths[path]
            .hops
            .iter()
            .any(|hop| self.links[hop.link].meters.blocks(path, now))
    }

    /// Hands the `packets` of a `flow` to its first link in the tick that begins `now`. None stand for a poll.
    pub(super) fn send(&mut self, flow: usize, round: u64, packets: f64, now: f64) {
        self.tick_seconds = self.tick;
        self.forward(Batch { flow, round, hop: 0, packets, expires: false }, now);
    }

    /// Sends an echo on `flow`. It takes no room, and has the microseconds of its sending for a round.
    pub(super) fn echo(&mut self, flow: usize, now: f64) {
        self.forward(
            Batch { flow, round: (1e6 * now) as u64, hop: 0, packets: 0.0, expires: true },
            now,
        );
    }

    /// The latest ack of `flow` that has come back by `now`, if it is new.
    pub(super) fn take_ack(&mut self, flow: usize, now: f64) -> Option<Ack> {
        let acks = &mut self.flows[flow].acks;
        let back = acks.partition_point(|&(time, _)| time <= now + 1e-9);
        acks.drain(..back).next_back().map(|(_, ack)| ack)
    }

    /// Runs the controller's rounds to their end, and calls `between` after each.
    pub(super) fn run(
        &mut self,
        controller: &mut Controller,
        mut between: impl FnMut(&mut Controller, &Round, &mut Self),
    ) {
        let mut now = 0.0;
        while let Some(round) = controller.begin_round(self.stalls.resumes_at(now)) {
            let quotas = controller.quotas().to_vec();
            for (flow, quota) in quotas.iter().enumerate() {
                if *quota == Quota::Poll {
                    let poll =
                        Batch { flow, round: round.number, hop: 0, packets: 0.0, expires: false };
                    self.forward(poll, now);
                }
            }
            let (missed, stalled) =
                self.play(&round, quotas.iter().map(|quota| quota.data()).collect());
            now = round.end();
            let sent = quotas
                .iter()
                .zip(missed)
                .map(|(quota, missed)| (quota.packets() - missed).max(0.0));
            controller.end_round(sent, Shortfall { shed: 0.0, stalled });
            for flow in 0..self.flows.len() {
                if let Some(ack) = self.take_ack(flow, now) {
                    controller.acked(flow, ack);
                }
            }
            between(controller, &round, self);
        }
    }

    /// Sends each flow's packets as the pacer does: in random order. Returns those of each
    /// that fell into stalls, and their share of all.
    fn play(&mut self, round: &Round, quotas: Vec<f64>) -> (Vec<f64>, f64) {
        let mut waiting = Vec::new();
        for (flow, &packets) in quotas.iter().enumerate().filter(|&(_, &packets)| packets > 0.0) {
            let batch = Batch { flow, round: round.number, hop: 0, packets, expires: false };
            let expiring =
                Batch { packets: packets * self.flows[flow].expiring, expires: true, ..batch };
            waiting.extend([batch, expiring].into_iter().filter(|batch| batch.packets > 0.0));
        }
        let ticks = (round.seconds / self.tick - 1e-6).ceil().max(1.0);
        let (seconds, total) =
            (round.seconds / ticks, waiting.iter().map(|batch| batch.packets).sum::<f64>());
        self.tick_seconds = seconds;
        let (mut gone, mut missed) = (0.0, vec![0.0; quotas.len()]);
        for tick in (0..ticks as u32).map(f64::from) {
            let due = match round.even {
                true => self.chance.within(total * ((tick + 1.0) / ticks)),
                false => gone + self.chance.each(total - gone, 1.0 / (ticks - tick)),
            };
            let mut pick = Pick { some: due - gone, of: total - gone };
            let now = round.start + tick * seconds;
            let is_stalled = self.stalls.resumes_at(now) > now;
            for waiting in waiting.iter_mut().filter(|waiting| waiting.packets > 0.0) {
                let packets = pick.from(waiting.packets, &mut self.chance);
                waiting.packets -= packets;
                if is_stalled {
                    missed[waiting.flow] += if waiting.expires { 0.0 } else { packets };
                } else if packets > 0.0 {
                    self.forward(Batch { packets, ..*waiting }, now);
                }
            }
            gone = due;
            self.advance(now, seconds);
        }
        let share = missed.iter().sum::<f64>() / quotas.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        (missed, share.min(1.0))
    }

    pub(super) fn advance(&mut self, now: f64, seconds: f64) {
        for link in 0..self.links.len() {
            self.unload(link, now, seconds);
        }
        let mut sent_on = std::mem::take(&mut self.sent_on);
        for turn in 0..self.turns.len() {
            let link = self.turns[turn];
            self.links[link].tick([now, seconds], &mut self.chance, &mut sent_on);
            sent_on.drain(..).for_each(|batch| self.load(link, batch, now));
            self.unload(link, now, seconds);
        }
        self.sent_on = sent_on;
    }

    /// Puts `batch` on the link's wire, where random loss happens.
    fn load(&mut self, link: usize, batch: Batch, now: f64) {
        let Link { loss, mut delay, jitter, .. } = *self.links[link].link;
        // Each packet has a delay of its own, and leaves the wire after all before it. A batch so takes the
        // longest of its packets', and it does not matter how many flows the load is split into.
        if jitter > 0.0 {
            delay += jitter * self.chance.rng.f64().powf(batch.packets.max(1.0).recip());
        }
        let packets = batch.packets - self.chance.each(batch.packets, loss);
        if packets > 0.0 || batch.packets == 0.0 {
            self.wires[link]
                .push_back((now + delay, Batch { packets, hop: batch.hop + 1, ..batch }));
        }
    }

    fn unload(&mut self, link: usize, now: f64, seconds: f64) {
        while let Some((_, batch)) =
            self.wires[link].pop_front_if(|(time, _)| *time < now + seconds / 2.0)
        {
            self.forward(batch, now);
        }
    }

    /// Hands `batch` to the next link of its path, or to its reflector.
    fn forward(&mut self, batch: Batch, now: f64) {
        let journey = &mut self.flows[batch.flow];
        // There is a router before each link, and one after the last.
        if batch.expires
            && journey.path.load.hops.is_some_and(|hops| usize::from(hops) == batch.hop + 1)
        {
            return;
        }
        let Some(&hop) = journey.path.hops.get(batch.hop) else {
            if batch.flow < self.forgotten {
                return;
            } else if batch.expires && batch.packets == 0.0 {
                let sent_at = batch.round as f64 / 1e6;
                let rtt = now + journey.path.delay + SHORTEST_TICK - sent_at;
                journey.round_trips.push((sent_at as f32, rtt as f32));
            } else if batch.round > journey.round {
                journey.round = batch.round;
                let clock = now * (1.0 + journey.path.drift);
                let ack = Ack { round: batch.round, delivered: journey.received, clock };
                journey.acks.push_back((now + journey.path.delay + SHORTEST_TICK, ack));
            }
            journey.received += batch.packets;
            return;
        };
        let tick = [now, self.tick_seconds];
        self.links[hop.link].arrive(batch, &mut journey.seats[batch.hop], tick, &self.chance);
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::{plan::plan_flows, settings::Settings};

    /// By how many milliseconds the far end's clock is ahead of the start of each of 100 rounds of 10 ms, as
    /// it acks them. Each has one packet, over an idle link.
    fn lags(link: &str, path: &str) -> Vec<f64> {
        let toml = format!(
            "[[link]]\nname = 'l'\ncapacity = '1Mpps'\n{link}\n[[path]]\nname = 'p'\nlinks = ['l']\n{path}"
        );
        let scenario = Scenario::parse(&toml).unwrap();
        let plans = plan_flows(&scenario.loads(), &Settings::default(), 1).unwrap();
        let chance = Chance { rng: Rng::with_seed(1), fluid: false };
        let mut network = Network::new(&scenario, &plans, FrameSize::default(), chance);
        for tick in 0..1100 {
            let now = tick as f64 / 1e3;
            if tick % 10 == 0 && tick < 1000 {
                let batch =
                    Batch { flow: 0, round: 1 + tick / 10, hop: 0, packets: 1.0, expires: false };
                network.forward(batch, now);
            }
            network.advance(now, 1e-3);
        }
        let acks = network.flows[0].acks.iter();
        acks.map(|(_, ack)| 1e3 * ack.clock - 10.0 * (ack.round - 1) as f64).collect()
    }

    #[test]
    fn jitter_delays_by_up_to_its_time_and_lets_no_packet_overtake() {
        let lags = lags("jitter = '30ms'", "");
        let (least, most) = lags.iter().fold((99.0, 0.0), |(a, b), &lag| (lag.min(a), lag.max(b)));
        // A round that was overtaken would have no ack.
        assert!(lags.len() == 100 && least < 10.0 && (28.0..30.1).contains(&most), "{lags:?}");
    }

    #[test]
    fn a_far_ends_clock_drifts_by_its_millionths() {
        for (drift, lag) in [("200", 0.198), ("-50.5", -0.049_995)] {
            assert!((lags("", &format!("drift = {drift}"))[99] - lag).abs() < 1e-9);
        }
    }
}
