//! Runs the workers on pinned threads, and gathers their progress and their records.

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use mimd_core::{
    control::Controller,
    ledger::{FlowRecord, Totals},
    plan::FlowPlan,
    settings::Settings,
};

use super::worker::{Instruction, WireFlow, Worker};
use crate::{
    cores,
    sender::{
        connect::{OpenFlow, longest_rtt},
        live_counts::FlowCounts,
        transport::{Ring, Transport},
    },
    signals::Signals,
    wire::WirePosition,
};

/// Time for the threads to start before the clock does.
pub const HEAD_START: Duration = Duration::from_millis(2);

/// The packets of all workers, up to the end of the round in which a second of the run ended.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    pub second: u64,
    pub time: f64,
    pub totals: Totals,
}

/// What one worker did.
pub struct WorkerReport {
    /// The core that it could be pinned to.
    pub core: Option<usize>,
    pub fault: Option<io::Error>,
    pub sent: u64,
    pub dropped: u64,
    /// Seconds of load.
    pub elapsed: f64,
    pub records: Vec<FlowRecord>,
    /// Where each of its flows stands, by id.
    pub positions: Vec<(usize, WirePosition)>,
}

/// What all workers share while they run.
pub struct Shared<'a> {
    /// The run's time zero.
    pub begins: Instant,
    /// No reflector has been silent since before this.
    pub answered: Instant,
    pub transport: &'a dyn Transport,
    pub signals: &'a Signals,
}

/// What runs a controller's rounds on a thread of its own.
pub trait Driver: Send {
    fn controller(&mut self) -> &mut Controller;
    /// Has it post its flows' totals to `counts`, and returns the way to instruct it.
    fn connect(&mut self, counts: Option<Arc<FlowCounts>>) -> Sender<Instruction>;
    /// Runs rounds until the controller ends them, and calls `between` before it plans each.
    fn drive(&mut self, shared: &Shared, between: impl FnMut(&mut Controller)) -> io::Result<()>;
    /// Load so far that the kernel took and did not send.
    fn dropped(&self) -> u64 {
        0
    }
    /// Where each flow stands, by id.
    fn positions(&self) -> Vec<(usize, WirePosition)>;
}

/// Takes as many of `rings` as `flows` need, and gives each its flows and their controller. They send
/// frames whose headers lie within `N` bytes.
pub fn for_rings<R: Ring, const N: usize>(
    rings: &mut Vec<R>,
    flows: &[OpenFlow],
    settings: &Settings,
) -> Result<Vec<Worker<R, N>>> {
    let (plans, seed): (Vec<FlowPlan>, _) =
        (flows.iter().map(|flow| flow.plan).collect(), getrandom::u64()?);
    let controllers = Controller::for_workers(&plans, settings, longest_rtt(flows).as_secs_f64());
    let mut own: Vec<Vec<WireFlow<N>>> = controllers.iter().map(|_| Vec::new()).collect();
    for flow in flows {
        own[flow.plan.worker].push(WireFlow::of(flow, settings.frame_size, 0));
    }
    let parts = rings.drain(..controllers.len()).zip(controllers).zip(own).zip(0..);
    let worker = |(((ring, controller), flows), number): (_, u64)| {
        Worker::new(controller, ring, flows, seed ^ number << 8)
    };
    Ok(parts.map(worker).collect())
}

/// Runs the load, with `workers` pinned to `cores` as far as there are any.
pub fn run(
    workers: &mut [impl Driver],
    cores: &[usize],
    shared: &Shared,
    on_progress: impl FnMut(Progress),
) -> Vec<WorkerReport> {
    let (count, failed) = (workers.len(), &AtomicBool::new(false));
    let (progress, inbox) = crossbeam_channel::bounded(64 * count);
    thread::scope(|scope| {
        let spawn = |(number, worker)| {
            let (core, progress) = (cores.get(number).copied(), progress.clone());
            scope.spawn(move || work(worker, core, shared, failed, &progress))
        };
        let threads: Vec<_> = workers.iter_mut().enumerate().map(spawn).collect();
        drop(progress);
        gather(&inbox, count, on_progress);
        threads.into_iter().map(crate::join).collect()
    })
}

/// One worker's thread. A fault in any worker sets `failed`, which ends the others' load.
fn work(
    worker: &mut impl Driver,
    core: Option<usize>,
    shared: &Shared,
    failed: &AtomicBool,
    progress: &Sender<Progress>,
) -> WorkerReport {
    let core = core.filter(|&core| cores::pin(core));
    cores::wake_on_time();
    worker
        .controller()
        .age_consent(shared.begins.saturating_duration_since(shared.answered).as_secs_f64());
    let (dropped_before, mut reported) = (worker.dropped(), 0);
    thread::sleep(shared.begins.saturating_duration_since(Instant::now()));
    let outcome = worker.drive(shared, |controller| {
        if shared.signals.received().is_some() || failed.load(Relaxed) {
            controller.stop_load();
        }
        let (totals, time) = controller.progress();
        let second = (time + 1e-6) as u64;
        if second > reported {
            reported = second;
            // A blocked terminal costs a progress line, never a packet.
            let _ = progress.try_send(Progress { second, time, totals });
        }
    });
    failed.fetch_or(outcome.is_err(), Relaxed);
    WorkerReport {
        core,
        fault: outcome.err(),
        sent: worker.controller().progress().0.sent as u64,
        dropped: worker.dropped() - dropped_before,
        elapsed: worker.controller().load_ends(),
        records: worker.controller().finish(),
        positions: worker.positions(),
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
