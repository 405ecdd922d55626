//! Eight branch lines in the simulator, measured hour after hour against their own baseline.

use mimd_core::{
    archive::{Baselines, Digest},
    result::{Finding, RunResult},
    saved::{Document, Saved},
    scenario::Scenario,
    settings::Settings,
    sim::Simulation,
};

/// Each line's Mbit/s, its buffer, and its round trip in milliseconds.
const LINES: [(f64, &str, u32); 8] = [
    (20.0, "'200ms'", 12),
    (50.0, "'200ms'", 4),
    (50.0, "'50ms'", 20),
    (100.0, "'20ms'", 8),
    (10.0, "'300ms'", 25),
    (30.0, "64", 15),
    (200.0, "'30ms'", 2),
    (50.0, "'100ms'", 30),
];

/// One hour's run.
#[derive(Debug)]
pub struct Hour {
    /// Whether each line had other traffic.
    pub busy: [bool; 8],
    /// The line that had fallen, if any.
    pub fallen: Option<usize>,
    /// What the run gave.
    pub document: Document,
}

impl Hour {
    /// Simulates the hour with this number, in which the `fallen` line has three quarters of its capacity. By day a
    /// line is busy in most hours, with steady traffic of any rate or with downloads, and by night in few.
    pub fn run(number: u64, fallen: Option<usize>, settings: &Settings) -> Self {
        let mut rng = fastrand::Rng::with_seed(number);
        let chance = if (8..18).contains(&(number % 24)) { 0.6 } else { 0.1 };
        let (busy, mut toml) = (LINES.map(|_| rng.f64() < chance), String::new());
        for (line, (mbit, queue, rtt)) in LINES.into_iter().enumerate() {
            let mbit = mbit * if fallen == Some(line) { 0.75 } else { 1.0 };
            let other = match busy[line] {
                false => String::new(),
                true if rng.f64() < 0.3 => format!("other = {{ tcp = {} }}", rng.u32(1..4)),
                true => {
                    format!("other = {{ rate = '{:.3}Mbit' }}", mbit * (0.02 + 0.9 * rng.f64()))
                }
            };
            toml += &format!(
                "[[link]]\nname = 'line{line}'\ncapacity = '{mbit}Mbit'\nqueue = {queue}\n{other}\n\
                 [[path]]\nname = 'branch{line}'\nlinks = ['line{line}']\ndelay = '{rtt}ms'\ndrift = {}\n",
                rng.i32(-50..50)
            );
        }
        let mut simulation = Simulation::default();
        simulation.seed = number;
        let mut result = simulation.run(&Scenario::parse(&toml).unwrap(), settings).unwrap();
        result.started_unix_s = Some(1.8e9 + 3600.0 * number as f64);
        Self { busy, fallen, document: Saved::Run(result.into()).into() }
    }

    /// Compares it with the `earlier` ones, and adds it to those.
    pub fn file_under(&mut self, earlier: &mut Baselines) {
        earlier.compare(&mut self.document, 0.2).unwrap();
        let json = serde_json::to_vec(&self.document).unwrap();
        earlier.add(&Digest::read(&json[..]).unwrap()[0]);
    }

    /// Its one result.
    pub fn result(&self) -> &RunResult {
        self.document.runs()[0]
    }

    /// The targets of each alarm.
    pub fn alarms(&self) -> Vec<Vec<String>> {
        let alarms =
            self.result().findings.iter().filter(|found| found.kind == Finding::BELOW_BASELINE);
        alarms.map(|found| found.targets.clone()).collect()
    }

    /// Whether some alarm is about anything but the line that fell.
    pub fn has_false_alarm(&self) -> bool {
        let fallen = self.fallen.map(|line| vec![format!("branch{line}")]);
        self.alarms().into_iter().any(|targets| Some(targets) != fallen)
    }

    /// Whether the line that fell was quiet, and yet is not named.
    pub fn misses_the_fall(&self) -> bool {
        self.fallen.is_some_and(|line| !self.busy[line]) && self.alarms().is_empty()
    }
}
