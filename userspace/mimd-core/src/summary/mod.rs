//! Reads the flows' ledgers into a result.

mod alone;
mod bound;
mod contracts;
mod disturbance;
mod dual;
mod findings;
mod guards;
mod history;
mod hosts;
mod latency;
mod limit;
mod live;
mod map;
mod merge;
mod mesh;
mod nic;
mod notes;
mod observed;
mod port;
mod prefix;
mod queue;
mod span;
mod steps;
#[cfg(test)]
mod tests;
mod verdict;
mod window;

use crate::{
    background::Background,
    control::ScheduledRule,
    evidence::{NoBound, TargetNote},
    ledger::{FlowRecord, Totals},
    plan::FlowPlan,
    proportional::geometric_mean,
    result::{
        Limit, Proportional, Rates, RunResult, RunSettings, SCHEMA, State, TargetResult, UpperBound,
    },
    settings::{Objective, Pricing, Schedule},
    target::Side,
    units::{FrameSize, Rate},
    words,
};
use history::History;
pub use live::{Snapshot, TargetNow, Tracker};
pub use merge::{check_parts, merge};
pub(crate) use mesh::SLOW_HOST;
pub(crate) use notes::least_of_a_mix;
pub(crate) use observed::HostContact;
pub use observed::{Contact, Observed};
pub(crate) use port::{REACHED as PORT_REACHED, narrowest as narrowest_port};
use span::Span;
pub(crate) use verdict::SHORTEST_PROMISE;
use window::Timeline;

impl Observed {
    /// Works out the result.
    pub fn summarize(mut self) -> RunResult {
        self.align();
        let timeline = Timeline::new(&self);
        let span = timeline.settled_end();
        let delivered_pps = self.flows.iter().map(|flow| span.delivered_pps(flow)).sum();
        port::chart_if_full(&mut self, delivered_pps);
        let mut result = self.measurements(&timeline);
        if let Some(chart) = &self.chart {
            map::conclude(&self, chart, &timeline, &mut result);
        } else {
            (result.checks, result.findings) =
                (findings::checks(&self, &result), findings::findings(&self, &result));
            let bound = bound::upper_bound(&self, &timeline, &result);
            let too_few_losses = matches!(bound, Err(NoBound::FewLosses(_) | NoBound::TooShort));
            result.set_upper_bound(bound);
            result.suggested_duration_s = notes::suggested_duration(&self, &result, too_few_losses);
        }
        if self.is_short_of_bytes()
            && result.upper_bound.is_none()
            && matches!(result.limited_by, Limit::Network | Limit::None)
        {
            (result.limited_by, result.suggested_duration_s) = (Limit::Cap, None);
        }
        mesh::conclude(&self, &mut result);
        result.conclude(self.settings.expect);
        let notes = notes::on_run(&self, &result, &timeline);
        result.notes.extend(notes.iter().map(ToString::to_string));
        result
    }

    /// Each flow with the rate that the result would report for it.
    pub(crate) fn delivered_rates(&mut self) -> Vec<(FlowPlan, f64)> {
        self.align();
        let span = Timeline::new(self).settled_end();
        self.flows.iter().map(|flow| (flow.plan, span.delivered_pps(flow))).collect()
    }

    /// The result without what is concluded from it.
    fn measurements(&self, timeline: &Timeline) -> RunResult {
        let (span, history) = (timeline.settled_end(), History::new(timeline, self.flows.len()));
        let (mut targets, mut notes) = (Vec::new(), Vec::new());
        let (met_other_run, troubles) = (self.met_other_run(), mesh::troubles(self));
        for (contact, flows) in self.by_target() {
            let target = self.target_result(contact, flows, &span, &history, met_other_run);
            let own = [
                notes::on_target(contact, flows, &target, span.window, self.settings.direction),
                notes::on_reordering(&target),
            ];
            // A host's trouble is told once, and not for each of its paths.
            let is_told = target.state != State::Ok && mesh::is_explained(&troubles, &contact.load);
            let is_moot = |note: &TargetNote| {
                matches!(note, TargetNote::NoLowLoadPhase) && self.has_hurried_trials()
            };
            let own = own.iter().flatten().filter(|note| !is_told && !is_moot(note));
            notes.extend(own.map(|note| words::on_target(&target.name, note)));
            targets.push(target);
        }
        notes::fold(&mut notes);
        let sums = timeline.sum(span.bins.clone());
        let limited_by = nic::allow_for_pauses(self, limit::limited_by(self, &targets, &span));
        let value: f64 = self
            .flows
            .iter()
            .map(|flow| flow.plan.value * (flow.totals.acked - flow.totals.lost))
            .sum();
        let rates = rates(&self.flows, &span, self.settings.frame_size);
        RunResult {
            schema: SCHEMA,
            direction: self.settings.direction,
            port_share: self
                .sender
                .as_ref()
                .and_then(|sender| Some(rates.delivered_l1_bps / sender.port_bps?)),
            rates,
            weighted_pps: targets
                .iter()
                .fold(0.0, |sum, target| sum + target.value * target.rates.delivered_pps),
            upper_bound_weighted_pps: None,
            upper_bound_pps: None,
            upper_bound_bps: None,
            upper_bound: None,
            no_upper_bound_reason: None,
            checks: None,
            findings: Vec::new(),
            proportional: (self.settings.objective == Objective::Proportional)
                .then(|| fairness(&targets)),
            map: None,
            hosts: Vec::new(),
            even_pps: None,
            even_bps: None,
            held_s: timeline.held_seconds(self),
            optimum_weighted_pps: None,
            static_optimum_weighted_pps: None,
            whole_run_weighted_pps: if self.elapsed > 0.0 { value / self.elapsed } else { 0.0 },
            limited_by,
            settled: limited_by != Limit::None,
            suggested_duration_s: None,
            // Where we were the limit, a step up says nothing of the network.
            changed_at_s: timeline.changed_at.filter(|_| {
                let is_ours = [Limit::Sender, limit::of_source(self)].contains(&limited_by);
                limited_by == Limit::Network || (!is_ours && timeline.fell)
            }),
            verdict: None,
            statement: None,
            confirm: self.confirmation.clone(),
            interrupted: self.interrupted,
            disturbance: words::clauses(self.disturbance.as_deref(), &self.faults),
            merged: self.merged.clone(),
            started_unix_s: self.started,
            elapsed_s: self.elapsed,
            window: span.window,
            shed_share: sums.shed_share(),
            stalled_share: sums.stalled_share(),
            packets: self.flows.iter().map(|flow| flow.totals).sum::<Totals>().into(),
            used_bytes: self.settings.max_bytes.map(|_| self.bytes().ceil() as u64),
            settings: saved_settings(self),
            labels: Default::default(),
            baseline: None,
            sender: self.sender.clone(),
            notes,
            bin_s: history.bin_seconds,
            targets,
            flows: self
                .flows
                .iter()
                .map(|flow| history.terms(flow, self.settings.start_at.is_some()))
                .collect(),
        }
    }

    fn target_result(
        &self,
        contact: &Contact,
        flows: &[FlowRecord],
        span: &Span,
        history: &History,
        met_other_run: bool,
    ) -> TargetResult {
        let state = if contact.max_frame_size.is_some() {
            State::FrameTooBig
        } else if flows.is_empty() {
            State::Unreachable
        } else if flows.iter().any(|flow| flow.silent_from.is_some()) {
            State::Lost
        } else {
            State::Ok
        };
        let rates = rates(flows, span, self.settings.frame_size);
        let prefix = prefix::estimate(flows, span);
        let end =
            |side| contact.load.mesh.as_ref().map(|path| path.hosts[path.host(side)].name.clone());
        TargetResult {
            name: contact.load.name.clone(),
            from: end(Side::Out),
            to: end(Side::In),
            address: contact.address.map(|address| address.to_string()),
            state,
            rates,
            alone_pps: None,
            busy: None,
            latency: None,
            expect_alone_pps: self.settings.contract_alone(&contact.load),
            verdict: None,
            expect_pps: contact.load.expect.map(|expect| expect.pps(self.settings.frame_size)),
            max_pps: contact.load.max.map(|max| max.pps(self.settings.frame_size)),
            hops: contact.load.hops,
            prefix_pps: prefix.map(|(pps, _)| pps),
            prefix_error_pps: prefix.map(|(_, error)| error),
            // Another run's load is not low when ours is.
            background_loss: Background::pooled(flows.iter().map(|flow| flow.background))
                .filter(|_| !met_other_run),
            max_frame_size: contact.max_frame_size,
            refusal: contact.refusal.clone(),
            stop_s: contact.load.stop,
            counts_duplicates: disturbance::duplicates(contact, flows).is_some(),
            proto: contact.load.proto,
            dscp: contact.load.dscp,
            samples: contact.samples,
            reflector_instance: contact.reflector_instance,
            reflector_max_pps: contact.reflector_max_pps,
            disturbance: words::clauses(
                contact.disturbance.as_deref(),
                &disturbance::of_target(contact, flows),
            ),
            value: contact.load.value,
            flows: flows.iter().filter(|flow| !flow.is_retired).count(),
            reflector_drops: contact.reflector_drops,
            reflector_nic: contact.reflector_nic,
            handshake_rtt_ms: contact.rtt.map(|rtt| rtt * 1e3),
            packets: flows.iter().map(|flow| flow.totals).sum::<Totals>().into(),
            series: history.series(flows, contact),
        }
    }
}

impl RunResult {
    /// Raises the upper bound by `bps` of the test's own packets that crossed the same links beside the
    /// load, and gives the verdict on `expected` anew.
    pub fn allow_for_feedback(&mut self, bps: f64, expected: Option<Rate>) {
        let value = self.targets.iter().map(|target| target.value).fold(0.0, f64::max);
        let extra = value * bps / self.settings.frame_size.bits();
        if let Some((bound, details)) = self.upper_bound_weighted_pps.zip(self.upper_bound.take()) {
            let feedback_allowance = extra / (bound + extra);
            self.set_upper_bound(Ok((bound + extra, UpperBound { feedback_allowance, ..details })));
            self.conclude(expected);
        }
    }

    fn set_upper_bound(&mut self, bound: Result<(f64, UpperBound), NoBound>) {
        match bound {
            Ok((bound, details)) => {
                let value = self.targets[0].value;
                let is_plain = self.targets.iter().all(|target| target.value == value);
                self.upper_bound_weighted_pps = Some(bound);
                self.upper_bound_pps = is_plain.then_some(bound / value);
                self.upper_bound_bps =
                    self.upper_bound_pps.map(|pps| pps * self.settings.frame_size.bits());
                self.upper_bound = Some(details);
            }
            Err(reason) => self.no_upper_bound_reason = Some(reason.to_string()),
        }
    }
}

impl Rates {
    fn new(sent_pps: f64, delivered_pps: f64, loss: f64, frame: FrameSize) -> Self {
        let (delivered_bps, delivered_l1_bps) =
            (delivered_pps * frame.bits(), delivered_pps * frame.l1_bits());
        Self {
            sent_pps,
            delivered_pps,
            delivered_bps,
            delivered_l1_bps,
            loss: loss.clamp(0.0, 1.0),
        }
    }
}

fn fairness(targets: &[TargetResult]) -> Proportional {
    let loaded =
        targets.iter().filter(|target| target.state == State::Ok && target.rates.sent_pps > 0.0);
    let rates = loaded.map(|target| (target.value, target.rates.delivered_pps));
    Proportional {
        geometric_mean_pps: geometric_mean(rates),
        optimum_geometric_mean_pps: None,
        cost: None,
    }
}

fn rates(flows: &[FlowRecord], span: &Span, frame: FrameSize) -> Rates {
    let (mut sent, mut lost, mut delivered) = (0.0, 0.0, 0.0);
    for flow in flows {
        let sums = span.sum(flow);
        sent += f64::from(sums.sent);
        lost += f64::from(sums.lost);
        delivered += span.delivered_pps(flow);
    }
    if sent <= 0.0 {
        return Rates::default();
    }
    Rates::new(sent / span.seconds(), delivered, lost / sent, frame)
}

fn saved_settings(run: &Observed) -> RunSettings {
    let (settings, steered) =
        (&run.settings, run.survey.as_ref().and_then(|survey| survey.epsilon));
    let last = ScheduledRule::at(settings, settings.duration).rule;
    let (schedule, epsilon) = match settings.schedule {
        Schedule::Falling => ("falling", steered.unwrap_or(last.epsilon)),
        Schedule::Constant { epsilon, .. } => ("constant", epsilon),
        Schedule::OnePlusEpsilon(epsilon) => ("one-plus-epsilon", epsilon),
    };
    RunSettings {
        duration_s: settings.duration,
        frame_size: settings.frame_size,
        frame_mix: settings.frame_size.mix(),
        objective: settings.objective,
        price: if settings.heeds_delay() { Pricing::Auto } else { Pricing::Loss },
        schedule: schedule.to_owned(),
        epsilon,
        beta: last.beta,
        max_rate_pps: settings.max_rate.map(|cap| cap.pps(settings.frame_size)),
        max_loss: settings.max_loss,
        gentle: settings.gentle,
        max_delay_s: settings.delay_cap(),
        max_bytes: settings.max_bytes.map(|bytes| bytes as u64),
        bufferbloat: settings.bufferbloat,
        start_at_unix_s: settings.start_at,
        expect_pps: settings.expect.map(|rate| rate.pps(settings.frame_size)),
        unfairness: settings.unfairness,
        fluid: settings.fluid,
    }
}
