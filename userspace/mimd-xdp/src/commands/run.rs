//! What every command that runs a session shares: its frame sizes, its planner and its ending.

use anyhow::Result;
use mimd_core::{
    planner::{Measure, Sweep},
    result::RunResult,
    saved::Saved,
    session::{self, Backend},
    settings::Settings,
    target::Load,
    units::FrameSize,
};

use crate::{cli::RunArgs, exit::Exit, sender::Needs, signals::Signals, view::Output};

/// RFC 2544, section 9.1.
const ETHERNET_SIZES: [u32; 7] = [64, 128, 256, 512, 1024, 1280, 1518];

/// One result for each frame size, from the user's options to the exit status.
pub(super) struct Run {
    pub(super) settings: Settings,
    /// Each has room for the headers that the targets need.
    pub(super) sizes: Vec<FrameSize>,
    pub(super) signals: Signals,
    /// Whether the user named no size.
    pub(super) has_default_sizes: bool,
    is_sweep: bool,
    output: Output,
}

/// The results of a session, and what went wrong on the way to them.
pub(super) struct Ran {
    pub(super) results: Vec<RunResult>,
    pub(super) faults: Vec<anyhow::Error>,
}

impl Run {
    /// Fails now, rather than after the load, where options clash, a size does not fit or a file cannot be written.
    pub(super) fn prepare(args: &RunArgs, loads: &[Load], needs: &Needs) -> Result<Self> {
        let settings = args.settings(loads);
        Measure::new(loads, settings, 1)?;
        let sizes: Result<_> = match args.sweep.as_deref() {
            None => needs.fit(settings.frame_size).map(|size| vec![size]),
            // The smallest of the usual sizes gives way, as that of IMIX does.
            Some([]) => ETHERNET_SIZES
                .into_iter()
                .map(|size| Ok(needs.fit(size.try_into()?).unwrap_or(needs.least)))
                .collect(),
            Some(sizes) => sizes.iter().map(|&size| needs.fit(size)).collect(),
        };
        Ok(Self {
            settings,
            sizes: sizes?,
            has_default_sizes: args.frame_size.is_none()
                && args.sweep.as_ref().is_none_or(Vec::is_empty),
            is_sweep: args.sweep.is_some(),
            output: Output::prepare(&args.output.destinations())?,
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

    /// Runs the session. A signal or a fault ends it with what it has.
    pub(super) fn drive<B: Backend<Fault: Into<anyhow::Error>>>(
        &self,
        backend: &mut B,
        loads: Vec<Load>,
        workers: usize,
    ) -> Result<Ran> {
        let mut planner = Sweep::new(loads, self.settings, self.sizes.clone(), workers)?;
        let fault = session::run(&mut planner, backend).err().map(Into::into);
        match (planner.finish(), fault) {
            (results, Some(fault)) if results.is_empty() => Err(fault),
            (results, fault) => Ok(Ran { results, faults: fault.into_iter().collect() }),
        }
    }

    pub(super) fn conclude(&self, Ran { mut results, faults }: Ran) -> Result<Exit> {
        let saved = if self.is_sweep {
            Saved::sweep(results, &self.sizes)
        } else {
            Saved::Run(results.remove(0).into())
        };
        super::conclude(&saved, faults, &self.output, &self.signals)
    }
}

impl Ran {
    /// Puts the optima of `scenario` beside the results, which are worth having without them too.
    pub(super) fn with_optima(mut self, scenario: &mimd_core::scenario::Scenario) -> Self {
        let added = self.results.iter_mut().try_for_each(|result| scenario.add_optima(result));
        self.faults.extend(added.err().map(Into::into));
        self
    }
}
