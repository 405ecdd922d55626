//! Reads many datagrams with one system call.

use std::{
    cell::RefCell,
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

/// No datagram is longer, and no train.
const LONGEST: usize = 1 << 16;

thread_local! {
    /// Only the pages that datagrams have reached take up memory.
    static BUFFERS: RefCell<Vec<u8>> = RefCell::new(vec![0; BATCH * LONGEST]);
}

/// The start of a datagram, or of several in a row that are alike. No message of ours is longer.
pub struct Datagram {
    pub ends: Ends,
    pub ifindex: u32,
    /// See [`Port::time_arrivals`].
    pub arrived: Option<SystemTime>,
    /// The length of its payload, padding included.
    pub len: usize,
    /// How many came, and how many datagrams the kernel took as one with them.
    pub count: u32,
    pub train: u32,
    bytes: [u8; SIGNED],
}

impl Datagram {
    /// Those of all payloads that it stands for.
    pub fn bytes(&self) -> usize {
        self.len * self.count as usize
    }
    pub fn payload(&self) -> &[u8] {
        &self.bytes[..self.len.min(SIGNED)]
    }
}

impl Port {
    /// One batch of the unicast datagrams that wait.
    pub fn receive(&self) -> Vec<Datagram> {
        let control =
            nix::cmsg_space!(libc::in_pktinfo, libc::in6_pktinfo, libc::timespec, libc::c_int);
        // Headers that were used keep their shortened lengths, so each call gets new ones.
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, Some(control));
        let mut datagrams = Vec::new();
        BUFFERS.with_borrow_mut(|buffers| {
            let mut slices =
                Vec::from_iter(buffers.chunks_mut(LONGEST).map(|buffer| [IoSliceMut::new(buffer)]));
            let received = recvmmsg(
                self.socket.as_raw_fd(),
                &mut headers,
                &mut slices,
                MsgFlags::empty(),
                None,
            );
            for message in received.into_iter().flatten() {
                self.unpack(&message, &mut datagrams);
            }
        });
        datagrams
    }

    /// Adds the datagrams of `message`, unless it is none for us.
    fn unpack(
        &self,
        message: &RecvMsg<SockaddrStorage>,
        datagrams: &mut Vec<Datagram>,
    ) -> Option<()> {
        let (mut local, mut ifindex, mut arrived) = (None::<IpAddr>, 0, None);
        let mut each = LONGEST;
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
                ControlMessageOwned::UdpGroSegments(len) => each = (len as usize).max(1),
                _ => {}
            }
        }
        let from = message.address?;
        let peer = match from.as_sockaddr_in6() {
            Some(from) => SocketAddr::new(from.ip().to_canonical(), from.port()),
            None => (*from.as_sockaddr_in()?).into(),
        };
        let local = SocketAddr::new(local.filter(|local| !local.is_multicast())?, self.number);
        let (ends, first) = (Ends { local, peer }, datagrams.len());
        let payloads = message.iovs().next()?.chunks(each);
        let train = payloads.len() as u32;
        // A NIC's GRO joins whatever follows in a flow, so each is looked at.
        for payload in payloads {
            let (len, start) = (payload.len(), &payload[..payload.len().min(SIGNED)]);
            match datagrams[first..].last_mut() {
                Some(last) if last.len == len && last.payload() == start => last.count += 1,
                _ => {
                    let mut bytes = [0; SIGNED];
                    bytes[..start.len()].copy_from_slice(start);
                    datagrams.push(Datagram {
                        ends,
                        ifindex,
                        arrived,
                        len,
                        count: 1,
                        train,
                        bytes,
                    });
                }
            }
        }
        Some(())
    }
}
