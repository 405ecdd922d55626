//! Reads the few keys of a saved result that a digest needs, and skips the rest without keeping it.

use std::{
    collections::{BTreeMap, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    io::{BufReader, Read},
};

use serde::Deserialize;

use super::{Digest, Figure, Kind};
use crate::{
    input::InputError,
    result::{Finding, Limit, LinkEnds, State, Subject, Verdict},
    saved::{check_schema, fault},
    settings::Direction,
};

/// A file of up to so many bytes is read whole, which is several times faster.
const SMALL: u64 = 1 << 20;
/// A figure is a capacity if an upper bound is no more than so many times as much.
const CLOSE: f64 = 1.18;
/// A run that pushes its links takes one to be quiet unless the push gets clearly more. Where that raised the link's
/// bound to over so many times its capacity, others may yet have had a fifth of it.
const UNMOVED: f64 = 1.053;
/// A link that was filled to under this share after the trials, though no other held it back, was others' then.
const USED: f64 = 0.9;
/// The findings after which a target's figures may be others' doing.
const BUSY: [&str; 4] =
    [Finding::OTHER_TRAFFIC, Finding::UNEVEN_PATHS, Finding::VARYING_CAPACITY, Finding::OTHER_RUN];

/// A run, a sweep or both ways. Those keys that earlier releases lack have their defaults.
#[derive(Debug, Deserialize)]
struct Outline {
    schema: u32,
    #[serde(default)]
    sweep: Vec<Outline>,
    forward: Option<Box<Outline>>,
    reverse: Option<Box<Outline>>,
    #[serde(default)]
    direction: Direction,
    started_unix_s: Option<f64>,
    settings: Option<Options>,
    #[serde(default)]
    labels: BTreeMap<String, String>,
    delivered_bps: Option<f64>,
    weighted_pps: Option<f64>,
    upper_bound_bps: Option<f64>,
    upper_bound_weighted_pps: Option<f64>,
    limited_by: Option<Limit>,
    #[serde(default)]
    interrupted: bool,
    verdict: Option<Verdict>,
    #[serde(default)]
    findings: Vec<Found>,
    map: Option<Map>,
    #[serde(default)]
    targets: Vec<Target>,
    #[serde(default)]
    hosts: Vec<Host>,
}

#[derive(Debug, Deserialize)]
struct Options {
    frame_size: f64,
    max_delay_s: Option<f64>,
}

#[derive(Debug, Deserialize)]
struct Found {
    kind: String,
    targets: Vec<String>,
    #[serde(default)]
    hosts: Vec<String>,
}

#[derive(Debug, Deserialize)]
struct Map {
    links: Vec<Link>,
}

#[derive(Debug, Deserialize)]
struct Link {
    targets: Vec<String>,
    capacity_pps: f64,
    upper_bound_pps: f64,
    load_pps: f64,
    ends: Option<LinkEnds>,
}

#[derive(Debug, Deserialize)]
struct Target {
    name: String,
    state: State,
    value: f64,
    delivered_pps: f64,
    alone_pps: Option<f64>,
    busy: Option<bool>,
    reflector_drops: Option<u64>,
}

#[derive(Debug, Deserialize)]
struct Host {
    name: String,
    state: State,
    out_pps: Option<f64>,
    in_pps: Option<f64>,
    out_upper_bound_pps: Option<f64>,
    in_upper_bound_pps: Option<f64>,
}

pub(super) fn read(mut json: impl Read) -> Result<Vec<Digest>, InputError> {
    let mut first = Vec::new();
    let read = json.by_ref().take(SMALL).read_to_end(&mut first);
    read.map_err(|error| InputError::new(error.to_string()))?;
    let text = first.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&first);
    let outline: serde_json::Result<Outline> = match (first.len() as u64) < SMALL {
        true => serde_json::from_slice(text),
        false => serde_json::from_reader(BufReader::new(text.chain(json))),
    };
    let mut digests = Vec::new();
    outline.map_err(|error| fault(&error.to_string()))?.digest_into(false, &mut digests)?;
    Ok(digests)
}

impl Outline {
    fn digest_into(self, is_bidirectional: bool, all: &mut Vec<Digest>) -> Result<(), InputError> {
        check_schema(self.schema)?;
        if self.forward.is_some() || self.reverse.is_some() {
            let mut ways = self.forward.into_iter().chain(self.reverse);
            ways.try_for_each(|way| way.digest_into(true, all))
        } else if !self.sweep.is_empty() {
            self.sweep.into_iter().try_for_each(|run| run.digest_into(is_bidirectional, all))
        } else {
            all.push(self.digest(is_bidirectional).ok_or_else(|| fault("it holds no run"))?);
            Ok(())
        }
    }

    fn digest(self, is_bidirectional: bool) -> Option<Digest> {
        let mut list = DefaultHasher::new();
        let values = self.targets.iter().map(|target| (&target.name, target.value.to_bits()));
        BTreeMap::from_iter(values).hash(&mut list);
        let answers = match self.hosts.is_empty() {
            true => Vec::from_iter(self.targets.iter().map(|own| (own.name.clone(), own.state))),
            false => Vec::from_iter(self.hosts.iter().map(|own| (own.name.clone(), own.state))),
        };
        let about = |found: Found| {
            (found.kind, if found.hosts.is_empty() { found.targets } else { found.hosts })
        };
        Some(Digest {
            figures: self.figures()?,
            started_unix_s: self.started_unix_s,
            kind: Kind::new(self.direction, is_bidirectional, self.settings?.frame_size),
            labels: self.labels.into_iter().collect(),
            delivered_bps: self.delivered_bps?,
            upper_bound_bps: self.upper_bound_bps,
            verdict: self.verdict,
            findings: self.findings.into_iter().map(about).collect(),
            answers: answers.into_iter().map(|(name, state)| (name, state == State::Ok)).collect(),
            list: list.finish(),
        })
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        self.map.iter().flat_map(|map| &map.links)
    }

    /// The targets that met others' traffic, and those that share a link with one.
    fn busy_targets(&self) -> HashSet<&str> {
        let found = self.findings.iter().filter(|found| BUSY.contains(&&*found.kind));
        let named: HashSet<&str> =
            found.flat_map(|found| &found.targets).map(|name| &**name).collect();
        let shared =
            self.links().filter(|link| link.targets.iter().any(|name| named.contains(&**name)));
        shared.flat_map(|link| &link.targets).map(|name| &**name).chain(named.clone()).collect()
    }

    /// The targets on links that trials measured, and that others may have been using unseen.
    fn on_doubtful_links(&self) -> HashSet<&str> {
        let is_used = |link: &&Link| link.load_pps >= USED * link.capacity_pps;
        let held: HashSet<&String> =
            self.links().filter(is_used).flat_map(|link| &link.targets).collect();
        let is_doubtful = |link: &&Link| {
            link.upper_bound_pps > UNMOVED * link.capacity_pps
                || !link.targets.iter().all(|name| held.contains(name))
        };
        self.links()
            .filter(is_doubtful)
            .flat_map(|link| &link.targets)
            .map(|name| &**name)
            .collect()
    }

    fn figures(&self) -> Option<Vec<Figure>> {
        let (busy, is_restrained) =
            (self.busy_targets(), self.settings.as_ref()?.max_delay_s.is_some());
        let is_ours = matches!(self.limited_by?, Limit::Sender | Limit::Reflector);
        // Only a hard push shows every other user, and a reflector's own drops pass for a link.
        let is_sure = |target: &&Target| {
            target.state == State::Ok
                && (target.busy == Some(false) || !is_restrained)
                && (!is_ours || target.reflector_drops == Some(0))
        };
        let doubted = if is_restrained || !self.hosts.is_empty() {
            HashSet::new()
        } else {
            self.on_doubtful_links()
        };
        let sure = self
            .targets
            .iter()
            .filter(is_sure)
            .map(|target| &*target.name)
            .filter(|name| !doubted.contains(name));
        let sure: HashSet<&str> = sure.filter(|_| !self.interrupted).collect();
        let all = Vec::from_iter(self.targets.iter().map(|target| target.name.clone()));
        let figure = |of, names, targets: &[String], pps: f64, most: Option<f64>| {
            let is_busy = targets.iter().any(|name| busy.contains(&**name));
            let is_sure = targets.iter().all(|name| sure.contains(&**name));
            let is_capacity = is_sure && !is_busy && most.is_some_and(|most| most <= CLOSE * pps);
            Figure { of, names, pps, is_busy, is_capacity }
        };
        let (total, most) = (self.weighted_pps?, self.upper_bound_weighted_pps);
        let mut figures = vec![figure(Subject::Total, Vec::new(), &all, total, most)];

        let mut narrowest = BTreeMap::new();
        for link in self.links() {
            for name in &link.targets {
                let most = narrowest.entry(name).or_insert(f64::INFINITY);
                *most = link.upper_bound_pps.min(*most);
            }
            let mut names =
                link.ends.as_ref().map_or(link.targets.clone(), |ends| vec![ends.name.clone()]);
            names.sort();
            if link.ends.as_ref().map_or(names.len() > 1, |ends| !ends.is_port) {
                let most = Some(link.upper_bound_pps);
                figures.push(figure(Subject::Link, names, &link.targets, link.capacity_pps, most));
            }
        }
        for target in
            self.targets.iter().filter(|own| self.hosts.is_empty() && own.state == State::Ok)
        {
            // The only target of a run is alone throughout.
            let is_only = all.len() == 1;
            let Some(pps) = target.alone_pps.or(is_only.then_some(target.delivered_pps)) else {
                continue;
            };
            let most = narrowest.get(&target.name).copied();
            let most = most.or(self
                .upper_bound_weighted_pps
                .filter(|_| is_only)
                .map(|most| most / target.value));
            let names = vec![target.name.clone()];
            figures.push(figure(Subject::Target, names.clone(), &names, pps, most));
        }
        let is_calm = busy.is_empty() && !self.interrupted;
        for host in &self.hosts {
            let sides = [
                (Subject::PortOut, host.out_pps, host.out_upper_bound_pps),
                (Subject::PortIn, host.in_pps, host.in_upper_bound_pps),
            ];
            figures.extend(sides.into_iter().filter_map(|(of, pps, most)| {
                Some(figure(of, vec![host.name.clone()], &[], pps?, most.filter(|_| is_calm)))
            }));
        }
        Some(figures)
    }
}
