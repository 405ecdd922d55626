//! The kernel UDP sockets that carry handshakes and samples, and the load where XDP does not.

mod gathering;
mod receive;
mod refusals;
mod send;
mod shared;
mod trains;

use std::{
    borrow::Borrow,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    os::fd::{AsFd, AsRawFd},
    time::Duration,
};

pub use gathering::Gathering;
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, ppoll},
    sys::socket::{
        AddressFamily, MsgFlags, SockFlag, SockType, SockaddrStorage, bind, getsockopt, recv,
        setsockopt, socket, sockopt,
    },
};
pub use receive::{BATCH, Datagram};
pub use refusals::Refusals;
use rustix::net::sockopt::{
    Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery, set_ip_mtu_discover, set_ipv6_mtu_discover,
};
pub use send::{Envelope, Way};
pub use shared::SharedPort;
pub use trains::{LONGEST_TRAIN, TRAIN_BYTES, TrainLog};

/// Requests that wait for a dead neighbour are charged to the socket, and must not block the rest.
const BUFFER_BYTES: usize = 16 << 20;

/// One UDP port, for all addresses of both IP versions.
#[derive(Debug)]
pub struct Port {
    socket: UdpSocket,
    number: u16,
}

impl Port {
    /// Binds port `number`, or a free one if that is 0, on one `device` or on all.
    pub fn bind(device: Option<&str>, number: u16) -> io::Result<Self> {
        Self::open(device, None, number, false)
    }

    /// The same on one `address` alone. It may then be [connected](Self::connect).
    pub fn bind_to(address: IpAddr, number: u16) -> io::Result<Self> {
        Self::open(None, Some(address), number, false)
    }

    fn open(
        device: Option<&str>,
        address: Option<IpAddr>,
        number: u16,
        is_shared: bool,
    ) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let open = |local: IpAddr| {
            let family = if local.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
            socket(family, SockType::Datagram, flags, None).map(|fd| (fd, local))
        };
        let (fd, local) = match open(address.unwrap_or(Ipv6Addr::UNSPECIFIED.into())) {
            Err(Errno::EAFNOSUPPORT) if address.is_none() => open(Ipv4Addr::UNSPECIFIED.into())?,
            opened => opened?,
        };
        // Nothing is fragmented, whatever the kernel has heard of the path: load is not either.
        if local.is_ipv6() {
            setsockopt(&fd, sockopt::Ipv6V6Only, &false)?;
            setsockopt(&fd, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&fd, sockopt::Ipv6DontFrag, &true)?;
            super::sockopt::set(fd.as_raw_fd(), libc::IPPROTO_IPV6, libc::IPV6_FLOWINFO_SEND, 1)?;
            set_ipv6_mtu_discover(&fd, Ipv6PathMtuDiscovery::PROBE)?;
        }
        setsockopt(&fd, sockopt::Ipv4PacketInfo, &true)?;
        set_ip_mtu_discover(&fd, Ipv4PathMtuDiscovery::PROBE)?;
        // Without privileges, a buffer gets as much as the system allows.
        setsockopt(&fd, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&fd, sockopt::SndBuf, &BUFFER_BYTES))?;
        setsockopt(&fd, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&fd, sockopt::RcvBuf, &BUFFER_BYTES))?;
        setsockopt(&fd, sockopt::ReusePort, &is_shared)?;
        if let Some(device) = device {
            setsockopt(&fd, sockopt::BindToDevice, &device.into())?;
        }
        bind(fd.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(local, number)))?;
        let socket = UdpSocket::from(fd);
        Ok(Self { number: socket.local_addr()?.port(), socket })
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    pub fn is_on_one_device(&self) -> bool {
        getsockopt(&self.socket, sockopt::BindToDevice).is_ok_and(|device| !device.is_empty())
    }

    /// The kernel gives out the lowest one that is free.
    pub fn descriptor(&self) -> u64 {
        self.socket.as_raw_fd() as u64
    }

    /// The datagrams that found no room in the socket's buffer. It wraps.
    pub fn drops(&self) -> io::Result<u32> {
        const WORDS: usize = libc::SK_MEMINFO_DROPS as usize + 1;
        let [.., drops] = super::sockopt::get::<WORDS>(
            self.socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
        )?;
        Ok(drops)
    }

    /// The bytes that may wait to be read, and to be sent, as the kernel charges them.
    pub fn buffers(&self) -> io::Result<[usize; 2]> {
        Ok([getsockopt(&self.socket, sockopt::RcvBuf)?, getsockopt(&self.socket, sockopt::SndBuf)?])
    }

    /// Has trains arrive uncut. A kernel that cannot do so cuts them up, which is only slower.
    pub fn take_trains(&self) {
        if let Err(error) = setsockopt(&self.socket, sockopt::UdpGroSegment, &true) {
            log::debug!("no UDP GRO: {error}");
        }
    }

    /// Has the kernel note when each datagram arrives.
    pub fn time_arrivals(&self) -> io::Result<()> {
        Ok(setsockopt(&self.socket, sockopt::ReceiveTimestampns, &true)?)
    }

    /// Has a send fail where this host's own queue drops the datagram. The kernel then also queues
    /// ICMP errors, which [`readable`] throws away.
    pub fn report_drops(&self) -> io::Result<()> {
        if self.socket.local_addr()?.is_ipv6() {
            setsockopt(&self.socket, sockopt::Ipv6RecvErr, &true)?;
        }
        Ok(setsockopt(&self.socket, sockopt::Ipv4RecvErr, &true)?)
    }

    fn discard_errors(&self) {
        let discard =
            |_: &usize| recv(self.socket.as_raw_fd(), &mut [], MsgFlags::MSG_ERRQUEUE).is_ok();
        (0..16 * BATCH).take_while(discard).for_each(drop);
    }
}

/// Waits until some of `ports` have a datagram, a signal arrives or `timeout` passes.
pub fn readable<P: Borrow<Port>>(ports: &[P], timeout: Duration) -> io::Result<Vec<&Port>> {
    let ports = || ports.iter().map(Borrow::borrow);
    let mut fds: Vec<PollFd> =
        ports().map(|port: &Port| PollFd::new(port.socket.as_fd(), PollFlags::POLLIN)).collect();
    match ppoll(&mut fds, Some(timeout.into()), None) {
        Ok(_) | Err(Errno::EINTR) => {}
        Err(errno) => return Err(errno.into()),
    }
    let mut ready = Vec::new();
    for (port, fd) in ports().zip(fds).filter(|(_, fd)| fd.any() == Some(true)) {
        if fd.revents().is_some_and(|events| events.contains(PollFlags::POLLERR)) {
            port.discard_errors();
        }
        ready.push(port);
    }
    Ok(ready)
}
