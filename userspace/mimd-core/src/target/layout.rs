//! Tells a plain list from a table and from other tools' lists, and finds where its targets begin.

use super::{
    Row,
    address::{self, Host},
    columns::is_address_column,
    hosts::{Hosts, split_at_commas},
    inventory::Inventory,
    is_blank,
    load::bare_keys,
    pattern::BRACKETS,
    plain,
    row::split_user,
    table::Header,
};
use crate::input::InputError;

/// Bytes in a line.
const LONGEST_LINE: usize = 64 << 10;
/// A header stands within so many lines that hold text.
const HEADER_WITHIN: usize = 5;

pub(super) struct Layout<'a> {
    /// The lines above the targets that were taken as titles.
    pub(super) titles: Vec<usize>,
    header: Option<Header>,
    foreign: Option<Inventory>,
    body: &'a str,
    first_line: usize,
}

impl<'a> Layout<'a> {
    pub(super) fn detect(text: &'a str) -> Result<Self, InputError> {
        check_line_lengths(text)?;
        let plain =
            || Self { titles: Vec::new(), header: None, foreign: None, body: text, first_line: 1 };
        if let Some(foreign) = Inventory::detect(text).transpose()? {
            return Ok(Self { foreign: Some(foreign), ..plain() });
        }
        let mut layout = plain();
        let (mut above, mut rest) = (Vec::new(), text);
        for (number, line) in (1..).zip(text.split_inclusive('\n')) {
            rest = &rest[line.len()..];
            let line = line.trim_matches(is_blank);
            // A spreadsheet pads short rows with separators, and may announce its own in a first row.
            let said = line.trim_matches(|c| is_blank(c) || ",;\"".contains(c));
            if said.is_empty() || said.starts_with('#') || said == "sep=" {
                continue;
            }
            let first = line.split(is_blank).next().unwrap_or_default();
            let is_addresses = Hosts::parse(first).is_ok_and(|hosts| hosts.are_addresses());
            // Such a line is no header, even if a tab and the name `host` follow.
            if is_ip(first) || (is_addresses && has_address_or_setting(said)) {
                break;
            }
            if let Some(header) = Header::detect(line) {
                let header = Some(header.map_err(|error| error.on_line(number))?);
                return Ok(Self {
                    titles: above,
                    header,
                    body: rest,
                    first_line: number + 1,
                    ..plain()
                });
            }
            if above.len() == HEADER_WITHIN || has_address_or_setting(said) {
                break;
            }
            if above.is_empty() && is_title(said) {
                layout =
                    Self { titles: vec![number], body: rest, first_line: number + 1, ..plain() };
            }
            above.push(number);
        }
        Ok(layout)
    }

    /// What was left unread, in a clause each.
    pub(super) fn notices(&self) -> Vec<String> {
        let of_table = self.header.iter().flat_map(Header::notices);
        of_table.chain(self.foreign.iter().flat_map(Inventory::notices)).collect()
    }

    /// Visits each target's row, with its line.
    pub(super) fn rows(
        &self,
        mut visit: impl FnMut(usize, Row) -> Result<(), InputError>,
    ) -> Result<(), InputError> {
        if let Some(header) = &self.header {
            return header.rows(self.body, self.first_line, visit);
        } else if let Some(foreign) = &self.foreign {
            return foreign.rows(visit);
        }
        (self.first_line..).zip(self.body.lines()).try_for_each(|(line, text)| {
            let visited = plain::row(text).and_then(|row| match row {
                // Without a range, commas may as well separate the cells of a table that lacks its header.
                Some(row) if is_list_of_ranges(row.address) => {
                    row.parts().try_for_each(|part| visit(line, part))
                }
                Some(row) => visit(line, row),
                None => Ok(()),
            });
            visited.map_err(|error| error.on_line(line))
        })
    }
}

fn is_list_of_ranges(text: &str) -> bool {
    let is_range =
        |part: &str| Hosts::parse(split_user(part).1).is_ok_and(|hosts| hosts.is_range());
    text.contains(',')
        && split_at_commas(text).any(|part| part.contains(BRACKETS) && is_range(part))
}

fn check_line_lengths(text: &str) -> Result<(), InputError> {
    match text.as_bytes().split(|&byte| byte == b'\n').position(|line| line.len() > LONGEST_LINE) {
        Some(index) => Err(InputError::at(
            index + 1,
            format!("the line is over {} KiB; put one target on each line", LONGEST_LINE >> 10),
        )),
        None => Ok(()),
    }
}

/// One address alone: a title may well mention a prefix or a zone.
fn is_ip(word: &str) -> bool {
    matches!(address::parse(word), Ok((Host::Ip(_), _)))
}

/// Such a line is meant as a target, however wrong, and is never skipped.
fn has_address_or_setting(line: &str) -> bool {
    let is_address = |word: &str| {
        let dotted =
            word.starts_with(|c: char| c.is_ascii_digit()) && word.matches('.').count() >= 3;
        dotted || is_ip(word)
    };
    let first = line.split(is_blank).next().unwrap_or_default().trim_end_matches([':', '.']);
    first.contains(['.', ':'])
        || line.contains('=')
        || line.split_whitespace().nth(1).is_some_and(|word| bare_keys().any(|key| key == word))
        || line.split(|c| is_blank(c) || ",;\"".contains(c)).any(is_address)
}

/// With no header under it, one word alone is more likely a host's name.
fn is_title(line: &str) -> bool {
    let words = line
        .split(is_blank)
        .filter(|word| !word.is_empty())
        .take_while(|word| !word.starts_with('#'));
    words.count() > 1 || line.ends_with(':') || is_address_column(line)
}
