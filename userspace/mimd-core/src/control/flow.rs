//! One path's rate.

mod departure;
mod priced;

use std::{ops::Range, sync::Arc};

pub use departure::Departure;
use priced::Ruled;

use super::{
    Ack, Quota, Round, Shortfall,
    adjustment::{Mark, Trials},
    consent::Consent,
    feedback::{Completed, InFlight, SentRounds},
    low_load::{Attempt, SampleTime},
    price::{Goal, Price},
    schedule::{PathState, ScheduledRule},
};
use crate::{
    additions::{Addition, Additions},
    ledger::{Bin, FlowRecord, Ledger},
    plan::FlowPlan,
};

/// A round in which the sender was held up for more than this share says little about its rate.
const DISTURBED: f32 = 0.25;
/// No NIC is this fast; it keeps packet counts within their types.
const HIGHEST_RATE: f64 = 1e10;
/// More loss than this is not made up for: the path is broken, and more load would not mend it.
pub(crate) const MOST_BACKGROUND: f64 = 0.3;

/// So many outages of up to so many seconds are gaps in a flow's record, and no fault of its target.
const MOST_GAPS: usize = 3;
const LONGEST_GAP: f64 = 0.25;

/// Packets that wait no longer than so many seconds on their way count to the time in which they were sent.
const SHORT_WAIT: f64 = 0.02;

/// A shorter stall leaves a reflector time enough to ack before its consent lapses.
const LONG_STALL: f64 = 1.0;
/// A fixed rate runs at most this much faster, to make up for at most this many seconds.
const MOST_REPAID: f64 = 0.02;
const MOST_ARREARS: f64 = 0.02;

/// The loss that the rule sees for a `shed` share. Shedding costs the network nothing, so a little
/// counts for less, which keeps a sender whose speed wavers busy. All of a worker's flows pay the
/// same, so the optimum stays where it is.
pub(super) fn shedding_as_loss(shed: f64) -> f64 {
    shed * (0.2 + 0.8 * shed)
}

/// What the load of a round is.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// By the rule, with this lowest rate.
    Loaded {
        floor: f64,
    },
    LowLoad,
    /// At this share of the rule's rates; see [`Goal::lull`].
    Lull {
        load: f64,
    },
    /// At the rates of this one of the planner's trials.
    Trial(usize),
    /// Between trials.
    Pause,
    /// Time that has passed while the sender was held up.
    Away,
    Closing,
}

/// What an ack is read against.
#[derive(Debug, Clone)]
pub(super) struct Moment {
    pub(super) now: f64,
    /// An ack that is new came after this.
    pub(super) looked_at: f64,
    pub(super) scheduled: ScheduledRule,
    pub(super) mean_rate: f64,
    pub(super) sampling: SampleTime,
    /// The first round after the load, once it has begun.
    pub(super) closing: Option<Round>,
    pub(super) fluid: bool,
    /// Whether the result can leave brief outages out, which one that is merged from parts cannot.
    pub(super) allows_gaps: bool,
    pub(super) additions: Additions,
    pub(super) trials: Option<Arc<Trials>>,
    /// Where delay is a price.
    pub(super) goal: Option<Goal>,
    /// The last time for which the planner paused the rule.
    pub(super) pause: Range<f64>,
}

/// What a flow set out to do in a round.
#[derive(Debug, Clone, Copy, Default)]
struct Intent {
    rate: f64,
    at_max: bool,
    /// See [`SentRounds::rate`]. Where the rule did not set the rate, nothing follows from its loss.
    ruled: f64,
    polled: bool,
}

#[derive(Debug)]
pub(super) struct FlowControl {
    /// What the rule has set, or for a scout the planner.
    pub(super) rate: f64,
    /// That of the last rounds that were counted.
    pub(super) acked_rate: f64,
    /// The shortest feedback delay so far, which queues have not added to.
    pub(super) least_delay: f64,
    /// The fraction of a packet that earlier rounds owe.
    carry: f64,
    /// Packets of a fixed rate that were given up in stalls.
    arrears: f64,
    /// For the two rounds that may be open; see [`Round::slot`].
    intents: [Intent; 2],
    /// In the network, not at the cap or in the sender's own queue. Packets that turn up later were not lost.
    ever_lost: bool,
    /// Whether the last ack showed a surge of loss.
    saw_surge: bool,
    /// The rate from before its path stood still, and when that last showed, until the flow is back there or at a full link.
    setback: Option<(f64, f64)>,
    /// Under a cap on delay, when the planner last set its rate. Earlier rounds then set none.
    pub(super) freed_at: f64,
    /// Running means over the last few acks under load.
    pub(super) delivered_rate: f64,
    pub(super) loss: f64,
    /// Where delay is a price, once the flow has been heard of.
    pub(super) price: Option<Box<Price>>,
    pub(super) consent: Consent,
    /// See [`Controller::named_round`](super::Controller::named_round), and whether data has named it.
    pub(super) named_round: u64,
    is_named_by_data: bool,
    attempt: Attempt,
    in_flight: InFlight,
    /// What came with the last ack, where a far end sends the load.
    departure: Option<Departure>,
    pub(super) record: FlowRecord,
}

impl FlowControl {
    /// A flow whose first round follows `last`.
    pub(super) fn new(plan: FlowPlan, first_rate: f64, ledger: Ledger, last: &Round) -> Self {
        Self {
            rate: if plan.is_scout { 0.0 } else { plan.fixed.unwrap_or(first_rate) },
            acked_rate: 0.0,
            least_delay: f64::INFINITY,
            // Golden-ratio phases keep equal flows from all rounding up in the same round.
            carry: (0.5 + plan.index as f64 * 0.618_033_988_75).fract(),
            arrears: 0.0,
            intents: Default::default(),
            ever_lost: false,
            saw_surge: false,
            setback: None,
            freed_at: 0.0,
            delivered_rate: 0.0,
            loss: 0.0,
            price: None,
            consent: Consent::given_at(last.end()),
            named_round: last.number,
            is_named_by_data: false,
            attempt: Attempt::default(),
            in_flight: InFlight::new(last.number + 1),
            departure: None,
            record: FlowRecord::new(plan, ledger),
        }
    }

    /// Asks for what it keeps of the rounds from `time` on to be brought into the cache.
    pub(super) fn prefetch(&self, time: f64) {
        self.in_flight.prefetch();
        self.record.ledger.prefetch(time);
    }

    pub(super) fn is_loaded(&self, round: &Round) -> bool {
        self.intents[round.slot()].rate > 0.0 && !self.record.plan.is_scout
    }

    /// A scout at rest sends nothing at all once its last packets are counted, and nor does a retired flow.
    fn is_at_rest(&self) -> bool {
        let FlowPlan { is_scout, is_bystander, .. } = self.record.plan;
        self.record.is_retired
            || (is_scout && !is_bystander && self.rate == 0.0 && !self.has_packets_out())
    }

    /// Whether a poll in `round` is due for the count of its last packets, which no later load would bring.
    pub(super) fn awaits_count(&self, round: &Round) -> bool {
        let since = round.start - self.consent.polled_at;
        self.has_packets_out()
            && self.consent.holds(round.start)
            && since > self.least_delay + 2.0 * round.seconds
    }

    /// The receiver's clock in its last ack.
    pub(super) fn arrived_at(&self) -> f64 {
        self.in_flight.last_ack().map_or(0.0, |ack| ack.clock)
    }

    pub(super) fn has_packets_out(&self) -> bool {
        self.in_flight.packets() > 0.0
    }

    /// Ends its load for good. Its silence is no longer its target's.
    pub(super) fn retire(&mut self, time: f64) {
        (self.record.plan.stop, self.record.is_retired) = (time, true);
        (self.record.silent_from, self.record.outage, self.loss) = (None, None, 0.0);
    }

    /// Whether its silence would mean that its target is lost.
    fn carries_load(&self) -> bool {
        !self.record.plan.is_scout && !self.record.is_retired
    }

    /// Goes on under the rule from `rate`, in the round that begins at `time`.
    pub(super) fn restart(&mut self, rate: f64, time: f64) {
        let plan = &mut self.record.plan;
        let was_spare = plan.fixed.take_if(|pps| *pps == 0.0).is_some();
        if std::mem::take(&mut plan.is_scout) || was_spare {
            (plan.start, self.delivered_rate) = (time, rate);
            self.record.was_scout = true;
            // It may have waited for longer than its consent lasts, and then asks for that at once.
            self.consent.resumed_at = time;
        }
        self.rate = rate;
    }

    pub(super) fn lost_at_low_load(&self) -> bool {
        self.record.background.lost > 0.0 || self.attempt.has_retried()
    }

    /// Sets and returns the rate that the flow wants in `round`.
    pub(super) fn want(&mut self, round: &Round, phase: Phase, trials: Option<&Trials>) -> f64 {
        let plan = self.record.plan;
        if phase == Phase::Away && round.seconds > LONG_STALL {
            self.consent.resumed_at = round.end();
        }
        if self.consent.is_silent(round.start) && self.carries_load() {
            self.record.silent_from.get_or_insert(self.consent.acked_at);
        }
        if let (Phase::Loaded { floor }, None, false) = (phase, plan.fixed, plan.is_scout) {
            if let Some(price) = self.price.as_mut().filter(|_| self.rate < floor) {
                price.ease(floor / self.rate);
            }
            self.rate = self.rate.max(floor);
        }
        let at_max = self.rate >= plan.max;
        self.rate = self.rate.min(plan.max).min(HIGHEST_RATE);

        // Nothing is sent in time that has passed.
        let has_consent = match phase {
            Phase::Away => self.consent.holds(round.start),
            _ => self.consent.covers(round),
        };
        let active = has_consent && (plan.start..plan.stop).contains(&(round.start + 1e-9));
        let is_ruled = !plan.is_scout && matches!(phase, Phase::Loaded { .. } | Phase::Away);
        let unheard = if is_ruled { self.load_while_unheard(round) } else { 1.0 };
        let rate = match phase {
            Phase::Loaded { .. } | Phase::Away if active => unheard * self.rate,
            Phase::LowLoad if active => self.attempt.load() * self.delivered_rate.min(self.rate),
            Phase::Lull { load } if active => plan.fixed.map_or(load, |_| 1.0) * self.rate,
            Phase::Trial(number) if active => trials.map_or(0.0, |trials| {
                trials.all[number]
                    .rates
                    .get(plan.index)
                    .map_or(0.0, |&rate| f64::from(rate).min(plan.max))
            }),
            _ => 0.0,
        };
        let damping = self.price.as_ref().map_or(1.0, |price| price.damping);
        let ruled = if is_ruled && unheard == 1.0 { rate * damping } else { 0.0 };
        self.intents[round.slot()] = Intent { rate, at_max, ruled, polled: false };
        rate
    }

    /// The packets that it wants in `round`.
    pub(super) fn wanted(&self, round: &Round) -> f64 {
        self.intents[round.slot()].rate * round.seconds
    }

    /// What to send in `round`, where the cap admits `admitted` of every rate.
    pub(super) fn quota(
        &mut self,
        round: &Round,
        admitted: f64,
        closing: bool,
        fluid: bool,
    ) -> Quota {
        let planned = self.intents[round.slot()].rate * admitted * round.seconds;
        let repaid = self.arrears.min(planned * MOST_REPAID);
        self.arrears -= repaid;
        let mut packets = planned + repaid;
        if !fluid {
            (packets, self.carry) =
                ((packets + self.carry).trunc(), (packets + self.carry).fract());
        }
        if packets > 0.0 {
            Quota::Data(packets)
        } else if closing || (self.consent.wants_poll(round.start) && !self.is_at_rest()) {
            Quota::Poll
        } else {
            Quota::Nothing
        }
    }

    /// Has its `quota` name `round`, or the one before if it is not its turn to ask for an ack. Flows take turns, and
    /// one that has missed an ack asks at once.
    pub(super) fn name_round(&mut self, round: &Round, quota: Quota, rounds_an_ack: u64) {
        let is_data = quota.data() > 0.0;
        let may_wait = rounds_an_ack > 1
            && !(round.number + self.record.plan.index as u64).is_multiple_of(rounds_an_ack)
            && is_data
            && self.is_named_by_data
            && round.start - self.consent.heard_at < rounds_an_ack as f64 * round.seconds * 1.25;
        if !may_wait {
            (self.named_round, self.is_named_by_data) = (round.number, is_data);
        }
    }

    pub(super) fn polled(&mut self, round: &Round) {
        self.consent.polled_at = round.start;
        self.consent.unanswered += 1.0;
        self.intents[round.slot()].polled = true;
        self.record.totals.polls += 1;
    }

    /// A fixed rate makes up for `packets` that short stalls cost it, too slowly to be a burst.
    pub(super) fn owe(&mut self, packets: f64) {
        if let Some(rate) = self.record.plan.fixed {
            self.arrears = (self.arrears + packets).min(rate * MOST_ARREARS);
        }
    }

    /// `kept` is the share of its rate that the rule takes our own limits to have let through.
    pub(super) fn end_round(
        &mut self,
        round: &Round,
        [admitted, kept]: [f64; 2],
        sent: f64,
        short: Shortfall,
    ) {
        let intent = self.intents[round.slot()];
        let loaded = if intent.rate > 0.0 { round.seconds } else { 0.0 };
        let capped = intent.at_max || admitted < 1.0;
        let own = Bin {
            loaded_seconds: loaded as f32,
            shed_seconds: (loaded * short.shed) as f32,
            stalled_seconds: (loaded * short.stalled) as f32,
            capped_seconds: if capped { loaded as f32 } else { 0.0 },
            ..Bin::default()
        };
        if !self.is_at_rest() || sent > 0.0 {
            self.record.ledger.add(round.start, round.end(), &own);
        }
        self.record.totals.sent += sent;
        self.consent.unanswered += sent;
        let record = SentRounds {
            next_round: round.number + 1,
            end: round.end(),
            seconds: round.seconds,
            packets: sent,
            rate: intent.ruled,
            kept: kept as f32,
            stalled: short.stalled as f32,
        };
        self.in_flight.push(record, intent.polled);
    }

    /// Books packets that waited for long to the time of their arrival, which ended at `clock`. A flow that others
    /// starve gets its queued packets through once their load eases or ends, and did not share the link with them.
    fn book_long_wait(&mut self, done: &Completed, clock: f64, closing: Option<Round>) {
        let sent = self.consent.acked_at - done.seconds..self.consent.acked_at;
        let waited = clock - sent.end - self.record.reflector_clock.unwrap_or(clock);
        // Paths differ in how soon they reach a link, so a long wait gets a margin where a short one gets an allowance.
        let [before, after] = [waited + done.seconds - done.receiver_seconds, waited]
            .map(|waited| (2.0 * (waited - SHORT_WAIT)).min(waited + SHORT_WAIT).max(0.0));
        if before + after > 0.0 {
            let (first, last) = (sent.start + before, sent.end + after);
            // Where one ack stands for many rounds, they may all have come at once.
            let arrived = last - (last - first).max(0.0) / done.loaded_rounds.max(1) as f64..last;
            let load_end = closing.map_or(f64::INFINITY, |closing| closing.start);
            self.record.ledger.postpone(done.sent - done.lost, sent, arrived, load_end);
        }
    }

    /// Books the rounds that `ack` completes, and sets the rate from theirs by Figure 1.
    ///
    /// The next round uses that rate, so the feedback delay is the path's round trip as measured
    /// just now. An ack that completes several rounds gives their mean; without one the rate holds.
    pub(super) fn acked(&mut self, ack: Ack, departure: Option<Departure>, moment: &Moment) {
        let restated = departure.and_then(|departure| self.restate(ack.round, departure, moment));
        let Some(mut done) = self.in_flight.complete(ack, moment.closing) else { return };
        done.sending_seconds = restated.unwrap_or(done.seconds);
        let (value, lsr) = (self.record.worth, done.lsr());
        let congestive = 1.0 - (1.0 - lsr.max(-1.0)) / (1.0 - self.allowance(moment));
        let (mut rate_seconds, mut ruled) = (0.0, Ruled::default());
        let is_any_missing = self.record.totals.lost + done.lost > 0.0;
        for sent in self.in_flight.take(&done) {
            let start = sent.end - sent.seconds;
            self.record.ledger.add(start, sent.end, &done.part(&sent, moment.closing));
            self.consent.acked_at = sent.end;
            if let Some(trials) = moment.trials.as_ref().filter(|_| sent.stalled <= DISTURBED) {
                let delivery =
                    done.delivery_of(&sent, self.price.as_deref().map_or(0.0, Price::wait));
                trials.share_out(self.record.plan.index, start..sent.end, delivery);
            }
            let is_disturbed =
                sent.stalled > DISTURBED && moment.additions.has(Addition::SkippedStalls);
            if sent.rate > 0.0 && sent.end > self.freed_at && !is_disturbed && done.sent > 0.0 {
                // The cap and the sender's own queue are two more links on the path.
                let lsr = 1.0 - f64::from(sent.kept) * (1.0 - congestive);
                ruled.add(&sent, lsr);
                if moment.goal.is_some() {
                    continue;
                }
                self.ever_lost = (self.ever_lost || congestive > 0.0) && is_any_missing;
                let path = PathState {
                    value,
                    rate: sent.rate,
                    mean_rate: moment.mean_rate,
                    held_back: self.ever_lost || sent.kept < 1.0,
                    round_trip: self.least_delay.min(moment.now - sent.end),
                };
                let mut next = moment.scheduled.next_rate(path, lsr);
                if let Some((earlier, _)) = self.setback.filter(|_| next > sent.rate) {
                    let freely = PathState { held_back: false, ..path };
                    next = next.max(moment.scheduled.next_rate(freely, lsr).min(earlier));
                }
                rate_seconds += next * sent.seconds;
            }
        }
        let end = self.consent.acked_at;
        (self.consent.unanswered, self.consent.heard_at) = (0.0, end.max(moment.looked_at));
        self.least_delay = self.least_delay.min(moment.now - end);
        self.record.reflector_clock =
            Some(self.record.reflector_clock.unwrap_or(f64::INFINITY).min(ack.clock - end));
        self.book_long_wait(&done, ack.clock, moment.closing);
        let sampled = self.attempt.counts(end - done.seconds..end, &moment.sampling);
        let is_light =
            self.price.as_ref().is_some_and(|price| price.is_light(self.rate, moment.mean_rate));
        self.record.count(
            done.sent,
            done.lost,
            sampled || (is_light && ruled.seconds > 0.0 && done.lost <= 1.0),
        );
        self.record.surplus += done.surplus;
        self.acked_rate = done.sent / done.sending_seconds;
        if let Some(trials) = moment.trials.as_ref().filter(|_| moment.pause.contains(&end)) {
            let (sent, lost) = (self.record.totals.acked, self.record.totals.lost);
            let mark = Mark { sent_at: end, arrived_at: ack.clock, sent, arrived: sent - lost };
            trials.mark(self.record.plan.index, mark);
        }
        // The planner that set these rates judges their loss.
        if self.record.plan.is_scout || self.record.plan.is_spare() {
            return;
        }
        let is_tried = end > moment.pause.start && end - done.seconds < moment.pause.end;
        if done.is_outage(moment.scheduled.rule.epsilon) && !is_tried {
            self.note_outage(end - done.seconds..end, moment.allows_gaps && !sampled);
        }
        if moment.additions.has(Addition::LowLoadRetry) {
            self.attempt.review(&mut self.record.background, moment.now, &moment.sampling);
        }
        if moment.goal.is_some() && self.record.plan.fixed.is_none() {
            self.price.get_or_insert_default();
            self.time(
                ack.clock - departure.map_or(end, |departure| departure.clock),
                &done,
                moment,
            );
        }
        if ruled.seconds > 0.0 && !self.awaits_second_ack(&done, moment) {
            let (is_full, sent_at) =
                (congestive > value * moment.scheduled.rule.epsilon, end - done.seconds);
            let waits = self
                .price
                .as_ref()
                .zip(moment.goal.as_ref())
                .is_some_and(|(price, goal)| price.wait() > goal.wait());
            // With a goal, rates follow a link down within a short standstill.
            let grace = if self.price.is_some() { LONGEST_GAP } else { 0.0 };
            self.setback.take_if(|&mut (earlier, seen_at)| {
                sent_at > seen_at + grace && (is_full || waits || self.acked_rate >= earlier)
            });
            self.measure(&done, moment.now - end, congestive);
            if self.price.is_some() {
                self.pay(ruled, congestive, &done, moment);
            } else if self.record.plan.fixed.is_none() {
                self.rate = moment.scheduled.blend(rate_seconds / ruled.seconds, self.rate);
            }
        }
    }

    fn note_outage(&mut self, time: Range<f64>, may_be_gap: bool) {
        let FlowRecord { gaps, outage, .. } = &mut self.record;
        if may_be_gap && time.end - time.start <= LONGEST_GAP && gaps.len() < MOST_GAPS {
            gaps.push(time);
        } else {
            outage.get_or_insert(time);
        }
    }

    /// Whether `done` is the first to show a surge of loss. A link that stood still for a moment would
    /// otherwise halve the rate, which late in a run takes a second to grow back. One that stood still for
    /// longer does cut it, and it then grows back as fast as in the opening.
    fn awaits_second_ack(&mut self, done: &Completed, moment: &Moment) -> bool {
        let is_restrained = moment.goal.as_ref().is_some_and(|goal| goal.restraint.is_some());
        let is_surge =
            moment.scheduled.waits_out_surges() && !is_restrained && done.is_surge(self.loss);
        if is_surge && done.lost_nearly_all() && moment.scheduled.is_settling() {
            self.setback =
                Some((self.setback.map_or(self.rate, |(earlier, _)| earlier), moment.now));
        }
        !std::mem::replace(&mut self.saw_surge, is_surge) && is_surge
    }

    /// The loss that the rule overlooks. It errs high: overlooking too little would starve the path.
    fn allowance(&self, moment: &Moment) -> f64 {
        let Some(background) = self.record.background.measured() else { return 0.0 };
        let error = if moment.fluid { 0.0 } else { (background.value / background.samples).sqrt() };
        (background.value + 2.0 * error).min(MOST_BACKGROUND)
    }

    fn measure(&mut self, done: &Completed, delay: f64, loss: f64) {
        const WEIGHT: f64 = 0.2;
        self.delivered_rate += WEIGHT * (done.arrived_pps() - self.delivered_rate);
        self.loss += WEIGHT * (loss - self.loss);
        self.record.delay += WEIGHT * (delay - self.record.delay);
    }

    /// Whether the reflector has acked `round`, or is past asking.
    pub(super) fn is_settled_by(&self, round: u64, now: f64) -> bool {
        self.in_flight.acked_round() >= round || self.consent.is_silent(now) || self.is_at_rest()
    }

    pub(super) fn finish(mut self, load_ends: f64) -> FlowRecord {
        let is_silent = self.has_packets_out() || !self.consent.holds(load_ends);
        if is_silent && self.carries_load() {
            self.record.silent_from.get_or_insert(self.consent.acked_at);
        }
        self.record.last_loss = self.loss;
        self.record
    }
}
