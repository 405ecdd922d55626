//! What the headings of a table mean.

use super::{is_blank, load::KEYS};
use crate::{
    input::{InputError, quote},
    units::Rate,
};

pub(super) const ADDRESS: &str = "address";
/// Headings of the address, and those of a host's name, which are the address where there is no other.
const ADDRESSES: [&str; 6] = [ADDRESS, "ip", "ip address", "target", "targets", "destination"];
const HOST_NAMES: [&str; 3] = ["host", "hostname", "host name"];
/// What inventories call the address, in the order in which they are preferred.
const EXPORTED_ADDRESSES: [&str; 8] = [
    "ip_address",
    "primary ip",
    "primary_ip",
    "ipv4",
    "ipv4 address",
    "primary ipv4",
    "primary_ip4",
    "ipv6 address",
];
const REMARKS: [&str; 7] =
    ["comment", "comments", "note", "notes", "description", "remark", "remarks"];
/// Usual headings that are one letter away from a key.
const NO_MISSPELLINGS: [&str; 4] = ["mac", "date", "ports", "dhcp"];

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Column {
    Key(&'static str),
    Remark,
    /// Another tool's, with its heading.
    Skipped(String),
    Unnamed,
}

fn spelling(cell: &str) -> String {
    cell.trim_matches(|c| is_blank(c) || c == '"').to_ascii_lowercase()
}

pub(super) fn is_address_column(cell: &str) -> bool {
    ADDRESSES
        .iter()
        .chain(&HOST_NAMES)
        .chain(&EXPORTED_ADDRESSES)
        .any(|&known| known == spelling(cell))
}

/// Whether `heading` is a key with a slip of the finger, or with a unit or a word more.
fn is_near_miss(heading: &str) -> bool {
    let words = || heading.split(|c: char| !c.is_alphanumeric());
    let is_near = |key: &&str| strsim::damerau_levenshtein(heading, key) <= 1 + key.len() / 6;
    let is_setting = |word: &str| {
        ["max", "maximum", "cap", "rate", "expect", "expected", "flows", "dscp"].contains(&word)
    };
    !NO_MISSPELLINGS.contains(&heading)
        && (KEYS.iter().chain(&["port"]).any(is_near) || words().any(is_setting))
}

fn unknown(heading: &str) -> InputError {
    InputError::new(format!(
        "unknown column {}; use address, port, {}, or call it comment to have it skipped",
        quote(heading),
        KEYS.join(", ")
    ))
}

impl Column {
    /// Refuses to skip a `cell` that shows its heading to be a near miss, as `1G` does under `maks`.
    pub(super) fn check(&self, cell: &str) -> Result<(), InputError> {
        let Self::Skipped(heading) = self else { return Ok(()) };
        let is_near = |key: &&str| strsim::damerau_levenshtein(&spelling(heading), key) <= 2;
        let is_rate = cell.trim_matches(is_blank).parse::<Rate>().is_ok();
        match is_rate && ["max", "rate", "expect", "alone"].iter().any(is_near) {
            true => Err(unknown(heading)),
            false => Ok(()),
        }
    }
}

/// The meaning of each of `headings`, of which one names the addresses.
pub(super) fn read<'a>(headings: impl Iterator<Item = &'a str>) -> Result<Vec<Column>, InputError> {
    let headings =
        Vec::from_iter(headings.map(|cell| (cell.trim_matches(is_blank), spelling(cell))));
    let has = |wanted: &[&str]| headings.iter().any(|(_, name)| wanted.contains(&&**name));
    let exported =
        EXPORTED_ADDRESSES.into_iter().find(|&name| has(&[name])).filter(|_| !has(&ADDRESSES));
    let has_address = has(&ADDRESSES) || exported.is_some();
    let mut columns = Vec::new();
    for (cell, name) in &headings {
        let column = match KEYS.into_iter().chain(["port"]).find(|key| key == name) {
            Some(key) => Column::Key(key),
            None if ADDRESSES.contains(&&**name) || exported == Some(name) => Column::Key(ADDRESS),
            None if HOST_NAMES.contains(&&**name) && !has_address => Column::Key(ADDRESS),
            None if HOST_NAMES.contains(&&**name) && !has(&["name"]) => Column::Key("name"),
            None if name.is_empty() => Column::Unnamed,
            None if name.starts_with('#') || REMARKS.contains(&&**name) => Column::Remark,
            // A misspelt cap must not pass unread.
            None if is_near_miss(name) => return Err(unknown(cell)),
            None => Column::Skipped((*cell).into()),
        };
        if let Column::Key(key) = column
            && columns.contains(&column)
        {
            return Err(InputError::new(format!("two columns give the {key}; keep one")));
        }
        columns.push(column);
    }
    Ok(columns)
}
