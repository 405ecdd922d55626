//! One path's rate.

use super::{
    Ack, Quota, Round, Shortfall,
    consent::Consent,
    feedback::{Completed, InFlight, Sent},
    quiet::{Sampler, Sampling},
    schedule::{PathState, Rule},
};
use crate::{
    ledger::{Bin, FlowRecord, Ledger},
    plan::FlowPlan,
};

/// A round in which the sender was held up for more than this share says little about its rate.
const DISTURBED: f32 = 0.25;
/// No NIC is this fast; it keeps packet counts within their types.
const HIGHEST_RATE: f64 = 1e10;
/// More loss than this is not made up for: the path is broken, and more load would not mend it.
const MOST_BACKGROUND: f64 = 0.3;

/// What the load of a round is.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// By the rule, with this lowest rate.
    Loaded {
        floor: f64,
    },
    Quiet,
    Closing,
}

/// What an ack is read against.
#[derive(Debug, Clone)]
pub(super) struct Moment {
    pub(super) now: f64,
    pub(super) rule: Rule,
    pub(super) mean_rate: f64,
    pub(super) sampling: Sampling,
    /// The first round after the load, once it has begun.
    pub(super) closing: Option<Round>,
    pub(super) fluid: bool,
}

#[derive(Debug)]
pub(super) struct Flow {
    rate: f64,
    /// The fraction of a packet that earlier rounds owe.
    carry: f64,
    /// The rate that the current round stands for.
    wanted: f64,
    at_max: bool,
    quiet: bool,
    ever_lost: bool,
    /// Running means over the last few acks under load.
    pub(super) delivered_rate: f64,
    pub(super) loss: f64,
    pub(super) consent: Consent,
    sampler: Sampler,
    in_flight: InFlight,
    pub(super) record: FlowRecord,
}

impl Flow {
    pub(super) fn new(plan: FlowPlan, first_rate: f64, duration: f64) -> Self {
        Self {
            rate: plan.fixed.unwrap_or(first_rate),
            // Golden-ratio phases keep equal flows from all rounding up in the same round.
            carry: (0.5 + plan.index as f64 * 0.618_033_988_75).fract(),
            wanted: 0.0,
            at_max: false,
            quiet: false,
            ever_lost: false,
            delivered_rate: 0.0,
            loss: 0.0,
            consent: Consent::new(),
            sampler: Sampler::default(),
            in_flight: InFlight::new(),
            record: FlowRecord::new(plan, Ledger::new(duration)),
        }
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.wanted > 0.0
    }

    pub(super) fn lost_at_low_load(&self) -> bool {
        self.record.background.lost > 0.0 || self.sampler.has_retried()
    }

    /// Sets and returns the rate that the flow wants in `round`.
    pub(super) fn want(&mut self, round: &Round, phase: Phase) -> f64 {
        let plan = self.record.plan;
        if self.consent.is_silent(round.start) {
            self.record.silent_from.get_or_insert(self.consent.acked_at);
        }
        if let (Phase::Loaded { floor }, None) = (phase, plan.fixed) {
            self.rate = self.rate.max(floor);
        }
        self.at_max = self.rate >= plan.max;
        self.rate = self.rate.min(plan.max).min(HIGHEST_RATE);
        self.quiet = phase == Phase::Quiet;
        let active = self.consent.holds(round.start)
            && (plan.start..plan.stop).contains(&(round.start + 1e-9));
        self.wanted = match phase {
            Phase::Loaded { .. } if active => self.rate,
            Phase::Quiet if active => self.sampler.load() * self.delivered_rate.min(self.rate),
            _ => 0.0,
        };
        self.wanted
    }

    /// What to send in `round`, where the cap admits `admitted` of every rate.
    pub(super) fn quota(
        &mut self,
        round: &Round,
        admitted: f64,
        closing: bool,
        fluid: bool,
    ) -> Quota {
        let mut packets = self.wanted * admitted * round.seconds;
        if !fluid {
            (packets, self.carry) =
                ((packets + self.carry).trunc(), (packets + self.carry).fract());
        }
        if packets > 0.0 {
            Quota::Data(packets)
        } else if closing || self.consent.wants_poll(round.start) {
            Quota::Poll
        } else {
            Quota::Nothing
        }
    }

    pub(super) fn polled(&mut self, now: f64) {
        self.consent.polled_at = now;
        self.record.totals.polls += 1;
    }

    pub(super) fn end_round(&mut self, round: &Round, admitted: f64, sent: f64, short: Shortfall) {
        let loaded = if self.is_loaded() { round.seconds } else { 0.0 };
        let capped = self.at_max || admitted < 1.0;
        let own = Bin {
            loaded_seconds: loaded as f32,
            shed_seconds: (loaded * short.shed) as f32,
            stalled_seconds: (loaded * short.stalled) as f32,
            capped_seconds: if capped { loaded as f32 } else { 0.0 },
            ..Bin::default()
        };
        self.record.ledger.add(round.start, round.end(), &own);
        self.record.totals.sent += sent;
        let record = Sent {
            next_round: round.number + 1,
            end: round.end(),
            seconds: round.seconds,
            packets: sent,
            rate: if self.quiet { 0.0 } else { self.wanted },
            kept: (admitted * (1.0 - short.shed)) as f32,
            stalled: short.stalled as f32,
        };
        self.in_flight.push(record, self.consent.polled_at == round.start);
    }

    /// Books the rounds that `ack` completes, and sets the rate from theirs by Figure 1.
    ///
    /// The next round uses that rate, so the feedback delay is the path's round trip as measured
    /// just now. An ack that completes several rounds gives their mean; without one the rate holds.
    pub(super) fn acked(&mut self, ack: Ack, moment: &Moment) {
        let Some(done) = self.in_flight.complete(ack, moment.closing) else { return };
        let (value, lsr) = (self.record.plan.value, done.lsr());
        let congestive = 1.0 - (1.0 - lsr.max(-1.0)) / (1.0 - self.allowance(moment));
        let (mut rate_seconds, mut seconds) = (0.0, 0.0);
        for sent in self.in_flight.take(&done) {
            let start = sent.end - sent.seconds;
            self.record.ledger.add(start, sent.end, &done.part(&sent, moment.closing));
            self.consent.acked_at = sent.end;
            if sent.rate > 0.0 && sent.stalled <= DISTURBED && done.sent > 0.0 {
                // The cap and the sender's own queue are two more links on the path.
                let lsr = 1.0 - f64::from(sent.kept) * (1.0 - congestive);
                self.ever_lost |= lsr > 0.0;
                let path = PathState {
                    value,
                    rate: sent.rate,
                    mean_rate: moment.mean_rate,
                    ever_lost: self.ever_lost,
                };
                rate_seconds += sent.rate * moment.rule.factor(path, lsr) * sent.seconds;
                seconds += sent.seconds;
            }
        }
        let end = self.consent.acked_at;
        let sampled = self.sampler.counts(end - done.seconds..end, &moment.sampling);
        self.record.count(done.sent, done.lost, sampled);
        self.sampler.review(&mut self.record.background, moment.now, &moment.sampling);
        if seconds > 0.0 {
            self.measure(&done, moment.now - end, congestive);
            if self.record.plan.fixed.is_none() {
                self.rate = moment.rule.blend(rate_seconds / seconds, self.rate);
            }
        }
    }

    /// The loss that the rule overlooks. It errs high: overlooking too little would starve the path.
    fn allowance(&self, moment: &Moment) -> f64 {
        let Some(background) = self.record.background.measured() else { return 0.0 };
        let error = if moment.fluid { 0.0 } else { (background.value / background.samples).sqrt() };
        (background.value + 2.0 * error).min(MOST_BACKGROUND)
    }

    fn measure(&mut self, done: &Completed, delay: f64, loss: f64) {
        const WEIGHT: f64 = 0.2;
        let rate = (done.sent - done.lost) / done.receiver_seconds.max(done.seconds);
        self.delivered_rate += WEIGHT * (rate - self.delivered_rate);
        self.loss += WEIGHT * (loss - self.loss);
        self.record.delay += WEIGHT * (delay - self.record.delay);
    }

    /// Whether the reflector has acked `round`, or is past asking.
    pub(super) fn is_settled_by(&self, round: u64, now: f64) -> bool {
        self.in_flight.acked_round() >= round || self.consent.is_silent(now)
    }

    pub(super) fn finish(mut self) -> FlowRecord {
        if self.in_flight.packets() > 0.0 {
            self.record.silent_from.get_or_insert(self.consent.acked_at);
        }
        self.record
    }
}
