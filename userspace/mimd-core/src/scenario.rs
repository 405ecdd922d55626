//! A network on paper: links with capacities, and the paths that cross them.

use std::collections::HashMap;

use serde::Deserialize;
use toml::Spanned;

use crate::{
    input::{InputError, line_of, printable, quote},
    optimum,
    target::Load,
    units::{FrameSize, Rate},
};

/// Links and paths, checked against each other.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Scenario {
    /// In file order.
    pub links: Vec<Link>,
    /// In file order.
    pub paths: Vec<Path>,
}

/// The paper's resource.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Unique among the links.
    pub name: String,
    /// What the link carries.
    pub capacity: Rate,
    /// The packets that its drop-tail queue holds.
    pub queue: Option<u32>,
}

/// A route to one target.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Path {
    /// What to send along it.
    pub load: Load,
    /// Indices into [`Scenario::links`], in the order crossed.
    pub links: Vec<usize>,
}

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
    queue: Option<Spanned<i64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawPath {
    name: Spanned<String>,
    links: Spanned<Vec<Spanned<String>>>,
    value: Option<Spanned<f64>>,
    flows: Option<Spanned<i64>>,
    max: Option<Spanned<String>>,
    rate: Option<Spanned<String>>,
    start: Option<Spanned<String>>,
    stop: Option<Spanned<String>>,
}

impl Scenario {
    /// Reads a scenario from TOML.
    pub fn parse(text: &str) -> Result<Self, InputError> {
        let reader = Reader(text);
        let raw: RawScenario = toml::from_str(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            InputError::at(line_of(text.as_bytes(), offset), printable(error.message()))
        })?;
        if raw.path.is_empty() {
            return Err(InputError::new("no paths; add a [[path]] with a name and its links"));
        }
        let index = reader.unique("link", raw.link.iter().map(|link| &link.name))?;
        reader.unique("path", raw.path.iter().map(|path| &path.name))?;
        Ok(Self {
            links: raw.link.iter().map(|link| reader.link(link)).collect::<Result<_, _>>()?,
            paths: raw.path.iter().map(|p| reader.path(p, &index)).collect::<Result<_, _>>()?,
        })
    }

    /// The most value a second that the paths active at `time` can deliver, within their own
    /// `max` and `rate`.
    pub fn optimum(&self, frame: FrameSize, time: f64) -> Result<f64, InputError> {
        optimum::solve(self, frame, time)
    }
}

/// Checks raw values, and places faults in the text that they came from.
struct Reader<'a>(&'a str);

impl Reader<'_> {
    fn fault<T>(&self, at: &Spanned<T>, cause: impl ToString) -> InputError {
        InputError::at(line_of(self.0.as_bytes(), at.span().start), cause.to_string())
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
        let capacity = raw.capacity.get_ref().parse().map_err(|e| self.fault(&raw.capacity, e))?;
        let queue = raw.queue.as_ref().map(|queue| match u32::try_from(*queue.get_ref()) {
            Ok(packets @ 1..=1_000_000) => Ok(packets),
            _ => Err(self.fault(queue, "queue must hold 1 to 1000000 packets")),
        });
        Ok(Link { name: raw.name.get_ref().clone(), capacity, queue: queue.transpose()? })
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
        let mut links = Vec::new();
        for name in raw.links.get_ref() {
            let quoted = quote(name.get_ref());
            let unknown = || self.fault(name, format!("unknown link {quoted}; add its [[link]]"));
            let link = *index.get(name.get_ref().as_str()).ok_or_else(unknown)?;
            if links.contains(&link) {
                return Err(self.fault(name, format!("the path crosses link {quoted} twice")));
            }
            links.push(link);
        }
        if links.is_empty() {
            return Err(self.fault(&raw.links, "a path needs at least one link"));
        }
        Ok(Path { load, links })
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
