//! What a host observed in a step, on its way to the coordinator.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::message::finite;
use crate::{
    background::Background,
    ledger::{Bin, FlowRecord, Ledger, Totals},
    plan::FlowPlan,
    result::{NicEvents, Samples, SenderInfo},
    summary::{Contact, Observed},
    units::FrameSize,
    words,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Account {
    pub(super) elapsed: f64,
    /// Under a budget, all that it put on the wire.
    pub(super) bytes: f64,
    pub(super) sender: Option<SenderInfo>,
    pub(super) disturbance: Option<String>,
    pub(super) targets: Vec<TargetAccount>,
    pub(super) flows: Vec<FlowAccount>,
}

impl From<Observed> for Account {
    fn from(observed: Observed) -> Self {
        Self {
            elapsed: observed.elapsed,
            bytes: observed.bytes(),
            sender: observed.sender,
            disturbance: words::clauses(observed.disturbance.as_deref(), &observed.faults),
            targets: observed.targets.into_iter().map(TargetAccount::from).collect(),
            flows: observed.flows.into_iter().map(FlowAccount::from).collect(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct TargetAccount {
    rtt: Option<f64>,
    refusal: Option<String>,
    disturbance: Option<String>,
    reflector: (Option<u64>, NicEvents, Option<u32>, Option<f64>),
    max_frame_size: Option<FrameSize>,
    samples: Option<Samples>,
    round_trips: Vec<(f32, f32)>,
    flags: [bool; 3],
}

impl From<Contact> for TargetAccount {
    fn from(own: Contact) -> Self {
        Self {
            rtt: own.rtt,
            disturbance: words::clauses(own.disturbance.as_deref(), &own.faults),
            refusal: own.refusal,
            reflector: (
                own.reflector_drops,
                own.reflector_nic,
                own.reflector_instance,
                own.reflector_max_pps,
            ),
            max_frame_size: own.max_frame_size,
            samples: own.samples,
            round_trips: own.round_trips,
            flags: [own.is_own_host, own.bypasses_shaper, own.met_other_run],
        }
    }
}

impl TargetAccount {
    /// Puts it into `contact`, for a step of `duration`.
    pub(super) fn fill(mut self, contact: &mut Contact, duration: f64) {
        self.round_trips.retain(|&(time, _)| (0.0..duration).contains(&time.into()));
        (contact.rtt, contact.refusal, contact.disturbance) =
            (self.rtt, self.refusal, self.disturbance);
        (
            contact.reflector_drops,
            contact.reflector_nic,
            contact.reflector_instance,
            contact.reflector_max_pps,
        ) = self.reflector;
        (contact.max_frame_size, contact.samples, contact.round_trips) =
            (self.max_frame_size, self.samples, self.round_trips);
        [contact.is_own_host, contact.bypasses_shaper, contact.met_other_run] = self.flags;
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct FlowAccount {
    pub(super) plan: FlowPlan,
    width: f64,
    bins: Vec<[f32; 14]>,
    totals: Totals,
    background: Background,
    silent_from: Option<f64>,
    outage: Option<Range<f64>>,
    gaps: Vec<Range<f64>>,
    strain: Option<f64>,
    reflector_clock: Option<f64>,
    figures: [f64; 6],
    flags: [bool; 2],
}

fn fields(bin: &mut Bin) -> [&mut f32; 14] {
    [
        &mut bin.loaded_seconds,
        &mut bin.shed_seconds,
        &mut bin.stalled_seconds,
        &mut bin.capped_seconds,
        &mut bin.acked_seconds,
        &mut bin.extra_seconds,
        &mut bin.received,
        &mut bin.receiver_seconds,
        &mut bin.sent,
        &mut bin.lost,
        &mut bin.postponed,
        &mut bin.observed_seconds,
        &mut bin.loss_seconds,
        &mut bin.exposure,
    ]
}

impl From<FlowRecord> for FlowAccount {
    fn from(own: FlowRecord) -> Self {
        let row = |mut bin: Bin| fields(&mut bin).map(|figure| *figure);
        Self {
            plan: finite(own.plan),
            width: own.ledger.width(),
            bins: own.ledger.used_bins().iter().copied().map(row).collect(),
            totals: own.totals,
            background: own.background,
            silent_from: own.silent_from,
            outage: own.outage,
            gaps: own.gaps,
            strain: own.strain,
            reflector_clock: own.reflector_clock,
            figures: [
                own.worth,
                own.surplus,
                own.last_loss,
                own.low_load_until,
                own.delay,
                own.round_seconds,
            ],
            flags: [own.was_scout, own.is_retired],
        }
    }
}

impl FlowAccount {
    /// The record of the flow that was `planned`, in a `ledger` like all others'. No time in it lies outside
    /// a step of `duration`, whatever the host said.
    pub(super) fn read(self, planned: FlowPlan, mut ledger: Ledger, duration: f64) -> FlowRecord {
        let time = |time: f64| time.clamp(0.0, duration);
        let span = |span: Range<f64>| time(span.start)..time(span.end.max(span.start));
        ledger.widen(0.99 * self.width.min(duration / 32.0));
        let width = ledger.width();
        for (place, row) in
            (0..).map(f64::from).zip(self.bins).take_while(|bin| bin.0 * width < duration)
        {
            let mut bin = Bin::default();
            fields(&mut bin).into_iter().zip(row).for_each(|(field, figure)| *field = figure);
            // The edges are left out, which rounding could put in the next bin.
            ledger.add((place + 1e-6) * width, (place + 1.0 - 1e-6) * width, &bin);
        }
        let FlowPlan { start, stop, fixed, is_scout, .. } = self.plan;
        let [worth, surplus, last_loss, low_load_until, delay, round_seconds] = self.figures;
        FlowRecord {
            plan: FlowPlan { start: time(start), stop: stop.max(0.0), fixed, is_scout, ..planned },
            worth,
            ledger,
            bytes: 0.0,
            is_out_of_bytes: false,
            totals: self.totals,
            silent_from: self.silent_from.map(time),
            outage: self.outage.map(span),
            gaps: self.gaps.into_iter().map(span).collect(),
            surplus,
            last_loss,
            strain: self.strain,
            background: self.background,
            reflector_clock: self.reflector_clock,
            low_load_until: time(low_load_until),
            delay: time(delay),
            round_seconds: time(round_seconds),
            was_scout: self.flags[0],
            is_retired: self.flags[1],
        }
    }
}
