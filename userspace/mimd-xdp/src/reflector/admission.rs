//! Who may open flows, and on which terms.

use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use mimd_core::{settings::Direction, target::Proto, units::Rate};

use super::{Duty, Metrics, source::announced, table::Table};
use crate::wire::{
    Counters, Ends, frame,
    handshake::{Body, HostCounts, Message, Terms, VERSION},
    key::{Key, seal},
    layout::*,
    reverse::Order,
};

pub struct Policy {
    pub key: Option<Key>,
    /// The sources that are served; all, if it is empty.
    pub allowed: Vec<IpNet>,
    pub most_flows: u32,
    /// For all flows of one run together, and for all load that it sends itself.
    pub max_rate: Option<Rate>,
    /// Whether it sends load on orders.
    pub sends: bool,
    /// The DSCPs that orders may ask for; all, if it is empty.
    pub classes: Vec<u8>,
    /// Where it accounts for what it does.
    pub metrics: Metrics,
}

/// What a grant tells of the reflector's host, in the direction of the load.
#[derive(Debug, Clone, Copy, Default)]
pub struct HostState {
    pub counts: HostCounts,
    /// Whether XDP takes the load past a shaper that holds ordinary traffic back.
    pub bypasses_shaper: bool,
}

pub struct Admission<C> {
    policy: Policy,
    /// For a forward flow, and for a reverse one.
    terms: [Terms; 2],
    table: Table<C>,
}

impl<C: Counters> Admission<C> {
    pub fn new(counters: C, policy: Policy) -> Result<Self> {
        let terms = Terms {
            features: MIMD_ECHOES as u8,
            instance: getrandom::u32()?.max(1),
            ..Terms::default()
        };
        let mut table = Table::new(counters, policy.most_flows)?;
        policy.metrics.most_flows.set(policy.most_flows.into());
        // Without a key anyone may open a flow, so a replay gains nothing.
        table.guards_replay = policy.key.is_some();
        let reverse = Terms { features: terms.features | MIMD_SENDS as u8, ..terms };
        let terms =
            [terms.limited_to(policy.max_rate), reverse.limited_to(policy.max_rate.map(announced))];
        Ok(Self { terms, table, policy })
    }

    /// The same for one that tells senders whether it counts each packet of a train.
    pub(super) fn counting_trains(self, counts: bool) -> Self {
        Self { terms: self.terms.map(|terms| terms.with(MIMD_COUNTS_TRAINS, counts)), ..self }
    }

    /// The reply to a UDP payload, which is never longer. `host` is asked only for a grant.
    pub fn answer(
        &mut self,
        ends: Ends,
        payload: &[u8],
        now: Duration,
        host: impl FnOnce(Direction) -> HostState,
    ) -> Option<Vec<u8>> {
        let request = Message::decode(payload)?;
        let key = self.policy.key.as_ref().filter(|key| key.signed(payload));
        let mut reply = match (self.objection(ends, &request, key.is_some()), request.body) {
            (None, _) => self.table.answer(ends, request, now)?,
            (Some(reason), Body::Hello | Body::Open(_)) => {
                Message { version: VERSION, body: Body::Refuse(reason as u8), ..request }
            }
            _ => return None,
        };
        (reply.terms, reply.counts) = match reply.body {
            Body::Accept(_) => {
                let is_reverse = request.terms.has(MIMD_WANTS_LOAD);
                let host = host(if is_reverse { Direction::Reverse } else { Direction::Forward });
                let terms = self.terms[usize::from(is_reverse)]
                    .with(MIMD_MET_OTHER_RUN, self.table.had_other_run(&request, now))
                    .with(MIMD_BYPASSES_SHAPER, host.bypasses_shaper);
                (terms, host.counts)
            }
            _ => Default::default(),
        };
        self.metrics().replies.with_label_values(&[label(reply.body)]).inc();
        Some(seal(&reply, key))
    }

    /// Whether the reply to `payload` is to be padded to its length: an asker so finds the frames that the
    /// way back carries.
    pub(super) fn mirrors(&self, payload: &[u8]) -> bool {
        let is_probe =
            |request: Message| request.body == Body::Hello && request.terms.has(MIMD_WANTS_LOAD);
        self.policy.sends && Message::decode(payload).is_some_and(is_probe)
    }

    /// What a UDP payload calls for, if it is an order that is to be carried out.
    pub fn judge_order(&mut self, ends: Ends, payload: &[u8], now: Duration) -> Option<Duty> {
        let order = Order::decode(payload)?;
        let least = frame::smallest(ends.peer.ip(), Proto::Mimd);
        let is_signed = |key: &Key| key.signed_first(size_of::<mimd_order>(), payload);
        let is_sound = order.size.at_least(least) == Some(order.size)
            && self.policy.key.as_ref().is_none_or(is_signed);
        self.table.judge(ends, is_sound.then_some(order)?, now)
    }

    /// The slots of the reverse flows that were closed since the last call.
    pub(super) fn ended(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.table.ended)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.table.len() == 0
    }

    pub(super) fn metrics(&self) -> &Metrics {
        &self.policy.metrics
    }

    fn objection(&self, ends: Ends, request: &Message, is_signed: bool) -> Option<u32> {
        let Policy { key, allowed, max_rate, sends, .. } = &self.policy;
        if !allowed.is_empty() && !allowed.iter().any(|prefix| prefix.contains(&ends.peer.ip())) {
            Some(MIMD_NOT_ALLOWED)
        } else if key.is_some() && !is_signed {
            Some(MIMD_BAD_KEY)
        } else if request.terms.has(MIMD_WANTS_LOAD) && !sends {
            Some(MIMD_NO_REVERSE)
        } else if max_rate.is_some() && !request.terms.has(MIMD_KEEPS_LIMITS) {
            Some(MIMD_UNLIMITED_SENDER)
        } else {
            None
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.table.expire(now);
        self.policy.metrics.flows.set(self.table.len() as i64);
        self.policy.metrics.packets.inc_by(std::mem::take(&mut self.table.received));
    }
}

fn label(reply: Body) -> &'static str {
    match reply {
        Body::Accept(_) => "accept",
        Body::Refuse(reason) => match reason.into() {
            MIMD_BAD_VERSION | MIMD_UNLIMITED_SENDER => "refuse_version",
            MIMD_FULL => "refuse_full",
            MIMD_NOT_ALLOWED => "refuse_source",
            MIMD_NO_REVERSE => "refuse_reverse",
            MIMD_REPLAYED => "refuse_replay",
            _ => "refuse_key",
        },
        _ => "challenge",
    }
}
