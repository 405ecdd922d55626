//! `mimd-xdp reflect`

use anyhow::Result;

use crate::{
    cli::ReflectArgs,
    exit::{Exit, bad_usage},
    net::iface::Interface,
    reflector::{Metrics, Policy, socket, xdp},
    signals::Signals,
    view,
    wire::key::Key,
};

pub(super) fn run(args: &ReflectArgs) -> Result<Exit> {
    if args.allow_reverse && args.key_file.is_none() && args.allow.is_empty() {
        bad_usage!(
            "--allow-reverse would let anyone draw load from here; add --key-file FILE or --allow PREFIX"
        );
    }
    let policy = Policy {
        key: args.key_file.as_deref().map(Key::read).transpose()?,
        allowed: args.allow.clone(),
        most_flows: args.max_flows,
        max_rate: args.max_rate,
        sends: args.allow_reverse,
        classes: args.allow_dscp.clone(),
        metrics: Metrics::new()?,
    };
    if let Some(address) = args.metrics {
        policy.metrics.serve(address)?;
    }
    let (signals, iface, port) = (Signals::catch()?, args.iface.as_deref(), args.port);
    let ready = |how: String, uses_af_xdp: bool| {
        let sending = match (args.allow_reverse, uses_af_xdp) {
            (false, _) => "",
            (true, true) => "; sends on orders, through AF_XDP",
            (true, false) => "; sends on orders, through a socket",
        };
        // A reflector with no terminal serves all the same.
        let _ = view::print(&format!(
            "Reflecting on {}, UDP port {port}, {how}{sending}\n",
            iface.unwrap_or("every interface")
        ));
    };
    // XDP needs Ethernet frames. What else is wrong with the interface is said when it is opened.
    let has_frames = |name: &&str| Interface::look_up(name).map_or(true, |iface| iface.is_ethernet);
    match iface.filter(|_| !args.socket).filter(has_frames) {
        Some(iface) => {
            let place = xdp::Place { iface, vlan: args.vlan, port, mode: args.xdp_mode };
            xdp::serve(&place, policy, &signals, |mode, rings| {
                ready(format!("{mode} XDP"), rings)
            })?;
        }
        None if args.xdp_mode.is_some() || args.vlan.is_some() => {
            bad_usage!("--xdp-mode and --vlan need an Ethernet --iface");
        }
        None => socket::serve(iface, port, policy, &signals, |threads| {
            ready(view::count(threads, "socket thread"), false)
        })?,
    }
    Ok(signals.received().map_or(Exit::Measured, Exit::Signal))
}
