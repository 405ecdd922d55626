//! While the load runs: the hosts' counts go to the planner, and its changes to them.
//!
//! The planner's time is that of the oldest counts, so a slow channel never looks like a silent path.

use super::{Channels, Coordinator, WATCHDOG};
use crate::{
    control::Adjustment,
    ledger::{FlowProgress, Relay, Totals},
    mesh::{
        clock::DRIFT,
        follower::LOOK_SECONDS,
        line::HUGE,
        message::{Counts, Instruction, finite},
        remote::Stage,
    },
    plan::FlowPlan,
    session::{Change, Planner, Step},
};

impl<C: Channels> Coordinator<C> {
    /// Returns once the load has ended, or has been told to.
    pub(super) fn steer_to_the_end(&mut self, step: &Step, planner: &mut dyn Planner) {
        let (mut steered_at, duration) = (0.0, step.settings.duration);
        while self.channels.now() < self.begins + duration {
            self.listen();
            let Some(time) = self.loading().map(|(_, time)| time).reduce(f64::min) else { return };
            let stale = self.channels.now() - self.begins - time;
            if self.channels.is_interrupted() {
                break;
            } else if time <= steered_at {
                // Its program answers pings, and its load has stopped.
                let is_stuck = step.steer_every.is_some() && stale > 2.0 * WATCHDOG;
                let stuck = self.loading().find(|own| is_stuck && own.1 == time);
                stuck
                    .into_iter()
                    .for_each(|(host, _)| self.give_up(host, "its counts stopped".into()));
                continue;
            }
            let counts = self.counts(stale);
            if time.floor() > std::mem::replace(&mut steered_at, time).floor() {
                let totals = |(_, flow): &(_, FlowProgress)| Totals {
                    sent: flow.acked,
                    acked: flow.acked,
                    lost: flow.lost,
                    polls: 0,
                };
                self.channels.progressed(time, counts.iter().map(totals).sum());
            }
            let changes = planner.steer(time, &counts);
            let is_over =
                changes.iter().any(|change| matches!(change, Change::Adjust(Adjustment::End)));
            changes.into_iter().for_each(|change| self.pass_on(change));
            if is_over {
                break;
            }
            self.instruct(None);
        }
        self.instruct(Some(&Instruction::End));
    }

    pub(super) fn take_counts(&mut self, host: usize, counts: Counts) {
        let remote = &mut self.hosts[host];
        let latest = self.channels.now() - self.begins + remote.clock.error_at(self.channels.now());
        let time = counts.time.min(latest).max(0.0);
        remote.stage = Stage::Loading(time);
        for (own, cap, progress) in counts.flows {
            if let Some(flow) = remote.flows.get(own).and_then(|index| self.flows.get_mut(index)) {
                flow.progress = Some(progress.read(time));
                // A reflector's own limit shows in the flow's cap.
                flow.plan.cap(if (0.0..HUGE).contains(&cap) { cap } else { f64::INFINITY });
            }
        }
        if let Some(((number, trials), counted)) = self.trials.as_ref().zip(counts.trial)
            && *number == counted.number
        {
            remote.book(counted, trials);
        }
    }

    /// Those of the open flows, which are so many seconds `stale`. A failed host's count as retired.
    fn counts(&self, stale: f64) -> Vec<(FlowPlan, FlowProgress)> {
        let errors = self.loading().map(|(host, _)| self.hosts[host].clock.error_at(self.begins));
        let skew = errors.fold(0.0, f64::max) + DRIFT * (self.channels.now() - self.begins);
        let lead = stale.max(0.0) + self.delay() + 2.0 * LOOK_SECONDS;
        let count = |flow: &super::Flow| {
            let (progress, sender) = (flow.progress?, &self.hosts[flow.host]);
            let receiver = &self.hosts[self.loads[flow.plan.target].mesh.as_ref()?.to];
            let is_gone = !matches!(sender.stage, Stage::Loading(_)) || receiver.trouble.is_some();
            let relay = Relay { lead, skew, filled_its_port: sender.filled_its_port };
            Some((
                flow.plan,
                FlowProgress { is_retired: progress.is_retired || is_gone, relay, ..progress },
            ))
        };
        self.flows.values().filter_map(count).collect()
    }

    fn pass_on(&mut self, change: Change) {
        let adjustment = match change {
            Change::Adjust(adjustment) => adjustment,
            Change::Open(plan) => {
                if let Some((host, plan)) = self.admit(plan) {
                    self.hosts[host].instructions.push(Instruction::Open(finite(plan)));
                }
                return;
            }
            Change::Bound(_) => return,
        };
        match adjustment {
            Adjustment::Restart { index, pps } => {
                self.tell_of(index, |own| Instruction::Restart(own, pps.min(HUGE)))
            }
            Adjustment::Cap { index, pps } => {
                self.tell_of(index, |own| Instruction::Cap(own, pps.min(HUGE)))
            }
            Adjustment::Retire { index } => self.tell_of(index, Instruction::Retire),
            Adjustment::Goal(goal) => self.tell_all(&Instruction::Goal(goal)),
            Adjustment::PauseRule => self.tell_all(&Instruction::Pause),
            Adjustment::ResumeRule => self.tell_all(&Instruction::Resume),
            Adjustment::Trials(trials) => {
                let number = self.trials.as_ref().map_or(0, |last| last.0 + 1);
                self.hosts.iter_mut().for_each(|host| host.assign(number, &trials));
                self.trials = Some((number, trials));
            }
            Adjustment::Worth(values) => {
                for host in &mut self.hosts {
                    let own = host.paths.iter().map(|&path| values[path]).collect();
                    host.instructions.push(Instruction::Worth(own));
                }
            }
            // The first two are for runs without trials, and the last is sent in any case.
            Adjustment::Scout { .. } | Adjustment::SpaceEvenly | Adjustment::End => {}
        }
    }

    /// Tells the host of the flow with this `index`, by its own number for it.
    fn tell_of(&mut self, index: usize, instruction: impl FnOnce(usize) -> Instruction) {
        if let Some(flow) = self.flows.get(&index) {
            self.hosts[flow.host].instructions.push(instruction(flow.own));
        }
    }

    fn tell_all(&mut self, instruction: &Instruction) {
        self.hosts.iter_mut().for_each(|host| host.instructions.push(instruction.clone()));
    }
}
