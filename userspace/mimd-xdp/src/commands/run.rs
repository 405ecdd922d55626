//! What every command that runs a session shares: its frame sizes, its planner and its ending.

use std::thread;

use anyhow::Result;
use mimd_core::{
    archive::Kind,
    planner::{Measure, Sweep},
    result::RunResult,
    saved::{Document, Saved},
    session::{self, Backend},
    settings::Settings,
    target::Load,
    units::FrameSize,
};

use super::{
    both_ways::{InStep, allow_for_feedback},
    ending::Ending,
};
use crate::{
    cli::RunArgs,
    exit::Exit,
    sender::{Gate, Needs},
    signals::Signals,
};

/// RFC 2544, section 9.1.
const ETHERNET_SIZES: [u32; 7] = [64, 128, 256, 512, 1024, 1280, 1518];

/// One result for each direction and frame size, from the user's options to the exit status.
pub(super) struct Run {
    /// One for each direction, forward first.
    pub(super) ways: Vec<Settings>,
    /// Each has room for the headers that the targets need.
    pub(super) sizes: Vec<FrameSize>,
    pub(super) signals: Signals,
    /// Whether the user named no size.
    pub(super) has_default_sizes: bool,
    /// How many workers the backend can find, if more than it begins with.
    pub(super) most_workers: usize,
    is_sweep: bool,
    ending: Ending,
}

/// The results of a session, and what went wrong on the way to them.
pub(super) struct Ran {
    pub(super) results: Vec<RunResult>,
    pub(super) faults: Vec<anyhow::Error>,
}

impl Run {
    /// Fails now, rather than after the load, where options clash, a size does not fit or a file cannot be written.
    pub(super) fn prepare(args: &RunArgs, loads: &[Load], needs: &Needs) -> Result<Self> {
        let ways = args.settings(loads)?;
        for &settings in &ways {
            Measure::new(loads, settings, 1)?;
        }
        let sizes: Result<_> = match args.sweep.as_deref() {
            None => needs.fit(ways[0].frame_size).map(|size| vec![size]),
            // The smallest of the usual sizes gives way, as that of IMIX does.
            Some([]) => ETHERNET_SIZES
                .into_iter()
                .map(|size| Ok(needs.fit(size.try_into()?).unwrap_or(needs.least)))
                .collect(),
            Some(sizes) => sizes.iter().map(|&size| needs.fit(size)).collect(),
        };
        Ok(Self {
            ways,
            sizes: sizes?,
            has_default_sizes: args.frame_size.is_none()
                && args.sweep.as_ref().is_none_or(Vec::is_empty),
            most_workers: 0,
            is_sweep: args.sweep.is_some(),
            ending: Ending::prepare(&args.output, &args.output.destinations(), None)?,
            signals: Signals::catch()?,
        })
    }

    /// Has the sizes above `largest` give way to it.
    pub(super) fn limit_sizes(&mut self, largest: FrameSize) {
        self.sizes
            .iter_mut()
            .filter(|size| size.ip_len() > largest.ip_len())
            .for_each(|size| *size = largest);
        self.sizes.dedup();
    }

    /// The plan for one direction, now that the frame sizes are known.
    fn plan(&self, settings: Settings, loads: &[Load], workers: usize) -> Result<Sweep> {
        for size in &self.sizes {
            self.ending.check(Kind::new(
                settings.direction,
                self.ways.len() > 1,
                size.bits() / 8.0,
            ))?;
        }
        Ok(Sweep::new(loads.to_vec(), settings, self.sizes.clone(), workers)?)
    }

    /// Runs a session with `settings`. A signal or a fault ends it with what it has.
    pub(super) fn drive<B: Backend<Fault: Into<anyhow::Error>>>(
        &self,
        backend: &mut B,
        settings: Settings,
        loads: &[Load],
        workers: usize,
    ) -> Result<Ran> {
        let mut planner = self.plan(settings, loads, workers)?;
        planner.allow_workers(self.most_workers);
        let fault = session::run(&mut planner, backend).err().map(Into::into);
        Ran::of(planner, fault)
    }

    /// Runs the `backends`, one for each direction, at once.
    pub(super) fn drive_all<B: Backend<Fault = anyhow::Error> + Send>(
        &self,
        mut backends: Vec<B>,
        loads: &[Load],
        workers: usize,
    ) -> Result<Vec<Ran>> {
        if let [backend] = &mut backends[..] {
            return Ok(vec![self.drive(backend, self.ways[0], loads, workers)?]);
        }
        let plan = |way: usize| self.plan(self.ways[way], loads, workers);
        let mut planners = [plan(0)?, plan(1)?];
        Sweep::pair(planners.each_mut());
        let drive = |mut backend: B, mut planner: Sweep, gate| {
            let fault = session::run(&mut InStep::new(&mut planner, gate), &mut backend).err();
            Ran::of(planner, fault)
        };
        let mut ran: Vec<Ran> = thread::scope(|scope| {
            let ways = backends.into_iter().zip(planners).zip(Gate::pair());
            let threads: Vec<_> = ways
                .map(|((backend, planner), gate)| {
                    scope.spawn(move || drive(backend, planner, gate))
                })
                .collect();
            threads.into_iter().map(crate::join).collect::<Result<_>>()
        })?;
        if let [forward, reverse] = &mut ran[..] {
            allow_for_feedback(&mut forward.results, &self.ways[0], &reverse.results);
            allow_for_feedback(&mut reverse.results, &self.ways[1], &forward.results);
        }
        Ok(ran)
    }

    /// Takes what each direction gave.
    pub(super) fn conclude(&self, ways: Vec<Ran>) -> Result<Exit> {
        let (mut saved, mut all_faults) = (Vec::new(), Vec::new());
        for Ran { mut results, faults } in ways {
            all_faults.extend(faults);
            saved.push(match self.is_sweep {
                true => Saved::sweep(results, &self.sizes),
                false => Saved::Run(results.remove(0).into()),
            });
        }
        let first = saved.remove(0);
        let document = match saved.pop() {
            Some(reverse) => Document::both_ways(first, reverse),
            None => first.into(),
        };
        Ok(self.ending.conclude(document, all_faults, &self.signals))
    }
}

impl Ran {
    fn of(planner: Sweep, fault: Option<anyhow::Error>) -> Result<Self> {
        match (planner.finish(), fault) {
            (results, Some(fault)) if results.is_empty() => Err(fault),
            (results, fault) => Ok(Self { results, faults: fault.into_iter().collect() }),
        }
    }

    /// Puts the optima of `scenario` beside the results, which are worth having without them too.
    pub(super) fn with_optima(mut self, scenario: &mimd_core::scenario::Scenario) -> Self {
        let added = self
            .results
            .iter_mut()
            .try_for_each(|result| scenario.facing(result.direction).add_optima(result));
        self.faults.extend(added.err().map(Into::into));
        self
    }
}
