//! An Ansible inventory in its YAML form.

use std::{collections::HashMap, rc::Rc};

use saphyr_parser::{Event, Parser, ScanError, Span};

use super::ansible::Ansible;
use crate::{
    input::{InputError, printable, quote},
    target::is_blank,
};

const DEEPEST: usize = 64;
/// Aliases can make a short text stand for a vast one, of which no more members than these are read.
const MOST_MEMBERS: usize = 1 << 20;

/// A key's line, that key, and its value.
type Member = (usize, Rc<str>, Node);

/// A list is of no use to us, and is read as nothing.
#[derive(Debug, Clone, Default)]
enum Node {
    #[default]
    Nothing,
    Text(Rc<str>),
    /// Each member with its line.
    Map(Rc<[Member]>),
    List,
}

/// Whether `lines` begin with a group, and go on to its hosts or its children.
pub(super) fn is_inventory<'a>(lines: impl Iterator<Item = &'a str>) -> bool {
    let mut lines = lines
        .map(|line| line.split(" #").next().unwrap_or_default())
        .map(|line| line.split(" &").next().unwrap_or_default().trim_end())
        .skip_while(|&line| line == "---");
    let is_part = |line: &str| {
        line.starts_with(is_blank)
            && ["hosts:", "children:"].iter().any(|key| line.trim_start().starts_with(key))
    };
    lines.next().is_some_and(|first| first.ends_with(':')) && lines.any(is_part)
}

struct Reader<I> {
    events: I,
    anchors: HashMap<usize, Node>,
}

impl<'a, I: Iterator<Item = Result<(Event<'a>, Span), ScanError>>> Reader<I> {
    /// The next node with its line, or none at the end of a map, a list or the text.
    fn node(&mut self, depth: usize) -> Result<Option<(usize, Node)>, InputError> {
        let fault = |error: ScanError| {
            InputError::at(error.marker().line(), format!("not YAML: {}", printable(error.info())))
        };
        while let Some((event, span)) = self.events.next().transpose().map_err(fault)? {
            let line = span.start.line();
            let (anchor, node) = match event {
                _ if depth > DEEPEST => {
                    return Err(InputError::at(line, "the YAML is nested too deeply"));
                }
                Event::MappingEnd | Event::SequenceEnd | Event::StreamEnd => break,
                Event::Alias(anchor) => (0, self.anchors.get(&anchor).cloned().unwrap_or_default()),
                Event::Scalar(text, _, anchor, _) if ["", "~", "null"].contains(&&*text) => {
                    (anchor, Node::Nothing)
                }
                Event::Scalar(text, _, anchor, _) => (anchor, Node::Text(text.into())),
                Event::MappingStart(anchor, _) => (anchor, self.map(depth + 1)?),
                Event::SequenceStart(anchor, _) => {
                    while self.node(depth + 1)?.is_some() {}
                    (anchor, Node::List)
                }
                _ => continue,
            };
            self.anchors.insert(anchor, node.clone());
            return Ok(Some((line, node)));
        }
        Ok(None)
    }

    fn map(&mut self, depth: usize) -> Result<Node, InputError> {
        let mut members = Vec::new();
        while let Some((line, key)) = self.node(depth)? {
            match (key, self.node(depth)?.unwrap_or_default().1) {
                // A map's own members come later, and so win.
                (Node::Text(key), Node::Map(merged))
                    if &*key == "<<" && members.len() + merged.len() < MOST_MERGED =>
                {
                    members.splice(..0, merged.iter().cloned());
                }
                (Node::Text(key), value) if &*key != "<<" => members.push((line, key, value)),
                _ => {
                    return Err(InputError::at(
                        line,
                        "a key must be text, and << must merge one small map",
                    ));
                }
            }
        }
        Ok(Node::Map(members.into()))
    }
}

/// The members that a map may have after merging.
const MOST_MERGED: usize = 100;

struct Walk {
    ansible: Ansible,
    members: usize,
}

impl Walk {
    /// Those of `node`, which is the `what` on `line`.
    fn members<'n>(
        &mut self,
        node: &'n Node,
        (line, what): (usize, &str),
    ) -> Result<&'n [Member], InputError> {
        let members = match node {
            Node::Map(members) => &members[..],
            Node::Nothing => &[],
            _ => {
                return Err(InputError::at(
                    line,
                    format!("{} must hold names, each with a colon after it", quote(what)),
                ));
            }
        };
        self.members += members.len();
        match self.members > MOST_MEMBERS {
            true => Err(InputError::at(line, "the inventory is too large; split it")),
            false => Ok(members),
        }
    }

    fn variables<'n>(
        &mut self,
        node: &'n Node,
        place: (usize, &str),
    ) -> Result<Vec<(&'n str, &'n str)>, InputError> {
        let text = |(_, name, value): &'n Member| match value {
            Node::Text(text) => Some((&**name, &**text)),
            _ => None,
        };
        Ok(self.members(node, place)?.iter().filter_map(text).collect())
    }

    fn group(&mut self, (line, group, node): &Member, depth: usize) -> Result<(), InputError> {
        for (line, part, node) in self.members(node, (*line, group))? {
            let (place, on_line) = ((*line, &**part), |error: InputError| error.on_line(*line));
            match &**part {
                "hosts" if let Node::Text(host) = node => {
                    self.ansible
                        .add_hosts((*line, group), host, [].into_iter())
                        .map_err(on_line)?;
                }
                "hosts" => {
                    for (line, hosts, node) in self.members(node, place)? {
                        let variables = self.variables(node, (*line, hosts))?;
                        let added =
                            self.ansible.add_hosts((*line, group), hosts, variables.into_iter());
                        added.map_err(|error| error.on_line(*line))?;
                    }
                }
                "vars" => {
                    for (name, value) in self.variables(node, place)? {
                        self.ansible.set_for_group(group, name, value).map_err(on_line)?;
                    }
                }
                "children" if depth < DEEPEST => {
                    for child in self.members(node, place)? {
                        self.ansible.add_child(group, &child.1);
                        self.group(child, depth + 1)?;
                    }
                }
                _ => {
                    return Err(InputError::at(
                        *line,
                        format!("a group has hosts, vars and children, and no {}", quote(part)),
                    ));
                }
            }
        }
        Ok(())
    }
}

pub(super) fn read(text: &str) -> Result<Ansible, InputError> {
    let mut reader = Reader { events: Parser::new_from_str(text), anchors: HashMap::new() };
    let (line, groups) = reader.node(0)?.unwrap_or_default();
    if let Some((line, _)) = reader.node(0)? {
        return Err(InputError::at(line, "an inventory is one YAML document, and here is another"));
    }
    let mut walk = Walk { ansible: Ansible::default(), members: 0 };
    for group in walk.members(&groups, (line, "the inventory"))? {
        walk.group(group, 0)?;
    }
    Ok(walk.ansible)
}
