//! Names written as a range, as a list would take them, and back.

use super::{hosts::split_at_commas, pattern::Pattern};
use crate::input::{InputError, quote};

/// The names that `text` stands for, such as `node[01-03],head`, of which there may be the `most`.
pub(crate) fn expand_names(text: &str, most: usize) -> Result<Vec<String>, InputError> {
    let mut names = Vec::new();
    for part in split_at_commas(text).map(str::trim) {
        let pattern = Pattern::parse(part)?;
        if part.is_empty() || pattern.count() > most - names.len() {
            let cause = if part.is_empty() { "has an empty name" } else { "has too many hosts" };
            return Err(InputError::new(format!("{} {cause}", quote(text))));
        }
        names.extend((0..pattern.count()).map(|index| pattern.nth(index)));
    }
    Ok(names)
}

/// `names` in a row, with those that differ only in a last number as one, such as `node[01-03,07]`.
pub(crate) fn fold_names(names: &[String]) -> String {
    fn split(name: &str) -> (&str, &str) {
        name.split_at(name.trim_end_matches(|c: char| c.is_ascii_digit()).len())
    }
    let follows = |a: &&str, b: &&str| {
        a.parse::<u64>()
            .is_ok_and(|number| format!("{:01$}", number.saturating_add(1), a.len()) == *b)
    };
    let is_alike = |a: &String, b: &String| {
        split(a).0 == split(b).0 && ![a, b].iter().any(|own| split(own).1.is_empty())
    };
    let group = |group: &[String]| {
        let numbers = Vec::from_iter(group.iter().map(|name| split(name).1));
        let range = |run: &[&str]| match run {
            [first, .., last] => format!("{first}-{last}"),
            one => one.concat(),
        };
        match group {
            [only] => only.clone(),
            _ => format!(
                "{}[{}]",
                split(&group[0]).0,
                Vec::from_iter(numbers.chunk_by(follows).map(range)).join(",")
            ),
        }
    };
    Vec::from_iter(names.chunk_by(is_alike).map(group)).join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_in_a_row_become_a_range_with_their_padding() {
        let names = ["n08", "n09", "n10", "n12", "gpu1", "head", "198.19.0.9", "198.19.0.10"];
        assert_eq!(fold_names(&names.map(String::from)), "n[08-10,12],gpu1,head,198.19.0.[9-10]");
    }
}
