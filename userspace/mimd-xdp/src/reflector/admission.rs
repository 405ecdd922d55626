//! Who may open flows, and on which terms.

use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use mimd_core::units::Rate;

use super::{Metrics, table::Table};
use crate::wire::{
    Counters, Ends,
    handshake::{Body, Message, Terms, VERSION},
    key::{Key, seal},
    layout::*,
};

pub struct Policy {
    pub key: Option<Key>,
    /// The sources that are served; all, if it is empty.
    pub allowed: Vec<IpNet>,
    pub most_flows: u32,
    /// For all flows of one run together.
    pub max_rate: Option<Rate>,
    /// Where it accounts for what it does.
    pub metrics: Metrics,
}

pub struct Admission<C> {
    policy: Policy,
    terms: Terms,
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
        Ok(Self { terms: terms.limited_to(policy.max_rate), table, policy })
    }

    /// The reply to a UDP payload, which is never longer. `drops` is asked only for a grant.
    pub fn answer(
        &mut self,
        ends: Ends,
        payload: &[u8],
        now: Duration,
        drops: impl FnOnce() -> u32,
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
        (reply.terms, reply.drops) = match reply.body {
            Body::Accept(_) => (self.terms, drops()),
            _ => Default::default(),
        };
        self.metrics().replies.with_label_values(&[label(reply.body)]).inc();
        Some(seal(&reply, key))
    }

    pub(super) fn metrics(&self) -> &Metrics {
        &self.policy.metrics
    }

    fn objection(&self, ends: Ends, request: &Message, is_signed: bool) -> Option<u32> {
        let Policy { key, allowed, max_rate, .. } = &self.policy;
        if !allowed.is_empty() && !allowed.iter().any(|prefix| prefix.contains(&ends.peer.ip())) {
            Some(MIMD_NOT_ALLOWED)
        } else if key.is_some() && !is_signed {
            Some(MIMD_BAD_KEY)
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
            MIMD_REPLAYED => "refuse_replay",
            _ => "refuse_key",
        },
        _ => "challenge",
    }
}
