//! One path's rate, and its consent to be loaded.

use super::{
    Ack, Quota, Round, Shortfall,
    feedback::{InFlight, Sent},
    schedule::Rule,
};
use crate::{
    ledger::{Bin, FlowRecord, Ledger},
    plan::FlowPlan,
};

/// Load stops when the last round that the reflector acked is this old. With the longest round on
/// top, that stays within the promised 3 s.
const CONSENT_SECONDS: f64 = 2.5;
/// A flow without load asks for an ack this often.
const POLL_SECONDS: f64 = 0.5;
/// A round in which the sender was held up for more than this share says little about its rate.
const DISTURBED: f64 = 0.25;
/// No NIC is this fast; it keeps packet counts within their types.
const HIGHEST_RATE: f64 = 1e10;

#[derive(Debug)]
pub(super) struct Flow {
    rate: f64,
    /// The fraction of a packet that earlier rounds owe.
    carry: f64,
    /// The rate that the current round stands for.
    wanted: f64,
    at_max: bool,
    ever_lost: bool,
    acked_at: f64,
    /// When the sender last came back from a stall, in which the reflector had nothing to answer.
    resumed_at: f64,
    polled_at: f64,
    in_flight: InFlight,
    record: FlowRecord,
}

impl Flow {
    pub(super) fn new(plan: FlowPlan, first_rate: f64, duration: f64, phase: f64) -> Self {
        Self {
            rate: plan.fixed.unwrap_or(first_rate),
            carry: phase,
            wanted: 0.0,
            at_max: false,
            ever_lost: false,
            acked_at: 0.0,
            resumed_at: 0.0,
            polled_at: f64::NEG_INFINITY,
            in_flight: InFlight::new(),
            record: FlowRecord::new(plan, Ledger::new(duration)),
        }
    }

    pub(super) fn record(&self) -> &FlowRecord {
        &self.record
    }

    /// Sets and returns the rate that the flow wants in `round`.
    pub(super) fn want(&mut self, round: &Round, running: bool) -> f64 {
        let plan = self.record.plan;
        let consents = round.start - self.acked_at < CONSENT_SECONDS;
        if self.is_silent(round.start) {
            self.record.silent_from.get_or_insert(self.acked_at);
        }
        if plan.fixed.is_none() {
            self.rate = self.rate.max(1.0 / round.seconds);
        }
        self.at_max = self.rate >= plan.max;
        self.rate = self.rate.min(plan.max).min(HIGHEST_RATE);
        let active = running && consents && (plan.start..plan.stop).contains(&round.start);
        self.wanted = if active { self.rate } else { 0.0 };
        self.wanted
    }

    /// The sender was away until `now`. Consent still lapses, but the target is not to blame.
    pub(super) fn excuse(&mut self, now: f64) {
        self.resumed_at = now;
    }

    fn is_silent(&self, now: f64) -> bool {
        now - self.acked_at.max(self.resumed_at) >= CONSENT_SECONDS
    }

    /// What to send in `round`, where the cap admits `admitted` of every rate.
    pub(super) fn quota(&mut self, round: &Round, admitted: f64, closing: bool) -> Quota {
        let owed = self.wanted * admitted * round.seconds + self.carry;
        self.carry = owed.fract();
        if owed >= 1.0 {
            return Quota::Data(owed.trunc());
        }
        let quiet = round.start - self.acked_at.max(self.polled_at);
        if closing || quiet >= POLL_SECONDS { Quota::Poll } else { Quota::Nothing }
    }

    pub(super) fn polled(&mut self, now: f64) {
        self.polled_at = now;
        self.record.totals.polls += 1;
    }

    pub(super) fn end_round(&mut self, round: &Round, admitted: f64, sent: f64, short: Shortfall) {
        let loaded = if self.wanted > 0.0 { round.seconds } else { 0.0 };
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
            seconds: round.seconds as f32,
            packets: sent,
            rate: if short.stalled > DISTURBED { 0.0 } else { self.wanted },
            kept: (admitted * (1.0 - short.shed)) as f32,
        };
        self.in_flight.push(record, self.polled_at == round.start);
    }

    /// Books the rounds that `ack` completes, and sets the rate from theirs by Figure 1.
    ///
    /// The next round uses that rate, so the feedback delay is the path's round trip as measured
    /// just now. An ack that completes several rounds gives their mean; without one the rate holds.
    pub(super) fn acked(&mut self, ack: Ack, rule: Rule, closing: Option<Round>) {
        let Some(done) = self.in_flight.complete(ack) else { return };
        let lsr = if done.sent > 0.0 { done.lost / done.sent } else { 0.0 };
        let mut receiver_seconds = done.receiver_seconds.unwrap_or(done.seconds);
        if let Some(closing) = closing.filter(|closing| ack.round >= closing.number) {
            // A closing poll leaves at any point of its round, so only a longer delay means anything.
            receiver_seconds = (receiver_seconds - closing.seconds).max(done.seconds);
        }
        let plan = self.record.plan;
        let (mut rate_seconds, mut seconds) = (0.0, 0.0);
        for sent in self.in_flight.take(&done) {
            let length = f64::from(sent.seconds);
            let lost =
                if done.sent > 0.0 { sent.packets * lsr } else { done.lost / done.records as f64 };
            // The rounds after the load can only find packets that were overtaken.
            let timed = if closing.is_some_and(|closing| sent.next_round > closing.number) {
                0.0
            } else {
                length
            };
            let network = Bin {
                acked_seconds: timed as f32,
                receiver_seconds: (receiver_seconds * timed / done.seconds) as f32,
                sent: sent.packets as f32,
                lost: lost as f32,
                ..Bin::default()
            };
            self.record.ledger.add(sent.end - length, sent.end, &network);
            self.acked_at = self.acked_at.max(sent.end);
            if sent.rate > 0.0 && done.sent > 0.0 {
                // The cap and the sender's own queue are two more links on the path.
                let lsr = 1.0 - f64::from(sent.kept) * (1.0 - lsr.max(-1.0));
                self.ever_lost |= lsr > 0.0;
                rate_seconds += sent.rate * rule.factor(plan.value, lsr, self.ever_lost) * length;
                seconds += length;
            }
        }
        self.record.totals.acked += done.sent;
        self.record.totals.lost += done.lost;
        if seconds > 0.0 && plan.fixed.is_none() {
            self.rate = rate_seconds / seconds;
        }
    }

    /// Whether the reflector has acked `round`, or is past asking.
    pub(super) fn is_settled_by(&self, round: u64, now: f64) -> bool {
        self.in_flight.acked_round() >= round || self.is_silent(now)
    }

    pub(super) fn finish(mut self) -> FlowRecord {
        if self.in_flight.packets() > 0.0 {
            self.record.silent_from.get_or_insert(self.acked_at);
        }
        self.record
    }
}
