//! Sends datagrams, many with one system call. The crates' own calls give all of a batch the same
//! source address and DSCP.
#![allow(unsafe_code)]

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
    ptr,
};

use nix::sys::socket::{SockaddrIn, SockaddrIn6};

use super::{BATCH, LONGEST_TRAIN, Port};
use crate::{net::sockopt, wire::Ends};

/// How a datagram leaves.
#[derive(Debug, Clone, Copy, Default)]
pub struct Way {
    /// The interface, or 0 for the kernel's choice.
    pub ifindex: u32,
    pub dscp: u8,
    /// Where it is not the system's.
    pub ttl: Option<u8>,
}

/// An IPv6 socket takes IPv4 addresses and options as they are.
#[derive(Clone, Copy)]
enum Destination {
    V4(libc::sockaddr_in),
    V6(libc::sockaddr_in6),
    /// The peer that the socket is connected to.
    Peer,
}

/// A datagram's destination, source and DSCP, as the kernel takes them.
#[derive(Clone)]
pub struct Envelope {
    to: Destination,
    /// Room for IPv6's packet info and three more options, aligned as control messages are.
    control: [u64; 14],
    control_len: usize,
}

impl Envelope {
    pub fn new(ends: Ends, way: Way) -> Self {
        let to = match labelled_peer(ends) {
            SocketAddr::V4(to) => Destination::V4(*SockaddrIn::from(to).as_ref()),
            SocketAddr::V6(to) => Destination::V6(*SockaddrIn6::from(to).as_ref()),
        };
        let mut envelope = Self { to, control: [0; _], control_len: 0 };
        let (level, class_option) = match ends.local.ip() {
            IpAddr::V4(local) => {
                let from = libc::in_pktinfo {
                    ipi_ifindex: way.ifindex as libc::c_int,
                    ipi_spec_dst: libc::in_addr { s_addr: local.to_bits().to_be() },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                envelope.add(libc::IPPROTO_IP, libc::IP_PKTINFO, from);
                (libc::IPPROTO_IP, libc::IP_TOS)
            }
            IpAddr::V6(local) => {
                let ipi6_addr = libc::in6_addr { s6_addr: local.octets() };
                let from = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: way.ifindex };
                envelope.add(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, from);
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS)
            }
        };
        if way.dscp != 0 {
            envelope.add(level, class_option, libc::c_int::from(way.dscp << 2));
        }
        envelope.with_ttl(ends, way.ttl)
    }

    /// The same for a train of datagrams with payloads of `len` bytes.
    pub fn of_train(&self, len: usize) -> Self {
        let mut envelope = self.clone();
        envelope.add(libc::SOL_UDP, libc::UDP_SEGMENT, len as u16);
        envelope
    }

    /// The same for datagrams between `ends` that end at the router so many `hops` away.
    pub fn expiring(&self, ends: Ends, hops: u8) -> Self {
        self.clone().with_ttl(ends, Some(hops))
    }

    fn with_ttl(mut self, ends: Ends, ttl: Option<u8>) -> Self {
        let (level, option) = if ends.peer.is_ipv4() {
            (libc::IPPROTO_IP, libc::IP_TTL)
        } else {
            (libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT)
        };
        if let Some(ttl) = ttl {
            self.add(level, option, libc::c_int::from(ttl));
        }
        self
    }

    /// Appends a control message. `T` must have no padding.
    fn add<T: Copy>(&mut self, level: libc::c_int, option: libc::c_int, value: T) {
        let len = size_of::<T>() as libc::c_uint;
        // SAFETY: this is only arithmetic.
        let (used, space) = unsafe { (libc::CMSG_LEN(len), libc::CMSG_SPACE(len) as usize) };
        assert!(self.control_len + space <= size_of_val(&self.control));
        // SAFETY: the message fits, as just checked, and every message before it ends aligned.
        unsafe {
            let header =
                self.control.as_mut_ptr().byte_add(self.control_len).cast::<libc::cmsghdr>();
            ((*header).cmsg_len, (*header).cmsg_level, (*header).cmsg_type) =
                (used as _, level, option);
            libc::CMSG_DATA(header).cast::<T>().write_unaligned(value);
        }
        self.control_len += space;
    }

    /// Points `header` at this, which must outlive its use.
    fn address(&self, header: &mut libc::msghdr) {
        let (name, len): (*const libc::c_void, usize) = match &self.to {
            Destination::V4(to) => (ptr::from_ref(to).cast(), size_of_val(to)),
            Destination::V6(to) => (ptr::from_ref(to).cast(), size_of_val(to)),
            Destination::Peer => (ptr::null(), 0),
        };
        (header.msg_name, header.msg_namelen) = (name.cast_mut(), len as libc::socklen_t);
        header.msg_control = self.control.as_ptr().cast_mut().cast();
        header.msg_controllen = self.control_len as _;
    }
}

fn labelled_peer(ends: Ends) -> SocketAddr {
    let mut peer = ends.peer;
    if let SocketAddr::V6(peer) = &mut peer {
        peer.set_flowinfo(ends.flow_label().to_be());
    }
    peer
}

impl Port {
    /// Gives a port from [`Self::bind_to`] one peer for good, and returns the envelope for that. The
    /// kernel then keeps the route, and does not look it up for each datagram.
    pub fn connect(&self, ends: Ends, Way { dscp, ttl, .. }: Way) -> io::Result<Envelope> {
        let (level, option) = if ends.peer.is_ipv4() {
            (libc::IPPROTO_IP, libc::IP_TOS)
        } else {
            (libc::IPPROTO_IPV6, libc::IPV6_TCLASS)
        };
        sockopt::set(self.socket.as_raw_fd(), level, option, (dscp << 2).into())?;
        self.socket.connect(labelled_peer(ends)).or_else(|error| {
            self.give_up_labels(&error);
            self.socket.connect(labelled_peer(ends))
        })?;
        let envelope = Envelope { to: Destination::Peer, control: [0; _], control_len: 0 };
        Ok(envelope.with_ttl(ends, ttl))
    }

    /// Once any process holds an IPv6 flow label for itself, the kernel refuses all that are not leased. If that
    /// may be the cause of `error`, the kernel chooses them from now on, also one for each flow.
    fn give_up_labels(&self, error: &io::Error) {
        if error.raw_os_error() == Some(libc::EINVAL) {
            // An IPv4 socket has neither option.
            for (option, value) in [(libc::IPV6_FLOWINFO_SEND, 0), (libc::IPV6_AUTOFLOWLABEL, 1)] {
                let _ = sockopt::set(self.socket.as_raw_fd(), libc::IPPROTO_IPV6, option, value);
            }
        }
    }

    pub fn send(&self, ends: Ends, payload: &[u8], way: Way) -> io::Result<()> {
        self.send_many([(&Envelope::new(ends, way), payload, 1)]).map(drop)
    }

    /// Sends up to [`BATCH`] of `datagrams` in their order, and returns how many left before one
    /// was refused. An error is the first one's. One that has several copies needs the envelope of a train.
    pub fn send_many<'a>(
        &self,
        datagrams: impl IntoIterator<Item = (&'a Envelope, &'a [u8], usize)>,
    ) -> io::Result<usize> {
        // SAFETY: both are plain C structs, in which zeros are null pointers and empty lengths.
        let (mut headers, mut slices): (
            [libc::mmsghdr; BATCH],
            [libc::iovec; BATCH + LONGEST_TRAIN],
        ) = unsafe { std::mem::zeroed() };
        let (mut count, mut free) = (0, &mut slices[..]);
        for (header, (envelope, payload, copies)) in headers.iter_mut().zip(datagrams) {
            let Some(own) = free.split_off_mut(..copies) else { break };
            own.fill(libc::iovec {
                iov_base: payload.as_ptr().cast_mut().cast(),
                iov_len: payload.len(),
            });
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (own.as_mut_ptr(), copies as _);
            envelope.address(&mut header.msg_hdr);
            count += 1;
        }
        // SAFETY: the first `count` headers point to envelopes, slices and payloads that outlive the
        // call, and the kernel writes only to the headers.
        let mut send = || match unsafe {
            libc::sendmmsg(self.socket.as_raw_fd(), headers.as_mut_ptr(), count, 0)
        } {
            sent @ 0.. => Ok(sent as usize),
            _ => Err(io::Error::last_os_error()),
        };
        match send() {
            // An ICMP error about an earlier datagram, to any peer, fails one call in its place.
            Err(error)
                if !matches!(
                    error.raw_os_error(),
                    Some(libc::ENOBUFS | libc::EAGAIN | libc::EPERM)
                ) =>
            {
                self.give_up_labels(&error);
                send()
            }
            outcome => outcome,
        }
    }
}
