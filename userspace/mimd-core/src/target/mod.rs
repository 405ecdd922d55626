//! Targets, from a list or from the command line.

mod address;
mod arguments;
mod columns;
mod count;
mod duplicates;
mod fold;
mod hosts;
mod inventory;
mod layout;
mod load;
mod mesh;
mod pattern;
mod plain;
mod row;
mod span;
mod table;

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

pub use arguments::read_hosts;
use count::Count;
use duplicates::{Duplicates, Place};
pub(crate) use fold::{expand_names, fold_names};
use layout::Layout;
pub use load::{Load, Proto, parse_dscp};
pub use mesh::{MeshLayout, MeshPath};
pub(crate) use mesh::{Side, hosts_of, paths_by_host};
use row::Row;

use crate::input::{InputError, printable, quote};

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
    /// What else was left unread, in a clause each.
    pub notices: Vec<String>,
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
    let mut count = Count::default();
    layout.rows(|_, row| count.add_row(&row))?;
    let (mut targets, mut duplicates) = (Vec::with_capacity(count.targets), Duplicates::default());
    let mut resolve = |name: &str| {
        resolve(name).map_err(|cause| {
            InputError::new(not_found(name, &cause) + "; if the line is a title, begin it with #")
        })
    };
    layout.rows(|line, row| {
        row.targets(&mut resolve, |target, is_named| {
            duplicates.check(&target, is_named, Place::Line(line))?;
            targets.push(target);
            Ok(())
        })
    })?;
    if targets.is_empty() {
        return Err(InputError::new("no targets; list one reflector's address on each line"));
    }
    Ok(TargetList { targets, notices: layout.notices(), titles: layout.titles })
}

fn not_found(name: &str, cause: &str) -> String {
    format!("cannot find the host {}: {}", quote(name), printable(cause))
}

fn default_name(address: SocketAddr, zone: Option<&str>) -> String {
    match zone {
        _ if address.port() != DEFAULT_PORT => with_port(address, zone),
        Some(zone) => format!("{}%{zone}", address.ip()),
        None => address.ip().to_string(),
    }
}

fn with_port(address: SocketAddr, zone: Option<&str>) -> String {
    match zone {
        Some(zone) => format!("[{}%{zone}]:{}", address.ip(), address.port()),
        None => address.to_string(),
    }
}

impl fmt::Display for Target {
    /// Writes the line of a target list, the same for every spelling of this target.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Load {
            name,
            value,
            flows,
            max,
            rate,
            start,
            stop,
            proto,
            dscp,
            source,
            zone,
            hops,
            expect,
            alone,
            login,
            mesh: _,
        } = &self.load;
        f.write_str(&with_port(self.address, zone.as_deref()))?;
        let settings = [
            (*name != default_name(self.address, zone.as_deref()))
                .then(|| format!("name={}", plain::spell(name))),
            (*value != 1.0).then(|| format!("value={value}")),
            flows.map(|flows| format!("flows={flows}")),
            max.map(|max| format!("max={max}")),
            rate.map(|rate| format!("rate={rate}")),
            (*start > 0.0).then(|| format!("start={start}s")),
            stop.map(|stop| format!("stop={stop}s")),
            (*proto == Proto::Stamp).then(|| "proto=stamp".into()),
            (*dscp != 0).then(|| format!("dscp={dscp}")),
            source.map(|source| format!("source={source}")),
            hops.map(|hops| format!("hops={hops}")),
            expect.map(|expect| format!("expect={expect}")),
            alone.map(|alone| format!("alone={alone}")),
            login.as_ref().map(|login| format!("login={login}")),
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
            ("198.19.0.2 10Gbit", "key=value"),
            ("198.19.0.1:7862", "duplicate of line 1"),
        ] {
            let error = parse_targets(&format!("198.19.0.1\n{line}")).unwrap_err().to_string();
            assert!(error.starts_with("line 2: ") && error.contains(cause), "{line}: {error}");
        }
        assert!(parse_targets("# nothing\n").unwrap_err().to_string().contains("no targets"));
    }
}
