//! The kernel UDP sockets that carry handshakes and samples, and a socket reflector's load.

mod receive;
mod shared;

use std::{
    io::{self, IoSlice},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    os::fd::{AsFd, AsRawFd},
    time::Duration,
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::socket::{
        AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, SockaddrStorage, bind,
        sendmsg, setsockopt, socket, sockopt,
    },
};
pub use receive::{BATCH, Datagram};
use rustix::net::sockopt::{
    Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery, set_ip_mtu_discover, set_ipv6_mtu_discover,
};

use crate::wire::Ends;

/// Requests that wait for a dead neighbour are charged to the socket, and must not block the rest.
const BUFFER_BYTES: usize = 16 << 20;

/// One UDP port, for all addresses of both IP versions.
pub struct Port {
    socket: UdpSocket,
    number: u16,
}

/// How a datagram leaves.
#[derive(Debug, Clone, Copy, Default)]
pub struct Way {
    /// The interface, or 0 for the kernel's choice.
    pub ifindex: u32,
    pub dscp: u8,
}

impl Port {
    /// Binds port `number`, or a free one if that is 0, on one `device` or on all.
    pub fn bind(device: Option<&str>, number: u16) -> io::Result<Self> {
        Self::open(device, number, false)
    }

    fn open(device: Option<&str>, number: u16, is_shared: bool) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let open = |family: AddressFamily| socket(family, SockType::Datagram, flags, None);
        let (fd, any): (_, IpAddr) = match open(AddressFamily::Inet6) {
            Err(Errno::EAFNOSUPPORT) => (open(AddressFamily::Inet)?, Ipv4Addr::UNSPECIFIED.into()),
            opened => (opened?, Ipv6Addr::UNSPECIFIED.into()),
        };
        // Nothing is fragmented, whatever the kernel has heard of the path: load is not either.
        if any.is_ipv6() {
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
        bind(fd.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(any, number)))?;
        let socket = UdpSocket::from(fd);
        Ok(Self { number: socket.local_addr()?.port(), socket })
    }

    pub fn number(&self) -> u16 {
        self.number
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

    /// Has the kernel note when each datagram arrives.
    pub fn time_arrivals(&self) -> io::Result<()> {
        Ok(setsockopt(&self.socket, sockopt::ReceiveTimestampns, &true)?)
    }

    /// An IPv6 socket takes IPv4 addresses and options as they are.
    pub fn send(&self, ends: Ends, payload: &[u8], way: Way) -> io::Result<()> {
        let mut to = ends.peer;
        if let SocketAddr::V6(to) = &mut to {
            to.set_flowinfo(ends.flow_label().to_be());
        }
        let send = |control: &[ControlMessage]| {
            let to = SockaddrStorage::from(to);
            sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(payload)],
                control,
                MsgFlags::empty(),
                Some(&to),
            )
        };
        match ends.local.ip() {
            IpAddr::V4(local) => {
                let from = libc::in_pktinfo {
                    ipi_ifindex: way.ifindex as libc::c_int,
                    ipi_spec_dst: libc::in_addr { s_addr: local.to_bits().to_be() },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                send(&[
                    ControlMessage::Ipv4PacketInfo(&from),
                    ControlMessage::Ipv4Tos(&(way.dscp << 2)),
                ])
            }
            IpAddr::V6(local) => {
                let ipi6_addr = libc::in6_addr { s6_addr: local.octets() };
                let from = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: way.ifindex };
                let class = i32::from(way.dscp << 2);
                send(&[ControlMessage::Ipv6PacketInfo(&from), ControlMessage::Ipv6TClass(&class)])
            }
        }?;
        Ok(())
    }
}

/// Waits until some of `ports` have a datagram, a signal arrives or `timeout` passes.
pub fn readable(ports: &[Port], timeout: Duration) -> io::Result<Vec<&Port>> {
    let mut fds: Vec<PollFd> =
        ports.iter().map(|port| PollFd::new(port.socket.as_fd(), PollFlags::POLLIN)).collect();
    match poll(&mut fds, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX)) {
        Ok(_) | Err(Errno::EINTR) => {}
        Err(errno) => return Err(errno.into()),
    }
    Ok(ports
        .iter()
        .zip(fds)
        .filter(|(_, fd)| fd.any() == Some(true))
        .map(|(port, _)| port)
        .collect())
}
