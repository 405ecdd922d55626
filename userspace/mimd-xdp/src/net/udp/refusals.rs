//! Sends that this host refuses for a cause of its own, which would else pass for a silent far end.

use std::{
    io,
    sync::atomic::{AtomicI32, AtomicU64, Ordering::Relaxed},
};

use mimd_core::evidence::SendError;

/// Those of one flow.
#[derive(Debug, Default)]
pub struct Refusals {
    count: AtomicU64,
    errno: AtomicI32,
}

impl Refusals {
    /// Takes the error of a send. A full queue, a probe that is too large and a far end's ICMP are none.
    pub fn note(&self, error: &io::Error) {
        let others = [libc::EAGAIN, libc::ENOBUFS, libc::EMSGSIZE, libc::ECONNREFUSED];
        if let Some(errno) = error.raw_os_error().filter(|errno| !others.contains(errno)) {
            self.errno.store(errno, Relaxed);
            self.count.fetch_add(1, Relaxed);
        }
    }

    /// How many there were since the last call, and the last of them.
    pub fn take(&self) -> Option<(u64, SendError)> {
        let count = self.count.swap(0, Relaxed);
        let error = io::Error::from_raw_os_error(self.errno.load(Relaxed));
        (count > 0).then(|| (count, SendError::new("sendmmsg", &error)))
    }
}
