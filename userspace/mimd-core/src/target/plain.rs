//! The plain form of a list: an address and its `key=value` settings on each line.

use std::borrow::Cow;

use super::{Row, is_blank};
use crate::input::{InputError, printable, quote};

/// Reads a line, unless it is empty or a comment.
pub(super) fn row(text: &str) -> Result<Option<Row<'_>>, InputError> {
    let mut rest = text;
    let Some(address) = word(&mut rest) else { return Ok(None) };
    let mut row = Row { address: address.trim_matches('"'), settings: Vec::new() };
    while let Some(word) = word(&mut rest) {
        let Some((key, value)) = word.split_once('=') else {
            let cause = format!("{} is not a setting; write key=value with no spaces", quote(word));
            return Err(InputError::new(cause));
        };
        let value = match value.contains(is_blank) {
            true => value[1..value.len() - 1].replace("\"\"", "\"").into(),
            false => Cow::from(value),
        };
        row.settings.push((key, value));
    }
    Ok(Some(row))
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
