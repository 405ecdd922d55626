//! Reads the flows' ledgers into a result.

mod limit;
mod window;

use std::net::SocketAddr;

use crate::{
    control::Schedule,
    input::quote,
    ledger::{Bin, FlowRecord, Totals},
    plan::Settings,
    result::{Rates, RunResult, RunSettings, SCHEMA, SenderInfo, State, TargetResult},
    target::Load,
    units::FrameSize,
};
use window::Span;

/// What a run found out about a target before any load.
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
}

impl From<Load> for Contact {
    fn from(load: Load) -> Self {
        Self { load, address: None, rtt: None, refusal: None }
    }
}

/// All that a run observed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Observed {
    settings: Settings,
    targets: Vec<Contact>,
    /// The flows that carried load.
    pub flows: Vec<FlowRecord>,
    /// Seconds of load.
    pub elapsed: f64,
    /// Whether a signal or a fault ended the run early.
    pub interrupted: bool,
    /// How packets left the machine.
    pub sender: Option<SenderInfo>,
}

impl Observed {
    /// A run that has sent no load yet.
    pub fn new(settings: Settings, targets: Vec<Contact>) -> Self {
        Self {
            settings,
            targets,
            flows: Vec::new(),
            elapsed: 0.0,
            interrupted: false,
            sender: None,
        }
    }

    /// Works out the result.
    pub fn summarize(mut self) -> RunResult {
        let width = self.flows.iter().map(|flow| flow.ledger.width()).fold(0.0, f64::max);
        self.flows.iter_mut().for_each(|flow| flow.ledger.widen(width));
        self.flows.sort_by_key(|flow| flow.plan.target);
        let span = window::settled_end(&self.flows, width, self.elapsed);
        let frame = self.settings.frame_size;

        let mut notes = Vec::new();
        let mut rest = self.flows.as_slice();
        let mut targets = Vec::new();
        for (index, contact) in self.targets.iter().enumerate() {
            let flows;
            (flows, rest) = rest.split_at(rest.partition_point(|flow| flow.plan.target == index));
            targets.push(target_result(contact, flows, &span, frame));
            notes.extend(target_note(contact, flows, &span));
        }
        fold_notes(&mut notes);
        let limited_by = limit::limited_by(&self, &span, &mut notes);
        let all: Bin = self.flows.iter().map(|flow| span.sum(flow)).sum();
        let own_share =
            |seconds: f32| f64::from(seconds / all.loaded_seconds.max(f32::MIN_POSITIVE));
        RunResult {
            schema: SCHEMA,
            rates: rates(&self.flows, &span, frame),
            weighted_pps: targets.iter().map(|t| t.value * t.rates.delivered_pps).sum(),
            upper_bound_weighted_pps: None,
            optimum_weighted_pps: None,
            limited_by,
            verdict: None,
            interrupted: self.interrupted,
            elapsed_s: self.elapsed,
            window: span.window,
            shed_share: own_share(all.shed_seconds),
            stalled_share: own_share(all.stalled_seconds),
            packets: self.flows.iter().map(|flow| flow.totals).sum::<Totals>().into(),
            settings: saved_settings(&self.settings),
            sender: self.sender,
            notes,
            targets,
        }
    }
}

fn target_result(
    contact: &Contact,
    flows: &[FlowRecord],
    span: &Span,
    frame: FrameSize,
) -> TargetResult {
    let state = if flows.is_empty() {
        State::Unreachable
    } else if flows.iter().any(|flow| flow.silent_from.is_some()) {
        State::Lost
    } else {
        State::Ok
    };
    TargetResult {
        name: contact.load.name.clone(),
        address: contact.address.map(|address| address.to_string()),
        state,
        rates: rates(flows, span, frame),
        background_loss: None,
        max_frame_size: None,
        value: contact.load.value,
        flows: flows.len(),
        handshake_rtt_ms: contact.rtt.map(|rtt| rtt * 1e3),
        packets: flows.iter().map(|flow| flow.totals).sum::<Totals>().into(),
    }
}

fn target_note(contact: &Contact, flows: &[FlowRecord], span: &Span) -> Option<String> {
    let name = quote(&contact.load.name);
    if let Some(refusal) = &contact.refusal {
        return Some(format!("{name} got no load: {refusal}."));
    }
    if let Some(time) = flows.iter().filter_map(|flow| flow.silent_from).reduce(f64::min) {
        return Some(if time > 0.0 {
            format!(
                "{name} stopped sending acks at {time:.1} s, and got no load while it was silent."
            )
        } else {
            format!(
                "{name} answered the handshake but sent no acks. If its reflector is on a veth, \
                 run 'ethtool -K PEER gro on' for the other end of that pair."
            )
        });
    }
    let Load { start, stop, .. } = contact.load;
    let partly = start > span.window.start_s || stop.is_some_and(|stop| stop < span.window.end_s);
    partly.then(|| {
        format!("{name} was not active throughout the measured window, which lowers its rates.")
    })
}

/// Keeps a long list's notes readable; each target's state is in the result anyway.
fn fold_notes(notes: &mut Vec<String>) {
    const MOST: usize = 10;
    if notes.len() > MOST {
        let more = notes.len() - (MOST - 1);
        notes.truncate(MOST - 1);
        notes.push(format!("{more} more targets have notes like these."));
    }
}

/// A flow's delivered rate is taken over the receiver's time, so a filling queue adds nothing.
fn delivered_pps(sums: &Bin, seconds: f64) -> f64 {
    if sums.receiver_seconds <= 0.0 {
        return 0.0;
    }
    let covered = (f64::from(sums.acked_seconds) / seconds).min(1.0);
    f64::from((sums.sent - sums.lost).max(0.0) / sums.receiver_seconds) * covered
}

fn rates(flows: &[FlowRecord], span: &Span, frame: FrameSize) -> Rates {
    let (mut sent, mut lost, mut delivered) = (0.0, 0.0, 0.0);
    for flow in flows {
        let sums = span.sum(flow);
        sent += f64::from(sums.sent);
        lost += f64::from(sums.lost);
        delivered += delivered_pps(&sums, span.seconds());
    }
    if sent <= 0.0 {
        return Rates::default();
    }
    Rates {
        sent_pps: sent / span.seconds(),
        delivered_pps: delivered,
        delivered_bps: delivered * frame.bits(),
        delivered_l1_bps: delivered * frame.l1_bits(),
        loss: (lost / sent).clamp(0.0, 1.0),
    }
}

fn saved_settings(settings: &Settings) -> RunSettings {
    let last = settings.schedule.at(1.0);
    let schedule = match settings.schedule {
        Schedule::Falling => "falling",
        Schedule::Constant { .. } => "constant",
    };
    RunSettings {
        duration_s: settings.duration,
        frame_size: settings.frame_size,
        schedule: schedule.to_owned(),
        epsilon: last.epsilon,
        beta: last.beta,
        max_rate_pps: settings.max_rate.map(|cap| cap.pps(settings.frame_size)),
    }
}
