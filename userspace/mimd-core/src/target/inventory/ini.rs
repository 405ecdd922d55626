//! An Ansible inventory in its INI form.

use super::{ansible::Ansible, said};
use crate::{
    input::{InputError, quote},
    target::is_blank,
};

/// The group and the kind of a line such as `[racks:children]`. An IPv6 address and a range are none.
fn section(line: &str) -> Option<(&str, &str)> {
    let line = line.split(['#', ';']).next()?.trim_matches(is_blank);
    let inside = line.strip_prefix('[')?.strip_suffix(']')?;
    let (group, kind) = inside.split_once(':').unwrap_or((inside, "hosts"));
    let is_name = group.contains(|c: char| c.is_alphabetic())
        && group.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
    (is_name && ["hosts", "children", "vars"].contains(&kind)).then_some((group, kind))
}

/// Whether `line` can only be one of an inventory.
pub(super) fn is_telling(line: &str) -> bool {
    let mut words = line
        .split(is_blank)
        .filter(|word| !word.is_empty())
        .take_while(|word| !word.starts_with('#'));
    let is_variable = |word: &str| word.starts_with("ansible_") && word.contains('=');
    // One of our own values may hold anything, in quotes.
    let has_own_text = line.contains("name=\"");
    section(line).is_some()
        || (words.next().is_some_and(|host| !host.contains(','))
            && !has_own_text
            && words.any(is_variable))
}

/// The words of `line` up to any comment, without the quotes that let them hold spaces.
fn words(line: &str) -> Vec<String> {
    let (mut words, mut word, mut quote) = (Vec::new(), String::new(), None);
    for c in line.chars().chain([' ']) {
        match (c, quote) {
            ('"' | '\'', None) => quote = Some(c),
            (_, Some(open)) if c == open => quote = None,
            ('#', None) if word.is_empty() => break,
            (_, None) if is_blank(c) => {
                words.extend(Some(std::mem::take(&mut word)).filter(|word| !word.is_empty()))
            }
            _ => word.push(c),
        }
    }
    words.extend(Some(word.trim_end().into()).filter(|_| quote.is_some()));
    words
}

fn variable(text: &str) -> Result<(&str, &str), InputError> {
    let fault = || {
        InputError::new(format!("{} is no variable of an inventory; write name=value", quote(text)))
    };
    text.split_once('=').map(|(name, value)| (name.trim(), value.trim())).ok_or_else(fault)
}

pub(super) fn read(text: &str) -> Result<Ansible, InputError> {
    let (mut ansible, mut group, mut kind) = (Ansible::default(), "ungrouped", "hosts");
    for (line, text) in said(text) {
        let words = words(text);
        let read = match (section(text), kind, &words[..]) {
            (Some(next), ..) => {
                (group, kind) = next;
                Ok(())
            }
            (_, "vars", _) => variable(&words.join(" "))
                .and_then(|(name, value)| ansible.set_for_group(group, name, value)),
            (_, "children", [child, ..]) => {
                ansible.add_child(group, child);
                Ok(())
            }
            (_, _, [hosts, rest @ ..]) => {
                (rest.iter().map(|word| variable(word))).collect::<Result<Vec<_>, _>>().and_then(
                    |variables| ansible.add_hosts((line, group), hosts, variables.into_iter()),
                )
            }
            (_, _, []) => Ok(()),
        };
        read.map_err(|error| error.on_line(line))?;
    }
    Ok(ansible)
}
