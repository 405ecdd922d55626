//! A run's targets, from its arguments and its list.

use anyhow::Result;
use mimd_core::{
    input::printable,
    target::{Target, read_hosts, read_targets},
};

use super::{
    input,
    names::{MOST_NOTICES, Names},
};
use crate::{
    cli::{MeasureArgs, hints},
    exit::bad_usage,
    net::route::{KernelRoutes, Objection},
    sender::{self, Options},
};

pub(super) fn read(args: &MeasureArgs, names: &mut Names) -> Result<Vec<Target>> {
    let targets = read_all(args, names)?;
    let is_other = |target: &&Target| names.only_ipv4 == Some(target.address.is_ipv6());
    if let Some(target) = targets.iter().find(is_other) {
        let (has, option) = if target.address.is_ipv4() { (4, 6) } else { (6, 4) };
        bad_usage!(
            "'{}' is an IPv{has} address; leave out -{option}",
            printable(&target.load.name)
        );
    }
    Ok(targets)
}

/// Moves the targets whose names answer over IPv4 alone there, and says so.
pub(super) fn fall_back(targets: &mut [Target], names: &Names, options: &Options) -> Result<()> {
    let moved = sender::fall_back(targets, &names.fallbacks, options)?;
    for target in moved.iter().take(MOST_NOTICES).map(|&place| &targets[place]) {
        log::warn!(
            "notice: '{}' does not answer over IPv6, so it is measured at {}; -6 insists on IPv6",
            printable(&target.load.name),
            target.address.ip()
        );
    }
    if moved.len() > MOST_NOTICES {
        log::warn!("notice: the same goes for {} more", moved.len() - MOST_NOTICES);
    }
    Ok(())
}

fn read_all(args: &MeasureArgs, names: &mut Names) -> Result<Vec<Target>> {
    let mut listed = Vec::new();
    if let Some(path) = &args.targets {
        let list = input::read(path, |text| read_targets(text, |name| names.resolve(name)))?;
        for line in list.titles {
            log::warn!(
                "notice: {}: line {line} is taken as a title",
                printable(&input::name(path))
            );
        }
        for notice in list.notices {
            log::warn!("notice: {}: {notice}", printable(&input::name(path)));
        }
        listed = list.targets;
    }
    let hosts = [&args.hosts[..], &args.client].concat();
    let Some(first) = hosts.first() else { return Ok(listed) };
    let mut first_is_unknown = false;
    let targets = read_hosts(&hosts, listed, |name| {
        names.resolve(name).inspect_err(|_| first_is_unknown |= name == first)
    });
    if let Some(hint) = first_is_unknown.then(|| hints::for_word(first)).flatten() {
        bad_usage!("{hint}");
    }
    Ok(targets?)
}

/// Names the targets that are no hosts elsewhere. The list may be meant for another machine, so
/// these are no errors.
pub(super) fn name_strays(targets: &[Target]) {
    let Ok(routes) = KernelRoutes::new() else { return };
    for target in targets {
        let name = printable(&target.load.name);
        match routes.objection(target.address.ip()) {
            Some(own @ Objection::Own) => {
                log::warn!("notice: '{name}' would get no load over a network: {own}")
            }
            Some(objection) => {
                log::warn!("notice: '{name}' would get no load from here: {objection}")
            }
            None => {}
        }
    }
}
