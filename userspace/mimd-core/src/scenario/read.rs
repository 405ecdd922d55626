//! Reads a scenario from TOML, and places every fault on its line.

use std::collections::{BTreeMap, HashMap};

use serde::Deserialize;
use toml::{
    Spanned, Value,
    de::{DeTable, DeValue},
};

use super::{Change, Discipline, Guard, Hop, Link, Path, Queue, Scenario};
use crate::{
    input::{InputError, decimal_point, line_of, printable, quote},
    target::Load,
    units::parse_seconds,
};

/// Acks must be back well before consent lapses.
const LONGEST_DELAY: f64 = 1.0;
const MOST_MEMBERS: u32 = 128;
const LARGEST_BURST: u32 = 1_000_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawScenario {
    #[serde(default)]
    link: Vec<RawLink>,
    #[serde(default)]
    path: Vec<RawPath>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawLink {
    name: Spanned<String>,
    capacity: Spanned<String>,
    reverse_capacity: Option<Spanned<String>>,
    #[serde(default)]
    changes: Vec<RawChange>,
    queue: Option<Spanned<Value>>,
    delay: Option<Spanned<String>>,
    loss: Option<Spanned<f64>>,
    unfairness: Option<Spanned<f64>>,
    members: Option<Spanned<i64>>,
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
struct RawChange {
    at: Spanned<String>,
    capacity: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawPath {
    name: Spanned<String>,
    links: Spanned<Vec<Spanned<String>>>,
    #[serde(default, rename = "use")]
    shares: BTreeMap<String, Spanned<f64>>,
    delay: Option<Spanned<String>>,
    value: Option<Spanned<f64>>,
    flows: Option<Spanned<i64>>,
    max: Option<Spanned<String>>,
    rate: Option<Spanned<String>>,
    start: Option<Spanned<String>>,
    stop: Option<Spanned<String>>,
    hops: Option<Spanned<i64>>,
    expect: Option<Spanned<String>>,
}

impl Scenario {
    /// Reads a scenario from TOML.
    pub fn parse(text: &str) -> Result<Self, InputError> {
        let reader = Reader(text);
        let placed = |error: toml::de::Error| {
            let offset = error.span().map_or(0, |span| span.start);
            InputError::at(line_of(text.as_bytes(), offset), printable(error.message()))
        };
        let mut table = DeTable::parse(text).map_err(placed)?;
        reader.lower_keys(table.get_mut())?;
        let raw = RawScenario::deserialize(toml::Deserializer::from(table)).map_err(placed)?;
        let index = reader.unique("link", raw.link.iter().map(|link| &link.name))?;
        reader.unique("path", raw.path.iter().map(|path| &path.name))?;
        let scenario = Self {
            links: raw.link.iter().map(|link| reader.link(link)).collect::<Result<_, _>>()?,
            paths: raw.path.iter().map(|p| reader.path(p, &index)).collect::<Result<_, _>>()?,
        };
        if let Some((_, raw)) = scenario
            .paths
            .iter()
            .zip(&raw.path)
            .find(|(path, _)| scenario.rtt(path) > LONGEST_DELAY)
        {
            return Err(reader.fault(&raw.name, "the path's delays add up to over 1s"));
        }
        if scenario.paths.is_empty() {
            return Err(InputError::new("no paths; add a [[path]] with a name and its links"));
        }
        Ok(scenario)
    }
}

/// Checks raw values, and places faults in the text that they came from.
struct Reader<'a>(&'a str);

impl Reader<'_> {
    fn fault<T>(&self, at: &Spanned<T>, cause: impl ToString) -> InputError {
        InputError::at(line_of(self.0.as_bytes(), at.span().start), cause.to_string())
    }

    /// Keys have any letter case, except for the names of links under `use`.
    fn lower_keys(&self, table: &mut DeTable) -> Result<(), InputError> {
        for (key, mut value) in std::mem::take(table) {
            let lower = Spanned::new(key.span(), key.get_ref().to_ascii_lowercase().into());
            match value.get_mut() {
                DeValue::Array(items) => {
                    for item in items.iter_mut() {
                        if let DeValue::Table(inner) = item.get_mut() {
                            self.lower_keys(inner)?;
                        }
                    }
                }
                DeValue::Table(inner) if !key.get_ref().eq_ignore_ascii_case("use") => {
                    self.lower_keys(inner)?
                }
                _ => {}
            }
            if table.insert(lower, value).is_some() {
                let cause = format!(
                    "{} is also spelt in another letter case; use one",
                    quote(key.get_ref())
                );
                return Err(self.fault(&key, cause));
            }
        }
        Ok(())
    }

    fn read<T>(
        &self,
        raw: &Spanned<String>,
        parse: fn(&str) -> Result<T, InputError>,
    ) -> Result<T, InputError> {
        decimal_point(raw.get_ref(), &[','])
            .and_then(|text| parse(&text))
            .map_err(|error| self.fault(raw, error))
    }

    fn unique<'n>(
        &self,
        kind: &str,
        names: impl Iterator<Item = &'n Spanned<String>>,
    ) -> Result<HashMap<&'n str, usize>, InputError> {
        let mut index = HashMap::new();
        for (position, name) in names.enumerate() {
            if index.insert(name.get_ref().as_str(), position).is_some() {
                let cause = format!("duplicate {kind} name {}; rename one", quote(name.get_ref()));
                return Err(self.fault(name, cause));
            }
        }
        Ok(index)
    }

    fn link(&self, raw: &RawLink) -> Result<Link, InputError> {
        let mut changes: Vec<Change> = Vec::new();
        for change in &raw.changes {
            let at = self.read(&change.at, parse_seconds)?;
            if changes.last().is_some_and(|earlier| earlier.at >= at) {
                return Err(self.fault(&change.at, "changes must be in order of time"));
            }
            changes.push(Change { at, capacity: self.read(&change.capacity, str::parse)? });
        }
        let discipline = raw
            .discipline
            .as_ref()
            .map(|raw| self.discipline(raw))
            .transpose()?
            .unwrap_or_default();
        if let Some(burst) =
            raw.burst.as_ref().filter(|_| raw.queue.is_some() || discipline != Discipline::Fifo)
        {
            return Err(self.fault(
                burst,
                "a link with a burst is a policer, and has no queue or discipline; remove one",
            ));
        }
        let rate = |raw: &Option<Spanned<String>>| {
            raw.as_ref().map(|rate| self.read(rate, str::parse)).transpose()
        };
        Ok(Link {
            members: self.count("members", raw.members.as_ref(), MOST_MEMBERS)?.unwrap_or(1),
            flow_limit: rate(&raw.flow_limit)?,
            discipline,
            burst: self.count("burst", raw.burst.as_ref(), LARGEST_BURST)?,
            guard: raw.guard.as_ref().map(|guard| self.guard(guard)).transpose()?,
            name: raw.name.get_ref().clone(),
            capacity: self.read(&raw.capacity, str::parse)?,
            reverse_capacity: rate(&raw.reverse_capacity)?,
            changes,
            queue: raw.queue.as_ref().map(|queue| self.queue(queue)).transpose()?,
            delay: self.delay(raw.delay.as_ref())?,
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

    fn discipline(&self, raw: &Spanned<String>) -> Result<Discipline, InputError> {
        match &*raw.get_ref().trim().to_ascii_lowercase().replace(['_', ' '], "-") {
            "fifo" => Ok(Discipline::Fifo),
            "per-flow" => Ok(Discipline::PerFlow),
            "per-destination" => Ok(Discipline::PerDestination),
            "priority" => Ok(Discipline::Priority),
            _ => Err(self.fault(
                raw,
                format!(
                    "discipline {} must be fifo, per-flow, per-destination or priority",
                    quote(raw.get_ref())
                ),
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

    fn delay(&self, raw: Option<&Spanned<String>>) -> Result<f64, InputError> {
        let Some(raw) = raw else { return Ok(0.0) };
        let delay = self.read(raw, parse_seconds)?;
        if delay > LONGEST_DELAY {
            return Err(self.fault(raw, "delay must be at most 1s; write it like \"20ms\""));
        }
        Ok(delay)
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

    fn path(&self, raw: &RawPath, index: &HashMap<&str, usize>) -> Result<Path, InputError> {
        let mut load = Load::named("");
        self.set(&mut load, "name", Some(&raw.name))?;
        self.set(&mut load, "value", raw.value.as_ref())?;
        self.set(&mut load, "flows", raw.flows.as_ref())?;
        self.set(&mut load, "max", raw.max.as_ref())?;
        self.set(&mut load, "rate", raw.rate.as_ref())?;
        self.set(&mut load, "start", raw.start.as_ref())?;
        self.set(&mut load, "stop", raw.stop.as_ref())?;
        self.set(&mut load, "hops", raw.hops.as_ref())?;
        self.set(&mut load, "expect", raw.expect.as_ref())?;
        Ok(Path { load, hops: self.hops(raw, index)?, delay: self.delay(raw.delay.as_ref())? })
    }

    fn hops(&self, raw: &RawPath, index: &HashMap<&str, usize>) -> Result<Vec<Hop>, InputError> {
        for (name, share) in &raw.shares {
            if !raw.links.get_ref().iter().any(|link| link.get_ref() == name) {
                return Err(self.fault(
                    share,
                    format!("use names {}, which is not among the path's links", quote(name)),
                ));
            }
            if !(*share.get_ref() > 0.0 && *share.get_ref() <= 1.0) {
                return Err(
                    self.fault(share, format!("use of {} must be above 0, at most 1", quote(name)))
                );
            }
        }
        let mut hops: Vec<Hop> = Vec::new();
        for name in raw.links.get_ref() {
            let quoted = quote(name.get_ref());
            let unknown = || self.fault(name, format!("unknown link {quoted}; add its [[link]]"));
            let link = *index.get(name.get_ref().as_str()).ok_or_else(unknown)?;
            if hops.iter().any(|hop| hop.link == link) {
                return Err(self.fault(name, format!("the path crosses link {quoted} twice")));
            }
            hops.push(Hop {
                link,
                share: raw.shares.get(name.get_ref()).map_or(1.0, |share| *share.get_ref()),
            });
        }
        if hops.is_empty() {
            return Err(self.fault(&raw.links, "a path needs at least one link"));
        }
        Ok(hops)
    }

    fn set<T: ToString>(
        &self,
        load: &mut Load,
        key: &str,
        raw: Option<&Spanned<T>>,
    ) -> Result<(), InputError> {
        let Some(raw) = raw else { return Ok(()) };
        load.set(key, &raw.get_ref().to_string()).map_err(|error| self.fault(raw, error))
    }
}
