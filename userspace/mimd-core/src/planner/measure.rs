//! One result: a run under the rule, and the steps that `hops=` and `--confirm` add.

use super::{
    auto,
    by_loss::ByLoss,
    confirm::Confirm,
    engine::Engine,
    map::{self, Seat},
    prefix::Prefixes,
    spending,
    staff::Staff,
};
use crate::{
    control::Adjustment,
    evidence::{RunNote, Survey},
    input::InputError,
    ledger::FlowProgress,
    plan::{FlowPlan, check_flows},
    result::RunResult,
    session::{Change, Planner, Step},
    settings::{Direction, Objective, Schedule, Settings},
    summary::Observed,
    target::{Load, Side, hosts_of, paths_by_host},
    units::Rate,
};

/// The planner looks at the counts so often, unless that would take more than a small part of a core.
const LOOK_SECONDS: f64 = 0.01;
const SECONDS_A_FLOW: f64 = 10e-6;

/// The plan for one result.
#[derive(Debug)]
pub struct Measure {
    loads: Vec<Load>,
    pub(super) staff: Staff,
    /// Those of the next run under the rule, or of the last.
    settings: Settings,
    is_run_due: bool,
    steering: Steering,
    result: Option<RunResult>,
    prefixes: Option<Prefixes>,
    confirm: Option<Confirm>,
    /// Seconds of load in runs whose results were not kept.
    spent: f64,
    /// Under a budget, what all steps so far have put on the wire.
    used_bytes: f64,
    /// The flows that the last step has opened.
    opened: usize,
    /// Where the trials are to be those of another direction too.
    pub(super) seat: Option<Seat>,
}

/// What steers the run that goes on.
#[derive(Debug, Default)]
enum Steering {
    /// The paper's own protocols run undisturbed.
    #[default]
    None,
    ByLoss(Box<ByLoss>),
    Engine(Box<Engine>),
}

impl Measure {
    /// For `loads`, sent by `workers` workers.
    pub fn new(loads: &[Load], mut settings: Settings, workers: usize) -> Result<Self, InputError> {
        let is_alone_by_default =
            settings.start_at.is_none() && settings.schedule == Schedule::Falling;
        if settings.objective == Objective::Proportional && !is_alone_by_default {
            return Err(InputError::new(
                "--objective proportional needs one sender and the default schedule; leave out --start-at, --epsilon and --one-plus-epsilon",
            ));
        }
        map::check(loads, &settings)?;
        settings.is_mesh = hosts_of(loads).is_some();
        // A cap on loss rules trials out.
        settings.has_goal = is_alone_by_default && settings.epsilon_cap().is_none();
        if settings.auto && map::has_trials(loads, &settings) {
            settings.duration = Settings::LONGEST_RUN;
        } else if settings.auto {
            // A try is long enough for every target to start, and to settle after that.
            let last_start = loads.iter().map(|load| load.start).fold(0.0, f64::max);
            let fits = auto::TRIES.into_iter().find(|&seconds| seconds >= 2.0 * last_start);
            settings.duration = fits.unwrap_or(Settings::LONGEST_TRY);
        }
        let prefixes = Prefixes::new(loads);
        if prefixes.is_some() && (settings.start_at.is_some() || settings.confirm) {
            return Err(InputError::new(
                "hops= gives an estimate from one sender's sample; leave out --start-at and --confirm",
            ));
        }
        if prefixes.is_some() && settings.direction == Direction::Reverse {
            return Err(InputError::new(
                "hops= is for load that leaves this machine; leave it out, or --reverse and --bidirectional",
            ));
        }
        spending::check(&settings, check_flows(loads, &settings, workers)?)?;
        let mut loads = share_out_caps(loads, &settings);
        if settings.gentle {
            map::cap_at_contracts(&mut loads, &mut settings);
        }
        Ok(Self {
            loads,
            staff: Staff::new(workers),
            settings,
            is_run_due: true,
            steering: Steering::None,
            result: None,
            prefixes,
            confirm: None,
            spent: 0.0,
            used_bytes: 0.0,
            opened: 0,
            seat: None,
        })
    }

    /// The result, unless its first step could not begin.
    pub fn finish(self) -> Option<RunResult> {
        let mut result = self.result?;
        self.prefixes.into_iter().for_each(|prefixes| prefixes.finish(&mut result));
        result.confirm = self.confirm.map(Confirm::finish);
        result.settings.max_bytes = self.settings.max_bytes.map(|bytes| bytes as u64);
        result.used_bytes = self.settings.max_bytes.map(|_| self.used_bytes.ceil() as u64);
        result.notes.extend(
            (self.spent > 0.0).then(|| RunNote::EarlierTries { seconds: self.spent }.to_string()),
        );
        result.notes.extend(self.staff.grown().map(|to| RunNote::MoreWorkers(to).to_string()));
        Some(result)
    }

    fn flows(&self) -> Vec<FlowPlan> {
        self.staff
            .flows(&self.loads, &self.settings)
            .expect("they were checked for no longer a run")
    }

    /// What is left of the budget, if there is one.
    fn bytes_left(&self) -> Option<f64> {
        self.settings.max_bytes.map(|bytes| (bytes - self.used_bytes).max(0.0))
    }

    /// Those of a step under the rule. Replays get the other half of a budget.
    fn step_settings(&self) -> Settings {
        let parts = if self.settings.confirm { 2.0 } else { 1.0 };
        Settings { max_bytes: self.bytes_left().map(|bytes| bytes / parts), ..self.settings }
    }

    fn learn_from_rule(&mut self, mut observed: Observed) {
        observed.interrupted &= !(observed.is_out_of_bytes() && observed.faults.is_empty());
        observed.survey = Some(match std::mem::take(&mut self.steering) {
            Steering::None => Survey::default(),
            Steering::ByLoss(by_loss) => by_loss.finish(observed.elapsed),
            Steering::Engine(engine) => engine.finish(&mut observed),
        });
        if self.staff.grow() {
            // A signal between the two steps leaves this one to show.
            (self.is_run_due, self.result) = (true, Some(observed.summarize()));
            self.spent -= self.result.as_ref().map_or(0.0, |result| result.elapsed_s);
            return;
        }
        let confirm = Confirm::after(&mut observed);
        let found = self.prefixes.as_ref().map(|_| observed.delivered_rates());
        let result = observed.summarize();
        let is_repeated = self.settings.auto && !map::has_trials(&self.loads, &self.settings);
        let longer = is_repeated.then(|| auto::next_try(&result, self.result.as_ref())).flatten();
        // A longer try that the budget cuts short would be the worse one.
        let bytes =
            |seconds: f64| seconds * result.rates.sent_pps * self.settings.frame_size.bits() / 8.0;
        let longer = longer
            .filter(|&seconds| self.bytes_left().is_none_or(|left| left > 2.0 * bytes(seconds)));
        (self.is_run_due, self.settings.duration) =
            (longer.is_some(), longer.unwrap_or(self.settings.duration));
        self.confirm = confirm.filter(|_| !self.is_run_due);
        if let Some((prefixes, found)) =
            self.prefixes.as_mut().zip(found).filter(|_| longer.is_none())
        {
            prefixes.ran(found, &result);
        }
        self.spent += self.result.replace(result).map_or(0.0, |earlier| earlier.elapsed_s);
    }
}

/// The hosts of a mesh cannot share a cap from round to round, so each path gets an even part of its hosts' and of the run's.
fn share_out_caps(loads: &[Load], settings: &Settings) -> Vec<Load> {
    let (mut capped, Some(hosts)) = (loads.to_vec(), hosts_of(loads)) else {
        return loads.to_vec();
    };
    let of_hosts = [Side::Out, Side::In]
        .into_iter()
        .flat_map(|side| hosts.iter().map(|host| host.max).zip(paths_by_host(loads, side)));
    for (cap, paths) in of_hosts.chain([(settings.max_rate, (0..loads.len()).collect())]) {
        let Some(each) = cap.map(|cap| cap.pps(settings.frame_size) / paths.len() as f64) else {
            continue;
        };
        for path in paths {
            let own = capped[path].max.map_or(each, |max| max.pps(settings.frame_size));
            capped[path].max = Some(Rate::Packets(own.min(each)));
        }
    }
    capped
}

impl Planner for Measure {
    fn next_step(&mut self) -> Option<Step> {
        let settings = Settings { max_bytes: self.bytes_left(), ..self.settings };
        if let Some(check) = self
            .prefixes
            .as_ref()
            .and_then(|prefixes| prefixes.next_step(settings, || self.flows()))
        {
            return Some(check);
        } else if !self.is_run_due {
            return self.confirm.as_mut()?.next_step_within(settings.max_bytes);
        }
        let settings = self.step_settings();
        (self.is_run_due, self.opened) = (false, 0);
        let mut flows = self.flows();
        if let Some(prefixes) = &self.prefixes {
            flows.iter_mut().for_each(|flow| *flow = prefixes.thin(*flow));
        }
        let every = LOOK_SECONDS.max(flows.len() as f64 * SECONDS_A_FLOW);
        let steer_every;
        (self.steering, steer_every) = if settings.has_goal {
            let [alone] = Seat::all();
            let mut engine =
                Engine::new(&self.loads, &mut flows, settings, self.seat.take().unwrap_or(alone));
            if settings.bufferbloat {
                engine.add_bystanders(&mut flows);
            }
            (Steering::Engine(engine.into()), Some(every))
        } else if settings.schedule == Schedule::Falling {
            (Steering::ByLoss(ByLoss::new(&self.loads, &flows, settings).into()), Some(2.0 * every))
        } else {
            (Steering::None, None)
        };
        Some(Step { steer_every, ..Step::measure(settings, flows) })
    }

    fn learn(&mut self, observed: Observed) {
        self.used_bytes += observed.bytes();
        if let Some(prefixes) = self.prefixes.as_mut().filter(|prefixes| prefixes.is_checking()) {
            self.is_run_due = prefixes.learn(&observed);
            // A run that is cut short before it begins has this to show.
            if observed.interrupted && self.result.is_none() {
                self.result = Some(observed.summarize());
            }
        } else if let Some(confirm) = &mut self.confirm {
            confirm.learn((!observed.interrupted).then_some(&observed.flows));
        } else {
            self.learn_from_rule(observed);
        }
    }

    fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        let mut changes = match &mut self.steering {
            Steering::None => Vec::new(),
            Steering::ByLoss(by_loss) => by_loss.steer(time, counts),
            Steering::Engine(_) if self.staff.is_outgrown(time, counts, &self.settings) => {
                vec![Change::Adjust(Adjustment::End)]
            }
            Steering::Engine(engine) => engine.steer(time, counts),
        };
        self.opened = self.opened.max(counts.len());
        spending::ration(&mut changes, &self.step_settings(), counts, &mut self.opened);
        changes
    }
}
