//! Runs the workers on pinned threads, and gathers their progress.

use std::{
    collections::BTreeMap,
    io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender};
use mimd_core::ledger::Totals;

use super::{clock::RunClock, placement, transmit::Ring, worker::Worker};
use crate::{bpf::AckCounter, signals::Signals};

/// Time for the threads to start before the clock does.
pub const HEAD_START: Duration = Duration::from_millis(2);

/// The packets of all workers, up to the end of the round in which a second of the run ended.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    pub second: u64,
    pub time: f64,
    pub totals: Totals,
}

/// How one worker fared.
pub struct Shift {
    pub core: Option<usize>,
    pub fault: Option<io::Error>,
}

struct Crew<'a> {
    begins: Instant,
    acks: &'a AckCounter,
    signals: &'a Signals,
    failed: AtomicBool,
}

/// The run's clock starts at `begins`. No reflector has been silent since before `answered`.
pub fn run<R: Ring + Send, const N: usize>(
    workers: &mut [Worker<R, N>],
    cores: &[usize],
    [answered, begins]: [Instant; 2],
    acks: &AckCounter,
    signals: &Signals,
    on_progress: impl FnMut(Progress),
) -> Vec<Shift> {
    workers.iter_mut().for_each(|worker| {
        worker.controller().age_consent(begins.saturating_duration_since(answered).as_secs_f64())
    });
    let count = workers.len();
    let (reports, inbox) = crossbeam_channel::bounded(64 * count);
    let crew = &Crew { begins, acks, signals, failed: false.into() };
    thread::scope(|scope| {
        let spawn = |(worker, &core)| {
            let reports = reports.clone();
            scope.spawn(move || crew.work(worker, core, &reports))
        };
        let threads: Vec<_> = workers.iter_mut().zip(cores).map(spawn).collect();
        drop(reports);
        gather(&inbox, count, on_progress);
        threads.into_iter().map(crate::join).collect()
    })
}

impl Crew<'_> {
    fn work<R: Ring, const N: usize>(
        &self,
        worker: &mut Worker<R, N>,
        core: usize,
        reports: &Sender<Progress>,
    ) -> Shift {
        let core = placement::pin(core).then_some(core);
        // The default slack of 50 microseconds would bunch packets up.
        if let Err(error) = nix::sys::prctl::set_timerslack(1) {
            log::debug!("cannot lower the timer slack: {error}");
        }
        thread::sleep(self.begins.saturating_duration_since(Instant::now()));
        let mut reported = 0;
        let outcome = worker.run(
            &mut RunClock::new(self.begins),
            |id| self.acks.latest(id),
            |controller| {
                if self.signals.received().is_some() || self.failed.load(Relaxed) {
                    controller.stop_load();
                }
                let (totals, time) = controller.progress();
                let second = (time + 1e-6) as u64;
                if second > reported {
                    reported = second;
                    // A blocked terminal costs a progress line, never a packet.
                    let _ = reports.try_send(Progress { second, time, totals });
                }
            },
        );
        self.failed.fetch_or(outcome.is_err(), Relaxed);
        Shift { core, fault: outcome.err() }
    }
}

/// Passes on each second that all `workers` have reported.
fn gather(inbox: &Receiver<Progress>, workers: usize, mut on_progress: impl FnMut(Progress)) {
    let mut seconds: BTreeMap<u64, Vec<Progress>> = BTreeMap::new();
    for report @ Progress { second, .. } in inbox {
        let reports = seconds.entry(second).or_default();
        reports.push(report);
        if reports.len() == workers {
            let time = reports.iter().map(|report| report.time).sum::<f64>() / workers as f64;
            on_progress(Progress {
                second,
                time,
                totals: reports.iter().map(|report| report.totals).sum(),
            });
            seconds = seconds.split_off(&(second + 1));
        }
    }
}
