//! The target list: one destination a line.

use std::{
    collections::HashMap,
    fmt,
    net::{IpAddr, SocketAddr},
};

use crate::{
    input::{InputError, printable, quote},
    units::{Rate, parse_seconds},
};

/// The UDP port on which a reflector listens unless told otherwise.
pub const DEFAULT_PORT: u16 = 7862;
const MOST_FLOWS: u32 = 1024;

/// One destination.
#[derive(Debug, Clone, PartialEq)]
pub struct Target {
    /// Where the reflector listens.
    pub address: SocketAddr,
    /// What to send there.
    pub load: Load,
}

/// What to send along a path, wherever it leads. Target lists and scenarios share these settings.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// The name in results.
    pub name: String,
    /// The worth of a delivered packet, in (0, 1].
    pub value: f64,
    /// How many source ports to use; by default one for each queue.
    pub flows: Option<u32>,
    /// A cap on the total over all flows.
    pub max: Option<Rate>,
    /// A fixed total over all flows, in place of MIMD.
    pub rate: Option<Rate>,
    /// When load begins.
    pub start: f64,
    /// When load ends, if before the run does.
    pub stop: Option<f64>,
}

impl Load {
    /// As much as the network carries, for the whole run, at value 1.
    pub fn named(name: impl Into<String>) -> Self {
        let name = name.into();
        Self { name, value: 1.0, flows: None, max: None, rate: None, start: 0.0, stop: None }
    }

    pub(crate) fn is_active(&self, time: f64) -> bool {
        self.start <= time && self.stop.is_none_or(|stop| time < stop)
    }

    /// Applies one `key=text` setting.
    pub(crate) fn set(&mut self, key: &str, text: &str) -> Result<(), InputError> {
        let fault = |rule: &str| InputError::new(format!("{key} {} {rule}", quote(text)));
        match key {
            "name" if text.is_empty() => return Err(fault("must not be empty")),
            "name" => self.name = text.to_owned(),
            "value" => {
                let value = text.parse().ok().filter(|&value| value > 0.0 && value <= 1.0);
                self.value = value.ok_or_else(|| fault("must be a number above 0, at most 1"))?;
            }
            "flows" => {
                let flows = text.parse().ok().filter(|flows| (1..=MOST_FLOWS).contains(flows));
                let rule = || fault(&format!("must be a whole number from 1 to {MOST_FLOWS}"));
                self.flows = Some(flows.ok_or_else(rule)?);
            }
            "max" => self.max = Some(text.parse()?),
            "rate" => self.rate = Some(text.parse()?),
            "start" => self.start = parse_seconds(text)?,
            "stop" => self.stop = Some(parse_seconds(text)?),
            _ => {
                return Err(InputError::new(format!(
                    "unknown key {}; use name, value, flows, max, rate, start or stop",
                    quote(key)
                )));
            }
        }
        if self.stop.is_some_and(|stop| stop <= self.start) {
            return Err(InputError::new("stop must come after start"));
        }
        Ok(())
    }
}

/// Reads a target list.
pub fn parse_targets(text: &str) -> Result<Vec<Target>, InputError> {
    let mut targets = Vec::new();
    let mut first_line = HashMap::new();
    for (line, text) in (1..).zip(text.lines()) {
        let parsed = parse_line(text).map_err(|error| InputError::at(line, error.to_string()))?;
        let Some(target) = parsed else { continue };
        if let Some(first) = first_line.insert(target.load.name.clone(), line) {
            let name = quote(&target.load.name);
            let cause = format!(
                "{name} is a duplicate of line {first}; remove one or give it another name="
            );
            return Err(InputError::at(line, cause));
        }
        targets.push(target);
    }
    if targets.is_empty() {
        return Err(InputError::new("no targets; list one reflector's address on each line"));
    }
    Ok(targets)
}

fn parse_line(text: &str) -> Result<Option<Target>, InputError> {
    let mut words = text.split_whitespace().take_while(|word| !word.starts_with('#'));
    let Some(address) = words.next().map(parse_address).transpose()? else { return Ok(None) };
    let mut load = Load::named(default_name(address));
    let mut seen = Vec::new();
    for word in words {
        let Some((key, text)) = word.split_once('=') else {
            let cause = format!("{} is not a setting; write key=value with no spaces", quote(word));
            return Err(InputError::new(cause));
        };
        let key = key.to_ascii_lowercase();
        if seen.contains(&key) {
            return Err(InputError::new(format!("{key} is given twice; keep one")));
        }
        load.set(&key, text)?;
        seen.push(key);
    }
    Ok(Some(Target { address, load }))
}

fn parse_address(text: &str) -> Result<SocketAddr, InputError> {
    let fault = |cause: &str| InputError::new(format!("{} {cause}", quote(text)));
    let with_default_port = |_| text.parse().map(|ip| SocketAddr::new(ip, DEFAULT_PORT));
    let address: SocketAddr = text.parse().or_else(with_default_port).map_err(|_| {
        fault("is not an IPv4 address; write it like 198.19.0.10 or 198.19.0.10:7862")
    })?;
    match address.ip() {
        IpAddr::V6(_) => Err(fault("is IPv6, which is not supported; use an IPv4 address")),
        IpAddr::V4(ip) if ip.is_multicast() || ip.is_broadcast() || ip.is_unspecified() => {
            Err(fault("is not one host; use the reflector's unicast address"))
        }
        _ if address.port() == 0 => Err(fault("has port 0; use the reflector's port")),
        _ => Ok(address),
    }
}

fn default_name(address: SocketAddr) -> String {
    if address.port() == DEFAULT_PORT { address.ip().to_string() } else { address.to_string() }
}

impl fmt::Display for Target {
    /// Writes the line of a target list, the same for every spelling of this target.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Load { name, value, flows, max, rate, start, stop } = &self.load;
        write!(f, "{}", self.address)?;
        let settings = [
            (*name != default_name(self.address)).then(|| format!("name={}", printable(name))),
            (*value != 1.0).then(|| format!("value={value}")),
            flows.map(|flows| format!("flows={flows}")),
            max.map(|max| format!("max={max}")),
            rate.map(|rate| format!("rate={rate}")),
            (*start > 0.0).then(|| format!("start={start}s")),
            stop.map(|stop| format!("stop={stop}s")),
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
