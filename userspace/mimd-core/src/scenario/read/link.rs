//! The keys of a `[[link]]`.

use serde::Deserialize;
use toml::{Spanned, Value};

use super::{LONGEST_DELAY, Reader};
use crate::{
    input::{InputError, quote},
    scenario::{Aqm, Change, Discipline, Guard, Link, OtherTraffic, Queue, Spread},
    units::{Rate, parse_seconds},
};

const MOST_MEMBERS: u32 = 128;
const LARGEST_BURST: u32 = 1_000_000_000;
const MOST_STREAMS: u32 = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawLink {
    pub(super) name: Spanned<String>,
    capacity: Option<Spanned<String>>,
    reverse_capacity: Option<Spanned<String>>,
    #[serde(default)]
    changes: Vec<RawChange>,
    queue: Option<Spanned<Value>>,
    delay: Option<Spanned<String>>,
    loss: Option<Spanned<f64>>,
    unfairness: Option<Spanned<f64>>,
    members: Option<Spanned<Value>>,
    spread: Option<Spanned<String>>,
    jitter: Option<Spanned<String>>,
    aqm: Option<Spanned<String>>,
    other: Option<Spanned<RawOther>>,
    flow_limit: Option<Spanned<String>>,
    discipline: Option<Spanned<String>>,
    burst: Option<Spanned<i64>>,
    guard: Option<RawGuard>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawGuard {
    above: Spanned<String>,
    blocks: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawOther {
    rate: Option<Spanned<String>>,
    tcp: Option<Spanned<i64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawChange {
    at: Spanned<String>,
    capacity: Spanned<String>,
}

impl Reader<'_> {
    pub(super) fn link(&self, raw: &RawLink) -> Result<Link, InputError> {
        let mut changes: Vec<Change> = Vec::new();
        for change in &raw.changes {
            let at = self.read(&change.at, parse_seconds)?;
            if changes.last().is_some_and(|earlier| earlier.at >= at) {
                return Err(self.fault(&change.at, "changes must be in order of time"));
            }
            changes.push(Change { at, capacity: self.read(&change.capacity, str::parse)? });
        }
        let disciplines = [
            ("fifo", Discipline::Fifo),
            ("per-flow", Discipline::PerFlow),
            ("per-destination", Discipline::PerDestination),
            ("priority", Discipline::Priority),
        ];
        let discipline =
            self.choice("discipline", raw.discipline.as_ref(), &disciplines)?.unwrap_or_default();
        let has_queue = raw.queue.is_some() || raw.aqm.is_some() || discipline != Discipline::Fifo;
        if let Some(burst) = raw.burst.as_ref().filter(|_| has_queue) {
            return Err(self.fault(
                burst,
                "a link with a burst is a policer, and has no queue, discipline or aqm; remove one",
            ));
        }
        let rate = |raw: &Option<Spanned<String>>| {
            raw.as_ref().map(|rate| self.read(rate, str::parse)).transpose()
        };
        let (capacity, members, member_shares) = self.bundle(raw)?;
        let spreads = [("flow", Spread::Flow), ("packet", Spread::Packet)];
        Ok(Link {
            members,
            member_shares,
            spread: self.choice("spread", raw.spread.as_ref(), &spreads)?.unwrap_or_default(),
            aqm: self.choice("aqm", raw.aqm.as_ref(), &[("codel", Aqm::Codel)])?,
            other: raw.other.as_ref().map(|other| self.other(other)).transpose()?,
            jitter: self.delay("jitter", raw.jitter.as_ref())?,
            flow_limit: rate(&raw.flow_limit)?,
            discipline,
            burst: self.count("burst", raw.burst.as_ref(), LARGEST_BURST)?,
            guard: raw.guard.as_ref().map(|guard| self.guard(guard)).transpose()?,
            name: raw.name.get_ref().clone(),
            capacity,
            reverse_capacity: rate(&raw.reverse_capacity)?,
            changes,
            queue: raw.queue.as_ref().map(|queue| self.queue(queue)).transpose()?,
            delay: self.delay("delay", raw.delay.as_ref())?,
            loss: self.fraction("loss", raw.loss.as_ref())?,
            unfairness: self.fraction("unfairness", raw.unfairness.as_ref())?,
        })
    }

    fn count(
        &self,
        key: &str,
        raw: Option<&Spanned<i64>>,
        most: u32,
    ) -> Result<Option<u32>, InputError> {
        let read = |raw: &Spanned<i64>| {
            let count =
                u32::try_from(*raw.get_ref()).ok().filter(|count| (1..=most).contains(count));
            count.ok_or_else(|| {
                self.fault(raw, format!("{key} must be a whole number from 1 to {most}"))
            })
        };
        raw.map(read).transpose()
    }

    /// The one of `choices` that `raw` names.
    pub(super) fn choice<T: Copy>(
        &self,
        key: &str,
        raw: Option<&Spanned<String>>,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, InputError> {
        let Some(raw) = raw else { return Ok(None) };
        let word = raw.get_ref().trim().to_ascii_lowercase().replace(['_', ' '], "-");
        if let Some(&(_, choice)) = choices.iter().find(|(name, _)| *name == word) {
            return Ok(Some(choice));
        }
        let mut names = choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        if let Some(last) = names.rfind(", ") {
            names.replace_range(last..last + 1, " or");
        }
        Err(self.fault(raw, format!("{key} {} must be {names}", quote(raw.get_ref()))))
    }

    /// A link's capacity, the number of its members, and their shares if it lists them.
    fn bundle(&self, raw: &RawLink) -> Result<(Rate, u32, Vec<f64>), InputError> {
        let given: Option<Rate> =
            raw.capacity.as_ref().map(|rate| self.read(rate, str::parse)).transpose()?;
        let capacity =
            || given.ok_or_else(|| self.fault(&raw.name, "the link has no capacity; add one"));
        let Some(members) = &raw.members else { return Ok((capacity()?, 1, Vec::new())) };
        let malformed = || {
            let cause = format!(
                "members must be a whole number from 1 to {MOST_MEMBERS}, or so many capacities such as [\"8kpps\", \"4kpps\"]"
            );
            self.fault(members, cause)
        };
        let fits = |count: &u32| (1..=MOST_MEMBERS).contains(count);
        let Value::Array(list) = members.get_ref() else {
            let count = members.get_ref().as_integer().and_then(|count| count.try_into().ok());
            return Ok((capacity()?, count.filter(fits).ok_or_else(malformed)?, Vec::new()));
        };
        let count = list.len().try_into().ok().filter(fits).ok_or_else(malformed)?;
        let read = |item: &Value| {
            self.read(
                &Spanned::new(members.span(), item.as_str().ok_or_else(malformed)?.into()),
                str::parse,
            )
        };
        let rates = list.iter().map(read).collect::<Result<Vec<Rate>, _>>()?;
        // A rate in bits has no number of packets until the frame size is known.
        let amount = |rate: Rate| match (rate, rates[0]) {
            (Rate::Packets(amount), Rate::Packets(_)) | (Rate::Bits(amount), Rate::Bits(_)) => {
                Ok(amount)
            }
            _ => Err(self.fault(
                members,
                "give a link's members and its capacity all in bits, or all in packets",
            )),
        };
        let amounts = rates.iter().copied().map(amount).collect::<Result<Vec<f64>, _>>()?;
        let sum: f64 = amounts.iter().sum();
        if given.map(amount).transpose()?.is_some_and(|given| (given / sum - 1.0).abs() > 1e-6) {
            return Err(
                self.fault(members, "the members do not add up to the capacity; leave that out")
            );
        }
        let total =
            if let Rate::Packets(_) = rates[0] { Rate::Packets(sum) } else { Rate::Bits(sum) };
        Ok((total, count, amounts.iter().map(|amount| amount / sum).collect()))
    }

    fn other(&self, raw: &Spanned<RawOther>) -> Result<OtherTraffic, InputError> {
        let RawOther { rate, tcp } = raw.get_ref();
        match (rate, self.count("tcp", tcp.as_ref(), MOST_STREAMS)?) {
            (Some(rate), None) => self.read(rate, str::parse).map(OtherTraffic::Steady),
            (None, Some(streams)) => Ok(OtherTraffic::Tcp(streams)),
            _ => Err(self.fault(
                raw,
                "other takes either a rate or a number of tcp streams, like { tcp = 2 }",
            )),
        }
    }

    fn guard(&self, raw: &RawGuard) -> Result<Guard, InputError> {
        let blocks = self.read(&raw.blocks, parse_seconds)?;
        if blocks <= 0.0 {
            return Err(
                self.fault(&raw.blocks, "a guard blocks for some time; write it like \"3s\"")
            );
        }
        Ok(Guard { above: self.read(&raw.above, str::parse)?, blocks })
    }

    fn queue(&self, raw: &Spanned<Value>) -> Result<Queue, InputError> {
        match raw.get_ref() {
            Value::Integer(packets @ 1..=1_000_000) => Some(Queue::Packets(*packets as u32)),
            // "16" could be packets or seconds.
            Value::String(time) if time.ends_with(char::is_alphabetic) => parse_seconds(time)
                .ok()
                .filter(|&seconds| seconds > 0.0 && seconds <= LONGEST_DELAY)
                .map(Queue::Seconds),
            _ => None,
        }
        .ok_or_else(|| {
            self.fault(
                raw,
                "queue must be 1 to 1000000 packets, or a time up to 1s such as \"100ms\"",
            )
        })
    }

    fn fraction(&self, key: &str, raw: Option<&Spanned<f64>>) -> Result<f64, InputError> {
        let Some(raw) = raw else { return Ok(0.0) };
        match *raw.get_ref() {
            fraction @ 0.0..1.0 => Ok(fraction),
            other => {
                Err(self.fault(raw, format!("{key} {other} must be from 0 to under 1; 3% is 0.03")))
            }
        }
    }
}
