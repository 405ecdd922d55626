//! What `kubectl get -o wide` and `nmap -oG` print.

use std::{collections::HashSet, net::IpAddr};

use super::{Entry, Inventory, said};
use crate::input::InputError;

pub(super) fn is_kubectl(first: &str) -> bool {
    let has = |heading: &str| first.split_whitespace().any(|word| word == heading);
    first.trim_start().starts_with("NAME") && ["NAME", "STATUS", "AGE"].into_iter().all(has)
}

/// A pod's login is its name, which is what `kubectl exec` takes.
pub(super) fn kubectl(text: &str) -> Result<Inventory, InputError> {
    let (mut lines, mut inventory) = (said(text), Inventory::default());
    let (first, header) = lines.next().unwrap_or_default();
    // Only later columns have spaces in their cells.
    let column = |heading: &str| header.split_whitespace().position(|word| word == heading);
    let are_pods = column("IP").is_some();
    if !are_pods && column("INTERNAL-IP").is_none() {
        return Err(InputError::at(
            first,
            "this table of kubectl's has no addresses; run it with -o wide",
        ));
    }
    for (line, text) in lines {
        let words = Vec::from_iter(text.split_whitespace());
        let cell = |heading| column(heading).and_then(|place| words.get(place)).copied();
        let (Some(name), Some(status)) = (cell("NAME"), cell("STATUS")) else {
            return Err(InputError::at(line, "the row has fewer cells than kubectl's headings"));
        };
        let mut later = words.iter().skip(column("AGE").unwrap_or(0));
        match later.find(|word| word.parse::<IpAddr>().is_ok()) {
            _ if are_pods && status != "Running" => {
                inventory.skipped.push((name.into(), "is not running"))
            }
            None => inventory.skipped.push((name.into(), "has no address")),
            Some(&address) => {
                let keys = ["name"].into_iter().chain(are_pods.then_some("login"));
                let settings = keys.map(|key| (key, name.into())).collect();
                inventory.entries.push(Entry { line, address: address.into(), settings });
            }
        }
    }
    Ok(inventory)
}

pub(super) fn is_nmap(first: &str) -> bool {
    nmap_host(first).is_some()
}

/// The address and the name, which may be empty, of a line such as `Host: 198.19.0.1 (node1) Status: Up`.
fn nmap_host(line: &str) -> Option<(&str, &str)> {
    let (address, rest) = line.trim_start().strip_prefix("Host: ")?.split_once(" (")?;
    Some((address, rest.split_once(')')?.0))
}

/// A scan of ports has two lines for each host.
pub(super) fn nmap(text: &str) -> Result<Inventory, InputError> {
    let (mut inventory, mut seen) = (Inventory::default(), HashSet::new());
    for (line, text) in said(text) {
        let (address, name) =
            nmap_host(text).ok_or_else(|| InputError::at(line, "this is no line of nmap -oG"))?;
        if text.contains("Status: Down") {
            inventory.skipped.push((address.into(), "was down"));
        } else if seen.insert(address) {
            let settings = Vec::from_iter((!name.is_empty()).then(|| ("name", name.into())));
            inventory.entries.push(Entry { line, address: address.into(), settings });
        }
    }
    Ok(inventory)
}
