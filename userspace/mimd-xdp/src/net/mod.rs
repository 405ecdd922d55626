//! The kernel's network interfaces, one concept a module.

pub mod driver;
pub mod ethtool;
pub mod features;
pub mod iface;
pub mod meter;
pub mod neighbours;
mod netlink;
pub mod nic;
pub mod privileges;
pub mod qdisc;
pub mod route;
pub mod shaper;
pub mod sockopt;
mod stack;
pub mod sysfs;
pub mod udp;
pub mod uplink;

use std::{
    io, thread,
    time::{Duration, Instant},
};

/// An `ifreq` that names `iface`, for an ioctl.
pub fn interface_request(iface: &str) -> libc::ifreq {
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: std::ptr::null_mut() };
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(iface.bytes()) {
        *to = from as libc::c_char;
    }
    request
}

/// The kernel releases a dead process's XDP link and queues a little after its end, so a quick
/// rerun may find them busy.
pub fn retry_while_busy<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + Duration::from_secs(1);
    loop {
        match attempt() {
            Err(error)
                if error.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
            {
                thread::sleep(Duration::from_millis(20));
            }
            outcome => return outcome,
        }
    }
}
