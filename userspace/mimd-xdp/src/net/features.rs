//! What a driver says that it can do with XDP. Asking attaches nothing. Needs Linux 6.3.

use netlink_bindings::netdev::{Request, XdpAct};
use netlink_socket2::NetlinkSocket;

#[derive(Debug, Clone, Copy)]
pub struct XdpFeatures {
    pub native: bool,
    pub zero_copy: bool,
}

/// Asks in the calling thread's namespace. `None` where the kernel cannot say.
pub fn xdp_features(ifindex: u32) -> Option<XdpFeatures> {
    let mut request = Request::new().op_dev_get_do();
    request.encode().push_ifindex(ifindex);
    let bits =
        NetlinkSocket::new().request(&request).ok()?.recv_one().ok()?.get_xdp_features().ok()?;
    Some(XdpFeatures {
        native: bits & XdpAct::Basic as u64 != 0,
        zero_copy: bits & XdpAct::XskZerocopy as u64 != 0,
    })
}
