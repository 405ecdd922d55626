//! Seeded random networks, to try the bounds on.

use std::fmt::Write;

use fastrand::Rng;
use mimd_core::{
    plan::Settings,
    result::RunResult,
    scenario::Scenario,
    sim::{Simulation, Stalls},
    units::Rate,
};

use crate::contracts;

/// A random network, and a random way to run it.
#[derive(Debug)]
pub struct RandomCase {
    /// The scenario.
    pub toml: String,
    /// The run's options.
    pub settings: Settings,
    /// When a signal ends the run.
    pub interrupt_at: f64,
    stalls: Stalls,
    seed: u64,
}

impl RandomCase {
    /// Up to 8 links and 12 paths. Each kind of trouble is in a share of the cases, independently.
    pub fn new(seed: u64) -> Self {
        Self::draw(seed, false)
    }

    /// Up to 16 paths over every kind of link, with `--map` and time for it. No path has a key that a map
    /// refuses, or takes only a part of a link's time.
    pub fn to_map(seed: u64) -> Self {
        let mut case = Self::draw(seed, true).with_real_links();
        (case.settings.map, case.settings.auto, case.interrupt_at) = (true, true, f64::INFINITY);
        case
    }

    /// The same networks without `--map`. Most paths have contracts, which fill the fullest link by 60% to 140%.
    pub fn with_contracts(seed: u64) -> Self {
        let (mut case, mut dice) = (Self::to_map(seed), Dice(Rng::with_seed(seed ^ 0xc0de)));
        let paths = Scenario::parse(&case.toml).unwrap().paths.len();
        let draw =
            |path| if path == 0 || dice.chance(0.85) { dice.spread(100.0, 1000.0) } else { 0.0 };
        let rates: Vec<f64> = (0..paths).map(draw).collect();
        let drawn = Scenario::parse(&contracts::with_contracts(&case.toml, &rates)).unwrap();
        let scale = (0.6 + 0.8 * dice.0.f64())
            / contracts::fullest(&drawn, case.settings.frame_size, 0.0)[0];
        case.toml = contracts::with_contracts(
            &case.toml,
            &Vec::from_iter(rates.iter().map(|pps| pps * scale)),
        );
        case.settings.map = false;
        case
    }

    fn draw(seed: u64, is_mapped: bool) -> Self {
        let mut dice = Dice(Rng::with_seed(seed));
        let mut settings = Settings::default();
        settings.duration = if dice.chance(0.2) { dice.spread(0.5, 30.0) } else { 10.0 };
        let interrupt_at = settings.duration * if dice.chance(0.15) { dice.0.f64() } else { 2.0 };
        let [delays, values, queues, caps, lossy, changing, partial] =
            [0.5, 0.4, 0.5, 0.15, 0.3, 0.15, 0.1].map(|p| dice.chance(p));
        let (links, scale) = (dice.0.usize(1..=8), dice.spread(2e3, 2e5));
        let mut toml = String::new();
        let mut line = |text: String| writeln!(toml, "{text}").unwrap();

        for link in 0..links {
            let capacity = scale * dice.spread(0.3, 3.0);
            line(format!("[[link]]\nname = 'l{link}'\ncapacity = '{capacity:.0}pps'"));
            if delays && dice.chance(0.5) {
                line(format!("delay = '{:.1}ms'", dice.spread(0.5, 30.0)));
            }
            if queues {
                line(format!("queue = {:.0}", dice.spread(16.0, 0.1 * capacity)));
            }
            if lossy && dice.chance(0.4) {
                line(format!("loss = {:.4}", dice.spread(0.001, 0.05)));
            }
            if changing && dice.chance(0.4) {
                let (at, capacity) =
                    (settings.duration * dice.0.f64(), capacity * dice.spread(0.4, 2.5));
                line(format!("changes = [{{ at = '{at:.3}s', capacity = '{capacity:.0}pps' }}]"));
            }
        }
        for path in 0..dice.0.usize(1..=if is_mapped { 16 } else { 12 }) {
            let mut order: Vec<String> = (0..links).map(|link| format!("l{link}")).collect();
            dice.0.shuffle(&mut order);
            order.truncate(dice.0.usize(1..=links.min(4)));
            line(format!("[[path]]\nname = 'p{path}'\nlinks = {order:?}"));
            if partial && !is_mapped && dice.chance(0.3) {
                line(format!("use = {{ {} = {:.2} }}", order[0], dice.spread(0.2, 1.0)));
            }
            if delays && dice.chance(0.5) {
                line(format!("delay = '{:.1}ms'", dice.spread(0.5, 120.0)));
            }
            if values {
                line(format!("value = {:.2}", dice.spread(0.1, 1.0)));
            }
            if caps && dice.chance(0.3) {
                let key = if dice.chance(0.7) || is_mapped { "max" } else { "rate" };
                line(format!("{key} = '{:.0}pps'", scale * dice.spread(0.05, 2.0)));
            }
            if changing && !is_mapped && dice.chance(0.15) {
                let key = if dice.chance(0.5) { "start" } else { "stop" };
                line(format!("{key} = '{:.3}s'", settings.duration * dice.spread(0.1, 0.95)));
            }
        }
        if caps && dice.chance(0.3) {
            settings.max_rate = Some(Rate::Packets(scale * dice.spread(0.3, 6.0)));
        }
        Self { toml, settings, interrupt_at, stalls: Stalls::default(), seed }
    }

    /// The same with links that break the paper's assumptions, each kind in a share of the cases.
    pub fn with_real_links(mut self) -> Self {
        let mut dice = Dice(Rng::with_seed(self.seed ^ 0x5eed));
        let [bundles, limits, disciplines, policers, guards] =
            [0.35, 0.3, 0.45, 0.25, 0.15].map(|p| dice.chance(p));
        let links = Scenario::parse(&self.toml).unwrap().links;
        for link in links {
            let (capacity, mut keys) = (link.capacity.pps(self.settings.frame_size), String::new());
            let mut key = |text: String| writeln!(keys, "{text}").unwrap();
            if bundles && dice.chance(0.5) {
                key(format!("members = {}", dice.0.u32(2..=8)));
            }
            if limits && dice.chance(0.5) {
                key(format!("flow_limit = '{:.0}pps'", capacity * dice.spread(0.05, 0.8)));
            }
            if disciplines && dice.chance(0.5) {
                key(format!(
                    "discipline = '{}'",
                    ["per-flow", "per-destination", "priority"][dice.0.usize(..3)]
                ));
            } else if policers && link.queue.is_none() && dice.chance(0.5) {
                key(format!("burst = {:.0}", dice.spread(5.0, 200.0)));
            }
            if guards && dice.chance(0.4) {
                let (above, blocks) = (capacity * dice.spread(0.5, 3.0), dice.spread(0.5, 20.0));
                key(format!("guard = {{ above = '{above:.0}pps', blocks = '{blocks:.1}s' }}"));
            }
            let name = format!("name = '{}'\n", link.name);
            self.toml = self.toml.replace(&name, &(name.clone() + &keys));
        }
        self
    }

    /// The same with what misleads a reading of delay, each kind in a share of the cases.
    pub fn with_enemies_of_delay(mut self) -> Self {
        let mut dice = Dice(Rng::with_seed(self.seed ^ 0xe7e3));
        let [jitter, aqm, spray, others, drift] = [0.2, 0.2, 0.1, 0.1, 0.3].map(|p| dice.chance(p));
        for link in Scenario::parse(&self.toml).unwrap().links {
            let (capacity, mut keys) = (link.capacity.pps(self.settings.frame_size), String::new());
            let mut key = |text: String| writeln!(keys, "{text}").unwrap();
            if jitter && dice.chance(0.5) {
                key(format!("jitter = '{:.2}ms'", dice.spread(0.1, 5.0)));
            }
            if aqm && link.burst.is_none() && dice.chance(0.5) {
                key("aqm = 'codel'".into());
            }
            if spray && dice.chance(0.5) {
                key(if link.members > 1 {
                    "spread = 'packet'"
                } else {
                    "spread = 'packet'\nmembers = 2"
                }
                .into());
            }
            if others && dice.chance(0.5) {
                key(match dice.chance(0.5) {
                    true => format!(
                        "other = {{ rate = '{:.0}pps' }}",
                        capacity * dice.spread(0.05, 0.5)
                    ),
                    false => format!("other = {{ tcp = {} }}", dice.0.u32(1..=4)),
                });
            }
            let name = format!("name = '{}'\n", link.name);
            self.toml = self.toml.replace(&name, &(name.clone() + &keys));
        }
        if drift { self.with_drift(dice.spread(5.0, 200.0)) } else { self }
    }

    /// The same with far clocks that are each `ppm` millionths fast or slow.
    pub fn with_drift(mut self, ppm: f64) -> Self {
        let mut dice = Dice(Rng::with_seed(self.seed ^ 0xd21f));
        let mut drifting = |line: &str| match line {
            "[[path]]" => {
                format!("{line}\ndrift = {}\n", if dice.chance(0.5) { ppm } else { -ppm })
            }
            _ => format!("{line}\n"),
        };
        self.toml = self.toml.lines().map(&mut drifting).collect();
        self
    }

    /// The same with up to `ms` of jitter on its first two links.
    pub fn with_jitter(mut self, ms: f64) -> Self {
        self.toml = self.toml.replacen("[[link]]", &format!("[[link]]\njitter = '{ms}ms'"), 2);
        self
    }

    /// Whether it runs for 10 s, on a network that stays the same, with no rate fixed or capped, and no other traffic.
    pub fn is_undisturbed(&self) -> bool {
        let keys = ["changes =", "start =", "stop =", "rate =", "max =", "other ="];
        self.settings.duration == 10.0
            && self.interrupt_at > 10.0
            && self.settings.max_rate.is_none()
            && !keys.iter().any(|key| self.toml.contains(key))
    }

    /// The same with a sender that is held up for 0.2% to 10% of the time, for 1 to 300 ms at once.
    pub fn with_stalls(self) -> Self {
        let mut dice = Dice(Rng::with_seed(!self.seed));
        Self {
            stalls: Stalls { share: dice.spread(0.002, 0.1), seconds: dice.spread(0.001, 0.3) },
            ..self
        }
    }

    /// Simulates it with whole packets.
    pub fn run(&self) -> RunResult {
        let mut simulation = Simulation::default();
        (simulation.seed, simulation.stalls) = (self.seed, self.stalls);
        let scenario = Scenario::parse(&self.toml).unwrap();
        simulation.run_until(&scenario, &self.settings, |time| time >= self.interrupt_at).unwrap()
    }
}

struct Dice(Rng);

impl Dice {
    fn chance(&mut self, chance: f64) -> bool {
        self.0.f64() < chance
    }

    /// Uniform on a logarithmic scale.
    fn spread(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.0.f64())
    }
}
