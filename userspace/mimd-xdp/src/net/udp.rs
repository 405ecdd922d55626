//! The kernel UDP sockets that carry handshakes.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{Ipv4Addr, SocketAddrV4, UdpSocket},
    os::fd::{AsFd, AsRawFd},
    time::Duration,
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::socket::{
        AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType,
        SockaddrIn, bind, recvmsg, sendmsg, setsockopt, socket, sockopt,
    },
};

use crate::wire::{
    Ends,
    handshake::{Datagram, Message},
};

/// Requests that wait for a dead neighbour are charged to the socket, and must not block the rest.
const BUFFER_BYTES: usize = 16 << 20;

/// One UDP port on one interface, for all of its addresses.
pub struct Port {
    socket: UdpSocket,
    number: u16,
}

impl Port {
    /// Binds port `number`, or a free one if that is 0.
    pub fn bind(iface: &str, number: u16) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let fd = socket(AddressFamily::Inet, SockType::Datagram, flags, None)?;
        setsockopt(&fd, sockopt::BindToDevice, &iface.into())?;
        setsockopt(&fd, sockopt::Ipv4PacketInfo, &true)?;
        setsockopt(&fd, sockopt::SndBufForce, &BUFFER_BYTES)?;
        setsockopt(&fd, sockopt::RcvBufForce, &BUFFER_BYTES)?;
        bind(fd.as_raw_fd(), &SockaddrIn::new(0, 0, 0, 0, number))?;
        let socket = UdpSocket::from(fd);
        Ok(Self { number: socket.local_addr()?.port(), socket })
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    pub fn send(&self, ends: Ends, message: &Message) -> io::Result<()> {
        let from = libc::in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: libc::in_addr { s_addr: ends.local.ip().to_bits().to_be() },
            ipi_addr: libc::in_addr { s_addr: 0 },
        };
        sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(&message.encode())],
            &[ControlMessage::Ipv4PacketInfo(&from)],
            MsgFlags::empty(),
            Some(&SockaddrIn::from(ends.peer)),
        )?;
        Ok(())
    }

    /// The handshake messages among the datagrams that wait. A flood cannot keep it from ending.
    pub fn receive(&self) -> impl Iterator<Item = (Ends, Message)> {
        (0..1024).map_while(|_| self.receive_one().ok()).flatten()
    }

    fn receive_one(&self) -> nix::Result<Option<(Ends, Message)>> {
        let mut datagram: Datagram = [0; _];
        let mut control = nix::cmsg_space!(libc::in_pktinfo);
        let mut buffers = [IoSliceMut::new(&mut datagram)];
        let fd = self.socket.as_raw_fd();
        let got = recvmsg::<SockaddrIn>(fd, &mut buffers, Some(&mut control), MsgFlags::empty())?;
        let local = got.cmsgs()?.find_map(|control| match control {
            // The two differ for a broadcast, which every reflector on a network would answer.
            ControlMessageOwned::Ipv4PacketInfo(to)
                if to.ipi_addr.s_addr == to.ipi_spec_dst.s_addr =>
            {
                Some(SocketAddrV4::new(
                    Ipv4Addr::from_bits(u32::from_be(to.ipi_addr.s_addr)),
                    self.number,
                ))
            }
            _ => None,
        });
        let ends = local.zip(got.address).map(|(local, peer)| Ends { local, peer: peer.into() });
        let len = got.bytes;
        Ok(ends.zip(Message::decode(&datagram[..len])))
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
