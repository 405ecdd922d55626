//! The few keys of the live view.
//!
//! crossterm's own reader retries a failed read without end, so a terminal that hangs up would keep
//! the run from saving its result.

use std::{
    fs::File,
    io::{self, Read},
    os::fd::AsFd,
    time::Duration,
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, ppoll},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Key {
    Quit,
    Sort,
    Reverse,
    /// By so many rows, or pages.
    Rows(isize),
    Pages(isize),
}

const KEYS: [(&[u8], Key); 13] = [
    (b"q", Key::Quit),
    (b"\x03", Key::Quit),
    (b"s", Key::Sort),
    (b"r", Key::Reverse),
    (b"k", Key::Rows(-1)),
    (b"j", Key::Rows(1)),
    (b"\x1b[A", Key::Rows(-1)),
    (b"\x1b[B", Key::Rows(1)),
    (b"\x1bOA", Key::Rows(-1)),
    (b"\x1bOB", Key::Rows(1)),
    (b"\x1b[5~", Key::Pages(-1)),
    (b"\x1b[6~", Key::Pages(1)),
    (b" ", Key::Pages(1)),
];

/// The terminal itself, since standard input may have been the target list.
pub(super) struct Keyboard(File);

impl Keyboard {
    pub(super) fn open() -> io::Result<Self> {
        File::open("/dev/tty").map(Self)
    }

    /// The keys that are pressed within `timeout`.
    pub(super) fn keys(&self, timeout: Duration) -> io::Result<Vec<Key>> {
        match ppoll(
            &mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)],
            Some(timeout.into()),
            None,
        ) {
            Ok(0) | Err(Errno::EINTR) => return Ok(Vec::new()),
            ready => ready?,
        };
        let mut bytes = [0; 256];
        let len = (&self.0).read(&mut bytes)?;
        if len == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let at = |start: usize| {
            KEYS.iter().find(|(sequence, _)| bytes[start..len].starts_with(sequence))
        };
        Ok((0..len).filter_map(at).map(|&(_, key)| key).collect())
    }
}
