//! The target list: one destination a line.

mod address;
mod layout;
mod load;
mod plain;
mod table;

use std::{
    borrow::Cow,
    collections::HashMap,
    fmt,
    net::{IpAddr, SocketAddr},
};

use address::Host;
use layout::Layout;
pub use load::{Load, Proto};

use crate::{
    input::{InputError, printable, quote},
    limits::{MOST_FLOWS, too_many_flows},
};

/// The UDP port on which a reflector listens unless told otherwise.
pub const DEFAULT_PORT: u16 = 7862;
/// The same for a STAMP reflector (RFC 8762).
pub const STAMP_PORT: u16 = 862;

/// One destination.
#[derive(Debug, Clone, PartialEq)]
pub struct Target {
    /// Where the reflector listens.
    pub address: SocketAddr,
    /// What to send there.
    pub load: Load,
}

/// A list as it was understood.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct TargetList {
    /// In file order.
    pub targets: Vec<Target>,
    /// The lines that were skipped as titles.
    pub titles: Vec<usize>,
}

/// The text of one target, from a line or a table's row.
struct Row<'a> {
    address: &'a str,
    settings: Vec<(&'a str, Cow<'a, str>)>,
}

/// Spaces, and the marks of no width that come with pasted or joined text.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

/// Reads a target list that holds no host names.
pub fn parse_targets(text: &str) -> Result<Vec<Target>, InputError> {
    read_targets(text, |_| Err("names are not looked up here".into())).map(|list| list.targets)
}

/// Reads a target list. `resolve` finds the addresses of a host name, best first, or says why not.
pub fn read_targets(
    text: &str,
    mut resolve: impl FnMut(&str) -> Result<Vec<IpAddr>, String>,
) -> Result<TargetList, InputError> {
    let layout = Layout::detect(text)?;
    let mut targets = Vec::with_capacity(count_within_limits(&layout)?);
    let (mut names, mut unnamed) = (HashMap::new(), HashMap::new());
    layout.rows(|line, row| {
        let (target, is_named) = row.target(&mut resolve)?;
        let same_address = if is_named { None } else { unnamed.insert(target.address, line) };
        if let Some(first) = names.insert(target.load.name.clone(), line).or(same_address) {
            return Err(InputError::new(format!(
                "{} is a duplicate of line {first}; remove one or give it another name=",
                quote(&target.load.name)
            )));
        }
        targets.push(target);
        Ok(())
    })?;
    if targets.is_empty() {
        return Err(InputError::new("no targets; list one reflector's address on each line"));
    }
    Ok(TargetList { targets, titles: layout.titles })
}

/// Counts the targets and keeps none, so that a list past a limit costs no memory.
fn count_within_limits(layout: &Layout) -> Result<usize, InputError> {
    let (mut targets, mut flows) = (0, 0);
    layout.rows(|_, row| {
        let asked = row.settings.iter().find(|(key, _)| key.eq_ignore_ascii_case("flows"));
        targets += 1;
        flows += asked.and_then(|(_, text)| text.parse::<u16>().ok()).map_or(1, usize::from);
        match (targets > MOST_FLOWS, flows > MOST_FLOWS) {
            (true, _) => {
                Err(InputError::new(format!("a list holds at most {MOST_FLOWS} targets; split it")))
            }
            (_, true) => Err(too_many_flows()),
            _ => Ok(()),
        }
    })?;
    Ok(targets)
}

impl Row<'_> {
    /// The target, and whether the row names it.
    fn target(
        &self,
        resolve: impl FnOnce(&str) -> Result<Vec<IpAddr>, String>,
    ) -> Result<(Target, bool), InputError> {
        let (host, mut port) = address::parse(self.address)?;
        let (mut load, mut seen) = (Load::named(""), Vec::new());
        for (key, text) in &self.settings {
            let key = key.to_ascii_lowercase();
            if seen.contains(&key) || (key == "port" && port.is_some()) {
                return Err(InputError::new(format!("{key} is given twice; keep one")));
            }
            match &*key {
                "port" => port = Some(address::parse_port(text)?),
                _ => load.set(&key, text)?,
            }
            seen.push(key);
        }
        let suits_source =
            |ip: &IpAddr| load.source.is_none_or(|source| source.is_ipv4() == ip.is_ipv4());
        let found = match host {
            Host::Ip(ip) => vec![ip],
            Host::Name(name) => resolve(name).map_err(|cause| {
                InputError::new(format!(
                    "cannot find the host {}: {}; if the line is a title, begin it with #",
                    quote(name),
                    printable(&cause)
                ))
            })?,
        };
        let ip = found.iter().map(IpAddr::to_canonical).find(suits_source).ok_or_else(|| {
            InputError::new(format!(
                "{} has no address of the same IP version as its source",
                quote(self.address)
            ))
        })?;
        address::check_unicast(self.address, ip)?;
        let usual_port = if load.proto == Proto::Stamp { STAMP_PORT } else { DEFAULT_PORT };
        let address = SocketAddr::new(ip, port.unwrap_or(usual_port));
        let is_named = !load.name.is_empty();
        if !is_named {
            load.name = match host {
                Host::Ip(_) => default_name(address),
                Host::Name(name) if address.port() == DEFAULT_PORT => name.to_ascii_lowercase(),
                Host::Name(name) => format!("{}:{}", name.to_ascii_lowercase(), address.port()),
            };
        }
        Ok((Target { address, load }, is_named))
    }
}

fn default_name(address: SocketAddr) -> String {
    if address.port() == DEFAULT_PORT { address.ip().to_string() } else { address.to_string() }
}

impl fmt::Display for Target {
    /// Writes the line of a target list, the same for every spelling of this target.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Load { name, value, flows, max, rate, start, stop, proto, dscp, source } = &self.load;
        write!(f, "{}", self.address)?;
        let settings = [
            (*name != default_name(self.address)).then(|| format!("name={}", plain::spell(name))),
            (*value != 1.0).then(|| format!("value={value}")),
            flows.map(|flows| format!("flows={flows}")),
            max.map(|max| format!("max={max}")),
            rate.map(|rate| format!("rate={rate}")),
            (*start > 0.0).then(|| format!("start={start}s")),
            stop.map(|stop| format!("stop={stop}s")),
            (*proto == Proto::Stamp).then(|| "proto=stamp".into()),
            (*dscp != 0).then(|| format!("dscp={dscp}")),
            source.map(|source| format!("source={source}")),
        ];
        settings.into_iter().flatten().try_for_each(|setting| write!(f, " {setting}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_prints_the_same_line() {
        let clean = "198.19.0.11:7862 name=rack-b value=0.5 flows=4 max=2Gbit start=2s stop=8s";
        let messy = "# racks\n\n 198.19.0.11\tSTOP=8000ms start=2 Max=2000M flows=4 value=.50 name=rack-b # b";
        assert_eq!(parse_targets(messy), parse_targets(clean));
        assert_eq!(parse_targets(messy).unwrap()[0].to_string(), clean);
    }

    #[test]
    fn a_bad_line_is_named_with_its_cause() {
        for (line, cause) in [
            ("198.19.0.300", "not an IPv4 address"),
            ("224.0.0.1", "not one host"),
            ("198.19.0.2 valeu=1", "unknown key 'valeu'"),
            ("198.19.0.2 value=0", "above 0"),
            ("198.19.0.2 value=NaN", "above 0"),
            ("198.19.0.2 flows=0", "whole number"),
            ("198.19.0.2 rate=100", "needs a unit"),
            ("198.19.0.2 rate=1G rate=2G", "twice"),
            ("198.19.0.2 stop=1s start=2s", "stop must come after start"),
            ("198.19.0.2 fast", "key=value"),
            ("198.19.0.1:7862", "duplicate of line 1"),
        ] {
            let error = parse_targets(&format!("198.19.0.1\n{line}")).unwrap_err().to_string();
            assert!(error.starts_with("line 2: ") && error.contains(cause), "{line}: {error}");
        }
        assert!(parse_targets("# nothing\n").unwrap_err().to_string().contains("no targets"));
    }
}
