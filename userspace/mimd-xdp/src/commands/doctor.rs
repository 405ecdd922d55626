//! `mimd-xdp doctor`

use anyhow::Result;
use mimd_core::input::printable;

use crate::{
    cli::DoctorArgs,
    doctor::{self, Facts},
    exit::Exit,
    view,
};

pub(super) fn run(args: &DoctorArgs) -> Result<Exit> {
    let mut text = String::new();
    for finding in doctor::findings(&Facts::gather(&args.iface)?) {
        let mark = if finding.cure.is_some() { "fix" } else { "ok" };
        text += &format!("{mark:<4}{:<14}{}\n", finding.topic, printable(&finding.found));
        text.extend(finding.cure.map(|cure| format!("{:18}$ {}\n", "", printable(&cure))));
    }
    view::print(&text)?;
    Ok(Exit::Measured)
}
