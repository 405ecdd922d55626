//! The plain form of a list: on each line an address, any names as in a hosts file, and
//! `key=value` settings.

use std::borrow::Cow;

use super::{
    Row, address::is_host_name, hosts::Hosts, is_blank, load::is_part_of_setting, row::split_user,
};
use crate::input::{InputError, printable, quote};

/// Reads a line, unless it is empty or a comment.
pub(super) fn row(text: &str) -> Result<Option<Row<'_>>, InputError> {
    let mut rest = text;
    let Some(address) = word(&mut rest) else { return Ok(None) };
    let mut row = Row { address: address.trim_matches('"'), settings: Vec::new() };
    let mut words = std::iter::from_fn(|| word(&mut rest)).peekable();
    while let Some(name) = words.next_if(|word| !word.contains('=')) {
        check_name(row.address, name)?;
        // The names after the first are aliases, which results have no use for.
        if row.settings.is_empty() {
            row.settings.push(("name", name.into()));
        }
    }
    for word in words {
        let (key, value) = word.split_once('=').ok_or_else(|| not_a_setting(word, ""))?;
        let value = match value.contains(is_blank) {
            true => value[1..value.len() - 1].replace("\"\"", "\"").into(),
            false => Cow::from(value),
        };
        row.settings.push((key, value));
    }
    Ok(Some(row))
}

/// Refuses a word after `address` that may be meant as something else than its name.
fn check_name(address: &str, word: &str) -> Result<(), InputError> {
    // After a host name, a word is more likely a second host, or the line is prose.
    if !Hosts::parse(split_user(address).1)?.are_addresses() {
        return Err(not_a_setting(word, ""));
    }
    if is_host_name(word) && !is_part_of_setting(word) {
        return Ok(());
    }
    Err(match Hosts::parse(word).is_ok_and(|hosts| hosts.are_addresses()) {
        true => InputError::new(format!(
            "{} is a second address; give each target on its own, or write a range",
            quote(word)
        )),
        false => not_a_setting(word, ", or name= before it if it is a name"),
    })
}

fn not_a_setting(word: &str, other_cure: &str) -> InputError {
    InputError::new(format!(
        "{} is not a setting; write key=value with no spaces{other_cure}",
        quote(word)
    ))
}

/// Takes the next word off `rest`. Only a value in quotes holds spaces.
fn word<'a>(rest: &mut &'a str) -> Option<&'a str> {
    let text = rest.trim_start_matches(is_blank);
    if text.is_empty() || text.starts_with('#') {
        return None;
    }
    let mut end = text.find(is_blank).unwrap_or(text.len());
    if let Some(equals) = text[..end].find('=')
        && let Some(quoted) = quoted_len(&text[equals + 1..])
    {
        end = end.max(equals + 1 + quoted);
    }
    let word;
    (word, *rest) = text.split_at(end);
    Some(word)
}

/// The length of the quoted text with which `text` begins. A quote inside it is doubled.
fn quoted_len(text: &str) -> Option<usize> {
    let mut rest = text.strip_prefix('"')?;
    loop {
        rest = rest.split_once('"')?.1;
        match rest.strip_prefix('"') {
            Some(more) => rest = more,
            None => {
                return rest.chars().next().is_none_or(is_blank).then_some(text.len() - rest.len());
            }
        }
    }
}

/// Writes a value so that [`row`] reads it back.
pub(super) fn spell(value: &str) -> String {
    let value = printable(value);
    if value.contains(is_blank) { format!("\"{}\"", value.replace('"', "\"\"")) } else { value }
}
