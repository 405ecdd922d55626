//! Reads a scenario from TOML, and places every fault on its line.

mod link;
mod mesh;

use std::collections::{BTreeMap, HashMap};

use link::RawLink;
use mesh::{RawHost, RawMesh, RawRack};
use serde::Deserialize;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{Hop, Path, Scenario};
use crate::{
    input::{InputError, decimal_point, line_of, printable, quote},
    target::Load,
    units::parse_seconds,
};

/// Acks must be back well before consent lapses.
const LONGEST_DELAY: f64 = 1.0;
/// In millionths. A crystal is off by a tenth of that at worst.
const MOST_DRIFT: f64 = 1000.0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawScenario {
    #[serde(default)]
    link: Vec<RawLink>,
    #[serde(default)]
    path: Vec<RawPath>,
    #[serde(default)]
    rack: Vec<RawRack>,
    #[serde(default)]
    host: Vec<RawHost>,
    #[serde(default)]
    mesh: RawMesh,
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
    alone: Option<Spanned<String>>,
    drift: Option<Spanned<f64>>,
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
        let links = raw.link.iter().map(|link| reader.link(link)).collect::<Result<Vec<_>, _>>()?;
        if !raw.rack.is_empty() || !raw.host.is_empty() {
            return reader.cluster(&raw, &links);
        }
        let scenario = Self {
            links,
            mesh: None,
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

    fn delay(&self, key: &str, raw: Option<&Spanned<String>>) -> Result<f64, InputError> {
        let Some(raw) = raw else { return Ok(0.0) };
        let delay = self.read(raw, parse_seconds)?;
        if delay > LONGEST_DELAY {
            return Err(
                self.fault(raw, format!("{key} must be at most 1s; write it like \"20ms\""))
            );
        }
        Ok(delay)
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
        self.set(&mut load, "alone", raw.alone.as_ref())?;
        if let Some(drift) =
            raw.drift.as_ref().filter(|drift| !(-MOST_DRIFT..=MOST_DRIFT).contains(drift.get_ref()))
        {
            return Err(self.fault(
                drift,
                format!("drift is in millionths, from -{MOST_DRIFT} to {MOST_DRIFT}"),
            ));
        }
        let drift = raw.drift.as_ref().map_or(0.0, |drift| 1e-6 * drift.get_ref());
        Ok(Path {
            load,
            drift,
            hops: self.hops(raw, index)?,
            delay: self.delay("delay", raw.delay.as_ref())?,
        })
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
