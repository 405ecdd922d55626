//! The hosts of a mesh, each with a controller and a clock of its own, behind channels that take time.

mod host;

use std::collections::BTreeMap;

use fastrand::Rng;
use host::Host;

use super::{Simulation, chance::Chance, network::Network};
use crate::{
    mesh::{Channels, Coordinator, HEARTBEAT, News, Order, Report, Seat},
    scenario::Scenario,
};

/// While there is no load, time passes in steps of so many seconds.
const IDLE_TICK: f64 = 1e-3;

/// A message on its way.
#[derive(Debug)]
enum Letter {
    To(usize, Order),
    From(usize, Report),
}

/// A scenario's hosts, as the channels of a [`Coordinator`].
#[derive(Debug)]
pub struct SimulatedHosts<'a, F> {
    scenario: &'a Scenario,
    seed: u64,
    interrupts: F,
    now: f64,
    pinged_at: f64,
    hosts: Vec<Host>,
    /// With the time zero of its step.
    network: Option<(f64, Network<'a>)>,
    /// By their microsecond of arrival, and then in the order of their sending.
    letters: BTreeMap<(u64, u64), Letter>,
    posted: u64,
}

impl Simulation {
    /// The backend that plays `scenario`, which must be a mesh. It is interrupted once `interrupts` says so of the
    /// simulated time.
    pub fn mesh<'a, F: Fn(f64) -> bool>(
        &self,
        scenario: &'a Scenario,
        interrupts: F,
    ) -> Coordinator<SimulatedHosts<'a, F>> {
        let (hosts, seats) = self.hosts(scenario, interrupts);
        Coordinator::new(hosts, &scenario.loads(), seats)
    }

    /// The parts of that, for those who watch what passes between them.
    pub fn hosts<'a, F>(
        &self,
        scenario: &'a Scenario,
        interrupts: F,
    ) -> (SimulatedHosts<'a, F>, Vec<Seat>) {
        let mut rng = Rng::with_seed(!self.seed);
        let hosts = Vec::from_iter(scenario.mesh.iter().flat_map(|cluster| {
            let new = |host| Host::new(scenario, cluster, host, self.stalls, &mut rng);
            Vec::from_iter((0..cluster.hangs.len()).map(new))
        }));
        let seats = vec![Seat { is_connected: true, ..Seat::default() }; hosts.len()];
        let (seed, letters) = (self.seed, BTreeMap::new());
        let (now, pinged_at) = (0.0, f64::NEG_INFINITY);
        (
            SimulatedHosts {
                scenario,
                seed,
                interrupts,
                now,
                pinged_at,
                hosts,
                network: None,
                letters,
                posted: 0,
            },
            seats,
        )
    }
}

impl<F> SimulatedHosts<'_, F> {
    fn post(&mut self, letter: Letter) {
        let delay = match letter {
            Letter::To(host, _) => self.hosts[host].delays[0],
            Letter::From(host, _) => self.hosts[host].delays[1],
        };
        self.posted += 1;
        self.letters.insert((((self.now + delay) * 1e6) as u64, self.posted), letter);
    }

    fn obey(&mut self, host: usize, order: Order) {
        if let Order::Prepare(_) = order {
            self.network = None;
        }
        let report = self.hosts[host].obey(order, self.now);
        report.into_iter().for_each(|report| self.post(Letter::From(host, report)));
        if let Some((begins, frame)) =
            self.hosts[host].load_begins().filter(|_| self.network.is_none())
        {
            let chance = Chance { rng: Rng::with_seed(self.seed), fluid: false };
            self.network = Some((begins, Network::new(self.scenario, &[], frame, chance)));
        }
    }

    fn tick(&mut self) {
        if self.now >= self.pinged_at + HEARTBEAT {
            self.pinged_at = self.now;
            (0..self.hosts.len())
                .for_each(|host| self.post(Letter::To(host, Order::Ping(self.now))));
        }
        let Some((zero, mut network)) = self.network.take() else {
            self.now += IDLE_TICK;
            return;
        };
        let mut reports = Vec::new();
        for (place, host) in self.hosts.iter_mut().enumerate() {
            host.tick(self.now, zero, &mut network, |report| {
                reports.push(Letter::From(place, report))
            });
        }
        network.advance(self.now - zero, network.tick);
        self.now += network.tick;
        self.network = Some((zero, network));
        reports.into_iter().for_each(|report| self.post(report));
    }
}

impl<F: Fn(f64) -> bool> Channels for SimulatedHosts<'_, F> {
    fn now(&self) -> f64 {
        self.now
    }

    fn wall_clock(&self) -> Option<f64> {
        None
    }

    fn send(&mut self, host: usize, order: Order) {
        self.post(Letter::To(host, order));
    }

    fn receive(&mut self, until: f64) -> Option<(f64, News)> {
        loop {
            match self.letters.first_entry().filter(|first| first.key().0 as f64 <= self.now * 1e6)
            {
                Some(first) => match first.remove() {
                    Letter::To(host, order) => self.obey(host, order),
                    Letter::From(host, report) => return Some((self.now, (host, Ok(report)))),
                },
                None if self.now >= until => return None,
                None => self.tick(),
            }
        }
    }

    fn close(&mut self, host: usize) {
        self.hosts[host].is_dead = true;
    }

    fn is_interrupted(&self) -> bool {
        (self.interrupts)(self.now)
    }
}
