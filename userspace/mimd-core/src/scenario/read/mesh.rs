//! The keys of `[[rack]]`, `[[host]]` and `[mesh]`, and the links and paths that follow from them.

use std::collections::HashMap;

use serde::Deserialize;
use toml::Spanned;

use super::{RawScenario, Reader};
use crate::{
    input::{InputError, quote},
    scenario::{Cluster, Discipline, Hop, Link, Path, Queue, Scenario, Spread},
    target::{Load, MeshLayout, expand_names},
    units::{Rate, parse_seconds},
};

/// The queue of a link that is given by its rate alone, in seconds.
const USUAL_QUEUE: f64 = 0.005;
const SLOWEST_CHANNEL: f64 = 0.5;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawRack {
    hosts: Spanned<String>,
    port: Spanned<String>,
    trunk: Option<Spanned<String>>,
    up: Option<Spanned<String>>,
    down: Option<Spanned<String>>,
    role: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawHost {
    name: Spanned<String>,
    out: Option<Spanned<String>>,
    #[serde(rename = "in")]
    inbound: Option<Spanned<String>>,
    value: Option<Spanned<f64>>,
    max: Option<Spanned<String>>,
    expect: Option<Spanned<String>>,
    alone: Option<Spanned<String>>,
    hangs: Option<Spanned<String>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawMesh {
    partners: Option<u16>,
    channel: Option<Spanned<String>>,
    clocks: Option<Spanned<String>>,
}

/// A host, with the places among the links of its port and of its rack's trunk, each out and in.
struct Placed {
    load: Load,
    rack: usize,
    port: [usize; 2],
    trunk: [Option<usize>; 2],
    sends: Option<bool>,
    hangs: Option<f64>,
}

fn plain(capacity: Rate) -> Link {
    Link {
        name: String::new(),
        capacity,
        reverse_capacity: None,
        changes: Vec::new(),
        queue: Some(Queue::Seconds(USUAL_QUEUE)),
        delay: 0.0,
        jitter: 0.0,
        loss: 0.0,
        unfairness: 0.0,
        members: 1,
        member_shares: Vec::new(),
        spread: Spread::Flow,
        aqm: None,
        other: None,
        flow_limit: None,
        discipline: Discipline::Fifo,
        burst: None,
        guard: None,
    }
}

impl Reader<'_> {
    /// The mesh of `raw`, whose `[[link]]`s are the `kinds` that its ports and trunks may be copies of.
    pub(super) fn cluster(
        &self,
        raw: &RawScenario,
        kinds: &[Link],
    ) -> Result<Scenario, InputError> {
        if let Some(path) = raw.path.first() {
            return Err(self
                .fault(&path.name, "a scenario with racks makes its own paths; remove this one"));
        }
        let (mut links, mut hosts) = (Vec::new(), Vec::new());
        for (number, rack) in raw.rack.iter().enumerate() {
            self.rack(rack, number, kinds, &mut links, &mut hosts)?;
        }
        let places =
            HashMap::<_, _>::from_iter(hosts.iter().map(|host| host.load.name.clone()).zip(0..));
        for host in &raw.host {
            let unknown = || {
                self.fault(
                    &host.name,
                    format!("no [[rack]] has the host {}", quote(host.name.get_ref())),
                )
            };
            let place: usize = *places.get(host.name.get_ref()).ok_or_else(unknown)?;
            self.host(host, kinds, &mut links, &mut hosts[place])?;
        }
        if let Some(rack) =
            raw.rack.iter().find(|rack| rack.role.is_some() != raw.rack[0].role.is_some())
        {
            return Err(self.fault(&rack.hosts, "give every rack a role, or none"));
        }
        hosts.sort_by_key(|host| host.sends == Some(false));
        let senders = hosts.iter().filter(|host| host.sends == Some(true)).count();
        let layout = MeshLayout {
            hosts: hosts.iter().map(|host| host.load.clone()).collect(),
            senders: hosts.first().and_then(|host| host.sends).map(|_| senders),
            partners: raw.mesh.partners.map(usize::from),
        };
        let path = |load: Load| {
            let [from, to] = load
                .mesh
                .as_ref()
                .map_or([0; 2], |path| [path.from, path.to])
                .map(|host| &hosts[host]);
            let trunks =
                [from.trunk[0], to.trunk[1]].map(|trunk| trunk.filter(|_| from.rack != to.rack));
            let crossed = [Some(from.port[0]), trunks[0], trunks[1], Some(to.port[1])];
            let hops = crossed.into_iter().flatten().map(|link| Hop { link, share: 1.0 }).collect();
            Path { load, hops, delay: 0.0, drift: 0.0 }
        };
        let paths = layout.paths(1)?.into_iter().map(path).collect();
        let channel = self.delay("channel", raw.mesh.channel.as_ref())?;
        if let Some(raw) = raw.mesh.channel.as_ref().filter(|_| channel > SLOWEST_CHANNEL) {
            return Err(self.fault(raw, "channel must be at most 500ms"));
        }
        let clocks =
            raw.mesh.clocks.as_ref().map_or(Ok(0.0), |raw| self.read(raw, parse_seconds))?;
        let hangs = hosts.iter().map(|host| host.hangs).collect();
        Ok(Scenario { links, paths, mesh: Some(Cluster { layout, channel, clocks, hangs }) })
    }

    fn rack(
        &self,
        raw: &RawRack,
        rack: usize,
        kinds: &[Link],
        links: &mut Vec<Link>,
        hosts: &mut Vec<Placed>,
    ) -> Result<(), InputError> {
        let mut add = |raw: &Spanned<String>, name: String| -> Result<usize, InputError> {
            links.push(Link { name, ..self.kind(raw, kinds)? });
            Ok(links.len() - 1)
        };
        let mut trunk = |own: &Option<Spanned<String>>, way: &str| {
            own.as_ref()
                .or(raw.trunk.as_ref())
                .map(|own| add(own, format!("rack {} {way}", rack + 1)))
                .transpose()
        };
        let trunk = [trunk(&raw.up, "up")?, trunk(&raw.down, "down")?];
        let sends =
            self.choice("role", raw.role.as_ref(), &[("send", true), ("receive", false)])?;
        let room = MeshLayout::MOST_HOSTS.saturating_sub(hosts.len());
        for name in expand_names(raw.hosts.get_ref(), room)
            .map_err(|error| self.fault(&raw.hosts, error))?
        {
            if hosts.iter().any(|host| host.load.name == name) {
                return Err(self.fault(
                    &raw.hosts,
                    format!("duplicate host name {}; rename one", quote(&name)),
                ));
            }
            let port =
                [add(&raw.port, format!("{name} out"))?, add(&raw.port, format!("{name} in"))?];
            hosts.push(Placed { load: Load::named(name), rack, port, trunk, sends, hangs: None });
        }
        Ok(())
    }

    fn host(
        &self,
        raw: &RawHost,
        kinds: &[Link],
        links: &mut [Link],
        host: &mut Placed,
    ) -> Result<(), InputError> {
        for (own, link) in [&raw.out, &raw.inbound].into_iter().zip(host.port) {
            if let Some(own) = own {
                links[link] = Link { name: links[link].name.clone(), ..self.kind(own, kinds)? };
            }
        }
        host.hangs = raw.hangs.as_ref().map(|raw| self.read(raw, parse_seconds)).transpose()?;
        self.set(&mut host.load, "value", raw.value.as_ref())?;
        self.set(&mut host.load, "max", raw.max.as_ref())?;
        self.set(&mut host.load, "expect", raw.expect.as_ref())?;
        self.set(&mut host.load, "alone", raw.alone.as_ref())
    }

    /// A copy of the one of `kinds` that `raw` names, or else a plain link of that rate.
    fn kind(&self, raw: &Spanned<String>, kinds: &[Link]) -> Result<Link, InputError> {
        match kinds.iter().find(|kind| kind.name == *raw.get_ref()) {
            Some(kind) => Ok(kind.clone()),
            None if raw.get_ref().starts_with(char::is_alphabetic) => Err(self.fault(
                raw,
                format!("unknown link {}; add its [[link]], or give a rate", quote(raw.get_ref())),
            )),
            None => self.read(raw, str::parse).map(plain),
        }
    }
}
