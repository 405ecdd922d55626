//! One measurement for each of several frame sizes.

use super::{Measure, map::Seat};
use crate::{
    input::InputError,
    ledger::FlowProgress,
    plan::FlowPlan,
    result::RunResult,
    session::{Change, Planner, Step},
    settings::Settings,
    summary::Observed,
    target::Load,
    units::FrameSize,
};

/// The plan for one result a size.
#[derive(Debug)]
pub struct Sweep {
    loads: Vec<Load>,
    settings: Settings,
    workers: usize,
    most_workers: usize,
    sizes: std::vec::IntoIter<FrameSize>,
    current: Option<Measure>,
    results: Vec<RunResult>,
    /// One for each size that is left, where there is another direction.
    seats: Vec<Seat>,
}

impl Sweep {
    /// For `loads`, sent by `workers` workers, with `settings` at each of `sizes`.
    pub fn new(
        loads: Vec<Load>,
        settings: Settings,
        sizes: Vec<FrameSize>,
        workers: usize,
    ) -> Result<Self, InputError> {
        let share = settings.max_bytes.map(|bytes| bytes / sizes.len().max(1) as f64);
        // The largest frames cost the most.
        let frame_size =
            sizes.iter().copied().max_by_key(|size| size.ip_len()).unwrap_or(settings.frame_size);
        let settings = Settings { max_bytes: share, ..settings };
        Measure::new(&loads, Settings { frame_size, ..settings }, workers)?;
        let sizes = sizes.into_iter();
        Ok(Self {
            loads,
            settings,
            workers,
            most_workers: workers,
            sizes,
            current: None,
            results: Vec::new(),
            seats: Vec::new(),
        })
    }

    /// Lets a measurement whose workers cannot keep up start over with up to `most`. The backend must then find
    /// those that a step's flows name.
    pub fn allow_workers(&mut self, most: usize) {
        self.most_workers = most;
    }

    /// Makes one plan of two that differ in their directions alone, so that they can share a link. Each must then be
    /// run on a thread of its own, with its steps beside the other's, and be finished or dropped as soon as it ends.
    pub fn pair([forward, reverse]: [&mut Self; 2]) {
        (forward.seats, reverse.seats) =
            (0..forward.sizes.len()).map(|_| Seat::all().into()).unzip();
    }

    /// The results of the sizes that were begun, in their order.
    pub fn finish(mut self) -> Vec<RunResult> {
        self.results.extend(self.current.and_then(Measure::finish));
        self.results
    }
}

impl Planner for Sweep {
    fn next_step(&mut self) -> Option<Step> {
        if let Some(step) = self.current.as_mut().and_then(Measure::next_step) {
            return Some(step);
        }
        self.results.extend(self.current.take().and_then(Measure::finish));
        let settings = Settings { frame_size: self.sizes.next()?, ..self.settings };
        let mut measure = Measure::new(&self.loads, settings, self.workers)
            .expect("it was checked with the largest frames");
        measure.seat = self.seats.pop();
        measure.staff.allow(self.most_workers);
        self.current.insert(measure).next_step()
    }

    fn learn(&mut self, observed: Observed) {
        if let Some(measure) = &mut self.current {
            measure.learn(observed);
        }
    }

    fn steer(&mut self, time: f64, counts: &[(FlowPlan, FlowProgress)]) -> Vec<Change> {
        self.current.as_mut().map_or_else(Vec::new, |measure| measure.steer(time, counts))
    }
}
