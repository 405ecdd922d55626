//! The few ethtool ioctls that we need. Unlike sysfs, they follow the calling thread's namespace.
#![allow(unsafe_code)]

use std::{io, os::fd::AsRawFd};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

const ETHTOOL_STXCSUM: u32 = 0x17;
const ETHTOOL_SGRO: u32 = 0x2c;
const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// How many queues an AF_XDP socket can both receive and send on.
pub fn queues(iface: &str) -> u32 {
    // struct ethtool_channels: the command, four maxima, then rx, tx, other and combined counts.
    match ioctl(iface, [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0]) {
        Ok([.., rx, tx, _, combined]) => (combined + rx.min(tx)).max(1),
        Err(_) => 1,
    }
}

pub fn enable_gro(iface: &str) -> io::Result<()> {
    ioctl(iface, [ETHTOOL_SGRO, 1]).map(drop)
}

pub fn disable_tx_checksum(iface: &str) -> io::Result<()> {
    ioctl(iface, [ETHTOOL_STXCSUM, 0]).map(drop)
}

/// `words` must be as long as the struct of the command in its first word.
fn ioctl<const N: usize>(iface: &str, mut words: [u32; N]) -> io::Result<[u32; N]> {
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut request = super::interface_request(iface);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the name ends in NUL, and every caller in this file passes the command's whole struct.
    if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(words)
}
