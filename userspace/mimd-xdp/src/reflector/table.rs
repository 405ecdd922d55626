//! The reflector's side of the handshake, and the flows that it has opened.

use std::{collections::HashMap, time::Duration};

use anyhow::Result;

use super::{
    company::Company,
    cookie::{self, Cookies},
    proof::{Duty, Proofs, Standing},
};
use crate::wire::{
    Counters, Ends, Grant,
    handshake::{Body, Message, Run, VERSION},
    layout::{MIMD_BAD_VERSION, MIMD_FULL, MIMD_REPLAYED, MIMD_WANTS_LOAD},
    reverse::Order,
};

/// A sender polls even an idle flow twice a second, so one this quiet has gone.
const IDLE: Duration = Duration::from_secs(30);
/// The same for a flow that has had load, while another sender waits for its place.
const IDLE_WHEN_FULL: Duration = Duration::from_secs(4);
/// Grants have all flows' counts read no more often than this.
const FRESH: Duration = Duration::from_millis(50);

/// A run's nonce, and its number for one flow. A NAT that has forgotten a flow may give its port to
/// another of the same run, so neither the nonce nor the ends tell flows apart.
type FlowName = ([u8; 8], u32);

struct GrantedFlow {
    name: FlowName,
    run: Run,
    grant: Grant,
    round: u16,
    total: u32,
    active_at: Duration,
    /// Of a reverse flow.
    orders: Option<Standing>,
}

pub(super) struct Table<C> {
    counters: C,
    cookies: Cookies,
    proofs: Proofs,
    flows: HashMap<Ends, GrantedFlow>,
    free: Vec<u32>,
    reported: usize,
    company: Company,
    /// When all flows' counts were last read.
    read_at: Duration,
    /// When a sender was last refused for want of room.
    full_at: Option<Duration>,
    pub(super) guards_replay: bool,
    /// Packets that flows have counted since this was last taken.
    pub(super) received: u64,
    /// The slots of reverse flows that were closed since this was last taken.
    pub(super) ended: Vec<u32>,
    /// Flows that were closed, and when. A captured OPEN would reopen one while its cookie holds.
    spent: HashMap<(Ends, FlowName), Duration>,
}

impl<C: Counters> Table<C> {
    pub(super) fn new(counters: C, slots: u32) -> Result<Self> {
        let free = (0..slots).rev().collect();
        Ok(Self {
            counters,
            cookies: Cookies::new()?,
            proofs: Proofs::default(),
            flows: HashMap::new(),
            free,
            reported: 0,
            company: Company::default(),
            read_at: Duration::ZERO,
            full_at: None,
            guards_replay: false,
            received: 0,
            ended: Vec::new(),
            spent: HashMap::new(),
        })
    }

    pub(super) fn answer(
        &mut self,
        ends: Ends,
        request: Message,
        now: Duration,
    ) -> Option<Message> {
        let body = match request.body {
            Body::Hello | Body::Open(_) if request.version != VERSION => {
                Body::Refuse(MIMD_BAD_VERSION as u8)
            }
            Body::Open(cookie) if self.cookies.check(cookie, ends, &request, now) => {
                self.open(ends, &request, now)?
            }
            Body::Hello | Body::Open(_) => Body::Challenge(self.cookies.issue(ends, &request, now)),
            Body::Close(grant) if self.flows.get(&ends).is_some_and(|flow| flow.grant == grant) => {
                self.close(ends, now);
                return None;
            }
            _ => return None,
        };
        Some(Message { version: VERSION, body, ..request })
    }

    fn open(&mut self, ends: Ends, request: &Message, now: Duration) -> Option<Body> {
        let name = (request.nonce, request.flow);
        if let Some(flow) = self.flows.get(&ends).filter(|flow| flow.name == name) {
            return Some(Body::Accept(flow.grant));
        }
        if self.spent.contains_key(&(ends, name)) {
            return Some(Body::Refuse(MIMD_REPLAYED as u8));
        }
        // A new flow from the same port takes the place of one that never said goodbye.
        self.close(ends, now);
        let token = getrandom::u32().ok()?.max(1);
        let Some(slot) = self.free.pop() else {
            self.full_at = Some(now);
            return Some(Body::Refuse(MIMD_FULL as u8));
        };
        let grant = Grant { slot, token };
        self.counters.open(grant, ends, request.flow);
        let orders = request.terms.has(MIMD_WANTS_LOAD).then(Standing::default);
        self.flows.insert(
            ends,
            GrantedFlow {
                name,
                run: request.run(),
                grant,
                round: 0,
                total: 0,
                active_at: now,
                orders,
            },
        );
        Some(Body::Accept(grant))
    }

    /// What `order` calls for, if it is new and of a reverse flow between `ends`.
    pub(super) fn judge(&mut self, ends: Ends, order: Order, now: Duration) -> Option<Duty> {
        let flow = self.flows.get_mut(&ends).filter(|flow| flow.grant == order.grant)?;
        let duty = self.proofs.judge(flow.orders.as_mut()?, (ends, flow.name.1), order, now)?;
        flow.active_at = now;
        if order.packets > 0 && !duty.consent.is_zero() {
            self.company.note_load(flow.run, now);
        }
        Some(duty)
    }

    /// Whether a run of another test had load here in the time that `request` asks about.
    pub(super) fn had_other_run(&mut self, request: &Message, now: Duration) -> bool {
        if now >= self.read_at + FRESH {
            self.read_counts(now);
        }
        let since = now.saturating_sub(Duration::from_millis(request.look_back_ms.into()));
        request.look_back_ms > 0 && self.company.had_other_than(request.run(), since)
    }

    fn read_counts(&mut self, now: Duration) {
        let read_before = std::mem::replace(&mut self.read_at, now);
        for flow in self.flows.values_mut() {
            let (round, total) = self.counters.progress(flow.grant.slot);
            let packets = total.wrapping_sub(std::mem::replace(&mut flow.total, total));
            if packets > 0 {
                self.received += u64::from(packets);
                self.company.note_load(flow.run, read_before);
            }
            if round != flow.round {
                (flow.round, flow.active_at) = (round, now);
            }
        }
    }

    fn close(&mut self, ends: Ends, now: Duration) {
        if let Some(flow) = self.flows.remove(&ends) {
            let packets = self.counters.progress(flow.grant.slot).1.wrapping_sub(flow.total);
            if packets > 0 {
                self.received += u64::from(packets);
                self.company.note_load(flow.run, self.read_at);
            }
            self.counters.close(flow.grant.slot);
            self.free.push(flow.grant.slot);
            self.ended.extend(flow.orders.map(|_| flow.grant.slot));
            if self.guards_replay {
                self.spent.insert((ends, flow.name), now);
            }
        }
    }

    pub(super) fn len(&self) -> usize {
        self.flows.len()
    }

    /// Closes the flows whose rounds, and orders, have stood still for too long.
    pub(super) fn expire(&mut self, now: Duration) {
        self.spent.retain(|_, closed| now - *closed <= cookie::LONGEST_LIFE);
        let is_wanted = self.full_at.is_some_and(|time| now - time < IDLE);
        self.read_counts(now);
        let is_idle = |(_, flow): &(&Ends, &GrantedFlow)| {
            now - flow.active_at > if is_wanted && flow.round != 0 { IDLE_WHEN_FULL } else { IDLE }
        };
        let idle: Vec<Ends> = self.flows.iter().filter(is_idle).map(|(&ends, _)| ends).collect();
        idle.into_iter().for_each(|ends| self.close(ends, now));
        if std::mem::replace(&mut self.reported, self.flows.len()) != self.flows.len() {
            log::info!("open flows: {}", self.flows.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Counters for HashMap<u32, u16> {
        fn open(&mut self, grant: Grant, _: Ends, _: u32) {
            self.insert(grant.slot, 0);
        }
        fn close(&mut self, slot: u32) {
            self.remove(&slot);
        }
        fn progress(&self, slot: u32) -> (u16, u32) {
            (self[&slot], 0)
        }
    }

    type TestTable = Table<HashMap<u32, u16>>;

    fn ask(table: &mut TestTable, port: u16, body: Body, second: u64) -> Option<Body> {
        ask_for(table, 0, port, body, second)
    }

    fn ask_for(
        table: &mut TestTable,
        flow: u32,
        port: u16,
        body: Body,
        second: u64,
    ) -> Option<Body> {
        let peer = format!("198.18.0.1:{port}").parse().unwrap();
        let ends = Ends { local: "198.19.0.2:7862".parse().unwrap(), peer };
        let request = Message {
            version: VERSION,
            nonce: [7; 8],
            flow,
            stamp: 0,
            counts: Default::default(),
            terms: Default::default(),
            look_back_ms: 0,
            body,
        };
        table.answer(ends, request, Duration::from_secs(second)).map(|reply| reply.body)
    }

    fn opening(table: &mut TestTable, port: u16) -> Body {
        let Some(Body::Challenge(cookie)) = ask(table, port, Body::Hello, 0) else { panic!() };
        Body::Open(cookie)
    }

    fn shake_hands(table: &mut TestTable, port: u16) -> Option<Body> {
        let open = opening(table, port);
        ask(table, port, open, 0)
    }

    #[test]
    fn no_state_is_kept_until_an_address_proves_that_it_receives() {
        let mut table = Table::new(HashMap::new(), 4).unwrap();
        let open = opening(&mut table, 1);
        for (port, body, second) in [(1, Body::Open([0; 16]), 0), (2, open, 0), (1, open, 20)] {
            assert!(matches!(ask(&mut table, port, body, second), Some(Body::Challenge(_))));
        }
        assert!(table.flows.is_empty() && table.counters.is_empty());
        let accepted = ask(&mut table, 1, open, 19);
        assert!(matches!(accepted, Some(Body::Accept(_))));
        assert_eq!(ask(&mut table, 1, open, 19), accepted, "a repeat gets the same grant");
    }

    #[test]
    fn a_flow_that_a_nat_gives_the_port_of_an_earlier_one_gets_its_own_grant() {
        let mut table = Table::new(HashMap::new(), 4).unwrap();
        table.guards_replay = true;
        let mut grants = Vec::new();
        for flow in 0..3 {
            let hello = ask_for(&mut table, flow, 1, Body::Hello, 0);
            let Some(Body::Challenge(cookie)) = hello else { panic!("{hello:?}") };
            let open = ask_for(&mut table, flow, 1, Body::Open(cookie), 0);
            let Some(Body::Accept(grant)) = open else { panic!("{open:?}") };
            assert!(!grants.contains(&grant));
            grants.push(grant);
        }
        assert_eq!(table.len(), 1);
    }

    #[test]
    fn replies_are_never_answered() {
        let mut table = Table::new(HashMap::new(), 4).unwrap();
        for reply in [Body::Challenge([0; 16]), Body::Accept(Grant::default()), Body::Refuse(1)] {
            assert_eq!(ask(&mut table, 1, reply, 0), None);
        }
    }

    #[test]
    fn a_full_table_refuses_until_a_flow_closes_with_its_token() {
        let mut table = Table::new(HashMap::new(), 1).unwrap();
        let Some(Body::Accept(grant)) = shake_hands(&mut table, 1) else { panic!() };
        ask(&mut table, 1, Body::Close(Grant { token: !grant.token, ..grant }), 0);
        assert_eq!(shake_hands(&mut table, 2), Some(Body::Refuse(MIMD_FULL as u8)));
        ask(&mut table, 1, Body::Close(grant), 0);
        assert!(matches!(shake_hands(&mut table, 2), Some(Body::Accept(_))));
    }

    #[test]
    fn idle_flows_expire_and_busy_ones_stay() {
        let mut table = Table::new(HashMap::new(), 2).unwrap();
        shake_hands(&mut table, 1);
        shake_hands(&mut table, 2);
        for second in 1..=31 {
            assert_eq!(table.flows.len(), 2);
            table.counters.insert(1, second);
            table.expire(Duration::from_secs(second.into()));
        }
        assert_eq!(table.counters.keys().collect::<Vec<_>>(), [&1]);
    }
}
