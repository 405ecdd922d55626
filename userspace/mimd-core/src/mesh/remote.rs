//! One host as the coordinator knows it, and its reports in the planner's terms.

use super::{
    account::Account,
    clock::HostClock,
    line::HUGE,
    message::{Instruction, TrialCounts, delivery_of, mark_of},
};
use crate::{
    control::{FixedRates, Missed, Trials},
    evidence::HostTrouble,
    result::SenderInfo,
    summary::PORT_REACHED,
};

/// A flow has no more marks in a trial, whose rounds are 10 ms long.
const MOST_MARKS: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct Remote {
    /// Whether it has a channel that is still open.
    pub(super) is_connected: bool,
    pub(super) trouble: Option<HostTrouble>,
    pub(super) clock: HostClock,
    pub(super) heard_at: f64,
    /// The planner's numbers for its targets and its flows, by its own.
    pub(super) paths: Vec<usize>,
    pub(super) flows: Vec<usize>,
    pub(super) stage: Stage,
    pub(super) sender: Option<SenderInfo>,
    /// The rate of its line, or of a shaper that its load passes.
    pub(super) port_pps: Option<f64>,
    pub(super) filled_its_port: bool,
    /// Whether it has a part in the latest trial.
    pub(super) is_tried: bool,
    /// What it is yet to be told.
    pub(super) instructions: Vec<Instruction>,
}

/// How far a host is with a step.
#[derive(Debug, Default)]
pub(super) enum Stage {
    #[default]
    Idle,
    Preparing,
    /// With the time of its latest counts.
    Loading(f64),
    Done(Box<Account>),
}

impl Remote {
    /// Tells it its part of `trials`, or the end of those before.
    pub(super) fn assign(&mut self, number: usize, trials: &Trials) {
        let own = |part: &FixedRates| FixedRates {
            time: part.time.clone(),
            counts_from: part.counts_from.min(HUGE),
            rates: self
                .flows
                .iter()
                .map(|&flow| part.rates.get(flow).copied().unwrap_or(0.0))
                .collect(),
        };
        let mut parts = Vec::from_iter(trials.all.iter().map(own));
        let is_tried = parts.iter().flat_map(|part| &part.rates).any(|&pps| pps > 0.0);
        parts.retain(|_| is_tried);
        self.filled_its_port &= trials.all.is_empty();
        if std::mem::replace(&mut self.is_tried, is_tried) || is_tried {
            self.instructions.push(Instruction::Trials(number, parts));
        }
    }

    /// Books its `counts` to the planner's `trials`.
    pub(super) fn book(&mut self, counts: TrialCounts, trials: &Trials) {
        for (flow, marks, delivered) in counts.flows {
            let Some(&flow) = self.flows.get(flow) else { continue };
            let is_loaded = |part: &FixedRates| part.rates.get(flow).is_some_and(|&pps| pps > 0.0);
            if trials.all.first().is_some_and(is_loaded) && trials.marks(flow).len() < MOST_MARKS {
                marks
                    .into_iter()
                    .take(MOST_MARKS)
                    .for_each(|mark| trials.mark(flow, mark_of(mark)));
                for (part, row) in (0..trials.all.len()).zip(delivered) {
                    trials.count(part, flow, delivery_of(row));
                }
            }
        }
        let has_missed = counts.missed.iter().any(|&missed| missed != Missed::default());
        self.filled_its_port |= has_missed && self.has_filled_its_port(trials);
        for (part, missed) in (0..trials.all.len()).zip(counts.missed) {
            if !self.filled_its_port {
                trials.miss_at_least(part, missed);
            }
        }
    }

    /// Whether it was given more than its port carries, and sent that much. A full port holds a sender up just as
    /// a slow processor does, and is known by its rate.
    fn has_filled_its_port(&self, trials: &Trials) -> bool {
        let (Some(port_pps), [first, second, ..]) = (self.port_pps, &trials.all[..]) else {
            return false;
        };
        let loaded = || self.flows.iter().filter_map(|&flow| Some((flow, *first.rates.get(flow)?)));
        let sent = |(flow, _): (usize, f32)| {
            let mut marks = trials.marks(flow);
            marks.retain(|mark| (first.counts_from..second.time.end).contains(&mark.sent_at));
            let (from, to) = marks.first().zip(marks.last()).filter(|ends| ends.0 != ends.1)?;
            Some((to.sent - from.sent) / (to.sent_at - from.sent_at))
        };
        loaded().map(|(_, pps)| f64::from(pps)).sum::<f64>() > port_pps
            && loaded().filter_map(sent).sum::<f64>() >= PORT_REACHED.start * port_pps
    }
}
