//! One host and its port, as a user writes them.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
};

use crate::input::{InputError, quote};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Host<'a> {
    Ip(IpAddr),
    Name(&'a str),
}

impl fmt::Display for Host<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

/// Reads `HOST` or `HOST:PORT`. An IPv6 address with a port stands in brackets.
pub(super) fn parse(text: &str) -> Result<(Host<'_>, Option<u16>), InputError> {
    let fault = |cause: &str| InputError::new(format!("{} {cause}", quote(text)));
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, Some(port)),
        _ => (text, None),
    };
    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let ip = match bracketed {
        Some(inner) => inner.parse::<Ipv6Addr>().map(IpAddr::V6),
        None => host.parse(),
    };
    let host = match ip {
        Ok(ip) => Host::Ip(ip.to_canonical()),
        Err(_) if is_host_name(host) => Host::Name(host),
        Err(_) if text.contains([',', ';']) => {
            return Err(fault(
                "is not an address; a CSV file needs a header, such as address,name",
            ));
        }
        Err(_) => {
            return Err(fault(
                "is not an IPv4 address, an IPv6 address or a host name; write it like 198.19.0.10:7862 or [2001:db8::7]:7862",
            ));
        }
    };
    Ok((host, port.map(parse_port).transpose()?))
}

pub(super) fn parse_port(text: &str) -> Result<u16, InputError> {
    let fault = || InputError::new(format!("port {} must be from 1 to 65535", quote(text)));
    text.parse().ok().filter(|&port| port != 0).ok_or_else(fault)
}

/// A resolver would read a mistyped address such as 198.19.1 as another host, so the last label
/// must not be a number.
pub(super) fn is_host_name(text: &str) -> bool {
    let labels = || text.strip_suffix('.').unwrap_or(text).split('.');
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    text.len() <= 254
        && labels().all(is_label)
        && labels()
            .next_back()
            .is_some_and(|last| last.starts_with(|c: char| c.is_ascii_alphabetic()))
}

/// Refuses an address at which more hosts than one would get the load.
pub(super) fn check_unicast(host: Host, ip: IpAddr) -> Result<(), InputError> {
    let kind = match ip {
        IpAddr::V4(ip) if ip.is_broadcast() => "the broadcast",
        _ if ip.is_multicast() => "a multicast",
        _ if ip.is_unspecified() => "the unspecified",
        _ => return Ok(()),
    };
    Err(InputError::new(format!(
        "{} is {kind} address, not one host; use the reflector's unicast address",
        quote(&host.to_string())
    )))
}
