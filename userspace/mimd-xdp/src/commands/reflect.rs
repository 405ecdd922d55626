//! `mimd-xdp reflect`

use anyhow::Result;

use crate::{cli::ReflectArgs, exit::Exit, reflector, signals::Signals, view};

pub(super) fn run(args: &ReflectArgs) -> Result<Exit> {
    let ReflectArgs { iface, port, xdp_mode } = args;
    let signals = Signals::catch()?;
    reflector::serve(iface, *port, *xdp_mode, &signals, |mode| {
        // A reflector with no terminal serves all the same.
        let _ = view::print(&format!("Reflecting on {iface}, UDP port {port}, {mode} XDP\n"));
    })?;
    Ok(signals.received().map_or(Exit::Measured, Exit::Signal))
}
