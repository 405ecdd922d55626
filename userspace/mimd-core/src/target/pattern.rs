//! Text with ranges of numbers in it, such as `node[01-04]` or `198.19.{0,2}.{10..20}`.

use crate::input::{InputError, quote};

pub(super) const BRACKETS: [char; 4] = ['{', '}', '[', ']'];
/// What may stand between a range's ends. The longer of two that begin alike comes first.
const SEPARATORS: [&str; 4] = ["...", "..", "-", ":"];

pub(super) struct Pattern<'a> {
    groups: Vec<Group<'a>>,
    /// The text after the last group.
    tail: &'a str,
}

/// One pair of brackets, and the text before it.
struct Group<'a> {
    before: &'a str,
    ranges: Vec<Numbers>,
    /// How many numbers the ranges hold together.
    count: usize,
}

/// One of the ranges that commas separate.
struct Numbers {
    /// How many numbers of its group come before it.
    offset: usize,
    first: u64,
    step: u64,
    /// The digits to which zeros pad each number.
    width: usize,
}

impl<'a> Pattern<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, InputError> {
        let fault = |cause: &str| InputError::new(format!("{} {cause}", quote(text)));
        let (mut groups, mut rest) = (Vec::new(), text);
        while let Some(open) = rest.find(BRACKETS) {
            let (before, opened) = rest.split_at(open);
            let unpaired = || {
                fault(
                    "has an unpaired or nested bracket; write a range like {10..20} or [1-3,7], in quotes if it is a cell with a comma",
                )
            };
            let close = 1 + opened[1..].find(BRACKETS).ok_or_else(unpaired)?;
            let is_braces = match (&opened[..1], &opened[close..=close]) {
                ("{", "}") => true,
                ("[", "]") => false,
                _ => return Err(unpaired()),
            };
            groups.push(Group::parse(before, &opened[1..close], is_braces).map_err(fault)?);
            rest = &opened[close + 1..];
        }
        Ok(Self { groups, tail: rest })
    }

    /// How many texts it stands for, or `usize::MAX` if more.
    pub(super) fn count(&self) -> usize {
        self.groups.iter().map(|group| group.count).fold(1, usize::saturating_mul)
    }

    /// The text at `index`, where the last group changes fastest, as in a shell.
    pub(super) fn nth(&self, mut index: usize) -> String {
        let mut parts = vec![self.tail.to_owned()];
        for group in self.groups.iter().rev() {
            parts.push(group.nth(index % group.count));
            index /= group.count;
        }
        parts.into_iter().rev().collect()
    }
}

impl<'a> Group<'a> {
    fn parse(before: &'a str, inside: &str, is_braces: bool) -> Result<Self, &'static str> {
        let (mut ranges, mut count) = (Vec::new(), 0usize);
        for range in inside.split(',') {
            let separator = SEPARATORS.iter().find(|&&separator| range.contains(separator));
            let (from, rest) =
                separator.and_then(|own| range.split_once(own)).unwrap_or((range, range));
            // Ansible writes a stride as [1:7:2], and a shell as {1..7..2}.
            let strided = separator.filter(|&&own| own != "-").and_then(|own| rest.split_once(own));
            let (to, step) = strided.unwrap_or((rest, "1"));
            let step = Some(number(step)?).filter(|&step| step > 0).ok_or("has a stride of 0")?;
            let (first, last) = (number(from)?, number(to)?);
            let steps =
                last.checked_sub(first).ok_or("runs backwards; put the lower end first")? / step;
            // A shell pads to the longer end, and braces must mean the same whether or not it
            // expands them. Slurm and pdsh pad to the first end.
            let is_padded = |end: &str| end.len() > 1 && end.starts_with('0');
            let width = match is_braces && (is_padded(from) || is_padded(to)) {
                true => from.len().max(to.len()),
                false => from.len(),
            };
            ranges.push(Numbers { offset: count, first, step, width });
            count = count.saturating_add(steps.try_into().unwrap_or(usize::MAX)).saturating_add(1);
        }
        Ok(Self { before, ranges, count })
    }

    fn nth(&self, index: usize) -> String {
        let Numbers { offset, first, step, width } =
            self.ranges[self.ranges.partition_point(|range| range.offset <= index) - 1];
        format!("{}{:0width$}", self.before, first + step * (index - offset) as u64)
    }
}

fn number(text: &str) -> Result<u64, &'static str> {
    /// Those of `u64::MAX`. Leading zeros count, so that padding is bounded too.
    const MOST_DIGITS: usize = 20;
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(
            "has brackets with no range of decimal numbers; write it like {10..20} or [1-3,7]",
        );
    }
    text.parse().ok().filter(|_| text.len() <= MOST_DIGITS).ok_or("has a number that is too long")
}
