//! `mimd-xdp mesh`

use anyhow::Result;
use mimd_core::{
    input::printable,
    mesh::Coordinator,
    target::{Load, MeshLayout, Target, read_hosts},
};

use super::{
    names::Names,
    run::{Ran, Run},
    targets,
};
use crate::{
    cli::{MeshArgs, RunArgs},
    exit::{Exit, bad_usage},
    mesh::{Hosts, RemoteShell, Setup, Site, Start, agent},
    sender::{Needs, Tuning},
    view::{self, Reporter},
    wire::key::Key,
};

pub(super) fn run(args: &MeshArgs) -> Result<Exit> {
    if let Some(version) = &args.agent {
        return agent::run(version);
    }
    let measure = &args.measure;
    if measure.wait.is_some() {
        bad_usage!(
            "a mesh starts its own reflectors, so it has no turn to wait for; leave out --wait"
        );
    }
    if measure.start_at.is_some() || !measure.source.is_empty() {
        bad_usage!(
            "a mesh takes neither --start-at nor --source; it starts its hosts itself, and each may have a source="
        );
    }
    let (shell, mut names) = (RemoteShell::parse(&args.rsh)?, Names::new(measure, false));
    let mut hosts = targets::read(measure, &mut names)?;
    let mut layout = MeshLayout::default();
    if !args.to.is_empty() {
        layout.senders = Some(hosts.len());
        hosts = read_hosts(&args.to, hosts, |name| names.resolve(name))?;
        hosts.rotate_right(layout.senders.unwrap_or(0));
    }
    layout.hosts = hosts.iter().map(|host| host.load.clone()).collect();
    layout.partners = args.partners.map(usize::from);
    check_addresses(&hosts)?;
    let paths = layout.paths(1)?;
    if measure.check {
        view::print(&hosts.iter().map(|host| format!("{host}\n")).collect::<String>())?;
        return Ok(Exit::Measured);
    }
    let needs =
        Needs::of(hosts.iter().map(|host| (&*host.load.name, host.address.ip(), host.load.proto)));
    let mut run = Run::prepare(&measure.run, &paths, &needs)?;
    let setup = Setup {
        iface: measure.iface.clone(),
        vlan: measure.vlan,
        tuning: Tuning { source_ports: measure.source_port.clone(), ..measure.wire.tuning() },
        other_secret: measure.key_file.as_deref().map(Key::read_secret).transpose()?,
        ..Setup::default()
    };
    let site = |(place, host): (usize, &Target)| {
        let ip = host.address.ip();
        let zone = host.load.zone.as_ref().map(|zone| format!("%{zone}")).unwrap_or_default();
        let login = host
            .load
            .login
            .as_ref()
            .or(names.written.get(&ip))
            .cloned()
            .unwrap_or(format!("{ip}{zone}"));
        Site {
            name: host.load.name.clone(),
            address: host.address,
            login: (host.load.login.as_deref() != Some(Load::NO_LOGIN)).then_some(login),
            receives: layout.roles(place).1,
        }
    };
    let mesh = Mesh { layout: &layout, sites: hosts.iter().enumerate().map(site).collect(), setup };
    let ran =
        mesh.drive(&mut run, &measure.run, &needs, &|login, words| shell.command(login, words))?;
    run.conclude(vec![ran])
}

/// Refuses an address that means another machine to each host, as a machine's own name often resolves to.
fn check_addresses(hosts: &[Target]) -> Result<()> {
    let is_loopback = |host: &&Target| host.address.ip().is_loopback();
    if let Some(host) =
        hosts.iter().find(is_loopback).filter(|_| !hosts.iter().all(|host| is_loopback(&host)))
    {
        let name = printable(&host.load.name);
        bad_usage!(
            "'{name}' is {} here, which other hosts cannot send to; give it as 'ADDRESS name={name}'",
            host.address.ip()
        );
    }
    Ok(())
}

/// A mesh that is ready to be logged in to.
pub(super) struct Mesh<'a> {
    pub(super) layout: &'a MeshLayout,
    pub(super) sites: Vec<Site>,
    pub(super) setup: Setup,
}

impl Mesh<'_> {
    /// Measures it. Its hosts are left again before this returns.
    pub(super) fn drive(
        mut self,
        run: &mut Run,
        args: &RunArgs,
        needs: &Needs,
        start: Start,
    ) -> Result<Ran> {
        self.setup.secret = vec![0; 32];
        getrandom::fill(&mut self.setup.secret)?;
        self.setup.run = getrandom::u32()?.max(1);
        let reporter = Reporter::new(&args.output.destinations(), &run.signals);
        let mut hosts = Hosts::log_in(self.sites, start, &self.setup, &run.signals, reporter)?;
        let paths = self.layout.paths(hosts.workers)?;
        let (seats, largest) = hosts.open_sessions(&paths, &run.sizes, run.has_default_sizes);
        largest
            .into_iter()
            .for_each(|largest| run.limit_sizes(needs.fit(largest).unwrap_or(needs.least)));
        run.drive(&mut Coordinator::new(hosts, &paths, seats), run.ways[0], &paths, 1)
    }
}
