//! The few ethtool ioctls that we need. Unlike sysfs, they follow the calling thread's namespace.
//!
//! Netlink has no request for a driver's name, so no netlink crate could replace them all. For the
//! rest, the `ethtool` crate's client is async, and `netlink-bindings` 0.3.5 numbers ethtool's commands
//! wrongly: its request to read the channels is the kernel's to set Energy-Efficient Ethernet.
#![allow(unsafe_code)]

use std::{ffi::CStr, io, os::fd::AsRawFd};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

const ETHTOOL_GSET: u32 = 0x01;
const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GPAUSEPARAM: u32 = 0x12;
const ETHTOOL_STXCSUM: u32 = 0x17;
const ETHTOOL_SGRO: u32 = 0x2c;
const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// The queues that an AF_XDP socket can both receive and send on.
#[derive(Debug, Clone, Copy, Default)]
pub struct Channels {
    pub in_use: u32,
    pub most: u32,
    /// Whether `ethtool -L` counts them as "combined".
    pub combined: bool,
}

pub fn channels(iface: &str) -> Channels {
    // struct ethtool_channels: the command, then rx, tx, other and combined maxima, then counts.
    let [_, most_rx, most_tx, _, most_combined, rx, tx, _, combined] =
        get(iface, ETHTOOL_GCHANNELS).unwrap_or_default();
    let in_use = (combined + rx.min(tx)).max(1);
    Channels {
        in_use,
        most: most_combined.max(most_rx.min(most_tx)).max(in_use),
        combined: most_combined > 0,
    }
}

pub fn driver(iface: &str) -> Option<String> {
    // struct ethtool_drvinfo: the command, then the name in 32 bytes.
    let info: [u32; 49] = get(iface, ETHTOOL_GDRVINFO)?;
    Some(
        CStr::from_bytes_until_nul(bytemuck::cast_slice(&info[1..9]))
            .ok()?
            .to_string_lossy()
            .into_owned(),
    )
}

pub fn megabits(iface: &str) -> Option<u32> {
    // struct ethtool_cmd: the speed's low half is at byte 12, and its high half at byte 28.
    let settings: [u16; 22] = bytemuck::cast(get::<11>(iface, ETHTOOL_GSET)?);
    Some(u32::from(settings[14]) << 16 | u32::from(settings[6]))
        .filter(|speed| ![0, u32::MAX].contains(speed))
}

pub fn obeys_pause_frames(iface: &str) -> Option<bool> {
    get(iface, ETHTOOL_GPAUSEPARAM).map(|[_, _autoneg, rx, _tx]| rx != 0)
}

/// `N` must be the words in the struct of `command`.
fn get<const N: usize>(iface: &str, command: u32) -> Option<[u32; N]> {
    ioctl(iface, std::array::from_fn(|word| if word == 0 { command } else { 0 })).ok()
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
