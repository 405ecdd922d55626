//! Attaches a program through a `bpf_link`, which the kernel removes when the process ends.
//!
//! aya's own call falls back to a netlink attachment, which would outlive a SIGKILL.
#![allow(unsafe_code)]

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
};

use anyhow::{Context, Result, bail};
use aya::programs::Xdp;
use clap::ValueEnum;

use crate::net::{iface::Interface, nic::Nic, retry_while_busy};

const BPF_LINK_CREATE: libc::c_long = 28;
const BPF_XDP: u32 = 37;
const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, serde::Serialize, serde::Deserialize)]
pub enum XdpMode {
    Native,
    Generic,
}

/// Keeps a program attached until it is dropped.
pub struct Attachment {
    _link: OwnedFd,
    /// Whether the driver runs the program itself.
    pub native: bool,
}

impl Attachment {
    pub(super) fn new(program: &Xdp, iface: &Interface, mode: Option<XdpMode>) -> Result<Self> {
        let (name, program) = (&iface.name, program.fd()?.as_fd());
        let attach = |native: bool| {
            let flags = if native { XDP_FLAGS_DRV_MODE } else { XDP_FLAGS_SKB_MODE };
            retry_while_busy(|| link_create(program, iface.index, flags))
                .map(|link| Self { _link: link, native })
        };
        let refusal = match attach(mode != Some(XdpMode::Generic)) {
            Ok(attachment) => return Ok(attachment),
            Err(error) => error,
        };
        if matches!(refusal.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) {
            let id = iface.xdp_program.map(|id| format!(" (id {id})")).unwrap_or_default();
            bail!(
                "another XDP program{id} is attached to {name}, and mimd-xdp never replaces one; \
                 stop the process that owns it, or run 'ip link set dev {} xdp off'",
                iface.quoted()
            );
        }
        let nic = Nic::examine(iface);
        let obstacles = [nic.too_many_queues(), nic.mtu_too_large()].into_iter().flatten();
        let refusal = obstacles.fold(refusal.to_string(), |said, more| format!("{said}; {more}"));
        if mode.is_some() {
            bail!("{name} refuses that XDP mode ({refusal}); leave out --xdp-mode");
        }
        let attachment = attach(false).with_context(|| {
            format!("cannot attach an XDP program to {name}, native or generic")
        })?;
        log::warn!(
            "notice: {name} refuses native XDP ({refusal}); using generic XDP, which is slower"
        );
        Ok(attachment)
    }

    pub fn mode(&self) -> &'static str {
        if self.native { "native" } else { "generic" }
    }
}

fn link_create(program: BorrowedFd, ifindex: u32, mode: u32) -> io::Result<OwnedFd> {
    // `link_create` of `union bpf_attr`: prog_fd, target_ifindex, attach_type, flags.
    let attr = [program.as_raw_fd() as u32, ifindex, BPF_XDP, mode];
    // SAFETY: the kernel reads `size_of_val(&attr)` bytes, and takes the rest of the union as zero.
    let fd =
        unsafe { libc::syscall(libc::SYS_bpf, BPF_LINK_CREATE, attr.as_ptr(), size_of_val(&attr)) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the call returned a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}
