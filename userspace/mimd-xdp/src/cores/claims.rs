//! Lets the senders on one host tell each other which cores they spin on.
//!
//! A claim is a lock on the byte with the core's number, in a file that every process can open,
//! whatever its user, mounts and network namespace: that of the user namespace. The kernel drops a
//! lock with its process, so nothing is left behind. Claims are advice, and grant nothing.

use std::{fs::File, thread, time::Duration};

use nix::fcntl::{FcntlArg, fcntl};

/// Tries for a core that another sender is just trying for too.
const MOST_TRIES: usize = 8;

/// One sender's claims. Where the kernel keeps none, every core looks free.
pub struct CoreClaims(Option<File>);

impl CoreClaims {
    pub fn open() -> Self {
        Self(File::open("/proc/self/ns/user").ok())
    }

    /// Claims `core` unless another sender has.
    pub fn try_take(&self, core: usize) -> bool {
        // The file cannot be written, so its locks are shared ones: take one, then look for others.
        for _ in 0..MOST_TRIES {
            if self.is_taken(core) {
                return false;
            }
            self.take(core);
            if !self.is_taken(core) {
                return true;
            }
            self.release(core);
            thread::sleep(Duration::from_micros((getrandom::u32().unwrap_or(0) % 1000).into()));
        }
        false
    }

    /// Claims `core` whoever else has.
    pub fn take(&self, core: usize) {
        self.set(byte(core, libc::F_RDLCK));
    }

    pub fn release(&self, core: usize) {
        self.set(byte(core, libc::F_UNLCK));
    }

    fn set(&self, lock: libc::flock) {
        if let Some(Err(error)) =
            self.0.as_ref().map(|file| fcntl(file, FcntlArg::F_OFD_SETLK(&lock)))
        {
            log::debug!("cannot tell other senders of a core: {error}");
        }
    }

    fn is_taken(&self, core: usize) -> bool {
        let mut lock = byte(core, libc::F_WRLCK);
        let asked = self
            .0
            .as_ref()
            .is_some_and(|file| fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok());
        asked && libc::c_int::from(lock.l_type) != libc::F_UNLCK
    }
}

fn byte(core: usize, kind: libc::c_int) -> libc::flock {
    let (l_type, l_whence) = (kind as libc::c_short, libc::SEEK_SET as libc::c_short);
    libc::flock { l_type, l_whence, l_start: core as libc::off_t, l_len: 1, l_pid: 0 }
}
