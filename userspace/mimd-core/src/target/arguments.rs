//! Hosts on the command line.

use std::net::IpAddr;

use super::{
    Row, Target,
    count::Count,
    default_name,
    duplicates::{Duplicates, Place},
    is_blank, not_found, plain,
};
use crate::input::{InputError, quote};

/// Reads arguments that each have the syntax of one line of a plain list, and puts their targets
/// before those `listed`. The limits hold for both together, and no target may repeat another.
/// `resolve` is as for [`read_targets`](super::read_targets).
pub fn read_hosts(
    hosts: &[String],
    listed: Vec<Target>,
    mut resolve: impl FnMut(&str) -> Result<Vec<IpAddr>, String>,
) -> Result<Vec<Target>, InputError> {
    let mut count = Count::default();
    listed.iter().try_for_each(|target| count.add_target(target))?;
    for_each_row(hosts, |_, row| count.add_row(&row))?;
    if count.targets == 0 {
        return Err(InputError::new("no targets; give a reflector's address"));
    }

    let mut duplicates = Duplicates::default();
    for target in &listed {
        let is_named =
            target.load.name != default_name(target.address, target.load.zone.as_deref());
        duplicates.check(target, is_named, Place::List)?;
    }
    let mut targets = Vec::with_capacity(count.targets);
    for_each_row(hosts, |place, row| {
        row.targets(
            |name| resolve(name).map_err(|cause| InputError::new(not_found(name, &cause))),
            |target, is_named| {
                duplicates.check(&target, is_named, place)?;
                targets.push(target);
                Ok(())
            },
        )
    })?;
    targets.extend(listed);
    Ok(targets)
}

/// Visits each argument's row, and names the argument in any error.
fn for_each_row<'a>(
    arguments: &'a [String],
    mut visit: impl FnMut(Place<'a>, Row) -> Result<(), InputError>,
) -> Result<(), InputError> {
    let mut last_host = "HOST";
    for argument in arguments {
        let place = Place::Argument(argument);
        let visited = row(argument, last_host).and_then(|row| {
            last_host = row.address;
            row.parts().try_for_each(|part| visit(place, part))
        });
        visited.map_err(|error| InputError::new(format!("{place}: {error}")))?;
    }
    Ok(())
}

fn row<'a>(argument: &'a str, last_host: &str) -> Result<Row<'a>, InputError> {
    let text = argument.trim_matches(is_blank);
    // A comment would hide the hosts after it, and an address would take the next for its name.
    if text.contains(['\n', '\r']) {
        return Err(InputError::new("it has several lines; give each host as its own argument"));
    }
    if text.split(is_blank).next().is_some_and(|word| word.contains('=')) {
        return Err(InputError::new(format!(
            "a setting follows its host in one argument; quote it with its host, as in {}",
            quote(&format!("{last_host} {text}"))
        )));
    }
    plain::row(text)?.ok_or_else(|| InputError::new("it has no host"))
}
