//! What a backend hands back from a step.

use std::net::SocketAddr;

use crate::{
    control::OPENING_ENDS,
    evidence::{Chart, HostTrouble, MapGap, Refusal, RunFault, Survey, TargetFault},
    ledger::FlowRecord,
    result::{Checks, Confirmation, Finding, Merged, NicEvents, Samples, SenderInfo},
    settings::Settings,
    target::Load,
    units::FrameSize,
};

/// What a run found out about a target, apart from its counts.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Contact {
    /// What was to be sent.
    pub load: Load,
    /// Where the reflector listens.
    pub address: Option<SocketAddr>,
    /// The handshake's round trip.
    pub rtt: Option<f64>,
    /// Why the target got no load.
    pub refusal: Option<String>,
    /// Packets that the reflector's interface dropped during the run.
    pub reflector_drops: Option<u64>,
    /// What else it counted then.
    pub reflector_nic: NicEvents,
    /// A random number for this start of its reflector.
    pub reflector_instance: Option<u32>,
    /// Its share of the rate limit that its reflector announced.
    pub reflector_max_pps: Option<f64>,
    /// The largest frame that passes, where the chosen size does not.
    pub max_frame_size: Option<FrameSize>,
    /// What its sample packets met.
    pub samples: Option<Samples>,
    /// Some of their round trips, each after the time of its sending.
    pub round_trips: Vec<(f32, f32)>,
    /// The same on a flow without load, with `bufferbloat`.
    pub bystander_round_trips: Vec<(f32, f32)>,
    /// Whether it is the machine that runs the test.
    pub is_own_host: bool,
    /// Whether its reflector's XDP takes the load past a shaper there.
    pub bypasses_shaper: bool,
    /// Whether its reflector had load of another run meanwhile.
    pub met_other_run: bool,
    /// What went wrong with it during the run.
    pub faults: Vec<TargetFault>,
    /// The same where it is in words already, as a clause such as "its reflector was restarted".
    pub disturbance: Option<String>,
}

impl Contact {
    /// Says why the target gets no load, unless that is known already.
    pub fn refuse(&mut self, refusal: &Refusal) {
        self.refusal.get_or_insert_with(|| refusal.to_string());
        self.is_own_host |= *refusal == Refusal::OwnHost;
        if let Refusal::FrameTooBig(largest) = *refusal {
            self.max_frame_size = Some(largest);
        }
    }
}

impl From<Load> for Contact {
    fn from(load: Load) -> Self {
        Self {
            load,
            address: None,
            rtt: None,
            refusal: None,
            reflector_drops: None,
            reflector_nic: NicEvents::default(),
            reflector_instance: None,
            reflector_max_pps: None,
            max_frame_size: None,
            samples: None,
            round_trips: Vec::new(),
            bystander_round_trips: Vec::new(),
            is_own_host: false,
            bypasses_shaper: false,
            met_other_run: false,
            faults: Vec::new(),
            disturbance: None,
        }
    }
}

/// What a run found out about a host of a mesh.
#[derive(Debug, Clone, Default)]
pub(crate) struct HostContact {
    pub(crate) address: Option<SocketAddr>,
    pub(crate) trouble: Option<HostTrouble>,
    pub(crate) sender: Option<SenderInfo>,
    pub(crate) disturbance: Option<String>,
}

/// All that a run observed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Observed {
    pub(super) settings: Settings,
    pub(crate) confirmation: Option<Confirmation>,
    pub(super) merged: Option<Merged>,
    /// What the planner found out, if there was one.
    pub(crate) survey: Option<Survey>,
    /// The same from the parts of a merged run.
    pub(super) earlier_findings: Vec<Finding>,
    pub(super) earlier_checks: Option<Checks>,
    /// What its trials found, if it had any.
    pub(crate) chart: Option<Chart>,
    /// In a mesh.
    pub(crate) hosts: Vec<HostContact>,
    /// In file order.
    pub targets: Vec<Contact>,
    /// The flows that carried load.
    pub flows: Vec<FlowRecord>,
    /// When the load began, in seconds since 1970.
    pub started: Option<f64>,
    /// Seconds of load.
    pub elapsed: f64,
    /// Whether a signal or a fault ended the run early.
    pub interrupted: bool,
    /// Under a budget, the bytes that `flows` do not account for, such as those before the load.
    pub other_bytes: f64,
    /// How packets left the machine.
    pub sender: Option<SenderInfo>,
    /// The command that would send the same through AF_XDP, where sockets sent it.
    pub faster_command: Option<String>,
    /// Why a flow that the planner asked for could not be opened, where that lay with this host.
    pub no_more_flows: Option<String>,
    /// What went wrong at the sender during the run.
    pub faults: Vec<RunFault>,
    /// The same where it is in words already, as a clause such as "the link went down".
    pub disturbance: Option<String>,
}

impl Observed {
    /// A run that has sent no load yet.
    pub fn new(settings: Settings, targets: Vec<Contact>) -> Self {
        let flows = Vec::new();
        Self {
            settings,
            targets,
            confirmation: None,
            merged: None,
            survey: None,
            chart: None,
            hosts: Vec::new(),
            earlier_findings: Vec::new(),
            earlier_checks: None,
            flows,
            started: None,
            elapsed: 0.0,
            interrupted: false,
            other_bytes: 0.0,
            sender: None,
            faster_command: None,
            no_more_flows: None,
            faults: Vec::new(),
            disturbance: None,
        }
    }

    pub(crate) fn settings(&self) -> Settings {
        self.settings
    }

    /// Under a budget, the most that the step put on the wire.
    pub(crate) fn bytes(&self) -> f64 {
        self.other_bytes + self.flows.iter().map(|flow| flow.bytes).sum::<f64>()
    }

    /// Whether the budget ended its load.
    pub(crate) fn is_out_of_bytes(&self) -> bool {
        self.flows.iter().any(|flow| flow.is_out_of_bytes)
    }

    /// Whether a budget may have had trials take the place of the low-load phase.
    pub(super) fn has_hurried_trials(&self) -> bool {
        self.settings.max_bytes.is_some()
            && self.chart.as_ref().is_some_and(|chart| chart.trials > 0)
    }

    /// Whether the budget ended its load or its trials.
    pub(super) fn is_short_of_bytes(&self) -> bool {
        self.is_out_of_bytes()
            || self.chart.as_ref().is_some_and(|chart| chart.gap == Some(MapGap::OutOfBytes))
    }

    /// Puts the flows in the order of their targets, and gives their ledgers the same bins.
    pub(super) fn align(&mut self) {
        let width = self.flows.iter().map(|flow| flow.ledger.width()).fold(0.0, f64::max);
        // A fault may end the run in a round that no ledger has made room for.
        let elapsed = self.elapsed.min(self.settings.duration);
        self.flows.iter_mut().for_each(|flow| flow.ledger.fit(elapsed, width));
        self.flows.sort_by_cached_key(|flow| (flow.plan.target, flow.plan.index));
        self.fold_scouts();
        // Priorities starve a target for as long as others fill its link, and its last counts show that it was there.
        let may_be_starved = self.chart.is_some() && self.targets.len() > 1;
        for flow in self
            .flows
            .iter_mut()
            .filter(|flow| may_be_starved && flow.totals.acked >= flow.totals.sent)
        {
            flow.silent_from = None;
            flow.outage
                .take_if(|time| time.start < OPENING_ENDS * self.settings.scheduled_seconds());
        }
        self.explain_silences();
    }

    /// Books the packets of scouts, and of flows that only took part in trials, to their target's first flow.
    /// Those that became full flows too late for the low-load phase get that flow's background loss.
    fn fold_scouts(&mut self) {
        let is_spare = |flow: &&mut FlowRecord| self.chart.is_some() && flow.plan.is_spare();
        self.flows.iter_mut().filter(is_spare).for_each(|flow| flow.plan.is_scout = true);
        for flows in self.flows.chunk_by_mut(|a, b| a.plan.target == b.plan.target) {
            let [first, others @ ..] = flows else { continue };
            for other in others {
                if other.plan.is_scout {
                    first.ledger.add_packets(&other.ledger);
                    first.bytes += other.bytes;
                    first.totals = [first.totals, other.totals].into_iter().sum();
                } else if other.was_scout && other.background.sent == 0.0 {
                    other.background = first.background;
                }
            }
        }
        self.flows.retain(|flow| !flow.plan.is_scout);
    }

    /// Puts what the planner found of silences in place of what the flows' records make of them.
    fn explain_silences(&mut self) {
        let Some(mut survey) = self.survey.take() else { return };
        self.sift(&mut survey.blocks, &survey.lulls);
        self.discount(&mut survey);
        self.name_outages_in_trials(&survey.blocks);
        for reopening in &survey.reopenings {
            if !reopening.was_answered {
                // The path passes a handshake and no load, so the silence goes on.
                let flows =
                    self.flows.iter_mut().filter(|flow| flow.plan.target == reopening.target);
                flows.for_each(|flow| flow.silent_from = Some(reopening.silent_from));
                continue;
            }
            // Said twice, it is worded once.
            self.targets[reopening.target]
                .faults
                .push(TargetFault::Reopened(reopening.silent_from..reopening.at));
        }
        for block in survey.blocks.iter().filter(|block| block.is_guard) {
            let first = self.flows.partition_point(|flow| flow.plan.target < block.target);
            let flows =
                self.flows[first..].iter_mut().take_while(|flow| flow.plan.target == block.target);
            for flow in flows
                .filter(|flow| block.lifted_at.is_some() && flow.totals.acked >= flow.totals.sent)
            {
                (flow.silent_from, flow.outage) = (None, None);
            }
        }
        self.survey = Some(survey);
    }

    /// Each target with its flows, once they are aligned.
    pub(super) fn by_target(&self) -> impl Iterator<Item = (&Contact, &[FlowRecord])> {
        let mut rest = self.flows.as_slice();
        self.targets.iter().enumerate().map(move |(index, contact)| {
            let flows;
            (flows, rest) = rest.split_at(rest.partition_point(|flow| flow.plan.target == index));
            (contact, flows)
        })
    }

    pub(super) fn dropped_by_driver(&self) -> u64 {
        let parts =
            self.merged.iter().flat_map(|merged| &merged.parts).map(|part| part.driver_drops);
        parts
            .chain(super::mesh::own_drops(self))
            .fold(self.sender.as_ref().map_or(0, driver_drops), u64::saturating_add)
    }
}

pub(super) fn driver_drops(sender: &SenderInfo) -> u64 {
    let on_rings =
        sender.queues.iter().map(|queue| queue.dropped_packets).fold(0, u64::saturating_add);
    // Some drivers count the same drop in both places.
    sender.interface_drops.max(on_rings)
}
