//! The load on flows that are open: the run itself, its inquest, and the replays of `--confirm`.

use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::Sender;
use mimd_core::{
    control::Controller,
    plan::{FlowPlan, Settings},
    result::SenderInfo,
    summary::Observed,
    target::Proto,
};

use super::{
    Board, Observer, Outcome, WireFlow, Worker, Xsk,
    connect::{Connected, OpenFlow},
    crew::{self, Shift},
    hops::{Hops, Move},
    inquest,
    sampler::Sampler,
    start, watch,
};
use crate::{
    bpf::AckCounter,
    net::{iface::Interface, neighbours::Neighbours, uplink::Uplink},
    signals::Signals,
};

pub struct Load<'a> {
    pub settings: Settings,
    pub uplink: &'a Uplink,
    pub cores: &'a [usize],
    pub connected: Connected,
    pub acks: AckCounter,
    /// No reflector has been silent since before this.
    pub answered: Instant,
    pub signals: &'a Signals,
}

impl Load<'_> {
    /// Sends frames whose headers lie within `N` bytes.
    pub fn run<const N: usize>(
        mut self,
        rings: Vec<Xsk>,
        mut sender: SenderInfo,
        observer: &mut impl Observer,
    ) -> Result<Outcome> {
        let (Uplink { iface, nic, .. }, rtt) = (self.uplink, self.connected.rtt());
        let mut workers = self.hire::<N>(rings)?;
        let moves: Vec<Sender<Move>> = workers.iter_mut().map(Worker::moves).collect();
        let (lines, flows) = (&self.connected.handshakes.lines, &self.connected.flows);
        let neighbours = Neighbours::new(iface).context("cannot read the kernel's neighbours")?;
        let hops = Hops::new(lines, flows, neighbours, &self.acks, &moves);
        let mut observed =
            Observed::new(self.settings, std::mem::take(&mut self.connected.contacts));
        let (drops_before, link_before) = (nic.drops(), iface.link_changes());

        let mut sampler = Sampler::new(lines, flows, &self.acks);
        let board = observer
            .wants_board()
            .then(|| Board::new(self.settings, &observed.targets, flows, self.cores));
        observer.started(&sender, flows.len());
        let (begins, started) = start::origin(self.settings.start_at);
        (observed.started, sampler.begins) = (Some(started), begins);
        if let Some(mut board) = board {
            board.begins = begins;
            workers.iter_mut().for_each(|worker| worker.post_to(board.cells.clone()));
            observer.follow(board);
        }
        let shifts = watch::during(sampler, hops, self.cores, nic, &mut observed.targets, || {
            crew::run(
                &mut workers,
                self.cores,
                [self.answered, begins],
                &self.acks,
                self.signals,
                |progress| observer.progressed(progress),
            )
        });
        self.answered = Instant::now();
        for ((worker, shift), queue) in workers.iter_mut().zip(&shifts).zip(&mut sender.queues) {
            queue.core = shift.core;
            queue.sent_packets = worker.controller().progress().0.sent as u64;
            queue.dropped_packets = worker.ring().dropped();
            observed.elapsed = observed.elapsed.max(worker.controller().load_ends());
            observed.flows.extend(worker.controller().finish());
        }
        sender.acks = flows.iter().map(|flow| self.acks.acks(flow.id)).sum();
        sender.interface_drops = nic
            .drops()
            .zip(drops_before)
            .map_or(0, |(now, then)| now.sent.saturating_sub(then.sent));
        observed.sender = Some(sender);
        let mut fault = first_fault(nic, shifts);
        observed.interrupted = fault.is_some() || observed.elapsed < self.settings.duration;

        observed.disturbance = match iface.link_changes() {
            _ if !iface.exists() => Some(format!("the interface {} was removed", iface.name)),
            link if link != link_before => {
                Some(format!("the link of {} went down during the run", iface.name))
            }
            _ => fault.as_ref().map(|fault| fault.to_string()),
        };
        // The result is worth more than the reason for a gap in it.
        if fault.is_none()
            && let Err(error) = inquest::hold(
                &mut self.connected,
                &mut observed,
                iface,
                self.settings.frame_size,
                self.signals,
            )
        {
            observed.disturbance.get_or_insert(format!(
                "the reflectors could not be asked after the run ({error})"
            ));
        }

        // Without the whole inquest, loss at a reflector could pass for the network's.
        observed.interrupted |= self.signals.received().is_some();

        let replay = |plans: &[FlowPlan], settings: &Settings| {
            let controllers = Controller::for_workers(plans, settings, rtt);
            workers
                .iter_mut()
                .zip(controllers)
                .for_each(|(worker, controller)| worker.hand_over(controller));
            let shifts = crew::run(
                &mut workers,
                self.cores,
                [self.answered, start::origin(None).0],
                &self.acks,
                self.signals,
                |_| {},
            );
            self.answered = Instant::now();
            fault = first_fault(nic, shifts);
            let whole = self.signals.received().is_none() && fault.is_none();
            whole.then(|| {
                workers.iter_mut().flat_map(|worker| worker.controller().finish()).collect()
            })
        };
        observed.confirm(replay, |trial| observer.tried(trial));
        Ok(Outcome { observed, fault })
    }

    /// Gives each ring its flows and their controller.
    fn hire<const N: usize>(&mut self, rings: Vec<Xsk>) -> Result<Vec<Worker<Xsk, N>>> {
        let (size, plans): (_, Vec<FlowPlan>) =
            (self.settings.frame_size, self.connected.flows.iter().map(|flow| flow.plan).collect());
        let mut flows: Vec<Vec<WireFlow<N>>> = rings.iter().map(|_| Vec::new()).collect();
        for &OpenFlow { id, plan, ref route, .. } in &self.connected.flows {
            match route.style.proto {
                Proto::Stamp => self.acks.expect_stamp(id, route.ends, route.grant.token)?,
                _ => self.acks.expect(id, route.ends, route.grant.token),
            }
            flows[plan.worker].push(WireFlow::new(id, *route, size));
        }
        let controllers = Controller::for_workers(&plans, &self.settings, self.connected.rtt());
        let parts = controllers.into_iter().zip(rings).zip(flows);
        parts
            .map(|((controller, ring), flows)| {
                Ok(Worker::new(controller, ring, flows, getrandom::u64()?))
            })
            .collect()
    }
}

fn first_fault(nic: &Interface, shifts: Vec<Shift>) -> Option<anyhow::Error> {
    let (queue, error) =
        shifts.into_iter().enumerate().find_map(|(queue, shift)| Some((queue, shift.fault?)))?;
    let gone = if nic.exists() { "" } else { "; the interface was removed" };
    Some(anyhow!("cannot send on queue {queue} of {}: {error}{gone}", nic.name))
}
