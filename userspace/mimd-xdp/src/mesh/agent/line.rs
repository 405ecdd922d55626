//! An agent's standard input and output. When the input ends or falls silent, so do the load and the process.

use std::{
    io::{self, Write},
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender};
use mimd_core::mesh::{Order, Report, WATCHDOG, decode, encode};

use crate::{
    mesh::message::{GREETING, Reply, Request, read_line},
    signals::Signals,
};

/// The time to close its flows, once the load has stopped.
const PARTING: Duration = Duration::from_millis(300);

pub(super) struct Line {
    /// The zero of the clock that the asker reads.
    pub(super) epoch: Instant,
    requests: Receiver<Request>,
    replies: Sender<String>,
}

impl Line {
    /// Greets the asker. `signals` is interrupted when that is gone.
    pub(super) fn open(signals: &Signals) -> io::Result<Self> {
        let ((replies, outgoing), (incoming, requests)) =
            (crossbeam_channel::unbounded::<String>(), crossbeam_channel::unbounded());
        let ((alive, signs), epoch, signals) =
            (crossbeam_channel::bounded(1), Instant::now(), signals.clone());
        writeln!(io::stdout(), "{GREETING}")?;
        thread::Builder::new().spawn(move || {
            outgoing.iter().try_for_each(|line| io::stdout().write_all(line.as_bytes()))
        })?;
        let pongs = replies.clone();
        thread::Builder::new().spawn(move || {
            let mut input = io::stdin().lock();
            while let Some(Ok(request)) =
                read_line(&mut input).ok().flatten().map(|line| decode(&line))
            {
                // A full or a closed queue needs nothing done.
                let _ = alive.try_send(());
                let _ = match request {
                    Request::Order(Order::Ping(asked)) => {
                        let pong = Report::Pong { asked, clock: epoch.elapsed().as_secs_f64() };
                        pongs.send(encode(&Reply::Report(pong))).is_ok()
                    }
                    request => incoming.send(request).is_ok(),
                };
            }
        })?;
        thread::Builder::new().spawn(move || {
            while signs.recv_timeout(Duration::from_secs_f64(WATCHDOG)).is_ok() {}
            signals.interrupt();
            thread::sleep(PARTING);
            // The kernel takes back all that an agent has: sockets, rings and the XDP link.
            std::process::exit(0)
        })?;
        Ok(Self { epoch, requests, replies })
    }

    /// Waits for the next request. None once the input has ended.
    pub(super) fn next(&self) -> Option<Request> {
        self.requests.recv().ok()
    }

    pub(super) fn waiting(&self) -> impl Iterator<Item = Request> {
        self.requests.try_iter()
    }

    pub(super) fn reply(&self, reply: &Reply) {
        // The input ends too if the asker is gone.
        let _ = self.replies.send(encode(reply));
    }
}
