//! An Ansible inventory, however it was written: hosts, the groups that hold them, and the variables of both.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Entry, Inventory};
use crate::{
    input::{InputError, quote},
    limits::MOST_FLOWS,
    target::{
        expand_names,
        load::{DECIMAL_KEYS, KEYS},
    },
};

const ALL: &str = "all";
/// A variable with this before one of our keys is that key.
const PREFIX: &str = "mimd_";
const DEEPEST: usize = 32;

/// Those that concern us, by what we call them: `host`, `user`, `ssh port`, or one of our keys.
type Variables = BTreeMap<&'static str, String>;

#[derive(Debug, Default)]
struct Holder {
    line: usize,
    parents: BTreeSet<String>,
    variables: Variables,
}

#[derive(Debug, Default)]
pub(super) struct Ansible {
    /// In the order of their first mention.
    hosts: Vec<(String, Holder)>,
    places: HashMap<String, usize>,
    groups: HashMap<String, Holder>,
    /// How often hosts have been listed, each of a range counted.
    mentions: usize,
}

fn set(variables: &mut Variables, name: &str, value: &str) -> Result<(), InputError> {
    let key = match name {
        "ansible_host" | "ansible_ssh_host" => "host",
        "ansible_user" | "ansible_ssh_user" => "user",
        "ansible_port" | "ansible_ssh_port" => "ssh port",
        // A cap must not pass unread, and nor may another program's variable pass for one.
        _ if DECIMAL_KEYS.contains(&name) => {
            return Err(InputError::new(format!(
                "the variable {} may be ours or another program's; call it {PREFIX}{name} if it is ours, and else rename it",
                quote(name)
            )));
        }
        _ => match KEYS
            .into_iter()
            .chain(["port"])
            .find(|&key| name.strip_prefix(PREFIX) == Some(key))
        {
            Some(key) => key,
            None => return Ok(()),
        },
    };
    if value.contains("{{") {
        return Err(InputError::new(format!(
            "{name} is a template, which only Ansible can fill in; give its value"
        )));
    }
    variables.insert(key, value.into());
    Ok(())
}

/// `pattern` with each range of letters, such as `[a:c]`, spelt out.
fn spell_out_letters(pattern: &str) -> Vec<String> {
    let is_range = |window: &[u8]| matches!(window, [b'[', a, b':', b, b']'] if a.is_ascii_alphabetic() && b.is_ascii_alphabetic());
    let Some(at) = pattern.as_bytes().windows(5).position(is_range) else {
        return vec![pattern.into()];
    };
    let letters = pattern.as_bytes()[at + 1]..=pattern.as_bytes()[at + 3];
    letters
        .map(|letter| format!("{}{}{}", &pattern[..at], char::from(letter), &pattern[at + 5..]))
        .collect()
}

impl Ansible {
    /// Puts the hosts of `pattern`, such as `node[01:07:2]` or `node1:2222`, in `group`.
    pub(super) fn add_hosts<'a>(
        &mut self,
        (line, group): (usize, &str),
        pattern: &str,
        variables: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Result<(), InputError> {
        let mut own = Variables::new();
        let has_port = |(host, port): &(&str, &str)| {
            port.parse::<u16>().is_ok()
                && (host.ends_with(']') || !host.contains(':') || host.contains('['))
        };
        let (pattern, port) = pattern
            .rsplit_once(':')
            .filter(has_port)
            .map_or((pattern, None), |(host, port)| (host, Some(port)));
        port.map(|port| ("ansible_port", port))
            .into_iter()
            .try_for_each(|(name, value)| set(&mut own, name, value))?;
        variables.into_iter().try_for_each(|(name, value)| set(&mut own, name, value))?;
        let bare = pattern.trim_start_matches('[').trim_end_matches(']');
        let pattern = if bare.parse::<std::net::Ipv6Addr>().is_ok() { bare } else { pattern };
        for pattern in spell_out_letters(pattern) {
            for name in expand_names(&pattern, MOST_FLOWS.saturating_sub(self.mentions))? {
                self.mentions += 1;
                let place = *self.places.entry(name.clone()).or_insert_with(|| {
                    self.hosts.push((name, Holder { line, ..Holder::default() }));
                    self.hosts.len() - 1
                });
                self.hosts[place].1.parents.insert(group.into());
                self.hosts[place].1.variables.extend(own.clone());
            }
        }
        Ok(())
    }

    pub(super) fn add_child(&mut self, group: &str, child: &str) {
        self.groups.entry(child.into()).or_default().parents.insert(group.into());
    }

    pub(super) fn set_for_group(
        &mut self,
        group: &str,
        name: &str,
        value: &str,
    ) -> Result<(), InputError> {
        set(&mut self.groups.entry(group.into()).or_default().variables, name, value)
    }

    /// By group, how far it is below `all`. A deeper group's variables win, and of equals the later name's.
    fn depths(&self) -> Result<HashMap<&str, usize>, InputError> {
        let mut depths = HashMap::from([(ALL, 0)]);
        for _ in 0..DEEPEST {
            let mut has_changed = false;
            for (name, group) in self.groups.iter().filter(|(name, _)| *name != ALL) {
                let above =
                    group.parents.iter().map(|parent| depths.get(&**parent).copied().unwrap_or(1));
                let depth = 1 + above.max().unwrap_or(0);
                has_changed |= depths.insert(name, depth) != Some(depth);
            }
            if !has_changed {
                return Ok(depths);
            }
        }
        Err(InputError::new("a group is among its own children"))
    }

    /// The variables that the members of `groups` get from those and from their parents.
    fn inherited(&self, groups: &BTreeSet<String>, depths: &HashMap<&str, usize>) -> Variables {
        let (mut all, mut next) =
            (BTreeSet::new(), Vec::from_iter(groups.iter().map(String::as_str).chain([ALL])));
        while let Some(group) = next.pop() {
            if all.insert((depths.get(group).copied().unwrap_or(1), group)) {
                next.extend(
                    self.groups.get(group).iter().flat_map(|own| &own.parents).map(String::as_str),
                );
            }
        }
        all.iter()
            .filter_map(|(_, group)| self.groups.get(*group))
            .flat_map(|own| own.variables.clone())
            .collect()
    }

    pub(super) fn finish(self) -> Result<Inventory, InputError> {
        let (depths, mut known) = (self.depths()?, HashMap::new());
        let entry = |(name, host): &'_ (String, Holder)| {
            let mut variables: Variables = known
                .entry(host.parents.clone())
                .or_insert_with(|| self.inherited(&host.parents, &depths))
                .clone();
            variables.extend(host.variables.clone());
            let address = variables.remove("host").unwrap_or_else(|| name.clone());
            let user = variables.remove("user").map(|user| format!("{user}@")).unwrap_or_default();
            let login = match variables.remove("ssh port").filter(|port| port != "22") {
                Some(port) => Some(format!("ssh://{user}{address}:{port}")),
                None => (!user.is_empty()).then(|| format!("{user}{address}")),
            };
            let own = [("name", (*name != address).then(|| name.clone())), ("login", login)];
            for (key, text) in own.into_iter().filter_map(|(key, text)| Some((key, text?))) {
                variables.entry(key).or_insert(text);
            }
            Entry { line: host.line, address, settings: variables.into_iter().collect() }
        };
        Ok(Inventory { entries: self.hosts.iter().map(entry).collect(), skipped: Vec::new() })
    }
}
