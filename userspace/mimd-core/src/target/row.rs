//! From the text of one line, or of a table's row, to its targets.

use std::{
    borrow::Cow,
    net::{IpAddr, SocketAddr},
};

use super::{
    DEFAULT_PORT, Load, Proto, STAMP_PORT, Target,
    address::{self, Host},
    default_name,
    hosts::{Hosts, split_at_commas},
};
use crate::input::{InputError, quote};

/// Bytes in the name of a range. Each host gets a copy, so a long one would exhaust the memory.
const LONGEST_RANGE_NAME: usize = 64;

/// What the host files of MPI say of a host, which has nothing to do with its network.
const OF_MPI: [&str; 3] = ["slots", "max_slots", "max-slots"];

#[derive(Clone)]
pub(super) struct Row<'a> {
    pub(super) address: &'a str,
    pub(super) settings: Vec<(&'a str, Cow<'a, str>)>,
}

/// Takes the user off `ops@node01`. A zone may have an @ too.
pub(super) fn split_user(text: &str) -> (Option<&str>, &str) {
    match text.rsplit_once('@') {
        Some((user, hosts)) if !user.contains(['%', ':']) => (Some(user), hosts),
        _ => (None, text),
    }
}

impl<'a> Row<'a> {
    /// One row for each part of a list such as `node[01-03],gpu[1-2]`.
    pub(super) fn parts(&self) -> impl Iterator<Item = Self> {
        split_at_commas(self.address)
            .map(|address| Self { address, settings: self.settings.clone() })
    }

    /// Visits each target, and tells whether the row names it. The row must be within the limits.
    pub(super) fn targets(
        &self,
        mut resolve: impl FnMut(&str) -> Result<Vec<IpAddr>, InputError>,
        mut visit: impl FnMut(Target, bool) -> Result<(), InputError>,
    ) -> Result<(), InputError> {
        let (user, hosts) = split_user(self.address);
        let hosts = Hosts::parse(hosts)?;
        let (load, port) = self.load_and_port(&hosts)?;
        let is_named = !load.name.is_empty();
        hosts.try_for_each(|host| {
            let address = SocketAddr::new(choose_address(host, &load, &mut resolve)?, port);
            let own_name = || match host {
                Host::Ip(_) => default_name(address, hosts.zone),
                Host::Name(name) if port == DEFAULT_PORT => name.to_ascii_lowercase(),
                Host::Name(name) => format!("{}:{port}", name.to_ascii_lowercase()),
            };
            let mut load = load.clone();
            if let Some(user) = user {
                let login = load.login.take().unwrap_or_else(|| host.to_string());
                load.set("login", &format!("{user}@{login}"))?;
            }
            if !is_named {
                load.name = own_name();
            } else if hosts.is_range() {
                load.name = format!("{}-{}", load.name, own_name());
            }
            visit(Target { address, load }, is_named)
        })
    }

    /// What the row's hosts have in common. The name is empty unless the row gives one.
    fn load_and_port(&self, hosts: &Hosts) -> Result<(Load, u16), InputError> {
        let (mut load, mut port, mut seen) = (Load::named(""), hosts.port, Vec::new());
        load.zone = hosts.zone.map(str::to_owned);
        for (key, text) in &self.settings {
            let key = key.to_ascii_lowercase();
            if seen.contains(&key) || (key == "port" && port.is_some()) {
                return Err(InputError::new(format!("{key} is given twice; keep one")));
            }
            match &*key {
                "port" => port = Some(address::parse_port(text)?),
                _ if OF_MPI.contains(&&*key) && text.parse::<u32>().is_ok() => {}
                _ => load.set(&key, text)?,
            }
            seen.push(key);
        }
        if hosts.is_range() && load.name.len() > LONGEST_RANGE_NAME {
            return Err(InputError::new(format!(
                "the name of a range has at most {LONGEST_RANGE_NAME} bytes; shorten it"
            )));
        }
        let usual_port = if load.proto == Proto::Stamp { STAMP_PORT } else { DEFAULT_PORT };
        Ok((load, port.unwrap_or(usual_port)))
    }
}

fn choose_address(
    host: Host,
    load: &Load,
    resolve: impl FnOnce(&str) -> Result<Vec<IpAddr>, InputError>,
) -> Result<IpAddr, InputError> {
    let fault = |cause: &str| InputError::new(format!("{} {cause}", quote(&host.to_string())));
    let is_link_local = matches!(host, Host::Ip(IpAddr::V6(ip)) if ip.is_unicast_link_local());
    if load.zone.is_some() && !is_link_local {
        return Err(fault("is not a link-local IPv6 address, so it takes no zone; leave that out"));
    }
    let found = match host {
        Host::Ip(ip) => vec![ip],
        Host::Name(name) => resolve(name)?,
    };
    let suits_source =
        |ip: &IpAddr| load.source.is_none_or(|source| source.is_ipv4() == ip.is_ipv4());
    let ip = (found.iter().map(IpAddr::to_canonical).find(suits_source))
        .ok_or_else(|| fault("has no address of the same IP version as its source"))?;
    address::check_unicast(host, ip)?;
    Ok(ip)
}
