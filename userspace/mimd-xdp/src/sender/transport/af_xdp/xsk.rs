//! One queue's AF_XDP socket. Nothing else knows of `xsk-rs`.
#![allow(unsafe_code)]

use std::{
    error::Error,
    io,
    os::fd::AsRawFd,
    ptr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use xsk_rs::{
    CompQueue, FillQueue, FrameDesc, Socket, TxQueue, Umem,
    config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig},
};

use crate::{
    exit::bad_usage,
    net::{nic::Nic, retry_while_busy, sockopt, sysfs},
    sender::{job::XskMode, transport::Ring},
    wire::frame::Frame,
};

/// The kernel keeps this much of every buffer for itself.
const XDP_HEADROOM: usize = 256;
/// The frame goes on in the next descriptor.
const XDP_PKT_CONTD: u32 = 1;
/// The most frames that one call sends in copy mode, from Linux 6.17.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;
const TX_FRAMES: u32 = 2048;
/// A zero-copy bind takes over the queue's receive side, which dies without buffers. This covers
/// the deepest hardware rings.
const FILL_FRAMES: u32 = 8192;
/// In copy mode every kick empties the ring, so a backlog means a link that is stuck. Keep the
/// burst that follows small.
const COPY_BACKLOG: usize = 128;

/// Busy polling that takes nothing from the ring for so long does not reach its driver.
const LONGEST_STUCK: Duration = Duration::from_millis(5);

/// What a socket is bound for.
#[derive(Debug, Clone, Copy, Default)]
pub struct RingSetup {
    /// By default zero-copy where that is safe on the driver, which needs a native XDP program in place.
    pub mode: Option<XskMode>,
    pub busy_poll: bool,
    /// Without the FCS.
    pub longest_frame: usize,
}

pub struct Xsk {
    tx: TxQueue,
    completions: CompQueue,
    _fill: FillQueue,
    umem: Umem,
    /// `frames[..free]` are ours to write; the rest is scratch for completions.
    frames: Vec<FrameDesc>,
    free: usize,
    batch: Vec<FrameDesc>,
    /// The bytes of a frame that one buffer holds, and the buffers of the longest frame.
    piece: usize,
    pieces: usize,
    pub zero_copy: bool,
    pub huge_pages: bool,
    busy_poll: bool,
    /// Since when busy polling has taken nothing from the ring.
    stuck_since: Option<Instant>,
    dropped: u64,
}

/// The buffers of a socket that may get zero-copy, or of one that cannot.
struct Buffers {
    bytes: u32,
    /// Either count makes the UMEM a whole number of huge pages.
    for_receiving: u32,
}

impl Buffers {
    /// Zero-copy buffers receive other people's frames too. Intel's drivers round their room down to a
    /// whole KiB, so half a page would hold only 1024 bytes.
    fn new(mtu: usize, zero_copy: bool) -> Self {
        Self {
            bytes: if zero_copy || mtu > 1500 { 4096 } else { 2048 },
            for_receiving: if zero_copy { FILL_FRAMES } else { 1024 },
        }
    }
}

/// The memory that one socket locks.
pub fn umem_bytes(nic: &Nic) -> usize {
    let buffers = Buffers::new(nic.iface.mtu, nic.may_bind_zero_copy());
    ((TX_FRAMES + buffers.for_receiving) * buffers.bytes) as usize
}

impl Xsk {
    pub fn bind(nic: &Nic, queue: u32, setup: RingSetup) -> Result<Self> {
        let RingSetup { mode, busy_poll, longest_frame } = setup;
        let name = &nic.iface.name;
        if let Some(hazard) = nic.zero_copy_hazard().filter(|_| mode == Some(XskMode::ZeroCopy)) {
            bad_usage!("on {name} {hazard}, or leave out --xsk-mode");
        }
        let mode = mode.or((!nic.may_bind_zero_copy()).then_some(XskMode::Copy));
        let Buffers { bytes, for_receiving: fill_frames } =
            Buffers::new(nic.iface.mtu, mode != Some(XskMode::Copy));
        let piece = bytes as usize - XDP_HEADROOM;
        let pieces = longest_frame.div_ceil(piece).max(1);
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(bytes)?)
            .fill_queue_size(QueueSize::new(fill_frames)?)
            .comp_queue_size(QueueSize::new(TX_FRAMES)?)
            .build()?;
        let mut flags = BindFlags::XDP_USE_NEED_WAKEUP;
        flags.set(BindFlags::XDP_COPY, mode == Some(XskMode::Copy));
        flags.set(BindFlags::XDP_ZEROCOPY, mode == Some(XskMode::ZeroCopy));
        flags.set(BindFlags::XDP_USE_SG, pieces > 1);
        let socket = SocketConfig::builder()
            .tx_queue_size(QueueSize::new(TX_FRAMES)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .build();
        let count = (TX_FRAMES + fill_frames).try_into()?;
        let huge =
            sysfs::has_small_huge_pages().then(|| Umem::new(config, count, true).ok()).flatten();
        let huge_pages = huge.is_some();
        let (umem, mut frames) = huge.map_or_else(|| Umem::new(config, count, false), Ok).context(
            "cannot set up AF_XDP memory; check 'ulimit -l' and the kernel's CONFIG_XDP_SOCKETS",
        )?;
        let interface = name.parse()?;
        let (mut tx, _rx, rings) = retry_while_busy(|| {
            // SAFETY: the UMEM is new and serves this one socket, so its rings are not shared.
            unsafe { Socket::new(socket, &umem, &interface, queue) }
                .map_err(|error| os_error(&error))
        })
        .map_err(|error| {
            let cure = match error.raw_os_error() {
                Some(libc::EBUSY) => "stop the other AF_XDP program that uses it",
                Some(libc::EINVAL) if pieces > 1 => "frames this long need multi-buffer AF_XDP (Linux 6.6), so use --frame-size 3840 or less",
                _ if mode == Some(XskMode::ZeroCopy) => {
                    "its driver may have no zero-copy, so leave out --xsk-mode"
                }
                _ => "'mimd-xdp doctor' shows what the driver can do",
            };
            anyhow!("cannot bind to queue {queue} of {name}: {error}; {cure}")
        })?;
        let (mut fill, completions) = rings.context("a new UMEM comes with its rings")?;
        // SAFETY: these frames are of this UMEM, and leave `frames` for good.
        unsafe { fill.produce(&frames.split_off(TX_FRAMES as usize)) };
        fill.wakeup(tx.fd_mut(), 0).context("cannot stock the fill ring")?;
        let budget = COPY_BACKLOG as libc::c_int;
        if let Err(error) =
            sockopt::set(tx.fd().as_raw_fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, budget)
        {
            log::debug!("copy mode sends 32 frames a call: {error}");
        }
        if busy_poll {
            set_busy_poll(&tx, true).context(
                "cannot turn on busy polling, which needs Linux 5.11; leave out --busy-poll",
            )?;
        }
        Ok(Self {
            huge_pages,
            busy_poll,
            stuck_since: None,
            zero_copy: is_zero_copy(&tx).context("cannot read XDP_OPTIONS")?,
            tx,
            completions,
            _fill: fill,
            umem,
            free: frames.len(),
            frames,
            batch: Vec::with_capacity(TX_FRAMES as usize),
            piece,
            pieces,
            dropped: 0,
        })
    }

    /// Takes a free buffer for `len` bytes, which begin with `head`.
    #[inline]
    fn fill<const N: usize>(&mut self, head: &[u8; N], len: usize, options: u32) {
        self.free -= 1;
        let mut desc = self.frames[self.free];
        desc.set_options(options);
        // SAFETY: the frame is of this UMEM and was free, so neither the kernel nor we refer to it.
        let mut data = unsafe { self.umem.data_mut(&mut desc) };
        // The rest of the buffer is still the zeros that it was mapped with.
        data.cursor().set_pos(N);
        data.contents_mut().copy_from_slice(head);
        data.cursor().set_pos(len);
        self.batch.push(desc);
    }

    fn backlog(&mut self) -> usize {
        (TX_FRAMES - self.tx.nb_free_exact()) as usize
    }

    /// The kernel polls the queue's receive side, and no longer wakes the driver. Where sending has an
    /// interrupt of its own, frames would wait for other traffic, and then leave in bursts.
    fn check_busy_poll(&mut self) -> io::Result<()> {
        if self.busy_poll
            && self.zero_copy
            && self.stuck_since.get_or_insert_with(Instant::now).elapsed() > LONGEST_STUCK
        {
            log::warn!(
                "notice: busy polling does not drive this NIC's sending, so a queue goes on without it"
            );
            self.busy_poll = false;
            set_busy_poll(&self.tx, false)?;
        }
        Ok(())
    }

    /// `TxQueue::wakeup` would hide the errors that tell a drop from a full ring.
    fn kick(&self) -> io::Result<()> {
        let fd = self.tx.fd().as_raw_fd();
        // SAFETY: no buffer and no address are passed.
        match unsafe { libc::sendto(fd, ptr::null(), 0, libc::MSG_DONTWAIT, ptr::null(), 0) } {
            0.. => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Ring for Xsk {
    fn dropped(&self) -> u64 {
        self.dropped + self.tx.fd().xdp_statistics().map_or(0, |stats| stats.tx_invalid_descs())
    }

    fn room(&mut self) -> usize {
        // SAFETY: the completion ring is this UMEM's, and only hands back frames that we sent.
        self.free += unsafe { self.completions.consume(&mut self.frames[self.free..]) };
        let buffers = if self.zero_copy {
            self.free
        } else {
            self.free.min((COPY_BACKLOG * self.pieces).saturating_sub(self.backlog()))
        };
        buffers / self.pieces
    }

    #[inline]
    fn push<const N: usize>(&mut self, _: usize, frame: &Frame<N>) {
        let (mut head, mut left) = (&frame.bytes, usize::from(frame.len));
        while left > self.piece {
            self.fill(head, self.piece, XDP_PKT_CONTD);
            // A later buffer may have begun a frame before.
            (head, left) = (&[0; N], left - self.piece);
        }
        self.fill(head, left, 0);
    }

    fn flush(&mut self) -> io::Result<()> {
        // SAFETY: the frames are of this UMEM, and are not touched again until they complete. The
        // ring has a place for every frame, so it takes them all.
        unsafe { self.tx.produce(&self.batch) };
        self.batch.clear();
        let mut backlog = self.backlog();
        // Each turn shortens the backlog or is the last.
        while backlog > 0 && (self.busy_poll || self.tx.needs_wakeup()) {
            match self.kick().map_err(|error| (error.raw_os_error(), error)) {
                Ok(()) if self.busy_poll => {}
                Ok(()) | Err((Some(libc::ENETDOWN | libc::ENOBUFS), _)) => break,
                // Copy mode may send only some of the frames in a call.
                Err((Some(libc::EAGAIN | libc::EINTR), _)) => {}
                Err((Some(libc::EBUSY), _)) => self.dropped += 1,
                Err((_, error)) => return Err(error),
            }
            let before = std::mem::replace(&mut backlog, self.backlog());
            if backlog == before {
                return self.check_busy_poll();
            }
            self.stuck_since = None;
        }
        Ok(())
    }
}

/// Has each kick run the driver's work on the worker's core, instead of on that of the interrupt.
fn set_busy_poll(tx: &TxQueue, on: bool) -> io::Result<()> {
    const MICROSECONDS: libc::c_int = 20;
    const BUDGET: libc::c_int = 64;
    for (option, value) in [
        (libc::SO_PREFER_BUSY_POLL, on.into()),
        (libc::SO_BUSY_POLL, if on { MICROSECONDS } else { 0 }),
        (libc::SO_BUSY_POLL_BUDGET, BUDGET),
    ] {
        sockopt::set(tx.fd().as_raw_fd(), libc::SOL_SOCKET, option, value)?;
    }
    Ok(())
}

/// A bind falls back to copy mode silently.
fn is_zero_copy(tx: &TxQueue) -> io::Result<bool> {
    let [flags] = sockopt::get(tx.fd().as_raw_fd(), libc::SOL_XDP, libc::XDP_OPTIONS)?;
    Ok(flags & libc::XDP_OPTIONS_ZEROCOPY != 0)
}

fn os_error(error: &dyn Error) -> io::Error {
    let code = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::driver::{DRIVERS, UNKNOWN};

    #[test]
    fn a_zero_copy_buffer_holds_the_longest_frame_that_any_driver_may_put_in_it() {
        for driver in DRIVERS.iter().chain([&UNKNOWN]) {
            for mtu in [1500, driver.one_buffer_mtu] {
                let room = Buffers::new(mtu, true).bytes as usize - XDP_HEADROOM;
                let in_kib = ["igb", "igc", "ixgbe", ""].contains(&driver.name);
                // Ethernet's header, one tag and the FCS.
                assert!(
                    mtu + 22 <= if in_kib { room / 1024 * 1024 } else { room },
                    "{}",
                    driver.name
                );
            }
        }
    }
}
