//! `mimd-xdp --iface IF --targets FILE`

use std::{
    net::{IpAddr, ToSocketAddrs},
    path::Path,
};

use anyhow::{Context, Result};
use mimd_core::{
    input::printable,
    target::{Target, read_targets},
};

use super::{input, sizes};
use crate::{
    cli::MeasureArgs,
    exit::{Exit, bad_usage},
    net::{iface::is_link_local, route, uplink::Uplink},
    sender::{self, Access, Job, Needs},
    view::{self, Reporter},
    wire::key::Key,
};

pub(super) fn run(args: &MeasureArgs) -> Result<Exit> {
    let targets = read(args.targets.as_deref().context("--targets is required")?, args)?;
    if args.check {
        view::print(&targets.iter().map(|target| format!("{target}\n")).collect::<String>())?;
        name_strays(&targets);
        return Ok(Exit::Measured);
    }
    if let Some(pair) = args
        .source
        .windows(2)
        .find(|pair| args.source.len() > 2 || pair[0].is_ipv4() == pair[1].is_ipv4())
    {
        bad_usage!(
            "--source takes one address of each IP version; put source={} in the list instead",
            pair[1]
        );
    }
    let start_at = args.start_at.map(|time| time.as_duration().as_secs_f64());
    if let Some(past) = start_at.map(|time| sender::start::now() - time).filter(|&past| past > 0.0)
    {
        bad_usage!("--start-at was {past:.1} s ago by this machine's clock; give a later time");
    }
    let needs = Needs::of(
        targets.iter().map(|target| (&*target.load.name, target.address.ip(), target.load.proto)),
    );
    let key = args.key_file.as_deref().map(Key::read).transpose()?;
    let access = Access { vlan: args.vlan, sources: args.source.clone(), key };
    let iface = args.iface.as_deref().context("--iface is required")?;
    sizes::run_each(&args.run, &sizes::choose(&args.run, &needs)?, |mut settings, signals| {
        settings.start_at = start_at;
        let mut reporter = Reporter::new(&args.run.output, settings.frame_size, signals);
        if let Some(time) = args.start_at {
            reporter.say(&format!("The load begins at {time}"));
        }
        let job = Job { iface, targets: &targets, settings, wire: &args.wire, access: &access };
        let outcome = sender::measure(&job, signals, &mut reporter)?;
        Ok((outcome.observed.summarize(), outcome.fault))
    })
}

fn read(path: &Path, args: &MeasureArgs) -> Result<Vec<Target>> {
    // What is wrong with the interface is said later, after any fault in the list.
    let uplink = args.iface.as_deref().and_then(|iface| Uplink::open(iface, args.vlan).ok());
    let own = uplink.map(|uplink| uplink.iface.addresses).unwrap_or_default();
    let list = input::read(path, |text| read_targets(text, |name| resolve(name, &own)))?;
    for line in list.titles {
        log::warn!("notice: {}: line {line} is taken as a title", printable(&input::name(path)));
    }
    Ok(list.targets)
}

/// A host's addresses in the system's order, but first those of a version that `own` can send to.
fn resolve(name: &str, own: &[IpAddr]) -> Result<Vec<IpAddr>, String> {
    let found = (name, 0).to_socket_addrs().map_err(|error| error.to_string())?;
    let mut found: Vec<IpAddr> = found.map(|address| address.ip()).collect();
    found.sort_by_key(|ip| {
        !own.iter().any(|&own| own.is_ipv4() == ip.is_ipv4() && !is_link_local(own))
    });
    Ok(found)
}

/// The list may be meant for another machine, so these are no errors.
fn name_strays(targets: &[Target]) {
    let objections = route::objections(targets.iter().map(|target| target.address.ip()));
    for (target, objection) in targets.iter().zip(objections.unwrap_or_default()) {
        if let Some(objection) = objection {
            log::warn!(
                "notice: '{}' would get no load from here: {objection}",
                printable(&target.load.name)
            );
        }
    }
}
