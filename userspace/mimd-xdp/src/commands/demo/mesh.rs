//! `mimd-xdp demo` of a scenario with racks.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use mimd_core::{scenario::Scenario, target::DEFAULT_PORT};

use crate::{
    cli::DemoArgs,
    commands::{mesh::Mesh, run::Run},
    exit::{Exit, bad_usage},
    lab::Cluster,
    mesh::{Setup, Site},
    sender::Needs,
};

pub(super) fn run(
    args: &DemoArgs,
    scenario: &Scenario,
    needs: &Needs,
    mut run: Run,
) -> Result<Exit> {
    let layout = &scenario.mesh.as_ref().context("the scenario has no racks")?.layout;
    let ([frame], false) = (&run.sizes[..], args.ipv6) else {
        bad_usage!("a lab with racks has one frame size, and IPv4; leave out --sweep and --ipv6");
    };
    let cluster = Cluster::build(scenario, *frame)?;
    let site = |place: usize| Site {
        name: layout.hosts[place].name.clone(),
        address: SocketAddr::new(Cluster::address(place).into(), DEFAULT_PORT),
        login: Some(cluster.hosts[place].path()),
        receives: layout.roles(place).1,
    };
    let setup = Setup { tuning: args.wire.tuning(), ..Setup::default() };
    let mesh = Mesh { layout, sites: (0..layout.hosts.len()).map(site).collect(), setup };
    let enter = |login: &str, words: &[&str]| {
        let host =
            cluster.hosts.iter().find(|host| host.path() == login).unwrap_or(&cluster.router);
        let mut command = host.bare_command(words[0]);
        command.args(&words[1..]);
        command
    };
    let ran = mesh.drive(&mut run, &args.run, needs, &enter)?;
    drop(cluster);
    run.conclude(vec![ran.with_optima(scenario)])
}
