//! One simulated host. It has rounds of its own, which the network's ticks cut across.

use fastrand::Rng;

use crate::{
    control::{Controller, Quota, Round, Shortfall},
    mesh::{Follower, Order, Report},
    plan::FlowPlan,
    scenario::{Cluster, Scenario},
    session::{Change, Step},
    sim::{
        network::Network,
        stalls::{StallTimes, Stalls},
    },
    summary::Observed,
    target::Load,
    units::FrameSize,
};

#[derive(Debug)]
pub(super) struct Host {
    /// The seconds of its channel, there and back. They differ, which no round trip shows.
    pub(super) delays: [f64; 2],
    pub(super) is_dead: bool,
    /// By how much its clock is ahead.
    ahead: f64,
    hangs: f64,
    stalls: (Stalls, u64),
    /// Its targets, each with its place among the scenario's paths.
    paths: Vec<(usize, Load)>,
    rtt: f64,
    load: Option<Loading>,
}

#[derive(Debug)]
struct Loading {
    step: Step,
    follower: Follower,
    controller: Controller,
    stalls: StallTimes,
    begins: f64,
    /// The network's number for each of its flows, as far as that knows them.
    journeys: Vec<usize>,
    round: Option<Round>,
    /// By flow, the packets of this round that were due so far, and those that left.
    due: Vec<f64>,
    sent: Vec<f64>,
    rng: Rng,
    /// By flow, where in its round's first gap its first packet lies.
    phases: Vec<f64>,
}

impl Host {
    pub(super) fn new(
        scenario: &Scenario,
        cluster: &Cluster,
        host: usize,
        stalls: Stalls,
        rng: &mut Rng,
    ) -> Self {
        let paths = scenario.paths.iter().enumerate();
        let own = || {
            paths
                .clone()
                .filter(|(_, path)| path.load.mesh.as_ref().is_some_and(|own| own.from == host))
        };
        let there = 0.5 + rng.f64();
        Self {
            delays: [there, 2.0 - there].map(|share| share * cluster.channel),
            is_dead: false,
            ahead: cluster.clocks * (2.0 * rng.f64() - 1.0),
            hangs: cluster.hangs[host].unwrap_or(f64::INFINITY),
            stalls: (stalls, rng.u64(..)),
            paths: own().map(|(place, path)| (place, path.load.clone())).collect(),
            rtt: own().map(|(_, path)| scenario.rtt(path)).fold(0.0, f64::max),
            load: None,
        }
    }

    /// When its load begins, if it has been told, and in which frames.
    pub(super) fn load_begins(&self) -> Option<(f64, FrameSize)> {
        let load = self.load.as_ref().filter(|load| load.begins.is_finite())?;
        Some((load.begins, load.step.settings.frame_size))
    }

    pub(super) fn obey(&mut self, order: Order, now: f64) -> Option<Report> {
        match (order, &mut self.load) {
            _ if self.is_dead => {}
            (Order::Ping(asked), _) => {
                return Some(Report::Pong { asked, clock: now + self.ahead });
            }
            (Order::Prepare(assignment), _) => {
                let (follower, step) = Follower::new(assignment, 1);
                self.load = Some(Loading {
                    controller: Controller::for_workers(&step.flows, &step.settings, self.rtt)
                        .pop()?,
                    step,
                    follower,
                    stalls: StallTimes::new(self.stalls.0, self.stalls.1),
                    begins: f64::INFINITY,
                    journeys: Vec::new(),
                    round: None,
                    due: Vec::new(),
                    sent: Vec::new(),
                    rng: Rng::with_seed(self.stalls.1),
                    phases: Vec::new(),
                });
                return Some(Report::Ready(None));
            }
            (Order::Begin(clock), Some(load)) => load.begins = clock - self.ahead,
            (Order::Steer(steering), Some(load)) => {
                for change in load.follower.obey(steering, now - load.begins) {
                    match change {
                        Change::Adjust(adjustment) => load.controller.adjust(&adjustment),
                        Change::Open(plan)
                            if load.step.flows.iter().all(|open| open.index != plan.index) =>
                        {
                            load.step.flows.push(plan);
                            load.controller.add_flow(plan);
                        }
                        _ => {}
                    }
                }
            }
            (_, None) => {}
        }
        None
    }

    /// Sends what is due in the tick that begins `now`. The `network` has its time zero at `zero`.
    pub(super) fn tick(
        &mut self,
        now: f64,
        zero: f64,
        network: &mut Network,
        mut report: impl FnMut(Report),
    ) {
        let Some(load) = self.load.as_mut().filter(|load| now >= load.begins) else { return };
        let time = now - load.begins;
        self.is_dead |= time >= self.hangs;
        if self.is_dead {
            return;
        }
        for plan in &load.step.flows[load.journeys.len()..] {
            load.journeys.push(network.flows.len());
            network.add_flow(&FlowPlan { target: self.paths[plan.target].0, ..*plan });
        }
        if load.send(time, now - zero, network) {
            if load.follower.is_due(time) && time < load.controller.load_ends() {
                let count =
                    |(flow, &plan): (usize, &FlowPlan)| (plan, load.controller.flow_progress(flow));
                let counts = Vec::from_iter(load.step.flows.iter().enumerate().map(count));
                report(load.follower.report(time, &counts));
            }
            return;
        }
        let contacts = self.paths.iter().map(|(_, load)| load.clone().into()).collect();
        let mut observed = Observed::new(load.step.settings, contacts);
        (observed.elapsed, observed.flows) =
            (load.controller.load_ends(), load.controller.finish());
        self.load = None;
        report(Follower::account(observed));
    }
}

impl Loading {
    /// Plays the tick that begins at the step's `time` and at the network's `now`. Returns whether the step goes on.
    fn send(&mut self, time: f64, now: f64, network: &mut Network) -> bool {
        let (ends, is_stalled) = (time + network.tick, self.stalls.resumes_at(time) > time);
        loop {
            let Some(round) = self.round.or_else(|| self.begin_round(time, now, network)) else {
                return false;
            };
            let part = ((ends - round.start) / round.seconds).min(1.0);
            for (flow, quota) in
                self.controller.quotas().iter().enumerate().filter(|own| own.1.data() > 0.0)
            {
                let due = (quota.data() * part + self.phases[flow]).floor().min(quota.data());
                let packets = due - std::mem::replace(&mut self.due[flow], due);
                if packets > 0.0 && !is_stalled {
                    self.sent[flow] += packets;
                    network.send(self.journeys[flow], round.number, packets, now);
                }
            }
            if round.end() > ends {
                return true;
            }
            let (due, sent) = (self.due.iter().sum::<f64>(), self.sent.iter().sum::<f64>());
            let stalled = ((due - sent) / due.max(1.0)).max(0.0);
            self.controller.end_round(self.sent.iter().copied(), Shortfall { shed: 0.0, stalled });
            for (flow, &journey) in self.journeys.iter().enumerate() {
                network
                    .take_ack(journey, now)
                    .into_iter()
                    .for_each(|ack| self.controller.acked(flow, ack));
            }
            self.round = None;
        }
    }

    fn begin_round(&mut self, time: f64, now: f64, network: &mut Network) -> Option<Round> {
        let round = self.controller.begin_round(time)?;
        let quotas = self.controller.quotas();
        self.phases.clear();
        self.phases.extend(
            quotas.iter().map(|quota| if quota.data() > 0.0 { self.rng.f64() } else { 0.0 }),
        );
        self.due.clear();
        self.due.extend(quotas.iter().map(|&quota| f64::from(quota == Quota::Poll)));
        self.sent.clone_from(&self.due);
        for (&journey, _) in self.journeys.iter().zip(quotas).filter(|own| *own.1 == Quota::Poll) {
            network.send(journey, round.number, 0.0, now);
        }
        self.round = Some(round);
        self.round
    }
}
