//! Reads many datagrams with one system call.

use std::{
    io::IoSliceMut,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    os::fd::AsRawFd,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage, recvmmsg,
};

use super::Port;
use crate::wire::{Ends, key::SIGNED};

/// The most datagrams in one call.
pub const BATCH: usize = 64;

/// The start of a datagram. No message of ours is longer, and padding is not copied.
pub struct Datagram {
    pub ends: Ends,
    pub ifindex: u32,
    /// See [`Port::time_arrivals`].
    pub arrived: Option<SystemTime>,
    /// The length of its payload, padding included.
    pub len: usize,
    bytes: [u8; SIGNED],
}

impl Datagram {
    pub fn payload(&self) -> &[u8] {
        &self.bytes[..self.len.min(SIGNED)]
    }
}

impl Port {
    /// One batch of the unicast datagrams that wait.
    pub fn receive(&self) -> Vec<Datagram> {
        let control = nix::cmsg_space!(libc::in_pktinfo, libc::in6_pktinfo, libc::timespec);
        // Headers that were used keep their shortened lengths, so each call gets new ones.
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, Some(control));
        let mut buffers = [[0; SIGNED]; BATCH];
        let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let received =
            recvmmsg(self.socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::MSG_TRUNC, None);
        received.into_iter().flatten().filter_map(|message| self.datagram(&message)).collect()
    }

    fn datagram(&self, message: &RecvMsg<SockaddrStorage>) -> Option<Datagram> {
        let (mut local, mut ifindex, mut arrived) = (None::<IpAddr>, 0, None);
        for control in message.cmsgs().ok()? {
            match control {
                // The two differ for a broadcast, which every reflector on a network would answer.
                ControlMessageOwned::Ipv4PacketInfo(to)
                    if to.ipi_addr.s_addr != to.ipi_spec_dst.s_addr =>
                {
                    return None;
                }
                ControlMessageOwned::Ipv4PacketInfo(to) => {
                    local = Some(Ipv4Addr::from_bits(u32::from_be(to.ipi_addr.s_addr)).into());
                    ifindex = to.ipi_ifindex as u32;
                }
                ControlMessageOwned::Ipv6PacketInfo(to) => {
                    local = Some(Ipv6Addr::from(to.ipi6_addr.s6_addr).to_canonical());
                    ifindex = to.ipi6_ifindex;
                }
                ControlMessageOwned::ScmTimestampns(time) => {
                    arrived = Some(UNIX_EPOCH + Duration::from(time))
                }
                _ => {}
            }
        }
        let from = message.address?;
        let peer = match from.as_sockaddr_in6() {
            Some(from) => SocketAddr::new(from.ip().to_canonical(), from.port()),
            None => (*from.as_sockaddr_in()?).into(),
        };
        let local = SocketAddr::new(local.filter(|local| !local.is_multicast())?, self.number);
        let (payload, mut bytes) = (message.iovs().next()?, [0; SIGNED]);
        bytes[..payload.len()].copy_from_slice(payload);
        Some(Datagram { ends: Ends { local, peer }, ifindex, arrived, bytes, len: message.bytes })
    }
}
