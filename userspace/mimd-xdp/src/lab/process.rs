//! Processes that end with the lab.

use std::{
    io::{BufRead, BufReader, Read},
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail};

use super::Namespace;

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    /// Starts `program reflect`, and waits until it serves.
    pub fn reflector(program: &Path, host: &Namespace, iface: &str) -> Result<Self> {
        Self::serving(host.command(program).args(["reflect", "--iface", iface]))
    }

    /// Starts any reflector's command, and waits until it serves.
    pub fn serving(command: &mut Command) -> Result<Self> {
        let child =
            command.env("RUST_LOG", "off").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut process = Self(child.context("cannot start a reflector")?);
        let mut said = String::new();
        if BufReader::new(process.0.stdout.take().context("stdout is piped")?)
            .read_line(&mut said)?
            == 0
        {
            process.0.stderr.take().context("stderr is piped")?.read_to_string(&mut said)?;
            bail!("a reflector did not start: {}", said.trim());
        }
        Ok(process)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Either fails only if the child is gone already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
