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

    /// How many there were since the last call, and the last of them. ICMP from any peer of the socket gives
    /// the errors of a missing route too, so those count only if the flow now `lacks_route`.
    pub fn take(&self, lacks_route: impl FnOnce() -> bool) -> Option<(u64, SendError)> {
        use libc::{
            EACCES, EHOSTDOWN, EHOSTUNREACH, ENETUNREACH, ENONET, ENOPROTOOPT, EOPNOTSUPP, EPROTO,
        };
        let (count, errno) = (self.count.swap(0, Relaxed), self.errno.load(Relaxed));
        let by_icmp =
            [EACCES, EHOSTDOWN, EHOSTUNREACH, ENETUNREACH, ENONET, ENOPROTOOPT, EOPNOTSUPP, EPROTO];
        (count > 0 && (!by_icmp.contains(&errno) || lacks_route()))
            .then(|| (count, SendError::new("sendmmsg", &io::Error::from_raw_os_error(errno))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_that_icmp_gives_too_is_ours_only_without_a_route() {
        let is_ours = |errno, lacks_route| {
            let refusals = Refusals::default();
            refusals.note(&io::Error::from_raw_os_error(errno));
            refusals.take(|| lacks_route).is_some()
        };
        assert!(is_ours(libc::EPERM, false) && is_ours(libc::ENETUNREACH, true));
        assert!(!is_ours(libc::ENETUNREACH, false) && !is_ours(libc::ENOBUFS, true));
    }
}
