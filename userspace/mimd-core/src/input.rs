//! What the readers of users' files share: decoding, and errors that name a line.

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
}

/// Decodes a file as UTF-8, or as UTF-16 where a byte-order mark says so. Lines end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, InputError> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => utf8(rest)?,
    };
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String, InputError> {
    let valid = str::from_utf8(bytes).map_or_else(|error| error.valid_up_to(), str::len);
    // UTF-16 without a byte-order mark is valid UTF-8, full of NULs.
    let valid = bytes[..valid].iter().position(|&byte| byte == 0).unwrap_or(valid);
    if valid < bytes.len() {
        return Err(InputError::at(
            line_of(bytes, valid),
            "not UTF-8 text; save the file as UTF-8",
        ));
    }
    Ok(String::from_utf8_lossy(bytes).into_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, InputError> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units)
        .ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| InputError::new("damaged UTF-16 text; save the file as UTF-8"))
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
