//! Asks every target for its consent.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::lines::{Doubt, Lines, Query, Reply};
use crate::{
    net::iface,
    signals::Signals,
    wire::{
        Grant,
        handshake::{Body, Message, Terms, VERSION},
        layout::*,
    },
};

const RETRY: Duration = Duration::from_millis(400);
/// How long a flow keeps asking while others are ready to go, and while none is.
const PATIENCE: Duration = Duration::from_secs(2);
const LONE_PATIENCE: Duration = Duration::from_secs(5);
/// At most this many requests a millisecond, so that a long list does not overflow a queue.
const BURST: usize = 128;

/// A reflector's consent to one flow.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Granted {
    pub grant: Grant,
    pub rtt: Duration,
    pub drops: u32,
    pub terms: Terms,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Answer {
    /// None yet; holds the message to send next.
    Pending(Body),
    Granted(Granted),
    Refused,
}

pub struct Flow {
    answer: Answer,
    /// Why it has no grant, as far as replies have told.
    pub objection: Option<String>,
    first_asked: Option<Instant>,
    /// Counts requests, so that a retry which a reply has overtaken can be told.
    turn: u32,
}

impl Flow {
    pub fn granted(&self) -> Option<Granted> {
        if let Answer::Granted(granted) = self.answer { Some(granted) } else { None }
    }
}

/// The flows of a run, numbered as their lines. It closes them when it is dropped.
pub struct Handshakes {
    pub lines: Lines,
    pub flows: Vec<Flow>,
    ready: VecDeque<usize>,
    retries: VecDeque<(Instant, usize, u32)>,
    any_granted: bool,
}

impl Handshakes {
    pub fn new(lines: Lines) -> Self {
        let flow = |_| Flow {
            answer: Answer::Pending(Body::Hello),
            objection: None,
            first_asked: None,
            turn: 0,
        };
        Self {
            // A target that has not answered is asked on one flow only.
            ready: (0..lines.all.len()).filter(|&id| lines.is_first_of_target(id)).collect(),
            flows: lines.all.iter().map(flow).collect(),
            lines,
            retries: VecDeque::new(),
            any_granted: false,
        }
    }

    /// Asks until every flow has its answer or has waited long enough, or a signal arrives.
    pub fn run(&mut self, signals: &Signals) -> Result<()> {
        while signals.received().is_none() {
            let now = Instant::now();
            while let Some(&(due, id, turn)) = self.retries.front() {
                let flow = &self.flows[id];
                let waits = flow.turn == turn && matches!(flow.answer, Answer::Pending(_));
                if waits && due > now {
                    break;
                }
                self.retries.pop_front();
                let patience = if self.any_granted { PATIENCE } else { LONE_PATIENCE };
                if waits && flow.first_asked.is_some_and(|asked| now - asked < patience) {
                    self.ready.push_back(id);
                }
            }
            if self.ready.is_empty() && self.retries.is_empty() {
                break;
            }
            for _ in 0..BURST.min(self.ready.len()) {
                self.ask_next(now);
            }
            for (id, reply) in self.lines.replies(Duration::from_millis(1))? {
                match reply {
                    Reply::Shake(message) => self.take_reply(id, message),
                    Reply::Doubtful(doubt) => self.flows[id].objection = Some(doubted(doubt)),
                    Reply::Size(_) | Reply::Echo(..) => {}
                }
            }
        }
        Ok(())
    }

    /// Shakes hands again on the granted flows `ids`, and returns what each is granted now.
    pub fn again(&mut self, ids: &[usize], signals: &Signals) -> Result<Vec<Option<Granted>>> {
        let reopen = |&id: &usize| {
            self.ready.push_back(id);
            self.flows[id].first_asked = None;
            std::mem::replace(&mut self.flows[id].answer, Answer::Pending(Body::Hello))
        };
        let earlier: Vec<Answer> = ids.iter().map(reopen).collect();
        self.run(signals)?;
        let now = |(&id, earlier): (&usize, Answer)| {
            let flow = &mut self.flows[id];
            let granted = flow.granted();
            flow.answer = granted.map_or(earlier, Answer::Granted);
            granted
        };
        Ok(ids.iter().zip(earlier).map(now).collect())
    }

    fn ask_next(&mut self, now: Instant) {
        let Some(id) = self.ready.pop_front() else { return };
        let flow = &mut self.flows[id];
        let Answer::Pending(body) = flow.answer else { return };
        self.lines.ask(id, Query::Shake(body));
        flow.first_asked.get_or_insert(now);
        flow.turn += 1;
        self.retries.push_back((now + RETRY, id, flow.turn));
    }

    fn take_reply(&mut self, id: usize, reply: Message) {
        let flow = &mut self.flows[id];
        let Answer::Pending(asked) = flow.answer else { return };
        match reply.body {
            Body::Challenge(cookie) => {
                flow.answer = Answer::Pending(Body::Open(cookie));
                // A second challenge waits for the retry, so that no peer can keep us busy.
                if asked == Body::Hello {
                    flow.turn += 1;
                    self.ready.push_front(id);
                }
            }
            Body::Accept(grant) if grant.token != 0 => {
                let rtt =
                    Duration::from_micros(self.lines.clock().wrapping_sub(reply.stamp).into());
                flow.answer =
                    Answer::Granted(Granted { grant, rtt, drops: reply.drops, terms: reply.terms });
                flow.objection = None;
                self.any_granted = true;
                if self.lines.is_first_of_target(id) {
                    let siblings = (id + 1..self.flows.len())
                        .take_while(|&id| !self.lines.is_first_of_target(id));
                    self.ready.extend(siblings.filter(|&id| self.flows[id].first_asked.is_none()));
                }
            }
            Body::Refuse(reason) => {
                flow.objection = Some(refusal(reason, reply.version));
                // A full reflector drops the flows of senders that have vanished, so asking on may help.
                if u32::from(reason) != MIMD_FULL {
                    flow.answer = Answer::Refused;
                }
            }
            _ => {}
        }
    }
}

impl Drop for Handshakes {
    fn drop(&mut self) {
        for (id, flow) in self.flows.iter().enumerate() {
            if let Some(Granted { grant, .. }) = flow.granted() {
                self.lines.ask(id, Query::Shake(Body::Close(grant)));
            }
        }
    }
}

fn doubted(doubt: Doubt) -> String {
    match doubt {
        Doubt::Unsigned(Message { body: Body::Refuse(reason), version, .. }) => {
            refusal(reason, version)
        }
        Doubt::Unsigned(_) => {
            "its reflector did not sign its reply; give it the same --key-file".into()
        }
        Doubt::OtherInterface(index) => format!(
            "its replies come in on {}, where acks are not counted; route them to the sending interface",
            iface::name_of(index).unwrap_or_else(|| "another interface".into())
        ),
    }
}

fn refusal(reason: u8, version: u8) -> String {
    match u32::from(reason) {
        MIMD_BAD_VERSION => format!(
            "its reflector speaks protocol version {version}, not {VERSION}; upgrade the older end"
        ),
        MIMD_FULL => "its reflector has no room for more flows; use fewer, raise its --max-flows, or try later".into(),
        MIMD_BAD_KEY => "its reflector wants a key, and got none or another; give both ends the same --key-file".into(),
        MIMD_NOT_ALLOWED => "its reflector does not allow this source address; see its --allow".into(),
        _ => format!("its reflector refused, with reason {reason}"),
    }
}
