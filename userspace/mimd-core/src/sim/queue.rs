//! A drop-tail queue in the simulator, which CoDel may keep short. Packets that reach it in the same tick are in random order.

use std::collections::VecDeque;

use super::{
    chance::{Chance, Pick},
    codel::Codel,
};

/// Packets of one flow and round, travelling together. With no packets it is a poll.
#[derive(Debug, Clone, Copy)]
pub(super) struct Batch {
    pub(super) flow: usize,
    pub(super) round: u64,
    /// How many links of its path it has passed.
    pub(super) hop: usize,
    pub(super) packets: f64,
    /// Whether its TTL ends it at the router that its path names. With no packets it is then an echo.
    pub(super) expires: bool,
}

impl Batch {
    /// A batch that is all gone gets round 0, so that it does not pass for a poll.
    fn remove(&mut self, packets: f64) {
        self.packets -= packets;
        if self.packets <= 0.0 {
            self.round = 0;
        }
    }
}

/// How a flow meets a link.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Usage {
    /// How much of the capacity one packet takes: the paper's `M_pr`.
    pub(super) cost: f64,
    /// How much of the link's loss the flow gets. It equals the cost where the link is fair.
    pub(super) risk: f64,
}

impl Usage {
    pub(super) const PLAIN: Self = Self { cost: 1.0, risk: 1.0 };
}

#[derive(Debug, Clone, Copy)]
struct Waiting {
    batch: Batch,
    usage: Usage,
    /// The position of the flow's previous batch in the same tick, which must leave first.
    behind: Option<usize>,
    leaving: f64,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    arrivals: Vec<Waiting>,
    /// The arrivals of earlier ticks that are not sent yet, each after its time.
    queue: VecDeque<(f64, Vec<Waiting>)>,
    codel: Option<Codel>,
    spare: Vec<Vec<Waiting>>,
    queued: f64,
    /// The fraction of a packet that the last tick had time for.
    credit: f64,
    /// The paper's `into` and `lost`, for the last tick.
    pub(super) entered: f64,
    pub(super) dropped: f64,
}

impl Queue {
    pub(super) fn new(has_codel: bool) -> Self {
        Self { codel: has_codel.then(Codel::default), ..Self::default() }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.arrivals.is_empty() && self.queue.is_empty()
    }

    /// The share of the link's time, in packets, that it would take to send all that it has.
    pub(super) fn demand(&self) -> f64 {
        (self.queued + load(&self.arrivals) - self.credit).max(0.0)
    }

    /// Takes `batch` in. `last` is where this flow's previous batch went, and is updated.
    pub(super) fn arrive(&mut self, batch: Batch, usage: Usage, last: &mut usize) {
        let earlier =
            self.arrivals.get_mut(*last).filter(|earlier| earlier.batch.flow == batch.flow);
        match earlier {
            Some(earlier)
                if (earlier.batch.round, earlier.batch.expires) == (batch.round, batch.expires) =>
            {
                earlier.batch.packets += batch.packets
            }
            _ => {
                let behind = earlier.map(|_| *last);
                *last = self.arrivals.len();
                self.arrivals.push(Waiting { batch, usage, behind, leaving: 0.0 });
            }
        }
    }

    /// Adds up to `budget` packets to `out`, and drops those of the rest that exceed `limit`.
    pub(super) fn tick(
        &mut self,
        now: f64,
        budget: f64,
        limit: f64,
        chance: &mut Chance,
        out: &mut Vec<Batch>,
    ) {
        self.drop_at_head(now, chance);
        let budget = self.credit + budget;
        let room = (budget + limit - self.queued).max(0.0);
        self.entered = load(&self.arrivals);
        if self.entered > room {
            self.discard(room, chance);
        }
        let admitted = load(&self.arrivals);
        self.dropped = self.entered - admitted;
        if !self.arrivals.is_empty() {
            self.queued += admitted;
            let spare = self.spare.pop().unwrap_or_default();
            self.queue.push_back((now, std::mem::replace(&mut self.arrivals, spare)));
        }
        self.serve(budget, chance, out);
    }

    fn drop_at_head(&mut self, now: f64, chance: &mut Chance) {
        let Some(codel) = &mut self.codel else { return };
        loop {
            // CoDel leaves a queue its last packet.
            let mut groups = self.queue.iter_mut().filter(|_| self.queued > 1.0);
            let head = groups.find(|(_, group)| load(group) > 0.0);
            let is_due = codel.drops(head.as_ref().map_or(0.0, |(since, _)| now - since), now);
            let Some((_, group)) = head.filter(|_| is_due) else { return };
            let of: f64 = group.iter().map(|waiting| waiting.batch.packets).sum();
            let mut pick = Pick { some: of.min(1.0), of };
            for Waiting { batch, usage, .. } in
                group.iter_mut().filter(|waiting| waiting.batch.packets > 0.0)
            {
                let dropped = pick.from(batch.packets, chance);
                batch.remove(dropped);
                self.queued -= dropped * usage.cost;
            }
        }
    }

    /// Thins the arrivals out until they take no more than `room`.
    fn discard(&mut self, room: f64, chance: &mut Chance) {
        let plain = self.arrivals.iter().all(|waiting| waiting.usage == Usage::PLAIN);
        let price = if plain { 0.0 } else { price(&self.arrivals, room) };
        let mut pick = Pick { some: self.entered - chance.within(room), of: self.entered };
        for Waiting { batch, usage, .. } in
            self.arrivals.iter_mut().filter(|waiting| waiting.batch.packets > 0.0)
        {
            let dropped = if plain {
                pick.from(batch.packets, chance)
            } else {
                chance.each(batch.packets, -(-price * usage.risk).exp_m1())
            };
            batch.remove(dropped);
        }
    }

    fn serve(&mut self, mut budget: f64, chance: &mut Chance, out: &mut Vec<Batch>) {
        while let Some((_, oldest)) = self.queue.front_mut() {
            let waiting = load(oldest);
            // Rounding must not leave a fluid's dust behind, nor a last packet that takes only a part of the link's time.
            if waiting > budget + 1e-9 * waiting + if chance.fluid { 0.0 } else { 1e-4 } {
                let of: f64 = oldest.iter().map(|waiting| waiting.batch.packets).sum();
                serve_part(
                    oldest,
                    Pick { some: chance.within(of * budget.max(0.0) / waiting), of },
                    chance,
                    out,
                );
                let served = waiting - load(oldest);
                (self.credit, self.queued) = (budget - served, self.queued - served);
                return;
            }
            out.extend(
                oldest.drain(..).map(|waiting| waiting.batch).filter(|batch| batch.round > 0),
            );
            self.spare.extend(self.queue.pop_front().map(|(_, group)| group));
            (budget, self.queued) = (budget - waiting, self.queued - waiting);
        }
        // Rounding may leave a trace under nothing, whose floor would be worth a packet.
        (self.credit, self.queued) = (budget - chance.within(budget.max(0.0)), 0.0);
    }
}

fn serve_part(group: &mut [Waiting], mut pick: Pick, chance: &mut Chance, out: &mut Vec<Batch>) {
    for index in 0..group.len() {
        let mut leaving = pick.from(group[index].batch.packets, chance);
        if let Some(ahead) = group[index].behind {
            let yielded = leaving.min(group[ahead].batch.packets - group[ahead].leaving);
            group[ahead].leaving += yielded;
            leaving -= yielded;
        }
        group[index].leaving = leaving;
    }
    for Waiting { batch, leaving, .. } in group.iter_mut().filter(|waiting| waiting.leaving > 0.0) {
        out.push(Batch { packets: *leaving, ..*batch });
        batch.remove(*leaving);
    }
}

fn load(group: &[Waiting]) -> f64 {
    group.iter().map(|waiting| waiting.batch.packets * waiting.usage.cost).sum()
}

/// The price at which `room` is left, if a packet survives with probability `e^(-price * risk)`.
fn price(arrivals: &[Waiting], room: f64) -> f64 {
    let mut price = 0.0;
    // Newton's method, on a function that is convex and falls.
    for _ in 0..50 {
        let (left, slope) =
            arrivals.iter().fold((0.0, 0.0), |(left, slope), Waiting { batch, usage, .. }| {
                let load = batch.packets * usage.cost * (-price * usage.risk).exp();
                (left + load, slope + load * usage.risk)
            });
        if left <= room * (1.0 + 1e-12) {
            break;
        }
        price += (left - room) / slope;
    }
    price
}
