//! A delay line in user space, for kernels without netem.
#![allow(unsafe_code)]

use std::{
    collections::VecDeque,
    fs::{File, OpenOptions},
    io::{self, Read, Write},
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::OpenOptionsExt,
    },
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, ppoll};

use super::Namespace;
use crate::net::interface_request;

/// How soon an idle line notices that it was dropped.
const IDLE_WAKE: Duration = Duration::from_millis(100);
/// Linux 7.3 takes no longer one.
const LONGEST_QUEUE: u32 = 32_767;

/// A tun device from which every packet comes back after a fixed time, until this is dropped.
pub struct DelayLine {
    alive: Arc<()>,
}

impl DelayLine {
    /// Makes the device `name`; routes must lead packets to it.
    pub fn new(namespace: &Namespace, name: &str, seconds: f64, mtu: usize) -> Result<Self> {
        let (line, tun) = (Self { alive: Arc::default() }, create(namespace, name, mtu)?);
        line.carry(tun.try_clone()?, tun, Duration::from_secs_f64(seconds));
        Ok(line)
    }

    /// An IP tunnel with no delay, whose ends are called `name` in both `namespaces`.
    pub fn tunnel(namespaces: [&Namespace; 2], name: &str, mtu: usize) -> Result<Self> {
        let [near, far] = namespaces.map(|namespace| create(namespace, name, mtu));
        let (line, near, far) = (Self { alive: Arc::default() }, near?, far?);
        line.carry(near.try_clone()?, far.try_clone()?, Duration::ZERO);
        line.carry(far, near, Duration::ZERO);
        Ok(line)
    }

    fn carry(&self, from: File, to: File, delay: Duration) {
        let alive = Arc::downgrade(&self.alive);
        thread::spawn(move || {
            if let Err(error) = copy(from, to, delay, &alive) {
                log::error!("a delay line failed, and its paths are cut: {error}");
            }
        });
    }
}

fn create(namespace: &Namespace, name: &str, mtu: usize) -> Result<File> {
    let tun = namespace.enter(|| open_tun(name).context("cannot create a tun device"))?;
    namespace.ip(&format!("link set {name} mtu {mtu} txqueuelen {LONGEST_QUEUE} up"))?;
    Ok(tun)
}

fn open_tun(name: &str) -> io::Result<File> {
    let tun = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`.
    if unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(tun)
}

fn copy(mut from: File, mut to: File, delay: Duration, alive: &Weak<()>) -> io::Result<()> {
    let mut held: VecDeque<(Instant, Vec<u8>)> = VecDeque::new();
    let mut buffer = vec![0; 1 << 16];
    while alive.strong_count() > 0 {
        let now = Instant::now();
        while let Some((_, packet)) = held.pop_front_if(|(due, _)| *due <= now) {
            to.write_all(&packet)?;
        }
        match from.read(&mut buffer) {
            Ok(len) => held.push_back((now + delay, buffer[..len].to_vec())),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                let wait = held.front().map_or(IDLE_WAKE, |(due, _)| *due - now);
                // A signal only ends the wait early.
                let _ = ppoll(
                    &mut [PollFd::new(from.as_fd(), PollFlags::POLLIN)],
                    Some(wait.into()),
                    None,
                );
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
