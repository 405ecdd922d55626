//! The command that reaches a host.
#![allow(unsafe_code)]

use std::{
    io,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use anyhow::Result;
use mimd_core::input::printable;
use nix::sys::{prctl, signal::Signal};

use crate::exit::bad_usage;

/// Makes the command that runs some words on the host with a login.
pub type Start<'a> = &'a dyn Fn(&str, &[&str]) -> Command;

/// The words of `--rsh`. No shell of ours ever sees them.
#[derive(Debug)]
pub struct RemoteShell(Vec<String>);

impl RemoteShell {
    pub fn parse(text: &str) -> Result<Self> {
        match shlex::split(text) {
            Some(words) if words.first().is_some_and(|program| !program.contains("{}")) => {
                Ok(Self(words))
            }
            _ => bad_usage!(
                "--rsh '{}' must be a command, with its quotes paired, such as 'ssh -l ops' or 'kubectl exec -i {{}} --'",
                printable(text)
            ),
        }
    }

    pub fn command(&self, login: &str, remote: &[&str]) -> Command {
        let mut command = Command::new(&self.0[0]);
        // With nobody to ask, ssh would try empty passwords, which can lock an account.
        if self.0[0].rsplit('/').next() == Some("ssh") {
            command.arg("-oBatchMode=yes");
        }
        command.args(self.0[1..].iter().map(|word| word.replace("{}", login)));
        if !self.0.iter().any(|word| word.contains("{}")) {
            command.arg(login);
        }
        command.args(remote);
        command
    }
}

/// Starts `command` in a session of its own. There it has no terminal, so a prompt fails at once and says why, and
/// Ctrl-C does not reach it. It is killed when this thread ends.
pub(super) fn spawn(mut command: Command) -> io::Result<Child> {
    let prepare = || -> io::Result<()> {
        nix::unistd::setsid()?;
        Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
    };
    // SAFETY: `prepare` makes two system calls and allocates nothing, as is safe after a fork.
    unsafe { command.pre_exec(prepare) };
    // Without a terminal, ssh would ask in a window that may never be seen.
    command.env("SSH_ASKPASS_REQUIRE", "never");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_login_stands_for_braces_or_else_comes_last() {
        let words = |rsh: &str| {
            let command = RemoteShell::parse(rsh).unwrap().command("n1", &["sh"]);
            Vec::from_iter(command.get_args().map(|word| word.to_string_lossy().into_owned()))
        };
        assert_eq!(words("ssh -o 'User ops'"), ["-oBatchMode=yes", "-o", "User ops", "n1", "sh"]);
        assert_eq!(words("kubectl exec -i pod/{} --"), ["exec", "-i", "pod/n1", "--", "sh"]);
        assert!(["", "ssh 'a", "{} x"].into_iter().all(|rsh| RemoteShell::parse(rsh).is_err()));
    }
}
