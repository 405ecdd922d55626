//! One thread beside the workers, for all that is not load: it reads the sockets, samples round
//! trips, follows next hops, lets the planner steer, and opens the flows that that asks for.

mod next_hops;
mod sampler;

use std::{
    collections::HashMap,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use mimd_core::{
    evidence::TargetFault,
    session::{Change, Planner, Purpose, Step},
    summary::Contact,
};
use next_hops::NextHops;
use sampler::Sampler;

use super::{
    connect::{Connections, OpenFlow, Openings, control_socket::Reply, longest_rtt},
    live_counts::FlowCounts,
    load::worker::Instruction,
    transport::Transport,
};
use crate::cores;

const TICK: Duration = Duration::from_millis(25);
const TICKS_PER_LOOK: u32 = 10;

pub struct Supervisor<'a, 'session> {
    pub connections: &'a mut Connections<'session>,
    pub transport: &'a dyn Transport,
    pub planner: &'a mut dyn Planner,
    pub step: &'a Step,
    /// The step's time zero.
    pub begins: Instant,
    /// It keeps these up to date, and adds those that it opens.
    pub flows: &'a mut Vec<OpenFlow>,
    /// One for each worker.
    pub instructions: Vec<Sender<Instruction>>,
    pub counts: Option<&'a FlowCounts>,
}

/// What the thread keeps while it runs.
struct Duties {
    sampler: Sampler,
    next_hops: NextHops,
    openings: Openings,
    steer_at: f64,
}

impl Supervisor<'_, '_> {
    /// Watches while `load` runs on `cores`, and adds what it saw to `contacts`.
    pub fn during<T>(
        mut self,
        cores: &[usize],
        contacts: &mut [Contact],
        load: impl FnOnce() -> T,
    ) -> T {
        // Samples are packets too, and a replay must send no more than its rates.
        let sampled = if self.step.purpose == Purpose::Measure { &self.flows[..] } else { &[] };
        let mut duties = Duties {
            sampler: Sampler::new(sampled, self.transport, self.begins),
            next_hops: NextHops::new(self.flows),
            openings: Openings::new(self.step.settings.frame_size, longest_rtt(self.flows)),
            steer_at: self.step.steer_every.unwrap_or(f64::INFINITY),
        };
        let is_veth = self.transport.interfaces().iter().any(|iface| iface.is_veth);
        let outcome = thread::scope(|scope| {
            let (running, ended) = crossbeam_channel::bounded::<()>(0);
            let (supervisor, duties) = (&mut self, &mut duties);
            scope.spawn(move || {
                // A veth receives on the core that sent to it last. Samples from another core would move
                // that work away from a worker, which then overruns it.
                if let Some(&core) = cores.first().filter(|_| is_veth) {
                    cores::pin(core);
                } else {
                    cores::avoid(cores);
                }
                supervisor.watch(duties, &ended);
            });
            let outcome = load();
            drop(running);
            outcome
        });
        self.read_replies(&mut duties, Duration::ZERO);
        duties.sampler.finish(contacts);
        let moved = self.flows.iter().filter(|flow| duties.next_hops.has_moved(flow.next_hop));
        for (target, hop) in
            moved.map(|flow| (flow.plan.target, flow.next_hop)).collect::<HashMap<_, _>>()
        {
            contacts[target].faults.push(TargetFault::NextHopMoved(hop));
        }
        outcome
    }

    fn watch(&mut self, duties: &mut Duties, ended: &Receiver<()>) {
        let (mut ticks, mut tick_at) = (0, Instant::now() + TICK);
        loop {
            // Samples carry the kernel's time of arrival, so only acks and handshakes are urgent.
            let is_urgent = self.transport.acks_use_sockets() || !duties.openings.is_empty();
            let due_at = self.next_steering(duties).map_or(tick_at, |time| time.min(tick_at));
            let pause = if is_urgent {
                self.connections.socket.gathering()
            } else {
                due_at.saturating_duration_since(Instant::now())
            };
            if ended.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                return;
            }
            self.read_replies(duties, due_at.saturating_duration_since(Instant::now()));
            if Instant::now() >= tick_at {
                (ticks, tick_at) = (ticks + 1, Instant::now() + TICK);
                duties.sampler.tick(&self.connections.socket, self.transport);
                if ticks % TICKS_PER_LOOK == 0
                    && let Err(error) = self.follow_next_hops(&mut duties.next_hops)
                {
                    log::debug!("cannot look at the next hops: {error}");
                }
            }
            if let Err(error) = self.steer(duties).and_then(|()| self.open_flows(duties)) {
                self.connections.no_more_flows.get_or_insert_with(|| format!("{error:#}"));
            }
        }
    }

    /// When the planner is to steer next, if it should not wait for a tick: short trials follow each other closely.
    fn next_steering(&self, duties: &Duties) -> Option<Instant> {
        let due_at = duties.steer_at.max(self.begins.elapsed().as_secs_f64());
        let is_pending = self.counts.is_some() && due_at < self.step.settings.duration;
        is_pending.then(|| self.begins + Duration::from_secs_f64(duties.steer_at))
    }

    fn read_replies(&mut self, duties: &mut Duties, timeout: Duration) {
        for (id, reply) in self.connections.socket.replies(timeout).unwrap_or_default() {
            match reply {
                Reply::Load(reply) => self.transport.take_reply(id, reply),
                Reply::Echo(number, arrived) => duties.sampler.take_reply(id, number, arrived),
                _ => duties.openings.take_reply(self.connections, id, reply),
            }
        }
    }

    fn follow_next_hops(&mut self, next_hops: &mut NextHops) -> std::io::Result<()> {
        let moves = next_hops.look(self.transport)?;
        if !moves.is_empty() {
            let mut by_worker = vec![HashMap::new(); self.instructions.len()];
            for flow in self.flows.iter_mut() {
                if let Some(&mac) = moves.get(&flow.next_hop) {
                    flow.route.next_hop = mac;
                    by_worker[flow.plan.worker].insert(flow.id, mac);
                }
            }
            by_worker
                .into_iter()
                .enumerate()
                .for_each(|(worker, macs)| self.tell(worker, Instruction::Readdress(macs)));
        }
        Ok(())
    }

    fn steer(&mut self, duties: &mut Duties) -> Result<()> {
        let time = self.begins.elapsed().as_secs_f64();
        let is_due = time >= duties.steer_at && time < self.step.settings.duration;
        let Some((counts, every)) = self.counts.zip(self.step.steer_every).filter(|_| is_due)
        else {
            return Ok(());
        };
        let changes = self.planner.steer(time, &counts.read());
        // Two directions wait for each other there, so they keep to the same beat.
        duties.steer_at = ((self.begins.elapsed().as_secs_f64() / every).floor() + 1.0) * every;
        for change in changes {
            match change {
                Change::Adjust(adjustment) => {
                    (0..self.instructions.len()).for_each(|worker| {
                        self.tell(worker, Instruction::Adjust(adjustment.clone()))
                    });
                }
                Change::Bound(pps) => counts.post_bound(pps),
                Change::Open(plan) => {
                    duties.openings.begin(self.connections, self.transport, plan)?
                }
            }
        }
        Ok(())
    }

    fn open_flows(&mut self, duties: &mut Duties) -> Result<()> {
        if duties.openings.is_empty() {
            return Ok(());
        }
        for mut flow in duties.openings.advance(self.connections, self.transport)? {
            flow.plan.worker %= self.instructions.len();
            self.counts.inspect(|counts| counts.add_flow(flow.id, flow.plan));
            duties.next_hops.add(&flow);
            self.tell(flow.plan.worker, Instruction::Add(Box::new(flow)));
            self.flows.push(flow);
        }
        Ok(())
    }

    fn tell(&self, worker: usize, instruction: Instruction) {
        // A worker that has ended needs no telling.
        let _ = self.instructions[worker].send(instruction);
    }
}
