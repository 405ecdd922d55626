//! What a driver says that it can do with XDP. Asking attaches nothing. Needs Linux 6.3.

use netlink_packet_core::{NLM_F_REQUEST, NlasIterator};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_GENERIC};

const CTRL_FAMILY: u16 = libc::GENL_ID_CTRL as u16;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_BASIC: u64 = 1;
const NETDEV_XDP_ACT_XSK_ZEROCOPY: u64 = 8;
/// The netlink header and the generic one.
const HEADERS: usize = 20;

#[derive(Debug, Clone, Copy)]
pub struct XdpFeatures {
    pub native: bool,
    pub zero_copy: bool,
}

/// `None` where the kernel cannot say.
pub fn xdp_features(ifindex: u32) -> Option<XdpFeatures> {
    let socket = Socket::new(NETLINK_GENERIC).ok()?;
    socket.connect(&SocketAddr::new(0, 0)).ok()?;
    let by_name = (libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".as_slice());
    let family = ask(
        &socket,
        CTRL_FAMILY,
        libc::CTRL_CMD_GETFAMILY as u8,
        by_name,
        libc::CTRL_ATTR_FAMILY_ID as u16,
    )?;
    let by_index = (NETDEV_A_DEV_IFINDEX, &ifindex.to_ne_bytes()[..]);
    let bits = u64::from_ne_bytes(ask(
        &socket,
        u16::from_ne_bytes(family),
        NETDEV_CMD_DEV_GET,
        by_index,
        NETDEV_A_DEV_XDP_FEATURES,
    )?);
    Some(XdpFeatures {
        native: bits & NETDEV_XDP_ACT_BASIC != 0,
        zero_copy: bits & NETDEV_XDP_ACT_XSK_ZEROCOPY != 0,
    })
}

/// Sends a command with one attribute, and returns the attribute `wanted` of the reply.
fn ask<const N: usize>(
    socket: &Socket,
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
    let len = HEADERS + 4 + value.len().next_multiple_of(4);
    let mut request = [
        &(len as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &(4 + value.len() as u16).to_ne_bytes(),
        &kind.to_ne_bytes(),
        value,
    ]
    .concat();
    request.resize(len, 0);
    socket.send(&request, 0).ok()?;
    let (reply, _) = socket.recv_from_full().ok()?;
    // An error comes as a message of another type.
    let attributes = reply.get(HEADERS..).filter(|_| reply[4..6] == family.to_ne_bytes())?;
    NlasIterator::new(attributes)
        .map_while(Result::ok)
        .find(|attribute| attribute.kind() == wanted)?
        .value()
        .try_into()
        .ok()
}
