//! What the readers of users' files share: decoding, and errors that name a line.

use std::borrow::Cow;

/// A fault in a user's input.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct InputError {
    line: Option<usize>,
    cause: String,
}

impl InputError {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self { line: None, cause: cause.into() }
    }

    pub(crate) fn at(line: usize, cause: impl Into<String>) -> Self {
        Self { line: Some(line), cause: cause.into() }
    }

    /// Places a fault that has no line yet.
    pub(crate) fn on_line(self, line: usize) -> Self {
        Self { line: self.line.or(Some(line)), ..self }
    }
}

/// Decodes a file as UTF-8, or as UTF-16 where a byte-order mark says so. Lines end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, InputError> {
    let mut text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => rest.to_vec(),
    };
    end_lines_alike(&mut text);
    let not_text = |bytes: &[u8], offset: usize| {
        InputError::at(line_of(bytes, offset), "not UTF-8 text; save the file as UTF-8")
    };
    let text = String::from_utf8(text)
        .map_err(|error| not_text(error.as_bytes(), error.utf8_error().valid_up_to()))?;
    // UTF-16 without a byte-order mark is valid UTF-8, full of NULs.
    match text.find('\0') {
        Some(offset) => Err(not_text(text.as_bytes(), offset)),
        None => Ok(text),
    }
}

/// Works in place, since a file may be a good part of the memory that there is.
fn end_lines_alike(text: &mut Vec<u8>) {
    // DOS tools end a file with Ctrl-Z.
    text.pop_if(|last| *last == 0x1a);
    if !text.contains(&b'\r') {
        return;
    }
    let mut after_return = false;
    text.retain_mut(|byte| {
        let ends_pair = std::mem::replace(&mut after_return, *byte == b'\r') && *byte == b'\n';
        if after_return {
            *byte = b'\n';
        }
        !ends_pair
    });
}

fn utf16(bytes: &[u8], unit: impl Fn([u8; 2]) -> u16) -> Result<Vec<u8>, InputError> {
    let damaged = || InputError::new("damaged UTF-16 text; save the file as UTF-8");
    let (pairs, []) = bytes.as_chunks::<2>() else { return Err(damaged()) };
    let mut text = String::with_capacity(3 * pairs.len());
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| damaged())?);
    }
    Ok(text.into_bytes())
}

/// Rewrites a decimal comma as a point. Refuses a number in which one of `groupers` may as well
/// separate thousands.
pub(crate) fn decimal_point<'a>(
    text: &'a str,
    groupers: &[char],
) -> Result<Cow<'a, str>, InputError> {
    if let Some((whole, rest)) = text.split_once(groupers) {
        let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
        if digits == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0') {
            return Err(InputError::new(format!(
                "{} may have decimals or thousands; write it with no separator, or with fewer decimals",
                quote(text)
            )));
        }
    }
    Ok(if text.contains(',') { text.replacen(',', ".", 1).into() } else { text.into() })
}

/// The line, counted from 1, that holds the byte at `offset`.
pub(crate) fn line_of(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Quotes a user's text for a message: short, and with nothing that a terminal would act on.
pub(crate) fn quote(text: &str) -> String {
    const LONGEST: usize = 60;
    let shown: String = text.chars().take(LONGEST).collect();
    let more = if shown.len() < text.len() { "..." } else { "" };
    format!("'{}{more}'", printable(&shown))
}

/// Spells out the characters that a terminal would act on, and keeps all others.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders_text = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders_text {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_do_not_change_the_text() {
        assert_eq!(decode(b"\xef\xbb\xbfa\r\nb\r").unwrap(), "a\nb\n");
        assert_eq!(decode(b"\xff\xfea\0\n\0").unwrap(), "a\n");
        assert_eq!(decode(b"\xfe\xff\0a\0\n").unwrap(), "a\n");
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"a\nz\xfcrich").unwrap_err().to_string().starts_with("line 2: not UTF-8"));
        assert!(decode(b"a\0b\0").is_err());
    }

    #[test]
    fn terminal_escapes_are_spelled_out() {
        assert_eq!(printable("z\u{fc}rich\x1b[2J"), "z\u{fc}rich\\u{1b}[2J");
    }
}
