//! One host's remote shell, and the threads that keep its pipes moving.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    process::{Child, Command},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use mimd_core::{
    input::printable,
    mesh::{HEARTBEAT, Order, decode, encode},
};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};

use super::{
    login,
    message::{GREETING, Reply, Request, read_line},
    program,
};

/// A login may print so many lines before the agent's first.
const MOST_CHATTER: usize = 1000;
/// Of what a host writes to standard error, so many lines are passed on, each of so many bytes.
const MOST_COMPLAINTS: usize = 100;
const LONGEST_COMPLAINT: u64 = 400;

/// What comes of a channel.
#[derive(Debug)]
pub(super) enum Event {
    /// The agent runs.
    Greeted,
    Reply(Reply),
    Notice(String),
    /// With the cause, and whether the host lacks only a shell.
    Ended {
        cause: String,
        lacks_sh: bool,
    },
}

/// A host's place in the list, when its event came, and that.
pub(super) type Stamped = (usize, Instant, Event);

enum Outgoing {
    Bytes(Arc<[u8]>),
    /// Pings are to follow.
    Greeted,
    End,
}

/// The host's program is ended when this is dropped.
pub(super) struct Channel {
    child: Child,
    outbox: Sender<Outgoing>,
}

impl Channel {
    /// Starts `command`, which is given `script` if there is one. Pings carry the seconds since `epoch`.
    pub(super) fn open(
        command: Command,
        script: Option<&str>,
        (host, events): (usize, Sender<Stamped>),
        epoch: Instant,
    ) -> io::Result<Self> {
        let (mut child, (outbox, outgoing)) =
            (login::spawn(command)?, crossbeam_channel::unbounded());
        let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
        let channel = Self { child, outbox: outbox.clone() };
        let ((stdin, stdout), stderr) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
        script.into_iter().for_each(|script| channel.post(script.as_bytes().into()));
        let tell = move |event| events.send((host, Instant::now(), event)).is_ok();
        let (said, last_words) = crossbeam_channel::bounded(1);
        let notice = tell.clone();
        thread::Builder::new().spawn(move || write(stdin, &outgoing, epoch))?;
        thread::Builder::new().spawn(move || said.send(complaints(stderr, notice)))?;
        thread::Builder::new().spawn(move || {
            let mut reader = Reader { input: BufReader::new(stdout), outbox, stage: Stage::Login };
            let fault = reader.read(&tell).err();
            let wait = Duration::from_millis(if fault.is_some() { 0 } else { 300 });
            tell(reader.ending(fault, last_words.recv_timeout(wait).ok().flatten()))
        })?;
        Ok(channel)
    }

    pub(super) fn send(&self, request: &Request) {
        self.post(encode(request).into_bytes().into());
    }

    fn post(&self, bytes: Arc<[u8]>) {
        // The reader tells of a channel that has ended.
        let _ = self.outbox.send(Outgoing::Bytes(bytes));
    }

    /// Closes the agent's input, upon which it ends.
    pub(super) fn hang_up(&self) {
        let _ = self.outbox.send(Outgoing::End);
    }

    /// Whether the remote shell has ended. It stays to be reaped, so that its number is no other process's.
    pub(super) fn has_ended(&self) -> bool {
        use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.pid()), flags) != Ok(WaitStatus::StillAlive)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.hang_up();
        // Both fail only if it is gone already, or has become another user's, as under sudo. That one is not waited for.
        if killpg(self.pid(), Signal::SIGKILL).is_ok() {
            let _ = self.child.wait();
        }
    }
}

fn write(mut stdin: impl Write, outgoing: &Receiver<Outgoing>, epoch: Instant) -> io::Result<()> {
    let mut ping_at: Option<Instant> = None;
    loop {
        if ping_at.is_some_and(|due| due <= Instant::now()) {
            ping_at = Some(Instant::now() + Duration::from_secs_f64(HEARTBEAT));
            stdin.write_all(
                encode(&Request::Order(Order::Ping(epoch.elapsed().as_secs_f64()))).as_bytes(),
            )?;
        }
        match ping_at.map_or_else(|| Ok(outgoing.recv()?), |due| outgoing.recv_deadline(due)) {
            Ok(Outgoing::Bytes(bytes)) => stdin.write_all(&bytes)?,
            Ok(Outgoing::Greeted) => ping_at = Some(Instant::now()),
            Err(RecvTimeoutError::Timeout) => {}
            Ok(Outgoing::End) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
    }
}

/// Passes the agent's notices on, and returns the last other line.
fn complaints(stderr: impl Read, tell: impl Fn(Event) -> bool) -> Option<String> {
    let (mut stderr, mut last, mut told) = (BufReader::new(stderr), None, 0);
    loop {
        let mut line = Vec::new();
        if stderr.by_ref().take(LONGEST_COMPLAINT).read_until(b'\n', &mut line).unwrap_or(0) == 0 {
            return last;
        }
        let line = printable(String::from_utf8_lossy(&line).trim());
        match line.strip_prefix("notice: ") {
            Some(notice) if told < MOST_COMPLAINTS => {
                told += usize::from(tell(Event::Notice(notice.into())))
            }
            None if !line.is_empty() => last = Some(line),
            _ => {}
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Login,
    Copied,
    Running,
}

struct Reader<R> {
    input: R,
    outbox: Sender<Outgoing>,
    stage: Stage,
}

impl<R: BufRead> Reader<R> {
    /// Reads to the end, or to a fault.
    fn read(&mut self, tell: &impl Fn(Event) -> bool) -> Result<(), String> {
        let mut chatter = 0;
        while let Some(line) =
            read_line(&mut self.input).map_err(|error| format!("it sent {error}"))?
        {
            let event = if self.stage == Stage::Running {
                match decode(&line)
                    .map_err(|error| format!("it sent what is no report ({error})"))?
                {
                    Reply::Failed(cause) => return Err(printable(&cause)),
                    reply => Event::Reply(reply),
                }
            } else if line.trim_ascii_end().ends_with(GREETING.as_bytes()) {
                self.stage = Stage::Running;
                let _ = self.outbox.send(Outgoing::Greeted);
                Event::Greeted
            } else if chatter < MOST_CHATTER {
                chatter += 1;
                self.copy_if_wanted(&String::from_utf8_lossy(&line))?;
                continue;
            } else {
                return Err("its login does not stop printing".into());
            };
            if !tell(event) {
                break;
            }
        }
        Ok(())
    }

    fn copy_if_wanted(&mut self, line: &str) -> Result<(), String> {
        if let Some(machine) =
            line.strip_prefix(program::WANTED).filter(|_| self.stage == Stage::Login)
        {
            let machine = printable(&machine.trim().chars().take(32).collect::<String>());
            program::misfit(&machine).map_or(Ok(()), Err)?;
            self.stage = Stage::Copied;
            let _ = self
                .outbox
                .send(Outgoing::Bytes(program::image().map_err(|error| error.to_string())?));
        }
        Ok(())
    }

    fn ending(&self, fault: Option<String>, said: Option<String>) -> Event {
        let said = said.unwrap_or_default();
        let lacks_sh = self.stage == Stage::Login
            && said.split(|c: char| !c.is_alphanumeric()).any(|word| word == "sh")
            && ["not found", "No such file"].iter().any(|words| said.contains(words));
        let prompted = ["Permission denied", "Host key"].iter().any(|words| said.contains(words));
        let said =
            if said.is_empty() { said } else { format!(" ({})", said.trim_end_matches('.')) };
        let cause = fault.unwrap_or_else(|| match self.stage {
            Stage::Login if prompted => {
                format!("its login failed{said}; a mesh answers no prompt, so ssh needs a key, and the host's key known")
            }
            Stage::Login => format!("its login failed{said}"),
            Stage::Copied => {
                format!("our copy of this program cannot run there{said}; the static build needs no library")
            }
            Stage::Running => format!("its program ended{said}"),
        });
        Event::Ended { cause, lacks_sh }
    }
}
