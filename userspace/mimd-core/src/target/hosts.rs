//! The first word of a target's line: one host or a range of them, with any zone and port.

use std::net::IpAddr;

use super::{
    address::{self, Host},
    pattern::{BRACKETS, Pattern},
    span::Span,
};
use crate::input::{InputError, quote};

/// The longest name of a Linux interface.
const LONGEST_ZONE: usize = 15;

/// Takes no more memory than its text, however many hosts it stands for.
pub(super) struct Hosts<'a> {
    form: Form<'a>,
    pub(super) zone: Option<&'a str>,
    pub(super) port: Option<u16>,
}

enum Form<'a> {
    One(Host<'a>),
    Span(Span),
    Pattern { pattern: Pattern<'a>, gives_addresses: bool },
}

impl<'a> Hosts<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, InputError> {
        // One host is tried first, so that a name such as node10-20 is never a range.
        let not_one_host = match address::parse(text) {
            Ok((host, port)) => return Ok(Self { form: Form::One(host), zone: None, port }),
            Err(error) => error,
        };
        let fault = |cause: &str| InputError::new(format!("{} {cause}", quote(text)));
        // Such a comma separates the cells of a table that lacks its header.
        if outside_brackets(text).any(|(_, c)| matches!(c, ',' | ';')) {
            return Err(not_one_host);
        }
        let (hosts, port) = split_port(text);
        let (hosts, zone, length) = split_zone_and_length(hosts);
        if zone.is_some_and(|zone| !is_zone(zone)) {
            return Err(fault(
                "has a zone that is not an interface's name; write it like fe80::2%eth0 or [fe80::2%eth0]:7862",
            ));
        }
        let ends =
            hosts.split_once('-').and_then(|(first, last)| Some((first.parse().ok()?, last)));
        let form = match (hosts.parse::<IpAddr>(), length, ends) {
            (Ok(ip), Some(length), _) => match Span::of_prefix(ip, length) {
                Ok(span) if span.count() == 1 => Form::One(Host::Ip(ip.to_canonical())),
                span => Form::Span(span.map_err(|cause| fault(&cause))?),
            },
            (Err(_), Some(_), _) => {
                return Err(fault("is not a prefix; write it like 198.19.0.8/29"));
            }
            (_, None, Some((first, last))) => {
                Form::Span(Span::between(first, last).map_err(|cause| fault(&cause))?)
            }
            _ if hosts.contains(BRACKETS) => {
                let pattern = Pattern::parse(hosts)?;
                let gives_addresses = matches!(bare_host(&pattern.nth(0))?, Host::Ip(_));
                Form::Pattern { pattern, gives_addresses }
            }
            _ if zone.is_some() => Form::One(bare_host(hosts)?),
            _ => return Err(not_one_host),
        };
        Ok(Self { form, zone, port: port.map(address::parse_port).transpose()? })
    }

    /// How many hosts there are, or `usize::MAX` if more.
    pub(super) fn count(&self) -> usize {
        match &self.form {
            Form::One(_) => 1,
            Form::Span(span) => span.count(),
            Form::Pattern { pattern, .. } => pattern.count(),
        }
    }

    pub(super) fn is_range(&self) -> bool {
        !matches!(self.form, Form::One(_))
    }

    /// Whether they are given by address, not by name.
    pub(super) fn are_addresses(&self) -> bool {
        match self.form {
            Form::One(host) => matches!(host, Host::Ip(_)),
            Form::Span(_) => true,
            Form::Pattern { gives_addresses, .. } => gives_addresses,
        }
    }

    pub(super) fn try_for_each(
        &self,
        mut visit: impl FnMut(Host) -> Result<(), InputError>,
    ) -> Result<(), InputError> {
        (0..self.count()).try_for_each(|index| match &self.form {
            Form::One(host) => visit(*host),
            Form::Span(span) => visit(Host::Ip(span.nth(index).to_canonical())),
            Form::Pattern { pattern, .. } => visit(bare_host(&pattern.nth(index))?),
        })
    }
}

/// Reads a host whose port has been taken off already.
fn bare_host(text: &str) -> Result<Host<'_>, InputError> {
    match address::parse(text)? {
        (host, None) => Ok(host),
        _ => Err(InputError::new(format!("{} has a port out of place; put it last", quote(text)))),
    }
}

/// The characters of `text` that no brackets enclose, each with its offset.
fn outside_brackets(text: &str) -> impl Iterator<Item = (usize, char)> {
    let mut depth = 0;
    text.char_indices().filter(move |(_, c)| {
        depth += isize::from(matches!(c, '[' | '{')) - isize::from(matches!(c, ']' | '}'));
        depth == 0
    })
}

/// The parts of `text` between the commas that no brackets enclose.
pub(super) fn split_at_commas(text: &str) -> impl Iterator<Item = &str> {
    let commas = outside_brackets(text).filter(|(_, c)| *c == ',').map(|(offset, _)| offset);
    let mut from = 0;
    commas.chain([text.len()]).map(move |to| &text[std::mem::replace(&mut from, to + 1)..to])
}

/// Takes off the port, and the brackets around IPv6 addresses. Those hold two colons at least,
/// which tells them from a range such as `[01:04]`.
fn split_port(text: &str) -> (&str, Option<&str>) {
    let colons = |text| outside_brackets(text).filter(|(_, c)| *c == ':').map(|(offset, _)| offset);
    if let Some((inside, after)) = text.strip_prefix('[').and_then(|rest| rest.rsplit_once(']'))
        && colons(inside).count() >= 2
        && (after.is_empty() || after.starts_with(':'))
    {
        return (inside, after.strip_prefix(':'));
    }
    match colons(text).last() {
        // After a prefix length, a colon cannot be part of an IPv6 address.
        Some(colon) if colons(text).count() == 1 || text[..colon].contains('/') => {
            (&text[..colon], Some(&text[colon + 1..]))
        }
        _ => (text, None),
    }
}

/// Takes off the zone and the prefix length. RFC 4007 puts the zone first, and people either.
fn split_zone_and_length(text: &str) -> (&str, Option<&str>, Option<&str>) {
    fn split(text: &str, mark: char) -> (&str, Option<&str>) {
        text.split_once(mark).map_or((text, None), |(before, after)| (before, Some(after)))
    }
    let (before, length) = split(text, '/');
    match (split(before, '%'), length.map(|length| split(length, '%'))) {
        ((hosts, None), Some((length, zone))) => (hosts, zone, Some(length)),
        ((hosts, zone), _) => (hosts, zone, length),
    }
}

fn is_zone(text: &str) -> bool {
    (1..=LONGEST_ZONE).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.+@".contains(&byte))
}
